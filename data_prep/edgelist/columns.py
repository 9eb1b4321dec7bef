"""Finding a column that a flag, an earlier file or the format names. `guessing` finds the others."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from data_prep.edgelist import names
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import InputTable, listing, quoted, spelling
from tncn_dist.errors import UserError


@dataclass(frozen=True)
class Roles:
    """Positions of columns, from 0."""

    src: int
    dst: int
    time: list[int]  #: Several where the time comes in parts, and none for no time.

    @property
    def used(self) -> list[int]:
        return [self.src, self.dst, *self.time]


def is_jodie(table: InputTable) -> bool:
    return [spelling(name) for name in table.names[:5]] == [*names.JODIE[:4], "feature0"]


def is_dyglib(table: InputTable) -> bool:
    return [spelling(name) for name in table.names[-5:]] == names.DYGLIB


def konect_kind(table: InputTable) -> str | None:
    """The first word of a KONECT file: "sym", "asym" or "bip"."""
    found = re.match(r"%\s*(a?sym|bip)\b", table.preamble[0]) if table.preamble else None
    return found[1] if found else None


def overview(table: InputTable) -> str:
    if table.has_header:
        return f"its columns are {listing(table.names, 60)}"
    first = listing([cells[0] for cells in table.sample if cells])
    return f"it has no header, and {len(table.names)} column(s) that begin {first}"


def named(table: InputTable, name: str) -> list[int]:
    """The columns of exactly this name, or else those that differ from it in case and punctuation."""
    exact = [index for index, own in enumerate(table.names) if own == name]
    plain = spelling(name)
    return exact or [index for index, own in enumerate(table.names) if plain and spelling(own) == plain]


def find_column(table: InputTable, given: str | int, flag: str) -> int:
    text = str(given).strip()
    is_number = bool(re.fullmatch(r"-?[0-9]{1,9}", text))
    found = [index for index in named(table, text) if not is_number or table.names[index] == text]
    if len(found) == 1:
        return found[0]
    if found:
        raise UserError(f"--{flag} {given}: {table.label} has several columns of that name; give its number")
    if is_number and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    raise UserError(
        f"--{flag} {given}: {table.label} has no such column (numbers count from 1); {overview(table)}"
    )


def find_columns(table: InputTable, given: Sequence[str | int], flag: str) -> list[int]:
    """Also a,b,c for a b c."""
    split = ([name] if named(table, str(name)) else str(name).split(",") for name in given)
    return [find_column(table, name, flag) for several in split for name in several]


def shown(table: InputTable, indices: Sequence[int], quote: bool = False) -> str:
    """Columns as a summary names them, or with `quote` as a sentence does."""

    def one(index: int) -> str:
        name = table.names[index]
        if not (table.has_header and name and name.isprintable()):
            return f"column {index + 1}"
        return quoted(name) if quote else name

    return " + ".join(map(one, indices))


def as_flag(table: InputTable, role: str, indices: Sequence[int]) -> list[str]:
    """The arguments that choose these columns: their names, where a name is safe and finds only its own."""

    def argument(index: int) -> str:
        name = table.names[index]
        usable = table.has_header and re.fullmatch(r"\w[\w .:()/-]{0,59}", name) and name == name.strip()
        return name if usable and named(table, name) == [index] else str(index + 1)

    return [f"--{role}", *map(argument, indices)]


def argument_text(table: InputTable, index: int) -> str:
    """The column as it is typed after a flag."""
    return shlex.quote(as_flag(table, "", [index])[1])


def as_before(table: InputTable, earlier: dict[str, Any], role: str) -> list[int] | None:
    """Where this table has the columns that an earlier file had in that role."""
    record = earlier.get("layout")
    if not record or not record[role]:
        return None
    if not table.has_header:
        return record[role] if len(table.names) == record["width"] else None
    if not record["names"]:
        return None
    matched = [named(table, record["names"][index]) for index in record[role]]
    return [own[0] for own in matched] if all(len(own) == 1 for own in matched) else None


def find_features(table: InputTable, options: ReadOptions) -> list[int]:
    """Features are used where the user names them or the format defines them, and never by guess."""
    if options.features is not None:
        return find_columns(table, options.features, "features")
    if is_jodie(table):
        return list(range(4, len(table.names)))
    return [index for index in sorted(table.lists) if spelling(table.names[index]) in names.FEATURE_LISTS][:1]
