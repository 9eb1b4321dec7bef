"""Times single training steps on synthetic, full tables: by table size, and by engine."""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.multiprocessing

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tncn_dist.config.loading import load_config
from tncn_dist.data.events import Events, StreamInfo
from tncn_dist.engine import replica
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import tune_process
from tncn_dist.engine.static.program import Forms
from tncn_dist.engine.training import Trainer
from tncn_dist.model.build import build_model

SMALLEST = 100_000
Case = tuple[int, dict[str, Any]]  # nodes, settings
DEEPSPEED = {"engine.strategy": "deepspeed"}
COMPARISONS: dict[str, dict[str, Case]] = {
    "tables": {"100,000 nodes": (SMALLEST, {}), "1,000,000 nodes": (10 * SMALLEST, {})},
    "engines": {
        "ddp": (SMALLEST, {}),
        "ddp, bf16": (SMALLEST, {"engine.precision": "bf16"}),
        **{f"ZeRO {z}": (SMALLEST, {**DEEPSPEED, "engine.deepspeed_config": f"zero{z}"}) for z in range(3)},
        "ZeRO 1, bf16": (SMALLEST, {**DEEPSPEED, "engine.precision": "bf16"}),
    },
    "compile": {"eager": (SMALLEST, {}), "compiled": (SMALLEST, {"engine.compile": True})},
}


def comment_shaped(nodes: int) -> StreamInfo:
    return StreamInfo(nodes, 2, 0, 0, nodes - 1, 31_000_000, 10**8, "s", (0.0, 0.0), (1.0, 1.0))


def new_trainer(nodes: int, settings: dict[str, Any], group: Group) -> Trainer:
    config = load_config([], settings)
    model = build_model(config, comment_shaped(nodes), group.device)
    forms = Forms(config.engine, group, print)
    return replica.new_trainer(config, model, model.new_history(group.device), group, forms)


def fill(trainer: Trainer) -> Trainer:
    """Give every node a memory and a full row, so that no step has empty nodes to skip."""
    torch.manual_seed(0)
    trainer.history.memory.vectors[:-1].uniform_(-1, 1)
    trainer.history.neighbors.ids[:-1].random_(trainer.model.info.num_nodes)
    trainer.history.neighbors.times.random_(10**6)
    trainer.history.pending.gap[:-1] = 1
    return trainer


def stream(nodes: int, size: int) -> Iterator[Events]:
    """The same events for any table size, with the ids spread evenly over the table."""
    rng, index = np.random.default_rng(0), np.arange(size)
    while True:
        src, dst = rng.integers(0, SMALLEST, (2, size)) * (nodes // SMALLEST)
        yield Events(index, src, dst, 10**6 + index, rng.normal(size=(size, 2)).astype(np.float32))
        index = index + size


def measure(rank: int, args: argparse.Namespace, address: str) -> None:
    os.environ |= {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": str(args.workers)}
    tune_process(1)
    group = Group.connect(torch.device("cpu"), rank, args.workers, address, 600)
    for size in args.batch_size:
        cases = {
            name: (
                fill(new_trainer(nodes, {**settings, "train.batch_size": size}, group)),
                stream(nodes, size),
            )
            for name, (nodes, settings) in COMPARISONS[args.comparison].items()
        }
        seconds: dict[str, list[float]] = {name: [] for name in cases}
        sent = dict.fromkeys(cases, 0)
        steps = max(args.events // size, 8)
        for step in range(steps):  # the cases take turns, so that noise hits all alike
            for name, (trainer, batches) in cases.items():
                events, before, started = next(batches), group.bytes, time.perf_counter()
                trainer.step(events, 1, step)
                seconds[name].append(time.perf_counter() - started)
                sent[name] += group.bytes - before
        medians = {name: statistics.median(times[2:]) for name, times in seconds.items()}
        for name, median in medians.items() if rank == 0 else ():
            traffic = f", {sent[name] // steps:,} bytes a step" if args.comparison == "tables" else ""
            ratio = median / next(iter(medians.values()))
            print(f"batch {size}, {name}: {median * 1e3:.1f} ms, {ratio:.2f}x{traffic}")
        del cases
    group.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparison", choices=COMPARISONS)
    parser.add_argument("--workers", type=int, default=2, help="Gloo processes, each on one thread")
    parser.add_argument("--batch-size", type=int, nargs="+", default=[200, 3200])
    parser.add_argument("--events", type=int, default=20_000, help="timed for each case")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(measure, (args, f"file://{folder}/rendezvous"), args.workers)


if __name__ == "__main__":
    main()
