"""What eight GPUs would gain, from all that can be measured without one. The last line is JSON.

host_ms            CPU time of one worker's host for a training step, reading and other threads included
train_speedup      CPU time of the static step on one worker, over that on one worker of eight
eval_speedup       the same for evaluation
projected_speedup  an epoch of Comment with validation, one GPU over eight: a projection, see gpu_model.py
fixed_over_compact CPU time of the forward and backward passes in fixed shapes, over that in compact ones
saving_seconds     what such an epoch waits for its two snapshots, at the speed of this host and its disk
with_repeats       the projection if only a third of a training batch's end points are distinct nodes
"""

import argparse
import dataclasses
import itertools
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.arithmetic import Meter
from benchmarks.gpu_model import LAUNCH_SECONDS, UPLOAD_BYTES, Cost
from tncn_dist.config.fields import Config
from tncn_dist.config.loading import CONFIGS, load_config
from tncn_dist.data.events import Events
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import most_touched
from tncn_dist.data.storage import Folder
from tncn_dist.engine import loop
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.first_worker import HostCopy
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.engine.monitor import Monitor
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica, tune_process
from tncn_dist.engine.static.scoring import ScoringProgram
from tncn_dist.engine.static.training import StaticTrainer
from tncn_dist.engine.training import RandomKeys
from tncn_dist.errors import exit_status_of
from tncn_dist.runs import tensor_file
from tncn_dist.state.batch import Batch
from tncn_dist.state.tensors import digest

WORKERS, HOST_BATCH, DIVIDED_BATCH = 8, 25_600, 12_800
#: TGB's Comment.
NODES, TRAIN_EVENTS, VAL_EVENTS = 994_790, 31_020_155, 6_647_176
#: Calls into CUDA that a step's host makes beside its Python, which the measurement runs on the CPU instead:
#: the upload, two on its event, the graph's launch, and a copy of the loss or two sums of the ranks.
CUDA_CALLS = 6
#: How often Comment's nodes repeat in a batch is not known here. The main projection has none repeat.
DISTINCT = 1 / 3
#: About a snapshot of `tncn` on Comment.
SAVED_BYTES = 2**29
CPU, META = torch.device("cpu"), torch.device("meta")


