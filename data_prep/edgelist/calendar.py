"""A time that is spread over several columns: a date and its time of day, or a year, a month and a day."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist import looks, names
from data_prep.edgelist.table import Column, InputTable, matches

_CLOCK = ("hour", "minute", "second")


def with_clock(table: InputTable, first: int) -> list[int]:
    """The column, and where it holds a bare date, the time of day and the zone that go with it."""
    if not looks.are_dates(table.sample[first]) or any(":" in cell for cell in table.sample[first]):
        return [first]
    return _and_clock(table, [first])


def _and_clock(table: InputTable, parts: list[int]) -> list[int]:
    sample, following = table.sample, parts[-1] + 1
    unnamed = following < len(sample) and not (table.has_header and table.names[following])
    named = [index for index, name in enumerate(table.names) if names.is_clock_name(name)]
    clock = [index for index in [following] * unnamed + named if looks.are_clocks(sample[index])][:1]
    while clock and clock[-1] + 1 < len(sample) and looks.are_zones(sample[clock[-1] + 1]):
        clock.append(clock[-1] + 1)
    return parts + clock


def _fits(table: InputTable, index: int, unit: str) -> bool:
    return looks.are_calendar_parts(table.sample[index], unit)


def unnamed_group(table: InputTable, first: int) -> list[int]:
    """Without a header: a column of years, with the months and the days right after it."""
    parts = list(range(first, first + 3))
    if len(table.names) < max(5, first + 3) or not all(len(cell) == 4 for cell in table.sample[first][:9]):
        return []
    fitting = all(_fits(table, index, unit) for index, unit in zip(parts, names.UNITS, strict=False))
    return _and_clock(table, parts) if fitting else []


def named_groups(table: InputTable, free: Sequence[int]) -> list[list[int]]:
    """Each set of columns named like year, month, day, hour..., as far as it goes without a gap."""
    by_prefix: dict[tuple[str, ...], dict[str, int]] = {}
    for index in free:
        unit, prefix = names.calendar_unit(table.names[index])
        if unit and _fits(table, index, unit):
            by_prefix.setdefault(prefix, {}).setdefault(unit, index)
    groups = []
    for found in by_prefix.values():
        length = next((count for count, unit in enumerate(names.UNITS) if unit not in found), len(found))
        group = [found[unit] for unit in names.UNITS[:length]]
        if length >= 2:
            groups.append(_and_clock(table, group) if length == 3 else group)
    return groups


def units(table: InputTable, indices: Sequence[int]) -> list[str]:
    """What each column holds: one of `names.UNITS`, "date", "hhmm", or "text" for a clock or a zone.

    Names decide where they can. The other columns follow the one before them, from the year down.
    """
    if len(indices) < 2:
        return []
    found: list[str] = []
    ladder = ["", *names.UNITS, "text"]
    for index in indices:
        cells = table.sample[index]
        unit = names.calendar_unit(table.names[index])[0]
        before = {"date": "day"}.get(found[-1], found[-1]) if found else ""
        if looks.are_dates(cells) or (not found and all(len(cell) == 8 for cell in cells[:9])):
            unit = "date"
        elif looks.are_clocks(cells) or looks.are_zones(cells):
            unit = "text"
        elif not unit:
            unit = ladder[ladder.index(before) + 1] if before in ladder[:-1] else "text"
        is_hhmm = unit == "hour" and any(len(cell.partition(".")[0]) > 2 for cell in cells)
        found.append("hhmm" if is_hhmm else unit)
    return found


def joined(parts: list[Column], kinds: list[str]) -> Column:
    """The columns as one of text that `dates` reads. Without `kinds` they are only put side by side."""
    if len(parts) == 1:
        return parts[0]
    found: dict[str, pa.Array | str] = {}
    rest = []
    for part, kind in zip(parts, kinds or ["text"] * len(parts), strict=True):
        part.require("a time")
        text = part.values.cast(pa.string())
        if kind == "text" or kind in found:
            rest.append(text)
            continue
        if kind != "date" and matches(text, r"\.").any():
            text = pc.replace_substring_regex(text, r"\.0*$", "")
        if kind == "hhmm":
            text = pc.utf8_lpad(text, 4, "0")
            found["hour"], found["minute"] = (pc.utf8_slice_codeunits(text, *cut) for cut in ((0, 2), (2, 9)))
        else:
            found[kind] = (
                pc.replace_substring_regex(text, r"^(\d)($|\.)", r"0\1\2") if kind != "date" else text
            )
    if not found:
        return parts[0].holding(pc.binary_join_element_wise(*rest, " "))
    # Without a year, the dates are put in 2000, which has a 29 February.
    date = [found.get("year", "2000"), found.get("month", "01"), found.get("day", "01")]
    pieces = [found["date"] if "date" in found else pc.binary_join_element_wise(*date, "-")]
    if found.keys() & set(_CLOCK):
        pieces.append(pc.binary_join_element_wise(*(found.get(unit, "00") for unit in _CLOCK), ":"))
    name = " + ".join(part.name for part in parts)
    return parts[0].holding(pc.binary_join_element_wise(*pieces, *rest, " "), name)
