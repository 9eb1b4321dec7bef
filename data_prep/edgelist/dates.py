"""Dates written as text, to seconds since 1970 in UTC. Nothing here depends on the local zone or locale."""

import warnings
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist.options import DATE_ORDERS, SERIAL
from data_prep.edgelist.table import Column, mask, matches
from tncn_dist.errors import UserError

BILLION = 10**9
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:size]: number + 1 for number, name in enumerate(_MONTHS) for size in (3, 4, 9)}
#: Hours east of Greenwich. CST, IST and BST are left out, because each names several zones.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"jst": 9, "edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "": 0}

#: Other forms, rewritten to the one that `_DATE` reads.
_REWRITES = (
    (r"[\s\pZ]+", " "),
    (r"^\[([^\]]*)\]$", r"\1"),  # As logs write them.
    (
        "^(\\d{4}) ?[\u5e74\ub144] ?(\\d+) ?[\u6708\uc6d4] ?(\\d+) ?[\u65e5\uc77c] ?",
        r"\1-\2-\3 ",
    ),  # East Asian.
    (" $", ""),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r" ?(?:\(.*\)|\[.*\])$", ""),  # A zone's name after its offset.
    (r"^([a-z]+ \d+) (\d+:.*) (\d{4})$", r"\1 \3 \2"),  # C's and Twitter's, with the year last.
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)($|[t ])", r"\1-\2-\3\4"),
    (r"^(\d\d)(\d\d)(\d\d)[t _](\d\d)(\d\d)(\d\d)?($|[^:\d])", r"\1\2\3 \4:\5:\6\7"),
    (r"^(\d\d)(\d\d)(\d\d)($|[t ])", r"\1-\2-\3\4"),
)
_DATE = (
    r"^(?P<a>\d{1,4}|[a-z]+)(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?(?P<b>\d\d?|[a-z]+)(?:st|nd|rd|th)?[-/., ]{1,2}"
    r"(?P<c>\d{4}|\d\d?)\.?(?:(?:t|,? |:|_| at )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>[a-z]*) ?(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minutes>\d\d)?)?(?: [a-z]+)?)?$"
)


