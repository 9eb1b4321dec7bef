"""Turns the arguments of `train` into a config and two folders, and finds mistakes before anything starts."""

import dataclasses
import operator
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tncn_dist.config.fields import Config
from tncn_dist.config.loading import (
    CONFIGS,
    KEYS,
    config_path,
    dataset_name,
    flatten,
    load_config,
    reopened,
    stated_settings,
    with_settings,
)
from tncn_dist.conformance.run import try_model
from tncn_dist.data.home import shards_folder
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import paths, warm_start
from tncn_dist.driver.trained_run import TrainedRun
from tncn_dist.engine.messages import Record, note
from tncn_dist.errors import UserError
from tncn_dist.runs import resumption
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import seed_folder


@dataclass(frozen=True)
class Plan:
    data: Folder
    out: Folder
    config: Config
    to_prepare: str | None  #: The data set whose shards are missing.
    notes: Sequence[Record] = ()  #: For the user.
    start: warm_start.WarmStart | None = None

    def unfinished_runs(self, seeds: Sequence[int] | None) -> int:
        if seeds is None:
            return int(resumption.has_work(self.out, self.config))
        configs = (dataclasses.replace(self.config, seed=seed) for seed in seeds)
        return sum(resumption.has_work(seed_folder(self.out, config.seed), config) for config in configs)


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
    init_from: PathLike | None = None,
) -> Plan:
    if not isinstance(config_file, str | os.PathLike | None):
        raise UserError("`config` is the path of a YAML file: give a mapping as `settings`")
    name = None if dataset is None else dataset_name(dataset)
    files = [*([CONFIGS / f"{name}.yaml"] if name else []), *([config_file] if config_file else [])]
    if resume and out is None:
        raise UserError("--resume needs the run's folder: add --out RUN")
    run = None if out is None else paths.output_folder(out)
    stored = None if run is None else resumption.earlier_run(run, seeds, resume)
    earlier = TrainedRun(init_from) if init_from is not None and stored is None else None
    if earlier is not None:
        config = _resumed_config(warm_start.inherited_config(earlier), config_file, settings)
        notes = _kept_settings(config, files, settings)
    elif stored is None:
        config, notes = load_config(files, settings), []
    else:
        config = _resumed_config(stored.config, config_file, settings)
        notes = _kept_settings(config, files, settings)
    config = _with_absolute_paths(config)
    run = run or paths.fresh_run_folder(name or re.split("[:.]", config.model.name)[-1])

    if data is None and stored is not None and name is None:
        data = stored.data
    if data is not None:
        shards = paths.input_folder(data, MANIFEST)
    elif name is not None:
        shards = shards_folder(name)
    else:
        raise UserError("give --data SHARDS or --dataset NAME")
    manifest = Manifest.load(shards) if name is None or shards.has(MANIFEST) else None
    if stored is not None:
        resumption.check(run, seeds, config, manifest)
    if manifest is None and (init_from is not None or (stored is not None and stored.origin)):
        raise UserError(
            f"a run that starts from another needs its shards: run `tncn prepare --dataset {name}`"
        )
    if manifest is None:
        return Plan(paths.output_folder(data or shards.uri), run, config, name, notes)
    start = None if earlier is None else warm_start.begin(earlier, config, shards)
    if stored is not None:
        start = warm_start.resumed(resumption.stored_runs(run, seeds), shards, init_from)
    return Plan(shards, run, config, None, [*notes, *try_model(config, manifest)], start)


def _resumed_config(stored: Config, config_file: PathLike | None, settings: Mapping[str, Any]) -> Config:
    """A run keeps its settings, but for those that the user states.

    A shipped config is a set of defaults, which a later release may change, so it states nothing.
    """
    files = [config_file] if config_file and not _is_shipped(config_file) else []
    return reopened(stored, stated_settings(files, settings, stored.model.name))


def _is_shipped(config_file: PathLike) -> bool:
    from data_prep.tgb_data.catalogue import LAYOUTS

    return config_path(config_file).resolve() in {CONFIGS / f"{name}.yaml" for name in LAYOUTS}


def _kept_settings(config: Config, files: Sequence[PathLike], settings: Mapping[str, Any]) -> list[Record]:
    """Says where a resumed run departs from the files that the command names."""
    own, stated = flatten(dataclasses.asdict(config)), stated_settings(files, settings, config.model.name)
    typed = [key for key in stated if key in KEYS and key != "model.name" and "deepspeed" not in key]
    kept = [f"{key}={own[key]}" for key in typed if own[key] != stated[key]]
    return [note(f"the run keeps its own settings: {' '.join(kept)}")] if kept else []


def _with_absolute_paths(config: Config) -> Config:
    """Ray's workers have another current folder."""
    name = config.engine.deepspeed_config
    if (CONFIGS / f"{name}.json").exists():
        return config
    return with_settings(config, {"engine.deepspeed_config": os.path.abspath(os.path.expanduser(name))})


def prepare_dataset(name: str, shards: Folder, tgb_root: PathLike | None, display: Display) -> None:
    from data_prep.tgb_data import prepare_dataset

    display.show(note(f"preparing {name} in {shards}"))
    prepare_dataset(name, shards.uri, tgb_root)
