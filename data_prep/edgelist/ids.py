"""Node ids as text. Text stays as it was written: NA, null, 007 and 0x1f are four nodes."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist.table import SPREADSHEET_ERROR, Column, mask, matches

_AS_FLOAT = r"^(-?[0-9]+)[.,](?:00?|0{4,})$"  # 1.000 may be a thousand.
_AS_SCIENTIFIC = r"^[0-9]\.[0-9]{15,}e\+(?:0[0-9]|1[0-4])$"
_ROUNDED = r"^[0-9](?:[.,][0-9]{1,5})?E\+[0-9]{2}$"


def normal_id(value: object) -> str:
    """One id as the shards spell it: trimmed, and with an accent and its letter as one character (NFC)."""
    return unicodedata.normalize("NFC", str(value).strip())


def are_whole_numbers(cells: Sequence[str]) -> bool:
    """Whether all are like 7 or 7.0, which is how pandas writes a column of integers that once had a gap."""
    return all(re.match(f"-?[0-9]+$|{_AS_FLOAT}|{_AS_SCIENTIFIC}", cell) for cell in cells)


def has_floats(column: Column) -> bool:
    """Whether `read_ids` with `floats` respells any cell."""
    plain = not column.is_text or mask(pc.ascii_is_alnum(column.values)).all()
    return not plain and bool(matches(column.values, f"{_AS_FLOAT}|{_AS_SCIENTIFIC}").any())


def odd_one(column: Column) -> str | None:
    """The first id that is not a number, where most are: it may stand for a missing one."""
    if not column.is_text:
        return None
    digits = mask(pc.ascii_is_decimal(column.values))
    if digits.all() or 2 * digits.sum() <= len(digits):
        return None
    odd = ~matches(column.values, f"^-?[0-9]+$|{_AS_FLOAT}")
    return column.describe(int(odd.argmax())) if odd.any() else None


def read_ids(column: Column, floats: bool = False, named: bool = False) -> pa.Array:
    """With `floats`, the text 7.0 is node 7. `named` says that the user chose this column by a flag."""
    column.require("a node id")
    values, kind = column.values, column.values.type
    if pa.types.is_integer(kind):
        return values.cast(pa.string())
    if pa.types.is_floating(kind):
        return _whole_numbers(column, values.to_numpy())
    if not column.is_text:
        column.refuse(np.ones(1, bool), f"is of type {kind}; a node id is text or an integer")
    if mask(pc.ascii_is_alnum(values)).all():
        return values
    if matches(values, rf"\n|{_ROUNDED}|^{SPREADSHEET_ERROR}$").any():
        column.refuse(matches(values, f"^{SPREADSHEET_ERROR}$"), "is a spreadsheet's error, not a node id")
        column.refuse(matches(values, r"\n"), "holds a line break: is a quote left open?")
        column.refuse(
            matches(values, _ROUNDED) & (not named),
            "looks like a long id that a spreadsheet has rounded, which merges nodes: export them as text, "
            "or name the column with --src or --dst to take it as it is",
        )
    if not mask(pc.string_is_ascii(values)).all():
        encoded = values.dictionary_encode()
        values = pa.array(map(normal_id, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
    if not floats:
        return values
    scientific = matches(values, _AS_SCIENTIFIC)
    if scientific.any():
        numbers = pc.if_else(scientific, values, "0").cast(pa.float64()).to_numpy()
        values = pc.if_else(scientific, _whole_numbers(column, numbers), values)
    return pc.replace_substring_regex(values, _AS_FLOAT, r"\1")


def _whole_numbers(column: Column, numbers: np.ndarray) -> pa.Array:
    exact = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2 ** (np.finfo(numbers.dtype).nmant + 1))
    column.refuse(~exact, "is a float that is no exact whole number: store the ids as integers or text")
    return pa.array(numbers.astype(np.int64)).cast(pa.string())
