"""An open table whose columns are chosen, read as batches of events."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from data_prep.edgelist import calendar, looks, times
from data_prep.edgelist.attributes import Attributes
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.features import Features
from data_prep.edgelist.id_lists import IdLists, pairs_of
from data_prep.edgelist.ids import has_floats, odd_one, read_ids, whole_columns
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.skipping import BadRows
from data_prep.edgelist.table import Column, InputTable, row_texts
from tncn_dist.errors import DataError

#: Where each row stands in the input: "edges.csv, line" and 7, for instance.
PLACES = [("origin", pa.dictionary(pa.int32(), pa.string())), ("place", pa.int64())]
_MOST_SUMMARIES = 3  #: Rows of totals or units in one file. More are a fault of its events.
Result = TypeVar("Result")


class Extra(Protocol):
    """What an event has beside its nodes and its time."""

    @property
    def name(self) -> str: ...

    @property
    def indices(self) -> list[int]:
        """The columns that it is read from."""

    def read(self, cells: Sequence[Column], rows: Column) -> pa.Array:
        """A value for each of the `rows`, from the `cells` of those columns."""


class EventReader:
    def __init__(
        self,
        table: InputTable,
        options: ReadOptions,
        roles: Roles,
        extras: Sequence[Extra] = (),
        earlier: dict[str, Any] | None = None,
    ) -> None:
        """`earlier` is `manifest.source` of the file that this one continues."""
        earlier = earlier or {}
        self.table, self.options, self.roles, self._extras = table, options, roles, extras
        self._indices = [*roles.used, *(index for extra in extras for index in extra.indices)]
        table.skipped.allowed = bool(options.skip_bad_rows)
        # One flag for each column, or one for both, as the first release recorded it.
        whole = earlier.get("whole_columns") or [earlier.get("whole_ids")] * 2
        self.whole = (
            whole_columns(table.sample[roles.src], table.sample[roles.dst]) if None in whole else whole
        )
        self._is_first = not earlier
        self._summaries: Counter[str] = Counter()  # By file.
        marks = earlier.get("id_separators", ["" if earlier else None] * 2)
        marks = marks if options.id_mark is None else [options.id_mark] * 2
        self.lists = [
            IdLists(table, roles.src, roles.dst, marks[0]),
            IdLists(table, roles.dst, roles.src, marks[1]),
        ]
        # Times that do not show their decimal mark follow the features.
        readers = (extra.reader for extra in extras if isinstance(extra, Features))
        usual = next((own.decimal for own in readers if isinstance(own, Attributes)), None) or earlier.get(
            "decimal"
        )
        self.numbers = NumberReader.for_columns(table, roles.time[:1], options.decimal, usual)
        self.units: list[str] = []  #: What each column of the time holds.
        self._usual_units = (earlier.get("time") or {}).get("parts", ())

    def survey(self, time_format: str | None, usual_order: str | None = None) -> times.TimeReading:
        """The first pass. It reads only the times, unless the other cells may cause a row to be skipped."""
        skipping = bool(self.options.skip_bad_rows)
        is_pattern = times.pattern_in(time_format)
        self.units = [] if is_pattern else calendar.units(self.table, self.roles.time, self._usual_units)
        survey = times.Survey(time_format, self.numbers[0], usual_order, skipping)

        def check_all(columns: list[Column]) -> None:
            self._batch(columns, None, 0)
            survey.add(self._time(columns[2:]))

        def check_times(columns: list[Column]) -> None:
            if (is_empty := columns[0].empty).any():  # The next pass sees whether these rows are events.
                columns = [column.where(~is_empty) for column in columns]
            if not is_empty.all():
                survey.add(self._time(columns))

        self.table.skipped.restart()
        if skipping:
            list(self._pass(self._indices, check_all))
        else:
            list(self._pass(self.roles.time, check_times))
        return survey.result()

    def batches(
        self, reading: times.TimeReading | None, shift: int, places: bool = False
    ) -> Iterator[pa.RecordBatch]:
        """Columns src and dst; with a `reading`, t times 10**shift; the extras; and maybe `PLACES`."""

        def read(columns: list[Column]) -> pa.RecordBatch:
            batch, ends, rows = self._batch(columns, reading, shift)
            self._note_ids(ends)
            if places:
                zeros = np.zeros(len(batch["src"]), np.int32)
                batch["origin"] = pa.DictionaryArray.from_arrays(zeros, [columns[0].origin])
                batch["place"] = columns[0].places[rows].astype(np.int64)
            return pa.record_batch(batch)

        self.table.skipped.restart(with_file=bool(self.options.skip_bad_rows) and not places)
        return self._pass(self._indices, read, self._without_summaries)

    def _without_summaries(self, columns: list[Column]) -> list[Column]:
        """A row of totals or units has no time, and for nodes at most a word that is no other row's id."""
        sample = [self.table.sample[index] for index in self.roles.used[:2]]
        if not self.roles.time or self.options.skip_bad_rows or len(sample[0]) < looks.ENOUGH_ROWS:
            return columns
        keep, origin = np.ones(len(columns[0].places), bool), columns[0].origin
        for row in np.flatnonzero(columns[2].empty)[: _MOST_SUMMARIES - self._summaries[origin]].tolist():
            words = [cell for column in columns[:2] if (cell := column.cell(row))]
            has_id = any(looks.is_value(word) or [*sample[0], *sample[1]].count(word) > 1 for word in words)
            if len(words) < 2 and not has_id:
                keep[row], place = False, f"{origin} {columns[0].places[row]}"
                self._summaries[origin] += 1
                self.table.left_out.add(
                    place, "a row without a time or a pair of nodes, such as one of totals"
                )
        return columns if keep.all() else [column.where(keep) for column in columns]

    def _pass(
        self,
        indices: list[int],
        read: Callable[[list[Column]], Result],
        tidy: Callable[[list[Column]], list[Column]] = list,
    ) -> Iterator[Result]:
        """`read` of each chunk. Where it finds bad rows that may be skipped, it runs again without them."""
        skipped, kept = self.table.skipped, 0
        for columns in map(tidy, self.table.chunks(indices)):
            while len(columns[0].places):
                try:
                    result = read(columns)
                except BadRows as error:
                    bad = np.isin(columns[0].places, error.places)
                    if not (skipped.allowed or kept) and 2 * bad.sum() > len(bad) > 9:
                        raise DataError(str(error)) from None  # Skipping would be refused in turn.
                    skipped.add(error, columns[0].origin, row_texts([one.where(bad) for one in columns]))
                    columns = [column.where(~bad) for column in columns]
                else:
                    kept += len(columns[0].places)
                    yield result
                    break
            skipped.flush()
        skipped.flush()
        skipped.check_share(self.table.label, kept)

    def _time(self, columns: list[Column]) -> Column:
        return calendar.joined(columns[: len(self.roles.time)], self.units)

    def _batch(
        self, columns: list[Column], reading: times.TimeReading | None, shift: int
    ) -> tuple[dict[str, Any], list[Column], np.ndarray | slice]:
        """The events; the cells of their sources and destinations; and the row that each event comes from."""
        ends, counts = zip(
            *(own.split(cells) for own, cells in zip(self.lists, columns, strict=False)), strict=True
        )
        flags = self.options.src, self.options.dst
        src, dst = (
            # A model looks an id up as it is written, before it tries plain spaces.
            read_ids(cells, whole, flag is not None, plain=self._is_first)
            for cells, whole, flag in zip(ends, self.whole, flags, strict=True)
        )
        rows: np.ndarray | slice = slice(None)
        if any(own is not None for own in counts):
            rows, first, second = pairs_of(columns[1], counts)
            src, dst = src.take(first), dst.take(second)
        batch: dict[str, Any] = {"src": src, "dst": dst}
        if reading:
            batch["t"] = times.convert(self._time(columns[2:]), reading, shift, self.numbers[0])[rows]
        rest = iter(columns[len(self.roles.used) :])
        for extra in self._extras:
            values = extra.read([next(rest) for _ in extra.indices], columns[0])
            batch[extra.name] = values if isinstance(rows, slice) else values.take(rows)
        return batch, list(ends), rows

    def _note_ids(self, columns: list[Column]) -> None:
        notes = self.table.notes
        if any(whole and has_floats(column) for whole, column in zip(self.whole, columns, strict=True)):
            notes["floats"] = "Ids written like 7.0 were read as 7."
        if "odd" not in notes and (odd := odd_one(columns[0]) or odd_one(columns[1])):
            notes["odd"] = f"Most ids are numbers, and the others were kept as text, such as {odd}."
