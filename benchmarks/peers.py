"""Events a second of this project, tgm-lib's TNCN and PyG's TGN, on the same events, sizes and threads.

    python benchmarks/peers.py --data SHARDS

Training is timed on stretches spread evenly over the training split; the events between them only join the
history. Evaluation is timed on the first validation events, with the whole training split as history. The
systems take turns at each stretch, in one process with the same allocator settings, and each is warmed on
the same batches. Our time includes reading the shards; the peers hold the stream in memory.

The last line is JSON. Its ratios are ours against tgm-lib by the wall clock, and `cpu` repeats the figures
by process CPU time, which a busy machine disturbs less.
"""

import argparse
import gc
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.arithmetic import Meter, peak_flops
from benchmarks.peer_common import Stream, System
from benchmarks.peer_ours import CLOCKS, Ours, now
from benchmarks.peer_pyg import PygTgn
from tncn_dist.cli import Parser, add_setting_arguments, settings_of
from tncn_dist.config.fields import RULES, Config
from tncn_dist.config.loading import load_config, with_settings
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.engine.replica import tune_process
from tncn_dist.errors import UserError, exit_status_of

OURS, OURS_0_2, TGM, PYG = "ours", "ours, hops 0-2", "tgm-lib TNCN", "PyG TGN"
PHASES = ("train", "eval")
PROFILED_BATCHES = 2  # of each stretch
Figures = dict[str, Any]


