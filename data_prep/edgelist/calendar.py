"""A time that is spread over several columns: a date and its time of day, or a year, a month and a day."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist import looks, names
from data_prep.edgelist.table import Column, InputTable, matches

_CLOCK = ("hour", "minute", "second")
HOURS = 30  #: Of a clock in a column of its own: timetables count on past midnight, as in 25:10.
_MIDNIGHT = r"[ T]00:00:00(\.0*)?$"  #: What a frame or a database adds to a date.
_DOTTED = r"\d\d?\.\d\d(\.\d\d)?"


def with_usual_clock(table: InputTable, first: int) -> list[int]:
    """The column, and where it holds a bare date, the time of day that its name or its place ties to it."""
    cells = table.sample[first]
    if not looks.are_dates(cells) or any(":" in cell for cell in cells):
        return [first]
    return _and_zone(table, [first], _usual_clocks(table, first)[:1])


def with_clock(table: InputTable, first: int, taken: Collection[int] = ()) -> list[int]:
    """The column, and its time of day and zone, whatever their names. The `taken` have another use."""
    if is_bare_date(table, first):
        return _and_clock(table, [first], taken)
    return with_rest_of_bracket(table, [first])


def with_rest_of_bracket(table: InputTable, parts: list[int]) -> list[int]:
    """Blanks cut a log's time, such as [03/Mar/2025:07:42:17 +0000], into several columns."""
    cells = [next(iter(cells), "") for cells in table.sample[parts[0] : parts[0] + 4]]
    closes = next((count for count, cell in enumerate(cells, 1) if cell.endswith("]")), 0)
    return list(range(parts[0], parts[0] + closes)) if cells[0].startswith("[") and closes else parts


def is_bare_date(table: InputTable, index: int) -> bool:
    cells = [re.sub(_MIDNIGHT, "", cell) for cell in table.sample[index] if cell]
    if cells and all(re.fullmatch(r"\d{6}", cell) for cell in cells):  # Day and year may be either end.
        return names.tells_time(table.names[index]) and all(1 <= int(cell[2:4]) <= 12 for cell in cells)
    return looks.are_compact_dates(cells) or (
        looks.are_dates(cells) and not any(":" in cell for cell in cells)
    )


def spare_clocks(table: InputTable, free: Sequence[int]) -> list[int]:
    """The columns that may hold times of day, as far as their values and their names can tell."""
    clocks = (i for i in free if looks.are_clocks([cell for cell in table.sample[i] if cell]))
    return [index for index in clocks if not names.is_measure(table.names[index])]


def _usual_clocks(table: InputTable, last: int) -> list[int]:
    unnamed = last + 1 < len(table.names) and not (table.has_header and table.names[last + 1])
    named = [index for index, name in enumerate(table.names) if names.is_clock_name(name)]
    return [index for index in [last + 1] * unnamed + named if looks.are_clocks(table.sample[index])]


def _times_of_day(cells: Sequence[str]) -> list[tuple[int, int]]:
    """Hour and minute of cells like 07:49, 7h49, 07.49, 749 or 074900. Nothing, unless all cells fit."""
    if all(re.fullmatch(r"[0-9]+|[0-9]{6}\.[0-9]+", cell) for cell in cells):
        cells = [cell.partition(".")[0] for cell in cells]
        width = max(map(len, cells), default=0)
        cells = [
            re.sub(r"(..)(?=.)", r"\1:", cell.zfill(width + width % 2)) for cell in cells if 2 < width < 7
        ]
    elif not (looks.are_clocks(cells) or all(re.fullmatch(_DOTTED, cell) for cell in cells)):
        return []
    found = []
    for cell in cells:
        if not (match := re.match(r"(\d\d?)[:h.]([0-5]\d)(?![:.][6-9]\d)", cell)) or int(match[1]) >= HOURS:
            return []
        half = re.search("[ap]m", cell.lower())
        found.append((int(match[1]) % 12 + 12 * (half[0] == "pm") if half else int(match[1]), int(match[2])))
    return found


def _shared_words(table: InputTable, one: int, other: int) -> int:
    return table.has_header and len({*names.words(table.names[one])} & {*names.words(table.names[other])})


def _is_of_another_date(table: InputTable, clock: int, date: int) -> bool:
    """Whether another date is closer to the clock: by name, or else by standing just before it."""
    return any(
        (_shared_words(table, clock, other), other == clock - 1) > (_shared_words(table, clock, date), False)
        and looks.are_dates(cells)
        and is_bare_date(table, other)
        for other, cells in enumerate(table.sample)
        if other not in (clock, date)
    )


