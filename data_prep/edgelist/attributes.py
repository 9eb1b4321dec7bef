"""Columns of attributes: numbers, lists of numbers, categories and sets of tags. Any cell may be empty.

Which events are for training is known only once all are read and sorted. Until then a cell is held as a *raw*
value: a number, the code of a category's text, or NaN where it is missing. `encoding` does the rest.
"""

import itertools
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.edgelist import looks
from data_prep.edgelist.columns import argument_text
from data_prep.edgelist.ids import normal_id, plain_spaces
from data_prep.edgelist.numbers import MISSING, NumberReader, are_plain_numbers, bare_amounts, is_one_number
from data_prep.edgelist.skipping import BadRows
from data_prep.edgelist.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Column,
    InputTable,
    is_list,
    listing,
    mask,
    matches,
    quoted,
)
from data_prep.encoding import Categories, Encoding, Numbers
from data_prep.shards.interning import Interner
from tncn_dist.errors import DataError

MAX_CELLS = 2**24  #: Distinct cells in a column of categories: their codes wait on disk as float32.
_LISTED = "\x1f"  #: Stands before each tag of a cell that the input holds as a list.
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?\D{1,5}|\D{1,5}\d+[.,]\d+")


class Stored(NamedTuple):
    """The features of earlier shards, which these are to match."""

    encodings: Sequence[Encoding]  #: One for each column; or none, if all were bare numbers.
    mean: Sequence[float]  #: Of each feature.


def _filled(table: InputTable, index: int) -> list[str]:
    return list(itertools.filterfalse(re.compile(MISSING).match, table.sample[index]))


def tag_mark(table: InputTable, index: int, is_declared: bool = False) -> str | None:
    """What parts the tags in a column of categories, judged by its first rows. None for one of numbers."""
    if not is_declared and index not in table.lists and are_plain_numbers(table.sample[index]):
        return None
    cells = _filled(table, index)
    for mark in ",;| ":
        between = " +" if mark == " " else f" *[{mark}] *"
        listed = re.compile(rf"[\[{{]? *\d+({between}\d+)* *[\]}}]?")
        if 20 * sum(map(bool, map(listed.fullmatch, cells))) >= 19 * len(cells) > 0:
            lengths = Counter(len(looks.items(cell, mark)) for cell in cells)
            is_ragged = 10 * max(lengths.values()) < 9 * len(cells)  # A vector has one length.
            if (is_declared or is_ragged) and any(mark in cell and not is_one_number(cell) for cell in cells):
                return mark
    if index in table.lists:
        cells = [item for cell in cells[:50] for item in looks.items(cell, ",")]
    values = bare_amounts(pa.array(cells, pa.string())).to_pylist()
    numbers = sum(is_one_number(value) or value.lower() in ("true", "false") for value in values)
    if not is_declared and (2 * numbers >= len(values) or looks.list_gap(cells)):
        return None
    return _mark_among(cells)


def _mark_among(cells: Sequence[str]) -> str:
    distinct = set(cells)
    if looks.are_bracketed(cells):
        return ","
    for mark in "|;, ":
        tags = [tag for cell in distinct if not is_one_number(cell) for tag in looks.items(cell, mark)]
        recur = 2 * len(set(tags)) <= len(distinct) if mark == " " else len(set(tags)) < len(tags)
        if (recur or mark == "|") and len(tags) > len(distinct):
            return mark
    return "|"


def is_free_text(table: InputTable, index: int) -> bool:
    """Whether a column holds names, titles or dates, of which a model can learn nothing as categories."""
    if (mark := tag_mark(table, index)) is None:
        return False
    cells = _filled(table, index)
    lists = [looks.items(cell, mark) for cell in cells]
    counts = Counter(tag for tags in lists for tag in tags)
    # A title may share a piece, as in "Matrix, The". Among many tags, most cells have one that is rare.
    own = sum(any(counts[tag] == 1 for tag in tags) for tags in lists) / max(len(lists), 1)
    is_unique = own > 0.97 and (counts.total() <= 2 * len(lists) or len(counts) > 0.95 * counts.total())
    return looks.are_dates(cells) or (len(cells) >= looks.ENOUGH_ROWS and is_unique)


