"""How often and how lately something happened, for nodes and for pairs, over all history."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.state.batch import Batch, Grouping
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


def decayed_sums(values: Tensor, decay: Tensor) -> Tensor:
    """Solve sum[i] = values[i] + decay[i] * sum[i - 1] along the first dimension, overwriting both.

    This is Brent and Kung's scan: sums over 2, 4, 8... entries go up a tree, and then fill its gaps on the
    way down. Unlike a cumulative sum on CUDA it adds in a fixed order, so every worker gets the same bits.
    """
    count = values.shape[0]
    reaches = [2**level for level in range(count.bit_length() - 1)]
    for reach in reaches:
        left, right = slice(reach - 1, count - reach, 2 * reach), slice(2 * reach - 1, None, 2 * reach)
        factor = decay[right]
        values[right].addcmul_(factor, values[left])
        factor.mul_(decay[left])
    for reach in reversed(reaches):
        left, right = slice(2 * reach - 1, count - reach, 2 * reach), slice(3 * reach - 1, None, 2 * reach)
        values[right].addcmul_(decay[right], values[left])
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

    def previous_times(self) -> Tensor:
        """With one entry an event: for each event of the open batch, its key's time before, or NEVER. [B]"""
        times = self._after.times[:, 1]
        return times.new_empty(times.shape).index_copy_(0, self._groups.event, times)

    def is_debut(self) -> Tensor:
        """Whether each of those events is its key's first. float32 [B]."""
        return (self.previous_times() == NEVER).float()

    def _follow(
        self, batch: Batch, keys: Tensor, blank: int, marked: Tensor | None = None, most: int | None = None
    ) -> None:
        """Work out the activity of `keys` [B, entries an event] after each of their events.

        The second kind of count, if there is one, is of the events that are `marked` [B] with a 1.
        `most` bounds the number of distinct keys.
        """
        self._groups = groups = Grouping(keys, blank, batch.fixed_shapes, most)
        if batch.cutoff is not None:
            groups.prepare_search()
        t, stored = take(batch.t, groups.event), self._stored_for_batch(groups.entry_keys)
        before = t.roll(1).masked_fill_(groups.is_first, NEVER)
        decay = ((before - t).unsqueeze(1) * self.rates).clamp_(-80, 0).exp_()
        counts = torch.ones_like(decay)
        if marked is not None:
            counts[:, DECAYS:] = take(marked, groups.event).unsqueeze(1)
        decayed_sums(counts, decay.masked_fill_(groups.is_first.unsqueeze(1), 0))
        times = torch.stack([t, torch.maximum(before, stored.times[:, 0])], 1)
        self._after = Activity(times, counts.add_(stored.counts_at(t, self.rates)))

    def _stored_for_batch(self, keys: Tensor) -> Activity:
        return self.stored(keys)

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
        debuts = history.pairs.is_debut() if self.kinds > 1 else None
        self._follow(batch, keys, 2 * batch.blank, debuts, batch.most_touched and 2 * batch.most_touched)

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        self._put(*self._final())
