"""What the cells of a column look like, judged by the first rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\[?([a-z]+,? )?(\d{{1,4}}([-/.]) ?\d\d?\3 ?\d{{1,4}}(?![.\d])"
    rf"|\d\d?\w*\.?[- /]{_MONTH}\W+\d\d|{_MONTH}\.? +\d"
    r"|\d{8}t\d{4}|\d{4} ?[\u5e74\ub144] ?\d)",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?[:h]\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?\]?", re.IGNORECASE)
_ZONE = re.compile(r"([ap]m|z|utc|gmt|[a-z]{1,2}[sde]t|[-+](0\d|1[0-4]):?[034][05])\]?", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_UNIX = re.compile(r"([3-9]\d{8}|[1-3]\d{9})(\d{3}){0,3}([.,]\d*)?|[1-3][.,]\d+[eE]\+0?9")
_FRACTION = re.compile(r"[-+\u2212(]?\d*[.,]\d*[1-9]\d*([eE]-\d+|[-)])?|-?\d\.\d{3,}[1-9]0*[eE]\+0?[0-3]")
_CALENDAR = {"year": (0, 2100), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
_BRACKETS = ("[]", "{}")
#: In fewer rows, how values repeat or rise may be chance.
ENOUGH_ROWS = 30


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a time, and so hardly the name of a column."""
    return is_number(cell) or is_date(cell) or bool(_CLOCK.fullmatch(cell))


def _most(found: Iterable[object]) -> bool:
    """One bad cell must not change what a column is taken for: it is to be reported with its line."""
    flags = [bool(one) for one in itertools.islice(found, 200)]
    return 2 * sum(flags) > len(flags)


def are_values(cells: Sequence[str]) -> bool:
    return _most(map(is_value, cells))


def are_dates(cells: Sequence[str]) -> bool:
    return _most(map(is_date, cells))


def are_compact_dates(cells: Sequence[str]) -> bool:
    """Such as 20240131. Other numbers look so by chance, so all must."""
    return any(cells) and all(_COMPACT_DATE.fullmatch(cell) for cell in cells if cell)


def are_bracketed(cells: Sequence[str]) -> bool:
    """Whether the cells are lists as JSON, Python or a database writes them."""
    return _most(cell[:1] + cell[-1:] in _BRACKETS for cell in cells if cell)


def items(cell: str, mark: str) -> list[str]:
    """What a cell lists, as in a;b or ['a', 'b']. The mark does not count between quotes."""
    is_bracketed = cell[:1] + cell[-1:] in _BRACKETS
    cell = cell[1:-1] if is_bracketed else cell
    if '"' in cell or (is_bracketed and "'" in cell):
        in_quotes = "\"[^\"]*\"|'[^']*'" if is_bracketed else '"[^"]*"'
        found = [item.strip() for item in re.findall(f"(?:{in_quotes}|[^{re.escape(mark)}])+", cell)]
        found = [item[1:-1] if re.fullmatch(in_quotes, item) else item for item in found]
    else:
        found = cell.split(mark)
    return [text for item in found if (text := item.strip())]


def are_clocks(cells: Sequence[str]) -> bool:
    return _most(map(_CLOCK.fullmatch, cells))


def are_zones(cells: Sequence[str]) -> bool:
    """Whether the cells are what follows a time of day: AM or PM, or a zone."""
    return _most(map(_ZONE.fullmatch, cells))


def are_unix_times(cells: Sequence[str]) -> bool:
    return _most(map(_UNIX.fullmatch, cells))


def are_row_numbers(cells: Sequence[str]) -> bool:
    cells = cells[:200]
    counts = [[str(start + row) for row in range(len(cells))] for start in (0, 1)]
    return len(cells) > 2 and list(cells) in counts


def are_calendar_parts(cells: Sequence[str], unit: str) -> bool:
    """Whether nearly all cells could be a year, a month, a day, an hour, a minute or a second."""
    low, high = _CALENDAR.get(unit, (0, 61))
    if unit == "month" and _most(re.fullmatch(_MONTH, cell.lower()) for cell in cells):
        return True
    numbers = [float(cell) for cell in cells if re.fullmatch(r"[0-9]{1,4}(\.[0-9]*)?", cell)]
    return 10 * sum(low <= number <= high for number in numbers) >= 9 * sum(map(bool, cells)) > 0


def list_gap(cells: Sequence[str]) -> str | None:
    """What parts the items, where cells are lists of numbers. 1,5 and 1 000 are single numbers."""
    item = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    one = r"[-+]?(\d+|\d{1,3}([ ,.]\d{3})+)([.,]\d*)?([eE][-+]?\d+)?"
    for gap in ",;| ":
        between = " +" if gap == " " else f" *[{gap}] *"
        listed = re.compile(rf"[\[({{] *{item}({between}{item})* *[\])}}]|{item}({between}{item})+")
        if _most(listed.fullmatch(cell) and not re.fullmatch(one, cell) for cell in cells[:20]):
            return gap
    return None


