"""A run's JSON Lines log and its TensorBoard scalars."""

import contextlib
import json
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.summary import scalar

from tncn_dist.config.loading import flatten
from tncn_dist.data.storage import Folder
from tncn_dist.errors import RunError
from tncn_dist.runs.folder import LOG, writing_to

BOARD = "tensorboard"
FLUSH_SECONDS = 30.0


class Journal:
    """An object store cannot append, so there the files grow locally and are copied at each epoch and
    checkpoint. A copy that fails is a warning, and the next one makes up for it.

    All writes happen in the caller's thread. `SummaryWriter` has a thread of its own, which dies on a full
    disk and leaves the caller waiting for its queue.
    """

    def __init__(self, run: Folder, warn: Callable[[str], None] = lambda message: None) -> None:
        self.run, self.warn, self._flushed = run, warn, 0.0
        self._failing: set[str] = set()
        with writing_to(run / LOG):
            self.local = Path(run.path if run.is_local else tempfile.mkdtemp(prefix="tncn-log-"))
            earlier = run.read(LOG).to_pybytes() if run.has(LOG) else b""
            with open(self.local / LOG, "ab") as log:
                log.write(b"" if run.is_local else earlier)
                log.truncate(earlier.rfind(b"\n") + 1)  # a line that a fault cut short
        self.board: EventsWriter | None = None
        with self._dispensable(BOARD):
            (self.local / BOARD).mkdir(exist_ok=True)
            self.board = EventsWriter(str(self.local / BOARD / "events"), f".{uuid.uuid4().hex[:8]}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Record why the run stopped. A failure to do so never hides that cause."""
        with contextlib.suppress(RunError) if error else contextlib.nullcontext():
            try:
                if error is not None:
                    self.write({"event": "stop", "message": str(error) or type(error).__name__})
            finally:
                if self.board is not None:
                    with contextlib.suppress(OSError):  # it was flushed with the last record
                        self.board.close()
                if not self.run.is_local:
                    shutil.rmtree(self.local)

    def write(self, record: dict[str, Any]) -> None:
        self._append(record)
        is_copied = record["event"] in ("epoch", "checkpoint", "finish", "stop") and not self.run.is_local
        if self.board is not None:
            with self._dispensable(BOARD, is_proof=is_copied):
                self._plot(self.board, record)
                if record["event"] != "progress" or time.monotonic() > self._flushed + FLUSH_SECONDS:
                    self.board.flush()
                    self._flushed = time.monotonic()
                for file in (self.local / BOARD).iterdir() if is_copied else ():
                    _copy(file, self.run / BOARD)
        if is_copied:
            with self._dispensable(LOG, is_proof=True):
                _copy(self.local / LOG, self.run)

    def _append(self, record: dict[str, Any]) -> None:
        line = json.dumps({"time": round(time.time(), 3), **record})
        with writing_to(self.run / LOG), open(self.local / LOG, "a", encoding="utf-8") as log:
            log.write(line + "\n")

    @contextlib.contextmanager
    def _dispensable(self, name: str, is_proof: bool = False) -> Iterator[None]:
        """A write that training does not depend on. It warns once, until a copy proves the fault gone."""
        try:
            yield
        except OSError as error:
            if name not in self._failing:
                self._failing.add(name)
                message = f"cannot write {self.run / name}, and the run goes on: {self.run.cause(error)}"
                self.warn(message)
                self._append({"event": "warning", "message": message})
        else:
            if is_proof:
                self._failing.discard(name)

    def _plot(self, board: EventsWriter, record: dict[str, Any]) -> None:
        if record["event"] == "progress" and "loss" in record:
            step, seconds = record["steps"], max(record["seconds"], 1e-9)
            scalars = {
                "train/loss_so_far": record["loss"],
                "train/events_per_second": record["done"] / seconds,
                "train/reading_share": record["reading_seconds"] / seconds,
                "train/communication_share": record["communication_seconds"] / seconds,
                "train/peak_memory_gib": record["peak_memory_bytes"] / 2**30,
            }
        elif record["event"] == "epoch":
            step, scalars = (
                record["epoch"],
                {"epoch/loss": record["loss"], **flatten(record["val"] or {}, "val/")},
            )
        elif record["event"] == "finish":
            step, scalars = record["best_epoch"], flatten(record["test"] or {}, "test/")
        else:
            return
        for name, value in scalars.items():
            if value is not None and not name.endswith("events"):
                summary = scalar(name.replace("@", "_at_"), value)
                board.write_event(Event(wall_time=time.time(), step=step, summary=summary))


def _copy(file: Path, folder: Folder) -> None:
    folder.create()
    with folder.writing(file.name) as target:
        target.write(file.read_bytes())
