"""One run for each seed, side by side where the batch is too small for all workers, and their means."""

import dataclasses
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tncn_dist.config.fields import Config, Resources
from tncn_dist.data.storage import Folder
from tncn_dist.driver.jobs import EVENTS_A_GPU, train_once
from tncn_dist.driver.signals import Stop, stop_on_signal
from tncn_dist.driver.warm_start import WarmStart
from tncn_dist.engine.messages import note
from tncn_dist.errors import Interrupted
from tncn_dist.runs import resumption
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import FORMAT_VERSION, RESULTS, seed_folder, writing_to

Results = dict[str, Any]


def divided(resources: Resources, batch_size: int, seeds: int) -> Resources:
    """What one of `seeds` runs gets. Workers that its batch cannot keep busy go to other seeds."""
    busy = max(batch_size // EVENTS_A_GPU, 1)
    together = max(min(resources.workers // busy, seeds), 1)
    return dataclasses.replace(resources, workers=resources.workers // together, side_by_side=together)


def train_seeds(
    data: Folder,
    out: Folder,
    config: Config,
    seeds: Sequence[int],
    resources: Resources,
    resume: bool,
    display: Display,
    start: WarmStart | None = None,
) -> Results:
    """Returns the runs' means, with the sample standard deviation."""
    configs = {seed: dataclasses.replace(config, seed=seed) for seed in seeds}
    unfinished = sum(resumption.has_work(seed_folder(out, seed), configs[seed]) for seed in seeds)
    each = divided(resources, config.train.batch_size, unfinished)

    with stop_on_signal() as stop:

        def train(seed: int) -> Results:
            if stop.is_set():  # it came too late to stop the seed before
                raise Interrupted(f"before seed {seed}; continue with --resume")
            own = Display(display.quiet, f"seed {seed}: ") if each.side_by_side > 1 else display
            return train_once(data, seed_folder(out, seed), configs[seed], each, resume, own, start)

        if each.side_by_side > 1:
            display.show(note(f"{each.side_by_side} seeds run side by side"))
            runs = _side_by_side(train, seeds, each.side_by_side, stop)
        else:
            runs = [train(seed) for seed in seeds]

    same = ("model", "protocol", "eval_batch_size", "negatives", "data", "config", "versions")
    summary = {"format_version": FORMAT_VERSION, "seeds": list(seeds), **{key: runs[0][key] for key in same}}
    summary["init_from"] = runs[0].get("init_from")
    for split in ("val", "test"):
        summary[split] = _mean_and_deviation([run[split] for run in runs]) if runs[0][split] else None
    with writing_to(out / RESULTS):
        out.write_json(RESULTS, summary)
    return {**summary, "run": out.uri}


def _side_by_side(
    train: Callable[[int], Results], seeds: Sequence[int], count: int, stop: Stop
) -> list[Results]:
    """If one seed fails, the others save and stop, and its error is the one that is raised."""

    def guarded(seed: int) -> Results:
        try:
            return train(seed)
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(count, thread_name_prefix="seed") as pool:
        try:
            runs = [pool.submit(guarded, seed) for seed in seeds]
            errors = [error for run in runs if (error := run.exception())]
        except KeyboardInterrupt:
            stop.at_once = True
            stop.set()
            raise
    if errors:
        raise next((error for error in errors if not isinstance(error, Interrupted)), errors[0])
    return [run.result() for run in runs]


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
