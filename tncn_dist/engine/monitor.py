"""Watches one pass over a split: its sums, progress, faults, checkpoints and requests to stop.

A step never waits for the device or reads a number from it. About once a second the workers meet here
instead, in one small all-gather.
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from tncn_dist.engine.messages import Channel, warning
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica
from tncn_dist.errors import Interrupted, RunError
from tncn_dist.state.tensors import digest

Item = TypeVar("Item")
MEETING_SECONDS = 1.0
LOSS_UNIT = 2**24
MOST_LOSS = 1e8  # of one step: past it a run has diverged, and the integer sums could overflow


def peak_memory(device: torch.device) -> int:
    """Most bytes that this worker has held: on its GPU if it has one, else resident on the host."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Monitor:
    def __init__(self, replica: Replica, at: Position, channel: Channel) -> None:
        self.replica, self.group, self.at, self.channel = replica, replica.group, at, channel
        self.last_save = time.monotonic()
        self._warned = False

    def watch(
        self,
        batches: Iterator[Item],
        batch_size: int,
        sums: int,
        save: Callable[[], None] | None,
        stride: int = 1,
        stage: str | None = None,
    ) -> Iterator[Item]:
        """Yield the phase's remaining steps, of `stride` batches each. Give their outcomes to `add`.

        `stage` names the pass in the progress lines, if its phase does not.
        """
        self._label = {} if stage is None else {"stage": stage}
        at, group, faults = self.at, self.group, self.replica.config.faults
        total = len(self.replica.shards.manifest.split(at.phase))
        at.sums = at.sums or [0] * sums
        self._sums = torch.zeros(sums, dtype=torch.int64, device=group.device)
        self._finite = torch.ones((), dtype=torch.bool, device=group.device)
        self._losses: list[Tensor] = []
        self._reading = self._saving = 0.0
        self._marks = self._meters()
        met, until = at.batches, at.batches + group.size
        while True:
            started = time.perf_counter()
            item = next(batches, None)
            self._reading += time.perf_counter() - started
            if item is None:
                break
            yield item
            at.batches += stride
            is_due = bool(faults.checkpoint_steps) and at.batches % faults.checkpoint_steps < stride
            if at.batches < until and not is_due:
                continue
            stop, is_late, interval = self._meet(at.batches - met)
            self._show(min(at.batches * batch_size, total), total)
            met, until = at.batches, at.batches + interval
            if save is not None and (stop or is_late or is_due):
                self.saving(save)
            if stop:
                raise Interrupted("saved a checkpoint; continue with --resume" if save else "on request")
        self._meet(1)
        self._show(total, total)

    def add(self, sums: Tensor, finite: Tensor) -> None:
        self._sums += sums
        self._finite &= finite

    def add_loss(self, loss: Tensor) -> None:
        """The tensor must keep its value until the next meeting, which adds up all that have come."""
        self._losses.append(loss)

    def mean_loss(self) -> float:
        return self.at.sums[0] / LOSS_UNIT / max(self.at.events, 1)

    def saving(self, save: Callable[[], None]) -> None:
        started = time.perf_counter()
        save()
        self._saving += time.perf_counter() - started
        self.last_save = time.monotonic()

    def _meters(self) -> dict[str, float]:
        return {
            "communication_seconds": self.group.seconds,
            "seconds": time.perf_counter(),
            "reading_seconds": self._reading,
            "checkpoint_seconds": self._saving,
            "bytes_exchanged": self.group.bytes,
        }

    def _meet(self, batches: int) -> tuple[bool, bool, int]:
        """Add up the sums and check the replicas. Returns: stop, checkpoint, batches to the next meeting."""
        self.group.wait_for()  # with a deadline, which a read of the device would not have
        at, group = self.at, self.group
        if self._losses:
            losses, self._losses = torch.stack(self._losses), []
            self.add((losses.double() * LOSS_UNIT).round().long().sum(), (losses < MOST_LOSS).all())
        weights = [torch.zeros(1, device=group.device), *self.replica.model.state_dict().values()]
        flat = torch.cat([weight.view(-1) for weight in weights])
        minutes = self.replica.config.faults.checkpoint_minutes
        elapsed = max(time.perf_counter() - self._marks["seconds"], 1e-6)
        wishes = [
            self.channel.stop_requested(),
            0 < minutes * 60 < time.monotonic() - self.last_save,
            int(min(batches * MEETING_SECONDS / elapsed, 4 * batches)),
            peak_memory(group.device),
        ]
        checks = torch.stack([(self._finite & flat.isfinite().all()).long(), digest([flat])])
        rows = group.gather(torch.cat([checks, torch.tensor(wishes, device=group.device), self._sums]))
        finite, digests, stop, is_late, interval, memory, *sums = zip(*rows, strict=True)
        if not all(finite):
            what, how = ("the loss or a weight", ", or is huge") if at.phase == "train" else ("a score", "")
            raise RunError(
                f"{what} is not finite{how} (epoch {at.epoch}, {at.phase}, by batch {at.batches}): "
                "lower train.lr, or scale down large features"
            )
        if len(set(digests)) > 1:
            raise RunError(
                f"the workers' weights have drifted apart (epoch {at.epoch}, by batch {at.batches})"
            )
        at.sums = [before + sum(parts) for before, parts in zip(at.sums, sums, strict=True)]
        self._sums.zero_()

        marks, self._marks = self._marks, self._meters()
        at.costs |= {key: at.costs.get(key, 0) + self._marks[key] - marks[key] for key in marks}
        at.costs["peak_memory_bytes"] = max(memory)
        return any(stop), bool(is_late[0]), (min(interval) // group.size + 1) * group.size

    def _show(self, done: int, total: int) -> None:
        at, history = self.at, self.replica.history
        record = {"event": "progress", "epoch": at.epoch, "phase": at.phase, "done": done, "total": total}
        loss = {"loss": self.mean_loss()} if at.phase == "train" and self.replica.trainer else {}
        self.channel.emit({**record, **self._label, "steps": at.steps, **loss, **at.costs})
        if (pairs := history.pair_table) is not None and not self._warned:
            self._warned = int(pairs.forgotten) > pairs.absent // 1000
            if self._warned:
                advice = "raise model.max_pairs to keep all"
                self.channel.emit(warning(f"the pair table is full and forgets its stalest pairs: {advice}"))
