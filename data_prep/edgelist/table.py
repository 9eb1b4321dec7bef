"""What every kind of input looks like once it is open: named columns, read in chunks."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist.files import File
from data_prep.edgelist.left_out import LeftOut
from data_prep.edgelist.skipping import BadRows, SkippedRows
from tncn_dist.errors import DataError

MAX_COLUMNS = 10_000
SAMPLE_ROWS = 1000
#: What a spreadsheet writes for a failed formula.
SPREADSHEET_ERROR = r"#(?:N/A|NAME\?|(?:DIV/0|REF|VALUE|NUM|NULL|SPILL)!)"


class NoRows(DataError):
    """An input without a row, which among parts is no fault."""


def quoted(value: object, most: int = 60) -> str:
    """A value from the input, short and free of control characters, for a message."""
    text = str(value)
    return repr(text if len(text) <= most else f"{text[: most - 3]}...")


def listing(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(quoted, names[:most])) + (", ..." if len(names) > most else "")


def mask(values: pa.Array) -> np.ndarray:
    """A boolean Arrow array in NumPy, with nulls as False."""
    return values.fill_null(False).to_numpy(zero_copy_only=False)


def matches(values: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(values, pattern))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def list_text(items: Sequence[str]) -> str:
    """How a cell that is a list stands in a table's sample."""
    return f"[{', '.join(items)}]"


def spelling(name: object) -> str:
    """A column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", untyped(str(name))).casefold())


def untyped(name: str) -> str:
    """A column's name without the type that RecBole puts after it."""
    return re.sub(r":(token|float)(_seq)?$", "", name)


@dataclass(frozen=True)
class Column:
    """Consecutive cells of one column, which know where they came from."""

    values: pa.Array  #: Text is trimmed, and of type `pa.string()`.
    name: str
    origin: str  #: Such as "edges.csv, line".
    places: np.ndarray  #: The line or row of each cell, counted from 1.
    lines: pa.Array | None = None  #: The whole row of each cell, where the input is text.

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.values.type))

    def holding(self, values: pa.Array, name: str | None = None) -> "Column":
        return replace(self, values=values, name=name or self.name)

    def where(self, keep: np.ndarray) -> "Column":
        lines = None if self.lines is None else self.lines.filter(keep)
        return replace(self, values=self.values.filter(keep), places=self.places[keep], lines=lines)

    def items(self, lists: pa.Array, counts: np.ndarray | int) -> "Column":
        """A cell for each item of the rows' lists, which have these lengths."""
        values = lists.flatten()
        if pa.types.is_string(values.type):
            values = pc.utf8_trim_whitespace(values)
        return Column(values, self.name, self.origin, self.places.repeat(counts))

    def cell(self, index: int) -> str:
        try:
            value = self.values[index].as_py()
        except (ValueError, OverflowError):  # A timestamp beyond Python's years.
            value = self.values[index].value
        return "" if value is None else str(value)

    def describe(self, index: int) -> str:
        cell = quoted(self.cell(index)) if self.cell(index) else "an empty cell"
        return f"{self.origin} {self.places[index]}: {cell} in column {quoted(self.name)}"

    def refuse(self, bad: np.ndarray, problem: str, cause: str | None = None) -> None:
        """Raise for the cells that `bad` marks, if there are any. The fault is that of their rows."""
        if bad.any():
            cause = cause or f"a cell in column {quoted(self.name)} that {problem.partition(':')[0]}"
            raise BadRows(f"{self.describe(int(bad.argmax()))} {problem}", cause, np.unique(self.places[bad]))

    def refuse_input(self, bad: np.ndarray, problem: str) -> None:
        """Likewise, where the cells put the reading of the whole input in doubt, so skipping is no cure."""
        if bad.any():
            raise DataError(f"{self.describe(int(bad.argmax()))} {problem}")

    @property
    def empty(self) -> np.ndarray:
        is_null = self.values.is_null()
        return mask(pc.or_kleene(is_null, pc.equal(self.values, "")) if self.is_text else is_null)

    def require(self, what: str) -> None:
        """Raise for the first empty cell."""
        problem = f"stands where {what} is needed: fill it in or remove the row"
        self.refuse(self.empty, problem, f"an empty cell in column {quoted(self.name)}")


def row_texts(columns: Sequence[Column]) -> list[str]:
    """Each row as the input has it, or where that is not text, its cells in these columns."""
    if columns[0].lines is not None:
        return list(columns[0].lines.to_pylist())
    rows = range(len(columns[0].places))
    return ["; ".join(f"{column.name}={column.cell(row)!r}" for column in columns) for row in rows]


class InputTable(ABC):
    """An open input. `chunks` may be called more than once, and starts from the top each time."""

    def __init__(self, label: str, kind: str) -> None:
        self.label = label  #: The input's name in messages.
        self.kind = kind  #: "text", "jsonl", "parquet", "arrow" or "memory".
        self.file: File | None = None  #: Where the input is one file.
        self.names: list[str] = []  #: Without a header: "1", "2", ...
        self.has_header = True
        self.sample: list[list[str]] = []  #: The first cells of each column, as text.
        self.lists: set[int] = set()  #: The columns whose cells are lists.
        self.encoding: str | None = None
        self.delimiter: str | None = None
        self.preamble: list[str] = []  #: The comment lines above the first row.
        self.notes: dict[str, str] = {}  #: By topic, so that a second pass repeats none.
        self.doubts: dict[str, str] = {}  #: Likewise: warnings about guesses that the values speak against.
        self.counts: Counter[str] = Counter()  #: Of the latest pass, by a sentence with a gap for the count.
        self.skipped = SkippedRows()
        self.left_out = LeftOut()
        self.parts = [label]  #: The label of each file or sheet.
        self.titles: list[str] = []  #: Where the lines above the table stand, and what they say.

    @abstractmethod
    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        """The given columns, in that order, some megabytes at a time. No chunk is empty."""

    def check_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise DataError(f"{self.label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}")


class Remarks:
    """The comment lines that one pass finds among a table's rows. Any of them may have been an event."""

    def __init__(self, table: InputTable) -> None:
        self._table, self._count = table, 0
        self._first: list[int] = []

    def add(self, lines: np.ndarray) -> None:
        self._count += len(lines)
        self._first += lines[: 5 - len(self._first)].tolist()

    def report(self) -> None:
        if self._count:
            more = f" and {self._count - len(self._first):,} more" if self._count > len(self._first) else ""
            lines = f"{self._table.label}, line {', '.join(map(str, self._first))}{more}"
            self._table.left_out.add(lines, "a comment among the rows", self._count)
