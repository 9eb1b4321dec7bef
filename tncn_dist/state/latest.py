"""The end points and times of the stream's latest events."""

import torch
from torch import Tensor

from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take

LENGTH = 512
EMPTY = -1


class LatestEvents(Table):
    sees_open_batch = True

    def __init__(self) -> None:
        super().__init__()
        self.ends = self.column("ends", (LENGTH, 2), torch.int64, EMPTY)  # the oldest comes first
        self.times = self.column("times", (LENGTH + 1,), torch.int64)  # theirs, and the one before
        self.events = self.column("events", (1,), torch.int64)  # how many the stream has had

    def read(self, cutoff: Tensor | None = None) -> Tensor:
        """Sources and destinations, [len(cutoff) or 1, LENGTH, 2], newest first. Gaps are EMPTY."""
        if cutoff is None:
            return self.ends.flip(0).unsqueeze(0)
        return take(
            self._joined, cutoff.unsqueeze(1) + torch.arange(LENGTH - 1, -1, -1, device=cutoff.device)
        )

    def count(self, cutoff: Tensor | None = None) -> Tensor:
        """How many events are visible, [len(cutoff) or 1]."""
        return self.events if cutoff is None else self.events + cutoff

    def span(self, cutoff: Tensor | None = None) -> Tensor:
        """The time that the latest LENGTH visible events took, [len(cutoff) or 1]."""
        if cutoff is None:
            return self.times[-1:] - self.times[:1]
        return take(self._times, cutoff + LENGTH) - take(self._times, cutoff)

    def open(self, batch: Batch, history: History) -> None:
        self._joined, self._times = torch.cat([self.ends, batch.ends]), torch.cat([self.times, batch.t])

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        added = batch.is_real.sum()
        kept = torch.arange(LENGTH + 1, device=added.device) + added
        self.ends.copy_(take(self._joined, kept[:-1]))
        self.times.copy_(take(self._times, kept))
        self.events += added
