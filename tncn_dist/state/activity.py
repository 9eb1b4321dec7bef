"""How often and how lately something happened, for nodes and for pairs, over all history."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import Events, StreamInfo
from tncn_dist.state.grouping import Grouping, Runs
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take, upload

NEVER = -1
DECAYS = 5


def decay_rates(info: StreamInfo) -> np.ndarray:
    """Rates whose time constants run from 300 events to a third of the training split; then no decay."""
    constants = np.geomspace(300, max(info.train_events / 3, 3000), DECAYS - 1) * info.mean_gap
    return np.r_[1 / constants, 0].astype(np.float32)


class Activity(NamedTuple):
    times: Tensor  #: int64 [..., 2], the latest event and the one before; NEVER where there is none.
    counts: Tensor  #: float32 [..., kinds * DECAYS], events so far, decayed up to the latest one.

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
    event: Tensor  #: [M]
    after: Activity  #: [M, ...]

    @property
    def final(self) -> Activity:
        return self.after.take(self.runs.end - 1)

    @property
    def is_debut(self) -> Tensor:
        """With one entry an event: whether each event is the first of its key. float32 [B]."""
        is_first = (self.after.times[:, 1] == NEVER).float()
        return torch.empty_like(is_first).index_copy_(0, self.event, is_first)

    def over(self, stored: Activity, keys: Tensor, cutoff: Tensor) -> Activity:
        """`stored`, brought up to the first `cutoff` events of the batch."""
        end, count = self.runs.visible(keys, cutoff)
        return self.after.take((end - 1).clamp_(min=0)).where(count > 0, stored)


def scan_factors(t: np.ndarray, is_first: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """In round r, the decay over the 2**r entries up to each one; 0 across runs. [rounds, M, DECAYS]."""
    gap = np.where(is_first, 0, np.diff(t, prepend=0)).astype(np.float32)
    factors = [np.exp(-gap[:, None] * rates) * ~is_first[:, None]]
    while factors[-1].any():
        factors.append(factors[-1] * np.roll(factors[-1], 2 ** (len(factors) - 1), 0))
    return np.stack(factors)[:-1]


class ActivityTable(Table):
    """Rows of activity. A subclass says which row a key has."""

    rates: Tensor

    def __init__(self, rows: int, kinds: int, info: StreamInfo, device: torch.device) -> None:
        super().__init__(device)
        self.times = self.column("times", (rows, 2), torch.int64, NEVER)
        self.counts = self.column("counts", (rows, kinds * DECAYS), torch.float32)
        self.kinds, self._rates = kinds, decay_rates(info)
        self.register_buffer(
            "rates", torch.from_numpy(self._rates).repeat(kinds).to(device), persistent=False
        )

    def read(self, keys: Tensor) -> Activity:
        return Activity(self.times, self.counts).take(keys)

    def _put(self, rows: Tensor, activity: Activity) -> None:
        self.times.index_copy_(0, rows, activity.times)
        self.counts.index_copy_(0, rows, activity.counts)

    def _trail(self, grouping: Grouping, events: Events, marked: Tensor | None = None) -> Trail:
        """The second kind of count, if there is one, is of the events that are `marked` [B] with a 1."""
        host_t = events.t[grouping.event]
        host_before = np.where(grouping.is_first, NEVER, np.roll(host_t, 1))
        runs, (group, event, t, before) = grouping.to(
            self.device, grouping.group, grouping.event, host_t, host_before
        )
        (factors,) = upload(self.device, scan_factors(host_t, grouping.is_first, self._rates))

        # count[i] = 1 + decay[i] * count[i - 1] within each run, solved by doubling the reach.
        counts = factors.new_ones(t.shape[0], self.kinds, DECAYS)
        if marked is not None:
            counts[:, 1] = take(marked, event).unsqueeze(1)
        for doublings, factor in enumerate(factors.unsqueeze(2).unbind()):
            reach = 2**doublings
            counts[reach:].add_(factor[reach:] * counts[:-reach])

        stored = self.read(runs.keys).take(group)
        times = torch.stack([t, torch.maximum(before, stored.times[:, 0])], 1)
        return Trail(runs, event, Activity(times, counts.flatten(1) + stored.counts_at(t, self.rates)))


class NodeActivity(ActivityTable):
    """Key 2u is node u as a source, and key 2u + 1 as a destination.

    With `debuts`, it also counts the events that were the first of their pair: the node's new partners.
    """

    def __init__(self, info: StreamInfo, device: torch.device, debuts: bool = False) -> None:
        super().__init__(2 * (info.num_nodes + 1), 1 + debuts, info, device)

    @staticmethod
    def keys_of(nodes: Tensor) -> Tensor:
        return torch.arange(2, device=nodes.device).add(nodes.unsqueeze(-1), alpha=2)

    def trail(self, events: Events, pairs: Trail | None) -> Trail:
        keys = np.stack([2 * events.src, 2 * events.dst + 1], 1).ravel()
        debuts = pairs.is_debut if pairs is not None and self.kinds > 1 else None
        return self._trail(Grouping(keys, np.arange(len(keys)) // 2, len(events)), events, debuts)

    def write(self, trail: Trail) -> None:
        self._put(trail.runs.keys, trail.final)
