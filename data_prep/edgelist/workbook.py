"""The sheets of an xlsx workbook as tab-separated text, so that titles and headers are found as in a CSV."""

import csv
import datetime as dt
import functools
import io
import warnings
from collections.abc import Callable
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

    def open(self) -> pa.NativeFile:
        return pa.BufferReader(self.text())

    def beside(self, name: str) -> None:
        return None


def sheets_of(file: File) -> list[Sheet]:
    """The visible sheets. Each is converted when it is first read, and then kept in memory."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            f"{file.label} is an Excel workbook: `pip install 'tncn-dist[excel]'`, or save the sheet as CSV"
        ) from None
    book = _guarded(file, lambda: openpyxl.load_workbook(file.open_for_seeking(), True, data_only=True))
    return [
        Sheet(
            file.filesystem,
            f"{file.path}/{sheet.title}",
            f"{file.label}/{sheet.title}",
            file.size,
            text=functools.cache(functools.partial(_guarded, file, functools.partial(_as_text, file, sheet))),
        )
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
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


def _as_text(file: File, sheet: Any) -> bytes:
    sheet.reset_dimensions()  # The stored ones are often wrong.
    lines, widths, total = [], [], 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        line = io.StringIO()
        csv.writer(line, delimiter="\t", lineterminator="").writerow(cells)
        lines.append(line.getvalue())
        widths.append(max(len(cells), 1))
        total += len(lines[-1])
        file.check_unpacked(total)
        if len(lines) > MAX_ROWS or len(cells) > MAX_COLUMNS:
            raise DataError(f"{file.label} has over {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns in a sheet")
    width = max(widths, default=0)
    file.check_unpacked(total + width * len(lines))
    rows = (line + "\t" * (width - own) + "\n" for line, own in zip(lines, widths, strict=True))
    return "".join(rows).encode("utf-8-sig", errors="replace")
