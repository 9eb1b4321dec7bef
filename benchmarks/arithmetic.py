"""How much arithmetic a piece of PyTorch code does, how much this machine can do, and where time goes."""

import contextlib
import math
import re
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

#: An operator belongs to the first group whose pattern matches its whole name, less a trailing `_`.
GROUPS = {
    "matrix products": r"(add|b|badd|addb)?mm|(add)?mv|dot|_addmm_activation|mkldnn_linear.*",
    "sparse products": r".*(sparse|embedding_bag).*",
    "gather and scatter": r".*(index|gather|scatter|embedding|take|masked_select).*",
    "sort, unique and search": r".*(sort|unique|topk|nonzero|bincount|bucketize|isin|repeat_interleave).*",
    "copies and fills": r"copy|_to_copy|to|cat|stack|clone|contiguous|fill|zero|arange|repeat|.*pad.*",
    "views and allocation": r"(new_)?(empty|zeros|ones|full).*"
    r"|.*(view|reshape|squeeze|flatten|expand|split).*"
    r"|as_strided|t|mT|transpose|permute|slice|select|narrow|chunk|unbind|alias|detach|resize|resolve_.*",
    "optimiser": r".*(adam|foreach).*",
}
OTHER_OPERATORS, OUTSIDE = "element-wise and reductions", "Python, autograd and the profiler"


def peak_flops(sizes: tuple[int, ...] = (256, 512, 1024), repeats: int = 8) -> float:
    """The best rate of square fp32 matrix products, on PyTorch's present threads."""
    best = 0.0
    for size in sizes:
        left, right, out = torch.rand(3, size, size)
        for _ in range(repeats):
            started = time.perf_counter()
            torch.mm(left, right, out=out)
            best = max(best, 2 * size**3 / (time.perf_counter() - started))
    return best


def group_of(name: str) -> str:
    if not name.startswith("aten::"):
        return OUTSIDE
    bare = name.removeprefix("aten::").removesuffix("_")
    return next((group for group, names in GROUPS.items() if re.fullmatch(names, bare)), OTHER_OPERATORS)


def _accumulating(_: Any, left: torch.Size, right: torch.Size, *args: Any, **kwargs: Any) -> int:
    return 2 * math.prod(left) * right[-1]


class Meter:
    """Sums over any number of `with` blocks. Counting slows the code, so one block cannot do both."""

    def __init__(self) -> None:
        self.flops = 0
        self.seconds: Counter[str] = Counter()

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        """Count the operations of dense matrix products, forward and backward."""
        aten = torch.ops.aten
        uncounted = {
            aten.addmm_: _accumulating,
            aten.baddbmm_: _accumulating,
            aten._addmm_activation: _accumulating,
            aten.mv: lambda matrix, *args, **kwargs: 2 * math.prod(matrix),
            aten.addmv: lambda _, matrix, *args, **kwargs: 2 * math.prod(matrix),
        }
        with FlopCounterMode(display=False, custom_mapping=uncounted) as counter:
            yield
        self.flops += counter.get_total_flops()

    @contextlib.contextmanager
    def profiling(self) -> Iterator[None]:
        with profile(activities=[ProfilerActivity.CPU], acc_events=True) as profiler:
            started = time.perf_counter()
            yield
            spent = {OUTSIDE: time.perf_counter() - started}
        for operator in profiler.key_averages():
            if (group := group_of(operator.key)) != OUTSIDE:
                spent[group] = spent.get(group, 0) + operator.self_cpu_time_total / 1e6
                spent[OUTSIDE] -= operator.self_cpu_time_total / 1e6
        self.seconds.update(spent)

    def shares(self) -> dict[str, float]:
        """Of the profiled time, by the operators' self time, largest first."""
        return {group: seconds / self.seconds.total() for group, seconds in self.seconds.most_common()}
