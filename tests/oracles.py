"""Slow, plain versions of the fast paths: one event, one node or one pair at a time."""

import itertools
from collections import Counter, defaultdict

import torch
from torch_geometric.nn import TransformerConv

from tncn_dist.model.ops.common_neighbors import SHARED, NodeWeights


def latest_events(events, width):
    """Node -> its `width` latest (partner, time, features), newest first."""
    rows = defaultdict(list)
    for u, v, t, x in zip(
        events.src.tolist(), events.dst.tolist(), events.t.tolist(), events.features, strict=True
    ):
        for node, partner in {(u, v), (v, u)}:
            rows[node] = [(partner, t, x), *rows[node]][:width]
    return rows


def walks(rows, start, steps, may_stay=False):
    """Every sequence of `steps` events from `start`, as its nodes."""
    if not steps:
        return [(start,)]
    return [
        (*walk, node)
        for walk in walks(rows, start, steps - 1, may_stay)
        for node in [event[0] for event in rows[walk[-1]]] + [walk[-1]] * may_stay
    ]


def common_neighbors(rows, u, v, hop):
    """Node -> weight, by listing every pair of a route from u and a route from v."""
    i, j = map(abs, hop)
    if max(i, j) > 2:

        def meetings(i, j):
            left, right = (
                Counter(w[-1] for w in walks(rows, n, k, may_stay=True)) for n, k in ((u, i), (v, j))
            )
            return Counter({node: left[node] * right[node] for node in left})

        return +(meetings(i, j) - meetings(min(i, 2), min(j, 2)))
    found = Counter()
    for left, right in itertools.product(walks(rows, u, i), walks(rows, v, j)):
        if left[-1] != right[-1] or (hop == SHARED and left[1] != right[1]):
            continue
        if 0 in hop:
            is_path = i + j < 2 or len(set(left + right)) == 3
        else:
            is_path = all(len(set(w)) == len(w) and not {u, v} & set(w[1:]) for w in (left, right))
        if is_path:
            # Both routes of the shared block take the same last event, so it counts once.
            repeats = sum(event[0] == left[2] for event in rows[left[1]]) if hop == SHARED else 1
            found[left[-1]] += 1 / repeats
    return Counter({node: round(weight) for node, weight in found.items()})


def gru_cell(cell):
    """PyTorch's cell with the same weights."""
    plain, dim = torch.nn.GRUCell(cell.gates.in_features, cell.dim), cell.dim
    plain.weight_ih.data, plain.bias_ih.data = cell.gates.weight.data, cell.gates.bias.data
    plain.weight_hh.data = torch.cat([torch.zeros(2 * dim, dim), cell.recurrent.weight.data])
    plain.bias_hh.data = torch.cat([torch.zeros(2 * dim), cell.recurrent.bias.data])
    return plain


def transformer_conv(attention):
    """PyG's layer with the same weights, and a key bias of its own."""
    width = attention.key.in_features
    conv = TransformerConv(width, attention.head_dim, attention.heads, edge_dim=attention.edge.in_features)
    conv.lin_query.weight.data, conv.lin_skip.weight.data = attention.centre.weight.data.chunk(2)
    conv.lin_query.bias.data, conv.lin_skip.bias.data = attention.centre.bias.data.chunk(2)
    conv.lin_key.weight.data, conv.lin_edge.weight.data = (
        attention.key.weight.data,
        attention.edge.weight.data,
    )
    conv.lin_value.weight.data, conv.lin_value.bias.data = (
        attention.value.weight.data,
        attention.value.bias.data,
    )
    return conv


@torch.no_grad()
def memories(encoder, batches, nodes):
    """Memory and last update of each node. Within a batch, a node's last message wins."""
    cell, memory, last = gru_cell(encoder.cell), torch.zeros(nodes, encoder.cell.dim), [0] * nodes
    for events in batches:
        before, last_before = memory.clone(), list(last)
        for u, v, t, x in zip(events.src, events.dst, events.t, torch.tensor(events.features), strict=True):
            for node, partner in ((u, v), (v, u)):
                gap = encoder.time(torch.tensor(t - last_before[node]))
                memory[node] = cell(torch.cat([before[node], before[partner], x, gap]), before[node])
                last[node] = t
    return memory, last


