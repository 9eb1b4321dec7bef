"""Which column is which: by flag, by an earlier file, by name, and without a header by what they hold."""

import re
from dataclasses import dataclass
from typing import Any

from data_prep.edgelist import names
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import InputTable, listing, quoted, spelling
from tncn_dist.errors import DataError, UserError

_WHAT = {"src": "sources", "dst": "destinations", "time": "times"}


@dataclass(frozen=True)
class Roles:
    """Positions of columns, from 0."""

    src: int
    dst: int
    time: list[int]  #: A date may have its time of day and its zone in the next columns. Empty for no time.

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
        return f"its columns are {listing(table.names)}"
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


def _undecided(table: InputTable, role: str, candidates: list[int]) -> DataError:
    doubt = f" (it could be {listing([table.names[index] for index in candidates])})" if candidates else ""
    return DataError(
        f"{table.label}: cannot tell which column holds the {_WHAT[role]}{doubt}; {overview(table)}. "
        f"Name it with --{role}, by name or by number from 1"
        + ("" if len(table.names) > 2 else "; if the cells are split wrongly, pass --delimiter")
    )


def _time_parts(table: InputTable, first: int) -> list[int]:
    """The column, and where it holds a bare date, the time of day and the zone that follow it."""
    parts, sample = [first], table.sample
    if names.are_dates(sample[first]) and not any(":" in cell for cell in sample[first]):
        clocks = [index for index in range(len(sample)) if names.are_clocks(sample[index])]
        by_name = [index for index in clocks if names.is_clock_name(table.names[index])]
        unnamed = first + 1 in clocks and not (table.has_header and table.names[first + 1])
        parts += [first + 1] if unnamed else by_name[:1]
    while len(parts) > 1 and parts[-1] + 1 < len(sample) and names.are_zones(sample[parts[-1] + 1]):
        parts.append(parts[-1] + 1)
    return parts


def _time_by_content(table: InputTable, free: list[int]) -> list[int]:
    dates = [index for index in free if names.are_dates(table.sample[index])]
    return dates + [index for index in free if names.are_unix_times(table.sample[index])]


def _by_name(table: InputTable, found: dict[str, int], needs_time: bool) -> None:
    for role in names.ROLES:
        if role in found:
            continue
        free = [index for index in range(len(table.names)) if index not in found.values()]
        candidates = [index for index in free if names.role_of(table.names[index]) == role]
        if role == "time":
            if not candidates and not needs_time:
                return
            candidates = candidates or [index for index in free if names.are_dates(table.sample[index])]
            later_parts = {part for index in candidates for part in _time_parts(table, index)[1:]}
            candidates = [index for index in candidates if index not in later_parts]
        if len(candidates) != 1:
            raise _undecided(table, role, candidates)
        found[role] = candidates[0]


def _by_position(table: InputTable, found: dict[str, int], needs_time: bool) -> None:
    """Without names, a table is source, destination, time, unless its cells say otherwise."""
    width = len(table.names)
    free = [
        i for i in range(width) if i not in found.values() and (any(table.sample[i]) or not table.sample[i])
    ]
    ids_missing = [role for role in ("src", "dst") if role not in found]
    if "time" not in found and (needs_time or len(free) > len(ids_missing)):
        candidates = _time_by_content(table, free)
        rest = free[len(ids_missing) :]
        if konect_kind(table):
            if width < 4:
                raise DataError(
                    f"{table.label} is a KONECT network without times, which go in a fourth column"
                )
            candidates = [3]
        elif len(rest) == 1 and (not candidates or rest[0] in candidates):
            candidates = rest
        elif (
            len(candidates) == 1
            and candidates[0] not in rest
            and not names.are_dates(table.sample[candidates[0]])
        ):
            candidates += rest  # A long id looks like a Unix time.
        if len(candidates) != 1:
            raise _undecided(table, "time", candidates)
        found["time"] = candidates[0]
    if "time" in found:
        free = [index for index in free if index not in _time_parts(table, found["time"])]
    if ids_missing and len(free) > len(ids_missing):
        if len(ids_missing) == 1 or names.are_row_numbers(table.sample[free[0]]):
            raise _undecided(table, ids_missing[0], free)
        if not konect_kind(table):
            table.notes["positions"] = "With no header, the first two free columns were taken for the nodes."
    if len(free) < len(ids_missing):
        raise _undecided(table, ids_missing[-1], [])
    found.update(zip(ids_missing, free, strict=False))


def find_roles(
    table: InputTable, options: ReadOptions, earlier: dict[str, Any] | None = None, needs_time: bool = True
) -> Roles:
    """`earlier` is `manifest.source` of the file that this one continues."""
    given = {role: getattr(options, role) for role in names.ROLES}
    found = {role: find_column(table, name, role) for role, name in given.items() if name is not None}
    for role in names.ROLES:
        remembered = as_before(table, earlier or {}, role)
        if role not in found and remembered and remembered[0] not in found.values():
            found[role] = remembered[0]
    (_by_name if table.has_header else _by_position)(table, found, needs_time)
    if len(set(found.values())) < len(found):
        raise UserError(f"--src, --dst and --time must be three different columns of {table.label}")
    time = _time_parts(table, found["time"]) if "time" in found else []
    if len(time) > 1:
        table.notes["clock"] = (
            f"The time of day was taken from column {quoted(table.names[time[1]] or time[1] + 1)}."
        )
    return Roles(found["src"], found["dst"], time)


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


def find_features(table: InputTable, options: ReadOptions, roles: Roles) -> list[int]:
    """Features are used where the user names them or the format defines them, and never by guess."""
    if options.features is None:
        if is_jodie(table):
            return list(range(4, len(table.names)))
        return [
            index for index in sorted(table.lists) if spelling(table.names[index]) in names.FEATURE_LISTS
        ][:1]
    given: list[str | int] = []
    for name in options.features:  # Also a,b,c for a b c.
        given += str(name).split(",") if not named(table, str(name)) else [name]
    found = [find_column(table, name, "features") for name in given]
    for index in found:
        if index in (roles.src, roles.dst) or found.count(index) > 1:
            raise UserError(f"--features: column {quoted(table.names[index])} of {table.label} is used twice")
    return found
