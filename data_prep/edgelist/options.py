"""What a user can say about an input where the input itself leaves it open."""

import codecs
import dataclasses
import difflib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tncn_dist.errors import UserError

TIME_UNITS = ("s", "ms", "us", "ns", "ticks")
DATE_ORDERS = ("dmy", "mdy", "ymd")
SERIAL = "serial"  #: The format of a spreadsheet's day numbers.
#: The flags of `tncn prepare` that are not about reading.
SETTINGS = (
    *("dataset", "tgb_root", "overwrite", "negatives", "seed"),
    *("val_fraction", "test_fraction", "val_from", "test_from"),
    *("split", "negatives_from", "features_like"),
)
#: The side that each table of attributes is about, and the first word of its flags.
NODE_TABLES = {None: "node", "src": "source", "dst": "destination"}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_ID_SEPARATORS = {"space": " ", "none": ""}


@dataclass(frozen=True, eq=False)
class _InMemory:
    """Lets options be compared though one is a frame, which would compare cell by cell."""

    table: Any


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the flag of the same name, and None means: find it from the input.

    A column is given by its name, or by its number counted from 1.
    """

    src: str | int | None = None  #: The column of sources.
    dst: str | int | None = None  #: The column of destinations.
    time: str | int | Sequence[str | int] | None = None  #: The column of times, or the columns of its parts.
    features: Sequence[str | int] | None = None  #: The columns of edge features; empty for none.
    node_features: Any = None  #: A file or table of ids and attributes, or a .npy matrix.
    bipartite: bool | None = None  #: Whether source 7 and destination 7 are different nodes.
    time_format: str | None = None  #: One of `TIME_UNITS` or `DATE_ORDERS`, `SERIAL` or a pattern.
    header: bool | None = None  #: Whether the first row names the columns.
    delimiter: str | None = None  #: Punctuation, "tab" or "space".
    decimal: str | None = None  #: "." or ",".
    encoding: str | None = None  #: Of text without a byte-order mark.
    skip_bad_rows: bool | None = None  #: Whether a bad row is left out, rather than refused.
    id_separator: str | None = None  #: What parts several ids in a cell: a mark, "space" or "none".
    categories: Sequence[str | int] | None = None  #: Columns of attributes whose numbers are only names.
    source_features: Any = None  #: Like `node_features`, for the sources alone.
    destination_features: Any = None
    node_columns: Sequence[str | int] | None = None  #: The columns to read of `node_features`.
    source_columns: Sequence[str | int] | None = None
    destination_columns: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        for name in ("features", "categories", *(f"{word}_columns" for word in NODE_TABLES.values())):
            if (listed := getattr(self, name)) is not None:
                object.__setattr__(self, name, (listed,) if isinstance(listed, str | int) else tuple(listed))
        for word in NODE_TABLES.values():
            table = getattr(self, f"{word}_features")
            if table is None and getattr(self, f"{word}_columns") is not None:
                raise UserError(f"--{word}-columns goes with --{word}-features")
            if not isinstance(table, str | os.PathLike | list | tuple | _InMemory | None):
                object.__setattr__(self, f"{word}_features", _InMemory(table))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if (
                not 1 <= len(delimiter) <= 4
                or not delimiter.isascii()
                or any(mark.isalnum() or mark in '"\r\n\0' for mark in delimiter)
            ):
                raise UserError(
                    f"--delimiter takes punctuation such as ';' or '::', tab or space, not {self.delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.id_separator not in (None, *_ID_SEPARATORS) and not re.fullmatch(
            r"[^\w\s\"']| ", str(self.id_separator)
        ):
            raise UserError(
                f"--id-separator takes one mark such as ';', space or none, not {self.id_separator!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise UserError(f"--decimal takes '.' or ',', not {self.decimal!r}")
        if self.time_format not in (None, *TIME_UNITS, *DATE_ORDERS, SERIAL) and "%" not in str(
            self.time_format
        ):
            raise UserError(
                f"--time-format takes a unit ({', '.join(TIME_UNITS)}), an order "
                f"({', '.join(DATE_ORDERS)}), {SERIAL} or a pattern such as '%d/%m/%Y %H:%M', not "
                f"{self.time_format!r}"
            )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)  # Unlike a look-up, this refuses codecs such as hex and zlib.
            except (LookupError, ValueError):
                raise UserError(f"--encoding {self.encoding} is unknown: try cp1252 or utf-16") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    def node_table(self, word: str) -> Any:
        """What was given as `word`_features."""
        given = getattr(self, f"{word}_features")
        return given.table if isinstance(given, _InMemory) else given

    def refuse_node_tables(self, why: str) -> None:
        for word in NODE_TABLES.values():
            if self.node_table(word) is not None:
                raise UserError(f"--{word}-features has no use here: {why}")

    @property
    def id_mark(self) -> str | None:
        """Empty where cells are not to be split."""
        return self.id_separator and _ID_SEPARATORS.get(self.id_separator, self.id_separator)

    @property
    def time_columns(self) -> list[str | int]:
        return (
            []
            if self.time is None
            else [self.time]
            if isinstance(self.time, str) or not isinstance(self.time, Sequence)
            else list(self.time)
        )


def read_options(given: Mapping[str, Any], also_valid: Sequence[str] = ()) -> ReadOptions:
    """From keyword arguments. `also_valid` are the caller's own keywords, which a typo may have meant."""
    valid = [field.name for field in dataclasses.fields(ReadOptions)]
    for name in given:
        if name not in valid:
            closest = difflib.get_close_matches(name, [*valid, *also_valid], 1, 0)[0]
            raise UserError(f"unknown option {name!r}: did you mean {closest!r}?")
    return ReadOptions(**given)
