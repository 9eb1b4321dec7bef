"""The files of --negatives-from: for events of the input, the false destinations to rank them against."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.arrays import offsets_of
from data_prep.edgelist import looks, names
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.containers import files_of, is_location
from data_prep.edgelist.events import EventReader
from data_prep.edgelist.ids import read_ids, with_plain_spaces
from data_prep.edgelist.left_out import LeftOut
from data_prep.edgelist.model_times import TimeTerms, shift_to, survey_as_prepared
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.roles import find_roles
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import Column, InputTable, is_list, mask, quoted, spelling
from tncn_dist.errors import DataError

#: `dst` is empty in the rows of a file that does not name the true destination.
SCHEMA = pa.schema(
    {"src": pa.string(), "dst": pa.string(), "t": pa.int64(), "negatives": pa.large_list(pa.string())}
)


def read_negative_lists(source: Any, terms: TimeTerms, warnings: list[str]) -> pa.Table:
    """The rows of all files, in `SCHEMA`. Ids and times are read as those of the events were."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    tables = []
    for one in sources:
        files = files_of(one, LeftOut()) if is_location(one) else []
        if files and all(
            file.starts_with(b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05") for file in files
        ):
            tables += [_from_pickle(file.path, terms) for file in files]
        else:
            tables.append(_from_table(one, terms, warnings))
    return pa.concat_tables([SCHEMA.empty_table(), *tables])


def _from_pickle(path: str, terms: TimeTerms) -> pa.Table:
    """TGB's form, `{(source, destination, time): negatives}`, with whole numbers for ids."""
    from data_prep.tgb_data.unpickling import read_negatives  # Its package imports py-tgb.

    if not os.path.isfile(path):
        raise DataError(f"{path} is a pickle, which must be a local file: copy or unpack it")
    try:
        keys, offsets, values = read_negatives(Path(path))
    except DataError as error:  # Its advice is for a download, and this may be the user's only copy.
        cause = str(error).partition(": delete its folder")[0]
        raise DataError(
            f"{cause}. A pickle must map (source, destination, time) to negatives, all in whole numbers"
        ) from None
    shift = terms.source["time"]["shift"]
    t = keys[:, 2] * 10**shift if shift >= 0 else keys[:, 2] // 10**-shift
    arrays = [keys[:, 0], keys[:, 1], t, pa.LargeListArray.from_arrays(offsets, values)]
    return pa.table(arrays, names=SCHEMA.names).cast(SCHEMA)


@dataclass(frozen=True)
class _Negatives:
    """Reads the ids in some columns as one list a row. A cell may hold one id, several or none."""

    indices: list[int]
    mark: str | None
    whole: bool
    name = "negatives"

    def read(self, cells: Sequence[Column], rows: Column) -> pa.Array:
        owners, ids = zip(*map(self._ids, cells), strict=True)
        owner = np.concatenate(owners)
        offsets = offsets_of(np.bincount(owner, minlength=len(rows.places)))
        return pa.LargeListArray.from_arrays(
            offsets, pa.concat_arrays(ids).take(owner.argsort(kind="stable"))
        )

    def _ids(self, column: Column) -> tuple[np.ndarray, pa.Array]:
        """The row of each id, and the ids."""
        lists, rows = column.values, np.arange(len(column.places))
        if column.is_text and self.mark:
            lists = pa.array(
                [looks.items(cell or "", self.mark) for cell in lists.to_pylist()], pa.list_(pa.string())
            )
        if is_list(lists.type):
            counts = pc.list_value_length(lists).fill_null(0).to_numpy()
            column, rows = column.items(lists, counts), rows.repeat(counts)
        is_empty = column.empty | mask(column.values.is_null(nan_is_null=True))
        return rows[~is_empty], read_ids(column.where(~is_empty), self.whole, named=True)


def _columns(table: InputTable, earlier: dict[str, Any]) -> tuple[Roles, list[int]]:
    """The event's columns, and those of its negatives. A row with no other column is itself a negative."""
    if not table.has_header:
        if len(table.names) < 3:
            raise DataError(f"{table.label} needs a source, a destination, a time and negatives in each row")
        return Roles(0, 1, [2]), list(range(3, len(table.names)))
    named = [
        i for i, name in enumerate(table.names) if any(word.startswith("neg") for word in names.words(name))
    ]
    if len(named) == 1 and len(table.names) == 3:
        return find_roles(table, ReadOptions(dst=table.names[named[0]]), earlier), []
    roles = find_roles(table, ReadOptions(), earlier, reserved=named)
    before = {"", *map(spelling, earlier["layout"]["names"] or ())}
    others = [i for i, name in enumerate(table.names) if i not in roles.used and spelling(name) not in before]
    found = named or others
    # Beside the negatives, a file may give their count, a row's number or label, or false sources.
    is_pair = names.are_two_kinds(table.names[roles.src], table.names[roles.dst])
    ends = ("src", "source", *(names.subject(table.names[roles.src]) if is_pair else ()))
    kept = [
        i
        for i in found
        if not names.is_measure(table.names[i]) and {*ends}.isdisjoint(names.words(table.names[i]))
    ]
    kept = [
        i for i in kept if i in table.lists or _holds_lists(table.sample[i], table.sample[roles.dst])
    ] or kept
    for index in sorted({*found} - {*kept}):
        table.left_out.add(
            f"column {quoted(table.names[index])} of {table.label}", "it holds no false destinations"
        )
    return roles, kept


def _holds_lists(cells: Sequence[str], ids: Sequence[str]) -> bool:
    text, in_ids = "".join(cells), "".join(ids)
    return any(mark in text and mark not in in_ids for mark in ",;| ")


def _from_table(source: Any, terms: TimeTerms, warnings: list[str]) -> pa.Table:
    earlier = terms.source
    known = earlier["layout"]["names"] or ()
    table = open_table(source, ReadOptions(), names=known, usual_encoding=earlier["encoding"])
    roles, indices = _columns(table, earlier)
    cells = [cell for index in indices if index not in table.lists for cell in table.sample[index]]
    in_ids = "".join(table.sample[roles.dst])
    marks = (mark for mark in ",;| " if mark not in in_ids and any(mark in cell for cell in cells))
    mark = next(marks, "," if looks.are_bracketed(cells) else None)
    extras = [_Negatives(indices, mark, earlier["whole_columns"][1])] if indices else []
    reader = EventReader(table, ReadOptions(), roles, extras, earlier)
    table.skipped.allowed = None
    reading = survey_as_prepared(reader.survey, terms, None)
    tables = []
    for batch in reader.batches(reading, shift_to(reading, terms, None, table.label)):
        src, dst = (with_plain_spaces(batch[role]) for role in ("src", "dst"))
        if indices:
            lists = batch["negatives"]
        else:
            dst, lists = pa.repeat("", len(dst)), pa.LargeListArray.from_arrays(np.arange(len(dst) + 1), dst)
        tables.append(pa.table([src, dst, batch["t"], lists], schema=SCHEMA))
    warnings += [*table.doubts.values(), *(f"Left out {what}" for what in table.left_out.sentences())]
    return pa.concat_tables([SCHEMA.empty_table(), *tables])
