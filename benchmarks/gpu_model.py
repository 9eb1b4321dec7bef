"""What a piece of PyTorch code would cost on a GPU, from its counted kernels, arithmetic and bytes.

This is a model, not a measurement. It counts the operators as they are, with no gain from fusion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.arithmetic import Meter
from tncn_dist.engine.group import Group

KERNEL_SECONDS = 3e-6  # inside a CUDA graph
LAUNCH_SECONDS = 12e-6  # of the host, for each operator outside a graph
FLOPS, MEMORY_BYTES = 10e12, 0.8e12  # a second, sustained in fp32: about half of an A100's peak
COLLECTIVE_SECONDS, LINK_BYTES = 50e-6, 100e9  # NVLink, within one node
UPLOAD_BYTES = 20e9  # a second, over PCIe 4
#: A radix sort of 64-bit keys goes over its data this often, each time with a kernel.
SORT_PASSES = 8
#: Of their first argument, only the rows that are named move.
LOOKUPS = ("index_select", "index_copy_", "scatter_reduce_", "index_add_")
LINK_PASSES = {"all_reduce": 2, "start_gather": 1}
FREE = ("empty", "new_empty", "empty_like", "_unsafe_view", "detach")

# PyTorch has no version of this operator for `meta`. It writes in place, and returns nothing.
torch.library.register_fake("aten::_fused_adam_.tensor_lr", lambda *args, **kwargs: None)


def _bytes(tensor: Tensor) -> int:
    """A broadcast dimension is read once."""
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return torch.Size(sizes).numel() * tensor.itemsize


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.bytes = self.link_bytes = self.collectives = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), func.__name__.partition(".")[0]
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, Tensor)]
        if func.namespace == "tncn":
            self.collectives += name != "finish_gather"
            self.link_bytes += tensors[0].nbytes * LINK_PASSES.get(name, 0)
        elif not (func.is_view or name in FREE) and any(
            x.numel() for x in tree_leaves(result) if torch.is_tensor(x)
        ):
            self._count(name, args, tensors)
        elif name.startswith(("_fused", "_foreach")):
            self._count(name, args, tensors * 2)
        return result

    def _count(self, name: str, args: tuple[Any, ...], tensors: list[Tensor]) -> None:
        moved, passes = sum(map(_bytes, tensors)), SORT_PASSES if name == "sort" and args[0].dim() == 1 else 1
        if name.startswith(LOOKUPS):
            moved = 2 * sum(_bytes(x) for x in tensors if x is not args[0])
        elif name.startswith("_embedding_bag"):  # a row for each index
            moved += args[1].numel() * args[0][0].nbytes - args[0].nbytes
        self.kernels += passes
        self.bytes += passes * moved


@dataclass(frozen=True)
class Cost:
    kernels: int
    flops: int
    bytes: int
    collectives: int
    link_bytes: int

    @classmethod
    def of(cls, work: Callable[[], object], group: Group) -> "Cost":
        meter = Meter()
        with group.muted(), meter.counting(), _Counter() as counter:
            work()
        return cls(counter.kernels, meter.flops, counter.bytes, counter.collectives, counter.link_bytes)

    @property
    def device_seconds(self) -> float:
        """In a graph. Nothing overlaps: launches, arithmetic, memory traffic and collectives add up."""
        exchange = self.collectives * COLLECTIVE_SECONDS + self.link_bytes / LINK_BYTES
        return self.kernels * KERNEL_SECONDS + self.flops / FLOPS + self.bytes / MEMORY_BYTES + exchange

    @property
    def eager_seconds(self) -> float:
        return max(self.kernels * LAUNCH_SECONDS, self.device_seconds)
