"""`TNCN.pool` and `Head` together, without the pairs' empty blocks or without copies of their neighbours."""

from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.model.common_neighbors import Block, Hop, NodeWeights
from tncn_dist.model.protocol import joined
from tncn_dist.model.tncn import TNCN, Head
from tncn_dist.state.history import History
from tncn_dist.state.tensors import nonzero, take

#: The pairs whose block is not empty, in order, and what the block adds to their hidden layer.
Term = tuple[Tensor, Tensor]
#: Pairs whose hidden layer stays in a CPU core's own cache.
CPU_TILE = 840


def fixed_logits(
    model: TNCN,
    history: History,
    u: Tensor,
    v: Tensor,
    pair: Tensor,
    blocks: list[Block],
    cutoff: Tensor | None,
) -> Tensor:
    """Logits [P] from embeddings u [b, D] and v [b, C, D], and the pairs' own inputs [P, pair_dim].

    Every block is computed for every pair, so no shape depends on a value.
    """
    head, shape = model.head, (*v.shape[:2], -1)
    of_pairs, of_sources, of_neighbors = [(pair, head.pair.weight)], [], []
    for hop, block, layer in zip(model.common_neighbors.blocks, blocks, head.by_block, strict=True):
        assert isinstance(layer, nn.Linear)
        if isinstance(block, NodeWeights):
            of_neighbors.append((_fixed_bags(model, history, block, v.shape[:2], cutoff), layer.weight))
        elif hop[0] == 0:  # the layer runs once a source, not once a pair
            of_sources.append((layer(u).unsqueeze(1), model.damped(block.float()).view(shape)))
        else:
            of_pairs.append(((v * model.damped(block.float()).view(shape)).flatten(0, 1), layer.weight))
    # One wide product is faster than several. The neighbours stay out of it, since they need no gradient.
    inputs, weights = (joined(list(parts), 1) for parts in zip(*of_pairs, strict=True))
    hidden = F.linear(inputs, weights, head.pair.bias)
    for inputs, weights in of_neighbors:
        hidden = hidden.addmm_(inputs.to(hidden.dtype), weights.T.to(hidden.dtype))
    hidden = hidden.view(shape).float()
    for mapped, weight in of_sources:
        hidden = torch.addcmul(hidden, mapped.float(), weight)
    if hidden.requires_grad:
        hidden = hidden.relu_() if of_sources else hidden.relu()  # to change a view costs autograd a copy
        with torch.autocast(hidden.device.type if hidden.is_cuda else "cpu", enabled=False):
            return head.out(hidden).view(-1)
    return (hidden.relu_().mul_(head.out.weight).sum(2) + head.out.bias).view(-1)  # see `_scores`


def compact_logits(
    model: TNCN,
    history: History,
    u: Tensor,
    v: Tensor,
    pair: Tensor,
    blocks: list[Block],
    cutoff: Tensor | None,
) -> Tensor:
    """The same. A block's part of the first layer runs only for the pairs whose block is not empty."""
    head = model.head
    terms = [
        _term(model, history, hop, block, layer, u, v, cutoff)
        for hop, block, layer in zip(model.common_neighbors.blocks, blocks, head.by_block, strict=True)
    ]
    if not pair.requires_grad:
        step = max(CPU_TILE // v.shape[1], 1) * v.shape[1] if pair.is_cpu else pair.shape[0]
        return _scores(head, _tiles(pair, terms, step))
    hidden = head.pair(pair)
    for live, term in terms:
        hidden.index_add_(0, live, term)
    return (hidden.float().relu_() * head.out.weight).sum(1) + head.out.bias


def _bags(
    model: TNCN, history: History, nodes: Tensor, rows: Tensor, weights: Tensor, offsets: Tensor | None = None
) -> Tensor:
    """Weighted sums of common neighbours' vectors, without a copy of each. `rows` locate their memory."""
    sums = [
        F.embedding_bag(index.long(), table, offsets, mode="sum", per_sample_weights=weights)
        for index, table in ((rows, history.memory.sources()[0]), (nodes, model.encoder.features.nodes))
        if table.shape[1]
    ]
    return torch.cat(sums, 1) if len(sums) > 1 else sums[0]


def _fixed_bags(
    model: TNCN, history: History, block: NodeWeights, pairs: torch.Size, cutoff: Tensor | None
) -> Tensor:
    """The block's input [P, node_dim], for `pairs` [b, C] that have equally many entries each."""
    # Entries without weight all read the blank node's row, which stays in the cache.
    nodes = block.node.masked_fill(block.weight == 0, history.blank).view(pairs.numel(), -1)
    weight = block.weight.float().view_as(nodes)
    total = weight.sum(1, keepdim=True)
    if (damped := model.damped(total)) is not total:
        weight = weight * (damped / total.clamp(min=1))
    rows = nodes
    if cutoff is not None:
        rows = history.memory.rows(nodes.view(pairs[0], -1), cutoff.unsqueeze(1)).view_as(nodes)
    return _bags(model, history, nodes, rows, weight)


def _term(
    model: TNCN,
    history: History,
    hop: Hop,
    block: Block,
    layer: nn.Module,
    u: Tensor,
    v: Tensor,
    cutoff: Tensor | None,
) -> Term:
    pairs, width = v.shape[0] * v.shape[1], v.shape[1]
    if isinstance(block, NodeWeights):
        bounds = torch.searchsorted(block.row, torch.arange(pairs + 1, device=block.row.device))
        live, weight = nonzero(bounds.diff()), block.weight.float()
        if model.damped(weight) is not weight:
            total = take(weight.new_zeros(pairs).index_add_(0, block.row, weight), block.row)
            weight = weight * model.damped(total) / total.clamp(min=1)
        rows = history.memory.rows(block.node, None if cutoff is None else take(cutoff, block.row // width))
        return live, layer(_bags(model, history, block.node, rows, weight, take(bounds, live)))
    live = nonzero(block)
    weight = model.damped(take(block, live).float().unsqueeze(1))
    if hop[0] == 0 and u.shape[0] < live.shape[0]:  # once a source is less than once a pair
        return live, take(layer(u), live // width).mul_(weight)
    end = take(u, live // width) if hop[0] == 0 else take(v.flatten(0, 1), live)
    return live, layer(end * weight)


def _scores(head: Head, tiles: Iterable[tuple[Tensor, list[Term]]]) -> Tensor:
    """relu(h + b) = max(h, -b) + b saves a pass over the largest tensor."""
    first, bias, last = head.pair.weight, head.pair.bias, head.out.weight
    floor, sums = -bias, []
    for inputs, terms in tiles:
        hidden = F.linear(inputs, first)
        for live, term in terms:
            hidden.index_add_(0, live, term)
        # In float32, and not by a matrix product, whose rounding differs from row to row: candidates
        # with equal inputs must tie, and close ones must not.
        sums.append(hidden.float().clamp_min_(floor).mul_(last).sum(1))
        del hidden  # the next tile gets the same memory
    return torch.cat(sums) + ((bias * last).sum() + head.out.bias)


def _tiles(inputs: Tensor, terms: list[Term], step: int) -> Iterator[tuple[Tensor, list[Term]]]:
    """`step` pairs at a time, with their part of each term."""
    if inputs.shape[0] <= step:
        yield inputs, terms
        return
    starts, parts = torch.arange(step, inputs.shape[0], step, device=inputs.device), []
    for live, term in terms:
        cuts = torch.searchsorted(live, starts).tolist()
        parts.append(zip((live % step).tensor_split(cuts), term.tensor_split(cuts), strict=True))
    for tile in inputs.split(step):
        yield tile, [next(part) for part in parts]
