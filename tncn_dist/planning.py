"""Turns the arguments of `train` into a config and two folders, and finds mistakes before anything starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tncn_dist import launcher
from tncn_dist.config import Config
from tncn_dist.config_loading import CONFIGS, dataset_name, load_config, with_settings
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.errors import UserError
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import RUN, StoredRun, check_unused
from tncn_dist.storage import Folder, PathLike


@dataclass(frozen=True)
class Plan:
    data: Folder
    out: Folder
    config: Config
    to_prepare: str | None  #: The data set whose shards are missing.


def plan(
    data: PathLike | None,
    out: PathLike | None,
    dataset: str | None,
    config_file: PathLike | None,
    settings: Mapping[str, Any],
    seeds: Sequence[int] | None,
    resume: bool,
) -> Plan:
    name = None if dataset is None else dataset_name(dataset)
    files = [*([CONFIGS / f"{name}.yaml"] if name else []), *([config_file] if config_file else [])]
    config = load_config(files, settings)
    if seeds is not None and (not seeds or len(set(seeds)) < len(seeds) or min(seeds) < 0):
        raise UserError("--seeds takes distinct numbers of 0 or more")
    if resume and out is None:
        raise UserError("--resume needs the run's folder: add --out RUN")
    run = launcher.lasting(out) if out is not None else launcher.fresh_run_folder(name or config.model.name)
    if not resume:
        check_unused(run)
    elif (first := run if seeds is None else run / f"seed-{seeds[0]}").has(RUN):
        stored = StoredRun.open(first.uri)
        data = data or (None if name else stored.data)
        if not files:  # what is not said again stays as it was
            config = with_settings(stored.config, settings)
    elif seeds is None or run.has(RUN):
        check_unused(run, "it holds no such run to resume: choose another --out")

    if data is None and name is None:
        raise UserError("give --data SHARDS or --dataset NAME")
    shards = Folder.at(data) if data is not None else launcher.lasting(f"shards/{name}")
    if data is not None and not shards.has(MANIFEST) and (name or launcher.lasting(data).has(MANIFEST)):
        shards = launcher.lasting(data)
    if name is not None and not shards.has(MANIFEST):
        return Plan(shards, run, config, name)
    Manifest.load(shards)
    return Plan(shards, run, config, None)


def prepare_dataset(name: str, shards: Folder, tgb_root: PathLike | None, display: Display) -> None:
    from data_prep.tgb_data import prepare_dataset

    display.show({"event": "note", "message": f"preparing {name} in {shards}"})
    prepare_dataset(name, shards.uri, tgb_root or launcher.lasting("datasets").path)