@dataclass(frozen=True)
class Schedule:
    """Numbers of batches, in their split. In each phase the warm-up ends where the first stretch starts."""

    stretches: dict[str, list[range]]
    warm: int
    train_batches: int  #: In the whole training split.

    @classmethod
    def of(
        cls, manifest: Manifest, config: Config, events: Mapping[str, int], rounds: int, warm: int
    ) -> "Schedule":
        """At most `events` a phase, in whole batches, but no less than one batch."""
        stretches = {}
        for phase, split, size in (
            ("train", "train", config.train.batch_size),
            ("eval", "val", config.eval.batch_size),
        ):
            room = len(manifest.split(split)) // size - warm
            if room < 1:
                raise UserError(
                    f"the {split} split has {len(manifest.split(split)):,} events: too few to time a batch "
                    f"of {size:,} after {warm} to warm up"
                )
            timed = min(max(events[phase] // size, 1), room)
            count = min(rounds, timed)
            length, period = timed // count, (room if phase == "train" else timed) // count
            starts = (warm + i * period + (period - length) // 2 for i in range(count))
            stretches[phase] = [range(start, start + length) for start in starts]
        return cls(stretches, warm, -(-manifest.train_end // config.train.batch_size))

    def play(self, system: System) -> Iterator[tuple[str, Callable[[range], float], range]]:
        """Do all the work that is not timed, and stop at each stretch for the caller to run it."""
        first = self.stretches["train"][0].start
        system.feed(range(first - self.warm))
        system.train(range(first - self.warm, first))
        done = first
        for stretch in self.stretches["train"]:
            system.feed(range(done, stretch.start))
            yield "train", system.train, stretch
            done = stretch.stop
        system.feed(range(done, self.train_batches))
        system.finish_training()
        system.evaluate(range(self.warm))
        for stretch in self.stretches["eval"]:
            yield "eval", system.evaluate, stretch


def race(systems: Mapping[str, System], schedule: Schedule) -> dict[str, dict[str, np.ndarray]]:
    """Seconds [stretches, CLOCKS], by phase and system. Another system goes first in each round."""
    seconds: dict[str, dict[str, list[np.ndarray]]] = {p: {name: [] for name in systems} for p in PHASES}
    plays = [(name, schedule.play(system)) for name, system in systems.items()]
    for _ in range(sum(map(len, schedule.stretches.values()))):
        for name, (phase, run, stretch) in [(name, next(play)) for name, play in plays]:
            gc.freeze()  # so that no system pays for a collection over another's objects
            started = now()
            outcome = run(stretch)
            seconds[phase][name].append(now() - started)
            if not np.isfinite(outcome):
                raise UserError(f"{name} does not stay finite on this stream: scale down its features")
        plays = plays[1:] + plays[:1]
    gc.unfreeze()
    return {phase: {name: np.stack(rows) for name, rows in of.items()} for phase, of in seconds.items()}


def examine(data: str, config: Config, schedule: Schedule) -> dict[str, Figures]:
    """Our operations a batch and where our time goes, from replays of the start of each stretch."""
    meters = {phase: Meter() for phase in PHASES}
    short = {phase: [s[:PROFILED_BATCHES] for s in of] for phase, of in schedule.stretches.items()}
    replay = Schedule(short, schedule.warm, schedule.train_batches)
    for instrument in (Meter.counting, Meter.profiling):
        for phase, run, stretch in replay.play(Ours(data, config)):
            with instrument(meters[phase]):
                run(stretch)
    batches = {phase: sum(map(len, short[phase])) for phase in PHASES}
    return {p: {"flops": meters[p].flops / batches[p], "time": meters[p].shares()} for p in PHASES}


def compare(args: argparse.Namespace) -> Figures:
    config, shards = load_config([], settings_of(args)), Shards(args.data)
    _check(args, config)
    from benchmarks.peer_tgm import TgmTncn

    asked = {"train": args.train_events, "eval": args.eval_events}
    schedule = Schedule.of(shards.manifest, config, asked, args.rounds, args.warm_batches)
    tune_process(args.threads)
    torch.manual_seed(config.seed)
    stream = Stream.load(shards, config, schedule.stretches["eval"][-1].stop)
    ours = {
        OURS: Ours(args.data, config),
        OURS_0_2: Ours(args.data, with_settings(config, {"model.cn_hops": "0-2"})),
    }
    peak = peak_flops()
    seconds = race({**ours, TGM: TgmTncn(stream), PYG: PygTgn(stream)}, schedule)
    peak = max(peak, peak_flops())
    inside = examine(args.data, config, schedule)

    sizes = {"train": config.train.batch_size, "eval": config.eval.batch_size}
    events, by_clock = {}, {clock: Figures() for clock in CLOCKS}
    for phase in PHASES:
        each = len(schedule.stretches[phase][0]) * sizes[phase]
        events[phase] = each * len(schedule.stretches[phase])
        for name, system in ours.items():
            seconds[phase][name] += system.reading[phase] * each
        for column, figures in enumerate(by_clock.values()):
            spent = {name: rows[:, column] for name, rows in seconds[phase].items()}
            rates = {name: events[phase] / rounds.sum() for name, rounds in spent.items()}
            figures |= {
                f"{phase}_ratio": rates[OURS] / rates[TGM],
                f"{phase}_ratio_by_round": (spent[TGM] / spent[OURS]).tolist(),
                f"{phase}_ratio_pyg": rates[OURS] / rates[PYG],
                f"{phase}_cost_of_hops_0_2": rates[OURS] / rates[OURS_0_2],
                f"{phase}_events_per_second": rates,
            }
        flops = inside[phase].pop("flops") / sizes[phase]
        # A thread's rate against a thread's share of the peak, since CPU time adds up over threads.
        for figures, limit in zip(by_clock.values(), (peak, peak / args.threads), strict=True):
            figures[f"{phase}_share_of_peak"] = flops * figures[f"{phase}_events_per_second"][OURS] / limit
        inside[phase]["flops_per_event"] = flops
    return {
        **by_clock["wall"],
        "cpu": by_clock["cpu"],
        "peak_gflops": peak / 1e9,
        "profile": inside,
        "data": shards.manifest.name,
        "timed_events": events,
        "batch_sizes": sizes,
        "protocol": config.protocol,
        "threads": args.threads,
        "settings": settings_of(args),
        "versions": {name: metadata.version(name) for name in ("torch", "tgm-lib", "torch-geometric")},
    }


def _check(args: argparse.Namespace, config: Config) -> None:
    for flag in ("train_events", "eval_events", "rounds", "warm_batches", "threads"):
        if vars(args)[flag] < 1:
            raise UserError(f"--{flag.replace('_', '-')} must be at least 1")
    unlike = {
        "model.name": config.model.name in RULES,
        "train.holdout": config.train.holdout,
        "eval.metric": config.eval.metric != "mrr",
        "eval.uniform_negatives": config.eval.uniform_negatives,
        "engine.strategy": config.engine.strategy != "ddp",
    }
    if key := next((key for key, is_set in unlike.items() if is_set), None):
        raise UserError(f"with this {key} ours would not do the work that the peers do: leave it out")
    if util.find_spec("tgm") is None:
        raise UserError("tgm-lib is missing: `pip install '.[benchmarks]'` in the checkout")


def lines(figures: Figures) -> Iterator[str]:
    def row(label: str, key: str, form: str, system: str | None = None) -> str:
        values = [clock[f"{phase}_{key}"] for clock in (figures, figures["cpu"]) for phase in PHASES]
        return f"{label:<36}" + "".join(f"{v[system] if system else v:>12{form}}" for v in values)

    events = figures["timed_events"]
    yield (
        f"{figures['data']}: {events['train']:,} training and {events['eval']:,} validation events timed, "
        f"{figures['protocol']} protocol, threads: {figures['threads']}\n"
    )
    yield f"{'events a second':<36}" + "".join(f"{f'{p}, {c}':>12}" for c in CLOCKS for p in PHASES)
    for system in figures["train_events_per_second"]:
        yield row(system, "events_per_second", ",.0f", system)
    yield ""
    yield row("ours against tgm-lib", "ratio", ".2f")
    yield row("ours against PyG", "ratio_pyg", ".2f")
    yield row("cost of hops 0-2", "cost_of_hops_0_2", ".2f")
    yield row(f"share of the peak, {figures['peak_gflops']:.0f} GFLOP/s", "share_of_peak", ".1%")
    train, evaluation = (figures["profile"][phase] for phase in PHASES)
    yield f"\n{'our time, under the profiler':<36}{'train':>12}{'eval':>12}"
    for group in train["time"] | evaluation["time"]:
        yield f"{group:<36}{train['time'].get(group, 0):>12.1%}{evaluation['time'].get(group, 0):>12.1%}"
    megaflops = "".join(f"{phase['flops_per_event'] / 1e6:>12.2f}" for phase in (train, evaluation))
    yield f"{'MFLOP an event in dense products':<36}{megaflops}\n"


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, metavar="SHARDS", help="a folder that `tncn prepare` wrote")
    for flag, default, purpose in (
        ("--train-events", 40_000, "most training events to time"),
        ("--eval-events", 8_000, "most validation events to time"),
        ("--rounds", 8, "stretches that they are cut into"),
        ("--warm-batches", 2, "untimed batches before each phase"),
        ("--threads", 1, "CPU threads of every system"),
    ):
        parser.add_argument(flag, type=int, default=default, metavar="N", help=f"{purpose} ({default})")
    add_setting_arguments(parser, [])
    figures = compare(parser.parse_args(argv))
    print(*lines(figures), json.dumps(figures), sep="\n")


if __name__ == "__main__":
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # else the profiler logs each start and stop
    sys.exit(exit_status_of(main))
