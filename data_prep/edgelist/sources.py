"""Opening an input by what it holds, whatever its name."""

import dataclasses
import os
import re
from collections.abc import Iterable
from typing import Any

from data_prep.edgelist import looks
from data_prep.edgelist.containers import files_of, identity, is_location
from data_prep.edgelist.delimited import DelimitedTable
from data_prep.edgelist.files import File, TextFile, first_lines
from data_prep.edgelist.jsonl import JsonArray, JsonTable, is_json
from data_prep.edgelist.layout import Expected
from data_prep.edgelist.left_out import LeftOut
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.parts import PartsTable, choose_among, partition_of
from data_prep.edgelist.table import SAMPLE_ROWS, InputTable, NoRows, spelling
from data_prep.edgelist.typed import ArrowFileTable, DatasetTable, MemoryTable, ParquetTable
from data_prep.edgelist.workbook import Sheet
from tncn_dist.errors import DataError, without_secrets

#: Enough to find the header of a part, once the parts before it have filled the sample.
_FEW_ROWS = 20
#: A file of such a name is a part if it holds the same table as the others, and no fault if it does not.
_DOCUMENT = re.compile(
    r"^(readme|licen[cs]e|copying|changelog|citation)|\.(md|pdf|html?|npy)$", re.IGNORECASE
)


def open_table(
    source: Any,
    options: ReadOptions,
    *,
    columns: int = 3,
    names: Iterable[str] = (),
    usual_encoding: str | None = None,
    of_nodes: bool = False,
) -> InputTable:
    """The input is to have at least `columns`. `names` mark a header, as do the usual ones and the flags'."""
    if not is_location(source):
        return DatasetTable(source) if hasattr(source, "get_fragments") else MemoryTable(source)
    given = [options.src, options.dst, *options.time_columns, *(options.features or ()), *names]
    expected = Expected(
        columns, {spelling(name) for name in given if name is not None} - {""}, of_nodes=of_nodes
    )
    left_out = LeftOut()
    files = files_of(source, left_out)
    first, *others = source if isinstance(source, list | tuple) else [source]
    label = without_secrets(os.fspath(first)) + (f" and {len(others):,} more" if others else "")
    if len(files) == 1 and not files[0].is_part:
        tables = [_open_file(files[0], options, expected, usual_encoding)]
    else:
        tables = _open_parts(files, options, expected, usual_encoding, left_out)
    if not tables:
        passed_over = "".join(f" Left out: {sentence}" for sentence in left_out.sentences())
        raise NoRows(f"{label} holds no rows" + (f" to read.{passed_over}" if passed_over else ""))
    file = tables[0].file
    is_whole = len(tables) == 1 and not (file and file.is_part and partition_of(file))
    whole = tables[0] if is_whole else PartsTable(label, tables)
    for table in (whole, *tables):
        table.left_out = left_out
        for title in table.titles:
            left_out.add(title, "a title above the table")
    return whole


def _open_parts(
    files: list[File], options: ReadOptions, expected: Expected, usual_encoding: str | None, left_out: LeftOut
) -> list[InputTable]:
    """The files that hold rows, in their order."""
    documents = {i for i, file in enumerate(files) if file.is_part and _DOCUMENT.search(file.name)}
    tables: dict[int, InputTable] = {}
    sampled = 0
    for index, file in sorted(enumerate(files), key=lambda entry: entry[0] in documents):
        leading = next(iter(tables.values()), None)
        try:
            table = _open_file(file, options, expected, usual_encoding)
        except NoRows:
            if file.size:
                left_out.add(file.label, "it holds no rows")
            continue
        except DataError as error:
            if index not in documents:
                advice = f". If it is no part: {choose_among([f.label for f in files])}" * (len(files) > 1)
                raise DataError(f"{error}{advice}") from None
            table = None
        if table is None or (index in documents and not _is_like(table, leading, expected)):
            left_out.add(file.label, "not a table like the others", file.size)
        elif not table.names or (isinstance(file, Sheet) and len(table.names) < expected.columns):
            left_out.add(file.label, f"it has fewer than {expected.columns} columns")
        else:
            if leading is None and table.has_header:
                known = {*expected.names, *map(spelling, table.names)} - {""}
                expected = dataclasses.replace(expected, names=known, delimiter=table.delimiter)
            tables[index] = table
            sampled += len(table.sample[0])
            if sampled >= SAMPLE_ROWS:
                expected = dataclasses.replace(expected, rows=_FEW_ROWS)
    _refuse_twins([files[index] for index in sorted(tables)])
    return [tables[index] for index in sorted(tables)]


def _is_like(table: InputTable, other: InputTable | None, expected: Expected) -> bool:
    """Whether it has enough columns, one of numbers or times among them, and those of the other part."""
    has_events = len(table.names) >= expected.columns and any(map(looks.are_values, table.sample))
    if other is None or not has_events:
        return has_events
    if table.has_header and other.has_header:
        own, theirs = (set(map(spelling, one.names)) for one in (table, other))
        return len(own & theirs) >= expected.columns
    return list(map(looks.are_values, table.sample)) == list(map(looks.are_values, other.sample))


def _refuse_twins(files: list[File]) -> None:
    seen: dict[object, File] = {}
    for file in files:
        for key in (file.path.removesuffix(file.name) + file.stem, (identity(file),)):
            if (twin := seen.setdefault(key, file)) is not file:
                raise DataError(
                    f"{twin.label} and {file.label} look like one table twice, which would double its "
                    "events: name one of them, or choose the parts with a glob such as 'FOLDER/*.csv'"
                )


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
