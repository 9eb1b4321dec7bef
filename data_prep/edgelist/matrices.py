"""Edge and node features, from columns and from .npy matrices."""

import dataclasses
import io
import statistics
import tokenize
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from data_prep.edgelist import looks
from data_prep.edgelist.containers import files_of
from data_prep.edgelist.files import File
from data_prep.edgelist.ids import are_whole_numbers, read_ids
from data_prep.edgelist.left_out import LeftOut
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import MAX_COLUMNS, Column, is_list, matches, spelling
from data_prep.edgelist.typed import as_lists
from tncn_dist.errors import DataError

_ID_NAMES = ("id", "node", "nodeid")


class FeatureReader:
    """Turns columns of numbers, or of lists of numbers, into rows of one width."""

    def __init__(self, numbers: Sequence[NumberReader], samples: Sequence[Sequence[str]]) -> None:
        self.numbers = list(numbers)
        self.widths: dict[int, int] = {}
        #: For a column of lists that are written as text, such as "1.5,2" or "[1 2]": what parts the items.
        self.gaps = [looks.list_gap(cells) for cells in samples]
        for index, gap in enumerate(self.gaps):
            if gap == ",":
                self.numbers[index] = NumberReader(".")

    def read(self, columns: Sequence[Column]) -> np.ndarray:
        """[rows, features], float32."""
        return np.concatenate([self._block(index, column) for index, column in enumerate(columns)], axis=1)

    def _block(self, index: int, column: Column) -> np.ndarray:
        gap = self.gaps[index] if column.is_text else None
        if not (gap or is_list(column.values.type)):
            return self.numbers[index].floats(column)[:, None]
        column.require("a list of numbers")
        lists = column.values
        if gap:
            lists = pc.utf8_trim(lists, "[](){} ")
            lists = pc.utf8_split_whitespace(lists) if gap == " " else pc.split_pattern(lists, gap)
        lengths = pc.list_value_length(lists).to_numpy()
        column.refuse((lengths == 0) | (lengths > MAX_COLUMNS), f"does not hold 1 to {MAX_COLUMNS:,} numbers")
        if index not in self.widths:
            self.widths[index] = statistics.mode(lengths[:100].tolist())
        width = self.widths[index]
        column.refuse(lengths != width, f"does not hold {width} numbers, as the first rows do")
        items = pc.utf8_trim_whitespace(lists.flatten()) if gap else lists.flatten()
        flat = Column(items, column.name, column.origin, column.places.repeat(width))
        return self.numbers[index].floats(flat).reshape(-1, width)


class Matrix:
    """A .npy file with a row for each event or node. A local one is mapped, not loaded."""

    def __init__(self, file: File) -> None:
        self.label = file.label
        if not file.starts_with(b"\x93NUMPY"):
            raise DataError(f"{file.label} is not a .npy file")
        try:
            with file.naming_faults(), file.open() as raw:
                if type(file) is File and isinstance(file.filesystem, fs.LocalFileSystem):
                    array = np.load(file.path, mmap_mode="r", allow_pickle=False)
                else:
                    array = np.load(io.BytesIO(raw.read()), allow_pickle=False)
        except (ValueError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
            raise DataError(f"{file.label} is cut short, or is not a matrix of numbers: {error}") from None
        if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
            raise DataError(
                f"{file.label} holds {array.dtype} of shape {array.shape}, not a matrix of numbers"
            )
        self.array = array[:, None] if array.ndim == 1 else array
        if not 0 < self.array.shape[1] <= MAX_COLUMNS:
            raise DataError(f"{file.label} has {self.array.shape[1]:,} columns, not 1 to {MAX_COLUMNS:,}")

    def rows(self, indices: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            rows = np.asarray(self.array[indices], np.float32)
        bad = ~np.isfinite(rows).all(axis=1)
        if bad.any():
            raise DataError(
                f"{self.label}, row {indices[bad.argmax()]} (from 0): a feature is NaN or infinite"
            )
        return rows

    def rows_named_by(self, column: Column) -> np.ndarray:
        text = read_ids(column, whole=True)
        problem = f"is not a row of {self.label}, which has {len(self.array):,}: are the two files a pair?"
        column.refuse(~matches(text, "^[0-9]{1,18}$"), problem)
        indices = text.cast(pa.int64()).to_numpy()
        column.refuse(indices >= len(self.array), problem)
        return self.rows(indices)

    def as_node_features(self, first: int = 0) -> pa.Table:
        """Row i belongs to the node whose id is i."""
        indices = np.arange(first, len(self.array))
        return pa.table({"id": pa.array(indices).cast(pa.string()), "features": as_lists(self.rows(indices))})


def read_node_features(options: ReadOptions) -> pa.Table:
    """The file of --node-features: a .npy matrix, or a table of an id and numbers."""
    assert options.node_features is not None
    file = files_of(options.node_features, LeftOut())[0]
    if file.starts_with(b"\x93NUMPY"):
        return Matrix(file).as_node_features()
    table = open_table(
        options.node_features, ReadOptions(), columns=2, names=_ID_NAMES, usual_encoding=options.encoding
    )
    key = next((index for index, name in enumerate(table.names) if spelling(name) in _ID_NAMES), 0)
    others = [
        index
        for index, name in enumerate(table.names)
        if index != key and (name or not looks.are_row_numbers(table.sample[index]))
    ]
    if not others:
        raise DataError(f"{table.label} needs a column of node ids and at least one of numbers")
    reader = FeatureReader(
        NumberReader.for_columns(table, others, options.decimal), [table.sample[index] for index in others]
    )
    whole = are_whole_numbers(table.sample[key])
    ids, places, blocks = [], [], []
    for column, *features in table.chunks([key, *others]):
        ids.append(read_ids(column, whole))
        places.append(column.places)
        blocks.append(reader.read(features))
    if not ids:
        raise DataError(f"{table.label} holds no rows")
    everyone = dataclasses.replace(
        column, values=pa.concat_arrays(ids), places=np.concatenate(places), lines=None
    )
    codes = everyone.values.dictionary_encode().indices.to_numpy()
    everyone.refuse(codes != np.arange(len(codes)), "already has a row above: give each node one row")
    return pa.table({"id": everyone.values, "features": as_lists(np.concatenate(blocks))})
