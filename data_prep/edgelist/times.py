"""The time column, to exact integers.

A first pass (`Survey`) sees every time, and settles what no sample can: the order of day and month, the
unit, and how many decimals must be kept. `convert` then applies what it found.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist import calendar
from data_prep.edgelist.dates import (
    BILLION,
    PER_SECOND,
    Dates,
    Instants,
    days_since_1970,
    read_dates,
    read_pattern,
)
from data_prep.edgelist.looks import is_date, is_number
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import DATE_ORDERS, SERIAL, TIME_UNITS
from data_prep.edgelist.skipping import HINT
from data_prep.edgelist.table import Column, mask, matches
from tncn_dist.errors import DataError

#: Times stay below this, so that the difference of any two fits in int64.
MAX_TIME = 2**62
DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
#: Numbers are taken for Unix times if they fall between 1979 and 2103 in some unit. Band 2k+1 is unit k.
_BANDS = np.array([bound * scale for scale in PER_SECOND.values() for bound in (3 * 10**8, 42 * 10**8)])
_DIGITS_APART = re.compile(r"(\d{6}|\d{8}) (\d{4}|\d{6})")  #: A date and a time of day.
_SERIAL_DAYS = range(32874, 54789)  #: 1990 to 2049.
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def unix_unit(value: int) -> str | None:
    """The unit in which the number is a Unix time of our era."""
    band = int(np.searchsorted(_BANDS, value, side="right"))
    return TIME_UNITS[band // 2] if band % 2 else None


@dataclass(frozen=True)
class TimeReading:
    """How a time column is read."""

    dates: bool  #: Whether it holds dates or timestamps, rather than numbers.
    unit: str  #: Of the values: "s" for dates, and "ticks" for numbers of unknown unit.
    format: str | None = None  #: The order or the pattern of dates, where there was a choice.
    decimals: int = 0  #: How many the values need; negative where all are multiples of 10, 100, ...
    largest: int = 0  #: In magnitude.
    notes: list[str] = field(default_factory=list)
    strays: tuple[int, ...] = ()  #: The bands of numbers that are far from all others, and are skipped.
    doubt: str | None = None  #: A warning.

    def stored(self) -> tuple[str, int]:
        """The coarsest unit that holds every time, and the power of ten that takes a value to it."""
        if self.unit == "ticks":
            choices = [("ticks", shift) for shift in range(10)]
        else:
            choices = [(unit, digits - DIGITS[self.unit]) for unit, digits in DIGITS.items()]
        fitting = [
            choice for choice in choices if (self.largest + 1) * 10 ** choice[1] < MAX_TIME
        ] or choices[:1]
        return next((choice for choice in fitting if choice[1] >= self.decimals), fitting[-1])


def _from_floats(column: Column, values: np.ndarray) -> Instants:
    """Each float as the shortest decimal that gives it, which is what a CSV file of it would hold."""
    column.refuse(~(np.abs(values) < MAX_TIME), "is not a finite time below 2^62")
    slack = np.spacing(np.abs(values)).astype(np.float64) / 2
    whole = np.floor(values.astype(np.float64))
    rest = values - whole
    billionths = np.rint(rest * BILLION)
    for digits in range(8, -1, -1) if rest.any() else ():
        short = np.rint(rest * 10**digits)
        billionths = np.where(
            np.abs(short / 10**digits - rest) <= slack, short * 10 ** (9 - digits), billionths
        )
    carry, billionths = np.divmod(billionths.astype(np.int64), BILLION)
    return Instants(whole.astype(np.int64) + carry, billionths)


def _from_integers(column: Column, values: pa.Array) -> Instants:
    try:
        whole = values.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        whole = values.cast(pa.float64(), safe=False).to_numpy()
    column.refuse((whole >= MAX_TIME) | (whole <= -MAX_TIME), "is not a time below 2^62")
    return Instants(whole, np.zeros(len(whole), np.int64))


def _from_numbers(column: Column, numbers: NumberReader) -> Instants:
    values = column.values
    if pa.types.is_floating(values.type):
        return _from_floats(column, values.to_numpy())
    if pa.types.is_integer(values.type) or (column.is_text and mask(pc.ascii_is_decimal(values)).all()):
        return _from_integers(column, values)
    if not column.is_text:
        column.refuse_input(
            np.ones(1, bool), f"is of type {values.type}, not a time: name the times with --time"
        )
    text = numbers.plain(column)
    exponent = matches(text, "[eE]")
    halves = pc.split_pattern(pc.binary_join_element_wise(pc.if_else(exponent, "0", text), "", "."), ".")
    whole = _from_integers(column, pc.utf8_lpad(pc.utf8_ltrim(pc.list_element(halves, 0), "-"), 1, "0")).whole
    tenths = pc.utf8_rpad(pc.utf8_slice_codeunits(pc.list_element(halves, 1), 0, 10), 10, "0")
    billionths = (tenths.cast(pa.int64()).to_numpy() + 5) // 10
    sign = np.where(mask(pc.starts_with(text, "-")), -1, 1)
    carry, billionths = np.divmod(sign * billionths, BILLION)
    whole = sign * whole + carry
    if exponent.any():  # These were written from floats, so a float holds them exactly.
        floats = _from_floats(column, pc.if_else(exponent, text, "0").cast(pa.float64()).to_numpy())
        whole, billionths = whole + floats.whole, billionths + floats.billionths
    return Instants(whole, billionths)


def _is_temporal(column: Column) -> bool:
    kind = column.values.type
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_duration(kind))


def _from_temporal(column: Column) -> Instants:
    values = column.values.cast(pa.timestamp("ms")) if pa.types.is_date(column.values.type) else column.values
    return Instants.from_counts(values.cast(pa.int64()).to_numpy(), PER_SECOND[values.type.unit])


def _as_text(column: Column) -> Column:
    try:
        return column if column.is_text else column.holding(column.values.cast(pa.string()))
    except pa.ArrowException:
        raise DataError(f"{column.describe(0)} is not a time: name the times with --time") from None


def _date_readings(column: Column, pattern: str | None) -> dict[str, Dates]:
    if _is_temporal(column):
        yes = np.ones(len(column.values), bool)
        naive = pa.types.is_timestamp(column.values.type) and column.values.type.tz is None
        return dict.fromkeys(
            [pattern] if pattern else DATE_ORDERS, Dates(_from_temporal(column), yes, yes ^ naive)
        )
    column = _as_text(column)
    if pattern:
        return {pattern: read_pattern(column, pattern)}
    return read_dates(column.values, calendar.HOURS if isinstance(column, calendar.Joined) else 24)


def pattern_in(time_format: str | None) -> str | None:
    return time_format if time_format and ("%" in time_format or time_format == SERIAL) else None


def _decimals(instants: Instants) -> int:
    if instants.billionths.any():
        return next(digits for digits in range(1, 10) if not (instants.billionths % 10 ** (9 - digits)).any())
    possible = [digits for digits in (9, 6, 3) if not (instants.whole[:99] % 10**digits).any()]
    return next((-digits for digits in possible if not (instants.whole % 10**digits).any()), 0)


class _DateSurvey:
    def __init__(self, time_format: str | None, usual: str | None) -> None:
        self.pattern = pattern_in(time_format)
        self.given = time_format is not None
        self.usual = usual
        self.orders = [time_format] if time_format else list(DATE_ORDERS)
        self.doubts: dict[tuple[str, str], str] = {}  # The first date on which two orders disagree.
        self.zoned: bool | None = None
        self.decimals = self.largest = 0
        self.is_short = False  # Whether the dates are like 250303.
        self.ranges: dict[str, tuple[int, int]] = {}  # The first and the last second under each order.

    def add(self, column: Column) -> None:
        readings = _date_readings(column, self.pattern)
        if (
            self.zoned is None
            and column.is_text
            and matches(column.values[:1], r"^\d\d?(\. ?\d\d?\.|[- ]\pL)")[0]
        ):
            self.usual = self.usual or "dmy"  # 01.02.2024 and 01-Feb-24 are written in no other order.
        if self.zoned is None and column.is_text:
            self.is_short = bool(matches(column.values[:1], r"^\d{6}\D")[0])
        fitting = [order for order in self.orders if readings[order].valid.all()]
        if not fitting:
            self._refuse(column, readings)
        self.orders = fitting
        for one in fitting:
            for other in DATE_ORDERS if not self.pattern else ():
                differ = (readings[one].instants.whole != readings[other].instants.whole) | ~readings[
                    other
                ].valid
                if differ.any():
                    self.doubts.setdefault((one, other), column.describe(int(differ.argmax())))
            seconds = [int(end(readings[one].instants.whole)) for end in (np.min, np.max)]
            seconds += self.ranges.get(one, ())
            self.ranges[one] = min(seconds), max(seconds)
            self.largest = max(self.largest, *map(abs, seconds))
        dates = readings[fitting[0]]
        self.decimals = max(self.decimals, _decimals(dates.instants))
        self.zoned = bool(dates.zoned[0]) if self.zoned is None else self.zoned
        column.refuse_input(
            dates.zoned != self.zoned,
            f"has {'no' if self.zoned else 'a'} time zone, unlike the dates above: give one in all or none",
        )

    def _refuse(self, column: Column, readings: dict[str, Dates]) -> None:
        valid = np.any([dates.valid for dates in readings.values()], axis=0)
        if self.pattern:
            column.refuse(~valid, f"does not fit --time-format {self.pattern!r}")
        column.refuse(
            ~valid,
            "is not a date that exists, in a known form and zone: correct it, or give its form, such as "
            "--time-format '%d/%m/%Y %H:%M'",
        )
        best = max(self.orders, key=lambda order: int(readings[order].valid.argmin()))
        cause = f"--time-format {best} says" if self.given else "the dates above it have"
        problem = f"is not a date with the {_ORDER_NAMES[best]}, as {cause}: write all dates in one order"
        # In a file of mixed orders, skipping these would keep the dates that are misread.
        (column.refuse if self.given else column.refuse_input)(~readings[best].valid, problem)

    def result(self) -> TimeReading:
        if self.is_short and not self.usual and "ymd" in self.orders:
            # Mostly the year comes first. If it does not, that reading puts the next day a year later.
            spans = {order: self.ranges[order][1] - self.ranges[order][0] for order in self.orders}
            self.usual = "ymd" if spans["ymd"] == min(spans.values()) else None
        order = self.usual if self.usual in self.orders else self.orders[0]
        rivals = [other for other in self.orders if (order, other) in self.doubts]
        if rivals and order != self.usual:
            choices = " or ".join(f"--time-format {one} ({_ORDER_NAMES[one]})" for one in (order, *rivals))
            raise DataError(
                f"{self.doubts[order, rivals[0]]} can be read in several orders, and no other date settles "
                f"it: pass {choices}"
            )
        chosen = any(one == order for one, _ in self.doubts)
        notes = [f"Dates were read with the {_ORDER_NAMES[order]}."] if chosen else []
        if self.zoned is False:
            notes.append("The dates name no time zone, and were read as UTC.")
        return TimeReading(
            True, "s", order if chosen or self.pattern else None, self.decimals, self.largest, notes
        )


class _NumberSurvey:
    def __init__(self, unit: str | None, numbers: NumberReader, skipping: bool) -> None:
        self.unit, self.numbers, self.skipping = unit, numbers, skipping
        self.bands: dict[int, tuple[int, int, int, str]] = {}  # Count, least, greatest and first cell.
        self.decimals: dict[int, int] = {}  # By band.
        self.compact = unit is None  # Whether all so far are dates like 20240131 or 20240131235959.
        self.rounded: str | None = None
        self.rounded_count = 0
        self.notes: list[str] = []

    def add(self, column: Column) -> None:
        instants = _from_numbers(column, self.numbers)
        whole = instants.whole
        bands = np.searchsorted(_BANDS, whole, side="right")
        for band in np.flatnonzero(np.bincount(bands)).tolist():
            inside = bands == band
            own = instants if inside.all() else Instants(whole[inside], instants.billionths[inside])
            least, most = int(own.whole.min()), int(own.whole.max())
            self.decimals[band] = max(self.decimals.get(band, -9), _decimals(own))
            count, low, high, first = self.bands.get(band) or (
                0,
                least,
                most,
                column.describe(int(inside.argmax())),
            )
            self.bands[band] = (count + int(inside.sum()), min(low, least), max(high, most), first)
        if self.compact:
            date = np.select([whole >= 10**13, whole >= 10**11], [whole // 10**6, whole // 10**4], whole)
            self.compact = (
                bool(((date >= 19000101) & (date < 21000000)).all()) and not instants.billionths.any()
            )
            self.compact &= bool(days_since_1970(date // 10**4, date // 100 % 100, date % 100)[1].all())
        if column.is_text and not mask(pc.ascii_is_decimal(column.values)).all():
            short = matches(column.values, r"^\d[.,]\d{1,5}[eE]\+?(?:0?9|1\d)$")
            self.rounded_count += int(short.sum())
            self.rounded = self.rounded or (column.describe(int(short.argmax())) if short.any() else None)
        if pa.types.is_float32(column.values.type) and np.abs(whole).max() > 2**24 and not self.notes:
            self.notes.append("The times are float32, which cannot tell such large times apart exactly.")

    def result(self) -> TimeReading:
        unit, strays = self._unit()
        if strays and not self.skipping:
            raise self._stray_error(strays[0], unit)
        kept = [band for band in self.bands if band not in strays]
        largest = max((max(-self.bands[band][1], self.bands[band][2]) for band in kept), default=0)
        decimals = max((self.decimals[band] for band in kept), default=0)
        if self.unit is None and unit != "ticks":
            self.notes.append(f"Times were read as Unix {UNIT_NAMES[unit]}.")
        elif self.unit is None:
            self.notes.append("The times are not Unix times, and were read as numbers of unknown unit.")
        if decimals == 9:
            self.notes.append("Times were kept to nine decimals.")
        doubt = None
        if (
            self.unit is None
            and self.bands
            and all(day in _SERIAL_DAYS for _, *ends, _ in self.bands.values() for day in ends)
        ):
            doubt = (
                "The times were read as plain numbers, but look like a spreadsheet's day numbers. If they "
                f"are, pass --time-format {SERIAL}; --time-format ticks confirms it."
            )
        return TimeReading(False, unit, None, decimals, largest, self.notes, strays, doubt)

    def _unit(self) -> tuple[str, tuple[int, ...]]:
        """The unit, and the bands whose times cannot be right in it."""
        total = sum(count for count, *_ in self.bands.values())
        if self.unit is None and 2 * self.rounded_count > total:
            raise DataError(
                f"{self.rounded} has lost its last digits, as when a spreadsheet saves a long number: export "
                "the times in full, or pass their unit with --time-format to take them as they are"
            )
        main = max(self.bands, key=lambda band: (self.bands[band][0], band % 2), default=0)
        if main % 2 == 0:
            return self.unit or "ticks", ()
        _, least, most, _ = self.bands[main]
        others = {band: entry for band, entry in self.bands.items() if band != main}
        if any(5 * high >= least and low <= 5 * most for _, low, high, _ in others.values()):
            return self.unit or "ticks", ()  # A count that runs through the band.
        unit = TIME_UNITS[main // 2]
        if self.unit is None:
            return unit, tuple(others)
        # A given unit vouches for a time such as 0, but not for one that is a Unix time in another unit.
        return self.unit, tuple(band for band in others if band % 2 and self.unit == unit)

    def _stray_error(self, band: int, unit: str) -> DataError:
        cell, usual = self.bands[band][3], f"the other times, which are Unix {UNIT_NAMES[unit]}"
        if band % 2:
            own = UNIT_NAMES[TIME_UNITS[band // 2]]
            return DataError(
                f"{cell} is in another unit ({own}) than {usual}: write all in one unit ({HINT})"
            )
        return DataError(
            f"{cell} is far from {usual}: if it is cut short or a stand-in, correct it ({HINT}); only if it "
            f"really is that many {UNIT_NAMES[unit]} from 1970, pass --time-format {unit}"
        )


class Survey:
    """Checks every time. A refused chunk leaves no trace, and may be added again without its bad rows."""

    def __init__(
        self, time_format: str | None, numbers: NumberReader, usual_order: str | None, skipping: bool = False
    ) -> None:
        """`usual_order` is that of an earlier file, for dates that leave it open."""
        self.unit = time_format if time_format in TIME_UNITS else None
        self.is_date_format = time_format != self.unit
        self.dates = _DateSurvey(None if self.unit else time_format, usual_order)
        self.numbers = _NumberSurvey(self.unit, numbers, skipping)
        self.found: _DateSurvey | _NumberSurvey | None = None

    def add(self, column: Column) -> None:
        column.require("a time")
        found = self.found
        if found is None:
            top = column.values[:50].to_pylist() if column.is_text else []
            numeric = sum(
                is_number(cell) and not (is_date(cell) or _DIGITS_APART.fullmatch(cell)) for cell in top
            )
            is_dated = _is_temporal(column) or 2 * numeric < len(top) or self.is_date_format
            found = self.dates if is_dated else self.numbers
        found.add(column)
        self.found = found

    def result(self) -> TimeReading:
        if self.found is self.numbers and self.numbers.compact:
            note = (
                "Times such as 20240131 were read as dates in UTC; --time-format ticks keeps them as numbers."
            )
            return TimeReading(True, "s", notes=[note])
        return self.found.result() if self.found else TimeReading(False, self.unit or "ticks")


def convert(column: Column, reading: TimeReading, shift: int, numbers: NumberReader) -> np.ndarray:
    """The times multiplied by 10**shift and rounded down, as int64."""
    column.require("a time")
    if reading.dates:
        dates = _date_readings(column, pattern_in(reading.format))[reading.format or "ymd"]
        column.refuse(~dates.valid, "is not a date that exists, in the form of the others")
        instants = dates.instants
    else:
        instants = _from_numbers(column, numbers)
    if reading.strays:
        bands = np.searchsorted(_BANDS, instants.whole, side="right")
        column.refuse(np.isin(bands, reading.strays), "is far from the other times")
    if shift < 0:
        return instants.whole // 10**-shift
    column.refuse(np.abs(instants.whole) >= MAX_TIME // 10**shift, "is too large a time at this resolution")
    return instants.whole * 10**shift + instants.billionths // 10 ** (9 - shift)
