"""Strong and weak scaling tests: the trials, what each worker runs, and whether worker counts agree."""

import contextlib
import gc
import itertools
import time
from collections.abc import Sequence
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
from tncn_dist.engine.messages import Channel, Record, warning
from tncn_dist.engine.metrics import rank_metrics
from tncn_dist.engine.monitor import Monitor
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.results import protocol_of
from tncn_dist.engine.static.program import FIRST_STEPS
from tncn_dist.errors import UserError
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job
from tncn_dist.scaling import output
from tncn_dist.version import __version__

FORMAT_VERSION = 1
SKIM_BATCH = 5000
USUAL_STEPS, USUAL_EVENTS = 100, 64_000
LOSS_TOLERANCE, MRR_TOLERANCE = 1e-3, 5e-3  #: Relative, and absolute.
Row = dict[str, Any]


@dataclass(frozen=True)
class Workload:
    """What is timed. The fields are the flags of launch/scaling.py."""

    #: Global batches of the strong tests.
    batch_size: Sequence[int] = (200, 3200)
    #: Events a worker and step in the weak test; 0 leaves it out.
    weak_batch_size: int = 1600
    #: Most timed training events of a strong test, and of the weak test's fewest workers. 0 times
    #: USUAL_STEPS steps or USUAL_EVENTS events, whichever is more.
    train_events: int = 0
    #: Most timed validation events.
    eval_events: int = 1_000_000
    #: Training events that count as history; 0 is the whole split. Training is timed at their end.
    history_events: int = 0
    #: Untimed batches a worker, before each test. A captured step checks itself in its FIRST_STEPS.
    warm_batches: int = FIRST_STEPS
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

    def batches(wanted: int, events: int, size: int, warm: int, what: str) -> int:
        if events // size <= warm:
            raise UserError(f"{events:,} events are too few to time a batch of {size:,} after {warm} {what}")
        return min(max(wanted, 1), events // size - warm)

    def asked(size: int) -> int:
        return (
            workload.train_events // size if workload.train_events else max(USUAL_EVENTS // size, USUAL_STEPS)
        )

    def training(test: str, size: int, timed: int) -> Trial:
        return Trial(test, size, (history // size - warm - timed) * size, warm, timed)

    # Workers take turns at evaluation, so the warm-up has to reach the last one.
    size = config.eval.batch_size
    turns = min(warm * max(counts), max(len(manifest.split("val")) // size // 2, 1))
    advice = "to warm up: lower eval.batch_size"
    timed = batches(workload.eval_events // size, len(manifest.split("val")), size, turns, advice)
    evaluation, strong = Trial("evaluation", size, history, turns, timed), []
    advice = "to warm up: lower --batch-size, --weak-batch-size or --warm-batches"
    for size in set(workload.batch_size):
        timed = batches(asked(size), history, size, warm, advice)
        strong.append(training("strong", size, timed))
    trials = {}
    for count in sorted(counts):
        weak = []
        if each := workload.weak_batch_size:
            timed = batches(asked(each * min(counts)), history, each * max(counts), warm, advice)
            weak = [training("weak", each * count, timed)]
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
        least = 0 if name in ("weak_batch_size", "train_events", "history_events") else 1
        if value < least:
            raise UserError(f"--{name.replace('_', '-')} is {value}: it must be at least {least}")


def measure(trials: Sequence[Trial], job: Job, group: Group, channel: Channel) -> list[Row]:
    """What every worker runs. The times are worker 0's, and the memory is the largest of any worker."""
    rows = []
    for trial in trials:
        gc.collect()  # the last trial's tables
        if group.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(group.device)
        rows.append(_run_trial(trial, job, group, channel))
        channel.emit({"event": "note", "message": output.progress_line(rows[-1])})
    return rows


def _run_trial(trial: Trial, job: Job, group: Group, channel: Channel) -> Row:
    """The monitor of a real run does the timing, so its checks of the replicas run and are counted."""
    is_training = trial.test != "evaluation"
    config = with_settings(job.config, {"train.batch_size": trial.batch_size} if is_training else {})
    replica = Replica(job.data, config, group, is_training, lambda text: channel.emit(warning(text)))
    at = Position()
    monitor = Monitor(replica, at, channel)
    with contextlib.closing(replica):
        if not is_training and replica.scoring is not None:
            _settle_form(replica)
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
        "step": replica.step_forms()["train" if is_training else "eval"],
        "events": at.events,
        "events_per_second": at.events / costs["seconds"],
        "computing_seconds": costs["seconds"] - costs["reading_seconds"] - costs["communication_seconds"],
        **costs,
        **outcome,
    }


def _settle_form(replica: Replica) -> None:
    """Let the static evaluation step check itself. Its steps are so long that warming up would not do."""
    evaluator = replica.evaluator("val")
    first = next(evaluator.batches())
    for _ in range(FIRST_STEPS):
        evaluator.step(*first)
        replica.history.reset()


def _train(trial: Trial, monitor: Monitor) -> Row:
    replica, at = monitor.replica, monitor.at
    assert replica.trainer is not None
    batches = replica.training.batches(trial.batch_size, skip=trial.history // trial.batch_size)
    for count in (trial.warm, trial.timed):
        at.enter("train")  # this drops the warm-up's sums and costs
        for events in monitor.watch(itertools.islice(batches, count), trial.batch_size, 1, None):
            if len(events):
                monitor.add_loss(replica.trainer.step(events, at.epoch, at.steps))
                at.steps, at.events = at.steps + 1, at.events + len(events)
    return {"steps": trial.timed, "loss": monitor.mean_loss()}


def _evaluate(trial: Trial, monitor: Monitor) -> Row:
    evaluator, at = monitor.replica.evaluator("val"), monitor.at
    stride = evaluator.batches_a_step
    timed = trial.timed - trial.timed % stride if trial.timed > stride else trial.timed  # whole steps
    for skip, count in ((0, trial.warm), (trial.warm, timed)):
        steps = evaluator.batches(skip)
        steps = itertools.chain([next(steps)], steps)  # the first shard is read before the clock starts
        at.enter("val")
        some = itertools.islice(steps, -(-count // stride))
        for events, negatives in monitor.watch(some, trial.batch_size, Evaluator.SUMS, None, stride):
            left = slice(count * trial.batch_size - at.events)
            outcome = evaluator.step(events[left], None if negatives is None else negatives[left])
            if outcome is not None:
                monitor.add(*outcome)
            at.events += len(events[left])
    return {"batches": timed, "steps": -(-timed // stride), "mrr": rank_metrics(*at.sums[:3])["mrr"]}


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


def show(display: Display, record: Record) -> None:
    if record["event"] != "progress":  # its shares and times left are those of a whole split
        display.show(record)


def run(
    job: Job, workload: Workload, counts: Sequence[int], resources: Resources, display: Display
) -> dict[str, Any]:
    """Launch the worker counts in turns, and write the results to `job.out`. Call it in `launch.cluster`."""
    manifest, out = Manifest.load(Folder.at(job.data)), Folder.at(job.out)
    trials = plan_trials(manifest, job.config, workload, counts)
    job = replace(job, config=with_settings(job.config, {"faults.max_restarts": 0}))
    rows: list[Row] = []
    for count, some in list(trials.items()) * workload.rounds:
        with launch.scratch_in(out) as scratch:
            these = replace(resources, workers=count)
            rows += launch.launch(partial(measure, some), job, these, partial(show, display), scratch)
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
