"""The MLP over u⊙v and one weighted sum of vectors for each pair of hops."""

from collections.abc import Callable, Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.model.common_neighbors import Block, Entries, Hop
from tncn_dist.state.tensors import keep, take

#: Sums vectors of nodes [M] with weights [M] into bags that begin at the offsets [n].
Pool = Callable[[Tensor, Tensor, Tensor], Tensor]
#: The pairs whose block is not empty, in order, and what the block adds to their hidden layer.
Term = tuple[Tensor, Tensor]
#: Pairs whose hidden layer stays in a CPU core's own cache.
CPU_TILE = 840


class Head(nn.Module):
    """The first layer is split by block, so that it runs only for the pairs whose block is not empty."""

    def __init__(
        self,
        blocks: tuple[Hop, ...],
        embedding_dim: int,
        node_dim: int,
        extra_dim: int,
        hidden_dim: int,
        scaled: bool,
    ) -> None:
        super().__init__()
        self.blocks, self.scaled = blocks, scaled
        widths = [embedding_dim if 0 in hop else node_dim for hop in blocks]
        self.pair = nn.Linear(embedding_dim + extra_dim, hidden_dim)
        self.by_block = nn.ModuleList(nn.Linear(width, hidden_dim, bias=False) for width in widths)
        bound = (self.pair.in_features + sum(widths)) ** -0.5  # as for one layer over all blocks
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -bound, bound)
        self.out = nn.Linear(hidden_dim, 1)

    def forward(
        self, u: Tensor, v: Tensor, extra: Tensor | None, blocks: list[Block], pool: Pool, fixed_shapes: bool
    ) -> Tensor:
        """Logits [b, C] from embeddings u [b, D] and v [b, C, D], and further inputs [b, C, extra_dim]."""
        product = u.unsqueeze(1) * v
        inputs = (product if extra is None else torch.cat([product, extra], 2)).flatten(0, 1)
        terms = [
            self._term(hop, block, layer, u, v, pool, fixed_shapes)
            for hop, block, layer in zip(self.blocks, blocks, self.by_block, strict=True)
        ]
        if inputs.requires_grad:
            hidden = self.pair(inputs)
            for live, term in terms:
                hidden = hidden + term if fixed_shapes else hidden.index_add_(0, live, term)
            logits = (hidden.float().relu_() * self.out.weight).sum(1) + self.out.bias
        else:
            step = max(CPU_TILE // v.shape[1], 1) * v.shape[1] if inputs.is_cpu else inputs.shape[0]
            logits = self._scores(_tiles(inputs, terms, step))
        return logits.view(v.shape[:2])

    def _scores(self, tiles: Iterable[tuple[Tensor, list[Term]]]) -> Tensor:
        """relu(h + b) = max(h, -b) + b saves a pass over the largest tensor."""
        first, bias, last = self.pair.weight, self.pair.bias, self.out.weight
        floor, sums = -bias, []
        for inputs, terms in tiles:
            hidden = F.linear(inputs, first)
            for live, term in terms:
                hidden.index_add_(0, live, term)
            # In float32, and not by a matrix product, whose rounding differs from row to row: candidates
            # with equal inputs must tie, and close ones must not.
            sums.append(hidden.float().clamp_min_(floor).mul_(last).sum(1))
            del hidden  # the next tile gets the same memory
        return torch.cat(sums) + ((bias * last).sum() + self.out.bias)

    def _term(
        self, hop: Hop, block: Block, layer: nn.Module, u: Tensor, v: Tensor, pool: Pool, fixed_shapes: bool
    ) -> Term:
        if isinstance(block, Entries):
            live, vectors = self._pooled(block, v.shape[0] * v.shape[1], pool, fixed_shapes)
            return live, layer(vectors)
        live = keep(block, fixed_shapes)
        weight = take(block, live).float().unsqueeze(1)
        weight = weight.log1p() if self.scaled else weight
        if hop[0] == 0 and u.shape[0] < live.shape[0]:  # once a source is less than once a pair
            return live, take(layer(u), live // v.shape[1]).mul_(weight)
        end = take(u, live // v.shape[1]) if hop[0] == 0 else take(v.flatten(0, 1), live)
        return live, layer(end * weight)

    def _pooled(self, block: Entries, pairs: int, pool: Pool, fixed_shapes: bool) -> tuple[Tensor, Tensor]:
        bounds = torch.searchsorted(block.row, torch.arange(pairs + 1, device=block.row.device))
        live = keep(bounds.diff(), fixed_shapes)
        weight = block.weight.float()
        if self.scaled:  # a mean, times the log of the total weight
            total = take(weight.new_zeros(pairs).index_add_(0, block.row, weight), block.row)
            weight = weight * total.log1p() / total.clamp(min=1)
        return live, pool(block.node, weight, take(bounds, live))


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
