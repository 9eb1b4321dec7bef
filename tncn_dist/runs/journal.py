"""A run's JSON Lines log and its TensorBoard scalars."""

import json
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from pyarrow import fs
from tensorboardX import SummaryWriter

from tncn_dist.config_loading import flatten
from tncn_dist.errors import RunError
from tncn_dist.runs.folder import LOG
from tncn_dist.storage import Folder


class Journal:
    """An object store cannot append, so there the files grow locally and are copied at each checkpoint."""

    def __init__(self, run: Folder) -> None:
        self.run = run
        self.local = Path(run.path if run.is_local else tempfile.mkdtemp(prefix="tncn-log-"))
        if not run.is_local and run.has(LOG):
            (self.local / LOG).write_bytes(run.read(LOG).to_pybytes())
        self.board = SummaryWriter(str(self.local / "tensorboard"), flush_secs=30)

    def write(self, record: dict[str, Any]) -> None:
        try:
            with open(self.local / LOG, "a", encoding="utf-8") as log:
                log.write(json.dumps({"time": round(time.time(), 3), **record}) + "\n")
            self._plot(record)
            if record["event"] in ("checkpoint", "finish"):
                self._publish()
        except OSError as error:
            raise RunError(f"cannot write the log of {self.run}: {error}") from None

    def close(self) -> None:
        self.board.close()
        if not self.run.is_local:
            self._publish()
            shutil.rmtree(self.local)

    def _plot(self, record: dict[str, Any]) -> None:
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
            step, scalars = record["epoch"], {"epoch/loss": record["loss"], **flatten(record["val"], "val/")}
        elif record["event"] == "finish":
            step, scalars = record["best_epoch"], flatten(record["test"] or {}, "test/")
        else:
            return
        for name, value in scalars.items():
            if value is not None and not name.endswith("events"):
                self.board.add_scalar(name.replace("@", "_at_"), value, step)

    def _publish(self) -> None:
        if not self.run.is_local:
            self.board.flush()
            (self.run / "tensorboard").create()
            fs.copy_files(str(self.local), self.run.path, destination_filesystem=self.run.filesystem)
