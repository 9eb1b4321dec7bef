"""The workers of a run. This is the one module that calls `torch.distributed`."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from tncn_dist.engine.scheduling import calm_gloo


class PeerError(RuntimeError):
    """Another worker died or hung. Unlike a `RunError`, a restart may cure it."""


class Group:
    """One worker's view of the group. With a size of one, no collective is called."""

    def __init__(self, device: torch.device, rank: int = 0, size: int = 1) -> None:
        self.device, self.rank, self.size = device, rank, size
        self.collectives = 0
        self.bytes = 0  #: Size of the collectives' results, summed.
        self._seconds = 0.0
        self._cuda_spans: list[tuple[torch.cuda.Event, torch.cuda.Event]] = []

    @classmethod
    def current(cls, device: torch.device) -> "Group":
        """The process group that the launcher has set up."""
        calm_gloo()
        return cls(device, dist.get_rank(), dist.get_world_size())

    @classmethod
    def connect(cls, device: torch.device, rank: int, size: int, address: str, timeout: float) -> "Group":
        """Set up a group without Ray, for processes that someone else has started."""
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, address, datetime.timedelta(seconds=timeout), size, rank)
        return cls.current(device)

    def close(self) -> None:
        if dist.is_initialized():
            dist.destroy_process_group()

    @property
    def seconds(self) -> float:
        """Time spent in collectives and waiting for them. On CUDA, reading it waits for the device."""
        for start, end in self._cuda_spans:
            end.synchronize()
            self._seconds += start.elapsed_time(end) / 1000
        self._cuda_spans.clear()
        return self._seconds

    def share(self, count: int) -> slice:
        """This worker's part of `count` items. The last workers' parts may be shorter, or empty."""
        each = -(-count // self.size)
        return slice(min(self.rank * each, count), min((self.rank + 1) * each, count))

    def sum_(self, tensor: Tensor) -> None:
        if self.size > 1:
            with self._collective(tensor):
                dist.all_reduce(tensor)

    def gather(self, values: Tensor) -> list[list[int]]:
        """Every worker's int64 vector, on the host."""
        everyone = values.new_empty(self.size * values.shape[0]) if self.size > 1 else values
        if self.size > 1:
            with self._collective(everyone):
                dist.all_gather_single(everyone, values)
        return everyone.view(self.size, -1).tolist()

    def from_rank_zero(self, value: int) -> int:
        """The value of worker 0. No worker goes on before all have asked."""
        return self.gather(torch.tensor([value], device=self.device))[0][0]

    def gather_rows(self, shares: Sequence[Tensor], count: int) -> Callable[[], list[Tensor]]:
        """Start one all-gather of tables whose `count` rows were split by `share`; call the result to end it.

        The tables travel side by side as raw 32-bit words, so ids and times stay integers.
        """
        if self.size == 1:
            return lambda: list(shares)
        sent = [table for table in shares if table.shape[1:].numel()]
        words = [table.flatten(1).view(torch.int32) for table in sent]
        widths, each = [word.shape[1] for word in words], -(-count // self.size)
        packed = torch.cat(words, 1)
        if packed.shape[0] < each:
            packed = torch.cat([packed, packed.new_zeros(each - packed.shape[0], packed.shape[1])])
        everyone = packed.new_empty(self.size * each, packed.shape[1])
        with self._collective(everyone):
            work = dist.all_gather_single(everyone, packed, async_op=True)

        def finish() -> list[Tensor]:
            with self._collective():
                work.wait()
            columns, tables = iter(everyone[:count].split(widths, 1)), []
            for share in shares:
                table = share.new_empty(count, *share.shape[1:])
                if table.numel():
                    table.flatten(1).view(torch.int32).copy_(next(columns))
                tables.append(table)
            return tables

        return finish

    @contextlib.contextmanager
    def _collective(self, result: Tensor | None = None) -> Iterator[None]:
        if result is not None:
            self.collectives += 1
            self.bytes += result.nbytes
        on_cuda, started = self.device.type == "cuda", time.perf_counter()
        start = self._cuda_mark() if on_cuda else None
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[0].partition(" This is typically")[0]
            raise PeerError(f"worker {self.rank} lost a peer, which died or hung: {cause}") from error
        if start is None:
            self._seconds += time.perf_counter() - started
        else:
            self._cuda_spans.append((start, self._cuda_mark()))

    def _cuda_mark(self) -> torch.cuda.Event:
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self.device))
        return event
