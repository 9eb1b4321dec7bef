"""JSON: one object a line, or one array of objects. Their keys are the columns."""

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
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, NoRows, Remarks, matches, quoted
from tncn_dist.errors import DataError

_SKIPPED = r"^\s*(?:$|#|%|//)"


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
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value).strip()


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
        self.names = list(dict.fromkeys(key for row in rows for key in row))
        self.check_width(len(self.names))
        self.sample = [[_as_text(row.get(name)) for row in rows] for name in self.names]
        self._types = [self._type_of([row.get(name) for row in rows]) for name in self.names]
        self.lists = {index for index, kind in enumerate(self._types) if pa.types.is_list(kind)}

    @staticmethod
    def _type_of(values: list[Any]) -> pa.DataType:
        """What Arrow's parser is to expect. A block that holds anything else takes the slow path."""
        if any(isinstance(value, list) for value in values):
            return pa.list_(pa.float64())
        if all(isinstance(value, _Number) for value in values):
            return pa.int64() if all(value.lstrip("-").isdigit() for value in values) else pa.float64()
        return pa.string()

    def _parse(self, number: int, line: str) -> dict[str, Any]:
        try:
            row = _DECODER.decode(line.strip())
            if not isinstance(row, dict):
                raise ValueError("it is not an object")
        except (ValueError, RecursionError) as error:
            reason = error.msg if isinstance(error, json.JSONDecodeError) else error
            problem = f"is not JSON Lines ({reason}); each line must hold one whole object"
            if line.lstrip().startswith("```"):
                problem = "is a Markdown code fence, not JSON: remove it, and the one that closes it"
            message = f"{self._origin} {number}: {quoted(line.strip())} {problem}"
            raise BadRows(message, "text that is not a JSON object", [number]) from None
        return row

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
            schema = pa.schema({self.names[index]: self._types[index] for index in indices})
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
        arrays = [table[self.names[index]].combine_chunks() for index in indices]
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

    def _cell(self, row: dict[str, Any], index: int, number: int) -> str | list[str]:
        value = row.get(self.names[index])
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
