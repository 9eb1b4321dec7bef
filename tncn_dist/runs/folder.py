"""What a run's folder holds (docs/formats.md)."""

import contextlib
import dataclasses
import fcntl
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from tncn_dist.config.fields import Config
from tncn_dist.config.loading import config_from_dict, flatten, with_settings
from tncn_dist.data.credentials import KEYRING
from tncn_dist.data.events import StreamInfo
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import stream_info
from tncn_dist.data.storage import Folder, PathLike, check_version
from tncn_dist.errors import DataError, RunError, UserError
from tncn_dist.runs.origin import Origin, Replay
from tncn_dist.runs.rankings import Sample

FORMAT_VERSION = 2
RUN, RESULTS, LOG, LOCK = "run.json", "results.json", "log.jsonl", ".lock"
CHECKPOINTS, MODEL = "checkpoints", "model"
#: In MODEL: the best weights with the history before validation, and with the history of the whole stream.
TRAINED, FINAL, NODES = "trained.tensors", "final.tensors", "nodes.parquet"
#: In MODEL: the weights that a run started from, if those were an earlier run's.
INITIAL = "initial.tensors"
#: In MODEL: every distinct pair of the stream.
PAIRS = "pairs.tensors"
#: In each numbered folder of CHECKPOINTS.
STATE = "state.tensors"


@dataclass(frozen=True)
class Job:
    """All that a worker needs to know. Both locations are absolute."""

    data: str
    out: str
    config: Config
    origin: Origin | None = None
    replay: Replay | None = None  #: For an evaluation on a longer stream.
    sample: Sample | None = None  #: For an evaluation that also ranks among all nodes.


@dataclass(frozen=True)
class StoredRun:
    folder: Folder
    config: Config
    data: str
    manifest: Manifest
    origin: Origin | None = None
    is_saved_model: bool = False  #: Whether `Predictor.save` wrote the folder, and no training.

    @classmethod
    def open(cls, location: PathLike) -> "StoredRun":
        folder = Folder.at(location)
        if not folder.has(RUN):
            seeds = seed_names(folder)
            hint = f"name one of its seeds, such as {folder / seeds[0]}" if seeds else f"it holds no {RUN}"
            raise DataError(f"{folder} is not a run: {hint}")
        content = folder.read_json(RUN)
        check_version(content, FORMAT_VERSION, folder / RUN)
        try:
            manifest = Manifest.from_dict(content["manifest"], folder / RUN)
            data = KEYRING.withhold(content["data"])  # the first release stored a URI with its secret
            origin = Origin.from_dict(content["init_from"]) if content.get("init_from") else None
            return cls(
                folder, config_from_dict(content["config"]), data, manifest, origin, "saved" in content
            )
        except (KeyError, AttributeError, TypeError) as error:
            raise DataError(f"{folder / RUN} is damaged: {error}") from None

    @property
    def info(self) -> StreamInfo:
        """The stream as the run's model sees it."""
        return stream_info(self.manifest, self.config.model, self.origin.scales if self.origin else None)

    def check_has_model(self) -> None:
        if not self.is_saved_model:
            self.results()

    def refuse_saved_model(self) -> None:
        if self.is_saved_model:
            raise UserError(
                f"{self.folder} is a saved model, not a run: predict with it, evaluate it on newer events "
                "with --events, or train a new run from it with --init-from"
            )

    def results(self) -> dict[str, Any]:
        self.refuse_saved_model()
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

    def differences(self, config: Config) -> dict[str, tuple[Any, Any]]:
        own = self.config
        if own.model.name == config.model.name:  # a setting that the class has gained since has its default
            own = with_settings(own, {"model.name": config.model.name})
        stored, given = (flatten(dataclasses.asdict(c)) for c in (own, config))
        return {
            key: (stored[key], given[key]) for key in stored if stored[key] != given.get(key, stored[key])
        }


def seed_folder(out: Folder, seed: int) -> Folder:
    return out / f"seed-{seed}"


def seed_names(out: Folder) -> list[str]:
    return [name for name in out.names() if name.startswith("seed-")]


def checkpoint_name(serial: int) -> str:
    return f"checkpoint-{serial:06d}"


def checkpoint_serials(checkpoints: Folder) -> list[int]:
    """The newest first."""
    found = (re.fullmatch(r"checkpoint-(\d+)", name) for name in checkpoints.names())
    return sorted((int(match[1]) for match in found if match), reverse=True)


@contextlib.contextmanager
def writing_to(where: Folder) -> Iterator[None]:
    """Give a failed write, as on a full disk, its name."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {where}: {where.cause(error)}") from None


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
