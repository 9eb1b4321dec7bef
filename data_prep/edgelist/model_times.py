"""Times from a user, in the unit and scale of prepared shards, and back."""

import datetime as dt
import decimal
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from data_prep.edgelist import times
from data_prep.edgelist.dates import PER_SECOND
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import DATE_ORDERS
from data_prep.edgelist.table import Column, quoted
from data_prep.edgelist.times import DIGITS, TimeReading
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import DataError

Time = str | int | float | dt.date


class TimeTerms(NamedTuple):
    """What a manifest says of its times, for a stream that has no manifest yet."""

    time_unit: str
    last_time: int
    source: dict[str, Any]


Terms = Manifest | TimeTerms


def _prepared(terms: Terms) -> dict[str, Any]:
    """How the prepared times were written. TGB's are numbers in the shards' own unit."""
    found = terms.source.get("time") if "layout" in terms.source else None
    return found or {"dates": False, "unit": terms.time_unit, "format": None, "shift": 0}


def is_calendar(terms: Terms) -> bool:
    """Whether the times count from 1970, rather than from the start of the stream."""
    unit = terms.time_unit
    return unit != "ticks" and (_prepared(terms)["dates"] or times.unix_unit(terms.last_time) == unit)


def survey_as_prepared(
    run: Callable[[str | None, str | None], TimeReading], terms: Terms, time_format: str | None
) -> TimeReading:
    """`run(time_format, usual_order)` surveys the times. The prepared file's own form is tried first."""
    prepared = _prepared(terms)
    earlier = prepared["format"]
    if time_format is None and earlier and earlier not in DATE_ORDERS:
        try:
            return run(earlier, None)
        except DataError:
            pass  # ISO dates and Unix times serve as well.
    if time_format is None and not is_calendar(terms):
        time_format = prepared["unit"]
    return run(time_format, earlier if earlier in DATE_ORDERS else None)


def shift_to(reading: TimeReading, terms: Terms, time_format: str | None, what: str) -> int:
    """The power of ten that takes the values to the shards' unit and scale."""
    prepared = _prepared(terms)
    if reading.dates and not is_calendar(terms):
        raise DataError(
            f"{what}: the stream's times are numbers, up to {format_time(terms.last_time, terms)}, "
            "so a date has no place among them"
        )
    if terms.time_unit == "ticks":
        if time_format in DIGITS:
            raise DataError(f"{what}: the stream's times have no known unit, so leave out --time-format")
        return int(prepared["shift"])
    unit = prepared["unit"] if reading.unit == "ticks" else reading.unit
    return DIGITS[terms.time_unit] - DIGITS[unit]


class _OneTime(Column):
    def describe(self, index: int) -> str:
        return f"the time {quoted(self.values[index])}"


def parse_time(value: Time, terms: Terms, round_up: bool = False) -> int:
    """One time, written as the prepared file wrote them or as a date, in the shards' unit and scale.

    A datetime without a zone is in UTC. A time finer than the unit is rounded down, unless `round_up`.
    """
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    column = _OneTime(pa.array([text.encode(errors="replace").decode()]), "time", "", np.ones(1, np.int64))
    numbers = NumberReader(terms.source.get("decimal") if isinstance(value, str) and "," in text else None)

    def survey(time_format: str | None, usual_order: str | None) -> TimeReading:
        found = times.Survey(time_format, numbers, usual_order)
        found.add(column)
        return found.result()

    reading = survey_as_prepared(survey, terms, None)
    shift = shift_to(reading, terms, None, column.describe(0))
    stored = int(times.convert(column, reading, shift, numbers)[0])
    return stored + (round_up and reading.decimals > shift)


def format_time(t: int, terms: Terms) -> str:
    """A stored time as a date in UTC, or else as the prepared file wrote it. `parse_time` reads it back."""
    if is_calendar(terms):
        seconds, rest = divmod(int(t), PER_SECOND[terms.time_unit])
        fraction = f".{rest:0{DIGITS[terms.time_unit]}}".rstrip("0") if rest else ""
        return f"{str(np.datetime64(seconds, 's')).replace('T', ' ')}{fraction} UTC"
    return f"{decimal.Decimal(int(t)).scaleb(-_prepared(terms)['shift']).normalize():f}"
