"""The sheets of an xlsx workbook as tab-separated text, so that titles and headers are found as in a CSV."""

import csv
import datetime as dt
import functools
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from data_prep.edgelist.files import File
from data_prep.edgelist.table import MAX_COLUMNS
from tncn_dist.errors import DataError, TncnError

MAX_ROWS = 1 << 20  #: Excel's own limit.


@dataclass(frozen=True)
class Sheet(File):
    """Line n of its text is row n of the sheet."""

    text: Callable[[], bytes] = bytes
    is_hidden: bool = False

    def open(self) -> pa.NativeFile:
        return pa.BufferReader(self.text())

    def beside(self, name: str) -> None:
        return None


def sheets_of(file: File) -> list[Sheet]:
    """Each is converted when it is first read, and then kept in memory."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            f"{file.label} is an Excel workbook: `pip install 'tncn-dist[excel]'`, or save the sheet as CSV"
        ) from None
    with file.naming_faults(), file.open() as raw:
        content = io.BytesIO(raw.read())  # openpyxl would keep the file open.
    book = _guarded(file, lambda: openpyxl.load_workbook(content, True, data_only=True))
    return [
        Sheet(
            file.filesystem,
            f"{file.path}/{sheet.title}",
            f"{file.label}/{sheet.title}",
            file.size,
            text=functools.cache(functools.partial(_guarded, file, functools.partial(_as_text, file, sheet))),
            is_hidden=sheet.sheet_state != "visible",
        )
        for sheet in book.worksheets
    ]


def _guarded(file: File, read: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions that openpyxl does not keep.
            return read()
    except TncnError:
        raise
    except Exception as error:  # openpyxl has no error of its own: it passes on what a damaged part causes.
        raise DataError(f"{file.label} is not a readable workbook ({error}): save the sheet as CSV") from None


def _cell(value: Any) -> str:
    if isinstance(value, float) and abs(value) >= 1e15:
        return f"{value:.5E}"  # Excel keeps 15 digits. Written as Excel shows it, this is refused as an id.
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date().isoformat()
    return "" if value is None else " ".join(str(value).splitlines())


def _filled_rows(sheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    """Each row's number, and its cells that hold something, by column. Both count from 1.

    openpyxl's public `iter_rows` fills a row up to its last formatted cell, which may be in column 16,384.
    """
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with sheet._get_source() as source:
        for number, row in WorkSheetParser(
            source, sheet._shared_strings, True, book.epoch, **formats
        ).parse():
            if cells := {cell["column"]: text for cell in row if (text := _cell(cell["value"]))}:
                yield number, cells


def _as_text(file: File, sheet: Any) -> bytes:
    lines: list[str] = []
    widths: list[int] = []
    total = 0
    for number, cells in _filled_rows(sheet):
        if max(number, len(lines) + 1) > MAX_ROWS or max(cells) > MAX_COLUMNS:
            raise DataError(f"{file.label} has over {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns in a sheet")
        row, line, empty = [""] * max(cells), io.StringIO(), number - 1 - len(lines)
        for column, text in cells.items():
            row[column - 1] = text
        csv.writer(line, delimiter="\t", lineterminator="").writerow(row)
        lines += [""] * empty + [line.getvalue()]
        widths += [1] * empty + [len(row)]
        total += len(lines[-1])
        file.check_unpacked(total)
    width = max(widths, default=0)
    file.check_unpacked(total + width * len(lines))
    rows = (line + "\t" * (width - own) + "\n" for line, own in zip(lines, widths, strict=True))
    return "".join(rows).encode("utf-8-sig", errors="replace")