def _and_clock(table: InputTable, parts: list[int], taken: Collection[int] = ()) -> list[int]:
    """A time of day is told from a duration by its name, by rising within each day, or by its late hours."""
    usual, days = _usual_clocks(table, parts[-1]), list(zip(*(table.sample[i] for i in parts), strict=True))
    merits = {}
    for index, (name, cells) in enumerate(zip(table.names, table.sample, strict=True)):
        if index in parts or not ((clocks := _times_of_day(cells)) or index in usual):
            continue
        has_use = index in taken or names.role_of(name) in ("src", "dst")
        if index not in usual and (has_use or _is_of_another_date(table, index, parts[0])):
            continue
        rows = itertools.pairwise(zip(days, clocks, strict=False))
        steps = [early < late for (day, early), (same, late) in rows if day == same and early != late]
        rises = len(steps) >= 10 and max(sum(steps), len(steps) - sum(steps)) >= 0.95 * len(steps)
        is_akin = _shared_words(table, index, parts[0]) > 0
        is_named, hours = names.tells_time(name), {hour for hour, _ in clocks}
        is_late = max(hours, default=0) > 8
        if looks.are_clocks(cells):
            fits = is_named or is_late
            if len(clocks) >= looks.ENOUGH_ROWS:  # Minutes and seconds are mostly low, or run on past 24.
                by_day = sum(8 < hour < 24 for hour, _ in clocks) / len(clocks)
                past_midnight = sum(hour >= 24 for hour, _ in clocks) / len(clocks)
                fits = is_late if is_named else by_day > 0.4 and past_midnight < 0.1 and len(hours) > 2
            is_likely = rises or (not names.is_measure(name) and (is_akin or fits))
        else:  # Digits alone may be years or prices, but those hardly fill the minutes and stop at 59.
            is_varied = is_late and len(hours) > 3 and len(set(clocks)) >= 20 and not names.is_id(name)
            fills_minutes = len({minute for _, minute in clocks}) >= 40
            is_likely = names.is_clock_name(name) or (is_varied and (rises or is_named or fills_minutes))
        if is_likely or index in usual:
            is_next = index == parts[-1] + 1
            merits[index] = is_akin, index in usual, rises, names.is_first_time(name), is_next, -index
    if merits:
        return _and_zone(table, parts, [max(merits, key=merits.__getitem__)])
    found = {names.calendar_unit(name): index for index, name in enumerate(table.names)}
    fitting = itertools.takewhile(
        lambda unit: (unit, ()) in found and _fits(table, found[unit, ()], unit), _CLOCK
    )
    return parts + [found[unit, ()] for unit in fitting]


def _and_zone(table: InputTable, parts: list[int], clock: list[int]) -> list[int]:
    while clock and clock[-1] + 1 < len(table.sample) and looks.are_zones(table.sample[clock[-1] + 1]):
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


def units(table: InputTable, indices: Sequence[int], usual: Sequence[str] = ()) -> list[str]:
    """What each column holds: one of `names.UNITS`, "date", "hhmm", "hhmmss", or "text" (a clock, a zone).

    Names decide where they can. The other columns follow the one before them, from the year down.
    The `usual` units of an earlier file tell whether a lone 7 is 07:00 or 00:07.
    """
    if len(indices) < 2:
        return []
    found: list[str] = []
    ladder = ["", *names.UNITS, "text"]
    for index in indices:
        cells = table.sample[index]
        unit = names.calendar_unit(table.names[index])[0]
        before = {"date": "day"}.get(found[-1], found[-1]) if found else ""
        is_compact = not (found or unit) and all(re.fullmatch(r"\d{5,6}", cell) for cell in cells[:9])
        if looks.are_dates(cells) or is_compact or (not found and all(len(cell) == 8 for cell in cells[:9])):
            unit = "date"
        elif looks.are_clocks(cells) or looks.are_zones(cells):
            unit = "text"
        elif not unit:
            unit = ladder[ladder.index(before) + 1] if before in ladder[:-1] else "text"
        if unit == "hour" and cells and all(re.fullmatch(_DOTTED, cell) for cell in cells):
            unit = "hour" if all(cell.endswith(".00") for cell in cells) else "text"
        digits = max((len(cell.partition(".")[0]) for cell in cells), default=0) if unit == "hour" else 0
        found.append("hhmmss" if digits > 4 else "hhmm" if digits > 2 else unit)
    if len(usual) == len(found) and usual[-1].startswith("hhmm") and found[-1] in ("hour", "hhmm"):
        found[-1] = usual[-1]
    return found


@dataclass(frozen=True)
class Joined(Column):
    """Its messages quote the cells as the input has them."""

    parts: Sequence[Column] = ()

    def cell(self, index: int) -> str:
        return " ".join(part.cell(index) for part in self.parts)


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
            if kinds and matches(text[:1], r"^\d\d?[h.]\d")[0]:
                text = pc.replace_substring_regex(text, r"^(\d\d?)[h.](\d\d)(?:[.:](\d\d))?", r"\1:\2:\3")
            rest.append(text)
        elif kind == "date":
            if not part.is_text or matches(text[:1], _MIDNIGHT)[0]:
                text = pc.replace_substring_regex(text, _MIDNIGHT, "")
            found[kind] = pc.utf8_lpad(text, 6, "0")  # A number has lost the zero of 050303.
        else:
            text = pc.replace_substring_regex(text, r"\.0*$", "") if matches(text, r"\.").any() else text
            if kind.startswith("hhmm"):
                text, own = pc.utf8_lpad(text, len(kind), "0"), _CLOCK[: len(kind) // 2]
                for place, unit in enumerate(own):
                    stop = None if unit == own[-1] else 2 * place + 2
                    found[unit] = pc.utf8_slice_codeunits(text, 2 * place, stop)
            else:
                found[kind] = pc.replace_substring_regex(text, r"^(\d)($|\.)", r"0\1\2")
    pieces = []
    if found:  # Without a year, the dates are put in 2000, which has a 29 February.
        date = [found.get("year", "2000"), found.get("month", "01"), found.get("day", "01")]
        pieces.append(found["date"] if "date" in found else pc.binary_join_element_wise(*date, "-"))
    if found.keys() & set(_CLOCK):
        pieces.append(pc.binary_join_element_wise(*(found.get(unit, "00") for unit in _CLOCK), ":"))
    values, name = pc.binary_join_element_wise(*pieces, *rest, " "), " + ".join(part.name for part in parts)
    return Joined(values, name, parts[0].origin, parts[0].places, parts[0].lines, parts)
