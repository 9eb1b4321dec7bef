"""The workers of a run. This is the one module that calls `torch.distributed`."""

import contextlib
import datetime
import itertools
import math
import os
import time
import weakref
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from tncn_dist.engine.pulse import meet_after
from tncn_dist.engine.scheduling import calm_gloo


class PeerError(RuntimeError):
    """Another worker died or hung. Unlike a `RunError`, a restart may cure it."""


# The collectives of a step are operators, so that a recording of the step holds them.
_groups: "weakref.WeakValueDictionary[int, Group]" = weakref.WeakValueDictionary()
_operators = torch.library.Library("tncn", "FRAGMENT")
for _name, _arguments in {
    "all_reduce": "Tensor(a!) tensor",
    "start_gather": "Tensor(a!) everyone, Tensor mine",
    "finish_gather": "Tensor(a!) everyone",
}.items():
    _operators.define(f"{_name}(int group, {_arguments}) -> ()")
    _operators.impl(
        _name,
        lambda group, *arguments, method=f"_{_name}": getattr(_groups[group], method)(*arguments),
        "CompositeExplicitAutograd",
    )
#: NCCL's own account of a fault follows these words, whose case differs between PyTorch's back ends.
NCCL_ACCOUNT = "last error"


def cause_of(error: BaseException) -> str:
    """A collective's error in one line. NCCL puts what really went wrong in the later ones."""
    first, *rest = str(error).strip().splitlines() or [repr(error)]
    details = [line.strip() for line in rest if line.strip()] if "NCCL" in str(error) else []
    details = list(itertools.takewhile(lambda line: not line.startswith("Exception raised from"), details))
    return " ".join([first.partition(" This is typically")[0], *details])


