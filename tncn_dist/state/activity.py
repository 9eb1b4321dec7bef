"""How often and how lately something happened, for nodes and for pairs, over all history."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.events import Events, StreamInfo
from tncn_dist.state.runs import Grouping, Runs
from tncn_dist.state.table import Table
from tncn_dist.tensors import take, upload

NEVER = -1
DECAYS = 5


def decay_rates(info: StreamInfo) -> np.ndarray:
    """Rates whose time constants run from 300 events to a third of the training split; then no decay."""
    constants = np.geomspace(300, max(info.train_events / 3, 3000), DECAYS - 1) * info.mean_gap
    return np.r_[1 / constants, 0].astype(np.float32)


class Activity(NamedTuple):
    times: Tensor  #: int64 [..., 2], the latest event and the one before; NEVER where there is none.
    counts: Tensor  #: float32 [..., DECAYS], events so far, decayed up to the latest one.

    def take(self, index: Tensor) -> "Activity":
        return Activity(take(self.times, index), take(self.counts, index))

    def where(self, mask: Tensor, other: "Activity") -> "Activity":
        mask = mask.unsqueeze(-1)
        return Activity(
            torch.where(mask, self.times, other.times), torch.where(mask, self.counts, other.counts)
        )

    def counts_at(self, t: Tensor, rates: Tensor) -> Tensor:
        # The floor keeps exp() out of its slow path for results too small to matter.
        return self.counts * ((self.times[..., 0] - t).unsqueeze(-1) * rates).clamp_(min=-30).exp_()


@dataclass(frozen=True)
class Trail:
    """The activity of a batch's keys after each of their events."""

    runs: Runs
    after: Activity  #: [M, ...]

    @property
    def final(self) -> Activity:
        return self.after.take(self.runs.end - 1)

    def over(self, stored: Activity, keys: Tensor, cutoff: Tensor) -> Activity:
        """`stored`, brought up to the first `cutoff` events of the batch."""
        end, count = self.runs.visible(keys, cutoff)
        return self.after.take((end - 1).clamp_(min=0)).where(count > 0, stored)


def running_counts(t: np.ndarray, is_first: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Solve count[i] = 1 + decay[i] * count[i - 1] within each run, doubling the reach each round."""
    gap = np.where(is_first, 0, np.diff(t, prepend=0)).astype(np.float32)
    decay = np.exp(-gap[:, None] * rates) * ~is_first[:, None]
    counts = np.ones_like(decay)
    reach = 1
    while decay.any():
        counts[reach:] += decay[reach:] * counts[:-reach]
        decay[reach:] = decay[reach:] * decay[:-reach]
        reach *= 2
    return counts


class ActivityTable(Table):
    """Rows of activity. A subclass says which row a key has."""

    rates: Tensor

    def __init__(self, rows: int, info: StreamInfo, device: torch.device) -> None:
        super().__init__(device)
        self.times = self.column("times", (rows, 2), torch.int64, NEVER)
        self.counts = self.column("counts", (rows, DECAYS), torch.float32)
        self._rates = decay_rates(info)
        self.register_buffer("rates", torch.from_numpy(self._rates).to(device), persistent=False)

    def read(self, keys: Tensor) -> Activity:
        return Activity(self.times, self.counts).take(keys)

    def _put(self, rows: Tensor, activity: Activity) -> None:
        self.times.index_copy_(0, rows, activity.times)
        self.counts.index_copy_(0, rows, activity.counts)

    def _trail(self, grouping: Grouping, events: Events) -> Trail:
        host_t = events.t[grouping.event]
        host_before = np.where(grouping.is_first, NEVER, np.roll(host_t, 1))
        runs, (group, t, before) = grouping.to(self.device, grouping.group, host_t, host_before)
        (counts,) = upload(self.device, running_counts(host_t, grouping.is_first, self._rates))
        stored = self.read(runs.keys).take(group)
        times = torch.stack([t, torch.maximum(before, stored.times[:, 0])], 1)
        return Trail(runs, Activity(times, counts + stored.counts_at(t, self.rates)))


class NodeActivity(ActivityTable):
    """Key 2u is node u as a source, and key 2u + 1 as a destination."""

    def __init__(self, info: StreamInfo, device: torch.device) -> None:
        super().__init__(2 * (info.num_nodes + 1), info, device)

    @staticmethod
    def keys_of(nodes: Tensor) -> Tensor:
        return torch.arange(2, device=nodes.device).add(nodes.unsqueeze(-1), alpha=2)

    def trail(self, events: Events) -> Trail:
        keys = np.stack([2 * events.src, 2 * events.dst + 1], 1).ravel()
        return self._trail(Grouping(keys, np.arange(len(keys)) // 2, len(events)), events)

    def write(self, trail: Trail) -> None:
        self._put(trail.runs.keys, trail.final)