class _NumberColumn:
    def __init__(self, table: InputTable, index: int, numbers: NumberReader, width: int = 0) -> None:
        self.name, self.width, self.has_gaps = table.names[index], width, False
        is_plain = are_plain_numbers(table.sample[index])
        #: For lists that are written as text, such as "1.5,2" or "[1 2]": what parts the items.
        self._gap = None if is_plain else looks.list_gap(_filled(table, index))
        if width > 1 and not self._gap:  # Where two numbers are due, 8,6 is not one.
            self._gap = next((gap for gap in ",;| " if gap in "".join(table.sample[index])), None)
        self.numbers = NumberReader(".") if self._gap == "," else numbers
        self._advice = f"; if these are categories, pass --categories {argument_text(table, index)}"
        self._count = self._missing = 0
        self._sum: np.ndarray | float = 0.0

    def read(self, column: Column, may_advise: bool) -> np.ndarray:
        try:
            is_vector = (self._gap and column.is_text) or is_list(column.values.type)
            values = self._vectors(column) if is_vector else self._numbers(column)
        except BadRows as error:
            raise BadRows(f"{error}{self._advice * may_advise}", error.cause, error.places) from None
        self.has_gaps |= bool(np.isnan(values[:, 0]).any())
        return values

    def _numbers(self, column: Column) -> np.ndarray:
        values = self.numbers.amounts(column)[:, None]
        self.width = self.width or 1
        column.refuse(~np.isnan(values[:, 0]) & (self.width > 1), f"does not hold {self.width} numbers")
        return values if self.width == 1 else values.repeat(self.width, axis=1)

    def _vectors(self, whole: Column) -> np.ndarray:
        is_missing = mask(whole.values.is_null()) | (whole.is_text and matches(whole.values, MISSING))
        column = whole.where(~is_missing) if is_missing.any() else whole
        lists = column.values
        if column.is_text:
            lists = pc.utf8_trim(lists, "[](){} ")
            lists = (
                pc.utf8_split_whitespace(lists) if self._gap == " " else pc.split_pattern(lists, self._gap)
            )
        lengths = pc.list_value_length(lists).to_numpy()
        column.refuse((lengths == 0) | (lengths > MAX_COLUMNS), f"does not hold 1 to {MAX_COLUMNS:,} numbers")
        self.width = self.width or statistics.mode(lengths[:100].tolist() or [1])
        column.refuse(lengths != self.width, f"does not hold {self.width} numbers, as the first rows do")
        values = np.full((len(is_missing), self.width), np.nan, np.float32)
        if len(lists):
            values[~is_missing] = self.numbers.floats(column.items(lists, self.width)).reshape(-1, self.width)
        return values

    def count(self, raw: np.ndarray) -> None:
        is_missing = np.isnan(raw[:, 0])
        self._sum += raw[~is_missing].sum(axis=0, dtype=np.float64)
        self._count, self._missing = self._count + len(raw), self._missing + int(is_missing.sum())

    def learned(self, most_width: int) -> tuple[Encoding, str | None]:
        mean = np.zeros(self.width) + self._sum / max(self._count - self._missing, 1)
        note = None
        if self.has_gaps:
            note = (
                f"has gaps ({self._missing:,} of {self._count:,} in the training split), which get its mean"
            )
            note += " and are marked in one more feature" * (self._missing > 0)
        return Numbers(self.name, mean.astype(np.float32).tolist(), self._missing > 0), note

    def encode(self, raw: np.ndarray, encoding: Encoding) -> np.ndarray:
        assert isinstance(encoding, Numbers)
        return encoding.apply(raw)


