"""The end points of the stream's latest events."""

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

    def open(self, batch: Batch, history: History) -> None:
        self._joined = torch.cat([self.ends, batch.ends])

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        added = batch.is_real.sum()
        self.ends.copy_(take(self._joined, torch.arange(LENGTH, device=added.device) + added))
        self.events += added
