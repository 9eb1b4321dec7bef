"""The user's own evaluation negatives, put in event order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.arrays import offsets_of, row_keys
from data_prep.raw import RawStream
from data_prep.shards.numbering import Nodes
from data_prep.shards.sorting import EventColumns, SortedEvents
from data_prep.shards.splits import Splits
from data_prep.shards.statistics import Survey
from tncn_dist.errors import DataError

CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class GivenNegatives:
    #: `src`, `dst`, `t` and a list of `negatives`. Several rows may belong to one event. Where `dst` is
    #: empty, the source and the time alone tell the event.
    rows: pa.Table
    stream: RawStream  #: It receives the notes.
    shown: Callable[[int], str]  #: Words a time.

    def describe(self) -> dict[str, object]:
        return {"kind": "given"}

    def lists(self, events: SortedEvents, splits: Splits, survey: Survey, nodes: Nodes) -> Iterator[pa.Array]:
        wanted = events.read(splits.val.start, events.count, features=False)
        order, starts, counts = self._rows_of(wanted, nodes)
        lists = self.rows["negatives"].take(order).combine_chunks()
        offsets, ids = offsets_of(lists.value_lengths().to_numpy()), lists.flatten()
        numbers = nodes.numbers(ids, "dst")
        firsts, lengths = offsets[starts], offsets[starts + counts] - offsets[starts]
        if not lengths.all():
            raise DataError(
                f"--negatives-from has no negatives for {np.count_nonzero(lengths == 0):,} of the "
                f"{len(lengths):,} validation and test events, such as "
                f"{self._event(wanted, int(lengths.argmin()), nodes)}. Were they made for other splits? "
                "--split, --val-from and --test-from place those"
            )
        step, own = max(CHUNK_VALUES // int(lengths.max()), 1), 0
        for start in range(0, len(lengths), step):
            some = lengths[start : start + step]
            rows = np.arange(start, start + len(some)).repeat(some)
            places = firsts[rows] + np.arange(len(rows)) - offsets_of(some)[rows - start]
            if (is_unknown := numbers[places] < 0).any():
                first = int(is_unknown.argmax())
                raise DataError(
                    f"--negatives-from gives {self._event(wanted, int(rows[first]), nodes)} the negative "
                    f"{ids[int(places[first])].as_py()!r}, which is no destination of the input: remove it, "
                    "or give it a row in --destination-features"
                )
            own += len(np.unique(rows[numbers[places] == wanted.dst[rows]]))
            yield pa.LargeListArray.from_arrays(offsets_of(some), numbers[places].astype(np.int32))
        self._tell_of_true(own, len(lengths))

    def _rows_of(self, wanted: EventColumns, nodes: Nodes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An order of the rows; and for each event, where its rows begin in that order, and their count."""
        src, dst = (nodes.numbers(self.rows[role].combine_chunks(), role) for role in ("src", "dst"))
        keyed = [(self.rows["t"].to_numpy(), wanted.t), (src, wanted.src), (dst, wanted.dst)]
        if pc.all(pc.equal(self.rows["dst"], "")).as_py():
            keyed.pop()
        given, keys = np.split(row_keys(*map(np.concatenate, keyed)), [len(src)])
        order = np.argsort(given, kind="stable")
        starts, stops = (np.searchsorted(given[order], keys, side) for side in ("left", "right"))
        if unused := np.count_nonzero(~np.isin(given, keys)):
            self.stream.left_out.append(
                f"{unused:,} row(s) of --negatives-from: they are of no validation or test event."
            )

        # Equal events share their rows, unless there are as many for each of them as other events have.
        by_key = np.argsort(keys, kind="stable")
        first, last = (np.searchsorted(keys[by_key], keys, side) for side in ("left", "right"))
        turn, equals, counts = np.argsort(by_key) - first, last - first, stops - starts
        usual = int(np.median((counts // equals)[equals == equals.min()]))
        is_divided = counts == equals * usual
        return order, starts + is_divided * turn * usual, np.where(is_divided, usual, counts)

    def _event(self, events: EventColumns, row: int, nodes: Nodes) -> str:
        src, dst = (nodes.ids[int(side[row])].as_py() for side in (events.src, events.dst))
        return f"the event from {src!r} to {dst!r} at {self.shown(int(events.t[row]))}"

    def _tell_of_true(self, count: int, events: int) -> None:
        problem = f"--negatives-from lists the true destination for {count:,} of {events:,} events"
        if 2 * count > events:
            raise DataError(f"{problem}: give only false destinations")
        if count:
            self.stream.warnings.append(f"{problem}. It was kept there, and counts as a tie.")
