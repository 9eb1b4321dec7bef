"""How far a run has come. It is the same on every worker, and is stored in each checkpoint."""

from dataclasses import dataclass, field
from typing import Any

from tncn_dist.config.fields import TrainConfig


@dataclass
class Position:
    epoch: int = 1
    phase: str = "train"  #: "train", "val" or "test".
    batches: int = 0  #: Done in this phase.
    events: int = 0  #: Done in this phase.
    steps: int = 0  #: Optimiser steps since the start of the run.
    sums: list[int] = field(default_factory=list)  #: The phase's loss or ranks so far, over all workers.
    costs: dict[str, float] = field(default_factory=dict)  #: The phase's seconds and bytes so far.
    trained: dict[str, Any] = field(default_factory=dict)  #: Training's part of this epoch's record.
    epochs: list[dict[str, Any]] = field(default_factory=list)  #: A record of each finished epoch.
    best_epoch: int = 0

    def enter(self, phase: str) -> None:
        self.phase, self.batches, self.events, self.sums, self.costs = phase, 0, 0, [], {}

    @property
    def between_epochs(self) -> bool:
        return self.phase == "train" and not self.batches

    def finish_epoch(self, record: dict[str, Any], metric: str) -> bool:
        """Go on to the next epoch, and say whether this one is the best so far. Unvalidated, it is."""
        best = self.epochs[self.best_epoch - 1]["val"] if self.epochs else None
        is_best = best is None or record["val"][metric] > best[metric]
        self.epochs.append(record)
        self.best_epoch = self.epoch if is_best else self.best_epoch
        self.epoch += 1
        self.enter("train")
        return is_best

    def has_trained_enough(self, config: TrainConfig) -> bool:
        return len(self.epochs) >= config.epochs or len(self.epochs) - self.best_epoch >= config.patience
