"""Slow, plain versions of the fast paths: one event, one node or one pair at a time."""

import itertools
from collections import Counter, defaultdict

import torch
from torch_geometric.nn import TransformerConv

from tncn_dist.model.common_neighbors import SHARED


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