class Group:
    """One worker's view of the group. With a size of one, no collective is called."""

    def __init__(self, device: torch.device, rank: int = 0, size: int = 1) -> None:
        self.device, self.rank, self.size = device, rank, size
        self.collectives = 0
        self.bytes = 0  #: Size of the collectives' results, summed.
        self._seconds = 0.0
        self._cuda_spans: list[tuple[torch.cuda.Event, torch.cuda.Event]] = []
        self.timeout = math.inf  #: Seconds after which `wait_for` gives up.
        self._muted = False
        self._gathering: dict[int, dist.Work] = {}  # by the address of the result
        _groups[id(self)] = self

    @classmethod
    def current(cls, device: torch.device) -> "Group":
        """The process group that the launcher has set up."""
        calm_gloo()
        # To register a graph's buffers, NCCL has the workers meet during the capture. One whose capture had
        # failed would never come, and the others could not fall back.
        os.environ.setdefault("NCCL_GRAPH_REGISTER", "0")
        return cls(device, dist.get_rank(), dist.get_world_size())

    @classmethod
    def connect(cls, device: torch.device, rank: int, size: int, address: str, timeout: float) -> "Group":
        """Set up a group without Ray, for processes that someone else has started."""
        # Left to itself, PyTorch may take the GPU whose index follows from the rank.
        backend, gpu = ("nccl", device) if device.type == "cuda" else ("gloo", None)
        dist.init_process_group(
            backend, address, datetime.timedelta(seconds=timeout), size, rank, device_id=gpu
        )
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

    def wait_for(self, event: torch.cuda.Event | None = None) -> None:
        """Wait until a GPU has reached the event, or has done all that it was given.

        Call this before anything else that waits for a replay. PyTorch's watchdog does not see the
        collectives inside a CUDA graph, so any other wait for a hung peer would never end.
        """
        if event is None and self.device.type == "cuda":
            event = self._cuda_mark()
        deadline = time.monotonic() + self.timeout
        while event is not None and not event.query():
            if time.monotonic() > deadline:
                raise PeerError(
                    f"worker {self.rank} lost a peer, which died or hung: "
                    f"its GPU has not finished a step in {self.timeout:g} s"
                )
            time.sleep(1e-3)

    def my_part(self, count: int) -> slice:
        """This worker's part of `count` items. The last workers' parts may be shorter, or empty."""
        each = -(-count // self.size)
        return slice(min(self.rank * each, count), min((self.rank + 1) * each, count))

    def sum_(self, tensor: Tensor) -> None:
        if self.size > 1:
            torch.ops.tncn.all_reduce(id(self), tensor)

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        """Inside, no other worker is met: sums stay this worker's own, and it copies its rows for theirs."""
        before, self._muted = self._muted, True
        try:
            yield
        finally:
            self._muted = before

    def gather(self, values: Tensor) -> list[list[int]]:
        """Every worker's int64 vector, on the host."""
        everyone = values.new_empty(self.size * values.shape[0]) if self.size > 1 else values
        if self._muted:
            everyone = values.repeat(self.size)
        elif self.size > 1:
            with self._collective(everyone):
                dist.all_gather_single(everyone, values)
        return everyone.view(self.size, -1).tolist()

    def from_rank_zero(self, value: int) -> int:
        """The value of worker 0. No worker goes on before all have asked."""
        return self.gather(torch.tensor([value], device=self.device))[0][0]

    def all_agree(self, mine: bool) -> bool:
        return self.each_alone(lambda: None if mine else "no") is None

    def each_alone(
        self, work: Callable[[], str | None], still_busy: Callable[[], None] = lambda: None
    ) -> str | None:
        """All do work that meets no other worker, and may take any time. Returns the first one's message."""
        rank, size = (0, 1) if self._muted else (self.rank, self.size)
        store = dist.group.WORLD.get_group_store() if size > 1 and dist.group.WORLD else None
        try:
            messages = meet_after(lambda: work() or "", store, rank, size, self.timeout, still_busy)
        except (TimeoutError, dist.DistError) as error:
            raise PeerError(f"worker {rank} lost a peer, which died or hung: {cause_of(error)}") from error
        named = (f"worker {rank}: {text}" if size > 1 else text for rank, text in enumerate(messages) if text)
        return next(named, None)

    def gather_rows(self, parts: Sequence[Tensor], count: int) -> Callable[[], list[Tensor]]:
        """Start one all-gather of tables whose `count` rows `my_part` has split. Call the result to end it.

        The tables travel side by side as raw 32-bit words, so ids and times stay integers.
        """
        widths = [math.prod(part.shape[1:]) * part.itemsize // 4 for part in parts]
        if self.size == 1 or not any(widths):
            return lambda: [s if self.size == 1 else s.new_empty(count, *s.shape[1:]) for s in parts]
        # Each table starts at a multiple of 16 bytes, so that it can be read where it lies, in wide items.
        starts = [0, *itertools.accumulate(width + -width % 4 for width in widths)]
        each = -(-count // self.size)
        mine = torch.zeros(each, starts[-1], dtype=torch.int32, device=self.device)
        everyone = mine.new_empty(self.size * each, starts[-1])

        def tables(words: Tensor) -> list[Tensor]:
            return [
                words[:, start : start + width].view(part.dtype).view(words.shape[0], *part.shape[1:])
                if width and words.shape[0]
                else part.new_empty(words.shape[0], *part.shape[1:])
                for part, start, width in zip(parts, starts, widths, strict=False)
            ]

        for place, part in zip(tables(mine[: parts[0].shape[0]]), parts, strict=True):
            place.copy_(part)
        torch.ops.tncn.start_gather(id(self), everyone, mine)

        def finish() -> list[Tensor]:
            torch.ops.tncn.finish_gather(id(self), everyone)
            return tables(everyone[:count])

        return finish

    def abandon_gathers(self) -> None:
        """After a step has failed in a capture, which cannot end while NCCL's stream is part of it."""
        while self._gathering:
            with contextlib.suppress(RuntimeError):
                self._gathering.popitem()[1].wait()

    def _all_reduce(self, tensor: Tensor) -> None:
        with self._collective(tensor):
            if not self._muted:
                dist.all_reduce(tensor)

    def _start_gather(self, everyone: Tensor, mine: Tensor) -> None:
        with self._collective(everyone):
            if self._muted:
                everyone.view(self.size, *mine.shape).copy_(mine)
            else:
                self._gathering[everyone.data_ptr()] = dist.all_gather_single(everyone, mine, async_op=True)

    def _finish_gather(self, everyone: Tensor) -> None:
        with self._collective():
            if not self._muted:
                self._gathering.pop(everyone.data_ptr()).wait()

    @contextlib.contextmanager
    def _collective(self, result: Tensor | None = None) -> Iterator[None]:
        if result is not None:
            self.collectives += 1
            self.bytes += result.nbytes
        on_cuda, started = self.device.type == "cuda", time.perf_counter()
        # A CUDA graph can hold no timer, so its collectives count as computing.
        start = self._cuda_mark() if on_cuda and not torch.cuda.is_current_stream_capturing() else None
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            has_account = NCCL_ACCOUNT in str(error).lower()
            what = "failed in a collective" if has_account else "lost a peer, which died or hung"
            raise PeerError(f"worker {self.rank} {what}: {cause_of(error)}") from error
        if start is not None:
            self._cuda_spans.append((start, self._cuda_mark()))
        elif not on_cuda:
            self._seconds += time.perf_counter() - started

    def _cuda_mark(self) -> torch.cuda.Event:
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self.device))
        return event
