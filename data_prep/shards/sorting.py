"""A stable sort by time that keeps the events on disk, and reads any range of the sorted order."""

import bisect
import contextlib
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class EventColumns(NamedTuple):
    src: np.ndarray  #: [n] int32
    dst: np.ndarray  #: [n] int32
    t: np.ndarray  #: [n] int64
    features: np.ndarray  #: [n, width] float32

    def in_time_order(self) -> "EventColumns":
        if (self.t[1:] >= self.t[:-1]).all():
            return self
        order = np.argsort(self.t, kind="stable")
        return EventColumns(*(column.take(order, axis=0) for column in self))


class Span(NamedTuple):
    """Some events: how many, and their first and last time."""

    events: int
    first: int
    last: int


class SortedEvents(contextlib.AbstractContextManager["SortedEvents"]):
    """Events added in any order, and read in time order; equal times keep the order of adding.

    Events may be added with a *rank*, which then comes before that order.

    Each chunk is sorted and appended to one scratch file a column. A chunk that starts no earlier than the
    last one ended continues its run, so sorted input makes a single run. A read finds its slice of every
    run by bisection, and merges those slices alone. The files have no names: not even a kill leaves them.
    """

    def __init__(self, scratch: str | None = None) -> None:
        self._closing = contextlib.ExitStack()
        self._files = [
            self._closing.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
            for _ in EventColumns._fields
        ]
        self._run_starts: list[int] = []
        self._run_ranks: list[int] = []
        self._latest_added = 0
        self._labels: tuple[np.ndarray, np.ndarray] | None = None
        self.count = 0
        self.width = 0  #: Features an event.
        self.first_time = 2**63
        self.last_time = -(2**63)
        self.was_sorted = True  #: Whether the events were added in time order.

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def add(self, events: EventColumns, rank: int = 0) -> None:
        """Append a chunk of at least one event. All adding comes before any reading."""
        ordered = events.in_time_order()
        first, last = int(ordered.t[0]), int(ordered.t[-1])
        goes_back = bool(self.count) and first < self._latest_added
        if not self.count or goes_back or rank != self._run_ranks[-1]:
            self._run_starts.append(self.count)
            self._run_ranks.append(rank)
        is_by_rank = self._run_ranks == sorted(self._run_ranks)
        self.was_sorted = self.was_sorted and ordered is events and not goes_back and is_by_rank
        for file, column, dtype in zip(self._files, ordered, ("i4", "i4", "i8", "f4"), strict=True):
            file.write(np.ascontiguousarray(column, dtype=dtype).reshape(-1).data)
            file.flush()
        self.count += len(ordered.t)
        self.width = ordered.features.shape[1]
        self._latest_added = last
        self.first_time, self.last_time = min(self.first_time, first), max(self.last_time, last)

    def relabel(self, sources: np.ndarray, destinations: np.ndarray) -> None:
        """From now on, read source i as `sources[i]`, and destinations likewise."""
        self._labels = sources, destinations

    def shift_destinations(self, count: int) -> None:
        """After `relabel`: make room for that many more sources."""
        assert self._labels
        self._labels = self._labels[0], self._labels[1] + count

    def spans_by_rank(self) -> dict[int, Span]:
        spans: dict[int, Span] = {}
        for number, run in zip(self._run_order(), self._runs(), strict=True):
            first, last = int(run[0]), int(run[-1])
            known = spans.get(self._run_ranks[number], Span(0, first, last))
            spans[self._run_ranks[number]] = Span(
                known.events + len(run), min(known.first, first), max(known.last, last)
            )
        return spans

    def count_until(self, time: int) -> int:
        """The number of events at or before a time."""
        return _count_until(self._runs(), time)

    def time_at(self, index: int) -> int:
        """The time of the event at an index of the sorted order."""
        runs = self._runs()
        if len(runs) == 1:
            return int(runs[0][index])
        times = range(self.first_time, self.last_time + 1)
        return times[bisect.bisect_right(times, index, key=lambda time: _count_until(runs, time))]

    def read(self, start: int, stop: int, *, features: bool = True) -> EventColumns:
        """Events [start, stop) of the sorted order."""
        rows = stop - start
        events = EventColumns(
            np.empty(rows, np.int32),
            np.empty(rows, np.int32),
            np.empty(rows, np.int64),
            np.empty((rows, self.width if features else 0), np.float32),
        )
        filled = 0
        run_starts = [self._run_starts[number] for number in self._run_order()]
        for run_start, low, high in zip(run_starts, self._cut(start), self._cut(stop), strict=True):
            for file, column in zip(self._files, events, strict=True):
                if (target := column[filled : filled + high - low]).size:
                    file.seek((run_start + low) * target[:1].nbytes)
                    file.readinto(target.reshape(-1).data)
            filled += high - low
        if self._labels:
            sources, destinations = self._labels
            events = events._replace(src=sources.take(events.src), dst=destinations.take(events.dst))
        return events.in_time_order()

    def blocks(self, span: range, rows: int) -> Iterator[EventColumns]:
        """The events of a span without their features, about `rows` at a time; equal times stay together."""
        start = span.start
        while start < span.stop:
            stop = min(self.count_until(self.time_at(min(start + rows, span.stop) - 1)), span.stop)
            yield self.read(start, stop, features=False)
            start = stop

    def _runs(self) -> list[np.ndarray]:
        """The times of each run. Mapped anew for each question, so that pages do not pile up in memory."""
        times = np.asarray(np.memmap(self._files[2], dtype=np.int64, mode="r", shape=self.count))
        runs = np.split(times, self._run_starts[1:])
        return [runs[number] for number in self._run_order()]

    def _run_order(self) -> list[int]:
        return sorted(range(len(self._run_ranks)), key=self._run_ranks.__getitem__)

    def _cut(self, index: int) -> list[int]:
        """How many of the first `index` events each run holds."""
        runs = self._runs()
        if index == self.count:
            return [len(run) for run in runs]
        time = self.time_at(index)
        counts = [int(run.searchsorted(time)) for run in runs]
        ties = index - sum(counts)
        for number, run in enumerate(runs):
            taken = min(ties, int(run.searchsorted(time, "right")) - counts[number])
            counts[number] += taken
            ties -= taken
        return counts


def _count_until(runs: list[np.ndarray], time: int) -> int:
    return sum(int(run.searchsorted(time, "right")) for run in runs)
