"""Reading TGB's pickled negatives, `{(source, destination, time): array of nodes}`, without running them.

`pickle.load` would call whatever the file names, and its memo would keep a dozen objects alive for each of
millions of entries. This module interprets the opcodes itself. It knows dicts, tuples, lists, numbers, and
the calls by which NumPy 1 and 2 write numeric scalars and vectors; it imports and calls nothing.

Most entries differ from an earlier one only in the bytes of their numbers. So an interpreted entry becomes
a template, and the entries that match a template are decoded in bulk, as records. Only where the nodes are a
list of Python's integers does `pickle` decode them, from bytes that were matched as such integers alone.
"""

import array
import contextlib
import itertools
import mmap
import pickle
import pickletools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from data_prep.arrays import offsets_of
from tncn_dist.errors import DataError

MAX_TEMPLATES = 128
FLUSH_BYTES = 8 * 2**20

_ADMITTED = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    *(
        (f"numpy.{core}.multiarray", name)
        for core in ("core", "_core")
        for name in ("scalar", "_reconstruct")
    ),
    *((f"numpy.{core}.numeric", "_frombuffer") for core in ("core", "_core")),
}
_NUMERIC_TYPE = re.compile(r"[iu][1248]|f[48]")
_PLAIN_NUMBERS = {"BININT1": "u1", "BININT2": "<u2", "BININT": "<i4", "BINFLOAT": ">f8", "LONG1": "u1"}
_TEXTS = {"SHORT_BINUNICODE", "BINUNICODE"}
_INTEGERS = rb"\((?:M..|J....|K.){0,999}+e"  #: A mark, integers, and their appending to a list.
_BYTES = {"SHORT_BINBYTES", "BINBYTES", "BINBYTES8", "BYTEARRAY8"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_STORES = {"MEMOIZE", "BINPUT", "LONG_BINPUT"}
_ROOT = object()  #: Stands for the dict, whose entries are never collected in one.


class NegativeLists(NamedTuple):
    """The dict as columns, in no particular order."""

    keys: np.ndarray  #: [n, 3] int64
    offsets: np.ndarray  #: [n + 1] int64; entry i has `values[offsets[i] : offsets[i + 1]]`.
    values: np.ndarray  #: int32


def read_negatives(path: Path) -> NegativeLists:
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            with contextlib.suppress(_Skipped):
                return _Reader(data, MAX_TEMPLATES).read()
            return _Reader(data, 0).read()
    except OSError as error:
        raise DataError(f"cannot read {path}: {error}") from None
    except _Refused as error:
        raise DataError(f"{path} was refused, because TGB's negatives have no need of {error}") from None
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        raise DataError(
            f"{path} is cut short or damaged ({str(error)[:200]}): delete its folder to download it again"
        ) from None


class _Refused(Exception):
    """The file holds something other than plain containers and numbers."""


class _Skipped(Exception):
    """The file refers back to an object of an entry that was matched, not interpreted."""


class _Name(NamedTuple):
    """An admitted global."""

    name: str


@dataclass
class _Type:
    dtype: np.dtype


@dataclass
class _Numbers:
    """A NumPy scalar or vector, left where it lies in the file. A vector may await its state."""

    dtype: np.dtype | None = None
    span: range = range(0)
    is_vector: bool = True


class _Int(int):
    """One of Python's own numbers, which knows where it lies in the file."""

    place: _Numbers


class _Float(float):
    place: _Numbers


@dataclass
class _Template:
    pattern: bytes
    record: np.dtype  #: Fields f0 to f2 are the key, and f3 the vector.
    stores: int  #: Memo slots that one entry takes.
    #: Where the nodes are a list, which follows the record: the opcodes of the matched entries' lists.
    lists: bytearray | None = None
    matched: bytearray = field(default_factory=bytearray)


class _Reader:
    def __init__(self, data: mmap.mmap, max_templates: int) -> None:
        self._data = data
        self._stack: list[Any] = []
        self._below_marks: list[list[Any]] = []
        self._memo: dict[int, Any] = {}
        self._stored = 0
        self._max_templates = max_templates
        self._templates: list[_Template] = []
        self._matcher: re.Pattern[bytes] | None = None
        self._flushed_at = 0
        self._keys, self._lengths, self._values = array.array("q"), array.array("q"), array.array("i")

    def read(self) -> NegativeLists:
        self._data.seek(0)
        start, stored, repeatable, before = 0, 0, False, ""
        slots: list[range] = []  # Protocol 3 writes out the number of each memo slot.
        marks: list[int] = []
        for opcode, argument, position in pickletools.genops(self._data):  # type: ignore[arg-type]
            assert position is not None
            if self._below_marks == [[_ROOT]] and opcode.name not in _STORES:
                value = self._stack[1] if len(self._stack) == 2 else None
                # `pickle` appends a thousand items at a time.
                is_list = before == "APPENDS" and isinstance(value, list) and len(value) < 1000
                if is_list or _is_whole_vector(value):
                    self._add_entries(self._stack)
                    if repeatable:
                        self._learn(
                            range(start, marks[-1] if is_list else position), self._stored - stored, slots
                        )
                    self._stack.clear()
                if not self._stack:
                    if (end := self._skip_matches(position)) > position:
                        self._data.seek(end)
                        continue
                    start, stored, repeatable, slots, marks = position, self._stored, True, [], []
            if opcode.name in ("FRAME", "STACK_GLOBAL", "GLOBAL", "SETITEMS"):
                repeatable = False
            elif opcode.name in ("BINPUT", "LONG_BINPUT") and repeatable:
                slots.append(range(position + 1, self._data.tell()))
            elif opcode.name == "MARK" and repeatable:
                marks.append(position)
            self._execute(before := opcode.name, argument, position)
        if self._stack != [_ROOT] or self._below_marks:
            raise ValueError("it holds no dict")
        self._flush(len(self._data))
        keys = np.frombuffer(self._keys, np.int64).reshape(-1, 3)
        offsets = offsets_of(np.frombuffer(self._lengths, np.int64))
        return NegativeLists(keys, offsets, np.frombuffer(self._values, np.int32))

    # Interpreting opcodes.

    def _execute(self, name: str, argument: Any, position: int) -> None:
        stack = self._stack
        if name in _STORES:
            self._memo[self._stored if name == "MEMOIZE" else argument] = stack[-1]
            self._stored += 1
        elif name in ("BINGET", "LONG_BINGET"):
            if argument not in self._memo:
                raise _Skipped if self._templates else ValueError("it refers to an object that it lacks")
            stack.append(self._memo[argument])
        elif name in _BYTES:
            stack.append(range(self._data.tell() - len(argument), self._data.tell()))
        elif name in _TUPLES:
            stack.append(tuple(reversed([stack.pop() for _ in range(_TUPLES[name])])))
        elif name == "REDUCE":
            arguments = stack.pop()
            stack.append(_call(stack.pop(), arguments))
        elif name in _PLAIN_NUMBERS:
            number = (_Float if name == "BINFLOAT" else _Int)(argument)
            span = range(position + 1 + (name == "LONG1"), self._data.tell())
            number.place = _Numbers(np.dtype(_PLAIN_NUMBERS[name]), span, is_vector=False)
            stack.append(number if name != "LONG1" or 1 < len(span) <= 8 else argument)
        elif name in _TEXTS:
            stack.append(argument)
        elif name in _CONSTANTS:
            stack.append(_CONSTANTS[name])
        elif name == "MARK":
            self._below_marks.append(stack)
            self._stack = []
        elif name in ("TUPLE", "APPENDS", "SETITEMS"):
            self._stack = self._below_marks.pop()
            self._collect(name, stack)
        elif name == "APPEND":
            self._collect("APPENDS", [stack.pop()])
        elif name == "SETITEM":
            self._collect("SETITEMS", [stack.pop(-2), stack.pop()])
        elif name == "BUILD":
            state = stack.pop()
            _set_state(stack[-1], state)
        elif name == "EMPTY_LIST":
            stack.append([])
        elif name == "EMPTY_DICT" and not stack and not self._below_marks:
            stack.append(_ROOT)
        elif name in ("GLOBAL", "STACK_GLOBAL"):
            module, member = argument.split(" ", 1) if name == "GLOBAL" else (stack.pop(-2), stack.pop())
            if not (isinstance(module, str) and isinstance(member, str)):
                raise ValueError("a name is not text")
            if (module, member) not in _ADMITTED:
                raise _Refused(repr(f"{module}.{member}"[:100]))
            stack.append(_Name(member))
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise _Refused(f"the opcode {name}")

    def _collect(self, name: str, items: list[Any]) -> None:
        if name == "TUPLE":
            self._stack.append(tuple(items))
        elif name == "APPENDS" and isinstance(self._stack[-1], list):
            self._stack[-1].extend(items)
        elif name == "SETITEMS" and self._stack[-1] is _ROOT:
            self._add_entries(items)
        else:
            raise ValueError("it adds items to something that takes none")

    def _add_entries(self, items: list[Any]) -> None:
        for key, value in zip(items[::2], items[1::2], strict=True):
            if not isinstance(key, tuple) or len(key) != 3:
                raise ValueError("a key is not (source, destination, time)")
            if isinstance(value, list | tuple):
                nodes = np.array([self._scalar(node) for node in value])
            elif _is_whole_vector(value):
                nodes = self._numbers(value)
            else:
                raise ValueError("a value is not a list of nodes")
            self._append([np.array([self._scalar(number)]) for number in key], nodes[None])

    def _scalar(self, number: Any) -> int | float:
        if isinstance(number, _Numbers) and not number.is_vector:
            number = self._numbers(number).item()
        if not isinstance(number, int | float):
            raise ValueError("a node or a time is not a number")
        return number + 0  # Of the plain type.

    def _numbers(self, numbers: _Numbers) -> np.ndarray:
        return np.frombuffer(self._data[numbers.span.start : numbers.span.stop], numbers.dtype)

    def _append(self, keys: list[np.ndarray], nodes: np.ndarray, lengths: np.ndarray | None = None) -> None:
        """Three key columns [n], and nodes [n, length], or all in a row if they have these `lengths`."""
        lengths = np.full(len(nodes), nodes.shape[1], np.int64) if lengths is None else lengths
        self._keys.frombytes(np.column_stack([_whole(column, np.int64) for column in keys]).tobytes())
        self._lengths.frombytes(lengths.tobytes())
        self._values.frombytes(_whole(nodes, np.int32).tobytes())

    # Matching entries against templates.

    def _learn(self, span: range, stores: int, slots: list[range]) -> None:
        """Make a template of the entry on the stack, if all its numbers lie within its own bytes."""
        key, vector = self._stack
        is_list = isinstance(vector, list)
        if len(self._templates) >= self._max_templates or (is_list and {*map(type, vector)} != {_Int}):
            return
        if is_list or not vector.span:  # All empty vectors may share one empty `bytes` that lies elsewhere.
            vector = _Numbers(np.dtype("u1"), range(span.stop, span.stop))
        holes: list[Any] = [*(getattr(number, "place", number) for number in key), vector]
        if not all(isinstance(hole, _Numbers) for hole in holes):
            return
        pattern, position = b"", span.start
        for hole in sorted([*(hole.span for hole in holes), *slots], key=lambda hole: hole.start):
            if hole.start < position or hole.stop > span.stop:
                return
            pattern += re.escape(self._data[position : hole.start]) + b".{%d}" % len(hole)
            position = hole.stop
        pattern += re.escape(self._data[position : span.stop])
        layout: Any = {
            "names": ["f0", "f1", "f2", "f3"],
            "formats": [(hole.dtype, (len(hole.span) // hole.dtype.itemsize,)) for hole in holes],
            "offsets": [hole.span.start - span.start for hole in holes],
            "itemsize": len(span),
        }
        pattern = pattern + _INTEGERS if is_list else b"(?:%s){1,256}+" % pattern
        if any(template.pattern == pattern for template in self._templates):
            return
        self._templates.append(_Template(pattern, np.dtype(layout), stores, bytearray() if is_list else None))
        runs = [b"(%s)" % template.pattern for template in self._templates]
        self._matcher = re.compile(b"|".join(runs), re.DOTALL)

    def _skip_matches(self, position: int) -> int:
        """Set aside the entries from `position` on that match a template, and return where they end."""
        while self._matcher and (match := self._matcher.match(self._data, position)):
            template = self._templates[(match.lastindex or 0) - 1]
            found, size = match.group(), template.record.itemsize
            if template.lists is not None:
                template.lists += pickle.EMPTY_LIST + found[size:]
                found = found[:size]
            template.matched += found
            self._stored += template.stores * (len(found) // size)
            position = match.end()
        if position - self._flushed_at > FLUSH_BYTES:
            self._flush(position)
        return position

    def _flush(self, position: int) -> None:
        for template in self._templates:
            if template.matched:
                records = np.frombuffer(template.matched, template.record)
                keys = [_one_number(records[name]) for name in ("f0", "f1", "f2")]
                if template.lists is None:
                    self._append(keys, records["f3"])
                else:
                    lists = pickle.loads(pickle.MARK + template.lists + pickle.LIST + pickle.STOP)
                    nodes = np.fromiter(itertools.chain.from_iterable(lists), np.int32)
                    self._append(keys, nodes, np.fromiter(map(len, lists), np.int64))
                    template.lists = bytearray()
                template.matched = bytearray()
        self._flushed_at = position
        if hasattr(mmap, "MADV_DONTNEED"):  # Pages that were read would count as this process's memory.
            self._data.madvise(mmap.MADV_DONTNEED)


def _one_number(field: np.ndarray) -> np.ndarray:
    """[n, 1] as it is. Several bytes are one of Python's long integers: little-endian, and signed."""
    if field.shape[1] == 1:
        return field
    padded = np.zeros((len(field), 8), np.uint8)
    padded[:, 8 - field.shape[1] :] = field
    return padded.view("<i8") >> 8 * (8 - field.shape[1])


def _is_whole_vector(value: Any) -> bool:
    return isinstance(value, _Numbers) and value.is_vector and value.dtype is not None


def _call(function: Any, arguments: Any) -> _Type | _Numbers:
    """What NumPy would have returned."""
    match function, arguments:
        case _Name("scalar"), (_Type(dtype), range() as span) if len(span) == dtype.itemsize:
            return _Numbers(dtype, span, is_vector=False)
        case _Name("_frombuffer"), (range() as span, _Type(dtype), (int(n),), str()):
            return _Numbers(dtype, _checked(span, dtype, n))
        case _Name("_reconstruct"), (_Name("ndarray"), _, _):
            return _Numbers()
        case _Name("dtype"), (str(code), _, _):
            if not _NUMERIC_TYPE.fullmatch(code):
                raise _Refused(f"the NumPy type {code[:20]!r}")
            return _Type(np.dtype(code))
    raise ValueError("it holds a call that makes no NumPy number or vector")


def _set_state(target: Any, state: Any) -> None:
    match target, state:
        case _Numbers(dtype=None), (1, (int(n),), _Type(dtype), _, range() as span):
            target.dtype, target.span = dtype, _checked(span, dtype, n)
        case _Type(dtype), (3, "<" | ">" | "|" as order, None, None, None, *_):
            target.dtype = dtype.newbyteorder(order)
        case _:
            raise ValueError("it holds a state that belongs to no NumPy type or vector")


def _checked(span: range, dtype: np.dtype, count: int) -> range:
    if len(span) != count * dtype.itemsize:
        raise ValueError("an array's size does not fit its bytes")
    return span


def _whole(numbers: np.ndarray, dtype: type[np.integer]) -> np.ndarray:
    """TGB stores some nodes and times as floats."""
    if numbers.dtype == dtype:
        return numbers
    with np.errstate(invalid="ignore"):
        whole = numbers.astype(dtype)
    if (whole != numbers).any():
        raise ValueError(f"{numbers[whole != numbers][0]} is no node or time")
    return whole
