"""A batch's events grouped by node or by pair.

The grouping is worked out on the host, which holds the batch anyway. So the device gets index tensors
of known size, and no step has to wait for a count.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tncn_dist.state.tensors import take, upload


class Grouping:
    """M entries of a batch of B events, sorted by key and, within a key, by event."""

    def __init__(self, keys: np.ndarray, event: np.ndarray, batch_size: int) -> None:
        """`event` [M], the position of each entry's event in the batch, must not decrease."""
        self.batch_size = batch_size
        self.order = np.argsort(keys, kind="stable")
        ordered = keys[self.order]
        self.event = event[self.order]
        self.is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
        self.start = np.flatnonzero(self.is_first)
        self.end = np.concatenate([self.start[1:], [len(keys)]])
        self.keys = ordered[self.start]
        self.group = np.cumsum(self.is_first) - 1

    def to(self, device: torch.device, *more: np.ndarray) -> tuple["Runs", list[Tensor]]:
        """The grouping on the device, with further int64 arrays in the same copy."""
        stride = self.batch_size + 1
        coded = self.group * stride + self.event
        keys, start, end, place, *rest = upload(device, self.keys, self.start, self.end, coded, *more)
        return Runs(keys, start, end, place, stride), rest


@dataclass(frozen=True)
class Runs:
    """G distinct keys; key g owns the sorted entries [start[g], end[g])."""

    keys: Tensor
    start: Tensor
    end: Tensor
    place: Tensor  #: [M], group * stride + event: increasing, so it can be searched.
    stride: int

    def visible(self, keys: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        """For each key, its entries among the first `cutoff` events: (one past the latest, how many)."""
        keys = keys.long().contiguous()
        group = torch.searchsorted(self.keys, keys).clamp_(max=self.keys.shape[0] - 1)
        end = torch.searchsorted(self.place, group * self.stride + cutoff)
        return end, (end - take(self.start, group)) * (take(self.keys, group) == keys)