@torch.no_grad()
def tncn_score(model, memory, last, rows, u, v):
    """The paper's model for one pair, with PyG's layer and one MLP over all blocks."""
    encoder, head = model.encoder, model.head
    conv, vectors = transformer_conv(encoder.attention), torch.cat([memory, encoder.features.nodes[:-1]], 1)

    def embed(node):
        edges = [
            torch.cat([encoder.time(torch.tensor(last[w] - t)), torch.tensor(x)]) for w, t, x in rows[node]
        ]
        index = torch.tensor([[w for w, *_ in rows[node]], [node] * len(edges)], dtype=torch.long)
        return conv(vectors, index, torch.stack(edges) if edges else torch.zeros(0, conv.edge_dim))[node]

    parts = [embed(u) * embed(v)]
    for hop, layer in zip(model.common_neighbors.blocks, head.by_block, strict=True):
        found = common_neighbors(rows, u, v, hop).items()
        terms = (weight * (embed(node) if 0 in hop else vectors[node]) for node, weight in found)
        parts.append(sum(terms, torch.zeros(layer.in_features)))
    weight = torch.cat([head.pair.weight, *(layer.weight for layer in head.by_block)], 1)
    return head.out((weight @ torch.cat(parts) + head.pair.bias).relu())[0]


def attention(layer, x, neighbors, edges, filled, dropout):
    """With a key and a value for each neighbour."""
    by_head, edges = (layer.heads, layer.head_dim), layer.edge(edges)
    query, skip = layer.centre(x).chunk(2, 1)
    keys, values = ((each(neighbors) + edges).unflatten(2, by_head) for each in (layer.key, layer.value))
    logits = torch.einsum("nhd,nkhd->hnk", query.unflatten(1, by_head), keys) / layer.head_dim**0.5
    weights = logits.masked_fill(~filled, -1e30).softmax(2) * filled * dropout
    return skip + torch.einsum("hnk,nkhd->nhd", weights, values).flatten(1)


def training_logits(model, history, query, noise):
    """TNCN's equations with gradients. Both ends of every pair are embedded, and every block written out."""
    encoder, head, shape = model.encoder, model.head, query.candidates.shape
    cutoff = None if query.cutoff is None else query.cutoff.repeat_interleave(shape[1])
    vectors = encoder.vectors

    def embed(nodes):
        rows = history.neighbors.read(nodes, cutoff)
        gaps = model.gaps(history, rows, history.memory.last_update[rows.ids], cutoff)
        edges = torch.cat([encoder.time(gaps), encoder.features.edges(rows.features)], 2)
        x = vectors(encoder.replay(history.pending.read(nodes)), nodes)
        neighbors, filled = vectors(history.memory.vectors[rows.ids], rows.ids), rows.ids != history.blank
        return attention(
            encoder.attention, x, neighbors, edges, filled, model.dropout(history, nodes, cutoff, noise)
        )

    z_u, z_v = embed(query.src.repeat_interleave(shape[1])), embed(query.candidates.flatten())
    inputs = [z_u * z_v] + (
        [] if model.statistics is None else [model.statistics(history, query).flatten(0, 1)]
    )
    for hop, block in model.common_neighbors(history, query).items():
        if not isinstance(block, NodeWeights):
            inputs.append(model.damped(block.float()).unsqueeze(1) * (z_v if hop[0] else z_u))
            continue
        routes = torch.zeros(shape.numel(), history.blank + 1)
        routes.index_put_((block.row, block.node.long()), block.weight.float(), accumulate=True)
        total, x = (
            routes.sum(1, keepdim=True),
            vectors(history.memory.vectors, torch.arange(history.blank + 1)),
        )
        inputs.append(routes @ x * model.damped(total) / total.clamp(min=1))
    weight = torch.cat([head.pair.weight, *(layer.weight for layer in head.by_block)], 1)
    return head.out((torch.cat(inputs, 1) @ weight.T + head.pair.bias).relu()).view(shape)


@torch.no_grad()
def tncn_forward(model, history, query):
    """A subclass's own `embed`, `pool` and `head`, put together pair by pair, with no shortcut."""
    z = model.embed(history, query.nodes().flatten()).unflatten(0, query.nodes().shape)
    z_u, z_v = z[:, :1].expand_as(z[:, 1:]).flatten(0, 1), z[:, 1:].flatten(0, 1)
    blocks = model.common_neighbors(history, query).items()
    sums = [model.pool(history, hop, block, z_u, z_v, None) for hop, block in blocks]
    return model.head(z_u * z_v, sums).view_as(query.candidates)
