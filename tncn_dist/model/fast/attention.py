"""`NeighborAttention` with no matrix product for each neighbour.

The key and value maps move to the centre node: q·(Wx) = (Wᵀq)·x and Σ a(Wx) = W(Σ ax).
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tncn_dist.model.fast.slots import Slots, products
from tncn_dist.model.tncn import NeighborAttention


def attend(
    layer: NeighborAttention,
    centre: Tensor,
    slots: list[Slots],
    filled: Tensor,
    dropout: Tensor | None = None,
) -> Tensor:
    """Embed n nodes.

    Args:
        centre: [n, 2 * out_dim], the nodes' vectors through `layer.centre`.
        slots: Side by side, [n, K, node_dim + edge_dim]: each neighbour, then its edge.
        filled, dropout: As for the plain layer.
    """
    heads, width, widths = layer.heads, layer.head_dim, [part.width for part in slots]
    keys, values = _with_edge(layer, layer.key, widths), _with_edge(layer, layer.value, widths)
    query, out = centre.view(-1, 2, heads, width).permute(1, 2, 0, 3).unbind()

    terms = [
        part.dots(query if part.is_mapped else products(query, key))
        for part, key in zip(slots, keys, strict=True)
    ]
    logits = torch.where(filled, sum(terms[1:], terms[0]).float() * width**-0.5, -1e30)  # [heads, n, K]
    # A softmax over a short last dimension is slow on CPU, so K goes first for it.
    weights = logits.permute(2, 0, 1).softmax(0).permute(1, 2, 0)
    weights = (weights * (filled if dropout is None else filled * dropout)).contiguous()

    out = torch.addcmul(out, weights.sum(2, keepdim=True), layer.value.bias.view(heads, 1, width))
    for part, value in zip(slots, values, strict=True):
        sums = part.sums(weights)
        out = out + sums if part.is_mapped else products(sums, value.mT, onto=out)
    return out.transpose(0, 1).flatten(1)


def _with_edge(layer: NeighborAttention, node_map: nn.Linear, widths: list[int]) -> Sequence[Tensor]:
    """The map of a whole slot, [heads, head_dim, width] for each of its parts."""
    weight = torch.cat([node_map.weight, layer.edge.weight], 1).view(layer.heads, layer.head_dim, -1)
    return weight.split(widths, 2) if len(widths) > 1 else [weight]
