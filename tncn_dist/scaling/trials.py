"""Strong and weak scaling tests: the trials, what each worker runs, and whether worker counts agree."""

import itertools
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import torch

from tncn_dist.config.fields import RULES, Config, Resources
from tncn_dist.config.loading import with_settings
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder
from tncn_dist.driver import launch
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import Channel, Record
from tncn_dist.engine.metrics import rank_metrics
from tncn_dist.engine.monitor import Monitor
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.results import protocol_of
from tncn_dist.errors import UserError
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job
from tncn_dist.scaling import output
from tncn_dist.version import __version__

FORMAT_VERSION = 1
SKIM_BATCH = 5000
LOSS_TOLERANCE, MRR_TOLERANCE = 1e-3, 5e-3  #: Relative, and absolute.
Row = dict[str, Any]


@dataclass(frozen=True)
class Workload:
    """What is timed. The fields are the flags of launch/scaling.py."""

    #: Global batches of the strong tests.
    batch_size: Sequence[int] = (200, 3200)
    #: Events a worker and step in the weak test; 0 leaves it out.
    weak_batch_size: int = 1600
    #: Most timed training events of a strong test, and of the weak test's fewest workers.
    train_events: int = 64_000
    #: Most timed validation events.
    eval_events: int = 40_000
    #: Training events that count as history; 0 is the whole split. Training is timed at their end.
    history_events: int = 0
    #: Untimed batches a worker, before each test.
    warm_batches: int = 3
    #: Times that each worker count is launched. The counts take turns, and the median rate counts.
    rounds: int = 3


@dataclass(frozen=True)
class Trial:
    """One timed stretch. Each starts from the initial weights."""

    test: str  #: "strong", "weak" or "evaluation".
    batch_size: int  #: Over all workers.
    history: int  #: Training events that come before the warm-up.
    warm: int  #: Batches.
    timed: int  #: Batches.


