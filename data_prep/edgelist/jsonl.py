"""JSON Lines: one object a line, whose keys are the columns."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from data_prep.edgelist.files import UNDECODABLE, Lines, TextFile
from data_prep.edgelist.layout import COMMENT_MARKS
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, matches, quoted
from tncn_dist.errors import DataError

_SKIPPED = r"^\s*(?:$|#|%|//)"


class _Number(str):
    """A JSON number as it was written, so that no digit is lost."""


def is_json(top: list[tuple[int, str]]) -> bool:
    lines = (text.strip() for _, text in top)
    first = next((text for text in lines if not text.startswith((*COMMENT_MARKS, "//"))), "")
    return first in ("{", "[") or "".join(first[:20].split()).startswith(('{"', "[{", "{'"))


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


class JsonLinesTable(InputTable):
    def __init__(self, text: TextFile, top: list[tuple[int, str]]) -> None:
        super().__init__(text.file.label, "jsonl")
        self.text, self.encoding = text, text.encoding
        plain = [line for line in top if not line[1].lstrip().startswith((*COMMENT_MARKS, "//"))]
        rows = [self._parse(number, line) for number, line in plain[:SAMPLE_ROWS]]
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
            raise DataError(
                f"{self.label}, line {number}: {quoted(line.strip())} is not JSON Lines ({reason}); "
                "each line must hold one whole object"
            ) from None
        return row

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        skipped = 0
        for block in self.text.blocks():
            lines = block.where(~matches(block.text, _SKIPPED))
            skipped += len(block) - len(lines)
            if len(lines):
                arrays = self._read_fast(lines, indices) or self._read_exactly(lines, indices)
                origin = f"{self.label}, line"
                pairs = zip(indices, arrays, strict=True)
                yield [Column(array, self.names[index], origin, lines.numbers) for index, array in pairs]
        if skipped:
            self.notes["skipped"] = f"Skipped {skipped:,} empty or comment line(s)."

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

    def _read_exactly(self, lines: Lines, indices: Sequence[int]) -> list[pa.Array]:
        """Every value as text, line by line: for blocks of mixed types, and to find the line of a fault."""
        cells: list[list[Any]] = [[] for _ in indices]
        for number, line in zip(lines.numbers, lines.text.to_pylist(), strict=True):
            row = self._parse(number, line)
            for index, column in zip(indices, cells, strict=True):
                value = row.get(self.names[index])
                parts = value if isinstance(value, list) else [value]
                texts = [_as_text(part) for part in parts]
                where = f"{self.label}, line {number}: the value of {quoted(self.names[index])}"
                nested = any(isinstance(part, list | dict) for part in parts)
                if nested or isinstance(value, list) != (index in self.lists):
                    raise DataError(
                        f"{where} must be {'a flat list' if index in self.lists else 'text or a number'}"
                    )
                if any(
                    UNDECODABLE in text or "\ud800" <= max(text, default="") <= "\udfff" for text in texts
                ):
                    raise DataError(f"{where} {self.text.undecodable}")
                column.append(texts if index in self.lists else texts[0])
        kinds = [pa.list_(pa.string()) if index in self.lists else pa.string() for index in indices]
        try:
            return [pa.array(column, kind) for column, kind in zip(cells, kinds, strict=True)]
        except UnicodeError:
            raise DataError(f"{self.label}: a value from line {lines.numbers[0]} on is not Unicode") from None