@dataclass(frozen=True)
class Instants:
    """Exact numbers: `whole + billionths / 1e9`, with 0 <= billionths < 1e9."""

    whole: np.ndarray
    billionths: np.ndarray

    @classmethod
    def from_counts(cls, counts: np.ndarray, per_second: int) -> "Instants":
        whole, rest = np.divmod(counts, per_second)
        return cls(whole, rest * (BILLION // per_second))


@dataclass(frozen=True)
class Dates:
    """One way to read a chunk of dates."""

    instants: Instants
    valid: np.ndarray
    zoned: np.ndarray  #: Whether each says which zone it is in.


def _integers(text: pa.Array) -> np.ndarray:
    """Digits as numbers, and 0 for anything else."""
    return pc.if_else(pc.ascii_is_decimal(text), text, "0").cast(pa.int64()).to_numpy()


def _look_up(text: pa.Array, table: dict[str, int], default: int) -> np.ndarray:
    found = pc.index_in(text, pa.array(list(table))).fill_null(len(table)).to_numpy()
    return np.array([*table.values(), default])[found]


def days_since_1970(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days, and whether each date exists."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in (months, months + 1))
    return first + day - 1, (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)


def _read_iso(text: pa.Array) -> Dates | None:
    for zone in (None, "UTC"):
        try:
            text[:1].cast(pa.timestamp("ns", zone))  # A cast that fails is slow.
            counts = text.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            continue
        return Dates(
            Instants.from_counts(counts, BILLION), np.ones(len(text), bool), np.full(len(text), bool(zone))
        )
    return None


def _time_of_day(parts: dict[str, pa.Array], hours: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds after midnight in UTC, whether they are valid, and whether a zone was given."""
    hour, minute, second, east, east_minutes = (
        _integers(parts[key]) for key in ("hour", "minute", "second", "east", "east_minutes")
    )
    morning, evening = matches(parts["half"], "^a"), matches(parts["half"], "^p")
    valid = np.where(morning | evening, hour <= 12, (hour < hours) | (hour * 60 + minute + second == 1440))
    hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
    named = _look_up(parts["zone"], _ZONES, 99)
    signed = matches(parts["sign"], ".")
    offset = np.where(matches(parts["sign"], "-"), -1, 1) * (east * 3600 + east_minutes * 60) + named * 3600
    valid &= (minute < 60) & (second <= 60) & (east < 24) & (east_minutes < 60)
    valid &= (named != 99) & ~(signed & (named != 0))
    return hour * 3600 + minute * 60 + second - offset, valid, signed | matches(parts["zone"], ".")


def read_dates(text: pa.Array, hours: int = 24) -> dict[str, Dates]:
    """The reading under each order of day, month and year. Dates that leave no doubt read alike under all.

    A day has that many `hours`.
    """
    if iso := _read_iso(text):
        return dict.fromkeys(DATE_ORDERS, iso)
    encoded = text.dictionary_encode()
    rows, distinct = encoded.indices.to_numpy(), pc.utf8_lower(encoded.dictionary)
    for pattern, replacement in _REWRITES:
        distinct = pc.replace_substring_regex(distinct, pattern, replacement)
    found = pc.extract_regex(distinct, _DATE)
    parts = {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}
    seconds, valid, zoned = _time_of_day(parts, hours)
    valid &= mask(found.is_valid())
    billionths = _integers(pc.utf8_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 9), 9, "0"))

    words = np.array([_look_up(parts[key], _MONTH_NUMBERS, 0) for key in "abc"])
    fields = np.array([_integers(parts[key]) for key in "abc"]) + words
    digits = np.array([pc.binary_length(parts[key]).to_numpy() for key in "abc"]) * (words == 0)
    each = np.arange(len(distinct))
    readings = {}
    for order in DATE_ORDERS:
        positions = np.array(
            [[each * 0 + form.index(key) for key in "ymd"] for form in (order, *DATE_ORDERS)]
        )
        # A year of four digits in front, or a month's name, settles the order.
        form = np.select([digits[0] == 4, words[0] > 0, (words[1] > 0) & (order == "mdy")], [3, 2, 1], 0)
        form[(words[1] > 0) & (digits[2] == 4)] = 1
        at_year, at_month, at_day = positions[form, :, each].T
        year, year_digits = fields[at_year, each], digits[at_year, each]
        year = np.where(year_digits == 2, year + np.where(year < 69, 2000, 1900), year)
        days, exists = days_since_1970(year, fields[at_month, each], fields[at_day, each])
        exists &= np.isin(year_digits, (2, 4)) & np.isin(digits[at_day, each], (1, 2))
        instants = Instants((days * 86400 + seconds)[rows], billionths[rows])
        readings[order] = Dates(instants, (valid & exists)[rows], zoned[rows])
    return readings


def _read_serial(text: pa.Array) -> Dates:
    """Days since 30 December 1899, as spreadsheets count them. They keep times to the millisecond."""
    valid = matches(text, r"^[0-9]{1,6}(?:[.,][0-9]*)?$")
    days = pc.replace_substring(pc.if_else(valid, text, "0"), ",", ".").cast(pa.float64()).to_numpy()
    counts = np.rint((days - 25569) * 86_400_000).astype(np.int64)
    return Dates(Instants.from_counts(counts, 1000), valid, np.zeros(len(valid), bool))


def read_pattern(column: Column, pattern: str) -> Dates:
    """The reading under a strptime pattern. pandas has %f, and unlike Arrow it refuses 31 February."""
    if pattern == SERIAL:
        return _read_serial(column.values)
    import pandas as pd

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(column.values.to_pandas(), format=pattern, utc=True, errors="coerce")
    except Exception as error:  # ValueError, re.error and others, by the fault in the pattern.
        raise UserError(f"--time-format {pattern!r} is not a usable pattern: {error}") from None
    valid = stamps.notna().to_numpy() & ~matches(column.values, "^(?:now|today)$")
    array = pa.array(stamps)
    counts = array.cast(pa.int64()).fill_null(0).to_numpy()
    zoned = np.full(len(valid), "%z" in pattern.lower())
    return Dates(Instants.from_counts(counts, PER_SECOND[array.type.unit]), valid, zoned)
