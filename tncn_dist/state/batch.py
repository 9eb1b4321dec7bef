"""One batch of events on the device, and the questions that are asked about it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.state.tensors import positions, take

TOO_MANY = "a batch has more distinct nodes than its step has room for"


class Query(NamedTuple):
    """b sources, each with C candidate destinations."""

    src: Tensor  #: int64 [b], the sources.
    candidates: Tensor  #: int64 [b, C], each source's candidate destinations.
    t: Tensor  #: int64 [b], the time of each row, counted from the stream's first event.
    cutoff: Tensor | None = None  #: [b], how many events of the open batch each row sees; None is none.

    def nodes(self) -> Tensor:
        """Each source, followed by its candidates: int64 [b, 1 + C]."""
        return torch.cat([self.src.unsqueeze(1), self.candidates], 1)

    def rows(self, rows: slice) -> "Query":
        cutoff = None if self.cutoff is None else self.cutoff[rows]
        return Query(self.src[rows], self.candidates[rows], self.t[rows], cutoff)


class Visibility(NamedTuple):
    """How much of its own batch an event may see. A batch may be cut into sub-batches of equal length."""

    #: `official` shows whole earlier sub-batches. `ns` also shows every event with a strictly earlier time.
    protocol: str = "official"
    #: Events a sub-batch; 0 makes the batch one sub-batch.
    sub_batch: int = 0
    #: Whether memory advances with each sub-batch too. If not, it waits for the end of the batch.
    memory_advances: bool = False
    #: A promise that no sub-batch has more distinct nodes, which keeps the memory's advance small.
    most_in_sub_batch: int | None = None

    def shows_part_of(self, events: int) -> bool:
        """Whether an event may see others of its own batch, if that has so many."""
        return self.protocol != "official" or 0 < self.sub_batch < events

    def cutoffs(self, t: Tensor) -> Tensor | None:
        """How many of the batch's events each event sees, or None if no event sees any."""
        if not self.shows_part_of(t.shape[0]):
            return None
        sub_batch = self.sub_batch or t.shape[0]
        sub_batches = positions(t) // sub_batch * sub_batch
        return (
            sub_batches
            if self.protocol == "official"
            else torch.maximum(sub_batches, torch.searchsorted(t, t))
        )


NOTHING_VISIBLE = Visibility()


