"""A PyG convolution as the embedding layer."""

import inspect

import torch
from torch import Tensor, nn


class NeighborConv(nn.Module):
    """Gives a convolution of PyG the call of `NeighborAttention`.

    Each node becomes the centre of a star of its own, with one leaf for each of its latest events. No two
    stars touch, so an embedding does not depend on which other nodes are embedded with it.
    """

    def __init__(self, conv: nn.Module) -> None:
        super().__init__()
        self.conv = conv
        takes_edges = "edge_attr" in inspect.signature(conv.forward).parameters
        self.takes_edges = takes_edges and getattr(conv, "edge_dim", True) is not None

    def forward(
        self, x: Tensor, neighbors: Tensor, edges: Tensor, filled: Tensor, dropout: Tensor | None = None
    ) -> Tensor:
        """Dropout cannot reach inside the convolution, so it leaves out whole events."""
        count, slots = filled.shape
        filled = filled if dropout is None else filled & (dropout[0] > 0)
        leaves = torch.arange(count, count + count * slots, device=x.device)
        centres = torch.arange(count, device=x.device).unsqueeze(1).expand_as(filled).flatten()
        # An empty slot points at itself, so that no shape depends on a value.
        edge_index = torch.stack([leaves, torch.where(filled.flatten(), centres, leaves)])
        attributes = {"edge_attr": edges.flatten(0, 1)} if self.takes_edges else {}
        return self.conv(torch.cat([x, neighbors.flatten(0, 1)]), edge_index, **attributes)[:count]
