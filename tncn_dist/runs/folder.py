"""What a run's folder holds, and the rules for starting or continuing a run in it (docs/formats.md)."""

import contextlib
import dataclasses
import fcntl
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from tncn_dist.config.fields import Config
from tncn_dist.config.loading import config_from_dict, flatten
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder, PathLike, check_version
from tncn_dist.errors import DataError, RunError, UserError

FORMAT_VERSION = 1
RUN, RESULTS, LOG, LOCK = "run.json", "results.json", "log.jsonl", ".lock"
CHECKPOINTS, MODEL = "checkpoints", "model"
#: In MODEL: the best weights with the history before validation, and with the history of the whole stream.
TRAINED, FINAL, NODES = "trained.tensors", "final.tensors", "nodes.parquet"
#: Settings that may differ when a run is resumed.
FREE_ON_RESUME = ("train.epochs", "train.patience", "eval.test", "model.cn_backend", "engine.", "faults.")


@dataclass(frozen=True)
class Job:
    """All that a worker needs to know. Both locations are absolute."""

    data: str
    out: str
    config: Config


@dataclass(frozen=True)
class StoredRun:
    folder: Folder
    config: Config
    data: str
    manifest: Manifest

    @classmethod
    def open(cls, location: PathLike) -> "StoredRun":
        folder = Folder.at(location)
        if not folder.has(RUN):
            seeds = [name for name in folder.names() if name.startswith("seed-")]
            hint = f"name one of its seeds, such as {folder / seeds[0]}" if seeds else f"it holds no {RUN}"
            raise DataError(f"{folder} is not a run: {hint}")
        content = folder.read_json(RUN)
        check_version(content, FORMAT_VERSION, folder / RUN)
        try:
            manifest = Manifest.from_dict(content["manifest"], folder / RUN)
            return cls(folder, config_from_dict(content["config"]), content["data"], manifest)
        except (KeyError, AttributeError) as error:
            raise DataError(f"{folder / RUN} is damaged: {error}") from None

    def results(self) -> dict[str, Any]:
        if not self.folder.has(RESULTS):
            raise DataError(f"{self.folder} has not finished: continue it with `tncn train --resume`")
        content = self.folder.read_json(RESULTS)
        check_version(content, FORMAT_VERSION, self.folder / RESULTS)
        return content

    def check_data(self, manifest: Manifest) -> None:
        def describe(of: Manifest) -> str:
            return (
                f"{of.name} with {of.num_events:,} events, {of.num_nodes:,} nodes, checksum {of.fingerprint}"
            )

        if manifest.fingerprint != self.manifest.fingerprint:
            before, now = describe(self.manifest), describe(manifest)
            raise UserError(f"{self.folder} was trained on other data: {before}, not {now}")

    def check_config(self, config: Config) -> None:
        refused = [
            f"{key} was {before!r} and is now {now!r}"
            for key, (before, now) in self.differences(config).items()
            if not key.startswith(FREE_ON_RESUME)
        ]
        if refused:
            raise UserError(f"cannot resume {self.folder} with another config: {'; '.join(refused)}")

    def differences(self, config: Config) -> dict[str, tuple[Any, Any]]:
        stored, given = (flatten(dataclasses.asdict(c)) for c in (self.config, config))
        return {key: (stored[key], given[key]) for key in stored if stored[key] != given[key]}


def check_unused(
    folder: Folder, advice: str = "add --resume to continue its run, or choose another --out"
) -> None:
    if any(not name.startswith(".") for name in folder.names()):
        raise UserError(f"{folder} is not empty: {advice}")


@contextlib.contextmanager
def writing_to(where: object) -> Iterator[None]:
    """Give a failed write, as on a full disk, its name."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {where}: {error}") from None


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Keep a second driver out while this one lives, on a file system that has locks."""
    with contextlib.ExitStack() as stack:
        try:
            if folder.is_local:
                folder.create()
                fcntl.flock(stack.enter_context(open(folder.file(LOCK), "a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"{folder} is in use by a run that is still going: stop that first") from None
        except OSError:  # no locks here, or no right to write, which the first write will report
            pass
        yield


def claim(job: Job, manifest: Manifest, resume: bool) -> bool:
    """Make the job's folder ready, and say whether it has work left. Nothing is replaced unasked."""
    folder = Folder.at(job.out)
    if resume and folder.has(RUN):
        stored = StoredRun.open(job.out)
        stored.check_data(manifest)
        stored.check_config(job.config)
        if folder.has(RESULTS):
            if not any(key.startswith(("train.", "eval.")) for key in stored.differences(job.config)):
                return False
            if (done := len(stored.results()["epochs"])) > job.config.train.epochs:
                raise UserError(f"{folder} has already trained for {done} epochs: --epochs cannot be fewer")
            if not any(name.startswith("checkpoint-") for name in (folder / CHECKPOINTS).names()):
                raise UserError(f"cannot extend {folder}: its checkpoints are gone. Choose another --out")
    else:
        check_unused(folder)
    content = {
        "config": dataclasses.asdict(job.config),
        "data": job.data,
        "manifest": dataclasses.asdict(manifest),
    }
    try:
        folder.create()
        if folder.has(RESULTS):  # the run is being extended, and is unfinished until it has new results
            folder.filesystem.move(folder.file(RESULTS), folder.file("results.previous.json"))
        folder.write_json(RUN, {"format_version": FORMAT_VERSION, **content})
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {error}") from None
    return True
