"""Opening an input by what it holds, whatever its name."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

from data_prep.edgelist.containers import files_of, is_location
from data_prep.edgelist.delimited import DelimitedTable
from data_prep.edgelist.files import File, TextFile, first_lines
from data_prep.edgelist.jsonl import JsonArray, JsonTable, is_json
from data_prep.edgelist.layout import Expected
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.parts import PartsTable, choose_among, partition_of
from data_prep.edgelist.table import SAMPLE_ROWS, InputTable, NoRows, spelling
from data_prep.edgelist.typed import ArrowFileTable, DatasetTable, MemoryTable, ParquetTable
from data_prep.edgelist.workbook import Sheet
from tncn_dist.errors import DataError, without_secrets

#: Enough to find the header of a part, once the parts before it have filled the sample.
_FEW_ROWS = 20


def open_table(
    source: Any,
    options: ReadOptions,
    *,
    columns: int = 3,
    names: Iterable[str] = (),
    usual_encoding: str | None = None,
) -> InputTable:
    """The input is to have at least `columns`. `names` mark a header, as do the usual ones and the flags'."""
    if not is_location(source):
        return DatasetTable(source) if hasattr(source, "get_fragments") else MemoryTable(source)
    given = [options.src, options.dst, *options.time_columns, *(options.features or ()), *names]
    expected = Expected(columns, {spelling(name) for name in given if name is not None} - {""})
    files = files_of(source)
    if len(files) == 1 and not (files[0].is_part and partition_of(files[0])):
        return _open_file(files[0], options, expected, usual_encoding)

    first, *others = source if isinstance(source, list | tuple) else [source]
    label = without_secrets(os.fspath(first)) + (f" and {len(others):,} more" if others else "")
    tables: list[InputTable] = []
    passed_over, sampled = [], 0
    for file in files:
        try:
            table = _open_file(file, options, expected, usual_encoding)
        except NoRows:
            continue
        except DataError as error:
            raise DataError(f"{error}. If it is no part: {choose_among([f.label for f in files])}") from None
        if not table.names or (isinstance(file, Sheet) and len(table.names) < columns):
            passed_over.append(file.label)  # Such as a sheet of remarks.
            continue
        if not tables and table.has_header:
            expected = dataclasses.replace(
                expected, names={*expected.names, *map(spelling, table.names)} - {""}
            )
        tables.append(table)
        sampled += len(table.sample[0])
        if sampled >= SAMPLE_ROWS:
            expected = dataclasses.replace(expected, rows=_FEW_ROWS)
    if not tables:
        raise NoRows(f"{label} holds no rows" + (f" of {columns} columns or more" if passed_over else ""))
    whole = PartsTable(label, tables)
    if passed_over:
        whole.notes["passed over"] = (
            f"Too few columns for events, and so not read: {', '.join(passed_over[:5])}."
        )
    return whole


def _open_file(
    file: File, options: ReadOptions, expected: Expected, usual_encoding: str | None
) -> InputTable:
    table: InputTable
    if file.starts_with(b"PAR1"):
        table = ParquetTable(file, expected.rows)
    elif file.starts_with(b"ARROW1\0", b"\xff\xff\xff\xff"):
        table = ArrowFileTable(file, expected.rows)
    else:
        if isinstance(file, Sheet):
            options = dataclasses.replace(options, delimiter="\t")
        text = TextFile(file, options.encoding, usual_encoding)
        if options.delimiter is None and JsonArray.opens(text):
            array = JsonArray(text)
            table = JsonTable(array, first_lines(array.blocks, expected.rows))
        else:
            top = first_lines(text.blocks, expected.rows)
            is_lines = options.delimiter is None and is_json(top)
            table = JsonTable(text, top) if is_lines else DelimitedTable(text, top, options, expected)
    table.file = file
    return table
