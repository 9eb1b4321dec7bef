"""Encodings of a gap in time. A gap is a difference of integers, and is encoded in float32."""

import math

import torch
from torch import Tensor, nn

from tncn_dist.events import StreamInfo


class FixedCosine(nn.Module):
    """cos(w * seconds) for w from 1 down to 1e-9."""

    turns: Tensor

    def __init__(self, dim: int, info: StreamInfo) -> None:
        super().__init__()
        per_tick = torch.logspace(0, -9, dim, dtype=torch.float64) / (2 * math.pi * info.ticks_per_second)
        self.register_buffer("turns", per_tick.float(), persistent=False)

    def forward(self, gap: Tensor) -> Tensor:
        # Dropping whole turns first keeps cos() off its slow path for large angles.
        return (gap.float().unsqueeze(-1) * self.turns).frac_().mul_(2 * math.pi).cos_()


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
