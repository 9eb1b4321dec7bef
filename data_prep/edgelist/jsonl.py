"""JSON: one object a line, or one array of objects. Their keys are the columns, such as `user.id`."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from data_prep.edgelist.files import MAX_LINE_CHARACTERS, UNDECODABLE, Lines, TextFile
from data_prep.edgelist.layout import COMMENT_MARKS
from data_prep.edgelist.skipping import BadRows
from data_prep.edgelist.table import (
    SAMPLE_ROWS,
    Column,
    InputTable,
    NoRows,
    Remarks,
    list_text,
    matches,
    quoted,
)
from tncn_dist.errors import DataError

_SKIPPED = r"^\s*(?:$|#|%|//)"
Path = tuple[str, ...]


class _Number(str):
    """A JSON number as it was written, so that no digit is lost."""


def is_json(top: list[tuple[int, str]]) -> bool:
    """Whether the first line starts like JSON, or most do: then the first is a fault to name."""
    lines = [text.strip() for _, text in top if not text.lstrip().startswith((*COMMENT_MARKS, "//"))][:9]
    first = next((line for line in lines if not line.startswith("```")), "")
    if first in ("{", "[") or "".join(first[:20].split()).startswith(('{"', "[{", "{'")):
        return True
    return 2 * sum(bool(re.fullmatch(r'\{\s*".*\}', line)) for line in lines) > len(lines)


class JsonArray:
    """One array of objects, read as if each stood on a line of its own."""

    unit = "object"

    def __init__(self, text: TextFile) -> None:
        self.text, self.file, self.encoding, self.undecodable = (
            text,
            text.file,
            text.encoding,
            text.undecodable,
        )

    @staticmethod
    def opens(text: TextFile) -> bool:
        return bool(re.match(r"\s*\[\s*(\{|\]\s*$)", text.start))

    def blocks(self, characters: int | None = None) -> Iterator[Lines]:
        before, comma = re.compile(r"\s*\[\s*"), re.compile(r"\s*,\s*")
        scan = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode
        rest, number = "", 1
        for piece in self.text.pieces(characters):
            rest += piece
            objects, end = [], 0
            with contextlib.suppress(ValueError, RecursionError):  # The next piece may complete the object.
                while gap := before.match(rest, end):
                    end = scan(rest, gap.end())[1]
                    objects.append(rest[gap.end() : end].replace("\n", " ") + "\n")
                    before = comma
            rest = rest[end:]
            if objects:
                yield Lines.split("".join(objects), number)
            number += len(objects)
            if len(rest) > MAX_LINE_CHARACTERS:
                break
        if not re.fullmatch(r"\s*\]\s*" if number > 1 else r"\s*\[\s*\]\s*", rest):
            raise DataError(
                f"{self.file.label}, object {number}: the JSON array is cut short or damaged at "
                f"{quoted(rest.strip())}, or the object is over {MAX_LINE_CHARACTERS:,} bytes"
            )


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        raise ValueError("a key occurs twice")
    return content


_DECODER = json.JSONDecoder(
    parse_int=_Number, parse_float=_Number, parse_constant=_Number, object_pairs_hook=_distinct
)


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return list_text([_as_text(item) for item in value])
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value).strip()


def _flattened(content: dict[str, Any], above: Path = ()) -> dict[Path, Any]:
    """Each value under the keys that lead to it. A list of objects gives a list for each of their keys."""
    flat: dict[Path, Any] = {}
    for key, value in content.items():
        if isinstance(value, dict):
            flat |= _flattened(value, (*above, key))
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            items = [_flattened(item, (*above, key)) for item in value]
            flat |= {path: [item.get(path) for item in items] for first in items for path in first}
        else:
            flat[*above, key] = value
    return flat


def _fields(types: dict[Path, pa.DataType]) -> list[pa.Field]:
    """The nested schema that has these types at these paths."""
    return [
        pa.field(
            key, types.get((key,)) or pa.struct(_fields({p[1:]: t for p, t in types.items() if p[0] == key}))
        )
        for key in dict.fromkeys(path[0] for path in types)
    ]


class JsonTable(InputTable):
    def __init__(self, text: TextFile | JsonArray, top: list[tuple[int, str]]) -> None:
        super().__init__(text.file.label, "jsonl")
        self.text, self.encoding, self._origin = text, text.encoding, f"{self.label}, {text.unit}"
        plain = [line for line in top if not line[1].lstrip().startswith((*COMMENT_MARKS, "//"))]
        if not plain:
            raise NoRows(f"{self.label} holds no rows")
        rows, self._last_bad = [], 0
        for number, line in plain[:SAMPLE_ROWS]:
            try:
                rows.append(self._parse(number, line))
            except BadRows:  # It is refused or skipped when the rows are read.
                self._last_bad = number
        rows = rows or [self._parse(*plain[0])]
        paths = dict.fromkeys(path for row in rows for path in row)
        inner = {path[:depth] for path in paths for depth in range(1, len(path))}  # Null in some rows.
        self._paths = [path for path in paths if path not in inner]
        self.names = [".".join(path) for path in self._paths]
        self.check_width(len(self.names))
        self.sample = [[_as_text(row.get(path)) for row in rows] for path in self._paths]
        self._types = [self._type_of([row.get(path) for row in rows]) for path in self._paths]
        self.lists = {index for index, kind in enumerate(self._types) if pa.types.is_list(kind)}

    def _type_of(self, values: list[Any]) -> pa.DataType:
        """What Arrow's parser is to expect. A block that holds anything else takes the slow path."""
        if lists := [value for value in values if isinstance(value, list)]:
            return pa.list_(self._type_of([item for items in lists for item in items]))
        if all(isinstance(value, _Number) for value in values):
            return pa.int64() if all(value.lstrip("-").isdigit() for value in values) else pa.float64()
        return pa.string()

    def _parse(self, number: int, line: str) -> dict[Path, Any]:
        try:
            row = _DECODER.decode(line.strip())
            if not isinstance(row, dict):
                raise ValueError("it is not an object")
            return _flattened(row)
        except (ValueError, RecursionError) as error:
            reason = error.msg if isinstance(error, json.JSONDecodeError) else error
            problem = f"is not JSON Lines ({reason}); each line must hold one whole object"
            if line.lstrip().startswith("```"):
                problem = "is a Markdown code fence, not JSON: remove it, and the one that closes it"
            message = f"{self._origin} {number}: {quoted(line.strip())} {problem}"
            raise BadRows(message, "text that is not a JSON object", [number]) from None

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        ignored, remarks = 0, Remarks(self)
        for block in self.text.blocks():
            skipped = matches(block.text, _SKIPPED)
            lines, others = block.where(~skipped), block.where(skipped)
            is_remark = matches(others.text, r"\S")
            remarks.add(others.numbers[is_remark])
            ignored += int(np.count_nonzero(~is_remark))
            if not len(lines):
                continue
            arrays = self._read_fast(lines, indices) if lines.numbers[0] > self._last_bad else None
            if arrays is None:
                lines, arrays = self._read_exactly(lines, indices)
            if len(lines):
                pairs = zip(indices, arrays, strict=True)
                yield [
                    Column(cells, self.names[i], self._origin, lines.numbers, lines.text)
                    for i, cells in pairs
                ]
        remarks.report()
        self.counts = +Counter({"Skipped {:,} empty row(s).": ignored})

    def _read_fast(self, lines: Lines, indices: Sequence[int]) -> list[pa.Array] | None:
        if lines.holds(UNDECODABLE) or not matches(lines.text, r"^\s*\{.*\}\s*$").all():
            return None
        try:
            schema = pa.schema(_fields({self._paths[index]: self._types[index] for index in indices}))
            table = pyarrow.json.read_json(
                pa.BufferReader(lines.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=lines.data.size + 1),
                pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
        except (pa.ArrowException, UnicodeError):
            return None
        if table.num_rows != len(lines):
            return None
        paths = [self._paths[index] for index in indices]
        arrays = [
            pc.struct_field(table[first].combine_chunks(), rest) if rest else table[first].combine_chunks()
            for first, *rest in paths
        ]
        if any(pa.types.is_floating(a.type) and (pc.max(pc.abs(a)).as_py() or 0) >= 2**53 for a in arrays):
            return None
        return [pc.utf8_trim_whitespace(a) if pa.types.is_string(a.type) else a for a in arrays]

    def _read_exactly(self, lines: Lines, indices: Sequence[int]) -> tuple[Lines, list[pa.Array]]:
        """Every value as text, line by line: for blocks of mixed types, and to find the line of a fault."""
        rows, good = [], np.ones(len(lines), bool)
        for place, (number, line) in enumerate(zip(lines.numbers, lines.text.to_pylist(), strict=True)):
            try:
                row = self._parse(number, line)
                rows.append([self._cell(row, index, number) for index in indices])
            except BadRows as error:
                self.skipped.add(error, self._origin, [line])
                good[place] = False
        kinds = [pa.list_(pa.string()) if index in self.lists else pa.string() for index in indices]
        try:
            return lines.where(good), [
                pa.array([row[i] for row in rows], kind) for i, kind in enumerate(kinds)
            ]
        except UnicodeError:
            raise DataError(f"{self._origin} {lines.numbers[0]} or a later one is not Unicode") from None

    def _cell(self, row: dict[Path, Any], index: int, number: int) -> str | list[str] | None:
        value = row.get(self._paths[index])
        if value is None and index in self.lists:
            return None
        if index in self.lists and isinstance(value, str) and not isinstance(value, _Number):
            value = [value]  # One recipient among lists of them.
        parts = value if isinstance(value, list) else [value]
        texts = [_as_text(part) for part in parts]
        what = f"value of {quoted(self.names[index])}"
        if any(isinstance(part, list | dict) for part in parts) or isinstance(value, list) != (
            index in self.lists
        ):
            kind = "a flat list" if index in self.lists else "text or a number"
            message = f"{self._origin} {number}: the {what} must be {kind}"
            raise BadRows(message, f"a {what} that is not {kind}", [number])
        if any(UNDECODABLE in text or "\ud800" <= max(text, default="") <= "\udfff" for text in texts):
            raise DataError(f"{self._origin} {number}: the {what} {self.text.undecodable}")
        return texts if index in self.lists else texts[0]
