"""PyG's `TransformerConv` for rows of fixed width, with no matrix product per neighbour."""

import torch
from torch import Tensor, nn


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

    def forward(self, centre: Tensor, slots: Tensor, filled: Tensor, dropout: Tensor | None = None) -> Tensor:
        """Embed n nodes.

        Args:
            centre: [n, node_dim].
            slots: [n, K, node_dim + edge_dim], each neighbour beside its edge.
            filled: bool [n, K].
            dropout: [n, heads, K], a factor for each attention weight.
        """
        heads, width = self.heads, self.head_dim
        key = torch.cat([self.key.weight, self.edge.weight], 1).view(heads, width, -1)
        value = torch.cat([self.value.weight, self.edge.weight], 1).view(heads, width, -1)
        query, skip = self.centre(centre).chunk(2, 1)

        probe = torch.bmm(query.unflatten(1, (heads, width)).transpose(0, 1), key)  # [heads, n, slot]
        logits = torch.bmm(probe.transpose(0, 1), slots.mT).float() * width**-0.5  # [n, heads, K]
        filled = filled.unsqueeze(1)
        # A softmax over a short last dimension is slow on CPU, so K goes first for it.
        weights = logits.masked_fill(~filled, -1e30).permute(2, 0, 1).softmax(0).permute(1, 2, 0)
        weights = (weights * (filled if dropout is None else filled * dropout)).contiguous()

        pooled = torch.bmm(weights, slots)  # [n, heads, slot]
        out = torch.bmm(pooled.transpose(0, 1), value.mT).transpose(0, 1)  # [n, heads, width]
        out = out + weights.sum(2, keepdim=True) * self.value.bias.view(heads, width)
        return (skip.unflatten(1, (heads, width)) + out).flatten(1)
