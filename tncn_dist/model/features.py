"""The stream's edge and node features, as a model's layers should get them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.data.events import StreamInfo

#: Features with a mean or a deviation of this size would drown the memory, which lies between -1 and 1.
LARGE = 10


class Features(nn.Module):
    """Either kind is standardised and passed through asinh if a mean or a deviation reaches `limit`."""

    nodes: Tensor  #: [num_nodes + 1, node_dim]; the blank node's are zero.
    edge_mean: Tensor
    edge_std: Tensor

    def __init__(self, info: StreamInfo, limit: float = math.inf) -> None:
        super().__init__()
        self.limit, self.inherited = limit, info.inherited
        self.scales_edges = bool(info.edge_dim) and max(map(abs, (*info.edge_mean, *info.edge_std))) >= limit
        self.register_buffer("nodes", torch.zeros(info.num_nodes + 1, info.node_dim), persistent=False)
        self.register_buffer("edge_mean", torch.tensor(info.edge_mean), persistent=False)
        self.register_buffer("edge_std", torch.tensor([s or 1.0 for s in info.edge_std]), persistent=False)

    def edges(self, features: Tensor) -> Tensor:
        return ((features - self.edge_mean) / self.edge_std).asinh_() if self.scales_edges else features

    def set_nodes(self, features: Tensor) -> None:
        std, mean = torch.std_mean(features, 0, correction=0)
        if self.inherited is not None:
            std, mean = torch.tensor(self.inherited.node_std), torch.tensor(self.inherited.node_mean)
        if torch.maximum(std, mean.abs()).max() >= self.limit:
            features = ((features - mean) / std.masked_fill(std == 0, 1)).asinh()
        self.nodes[: features.shape[0]] = features

    def grow(self, num_nodes: int) -> None:
        """New nodes have features of zero."""
        self.nodes = F.pad(self.nodes, (0, 0, 0, num_nodes + 1 - self.nodes.shape[0]))
