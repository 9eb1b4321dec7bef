"""The split that an input gives each event: in a column, or by the file that holds it."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from data_prep.edgelist import columns, names
from data_prep.edgelist.table import Column, InputTable, listing, spelling
from tncn_dist.errors import UserError

_WORDS = {"train": 0, "training": 0, "test": 2, "testing": 2, "holdout": 2}
_WORDS |= dict.fromkeys(("val", "valid", "validate", "validation", "dev", "eval"), 1)
UNKNOWN = -1


def _split_named(text: str) -> int:
    found = {_WORDS[word] for word in names.words(text) if word in _WORDS}
    return found.pop() if len(found) == 1 else UNKNOWN


def _splits_in(cells: Sequence[str]) -> set[int]:
    return {_WORDS[word] for cell in set(cells) if (word := cell.lower()) in _WORDS}


@dataclass(frozen=True)
class OwnSplits:
    """Reads 0 for training, 1 for validation and 2 for the test."""

    origin: str  #: For messages, such as "column 'split'".
    is_asked: bool  #: Whether --split chose it. Otherwise a cell that names no split is `UNKNOWN`.
    indices: list[int] = field(default_factory=list)  #: The column, if it is one.
    by_file: dict[str, int] = field(default_factory=dict)
    name = "split"

    def read(self, cells: Sequence[Column], rows: Column) -> pa.Array:
        if not cells:
            return pa.array(np.full(len(rows.places), self.by_file[rows.origin.rpartition(", ")[0]], np.int8))
        encoded = cells[0].values.cast(pa.string()).fill_null("").dictionary_encode()
        numbers = {f"{n}{end}": n for n in range(3) for end in ("", ".0")} if self.is_asked else {}
        known = [numbers.get(text, _split_named(text)) for text in encoded.dictionary.to_pylist()]
        splits = np.array(known, np.int8)[encoded.indices.to_numpy()]
        if self.is_asked:
            cells[0].refuse(splits == UNKNOWN, "names no split: write train, val or test, or 0, 1 or 2")
        return pa.array(splits)


def find_splits(table: InputTable, flag: str | int | None, taken: Collection[int]) -> OwnSplits | None:
    """`flag` is --split. The columns in `taken` have another use."""
    if flag is None:
        column = _in_column(table, taken)
        has_training = column and 0 in _splits_in(table.sample[column.indices[0]])
        return column if has_training else _in_file_names(table) or column
    if flag == "none":
        return None
    if flag == "files" and not columns.named(table, "files"):
        by_name = _by_name(table.parts)
        if UNKNOWN in by_name.values():
            if len(table.parts) not in (2, 3):
                raise UserError(
                    "--split files takes a training file, maybe a validation file, and a test file; or files "
                    f"that are all named for their split. These are {listing(table.parts)}"
                )
            by_name = dict(zip(table.parts, (0, 1, 2) if len(table.parts) == 3 else (0, 2), strict=True))
        return OwnSplits("the files", True, by_file=by_name)
    if (index := columns.find_column(table, flag, "split")) in taken:
        raise UserError(f"--split {flag}: that column of {table.label} is used twice")
    if index in table.lists:
        raise UserError(f"--split {flag}: that column of {table.label} holds lists, and not one split a row")
    return OwnSplits(_column_name(table, index), True, [index])


def _column_name(table: InputTable, index: int) -> str:
    return f"column {columns.shown(table, [index], quote=True).removeprefix('column ')}"


def _in_column(table: InputTable, taken: Collection[int]) -> OwnSplits | None:
    free = [
        index
        for index in range(len(table.names))
        if index not in taken and not names.role_of(table.names[index])
    ]

    def merit(index: int) -> tuple[bool, int]:
        return spelling(table.names[index]) == "split", len(_splits_in(table.sample[index]))

    for index in sorted(free, key=merit, reverse=True):
        cells = table.sample[index]
        if 10 * sum(cell.lower() in _WORDS for cell in cells) >= 9 * len(cells) > 0:
            return OwnSplits(_column_name(table, index), False, [index])
        if spelling(table.names[index]) == "split":
            table.doubts["split"] = (
                f"The splits were made anew, since {_column_name(table, index)} does not say train, val and "
                f"test. If it says 0, 1 and 2, pass --split {columns.argument_text(table, index)}; --split "
                "none confirms it."
            )
    return None


def _by_name(labels: Sequence[str]) -> dict[str, int]:
    """By each file's name, or else by that of the nearest folder which is not above them all."""
    folders = zip(*(label.split("/")[:-1] for label in labels), strict=False)
    above = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, folders)))
    found = {label: list(map(_split_named, label.split("/")[above:])) for label in labels}
    return {
        label: next((one for one in own[::-1] if one != UNKNOWN), UNKNOWN) for label, own in found.items()
    }


def _in_file_names(table: InputTable) -> OwnSplits | None:
    by_name = _by_name(table.parts)
    if len(set(by_name.values()) - {UNKNOWN}) < 2:
        return None
    if others := [label for label, split in by_name.items() if split == UNKNOWN]:
        table.doubts["split"] = (
            f"The splits were made anew, since {listing(others)} is not named for a split as the other "
            "files are. To keep theirs, leave it out; --split none confirms it."
        )
        return None
    return OwnSplits("the files' names", False, by_file=by_name)