class _CategoryColumn:
    width = 1

    def __init__(self, name: str, mark: str) -> None:
        self.name, self._mark = name, mark
        self._cells = Interner()
        self._counts = np.zeros(0, np.int64)

    def read(self, column: Column, may_advise: bool) -> np.ndarray:
        values = column.values
        try:
            if is_list(values.type):
                values = pc.binary_join(values.cast(pa.list_(pa.string())), _LISTED)
                values = pc.binary_join_element_wise("", values, _LISTED)
            elif pa.types.is_floating(values.type):
                values = pc.if_else(pc.is_nan(values), None, values)
            codes = self._cells.encode(pa.chunked_array([values.cast(pa.string()).fill_null("")]))
        except pa.ArrowException:
            raise DataError(f"{column.describe(0)} is of type {column.values.type}, not a feature") from None
        column.refuse_input(codes >= MAX_CELLS, f"is one of over {MAX_CELLS:,} different categories")
        return codes.astype(np.float32)[:, None]

    def _tags(self, codes: np.ndarray) -> list[list[str]]:
        """People type one category as cash, CASH or Cash., and pandas writes 7 as 7.0."""

        def spelled(tag: str) -> str:
            text = plain_spaces(normal_id(unicodedata.normalize("NFKC", tag), whole=True)).casefold()
            return text.rstrip(".") or text

        def listed(cell: str) -> list[str]:
            if cell[:1] == _LISTED:
                return cell.split(_LISTED)
            return looks.items(cell, "," if cell[:2] in ("['", '["') else self._mark)

        lists = map(listed, self._cells.ids.take(codes).to_pylist())
        return [sorted(set(map(spelled, tags)) - {""}) for tags in lists]

    def count(self, raw: np.ndarray) -> None:
        counts = np.bincount(raw[~np.isnan(raw)].astype(np.int64), minlength=len(self._cells.ids))
        self._counts = counts + self._counts if len(self._counts) else counts

    def learned(self, most_width: int) -> tuple[Encoding, str | None]:
        counts: Counter[str] = Counter()
        seen = np.flatnonzero(self._counts)
        first = self._cells.ids.take(seen[:SAMPLE_ROWS]).to_pylist()
        first = [cell for cell in first if not re.match(MISSING, cell)]
        if any(re.search(r"[^\W\d]", cell) and cell[:1] != _LISTED for cell in first):
            # The first rows may be of later splits, which must not decide whether words are tags.
            self._mark = _mark_among(first)
        cells = self._tags(seen)
        for tags, count in zip(cells, self._counts[seen].tolist(), strict=True):
            for tag in tags:
                counts[tag] += count
        encoding = Categories.learn(self.name, self._mark, counts, most_width)
        kind = "sets of tags" if any(len(tags) > 1 for tags in cells) else "categories"
        return (
            encoding,
            f"holds {kind}: {len(counts):,} in the training split, in {encoding.width} feature(s)",
        )

    def encode(self, raw: np.ndarray, encoding: Encoding) -> np.ndarray:
        assert isinstance(encoding, Categories)
        codes, rows = np.unique(np.nan_to_num(raw[:, 0], nan=-1).astype(np.int64), return_inverse=True)
        return encoding.apply([[]] * int((codes < 0).sum()) + self._tags(codes[codes >= 0]))[rows]


