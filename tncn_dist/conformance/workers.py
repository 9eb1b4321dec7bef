"""Checks that several workers train a model as one does. The workers are threads of this process."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from tncn_dist.conformance.bench import CPU, Bench, Broken, first_difference
from tncn_dist.engine.group import Group

WORKERS = 3


class ThreadGroup(Group):
    """The two collectives of a training step, among threads."""

    def __init__(self, rank: int, barrier: threading.Barrier, board: list[Any]) -> None:
        super().__init__(CPU, rank, barrier.parties)
        self.barrier, self.board = barrier, board

    def sum_(self, tensor: Tensor) -> None:
        tensor.copy_(torch.stack(self._exchange(tensor.clone())).sum(0))

    def gather_rows(self, shares: Sequence[Tensor], count: int) -> Callable[[], list[Tensor]]:
        rows = [torch.cat(parts) for parts in zip(*self._exchange(shares), strict=True)]
        return lambda: rows

    def _exchange(self, mine: Any) -> list[Any]:
        self.board[self.rank] = mine
        self.barrier.wait()
        everyone = list(self.board)
        self.barrier.wait()
        return everyone


def check_workers(bench: Bench) -> None:
    for protocol in ("official", "ns"):
        alone = bench.training(bench.trainer(bench.model(), Group(CPU), protocol))
        first, *others = _on_threads(bench, protocol)
        if name := first_difference(first, alone):
            raise Broken(
                f"trains differently on {WORKERS} workers than on one, first in {name}. A worker has only "
                "some of the rows and touched nodes: do not normalise over them, or draw noise by position"
            )
        for other in others:
            if name := first_difference(other, first, 0):
                raise Broken(f"leaves the workers with different values in {name}")


def _on_threads(bench: Bench, protocol: str) -> list[dict[str, Tensor]]:
    barrier, board = threading.Barrier(WORKERS, timeout=300), [None] * WORKERS
    groups = [ThreadGroup(rank, barrier, board) for rank in range(WORKERS)]
    trainers = [bench.trainer(bench.model(), group, protocol) for group in groups]

    def train(rank: int) -> dict[str, Tensor]:
        try:
            return bench.training(trainers[rank])
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(WORKERS) as pool:
        runs = [pool.submit(train, rank) for rank in range(WORKERS)]
    runs.sort(key=lambda run: isinstance(run.exception(), threading.BrokenBarrierError))  # the cause first
    return [run.result() for run in runs]
