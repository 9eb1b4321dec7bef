"""TGB's own evaluation negatives, put in event order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from data_prep.arrays import find, row_keys
from data_prep.shards.numbering import Nodes
from data_prep.shards.sorting import EventColumns, SortedEvents
from data_prep.shards.splits import Splits
from data_prep.shards.statistics import Survey
from data_prep.tgb_data.catalogue import Dataset
from data_prep.tgb_data.unpickling import read_negatives
from tncn_dist.errors import DataError

CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class OfficialNegatives:
    dataset: Dataset
    dated: bool = False  #: Whether the edge list gives dates, not Unix times.

    def describe(self) -> dict[str, object]:
        return {"kind": "official"}

    def lists(self, events: SortedEvents, splits: Splits, survey: Survey, nodes: Nodes) -> Iterator[pa.Array]:
        yield from self._of_split("val", events, splits.val, len(nodes.ids))
        yield from self._of_split("test", events, splits.test, len(nodes.ids))

    def _of_split(self, split: str, events: SortedEvents, span: range, num_nodes: int) -> Iterator[pa.Array]:
        path = self.dataset.negatives(split)
        keys, offsets, values = read_negatives(path)
        for node in (values.min(initial=0), values.max(initial=0)):
            if not 0 <= node < num_nodes:
                raise DataError(
                    f"{path} names node {node}, but there are {num_nodes:,} nodes. {self._cause()}"
                )
        lists = pa.LargeListArray.from_arrays(offsets, values)
        usable = np.flatnonzero(np.diff(offsets))
        by_time = usable[np.argsort(keys[usable, 2], kind="stable")]
        times = keys[by_time, 2]
        rows = max(CHUNK_VALUES // int(np.diff(offsets).max(initial=1)), 1)

        done = span.start
        for block in events.blocks(span, rows):
            candidates = by_time[times.searchsorted(block.t[0]) : times.searchsorted(block.t[-1], "right")]
            places, found = _match(keys[candidates], block)
            if not found.all():
                row = int(found.argmin())
                raise DataError(
                    f"{path} has no negatives for event {done + row:,} (source {block.src[row]}, destination "
                    f"{block.dst[row]}, time {block.t[row]}, in py-tgb's numbering). {self._cause()}"
                )
            for start in range(0, len(places), rows):
                yield lists.take(candidates[places[start : start + rows]])
            done += len(places)

    def _cause(self) -> str:
        mismatch = (
            "The edge list and the negatives are probably of different versions of the data set, or the "
            f"edge list is cut short: delete {self.dataset.folder} to download version "
            f"{self.dataset.version} again."
        )
        zone = (
            "The edge list holds dates, which are read as midnight UTC, and the negatives may have been made "
            "in another time zone: use the edge list that holds Unix times. "
        )
        return zone + mismatch if self.dated else mismatch


def _match(keys: np.ndarray, block: EventColumns) -> tuple[np.ndarray, np.ndarray]:
    """For each event, its row in `keys`, and whether it has one."""
    columns = zip(keys.T[::-1], (block.t, block.dst, block.src), strict=True)
    known, wanted = np.split(row_keys(*map(np.concatenate, columns)), [len(keys)])
    order = np.argsort(known)
    places, found = find(known[order], wanted)
    return (order[places] if found.all() else places), found