def recipe(model: str, batch: int | None = None) -> Config:
    """Comment's config, as static steps. With `batch`, both kinds of step take that many events."""
    sizes = {} if batch is None else {"train.batch_size": batch, "engine.eval_batches": batch // 200}
    return load_config([CONFIGS / "comment.yaml"], {"model.name": model, "engine.shapes": "fixed", **sizes})


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of all threads of this process."""
    started = time.process_time()
    work()
    return time.process_time() - started


def host_seconds(data: str, config: Config, rounds: int) -> dict[str, float]:
    """For an event of each phase: the real loop of one worker of eight, with a step that returns at once."""
    group = Group(CPU, 0, WORKERS)
    replica = Replica(data, config, group)
    trainer, scoring, manifest = replica.trainer, replica.scoring, replica.shards.manifest
    assert isinstance(trainer, StaticTrainer) and scoring is not None
    with group.muted():
        loss, sums = torch.zeros(()), torch.zeros(Evaluator.SUMS, dtype=torch.int64)
        trainer.program = mock.Mock(return_value=(loss,))
        scoring.program = mock.Mock(return_value=(sums, loss == 0, loss))
        # A shard is decoded whole, and a long stream uses all of it. So the passes run over the whole stream.
        spans = {"train": range(manifest.num_events), "val": range(manifest.train_end, manifest.num_events)}

        def one_pass(phase: str) -> None:
            monitor = Monitor(replica, Position(phase=phase), DirectChannel())
            if phase == "train":
                size = config.train.batch_size
                for events in monitor.watch(replica.training.batches(size), size, 1, None):
                    monitor.add_loss(trainer.step(events, 1, 0))
            else:
                loop.evaluation_pass(monitor, None)

        seconds = {}
        # The workers meet once a second, not twice in each of these short passes: that is added below.
        with (
            mock.patch.object(Monitor, "_meet", return_value=(False, False, 2**31)),
            mock.patch.object(Monitor, "_show"),
            mock.patch.object(type(manifest), "split", lambda _, phase: spans[phase]),
        ):
            for phase, span in spans.items():
                passes = [cpu_seconds(partial(one_pass, phase)) for _ in range(5 * rounds)]
                seconds[phase] = statistics.median(passes) / len(span)
        monitor = Monitor(replica, Position(), DirectChannel())
        meetings = [cpu_seconds(lambda: list(monitor.watch(iter(()), 1, 1, None))) for _ in range(5 * rounds)]
    return seconds | {"meeting": statistics.median(meetings)}


def divided(data: str, model: str, rounds: int) -> dict[str, dict[str, float]]:
    """CPU seconds of the static step alone and as one of eight, whose collectives are copies."""
    steps: dict[int, dict[str, Callable[[], float]]] = {}
    for workers in (1, WORKERS):
        config = recipe(model, DIVIDED_BATCH)
        replica = Replica(data, config, Group(CPU, 0, workers))
        batches = list(replica.training.batches(DIVIDED_BATCH))
        for events in batches[:-2]:
            replica.observe(events)
        evaluator = replica.evaluator("val")
        assert replica.trainer is not None
        work: dict[str, Callable[[], object]] = {
            "train": partial(replica.trainer.step, batches[-2], 1, 0),
            "eval": partial(evaluator.step, *next(evaluator.batches())),
        }
        steps[workers] = {phase: partial(_from_same_state, replica, step) for phase, step in work.items()}
    found = {}
    for phase in ("train", "eval"):
        # One of eight takes eight steps a round, so that both meet a host's changes of speed for as long.
        times = [
            [statistics.fmean(steps[workers][phase]() for _ in range(workers)) for workers in steps]
            for _ in range(1 + rounds)
        ][1:]
        one, of_eight = (statistics.median(column) for column in zip(*times, strict=True))
        found[phase] = {"one": one, "of_eight": of_eight}
    return found


def _from_same_state(replica: Replica, step: Callable[[], object]) -> float:
    state = replica.history.state_dict()
    saved = {name: tensor.clone() for name, tensor in state.items()}
    with replica.group.muted():
        seconds = cpu_seconds(step)
    for name, tensor in state.items():
        tensor.copy_(saved[name])
    return seconds


def fixed_over_compact(data: str, model: str, rounds: int) -> dict[str, float]:
    """The forward and backward passes at batch 200, from all over the training split: time and arithmetic."""
    replica = Replica(data, load_config([], {"model.name": model, "engine.shapes": "fixed"}), Group(CPU))
    trainer, history = replica.trainer, replica.history
    assert isinstance(trainer, StaticTrainer)
    weights, most = list(replica.model.parameters()), trainer.most_touched

    def passes(events: Events, fixed_shapes: bool) -> Callable[[], object]:
        given, salts = history.batch_of(events), RandomKeys.of(0, 1, events)
        columns = given.index, given.src, given.dst, given.t, given.features
        batch = Batch(*columns, given.blank, trainer.visibility, fixed_shapes, most)
        history.train().open(batch)
        return lambda: torch.autograd.grad(trainer.loss(batch, slice(0, len(batch)), salts), weights)

    def flops(work: Callable[[], object]) -> float:
        meter = Meter()
        with meter.counting():
            work()
        return meter.flops

    measures = {"fixed_over_compact": cpu_seconds, "fixed_over_compact_flops": flops}
    ratios: dict[str, list[float]] = {name: [] for name in measures}
    stretch = max(replica.shards.manifest.train_end // (200 * 40 * rounds), 1) * 200
    for turn, events in enumerate(replica.training.batches(stretch)):
        order = (True, False) if turn % 2 else (False, True)  # the second finds the batch's rows in the cache
        for name, cost in measures.items():
            costs = {fixed_shapes: cost(passes(events[:200], fixed_shapes)) for fixed_shapes in order}
            ratios[name].append(costs[True] / costs[False])
        replica.observe(events)
    return {name: statistics.median(found) for name, found in ratios.items()}


def projected(
    data: str, model: str, workers: int, host: dict[str, float], distinct: float = 1
) -> dict[str, Any]:
    """One worker's programs at Comment's size, on a device that holds no values.

    `distinct` is the greatest share of a training batch's end points that are distinct nodes.
    """
    shards, group = Shards(data, recipe(model).model), Group(META, 0, workers)
    shards.info = dataclasses.replace(
        shards.info, num_nodes=NODES, max_dst=NODES - 1, train_events=TRAIN_EVENTS
    )
    spans = {"train": range(TRAIN_EVENTS), "val": range(VAL_EVENTS), "test": range(VAL_EVENTS)}
    with mock.patch.object(type(shards.manifest), "split", lambda _, name: spans[name]):
        replica = Replica(shards, recipe(model), group)
    trainer, scoring = replica.trainer, replica.scoring
    assert isinstance(trainer, StaticTrainer) and scoring is not None
    trainer.most_touched = round(2 * trainer.inputs.size * distinct)
    scoring.visibility = scoring.visibility._replace(most_in_sub_batch=None)
    found: dict[str, Any] = {}
    programs: dict[str, StaticTrainer | ScoringProgram] = {"train": trainer, "val": scoring}
    for phase, program in programs.items():
        events = len(spans[phase])
        replica.history.train(phase == "train")
        cost, size = Cost.of(program.static_step, group), program.inputs.size
        device = cost.device_seconds + program.inputs.buffer.nbytes / UPLOAD_BYTES + CUDA_CALLS * 3e-6
        # The host prepares the next steps while the device works. At a meeting, once a second, both wait.
        step = max(device, host[phase] * size + CUDA_CALLS * LAUNCH_SECONDS) * (1 + host["meeting"])
        found[phase] = {
            "batch": size,
            **vars(cost),
            "step_ms": 1e3 * step,
            "seconds": -(-events // size) * step,
        }
    between = (replica.history.reset, partial(replica.model.finish_epoch, replica.history))
    seconds = sum(Cost.of(work, group).eager_seconds for work in between)
    found["epoch_seconds"] = found["train"]["seconds"] + found["val"]["seconds"] + seconds
    state = replica.snapshot().values()
    found["snapshot_bytes"] = sum(tensor.nbytes for tensor in state)
    found["comparing_seconds"] = (workers > 1) * Cost.of(
        lambda: [digest([t]) for t in state], group
    ).eager_seconds
    return found


def saving_seconds(projection: dict[str, Any], beside: dict[str, float]) -> float:
    """An epoch has a snapshot before its validation, and at worst another after it.

    Each is compared among the workers and copied to the host. It is written during the pass that follows.
    """
    size = projection["snapshot_bytes"]
    held_up = projection["comparing_seconds"] + size * (1 / UPLOAD_BYTES + beside["copying"])
    late = (size * beside["writing"] - projection[phase]["seconds"] for phase in ("val", "train"))
    return float(sum(held_up + max(seconds, 0) for seconds in late))


def beside_the_steps(data: str, model: str, rounds: int) -> dict[str, float]:
    """Seconds a byte to copy and write a snapshot here, and an event for the passes that a run makes once."""
    replica = Replica(data, recipe(model), Group(CPU), for_training=False)
    state, host, seconds = {"table": torch.rand(SAVED_BYTES // 4)}, HostCopy(), []
    first_copy = cpu_seconds(partial(host.of, state)) / SAVED_BYTES
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(rounds):
            started = time.perf_counter()
            copy = host.of(state)
            copied = time.perf_counter()
            tensor_file.write(Folder.at(folder), "snapshot", copy, {})
            seconds.append((copied - started, time.perf_counter() - copied))
    copying, writing = np.median(seconds, 0) / SAVED_BYTES
    novelty = cpu_seconds(lambda: replica.training.familiar) / replica.shards.manifest.num_events
    shards = replica.shards
    scan = cpu_seconds(partial(most_touched, shards, "train", replica.config.train.batch_size))
    return {
        "first_copy": first_copy,
        "copying": copying,
        "writing": writing,
        "novelty": novelty,
        "scan": scan / shards.manifest.train_end,
    }


def measure(data: str, model: str, rounds: int) -> dict[str, Any]:
    host = host_seconds(data, recipe(model, HOST_BATCH), rounds)
    shares = divided(data, model, rounds)
    one, eight = (projected(data, model, workers, host) for workers in (1, WORKERS))
    repeats = {n: projected(data, model, n, host, DISTINCT)["epoch_seconds"] for n in (1, WORKERS)}
    beside = beside_the_steps(data, model, rounds)
    with_saving = [each["epoch_seconds"] + saving_seconds(each, beside) for each in (one, eight)]
    # A meeting's share of a step is that of a second.
    host_ms = {
        phase: 1e3 * (host[phase] * HOST_BATCH + CUDA_CALLS * LAUNCH_SECONDS)
        + host["meeting"] * eight[phase]["step_ms"] * HOST_BATCH / eight[phase]["batch"]
        for phase in ("train", "val")
    }
    return {
        "host_ms": host_ms["train"],
        "eval_host_ms": host_ms["val"],
        **{f"{phase}_speedup": times["one"] / times["of_eight"] for phase, times in shares.items()},
        "projected_speedup": one["epoch_seconds"] / eight["epoch_seconds"],
        "projected_epoch_seconds": eight["epoch_seconds"],
        **fixed_over_compact(data, model, rounds),
        "saving_seconds": saving_seconds(eight, beside),
        "megabytes_a_second": {step: 1e-6 / beside[step] for step in ("first_copy", "copying", "writing")},
        "projected_speedup_with_saving": with_saving[0] / with_saving[1],
        "once_a_run_seconds": beside["novelty"] * (TRAIN_EVENTS + 2 * VAL_EVENTS),
        "sizing_seconds": beside["scan"] * (TRAIN_EVENTS + 2 * VAL_EVENTS),
        "with_repeats": {
            "projected_epoch_seconds": repeats[WORKERS],
            "projected_speedup": repeats[1] / repeats[WORKERS],
        },
        "cpu_seconds": shares,
        "projection": {"1": one, str(WORKERS): eight},
    }


def table(results: dict[str, Any]) -> Iterator[str]:
    yield "| Model | GPUs | Step | Events | Kernels | GFLOP | MB moved | MB sent | ms a step | s a pass |"
    yield f"|{' --- |' * 10}"
    for (model, figures), phase in itertools.product(results.items(), ("train", "val")):
        for gpus, projection in figures["projection"].items():
            row = projection[phase]
            sizes = f"{row['flops'] / 1e9:.1f} | {row['bytes'] / 1e6:,.0f} | {row['link_bytes'] / 1e6:.1f}"
            counts, times = (
                f"{row['batch']:,} | {row['kernels']:,}",
                f"{row['step_ms']:.1f} | {row['seconds']:.1f}",
            )
            yield f"| `{model}` | {gpus} | {phase} | {counts} | {sizes} | {times} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", required=True, metavar="SHARDS")
    parser.add_argument("--rounds", type=int, default=5, help="of one worker and one of eight, in turns")
    parser.add_argument("--models", nargs="+", default=["tncn", "tncn-plus"])
    args = parser.parse_args()
    tune_process(1)
    results = {model: measure(args.data, model, args.rounds) for model in args.models}
    print("A projection; no GPU was measured:\n", *table(results), "", json.dumps(results), sep="\n")


if __name__ == "__main__":
    sys.exit(exit_status_of(main))