class Profile:
    """How the values of one column behave. Each trait is worked out when it is first asked for."""

    def __init__(self, cells: Sequence[str]) -> None:
        self.cells = cells
        self.filled = [cell for cell in cells if cell]
        self.distinct = set(self.filled)
        self.is_telling = len(self.filled) >= ENOUGH_ROWS

    @cached_property
    def is_dates(self) -> bool:
        return are_dates(self.filled)

    @cached_property
    def is_unix(self) -> bool:
        return are_unix_times(self.filled)

    @cached_property
    def is_numbers(self) -> bool:
        return _most(map(is_number, self.filled)) and not self.is_dates

    @cached_property
    def numbers(self) -> list[float]:
        plain = (cell for cell in self.filled if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?", cell))
        return [float(cell) for cell in plain] if self.is_numbers else []

    @cached_property
    def is_fractions(self) -> bool:
        """Such as coordinates and amounts."""
        return 4 * sum(bool(_FRACTION.fullmatch(cell)) for cell in self.filled) > len(self.filled)

    @cached_property
    def is_codes(self) -> bool:
        """Fractions that may yet be ids, such as 1.2 or 250.01."""
        is_long = _most(re.search(r"[.,]\d{3}", cell) for cell in self.filled)
        return self.is_fractions and not (is_long or self.spreads)

    @cached_property
    def is_row_numbers(self) -> bool:
        return are_row_numbers(self.cells)

    @cached_property
    def rises(self) -> bool:
        """Whether nearly every step goes one way, as in a file that is sorted by this column."""
        steps = Counter(a < b for a, b in itertools.pairwise(self.numbers) if a != b)
        return self.is_telling and steps.total() >= 3 and max(steps.values()) >= 0.95 * steps.total()

    @property
    def spreads(self) -> bool:
        """Whether values hardly ever repeat. Times and amounts do so, and ids only in a large graph."""
        return self.is_telling and len(self.distinct) >= 0.9 * len(self.filled)

    @cached_property
    def is_label(self) -> bool:
        """A few values that take turns, as ratings and flags do. A sorted column of ids has runs instead."""
        turns = sum(a != b for a, b in itertools.pairwise(self.filled))
        signed = bool(self.numbers) and -200 <= min(self.numbers) < -1 and max(self.numbers) <= 200
        return self.is_telling and (signed or (len(self.distinct) <= 12 and turns > 2 * len(self.distinct)))

    @cached_property
    def may_be_ids(self) -> bool:
        if not self.filled:
            return not self.cells
        is_time = (
            self.is_dates
            or are_clocks(self.filled)
            or _most(re.fullmatch(r"[-+]\d{4}\]", c) for c in self.filled)
        )
        is_vector = are_bracketed(self.filled) and _most(re.search(r"\d\.\d+[],]", c) for c in self.filled)
        is_stand_in = self.is_telling and _most(cell == "-" for cell in self.filled)  # A log's empty field.
        return not (self.is_fractions or is_time or is_vector or is_stand_in)

    @property
    def may_be_times(self) -> bool:
        return not (are_clocks(self.filled) or _most(not re.search(r"\d", cell) for cell in self.filled))

    def likeness(self, other: "Profile") -> float:
        """The share of their values that both columns hold."""
        return len(self.distinct & other.distinct) / max(len(self.distinct | other.distinct), 1)

    def spans_as(self, other: "Profile") -> bool:
        """Whether both hold about as many numbers from one range, as the two ends of a large graph do."""
        if not (self.is_telling and self.numbers and other.numbers):
            return False
        span = max(self.numbers) - min(self.numbers)
        gaps = (abs(end(self.numbers) - end(other.numbers)) for end in (min, max))
        return max(gaps) <= 0.1 * span and 0.7 < len(self.distinct) / len(other.distinct) < 1.4

    def pairs_with(self, other: "Profile") -> bool:
        """Whether the two hold largely the same values, but never in one row: the two ends of one graph."""
        return self.likeness(other) >= 0.5 and self.avoids(other)

    def avoids(self, other: "Profile") -> bool:
        """Whether no row has one value in both columns, though by chance several would: no self-loops."""
        own = Counter(self.filled)
        by_chance = sum(own[cell] for cell in other.filled) / max(len(self.cells), 1)
        return by_chance >= 3 and not any(a == b != "" for a, b in zip(self.cells, other.cells, strict=True))