class Attributes:
    """Reads some columns of a table as rows of one width."""

    def __init__(
        self,
        table: InputTable,
        indices: Sequence[int],
        most_width: int,
        categories: Collection[int] = (),
        stored: Stored | None = None,
        decimal: str | None = None,
        usual_decimal: str | None = None,
    ) -> None:
        """`categories` are declared to be such. With `stored`, nothing is learned, and rows are final."""
        self._table, self._most_width, self._stored = table, most_width, stored
        self.encodings = list(stored.encodings) if stored else []
        before, now = [one.name for one in self.encodings], [table.names[index] for index in indices]
        if before and (len(before) != len(now) or (before != now and sorted(before) == sorted(now))):
            raise DataError(
                f"{table.label}: the features were made from {len(before)} column(s), {listing(before)}, in "
                f"that order, and these are {listing(now)}"
            )
        known = dict(zip(indices, self.encodings, strict=False))
        marks = {
            index: getattr(known.get(index), "mark", None)
            if stored
            else tag_mark(table, index, index in categories)
            for index in indices
        }
        numeric = [index for index in indices if marks[index] is None]
        readers = dict(
            zip(numeric, NumberReader.for_columns(table, numeric, decimal, usual_decimal), strict=True)
        )
        self._columns = [
            _CategoryColumn(table.names[index], mark)
            if (mark := marks[index])
            else _NumberColumn(table, index, readers[index], len(getattr(known.get(index), "mean", ())))
            for index in indices
        ]
        for index in indices if stored is None else ():
            if marks[index] and index not in categories:
                self._doubt_categories(index)

    def _doubt_categories(self, index: int) -> None:
        table, cells = self._table, _filled(self._table, index)
        has_units = 2 * sum(bool(_WITH_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
        if is_free_text(table, index) or (has_units and len(set(cells)) > 12):
            table.doubts[f"categories {index}"] = (
                f"Column {quoted(table.names[index])} holds no plain numbers, and was read as categories, "
                f"though its cells, such as {quoted(cells[0])}, do not look like those. If it holds "
                f"quantities, write them without units; --categories {argument_text(table, index)} confirms "
                "it."
            )

    @property
    def _numbers(self) -> list[_NumberColumn]:
        return [column for column in self._columns if isinstance(column, _NumberColumn)]

    @property
    def decimal(self) -> str | None:
        return next((column.numbers.mark for column in self._numbers if column.numbers.mark), None)

    @property
    def are_bare_numbers(self) -> bool:
        """Whether the rows that were read so far are features as they stand."""
        return sum(not column.has_gaps for column in self._numbers) == len(self._columns)

    def read(self, columns: Sequence[Column]) -> np.ndarray:
        """[rows, width], float32."""
        blocks = [
            own.read(cells, self._stored is None) for own, cells in zip(self._columns, columns, strict=True)
        ]
        for own in self._numbers:
            if len(signs := sorted(own.numbers.currencies)) > 1:
                self._table.doubts[f"currencies {own.name}"] = (
                    f"Column {quoted(own.name)} has amounts in {' and '.join(signs[:4])}. The signs were "
                    "dropped, and nothing was converted."
                )
        return self._final(np.concatenate(blocks, axis=1))

    def missing(self) -> np.ndarray:
        """The row of one whose cells are all empty."""
        return self._final(np.full((1, sum(column.width for column in self._columns)), np.nan, np.float32))[0]

    def _final(self, raw: np.ndarray) -> np.ndarray:
        if self._stored is None:
            return raw
        if self.encodings:
            return self.encode(raw)
        mean = self._stored.mean  # The caller refuses another width.
        needs_filling = not self.are_bare_numbers and len(mean) == raw.shape[1]
        return Numbers("", list(mean), False).apply(raw) if needs_filling else raw

    def _apart(self, raw: np.ndarray) -> list[np.ndarray]:
        return np.split(
            raw, list(itertools.accumulate(column.width for column in self._columns[:-1])), axis=1
        )

    def learn(self, training: Iterable[np.ndarray]) -> list[str]:
        """Settle the `encodings` from the raw rows of the training split. Returns notes for the summary."""
        for raw in training:
            for column, own in zip(self._columns, self._apart(raw), strict=True):
                column.count(own)
        learned = [column.learned(self._most_width) for column in self._columns]
        self.encodings = [encoding for encoding, _ in learned]
        return [f"Column {quoted(encoding.name)} {note}." for encoding, note in learned if note]

    def encode(self, raw: np.ndarray) -> np.ndarray:
        parts = zip(self._columns, self._apart(raw), self.encodings, strict=True)
        return np.concatenate([column.encode(own, encoding) for column, own, encoding in parts], axis=1)
