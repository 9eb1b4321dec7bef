"""The one rule for ids, in files, frames, flags and prediction.

An id is text, and stays as it was written: NA, null, 007 and 0x1f are four nodes. Only among ids that are
whole numbers is 7.0 the node 7, since that is how pandas writes a column of integers that once had a gap.
`normal_id` is the rule for one id, and `read_ids` the same for a column.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist.table import SPREADSHEET_ERROR, Column, mask, matches
from tncn_dist.errors import UserError

_AS_FLOAT = r"^(-?[0-9]+)[.,](?:00?|0{4,})$"  # 1.000 may be a thousand.
_AS_SCIENTIFIC = r"^[0-9]\.[0-9]{15,}e\+(?:0[0-9]|1[0-4])$"
_DECIMAL = r"^-?[0-9]+[.,][0-9]+$"
_ROUNDED = r"^[0-9](?:[.,][0-9]{1,5})?E\+[0-9]{2}$"
_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
#: The joiners are not among them, because they tell words apart in Persian, and emojis.
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_INEXACT = "is a float that is no exact whole number: store the ids as integers or text"


def normal_id(value: Any, whole: bool = False) -> str:
    """One id as the shards spell it: trimmed, and with an accent and its letter as one character (NFC).

    `value` is text, bytes, or a scalar of Python, NumPy, PyTorch or Arrow. `whole` says that it stands among
    whole numbers.
    """
    if not isinstance(value, str):
        value = _as_text(value)
    text = unicodedata.normalize("NFC", value.strip())
    if whole and re.match(_AS_SCIENTIFIC, text) and float(text).is_integer():
        return str(int(float(text)))
    return re.sub(_AS_FLOAT, r"\1", text) if whole else text


def plain_spaces(text: str) -> str:
    """An id as it looks: with an ordinary space for a no-break one, and without marks that have no width."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text)).strip())


def with_plain_spaces(ids: pa.Array) -> pa.Array:
    """`plain_spaces` of each id."""
    return _respelled(ids, plain_spaces)


def _respelled(ids: pa.Array, spell: Callable[[str], str]) -> pa.Array:
    if mask(pc.string_is_ascii(ids)).all():
        return ids
    encoded = ids.dictionary_encode()
    return pa.array(map(spell, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _as_text(value: Any) -> str:
    if isinstance(value, pa.Scalar):
        value = value.as_py()
    elif hasattr(value, "detach"):  # A tensor.
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    is_float = isinstance(value, float | np.floating)
    if value is None or type(value).__name__ in ("NAType", "NaTType") or (is_float and math.isnan(value)):
        raise UserError(f"{value} stands where a node id is needed")
    if is_float and abs(value) >= 2 ** (np.finfo(type(value)).nmant + 1):
        raise UserError(f"the id {value} {_INEXACT}")
    if is_float and value.is_integer():
        return f"{int(value)}.0"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def are_whole_numbers(cells: Sequence[str]) -> bool:
    """Whether most ids are like 7 or 7.0, and none is like 7.1, as versions and medical codes are."""
    text = pa.array(cells, pa.string())
    whole = matches(text, f"^-?[0-9]+$|{_AS_FLOAT}|{_AS_SCIENTIFIC}")
    words = ~whole & matches(text, ".")
    return bool(whole.sum() >= words.sum() and not (words & matches(text, _DECIMAL)).any())


def whole_columns(src: Sequence[str], dst: Sequence[str]) -> list[bool]:
    """`are_whole_numbers` of each column, unless the two seem to hold ids of one kind.

    So they do if 7.0 stands in both, or if it stands beside 7.1 and no id is written in two ways.
    """
    whole = [are_whole_numbers(src), are_whole_numbers(dst)]
    shared = any(re.match(_AS_FLOAT, cell) for cell in set(src) & set(dst))
    cells = {*src, *dst}
    plain = {normal_id(cell, whole=True) if "." in cell or "," in cell else cell for cell in cells}
    versions = len(plain) == len(cells) and any(re.match(_DECIMAL, cell) for cell in plain)
    return [all(whole)] * 2 if shared or versions else whole


def has_floats(column: Column) -> bool:
    """Whether `read_ids` with `whole` respells any cell."""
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


def read_ids(column: Column, whole: bool = False, named: bool = False, plain: bool = True) -> pa.Array:
    """`normal_id` of each cell, and if `plain` its `plain_spaces`. `named`: a flag chose the column."""
    column.require("a node id")
    values, kind = column.values, column.values.type
    if pa.types.is_integer(kind):
        return values.cast(pa.string())
    if pa.types.is_floating(kind):
        return _whole_numbers(column, values.to_numpy())
    if not column.is_text:
        column.refuse_input(np.ones(1, bool), f"is of type {kind}; a node id is text or an integer")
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
    values = _respelled(values, plain_spaces if plain else normal_id)
    if values is not column.values:
        column.holding(values).require("a node id")
    if not whole:
        return values
    scientific = matches(values, _AS_SCIENTIFIC)
    if scientific.any():
        numbers = pc.if_else(scientific, values, "0").cast(pa.float64()).to_numpy()
        values = pc.if_else(scientific, _whole_numbers(column, numbers), values)
    return pc.replace_substring_regex(values, _AS_FLOAT, r"\1")


def _whole_numbers(column: Column, numbers: np.ndarray) -> pa.Array:
    exact = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2 ** (np.finfo(numbers.dtype).nmant + 1))
    column.refuse(~exact, _INEXACT)
    return pa.array(numbers.astype(np.int64)).cast(pa.string())
