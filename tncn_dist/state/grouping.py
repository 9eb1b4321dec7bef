"""A batch's events grouped by node or by pair, on the device."""

import torch
from torch import Tensor

from tncn_dist.state.sorting import stable_sort
from tncn_dist.state.tensors import positions, take

TOO_MANY = "a batch has more distinct nodes than its step has room for"


class Groups:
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
        ordered, self.order = stable_sort(keys.view(-1))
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
