"""Turns the arguments of `train` into a config and two folders, and finds mistakes before anything starts."""

import dataclasses
import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tncn_dist.config.fields import Config
from tncn_dist.config.loading import CONFIGS, dataset_name, load_config, with_settings
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import paths
from tncn_dist.engine.messages import note
from tncn_dist.errors import UserError
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import RUN, StoredRun, check_unused


@dataclass(frozen=True)
class Plan:
    data: Folder
    out: Folder
    config: Config
    to_prepare: str | None  #: The data set whose shards are missing.


def checked_seeds(seeds: Any) -> list[int]:
    try:
        numbers = [operator.index(seed) for seed in seeds]
    except TypeError:
        numbers = []
    if not numbers or len(set(numbers)) < len(numbers) or min(numbers) < 0:
        raise UserError("--seeds takes a list of distinct whole numbers of 0 or more")
    return numbers


def make_plan(
    data: PathLike | None,
    out: PathLike | None,
    dataset: str | None,
    config_file: PathLike | None,
    settings: Mapping[str, Any],
    seeds: Sequence[int] | None,
    resume: bool,
) -> Plan:
    if not isinstance(config_file, str | os.PathLike | None):
        raise UserError("`config` is the path of a YAML file: give a mapping as `settings`")
    name = None if dataset is None else dataset_name(dataset)
    files = [*([CONFIGS / f"{name}.yaml"] if name else []), *([config_file] if config_file else [])]
    if resume and out is None:
        raise UserError("--resume needs the run's folder: add --out RUN")
    run = None if out is None else paths.output_folder(out)
    stored = None if run is None else _earlier_run(run, seeds is not None, resume)
    # On resuming, what is not said again stays as it was.
    config = with_settings(stored.config, settings) if stored and not files else load_config(files, settings)
    config = _with_absolute_paths(config)
    run = run or paths.fresh_run_folder(name or config.model.name)
    if stored is not None:
        stored.check_config(config if seeds is None else dataclasses.replace(config, seed=stored.config.seed))
        data = data or (None if name else stored.data)

    named = {f"seed-{seed}" for seed in seeds or ()}
    if left_out := [held for held in run.names() if held.startswith("seed-") and held not in named]:
        raise UserError(f"{run} also holds {left_out[0]}: name it in --seeds, so that it stays in the mean")

    if data is None and name is None:
        raise UserError("give --data SHARDS or --dataset NAME")
    shards = paths.output_folder(f"shards/{name}") if data is None else paths.input_folder(data, MANIFEST)
    if name is not None and not shards.has(MANIFEST):
        return Plan(paths.output_folder(data or shards.uri), run, config, name)
    manifest = Manifest.load(shards)
    if stored is not None:
        stored.check_data(manifest)
    return Plan(shards, run, config, None)


def _earlier_run(run: Folder, has_seeds: bool, resume: bool) -> StoredRun | None:
    """The run to continue, or any one of its seeds. None if the folder is free for a new run."""
    if not resume:
        check_unused(run)
        return None
    seeds = [run / name for name in run.names() if name.startswith("seed-")]
    if has_seeds and run.has(RUN):
        raise UserError(f"{run} holds a single run: resume it without --seeds")
    if seeds and not has_seeds:
        raise UserError(f"{run} holds several seeds: resume it with --seeds")
    if not seeds and not run.has(RUN):
        check_unused(run, "it holds no run to resume, so choose another --out")
    return next((StoredRun.open(folder.uri) for folder in seeds or [run] if folder.has(RUN)), None)


def _with_absolute_paths(config: Config) -> Config:
    """Ray's workers have another current folder."""
    name = config.engine.deepspeed_config
    if (CONFIGS / f"{name}.json").exists():
        return config
    return with_settings(config, {"engine.deepspeed_config": os.path.abspath(os.path.expanduser(name))})


def prepare_dataset(name: str, shards: Folder, tgb_root: PathLike | None, display: Display) -> None:
    from data_prep.tgb_data import prepare_dataset

    display.show(note(f"preparing {name} in {shards}"))
    prepare_dataset(name, shards.uri, tgb_root or paths.output_folder("datasets").path)
