"""An open table whose columns are chosen, read as batches of events."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist import times
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.features import FeatureReader, Matrix
from data_prep.edgelist.ids import has_floats, odd_one, read_ids, whole_columns
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import Column, InputTable
from data_prep.edgelist.typed import as_lists

#: Where each row stands in the input: "edges.csv, line" and 7, for instance.
PLACES = [("origin", pa.dictionary(pa.int32(), pa.string())), ("place", pa.int64())]


def _joined(parts: list[Column]) -> Column:
    """A date, its time of day and its zone as one column."""
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        part.require("a time")
    return parts[0].holding(
        pc.binary_join_element_wise(*(part.values.cast(pa.string()) for part in parts), " ")
    )


class EventReader:
    def __init__(
        self,
        table: InputTable,
        options: ReadOptions,
        roles: Roles,
        features: list[int],
        matrix: Matrix | None = None,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        """With a `matrix`, `features` is the one column that names each event's row of it.

        `earlier` is `manifest.source` of the file that this one continues.
        """
        earlier = earlier or {}
        # One flag for both columns, as the first release recorded it, or one for each.
        whole = earlier.get("whole_columns") or [earlier.get("whole_ids")] * 2
        self.whole = (
            whole_columns(table.sample[roles.src], table.sample[roles.dst]) if None in whole else whole
        )
        self.table, self.options, self.roles, self.features, self.matrix = (
            table,
            options,
            roles,
            features,
            matrix,
        )
        self.numbers = NumberReader.for_columns(
            table, [*roles.time[:1], *features], options.decimal, earlier.get("decimal")
        )

    @property
    def decimal(self) -> str | None:
        return next((numbers.mark for numbers in self.numbers if numbers.mark), None)

    def survey(self, time_format: str | None, usual_order: str | None = None) -> times.TimeReading:
        chunks = map(_joined, self.table.chunks(self.roles.time))
        return times.survey(chunks, time_format, self.numbers[0], usual_order)

    def batches(
        self, reading: times.TimeReading | None, shift: int, places: bool = False
    ) -> Iterator[pa.RecordBatch]:
        """Columns src and dst; with a `reading`, t times 10**shift; any features; and maybe `PLACES`."""
        table, roles = self.table, self.roles
        features = FeatureReader(self.numbers[bool(roles.time) :])
        for columns in table.chunks([*roles.used, *self.features]):
            if any(whole and has_floats(column) for whole, column in zip(self.whole, columns, strict=False)):
                table.notes["floats"] = "Ids written like 7.0 were read as 7."
            if "odd" not in table.notes and (odd := odd_one(columns[0]) or odd_one(columns[1])):
                table.notes["odd"] = f"Most ids are numbers, and the others were kept as text, such as {odd}."
            batch: dict[str, Any] = {
                "src": read_ids(columns[0], self.whole[0], self.options.src is not None),
                "dst": read_ids(columns[1], self.whole[1], self.options.dst is not None),
            }
            if reading:
                batch["t"] = times.convert(
                    _joined(columns[2 : len(roles.used)]), reading, shift, self.numbers[0]
                )
            if rest := columns[len(roles.used) :]:
                rows = self.matrix.rows_named_by(rest[0]) if self.matrix else features.read(rest)
                batch["features"] = as_lists(rows)
            if places:
                zeros = np.zeros(len(columns[0].places), np.int32)
                batch["origin"] = pa.DictionaryArray.from_arrays(zeros, [columns[0].origin])
                batch["place"] = columns[0].places.astype(np.int64)
            yield pa.record_batch(batch)
