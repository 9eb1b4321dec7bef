"""The sums over a pair's common neighbours, and the MLP that reads them.

Most pairs have no common neighbour, and many sums are a multiple of the source's embedding. So a sum is not
written out for every pair, and goes through its part of the MLP's first layer in the form that it has.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.model.ops.common_neighbors import NodeWeights
from tncn_dist.state.tensors import Lookup, joined, nonzero, positions, take

CPU_TILE = 840


class Pooled(NamedTuple):
    """A vector of width D for each of P = b C pairs."""

    vectors: Tensor  #: [L, D]; with `weight`, [b, D], which is one for each source.
    pairs: Tensor | None = None  #: [L], the pairs whose vector is not zero. None stands for all.
    weight: Tensor | None = None  #: [L, 1], what each of them multiplies its source's vector by.

    def add_to(self, total: Tensor, matrix: Tensor) -> Tensor:
        """`total` [P, H], plus each pair's vector through `matrix` [H, D]."""
        if self.pairs is not None:
            return total.index_add_(0, self.pairs, self.mapped(matrix, total.shape[0]).to(total.dtype))
        if self.weight is None:
            return total.addmm_(self.vectors.to(total.dtype), matrix.T.to(total.dtype))
        mapped = F.linear(self.vectors, matrix).to(total.dtype).unsqueeze(1)
        by_source = total.view(mapped.shape[0], -1, total.shape[1])
        return by_source.addcmul(mapped, self.weight.to(total.dtype).view(mapped.shape[0], -1, 1)).view_as(
            total
        )

    def mapped(self, matrix: Tensor, pairs: int) -> Tensor:
        """The vectors of `self.pairs`, out of so many, through `matrix`: [L, H]."""
        mapped = F.linear(self.vectors, matrix)
        if self.weight is None or self.pairs is None:
            return mapped
        return take(mapped, self.pairs // (pairs // mapped.shape[0])).mul_(self.weight)

    def dense(self, pairs: int) -> Tensor:
        """[P, D]"""
        identity = torch.eye(self.vectors.shape[1], device=self.vectors.device)
        return self.add_to(self.vectors.new_zeros(pairs, identity.shape[0]), identity)


def pool_end_point(z: Tensor, weight: Tensor, fixed_shapes: bool) -> Pooled:
    """`weight` [P] times the embeddings `z` of the pairs' sources [b, D], or of their candidates [P, D]."""
    each, weight = weight.shape[0] // z.shape[0], weight.unsqueeze(1)
    if fixed_shapes:
        return Pooled(z * weight) if each == 1 else Pooled(z, None, weight)
    pairs = nonzero(weight)
    if z.shape[0] < pairs.shape[0]:
        return Pooled(z, pairs, take(weight, pairs))
    return Pooled(take(z, pairs if each == 1 else pairs // each) * take(weight, pairs), pairs)


def pool_neighbors(
    block: NodeWeights,
    vectors_of: Callable[[Tensor, Tensor], Sequence[Lookup]],
    damped: Callable[[Tensor], Tensor],
    pairs: int,
    fixed_shapes: bool,
) -> Pooled:
    """For each pair, the weighted mean of its common neighbours' vectors, times `damped`(their total weight).

    `vectors_of(nodes, their pairs)` says where the vectors lie. They are summed without a copy of each.
    """
    row, node, weight = block.row, block.node, block.weight.float()
    live = offsets = None
    if fixed_shapes:  # equally many entries a pair; those without weight all read one row, which stays cached
        row, node, weight = (x.view(pairs, -1) for x in (row, node.masked_fill(block.weight == 0, 0), weight))
    else:
        bounds = torch.searchsorted(row, torch.arange(pairs + 1, device=row.device))
        offsets = take(bounds, live := nonzero(bounds.diff()))
    if damped(weight) is not weight:
        sums = (
            weight.sum(1, keepdim=True)
            if fixed_shapes
            else weight.new_zeros(pairs).index_add_(0, row, weight)
        )
        scale = damped(sums) / sums.clamp(min=1)
        weight = weight * (scale if fixed_shapes else take(scale, row))
    bags = [
        F.embedding_bag(piece.rows.long(), piece.table, offsets, mode="sum", per_sample_weights=weight)
        for piece in vectors_of(node, row)
    ]
    return Pooled(joined(bags, 1), live)


class Head(nn.Module):
    """logit = w . relu(W [pair, sums of each block] + b) + c. W is stored as one piece for each input."""

    def __init__(self, pair_dim: int, block_dims: list[int], hidden_dim: int) -> None:
        super().__init__()
        self.pair = nn.Linear(pair_dim, hidden_dim)
        self.by_block = nn.ModuleList(nn.Linear(width, hidden_dim, bias=False) for width in block_dims)
        bound = (pair_dim + sum(block_dims)) ** -0.5
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -bound, bound)
        self.out = nn.Linear(hidden_dim, 1)

    def forward(self, pair: Tensor, blocks: Sequence[Pooled | Tensor]) -> Tensor:
        """Logits [P] from [P, pair_dim], and from [P, block_dim] for each pair of hops."""
        if not Head.is_unchanged(self):
            terms = (layer(block) for layer, block in zip(self.by_block, blocks, strict=True))
            return self.out(sum(terms, self.pair(pair)).relu()).squeeze(1).float()
        learns, pooled = torch.is_grad_enabled(), [x if isinstance(x, Pooled) else Pooled(x) for x in blocks]
        matrices = [cast(Tensor, layer.weight) for layer in self.by_block]
        if not learns and pair.is_cpu and pooled and all(block.pairs is not None for block in pooled):
            return self._in_tiles(pair, pooled, matrices)
        hidden = F.linear(pair, self.pair.weight, self.pair.bias if learns else None)
        for block, matrix in zip(pooled, matrices, strict=True):
            hidden = block.add_to(hidden, matrix)
        if not learns:
            return self._output(hidden.float())
        with torch.autocast("cuda" if hidden.is_cuda else "cpu", enabled=False):
            return self.out(hidden.float().relu()).view(-1)

    @staticmethod
    def is_unchanged(head: nn.Module) -> bool:
        """Whether no layer has been replaced, so that the weights alone say what the head computes."""
        return type(head) is Head and all(type(x) is nn.Linear for x in (head.pair, head.out, *head.by_block))

    def without_blocks(self, z_u: Tensor, z_v: Tensor) -> Tensor:
        """Logits [n] of `z_u` [D] times each of `z_v` [n, D], with all other inputs at zero."""
        return self._output(z_v @ (self.pair.weight[:, : z_u.shape[0]] * z_u).T)

    def _in_tiles(self, pair: Tensor, blocks: list[Pooled], matrices: list[Tensor]) -> Tensor:
        """Scores on a CPU, so few pairs at a time that their hidden layer stays in the core's own cache."""
        starts, terms, scores = positions(pair)[CPU_TILE::CPU_TILE].contiguous(), [], []
        for block, matrix in zip(blocks, matrices, strict=True):
            assert block.pairs is not None
            cuts, mapped = torch.searchsorted(block.pairs, starts).tolist(), block.mapped(matrix, len(pair))
            terms.append(
                zip((block.pairs % CPU_TILE).tensor_split(cuts), mapped.tensor_split(cuts), strict=True)
            )
        for tile, *parts in zip(pair.split(CPU_TILE), *terms, strict=True):
            hidden = F.linear(tile, self.pair.weight)
            for rows, term in parts:
                hidden.index_add_(0, rows, term)
            scores.append(self._output(hidden.float()))
            del hidden  # the next tile gets the same memory
        return joined(scores)

    def _output(self, hidden: Tensor) -> Tensor:
        """From the first layer without its bias: relu(h + b) = max(h, -b) + b saves a pass over it.

        No matrix product makes the sum, since its rounding differs from row to row. Candidates with equal
        inputs must tie.
        """
        bias, last = self.pair.bias, self.out.weight
        return hidden.clamp_min_(-bias).mul_(last).sum(1) + ((bias * last).sum() + self.out.bias)
