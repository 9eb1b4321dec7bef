"""What every kind of input looks like once it is open: named columns, read in chunks."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tncn_dist.errors import DataError

MAX_COLUMNS = 10_000
SAMPLE_ROWS = 200
#: What a spreadsheet writes for a failed formula.
SPREADSHEET_ERROR = r"#(?:N/A|NAME\?|(?:DIV/0|REF|VALUE|NUM|NULL|SPILL)!)"


def quoted(value: object) -> str:
    """A value from the input, short and free of control characters, for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listing(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")


def mask(values: pa.Array) -> np.ndarray:
    """A boolean Arrow array in NumPy, with nulls as False."""
    return values.fill_null(False).to_numpy(zero_copy_only=False)


def matches(values: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(values, pattern))


def spelling(name: object) -> str:
    """A column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


@dataclass(frozen=True)
class Column:
    """Consecutive cells of one column, which know where they came from."""

    values: pa.Array  #: Text is trimmed, and of type `pa.string()`.
    name: str
    origin: str  #: Such as "edges.csv, line".
    places: np.ndarray  #: The line or row of each cell, counted from 1.

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.values.type))

    def holding(self, values: pa.Array) -> "Column":
        return replace(self, values=values)

    def describe(self, index: int) -> str:
        try:
            value = self.values[index].as_py()
        except (ValueError, OverflowError):  # A timestamp beyond Python's years.
            value = self.values[index].value
        cell = "an empty cell" if value in (None, "") else quoted(value)
        return f"{self.origin} {self.places[index]}: {cell} in column {quoted(self.name)}"

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise for the first cell that `bad` marks, if there is one."""
        if bad.any():
            raise DataError(f"{self.describe(int(bad.argmax()))} {problem}")

    def require(self, what: str) -> None:
        """Raise for the first empty cell."""
        empty = self.values.is_null()
        if self.is_text:
            empty = pc.or_kleene(empty, pc.equal(self.values, ""))
        self.refuse(mask(empty), f"stands where {what} is needed: fill it in or remove the row")


class InputTable(ABC):
    """An open input. `chunks` may be called more than once, and starts from the top each time."""

    def __init__(self, label: str, kind: str) -> None:
        self.label = label  #: The input's name in messages.
        self.kind = kind  #: "text", "jsonl", "parquet" or "memory".
        self.names: list[str] = []  #: Without a header: "1", "2", ...
        self.has_header = True
        self.sample: list[list[str]] = []  #: The first cells of each column, as text.
        self.lists: set[int] = set()  #: The columns whose cells are lists.
        self.encoding: str | None = None
        self.delimiter: str | None = None
        self.preamble: list[str] = []  #: The comment lines above the first row.
        self.notes: dict[str, str] = {}  #: By topic, so that a second pass repeats none.

    @abstractmethod
    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        """The given columns, in that order, some megabytes at a time. No chunk is empty."""

    def check_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise DataError(f"{self.label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}")
