"""The most that two workers could gain on this machine: their shares of the work, with no Ray and no traffic.

Each round times the whole work on one process, one worker's share with the other core idle, and both shares
at once. The rounds are short, so that changes in the machine's speed hit all three alike.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Callable, Sequence
from multiprocessing.synchronize import Barrier
from pathlib import Path

import numpy as np
import torch
import torch.multiprocessing
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tncn_dist.config.loading import load_config
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica, tune_process

STEPS, EVALUATED = 3, 12  # batches a round


class SilentGroup(Group):
    """Exchanges nothing: the other worker's rows are copies of this one's."""

    def sum_(self, tensor: Tensor) -> None:
        pass

    def gather_rows(self, shares: Sequence[Tensor], count: int) -> Callable[[], list[Tensor]]:
        return lambda: [share[torch.arange(count) % share.shape[0]] for share in shares]


def work(args: argparse.Namespace, group: Group) -> dict[str, Callable[[], object]]:
    """A round of each phase, with the training split as history. The batches repeat."""
    replica = Replica(args.data, load_config([], {"train.batch_size": args.batch_size}), group)
    batches = list(replica.training.batches(args.batch_size))
    for events in batches:
        replica.observe(events)
    trainer, evaluator = replica.trainer, replica.evaluator("val")
    assert trainer is not None
    training = itertools.cycle(batches[-4 * STEPS - 1 : -1])
    validation = itertools.cycle(itertools.islice(evaluator.batches(), 20 * EVALUATED))
    return {
        "evaluation": lambda: [evaluator.step(*next(validation)) for _ in range(EVALUATED)],
        "training": lambda: [trainer.step(next(training), 1, 0) for _ in range(STEPS)],
    }


def measure(rank: int, args: argparse.Namespace, barrier: Barrier) -> None:
    tune_process(1)
    cpu = torch.device("cpu")
    whole, share = work(args, Group(cpu)), work(args, SilentGroup(cpu, rank, 2))
    for phase in whole:
        whole[phase](), share[phase]()  # to warm up
        seconds = np.zeros(3)
        for number in range(args.rounds):
            my_turn = number % 2 == rank
            for case, (run, is_mine) in enumerate([(whole, my_turn), (share, my_turn), (share, True)]):
                barrier.wait()
                started = time.perf_counter()
                if is_mine:
                    run[phase]()
                barrier.wait()
                seconds[case] += time.perf_counter() - started
        if rank == 0:
            alone, together = seconds[0] / seconds[1:]
            print(f"{phase}: one share alone is {alone:.2f} times as fast, both at once {together:.2f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, metavar="SHARDS")
    parser.add_argument("--batch-size", type=int, default=3200)
    parser.add_argument("--rounds", type=int, default=40)
    barrier = torch.multiprocessing.get_context("spawn").Barrier(2)
    torch.multiprocessing.spawn(measure, (parser.parse_args(), barrier), 2)


if __name__ == "__main__":
    main()
