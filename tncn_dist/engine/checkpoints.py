"""Checkpoints, and the snapshots of each epoch that early stopping goes back to.

Replicas are identical, so worker 0 writes for all, and any number of workers can read the result.
"""

import contextlib
import copy
import dataclasses
import re
import time
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from tncn_dist.data.storage import Folder
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.first_worker import FirstWorker, HostCopy
from tncn_dist.engine.messages import STILL_SAVING, Channel, Record, warning
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica
from tncn_dist.errors import DataError, RunError
from tncn_dist.runs import tensor_file
from tncn_dist.runs.folder import CHECKPOINTS, MODEL, STATE, checkpoint_name, checkpoint_serials
from tncn_dist.runs.pairs import fit_pair_table
from tncn_dist.runs.tensor_file import DamagedFile, TensorFile, prefixed
from tncn_dist.state.tensors import digest


def snapshot_name(epoch: int, stage: str) -> str:
    """`stage` is "trained", before the epoch's validation, or "validated", after it."""
    return f"epoch-{epoch:04d}-{stage}.tensors"


class Checkpoints:
    def __init__(self, run: Folder, replica: Replica, channel: Channel) -> None:
        self.run, self.folder = run, run / CHECKPOINTS
        self.replica, self.group, self.channel = replica, replica.group, channel
        self.first_worker, behind = FirstWorker(self.group, self.folder), replica.config.faults.write_behind
        self._behind = behind is True or (behind == "auto" and self.group.device.type == "cuda")
        self._snapshot_copy = HostCopy()
        self.serial = 0
        self._passed_over = range(0)  #: Newer than the one that was restored: damaged, or of no more use.
        self._restored: TensorFile | None = None

    def restore(self) -> Position:
        """Load the newest checkpoint that is whole; with none at all, start from the beginning."""
        self.first_worker.do(self._remove_partial_files)
        self.serial = self.first_worker.do(lambda: max(checkpoint_serials(self.folder), default=0))
        chosen = self.first_worker.do(self._choose)
        self._passed_over = range(chosen + 1, self.serial + 1)
        if not chosen:
            return Position()
        self._restored = file = TensorFile(self.folder / checkpoint_name(chosen), STATE)
        at, trainer = Position(**file.note["position"]), self.replica.trainer
        fit_pair_table(self.replica.history, file)
        file.read_into(self._live_state(at))
        if trainer is not None:
            moments = trainer.optimizer.state_dict()
            file.read_into(prefixed(optimizer=moments))
            trainer.optimizer.load_state_dict(moments, at.steps)
        self.channel.emit({"event": "resume", "epoch": at.epoch, "phase": at.phase, "batches": at.batches})
        return at

    def restore_evaluator(self, evaluator: Evaluator) -> None:
        """Give an evaluation that was interrupted its scores back."""
        assert self._restored is not None
        state = evaluator.state_dict()
        self._restored.read_into(prefixed(evaluator=state))
        evaluator.load_state_dict(state)

    def save(self, at: Position, evaluator: Evaluator | None = None) -> None:
        """A checkpoint between epochs is small, and may queue behind the snapshot that it needs."""
        started, tensors, trainer = time.perf_counter(), self._live_state(at), self.replica.trainer
        self.check_identical(tensors)
        if trainer is not None:
            tensors |= prefixed(optimizer=trainer.optimizer.state_dict())
        if evaluator is not None:
            tensors |= prefixed(evaluator=evaluator.state_dict())
        self.serial += 1
        folder, at, records = self.folder / checkpoint_name(self.serial), copy.deepcopy(at), list[Record]()

        def write(tensors: Mapping[str, Tensor]) -> None:
            tensor_file.write(folder, STATE, tensors, {"position": dataclasses.asdict(at)})
            try:
                self._prune(at, self.replica.config.faults.keep_checkpoints)
            except (OSError, DataError) as error:  # the next save tries again
                records.append(warning(f"cannot remove old checkpoints from {self.folder}: {error}"))
            where = {"path": str(folder), "epoch": at.epoch, "phase": at.phase}
            records.append({"event": "checkpoint", **where, "seconds": time.perf_counter() - started})

        def report() -> None:
            self.channel.checkpointed(folder)
            self._emit(records)

        behind = HostCopy() if self._behind and at.between_epochs else None
        self.first_worker.write(write, tensors, report, behind)

    def save_snapshot(self, folder: Folder, name: str, wait: bool = False) -> None:
        self.first_worker.settle()  # the copy on the host is needed again
        started, tensors, records = time.perf_counter(), self.replica.snapshot(), list[Record]()
        self.check_identical(tensors)

        def write(tensors: Mapping[str, Tensor]) -> None:
            tensor_file.write(folder, name, tensors, {})
            records.append(
                {"event": "snapshot", "path": str(folder / name), "seconds": time.perf_counter() - started}
            )

        behind = self._snapshot_copy if self._behind and not wait else None
        self.first_worker.write(write, tensors, partial(self._emit, records), behind)

    def load_snapshot(self, name: str) -> None:
        """Go back to an epoch. Weights that validation says nothing about keep all of their training."""
        self.first_worker.settle()
        file = TensorFile(self.folder, name)
        fit_pair_table(self.replica.history, file)
        kept = self.replica.unvalidated()
        file.read_into({key: tensor for key, tensor in self.replica.snapshot().items() if key not in kept})

    def finish(self, at: Position) -> None:
        """Keep only what more epochs would start from. Worker 0 calls this once the results are stored."""
        with contextlib.suppress(OSError, DataError):
            self._prune(at, recent=0)

    def close(self) -> None:
        if self.first_worker.is_writing:
            self.channel.emit(STILL_SAVING)
        self.first_worker.close()

    def check_identical(self, tensors: dict[str, Tensor]) -> None:
        if self.group.size > 1 and tensors:
            digests = self.group.gather(
                torch.stack([digest([t]).to(self.group.device) for t in tensors.values()])
            )
            drifted = [name for name, *values in zip(tensors, *digests, strict=True) if len(set(values)) > 1]
            if drifted:
                raise RunError(
                    f"the workers' replicas have drifted apart in {', '.join(drifted[:3])}: check that all "
                    "have the same kind of device and the same libraries, then --resume"
                )

    def _emit(self, records: list[Record]) -> None:
        for record in records:
            self.channel.emit(record)

    def _remove_partial_files(self) -> None:
        """A writer that was killed leaves them, and they can be as large as the state."""
        numbered = [self.folder / checkpoint_name(serial) for serial in checkpoint_serials(self.folder)]
        for folder in (self.run, self.run / MODEL, self.folder, *numbered):
            for name in folder.names():
                if re.fullmatch(r"\..*\.partial", name):
                    folder.remove(name)

    def _live_state(self, at: Position) -> dict[str, Tensor]:
        replica = self.replica
        if at.between_epochs:  # the history is about to be reset
            return prefixed(model=replica.model.state_dict())
        if at.phase == "train" and replica.trainer is not None:
            return replica.snapshot() | prefixed(training=replica.trainer.tables.state_dict())
        return replica.snapshot()

    def _choose(self) -> int:
        damage = []
        for serial in checkpoint_serials(self.folder):
            folder = self.folder / checkpoint_name(serial)
            if not folder.has(STATE):  # its writer was killed
                continue
            try:
                file = TensorFile(folder, STATE)
                at = Position(**file.note["position"])
                if at.phase == "test" and not at.has_trained_enough(self.replica.config.train):
                    continue  # the run has been given more epochs since
                file.verify()
                for name in _snapshots_of(at):
                    TensorFile(self.folder, name).verify()
                return serial
            except DamagedFile as error:
                if str(error) not in damage:  # several checkpoints may need one damaged snapshot
                    damage.append(str(error))
                    self.channel.emit(warning(f"{error}; trying the checkpoint before"))
        if damage:
            raise DataError(f"no checkpoint is whole ({damage[0]}): remove {self.folder} to start again")
        return 0

    def _prune(self, at: Position, recent: int) -> None:
        """Keep the `recent` last ones, the latest one between epochs, and the snapshots that those need."""
        kept: list[Position] = []
        for serial in checkpoint_serials(self.folder):
            folder = self.folder / checkpoint_name(serial)
            with contextlib.suppress(DamagedFile):
                stored = Position(**TensorFile(folder, STATE).note["position"])
                is_latest_end = stored.between_epochs and not any(other.between_epochs for other in kept)
                if (is_latest_end or len(kept) < recent) and serial not in self._passed_over:
                    kept.append(stored)
                    continue
            folder.delete()
        needed = {name for position in (at, *kept) for name in _snapshots_of(position)}
        for name in self.folder.names():
            if re.fullmatch(r"epoch-.*\.tensors", name) and name not in needed:
                self.folder.remove(name)


def _snapshots_of(at: Position) -> list[str]:
    best = [snapshot_name(at.best_epoch, stage) for stage in ("trained", "validated") if at.best_epoch]
    return [*best, snapshot_name(at.epoch, "trained")] if at.phase == "val" else best
