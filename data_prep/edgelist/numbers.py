"""Numbers written as text: decimal points and commas, marks between thousands, and currency signs."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist.table import Column, InputTable, mask, matches

_GROUPING = {".": ",' \u00a0\u202f\u2019", ",": ".' \u00a0\u202f\u2019"}
#: How a missing number is written.
MISSING = "(?i)^(?:|n/?a|#n/a|<na>|nan|null|none|\\\\n|[-?\u2013\u2014]|\\[\\]|\\{\\})$"
_SIGN = "[-+\u2212]"
_CURRENCY = (
    r"(?:[A-Z]{0,3}\p{Sc}|[Kk]r\.?|Rs\.?|zł|Kč|[元円]|"
    r"USD|EUR|GBP|JPY|CNY|CHF|INR|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|KRW|RUB|TRY|BTC|ETH)"
)
#: From an amount as accountants write it to its bare number.
_AMOUNTS = (
    (rf"^({_CURRENCY}\pZ*)?\((.*[0-9].*)\)$", r"-\1\2"),
    (rf"^({_SIGN}?)\pZ*{_CURRENCY}\pZ*({_SIGN}?[.,]?[0-9].*)$", r"\1\2"),
    (rf"^(.*[0-9]-?)\pZ*(?:{_CURRENCY}|%)$", r"\1"),
    (r"^([0-9][^-]*)-$", r"-\1"),
)


def are_plain_numbers(cells: Iterable[str]) -> bool:
    """A quick test that spares most columns all the others: no cell has a sign, a blank or a comma."""
    text = "\n".join(cells)
    return bool(re.fullmatch(r"[-+0-9.eE\n]*", text)) and not re.search(
        r"[0-9]-|[eE](?![-+0-9])|(?<![0-9.])[eE]|\.[0-9]*\.", text
    )


def bare_amounts(text: pa.Array) -> pa.Array:
    """-5.00 for ($5.00), and 5 for 5 EUR. Other text stays as it is."""
    if (is_wide := matches(text, "[\uff10-\uff19]")).any():  # Digits as an East Asian keyboard types them.
        text = pc.if_else(is_wide, pc.utf8_normalize(text, "NFKC"), text)
    for pattern, replacement in _AMOUNTS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _pattern(mark: str) -> str:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_GROUPING[mark]}][0-9]{{3}})+)"
    return f"^[-+\u2212]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?$"


_PATTERNS = {mark: _pattern(mark) for mark in _GROUPING}


def is_one_number(cell: str) -> bool:
    """1,5 and 1 000 are, and 1,5,7 and 1 20 are not."""
    return any(re.match(pattern, cell) for pattern in _PATTERNS.values())


def _digits(cell: str) -> str:
    """The cell without what stands around its number, such as $ or Rs. before it."""
    found = re.search(r"(?:(?<![^\W\d])[.,])?[0-9](?:.*[0-9])?", cell)
    return found[0] if found else cell


def _shown_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    readings = ([mark for mark in _PATTERNS if re.match(_PATTERNS[mark], cell)] for cell in cells)
    return {marks[0] for marks in readings if len(marks) == 1}


class NumberReader:
    """Reads one column. Its decimal mark is settled by the first value that shows it, and then holds."""

    def __init__(self, mark: str | None = None, usual: str | None = ".") -> None:
        self.mark = mark
        self.usual = usual  #: How to read 1.234 while no value has shown the mark; None to refuse it.
        self.currencies: set[str] = set()  #: The signs that `amounts` has dropped.
        self._is_plain = True

    @classmethod
    def for_columns(
        cls, table: InputTable, indices: Iterable[int], decimal: str | None, earlier: str | None = None
    ) -> list["NumberReader"]:
        """A column whose own values do not show the mark follows the others, or else an earlier file."""
        shown = [_shown_marks(map(_digits, table.sample[index][:50])) for index in indices]
        pooled = set().union(*shown) or ({earlier} if earlier else set())
        usual = None if table.delimiter == ";" else "."
        marks = [min(own or pooled) if len(own or pooled) == 1 else None for own in shown]
        return [cls(decimal or mark, usual) for mark in marks]

    def plain(self, column: Column) -> pa.Array:
        """The cells as Python would write them, with every digit kept."""
        text = column.values
        if self.mark is None:
            point, comma = matches(text, _PATTERNS["."]), matches(text, _PATTERNS[","])
            if (point != comma).any():
                self.mark = "." if point[(point != comma).argmax()] else ","
            else:
                column.refuse_input(
                    point & matches(text, "," if self.usual else "[.,]"),
                    "may have a decimal mark or a mark between thousands: pass --decimal . or --decimal ,",
                )
        mark = self.mark or "."
        if mark == "." and matches(text, r"^-?[0-9]+(?:\.[0-9]*)?$").all():
            return text
        bad = ~matches(text, _PATTERNS[mark])
        if bad.any():
            other = "," if mark == "." else "."
            column.refuse(bad & ~matches(text, _PATTERNS[other]), "is not a finite number")
            column.refuse(
                bad, f"is not a number with the decimal mark {mark!r}: correct it, or pass --decimal {other}"
            )
        text = pc.replace_substring_regex(text, f"^\\+|[{_GROUPING[mark]}]", "")
        return pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), ",", ".")

    def amounts(self, column: Column) -> np.ndarray:
        """Like `floats`, but a cell may have a currency or a per cent sign, and is NaN if it is missing."""
        if column.is_text and self._is_plain and (self.mark or self.usual) == ".":
            try:
                column = column.holding(column.values.cast(pa.float64()))
            except pa.ArrowInvalid:
                self._is_plain = False  # A cast that fails is slow.
        if pa.types.is_integer(column.values.type) or pa.types.is_floating(column.values.type):
            with np.errstate(over="ignore"):
                numbers = column.values.to_numpy(zero_copy_only=False).astype(np.float32)
            if not np.isinf(numbers).any():
                return numbers
        is_missing = mask(column.values.is_null(nan_is_null=True))
        is_missing = is_missing | (column.is_text and matches(column.values, MISSING))
        numbers = np.full(len(is_missing), np.nan, np.float32)
        column = column.where(~is_missing) if is_missing.any() else column
        scale: np.ndarray | int = 1
        if column.is_text and matches(column.values, r"[^-0-9.,]|-$").any():
            signs = pc.extract_regex(column.values, f"(?P<sign>{_CURRENCY})").drop_null().field(0)
            scale, bare = np.where(matches(column.values, "%$"), 100, 1), bare_amounts(column.values)
            is_read = matches(bare, _PATTERNS[self.mark] if self.mark else "|".join(_PATTERNS.values()))
            column = column.holding(pc.if_else(is_read, bare, column.values))  # An error quotes the cell.
            self.currencies.update(pc.unique(signs).to_pylist())
        if len(column.places):
            numbers[~is_missing] = self.floats(column) / scale
        return numbers

    def floats(self, column: Column) -> np.ndarray:
        """The cells as finite float32."""
        column.require("a number")
        values, kind = column.values, column.values.type
        if column.is_text:
            values = self._parsed(column)
        elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
            column.refuse_input(np.ones(1, bool), f"is of type {kind}, not a number")
        with np.errstate(over="ignore"):
            numbers = values.to_numpy(zero_copy_only=False).astype(np.float32)
        column.refuse(~np.isfinite(numbers), "is not a finite number within the range of float32")
        return numbers

    def _parsed(self, column: Column) -> pa.Array:
        if (self.mark or self.usual) == ".":
            try:
                return column.values.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
        if matches(column.values, "(?i)^(?:true|false)$").all():
            return pc.equal(pc.ascii_lower(column.values), "true")
        return self.plain(column).cast(pa.float64())