def plan_trials(
    manifest: Manifest, config: Config, workload: Workload, counts: Sequence[int]
) -> dict[int, list[Trial]]:
    """By worker count. The largest batch comes last, since a process's peak memory never falls."""
    history, warm = (
        min(workload.history_events or manifest.train_end, manifest.train_end),
        workload.warm_batches,
    )

    def batches(asked: int, events: int, size: int, warm: int, what: str) -> int:
        if events // size <= warm:
            raise UserError(f"{events:,} events are too few to time a batch of {size:,} after {warm} {what}")
        return min(max(asked, 1), events // size - warm)

    def training(test: str, size: int, timed: int) -> Trial:
        return Trial(test, size, (history // size - warm - timed) * size, warm, timed)

    # Workers take turns at evaluation, so the warm-up has to reach the last one.
    size, turns = config.eval.batch_size, warm * max(counts)
    advice = "to warm up: lower eval.batch_size or --warm-batches"
    timed = batches(workload.eval_events // size, len(manifest.split("val")), size, turns, advice)
    evaluation, strong = Trial("evaluation", size, history, turns, timed), []
    advice = "to warm up: lower --batch-size, --weak-batch-size or --warm-batches"
    for size in set(workload.batch_size):
        timed = batches(workload.train_events // size, history, size, warm, advice)
        strong.append(training("strong", size, timed))
    trials = {}
    for count in sorted(counts):
        weak = []
        if each := workload.weak_batch_size:
            asked = workload.train_events // (each * min(counts))
            weak = [training("weak", each * count, batches(asked, history, each * max(counts), warm, advice))]
        trials[count] = [evaluation, *sorted([*strong, *weak], key=lambda trial: trial.batch_size)]
    return trials


def check_request(config: Config, workload: Workload, counts: Sequence[int]) -> None:
    """The mistakes that show without the data."""
    if config.model.name in RULES:
        raise UserError(f"{config.model.name} is not trained: give the scaling test a model")
    if config.eval.metric != "mrr":
        raise UserError("the scaling test times evaluation by MRR: add --set eval.metric=mrr")
    if min(counts) < 1 or len(set(counts)) < len(counts):
        raise UserError("worker counts must be distinct numbers of 1 or more")
    for name, value in (asdict(workload) | {"batch_size": min(workload.batch_size)}).items():
        least = 0 if name in ("weak_batch_size", "history_events") else 1
        if value < least:
            raise UserError(f"--{name.replace('_', '-')} is {value}: it must be at least {least}")


def measure(trials: Sequence[Trial], job: Job, group: Group, channel: Channel) -> list[Row]:
    """What every worker runs. The times are worker 0's, and the memory is the largest of any worker."""
    rows = []
    for trial in trials:
        if group.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(group.device)
        rows.append(_run_trial(trial, job, group, channel))
        channel.emit({"event": "note", "message": output.progress_line(rows[-1])})
    return rows


def _run_trial(trial: Trial, job: Job, group: Group, channel: Channel) -> Row:
    """The monitor of a real run does the timing, so its checks of the replicas run and are counted."""
    is_training = trial.test != "evaluation"
    config = with_settings(job.config, {"train.batch_size": trial.batch_size} if is_training else {})
    replica, at = Replica(job.data, config, group, for_training=is_training), Position()
    monitor = Monitor(replica, at, channel)
    earlier = itertools.islice(replica.training.batches(SKIM_BATCH), -(-trial.history // SKIM_BATCH))
    for events in monitor.watch(earlier, SKIM_BATCH, 1, None):
        if len(events := events[events.index < trial.history]):
            replica.observe(events)

    outcome = _train(trial, monitor) if is_training else _evaluate(trial, monitor)
    costs = {key: value for key, value in at.costs.items() if key != "checkpoint_seconds"}
    return {
        "test": trial.test,
        "workers": group.size,
        "batch_size": trial.batch_size,
        "history_events": trial.history,
        "batches": trial.timed,
        "events": at.events,
        "events_per_second": at.events / costs["seconds"],
        "computing_seconds": costs["seconds"] - costs["reading_seconds"] - costs["communication_seconds"],
        **costs,
        **outcome,
    }


def _warm_then_timed(trial: Trial, monitor: Monitor, batches: Iterator[Any]) -> Iterator[Any]:
    """Entering the phase again drops the warm-up's sums and costs."""
    phase, sums = ("val", Evaluator.SUMS) if trial.test == "evaluation" else ("train", 1)
    for count in (trial.warm, trial.timed):
        monitor.at.enter(phase)
        yield from monitor.watch(itertools.islice(batches, count), trial.batch_size, sums, None)


def _train(trial: Trial, monitor: Monitor) -> Row:
    replica, at = monitor.replica, monitor.at
    assert replica.trainer is not None
    batches = replica.training.batches(trial.batch_size, skip=trial.history // trial.batch_size)
    for events in _warm_then_timed(trial, monitor, batches):
        if len(events):
            monitor.add_loss(replica.trainer.step(events, at.epoch, at.steps))
            at.steps, at.events = at.steps + 1, at.events + len(events)
    return {"loss": monitor.mean_loss()}


def _evaluate(trial: Trial, monitor: Monitor) -> Row:
    evaluator, at = monitor.replica.evaluator("val"), monitor.at
    for events, negatives in _warm_then_timed(trial, monitor, evaluator.batches()):
        if (outcome := evaluator.step(events, negatives)) is not None:
            monitor.add(*outcome)
        at.events += len(events)
    return {"mrr": rank_metrics(*at.sums[:3])["mrr"]}


def _median_round(rounds: Sequence[Row]) -> Row:
    """One trial's round of median speed (of two, the slower), with the rate and outcome of every round."""
    row = sorted(rounds, key=lambda row: row["events_per_second"])[(len(rounds) - 1) // 2]
    kept = ("events_per_second", "loss" if "loss" in row else "mrr")
    return {**row, "rounds": [{key: each[key] for key in kept} for each in rounds]}


def compared(rows: Sequence[Row]) -> list[Row]:
    """One row for each series and worker count, with its figures against the series' fewest workers."""
    series: dict[tuple[int, int], dict[int, list[Row]]] = {}
    for row in sorted(rows, key=lambda row: row["workers"]):
        order = ("strong", "weak", "evaluation").index(row["test"])
        members = series.setdefault((order, row["batch_size"] * (row["test"] != "weak")), {})
        members.setdefault(row["workers"], []).append(row)
    result = []
    for _, members in sorted(series.items()):
        medians = [_median_round(rounds) for rounds in members.values()]
        result += [row | _against(medians[0], row) for row in medians]
    return result


def _against(first: Row, row: Row) -> Row:
    pairs = list(zip(first["rounds"], row["rounds"], strict=True))
    speedup = row["events_per_second"] / first["events_per_second"]
    figures = {
        "speedup": speedup,
        "speedup_by_round": [ours["events_per_second"] / base["events_per_second"] for base, ours in pairs],
        "efficiency": speedup * first["workers"] / row["workers"],
    }
    if row is first or row["test"] == "weak":
        return figures
    if row["test"] == "strong":
        difference = max(abs(ours["loss"] - base["loss"]) / max(base["loss"], 1e-9) for base, ours in pairs)
        return figures | {"difference": difference, "agrees": difference <= LOSS_TOLERANCE}
    difference = max(abs(ours["mrr"] - base["mrr"]) for base, ours in pairs)
    return figures | {"difference": difference, "agrees": difference <= MRR_TOLERANCE}


def run(
    job: Job, workload: Workload, counts: Sequence[int], resources: Resources, display: Display
) -> dict[str, Any]:
    """Launch the worker counts in turns, all on one cluster, and write the results to `job.out`."""
    manifest, out = Manifest.load(Folder.at(job.data)), Folder.at(job.out)
    trials = plan_trials(manifest, job.config, workload, counts)
    job = replace(job, config=with_settings(job.config, {"faults.max_restarts": 0}))

    def listen(record: Record) -> None:
        if record["event"] != "progress":  # its shares and times left are those of a whole split
            display.show(record)

    rows: list[Row] = []
    with launch.cluster(replace(resources, workers=max(counts))):
        for count, some in list(trials.items()) * workload.rounds:
            scratch = out / f".launch-{uuid.uuid4().hex[:8]}"
            try:
                rows += launch.launch(
                    partial(measure, some), job, replace(resources, workers=count), listen, scratch
                )
            finally:
                scratch.delete()
    rows = compared(rows)
    checks = [row["agrees"] for row in rows if "agrees" in row]
    results = {
        "format_version": FORMAT_VERSION,
        "date": time.strftime("%Y-%m-%d"),
        "data": {
            "name": manifest.name,
            "fingerprint": manifest.fingerprint,
            "train_events": manifest.train_end,
        },
        **protocol_of(job.config),
        "device": "cuda" if resources.use_gpu else "cpu",
        "threads": resources.threads or 1,
        "agrees": all(checks) if checks else None,
        "tolerances": {"loss": LOSS_TOLERANCE, "mrr": MRR_TOLERANCE},
        "rows": rows,
        "workload": asdict(workload),
        "config": asdict(job.config),
        "versions": {"tncn-dist": __version__, "torch": str(torch.__version__)},
    }
    output.write(out, results)
    return results
