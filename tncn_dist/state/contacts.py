"""Whom each node has met lately, in rows that are long enough for walks to follow."""

from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import positions, take

#: Contacts a node. A power of two, so that a mask finds a place in the ring.
WIDTH = 32
#: A pair is a contact at most once in the time that this many events take on average.
PERIOD = 300
LOW = 2**31 - 1


class Contacts(NamedTuple):
    """Each is [..., WIDTH]. The newest contact comes first, and empty slots last."""

    is_filled: Tensor
    #: From the lowest bit: the partner in 31 bits, whether the node was the source, and the event's number.
    packed: Tensor
    blank: int

    def partners(self) -> Tensor:
        """The blank node stands in empty slots."""
        return torch.where(self.is_filled, self.packed & LOW, self.blank)

    def is_outgoing(self) -> Tensor:
        return (self.packed >> 31) & 1

    def ages(self, events: Tensor) -> Tensor:
        """Counted in events, once the stream has had `events`: the latest event has the age 1."""
        return (events - (self.packed >> 32)) & LOW


class ContactTable(Table):
    """A node's WIDTH latest contacts in a ring, so that a commit writes one entry for each end of an event.

    Time is cut into periods, and only a pair's first event in each is a contact. A burst of repeats then does
    not push a node's other partners out of its row.

    It reads the tables `latest` and `pairs`, which must come earlier in the same history.
    """

    sees_open_batch = True

    def __init__(self, num_nodes: int, period: int) -> None:
        super().__init__()
        self.period = period
        self.entries = self.node_column("entries", num_nodes, (WIDTH,), torch.int64)
        self.totals = self.node_column("totals", num_nodes, (), torch.int64)  # contacts so far

    def read(self, nodes: Tensor, cutoff: Tensor | None = None) -> Contacts:
        rank, blank = torch.arange(WIDTH, device=nodes.device), self.totals.shape[0] - 1
        rows, total = take(self.entries, nodes), take(self.totals, nodes).unsqueeze(-1)
        if cutoff is None:
            return Contacts(rank < total, rows.gather(-1, (total - 1 - rank) & (WIDTH - 1)), blank)
        end, count = self._groups.visible(nodes, cutoff)
        last = take(self._before, end).unsqueeze(-1)
        fresh = last - take(self._before, end - count).unsqueeze(-1)
        total = total + fresh
        stored = rows.gather(-1, (total - 1 - rank) & (WIDTH - 1))
        packed = torch.where(rank < fresh, take(self._fresh, last + WIDTH - rank), stored)
        return Contacts(rank < total, packed, blank)

    def open(self, batch: Batch, history: History) -> None:
        self._groups = groups = batch.incidences
        # The time NEVER is in the period before the first.
        is_contact = history.pairs.previous_times() // self.period != batch.t // self.period
        kept = take(is_contact, groups.event) & (groups.entry_keys != batch.blank)
        number = (history.latest.events + groups.event) & LOW
        self._packed = (number << 32) | ((~groups.order & 1) << 31) | groups.partner
        self._kept, self._before = kept, torch.cat([number.new_zeros(1), kept.cumsum(0)])
        if batch.cutoff is not None:  # the contacts alone, after WIDTH + 1 slots that no read uses
            place = (self._before[1:] + WIDTH) * kept
            self._fresh = number.new_zeros(number.shape[0] + WIDTH + 1).index_copy_(0, place, self._packed)

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        groups, before, nodes = self._groups, self._before, self._groups.entry_keys
        first = take(before, positions(nodes) - groups.earlier)
        turn, total = before[:-1] - first, take(self.totals, nodes)
        added = take(before, groups.end) - take(before, groups.start)
        self.totals.index_copy_(0, groups.keys, take(self.totals, groups.keys) + added)
        # No two entries may go to one slot. Those that a later one would replace go to the blank node.
        number = total + turn
        stays = self._kept & (number + WIDTH >= take(self.totals, nodes))
        slot = (number & (WIDTH - 1)).add_(torch.where(stays, nodes, batch.blank), alpha=WIDTH)
        self.entries.view(-1).index_copy_(0, slot, self._packed)
        self.entries[-1:].fill_(0)
