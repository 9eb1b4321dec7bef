"""The driver's side of training and evaluation: folders, seeds, logs and the launch."""

import contextlib
import dataclasses
import statistics
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tncn_dist.config.fields import RULES, Config, Resources
from tncn_dist.config.loading import with_settings
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import launch, paths
from tncn_dist.driver.signals import stop_on_signal
from tncn_dist.engine import loop
from tncn_dist.engine.messages import Record, note, warning
from tncn_dist.errors import Interrupted, UserError
from tncn_dist.runs import folder as run_folder
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import FORMAT_VERSION, RESULTS, RUN, Job, StoredRun
from tncn_dist.runs.journal import Journal

#: What `evaluate` may do differently from the run that it repeats.
EVALUATION_KEYS = ("protocol", "eval.", "engine.", "faults.", "model.cn_backend")
#: With fewer events a step than this, a GPU mostly waits.
EVENTS_A_GPU = 200


def train_once(
    data: Folder, out: Folder, config: Config, resources: Resources, resume: bool, display: Display
) -> dict[str, Any]:
    job, manifest = Job(data.uri, out.uri, config), Manifest.load(data)
    with run_folder.locked(out):
        if run_folder.claim(job, manifest, resume):
            with Journal(out) as journal, contextlib.closing(display):

                def listen(record: Record) -> None:
                    display.show(record)
                    journal.write(record)

                for record in _opening(job, manifest, resources):
                    listen(record)
                results = launch.launch(loop.train, job, resources, listen, out)
                listen({"event": "finish", **{key: results[key] for key in ("best_epoch", "val", "test")}})
        else:
            display.show(note(f"{out} has already finished"))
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
    runs = []
    with stop_on_signal() as stop:
        for seed in seeds:
            if stop.is_set():  # it came too late to stop the seed before
                raise Interrupted(f"before seed {seed}; continue with --resume")
            seeded = dataclasses.replace(config, seed=seed)
            runs.append(train_once(data, out / f"seed-{seed}", seeded, resources, resume, display))
    same = ("model", "protocol", "eval_batch_size", "negatives", "data", "config", "versions")
    summary = {"format_version": FORMAT_VERSION, "seeds": list(seeds), **{key: runs[0][key] for key in same}}
    for split in ("val", "test"):
        summary[split] = _mean_and_deviation([run[split] for run in runs]) if runs[0][split] else None
    with run_folder.writing_to(out / RESULTS):
        out.write_json(RESULTS, summary)
    return {**summary, "run": out.uri}


def evaluate(
    run: PathLike, data: PathLike | None, settings: Mapping[str, Any], resources: Resources, display: Display
) -> dict[str, Any]:
    stored = StoredRun.open(paths.input_folder(run, RUN).uri)
    stored.results()
    shards = paths.input_folder(data or stored.data, MANIFEST)
    stored.check_data(Manifest.load(shards))
    config = with_settings(stored.config, {"eval.test": True, **settings, "engine.strategy": "ddp"})
    if fixed := [key for key in stored.differences(config) if not key.startswith(EVALUATION_KEYS)]:
        raise UserError(
            f"{fixed[0]} is fixed by training: evaluation can change `protocol` and the `eval.`, `engine.` "
            "and `faults.` keys"
        )
    launch.check_extras(config, resources)
    job, scratch = Job(shards.uri, stored.folder.uri, config), f".evaluate-{uuid.uuid4().hex[:8]}"
    try:
        with launch.cluster(resources), contextlib.closing(display):
            return dict(launch.launch(loop.evaluate, job, resources, display.show, stored.folder / scratch))
    finally:
        if stored.folder.has(scratch):
            (stored.folder / scratch).delete()


def _opening(job: Job, manifest: Manifest, resources: Resources) -> Iterator[Record]:
    config, workers = job.config, resources.workers
    where = f"{workers} {'GPU' if resources.use_gpu else 'CPU'} worker{'s' * (workers > 1)}"
    yield note(
        f"{config.model.name} on {manifest.name} ({manifest.num_events:,} events, "
        f"{manifest.num_nodes:,} nodes), batch {config.train.batch_size:,}, seed {config.seed}, "
        f"{where if workers else 'on the CPU in this process'}\nwriting to {job.out}"
    )
    uses_stored = config.eval.metric == "mrr" and not config.eval.uniform_negatives
    if uses_stored and manifest.summary.get("negatives", {}).get("fewest") == 0:
        yield warning("some events have no negatives, and any model ranks them first: the MRR is inflated")
    share = config.train.batch_size // max(workers, 1)
    if resources.use_gpu and workers > 1 and share < EVENTS_A_GPU and config.model.name not in RULES:
        yield warning(
            f"each GPU gets {share} events a step, too few to gain from more GPUs: "
            "see --batch-size in docs/clusters.md"
        )


def _mean_and_deviation(metrics: list[dict[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for key, first in metrics[0].items():
        values = [figures[key] for figures in metrics]
        if isinstance(first, dict):
            merged[key] = _mean_and_deviation(values)
        elif any(isinstance(value, float) for value in values):
            values = [value for value in values if value is not None]  # a group may be empty for some seeds
            merged |= {
                key: statistics.fmean(values),
                f"{key}_std": statistics.stdev(values) if values[1:] else None,
            }
        else:
            merged[key] = first
    return merged
