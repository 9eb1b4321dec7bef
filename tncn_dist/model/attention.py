"""PyG's `TransformerConv` for rows of fixed width, with no matrix product per neighbour."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tncn_dist.model.fast.slots import Slots


class RowAttention(nn.Module):
    """The key and value maps move to the centre node: q·(Wx) = (Wᵀq)·x and Σ a(Wx) = W(Σ ax).

    The key has no bias, because a softmax cancels it.
    """

    def __init__(self, node_dim: int, edge_dim: int, out_dim: int, heads: int) -> None:
        super().__init__()
        self.heads, self.head_dim = heads, out_dim // heads
        self.centre = nn.Linear(node_dim, 2 * out_dim)  # query, skip
        self.key = nn.Linear(node_dim, out_dim, bias=False)
        self.value = nn.Linear(node_dim, out_dim)
        self.edge = nn.Linear(edge_dim, out_dim, bias=False)

    def forward(
        self, centre: Tensor, slots: list[Slots], filled: Tensor, dropout: Tensor | None = None
    ) -> Tensor:
        """Embed n nodes.

        Args:
            centre: [n, 2 * out_dim], the nodes' vectors through `self.centre`.
            slots: Side by side, [n, K, node_dim + edge_dim]: each neighbour, then its edge.
            filled: bool [n, K].
            dropout: [heads, n, K], a factor for each attention weight.
        """
        heads, width, widths = self.heads, self.head_dim, [part.width for part in slots]
        keys, values = self._with_edge(self.key, widths), self._with_edge(self.value, widths)
        query, out = centre.view(-1, 2, heads, width).permute(1, 2, 0, 3).unbind()

        terms = [
            part.dots(query if part.is_mapped else torch.bmm(query, key))
            for part, key in zip(slots, keys, strict=True)
        ]
        logits = torch.where(filled, sum(terms[1:], terms[0]).float() * width**-0.5, -1e30)  # [heads, n, K]
        # A softmax over a short last dimension is slow on CPU, so K goes first for it.
        weights = logits.permute(2, 0, 1).softmax(0).permute(1, 2, 0)
        weights = (weights * (filled if dropout is None else filled * dropout)).contiguous()

        out = torch.addcmul(out, weights.sum(2, keepdim=True), self.value.bias.view(heads, 1, width))
        for part, value in zip(slots, values, strict=True):
            sums = part.sums(weights)
            out = out + sums if part.is_mapped else torch.baddbmm(out, sums, value.mT)
        return out.transpose(0, 1).flatten(1)

    def _with_edge(self, layer: nn.Linear, widths: list[int]) -> Sequence[Tensor]:
        """The map of a whole slot, [heads, head_dim, width] for each of its parts."""
        weight = torch.cat([layer.weight, self.edge.weight], 1).view(self.heads, self.head_dim, -1)
        return weight.split(widths, 2) if len(widths) > 1 else [weight]
