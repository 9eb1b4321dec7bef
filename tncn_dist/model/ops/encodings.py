"""Times and features, as a model's layers get them. A gap in time is a difference of integers."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.data.events import StreamInfo
from tncn_dist.state.tensors import Lookup, gathered

# A gap's code is its float32 without the last 14 bits: the exponent and nine bits of the mantissa. Scaling
# by the smallest normal float first makes the codes start near zero.
_DROPPED_BITS, _SCALE = 14, 2.0**-126


class FixedCosine(nn.Module):
    """cos(w * seconds) for w from 1 down to 1e-9, of the gap cut to ten significant bits.

    A gap of up to 1,024 ticks is exact, and a longer one is at most 0.2% short. That leaves few enough
    gaps for a table, and reading a row costs a tenth of computing it.
    """

    table: Tensor

    def __init__(self, dim: int, info: StreamInfo) -> None:
        super().__init__()
        codes = torch.arange((64 << 9) + 1, dtype=torch.int32)
        gaps = (codes << _DROPPED_BITS).view(torch.float32).double() / _SCALE
        per_tick = torch.logspace(0, -9, dim, dtype=torch.float64) / info.ticks_per_second
        self.register_buffer("table", torch.outer(gaps, per_tick).cos_().float(), persistent=False)

    def lookup(self, gap: Tensor) -> Lookup:
        return Lookup(self.table, (gap.abs().float() * _SCALE).view(torch.int32) >> _DROPPED_BITS)

    def forward(self, gap: Tensor) -> Tensor:
        """int64 [...] to float32 [..., dim]."""
        return gathered(self.lookup(gap))


class LearnedCosine(nn.Module):
    """cos(w * seconds + b), as in PyG's `TimeEncoder`."""

    def __init__(self, dim: int, info: StreamInfo) -> None:
        super().__init__()
        self.ticks_per_second = info.ticks_per_second
        self.frequency = nn.Parameter(torch.empty(dim).uniform_(-1, 1))
        self.phase = nn.Parameter(torch.empty(dim).uniform_(-1, 1))

    def forward(self, gap: Tensor) -> Tensor:
        seconds = gap.float().unsqueeze(-1) / self.ticks_per_second
        return (seconds * self.frequency + self.phase).cos()


def log_age(gap: Tensor, mean_gap: float) -> Tensor:
    """A gap in the stream's own unit, on a log scale: 0 for no gap, and 1 for about 10**7 events."""
    return (gap.float() * (10 / mean_gap)).clamp_(min=0).log1p_().div_(18)


class LogAge(nn.Module):
    """Cosines of the log of a gap: smooth at every scale, and the same in any unit of time."""

    frequency: Tensor

    def __init__(self, dim: int, info: StreamInfo) -> None:
        super().__init__()
        self.mean_gap = info.mean_gap
        self.register_buffer("frequency", torch.arange(1, dim + 1) * math.pi, persistent=False)

    def forward(self, gap: Tensor) -> Tensor:
        return (log_age(gap, self.mean_gap).unsqueeze(-1) * self.frequency).cos_()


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
        """Edge features [..., edge_dim], standardised if they are large."""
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