class Grouping:
    """M entries of a batch of B events, sorted by key and, within a key, by event.

    Entries with the key `blank`, which is above every other, count for nothing. With fixed shapes the number
    of groups G is the most that there could be, and the spare groups have the key `blank`.

    Attributes:
        order: [M], where each sorted entry stood before.
        entry_keys, event: [M], each sorted entry's key and the position of its event in the batch.
        is_first: [M], whether it begins a group.
        keys, start, end: [G]; group g owns the sorted entries [start[g], end[g]).
        last: [G], the latest entry of each group.
    """

    def __init__(self, keys: Tensor, blank: int, fixed_shapes: bool, most: int | None = None) -> None:
        """`keys` is [B, 1] or [B, 2], of which at `most` so many are distinct and not blank."""
        self.batch_size, each = keys.shape
        assert each in (1, 2)
        self.blank = blank
        ordered, self.order = keys.view(-1).sort(stable=True)
        self.entry_keys, self.event = ordered, self.order if each == 1 else self.order >> 1
        self._key_before = torch.cat([ordered.new_full((1,), -1), ordered])
        self.is_first = ordered != self._key_before[:-1]
        group = self.is_first.cumsum(0)  # from 1
        count = min(ordered.shape[0], blank)
        if not fixed_shapes:
            count = int(group[-1]) - (int(ordered[-1]) == blank)
        elif most is not None and most < count:
            count, found = most, group[-1] - (ordered[-1] == blank).long()
            torch._assert_async(found <= most, TOO_MANY)
        bounds = torch.searchsorted(group, torch.arange(count + 1, device=keys.device), right=True)
        self.start, self.end = bounds[:-1], bounds[1:]
        self.last = self.end - 1
        self.keys = take(ordered, self.last)
        if fixed_shapes:
            self.keys.masked_fill_(self.start == self.end, blank)
        self._group, self._bounds = group, bounds
        self._search: tuple[Tensor, Tensor] | None = None

    @property
    def earlier(self) -> Tensor:
        """[M], how many entries of its group come before each."""
        return positions(self._group) - take(self._bounds, self._group - 1)

    def prepare_search(self) -> tuple[Tensor, Tensor]:
        """An increasing code of (key, event) for each entry, and the size of its group up to it."""
        if self._search is None:
            earlier = self.earlier
            code = self.entry_keys if self._keys_are_small else positions(earlier) - earlier
            event = self.event.masked_fill(self.entry_keys == self.blank, self.batch_size)
            sizes = torch.cat([earlier.new_zeros(1), earlier + 1])
            self._search = event.add_(code, alpha=self.batch_size + 1), sizes
        return self._search

    def visible(self, keys: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
        """For each key, its entries among the first `cutoff` events: (one past the latest, how many)."""
        codes, sizes = self.prepare_search()
        keys = keys.long().contiguous()
        code = keys if self._keys_are_small else torch.searchsorted(self.entry_keys, keys)
        end = torch.searchsorted(codes, cutoff.add(code, alpha=self.batch_size + 1).contiguous())
        return end, take(sizes, end) * (take(self._key_before, end) == keys)

    @property
    def _keys_are_small(self) -> bool:
        """Whether a key and an event fit one integer. If not, the key's first entry stands for it."""
        return (self.blank + 1) * (self.batch_size + 1) < 2**63


class Incidences(Grouping):
    """The end points of a batch's events, grouped by node. A self-loop has one."""

    def __init__(self, ends: Tensor, blank: int, fixed_shapes: bool, most: int | None = None) -> None:
        keys = ends.clone()
        keys[:, 1].masked_fill_(ends[:, 0] == ends[:, 1], blank)
        super().__init__(keys, blank, fixed_shapes, most)
        self.partner = take(ends.view(-1), self.order ^ 1)  #: [M], the other end of each.


class Batch:
    """B events in time order.

    With `fixed_shapes`, a short batch is filled up with events from the blank node to itself, and nothing
    that is worked out from the batch has a shape that depends on its values. `most_touched` is a promise
    that the batch has no more distinct nodes, which keeps some of those shapes small.

    Attributes:
        index (Tensor): int64 [B], each event's number in the stream.
        src (Tensor): int64 [B], the sources.
        dst (Tensor): int64 [B], the destinations.
        t (Tensor): int64 [B], the times, counted from the stream's first event.
        features (Tensor): float32 [B, edge_dim].
        blank (int): The node after the last, which never has a history.
        cutoff (Tensor | None): int64 [B], how many of the batch's first events each event may see.
    """

    def __init__(
        self,
        index: Tensor,
        src: Tensor,
        dst: Tensor,
        t: Tensor,
        features: Tensor,
        blank: int,
        visibility: Visibility = NOTHING_VISIBLE,
        fixed_shapes: bool = False,
        most_touched: int | None = None,
    ) -> None:
        self.index, self.src, self.dst, self.t, self.features = index, src, dst, t, features
        self.blank, self.visibility, self.fixed_shapes = blank, visibility, fixed_shapes
        self.cutoff = visibility.cutoffs(t)
        self.ends = torch.stack([src, dst], 1)
        self.most_touched = most_touched
        self._incidences: Incidences | None = None

    def __len__(self) -> int:
        return self.index.shape[0]

    @property
    def is_real(self) -> Tensor:
        """bool [B], false for padding."""
        return self.src != self.blank

    @property
    def incidences(self) -> Incidences:
        if self._incidences is None:
            self._incidences = Incidences(self.ends, self.blank, self.fixed_shapes, self.most_touched)
            if self.cutoff is not None:
                self._incidences.prepare_search()
        return self._incidences

    @property
    def touched(self) -> Tensor:
        """int64 [n], the batch's distinct nodes in increasing order. Fixed shapes pad with the blank node."""
        return self.incidences.keys

    def last_in_sub_batches(self) -> tuple[Tensor, Tensor]:
        """The end points that are their node's last in a sub-batch, and each incidence's place among them.

        The first is [sub-batches, n], with places in `ends.view(-1)`, and is filled up with any others. The
        second is [2 B], and counts through all sub-batches.
        """
        groups, width = self.incidences, 2 * self.visibility.sub_batch
        most, sub_batch = min(self.visibility.most_in_sub_batch or width, width), groups.order // width
        is_last = (groups.is_first | (sub_batch != sub_batch.roll(1))).roll(-1) & (
            groups.entry_keys != self.blank
        )
        is_last = torch.empty_like(is_last).index_copy_(0, groups.order, is_last)
        counts = F.pad(is_last, (0, -is_last.shape[0] % width)).view(-1, width).cumsum(1)
        torch._assert_async(counts.max() <= most, TOO_MANY)
        sub_batches, turns = positions(counts).unsqueeze(1), torch.arange(most, device=counts.device)
        chosen = (
            torch.searchsorted(counts, turns.repeat(counts.shape[0], 1), right=True) + sub_batches * width
        )
        numbers = (counts - 1 + sub_batches * most).view(-1)
        return chosen.clamp_(max=is_last.shape[0] - 1), take(numbers, groups.order)

    def query(self, candidates: Tensor, rows: slice = slice(None)) -> Query:
        """Ask for `candidates` of some of the batch's own events."""
        return Query(
            self.src[rows], candidates, self.t[rows], None if self.cutoff is None else self.cutoff[rows]
        )
