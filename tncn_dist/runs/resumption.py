"""The rules for starting a run in a folder, and for continuing the one that it holds (docs/clusters.md).

The driver asks twice. `earlier_run` and `check` refuse a mistake before any cluster or download starts,
and `claim` asks again once it holds the folder's lock.
"""

import contextlib
import dataclasses
from collections.abc import Sequence

from tncn_dist.config.fields import Config
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError
from tncn_dist.runs.folder import (
    CHECKPOINTS,
    FORMAT_VERSION,
    RESULTS,
    RUN,
    STATE,
    Job,
    StoredRun,
    checkpoint_name,
    checkpoint_serials,
    seed_folder,
    seed_names,
)
from tncn_dist.runs.tensor_file import DamagedFile, TensorFile

#: Settings that may differ when a run is resumed.
FREE_ON_RESUME = ("train.epochs", "train.patience", "eval.test", "model.cn_backend", "engine.", "faults.")


def earlier_run(out: Folder, seeds: Sequence[int] | None, resume: bool) -> StoredRun | None:
    """The run to continue, or the first of its seeds. None if the folder is free for a new run."""
    if not resume:
        _check_unused(out)
        return None
    held = seed_names(out)
    if seeds is not None and out.has(RUN):
        raise UserError(f"{out} holds a single run: resume it without --seeds")
    if held and seeds is None:
        raise UserError(f"{out} holds several seeds: resume it with --seeds")
    named = [seed_folder(out, seed) for seed in seeds or ()]
    if left_out := [name for name in held if (out / name).path not in {folder.path for folder in named}]:
        raise UserError(f"{out} also holds {left_out[0]}: name it in --seeds, so that it stays in the mean")
    if not held and not out.has(RUN):
        _check_unused(out, "it holds no run to resume, so choose another --out")
    return next(iter(stored_runs(out, seeds)), None)


def stored_runs(out: Folder, seeds: Sequence[int] | None) -> list[StoredRun]:
    folders = [out] if seeds is None else [seed_folder(out, seed) for seed in seeds]
    return [StoredRun.open(folder.uri) for folder in folders if folder.has(RUN)]


def check(out: Folder, seeds: Sequence[int] | None, config: Config, manifest: Manifest | None) -> None:
    """Refuse to continue any of the folder's runs with this config, or on these shards if they exist yet."""
    for stored in stored_runs(out, seeds):
        own = config if seeds is None else dataclasses.replace(config, seed=stored.config.seed)
        _check_one(stored, own, manifest)


def has_work(out: Folder, config: Config) -> bool:
    """Whether the run is unfinished, or is asked to train or test more than it has."""
    return not out.has(RESULTS) or not out.has(RUN) or _is_extended(StoredRun.open(out.uri), config)


def claim(job: Job, manifest: Manifest, resume: bool) -> bool:
    """Make the job's folder ready, and say whether it has work left. Nothing is replaced unasked."""
    folder = Folder.at(job.out)
    if resume and folder.has(RUN):
        _check_one(StoredRun.open(job.out), job.config, manifest)
        if not has_work(folder, job.config):
            return False
    else:
        _check_unused(folder)
    content = {
        "config": dataclasses.asdict(job.config),
        "data": job.data,
        "manifest": dataclasses.asdict(manifest),
        "init_from": job.origin and dataclasses.asdict(job.origin),
    }
    try:
        folder.create()
        if folder.has(RESULTS):  # the run is being extended, and is unfinished until it has new results
            folder.filesystem.move(folder.file(RESULTS), folder.file("results.previous.json"))
        folder.write_json(RUN, {"format_version": FORMAT_VERSION, **content})
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {folder.cause(error)}") from None
    return True


def _check_one(stored: StoredRun, config: Config, manifest: Manifest | None) -> None:
    stored.refuse_saved_model()
    folder = stored.folder
    refused = [
        f"{key} was {before!r} and is now {now!r}"
        for key, (before, now) in stored.differences(config).items()
        if not key.startswith(FREE_ON_RESUME)
    ]
    if refused:
        raise UserError(f"cannot resume {folder} with another config: {'; '.join(refused)}")
    if manifest is not None:
        stored.check_data(manifest)
    if config.train.epochs < stored.config.train.epochs:
        finished = folder.has(RESULTS)
        begun = len(stored.results()["epochs"]) if finished else _epochs_begun(folder / CHECKPOINTS)
        if begun > config.train.epochs:
            done = f"trained for {begun} epochs" if finished else f"begun epoch {begun}"
            raise UserError(f"{folder} has already {done}: --epochs cannot be fewer")
    if folder.has(RESULTS) and _is_extended(stored, config) and not checkpoint_serials(folder / CHECKPOINTS):
        raise UserError(f"cannot extend {folder}: its checkpoints are gone. Choose another --out")


def _is_extended(stored: StoredRun, config: Config) -> bool:
    return any(key.startswith(("train.", "eval.")) for key in stored.differences(config))


def _epochs_begun(checkpoints: Folder) -> int:
    """By the newest checkpoint that can be read."""
    for serial in checkpoint_serials(checkpoints):
        with contextlib.suppress(DamagedFile):
            at = TensorFile(checkpoints / checkpoint_name(serial), STATE).note["position"]
            return len(at["epochs"]) + (
                at["phase"] == "val" or (at["phase"] == "train" and at["batches"] > 0)
            )
    return 0


def _check_unused(
    folder: Folder, advice: str = "add --resume to continue its run, or choose another --out"
) -> None:
    if any(not name.startswith(".") for name in folder.names()):
        raise UserError(f"{folder} is not empty: {advice}")
