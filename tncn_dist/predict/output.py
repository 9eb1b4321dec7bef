"""Predictions as CSV or Parquet."""

import csv
import io
import itertools
import os
import re
import sys
from collections.abc import Iterable, Iterator
from typing import TextIO

import pyarrow as pa
import pyarrow.parquet as pq

from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError

ROW_GROUP = 2**18
_FORMULA = re.compile(r"(?!-\d+\Z)'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def check_target(target: str | None, parquet_for: str | None = None) -> None:
    """`parquet_for` names an output that only a Parquet file can hold."""
    if parquet_for and not (target and Folder.of_file(target)[1].lower().endswith(".parquet")):
        raise UserError(f"{parquet_for} writes Parquet: give --out a name that ends in .parquet")
    if target is None:
        return
    folder, name = Folder.of_file(target)
    if not name.lower().endswith((".csv", ".parquet")):
        raise UserError(f"--out {target} must end in .csv or .parquet")
    if folder.has(name):
        raise UserError(f"{target} exists: remove it, or choose another --out")


def write(table: pa.Table, target: str | None) -> None:
    """Without a target, CSV on stdout."""
    if target is None:
        try:
            _write_csv(table, sys.stdout)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    folder, name = Folder.of_file(target)
    try:
        folder.create()
        with folder.writing(name) as file:
            if name.lower().endswith(".parquet"):
                pq.write_table(table, file)
            else:
                text = io.StringIO()
                _write_csv(table, text)
                file.write(text.getvalue().encode())
    except OSError as error:
        raise UserError(f"cannot write {target}: {folder.cause(error)}") from None


def write_parts(tables: Iterable[pa.Table], folder: Folder, name: str) -> None:
    """One Parquet file of at least one table, in bounded memory. It appears only once it is whole."""
    groups = _row_groups(tables)
    first = next(groups)
    try:
        folder.create()
        with folder.writing(name, large=True) as file, pq.ParquetWriter(file, first.schema) as writer:
            for group in itertools.chain([first], groups):
                writer.write_table(group)
    except OSError as error:
        raise UserError(f"cannot write {folder / name}: {folder.cause(error)}") from None


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for table in tables:
        waiting.append(table)
        if (rows := rows + len(table)) >= ROW_GROUP:
            yield pa.concat_tables(waiting)
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _write_csv(table: pa.Table, stream: TextIO) -> None:
    stream.write(",".join(table.column_names) + "\n")
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for batch in table.to_batches(65536):
        # Through NumPy, a float32 prints with its own shortest digits.
        for source, destination, *numbers in zip(
            *(c.to_numpy(zero_copy_only=False) for c in batch), strict=True
        ):
            # Some spreadsheets split at these too, and the part after one would be a cell of its own.
            writer = quoted if re.search(r"[;\t\r]", source + destination) else plain
            writer.writerow([as_text(source), as_text(destination), *map(str, numbers)])
