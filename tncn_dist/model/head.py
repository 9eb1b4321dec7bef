"""The MLP over u⊙v and one weighted sum of vectors for each pair of hops."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.model.common_neighbors import Block, Entries, Hop
from tncn_dist.tensors import keep, take

#: Sums vectors of nodes [M] with weights [M] into bags that begin at the offsets [n].
Pool = Callable[[Tensor, Tensor, Tensor], Tensor]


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
        inputs = product if extra is None else torch.cat([product, extra], 2)
        hidden = F.linear(inputs.flatten(0, 1), self.pair.weight)
        for hop, block, layer in zip(self.blocks, blocks, self.by_block, strict=True):
            if isinstance(block, Entries):
                live, vectors = self._pooled(block, hidden.shape[0], pool, fixed_shapes)
                term = layer(vectors)
            else:
                live = keep(block, fixed_shapes)
                weight = take(block, live).float().unsqueeze(1)
                weight = weight.log1p() if self.scaled else weight
                if hop[0] == 0 and u.shape[0] < live.shape[0]:  # once a source is less than once a pair
                    term = take(layer(u), live // v.shape[1]).mul_(weight)
                else:
                    end = take(u, live // v.shape[1]) if hop[0] == 0 else take(v.flatten(0, 1), live)
                    term = layer(end * weight)
            hidden = hidden + term if fixed_shapes else hidden.index_add_(0, live, term)
        # In float32, and not by a matrix product, whose rounding differs from row to row: candidates
        # with equal inputs must tie, and close ones must not.
        hidden, bias, weight = hidden.float(), self.pair.bias, self.out.weight
        if hidden.requires_grad:
            logits = ((hidden + bias).relu_() * weight).sum(1)
        else:  # relu(h + b) = max(h, -b) + b saves a pass over the largest tensor
            logits = hidden.clamp_min_(-bias).mul_(weight).sum(1) + (bias * weight).sum()
        return (logits + self.out.bias).view(v.shape[:2])

    def _pooled(self, block: Entries, pairs: int, pool: Pool, fixed_shapes: bool) -> tuple[Tensor, Tensor]:
        bounds = torch.searchsorted(block.row, torch.arange(pairs + 1, device=block.row.device))
        live = keep(bounds.diff(), fixed_shapes)
        weight = block.weight.float()
        if self.scaled:  # a mean, times the log of the total weight
            total = take(weight.new_zeros(pairs).index_add_(0, block.row, weight), block.row)
            weight = weight * total.log1p() / total.clamp(min=1)
        return live, pool(block.node, weight, take(bounds, live))
