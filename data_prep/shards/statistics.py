"""Figures about a sorted stream: feature moments, distinct pairs, duplicates and the surprise index."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from data_prep.arrays import distinct, find, pair_keys, row_keys, run_starts
from data_prep.shards.sorting import EventColumns, SortedEvents
from data_prep.shards.splits import Splits

BLOCK_ROWS = 2**19


class Moments:
    """Mean and standard deviation of each column, over rows that come in blocks."""

    def __init__(self, width: int) -> None:
        self._count = 0
        self._origin, self._sum, self._squares = np.zeros((3, width))

    def add(self, rows: np.ndarray) -> None:
        if not rows.size:
            return
        if not self._count:  # Measuring from a value of the column keeps the variance from cancelling.
            self._origin = rows[0].astype(np.float64)
        for start in range(0, len(rows), 8192):  # Small enough to stay in the cache.
            columns = np.array(rows[start : start + 8192].T, dtype=np.float64, order="C")
            columns -= self._origin[:, None]
            self._sum += columns.sum(axis=1)
            self._squares += np.square(columns, out=columns).sum(axis=1)
        self._count += len(rows)

    def result(self) -> tuple[list[float], list[float]]:
        offset, squares = self._sum / max(self._count, 1), self._squares / max(self._count, 1)
        return (self._origin + offset).tolist(), np.sqrt(np.maximum(squares - offset**2, 0)).tolist()


@dataclass(frozen=True)
class Survey:
    train_pairs: np.ndarray  #: The distinct `pair_keys` of the training split, sorted.
    min_dst: int
    max_dst: int
    figures: dict[str, Any]  #: For the manifest's summary.


def survey(events: SortedEvents, splits: Splits) -> Survey:
    """One pass over the stream. It holds 8 bytes for each distinct pair of each split."""
    duplicates = self_loops = times = max_dst = 0
    min_dst = 2**31
    pairs = []
    for split in splits:
        found = [np.empty(0, np.int64)]
        for block in events.blocks(split, BLOCK_ROWS):
            new_time = run_starts(block.t)
            times += int(np.count_nonzero(new_time))
            duplicates += _duplicates(block, new_time)
            self_loops += int(np.count_nonzero(block.src == block.dst))
            min_dst, max_dst = min(min_dst, int(block.dst.min())), max(max_dst, int(block.dst.max()))
            found.append(distinct(pair_keys(block.src, block.dst)))
            if sum(map(len, found[1:])) > max(len(found[0]), 8 * BLOCK_ROWS):
                found = [_union(found)]
        pairs.append(_union(found))
    for start in {splits.val.start, splits.test.start} - {events.count}:  # Given splits may share a time.
        times -= events.time_at(start - 1) == events.time_at(start)
    train, val, test = pairs
    known = find(train, test)[1] | find(val, test)[1]
    figures = {
        "distinct_times": times,
        "duplicates": duplicates,
        "self_loops": self_loops,
        # As in py-tgb's statistics.
        "surprise_index": int(np.count_nonzero(~known)) / len(splits.test) if splits.test else None,
    }
    return Survey(train, min_dst, max_dst, figures)


def _union(pieces: list[np.ndarray]) -> np.ndarray:
    """Empties the list first, so that the keys are never held three times."""
    keys = np.concatenate(pieces)
    pieces.clear()
    return distinct(keys)


def _duplicates(block: EventColumns, new_time: np.ndarray) -> int:
    """Events with the source, destination and time of an earlier one."""
    keys = row_keys(np.cumsum(new_time), block.src, block.dst)
    return len(keys) - len(distinct(keys))
