"""How often and how lately something happened, for nodes and for pairs, over all history."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.state.batch import Batch
from tncn_dist.state.grouping import Groups
from tncn_dist.state.history import History
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take

NEVER = -1
DECAYS = 5


def decay_rates(info: StreamInfo) -> np.ndarray:
    """Rates whose time constants run from 300 events to a third of the training split; then no decay."""
    constants = np.geomspace(300, max(info.scale_events / 3, 3000), DECAYS - 1) * info.mean_gap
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


def decayed_sums(values: Tensor, decay: Tensor, longest: int) -> Tensor:
    """Solve sum[i] = values[i] + decay[i - 1] * sum[i - 1] along the last dimension, in place.

    Each round doubles how far back a sum reaches, up to `longest` entries. A decay of zero starts a new sum.
    Unlike a cumulative sum on CUDA, this adds in a fixed order, so every worker gets the same bits.
    """
    reach = 1
    while reach < longest:
        values[..., reach:].add_(decay * values[..., :-reach])
        if 2 * reach < longest:
            decay = decay[..., reach:] * decay[..., :-reach]
        reach *= 2
    return values


class ActivityTable(Table):
    """Rows of activity. A subclass adds the columns, and says which row a key has."""

    sees_open_batch = True
    rates: Tensor
    times: Tensor
    counts: Tensor

    def __init__(self, kinds: int, info: StreamInfo) -> None:
        super().__init__()
        self.kinds = kinds
        self.register_buffer("rates", torch.tensor(decay_rates(info)).repeat(kinds), persistent=False)

    def stored(self, keys: Tensor) -> Activity:
        return Activity(self.times, self.counts).take(keys)

    def read(self, keys: Tensor, cutoff: Tensor | None = None) -> Activity:
        if cutoff is None:
            return self.stored(keys)
        end, count = self._groups.visible(keys, cutoff)
        return self._after.take((end - 1).clamp_(min=0)).where(count > 0, self.stored(keys))

    def is_debut(self) -> Tensor:
        """With one entry an event: whether each event of the open batch is its key's first. float32 [B]."""
        is_first = (self._after.times[:, 1] == NEVER).float()
        return torch.empty_like(is_first).index_copy_(0, self._groups.event, is_first)

    def _follow(self, batch: Batch, keys: Tensor, blank: int, marked: Tensor | None = None) -> None:
        """Work out the activity of `keys` [B, entries an event] after each of their events.

        The second kind of count, if there is one, is of the events that are `marked` [B] with a 1.
        """
        self._groups = groups = Groups(keys, blank, batch.fixed_shapes)
        if batch.cutoff is not None:
            groups.prepare_search()
        t, stored = take(batch.t, groups.event), self.stored(groups.entry_keys)
        goes_on = groups.entry_keys[1:] == groups.entry_keys[:-1]
        decay = ((t[:-1] - t[1:]) * self.rates[:DECAYS].unsqueeze(1)).clamp_(-80, 0).exp_().mul_(goes_on)
        counts = decay.new_ones(self.kinds, DECAYS, t.shape[0])
        if marked is not None:
            counts[1] = take(marked, groups.event)
        counts = decayed_sums(counts, decay, groups.most_entries()).flatten(0, 1).T

        times = torch.stack([t, stored.times[:, 0]], 1)
        times[1:, 1] = torch.where(goes_on, t[:-1], times[1:, 1])
        self._after = Activity(times, stored.counts_at(t, self.rates).add_(counts))

    def _final(self) -> tuple[Tensor, Activity]:
        """The open batch's keys, and their activity at its end."""
        return self._groups.keys, self._after.take(self._groups.last)

    def _put(self, rows: Tensor, activity: Activity) -> None:
        self.times.index_copy_(0, rows, activity.times)
        self.counts.index_copy_(0, rows, activity.counts)


class NodeActivity(ActivityTable):
    """Key 2u is node u as a source, and key 2u + 1 as a destination.

    With `debuts`, it also counts the events that were the first of their pair: the node's new partners.
    Those come from the table `pairs`, which must come earlier in the same history.
    """

    def __init__(self, info: StreamInfo, debuts: bool = False) -> None:
        super().__init__(1 + debuts, info)
        self.node_column("times", info.num_nodes, (2,), torch.int64, NEVER, rows_a_node=2)
        self.node_column("counts", info.num_nodes, (self.kinds * DECAYS,), torch.float32, rows_a_node=2)

    @staticmethod
    def keys_of(nodes: Tensor) -> Tensor:
        """[..., 2], each node's key as a source and as a destination."""
        return torch.arange(2, device=nodes.device).add(nodes.unsqueeze(-1), alpha=2)

    def open(self, batch: Batch, history: History) -> None:
        keys = torch.arange(2, device=batch.t.device).add(batch.ends, alpha=2).clamp_(max=2 * batch.blank)
        self._follow(batch, keys, 2 * batch.blank, history.pairs.is_debut() if self.kinds > 1 else None)

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        self._put(*self._final())
