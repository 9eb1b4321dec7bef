"""Projects an epoch of Comment on GPUs from counted operators, arithmetic and bytes. It measures no GPU."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.steps import SMALLEST, fill, new_trainer, stream
from tncn_dist.engine.group import Group
from tncn_dist.model import head, tncn
from tncn_dist.model.fast import slots

LAUNCH_SECONDS = 12e-6  # host time for each operator, Python and autograd included
FLOPS, MEMORY_BYTES = 10e12, 0.8e12  # a second, sustained in fp32: about half of an A100's peak
COLLECTIVE_SECONDS = 50e-6
LINK_BYTES = {8: 100e9, 32: 10e9}  # a second: NVLink within a node, 100 Gbit/s between nodes
TRAIN_EVENTS, VAL_EVENTS, NEGATIVES = 31_020_155, 6_647_176, 20
LOOKUPS = ("index_select", "index_copy_", "_embedding_bag", "scatter_reduce_")


class Cost(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operators = self.bytes = self.flops = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            tensors = [x for x in tree_leaves((args, result)) if isinstance(x, Tensor)]
            if func.__name__.startswith(LOOKUPS):  # only the rows that are named move
                tensors = [
                    x for x in tensors for _ in "rw" if x.untyped_storage() is not args[0].untyped_storage()
                ]
            self.operators += 1
            self.bytes += sum(x.nbytes for x in tensors)
        return result

    @classmethod
    def of(cls, work: Callable[[], object]) -> "Cost":
        with FlopCounterMode(display=False) as counter, cls() as cost:
            work()
        cost.flops = counter.get_total_flops()
        return cost

    @property
    def seconds(self) -> float:
        """The host and the device work at the same time, so the slower one counts."""
        return max(self.operators * LAUNCH_SECONDS, self.flops / FLOPS + self.bytes / MEMORY_BYTES)


class CountingGroup(Group):
    """Worker 0 of a group that is not there: collectives are counted, and not called."""

    def sum_(self, tensor: Tensor) -> None:
        self.bytes += 2 * tensor.nbytes  # a ring sends everything twice

    def gather_rows(self, shares: Sequence[Tensor], count: int) -> Callable[[], list[Tensor]]:
        tables = [share.new_empty(count, *share.shape[1:]) for share in shares]
        self.bytes += sum(table.nbytes for table in tables)
        return lambda: tables


def training_row(model: str, gpus: int, batch: int) -> str:
    group = CountingGroup(torch.device("meta"), 0, gpus)
    trainer = new_trainer(10 * SMALLEST, {"model.name": model, "train.batch_size": batch}, group)
    events = next(stream(10 * SMALLEST, batch))
    cost, sent = Cost.of(lambda: trainer.step(events, 1, 0)), group.bytes * (gpus > 1)
    step = cost.seconds + (2 * COLLECTIVE_SECONDS + sent / LINK_BYTES[max(gpus, 8)]) * (gpus > 1)
    counts = f"{cost.operators} | {cost.flops / 1e9:.1f} | {cost.bytes / 1e6:,.0f} | {sent / 1e6:.1f}"
    times = f"{step * 1e3:.1f} | {TRAIN_EVENTS / batch * step:,.0f}"
    return f"| `{model}` | {gpus} | {batch:,} | {counts} | {times} |"


def validation_line(model: str) -> str:
    """Scoring has data-dependent shapes, so it is counted on the CPU, and host and device time add up."""
    trainer = fill(
        new_trainer(SMALLEST, {"model.name": model, "model.max_pairs": 2**20}, Group(torch.device("cpu")))
    )
    tncn.CPU_CHUNKS, events = tncn.GPU_CHUNKS, next(stream(SMALLEST, 200))
    head.CPU_TILE = slots.SHARED_CACHE = slots.CORE_CACHE = sys.maxsize
    batch = trainer.history.open(events)
    query = batch.query(torch.randint(SMALLEST, (200, 1 + NEGATIVES)))
    with torch.no_grad():  # and on the path that a GPU takes
        trainer.model.encoder.stored_on_cpu = trainer.model.encoder.stored  # type: ignore[method-assign]
        score = Cost.of(lambda: trainer.model.score(batch, query))
        observe = Cost.of(lambda: trainer.model.observe(trainer.history.open(events)))
    scoring = score.operators * LAUNCH_SECONDS + score.flops / FLOPS + score.bytes / MEMORY_BYTES
    passes = ", ".join(
        f"{VAL_EVENTS / 200 * (observe.seconds + scoring / n):.0f} s on {n}" for n in (1, 8, 32)
    )
    return (
        f"{model}: {score.operators} operators to score a batch and {observe.operators} to add it: {passes}"
    )


def main() -> None:
    print("| Model | GPUs | Batch | Operators | GFLOP | MB moved | MB exchanged | ms a step | s an epoch |")
    print(f"|{' --- |' * 9}")
    for model in ("tncn", "tncn-plus"):
        for gpus, batch in ((1, 200), (1, 3200), (8, 3200), (1, 25_600), (8, 25_600), (32, 102_400)):
            print(training_row(model, gpus, batch))
    print("\nValidation:", *map(validation_line, ("tncn", "tncn-plus")), sep="\n")


if __name__ == "__main__":
    main()
