"""The driver's side of training and evaluation: folders, seeds, logs and the launch."""

import contextlib
import dataclasses
import statistics
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from tncn_dist import launcher
from tncn_dist.config import RULES, Config, Resources
from tncn_dist.config_loading import with_settings
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import UserError
from tncn_dist.runs import folder as run_folder
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import FORMAT_VERSION, RESULTS, Job, StoredRun
from tncn_dist.runs.journal import Journal
from tncn_dist.storage import Folder, PathLike
from tncn_dist.training import loop
from tncn_dist.training.channel import Record

#: What `evaluate` may do differently from the run that it repeats.
EVALUATION_KEYS = ("protocol", "eval.", "engine.", "faults.timeout_seconds", "model.cn_backend")


def train_once(
    data: Folder, out: Folder, config: Config, resources: Resources, resume: bool, display: Display
) -> dict[str, Any]:
    job, manifest = Job(data.uri, out.uri, config), Manifest.load(data)
    if run_folder.claim(job, manifest, resume):
        with contextlib.closing(Journal(out)) as journal:

            def listen(record: Record) -> None:
                journal.write(record)
                display.show(record)

            listen({"event": "note", "message": _plan(job, manifest, resources)})
            if (
                resources.use_gpu
                and config.train.batch_size < 200 * resources.workers
                and config.model.name not in RULES
            ):
                share = config.train.batch_size // resources.workers
                listen(
                    {
                        "event": "warning",
                        "message": f"each GPU gets {share} events a step, too few to gain from more GPUs: see --batch-size in docs/clusters.md",
                    }
                )
            try:
                results = launcher.launch(loop.train, job, resources, listen, out)
            finally:
                display.clear()
            listen({"event": "finish", **{key: results[key] for key in ("best_epoch", "val", "test")}})
    return {**StoredRun.open(out.uri).results(), "run": out.uri}


def train_seeds(
    data: Folder,
    out: Folder,
    config: Config,
    seeds: Sequence[int],
    resources: Resources,
    resume: bool,
    display: Display,
) -> dict[str, Any]:
    """One run for each seed, and their means with the sample standard deviation."""
    runs = [
        train_once(
            data, out / f"seed-{seed}", dataclasses.replace(config, seed=seed), resources, resume, display
        )
        for seed in seeds
    ]
    same = ("model", "protocol", "eval_batch_size", "negatives", "data", "config", "versions")
    summary = {"format_version": FORMAT_VERSION, "seeds": list(seeds), **{key: runs[0][key] for key in same}}
    for split in ("val", "test"):
        summary[split] = _mean_and_deviation([run[split] for run in runs]) if runs[0][split] else None
    out.write_json(RESULTS, summary)
    return {**summary, "run": out.uri}


def evaluate(
    run: PathLike, data: PathLike | None, settings: Mapping[str, Any], resources: Resources, display: Display
) -> dict[str, Any]:
    stored = StoredRun.open(run)
    stored.results()
    shards = Folder.at(data or stored.data)
    stored.check_data(Manifest.load(shards))
    config = with_settings(stored.config, {**settings, "engine.strategy": "ddp"})
    if fixed := [key for key in stored.differences(config) if not key.startswith(EVALUATION_KEYS)]:
        raise UserError(
            f"{fixed[0]} is fixed by training: evaluation can change `protocol` and the `eval.` and `engine.` keys"
        )
    launcher.check_extras(config, resources)
    scratch = stored.folder / f".evaluate-{uuid.uuid4().hex[:8]}"
    try:
        with launcher.cluster(resources):
            return dict(
                launcher.launch(
                    loop.evaluate,
                    Job(shards.uri, stored.folder.uri, config),
                    resources,
                    display.show,
                    scratch,
                )
            )
    finally:
        display.clear()
        if stored.folder.has(scratch.path.rpartition("/")[2]):
            scratch.delete()


def _plan(job: Job, manifest: Manifest, resources: Resources) -> str:
    where = (
        f"{resources.workers} {'GPU' if resources.use_gpu else 'CPU'} worker{'s' * (resources.workers > 1)}"
    )
    return (
        f"{job.config.model.name} on {manifest.name} ({manifest.num_events:,} events, {manifest.num_nodes:,} nodes), "
        f"batch {job.config.train.batch_size:,}, seed {job.config.seed}, "
        f"{where if resources.workers else 'on the CPU in this process'}\nwriting to {job.out}"
    )


def _mean_and_deviation(metrics: list[dict[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for key, first in metrics[0].items():
        values = [figures[key] for figures in metrics]
        if isinstance(first, dict):
            merged[key] = _mean_and_deviation(values)
        elif isinstance(first, float):
            merged |= {
                key: statistics.fmean(values),
                f"{key}_std": statistics.stdev(values) if values[1:] else None,
            }
        else:
            merged[key] = first
    return merged
