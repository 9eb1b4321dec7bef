"""Edge and node features in .npy matrices."""

import io
import tokenize
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyarrow import fs

from data_prep.edgelist.files import File
from data_prep.edgelist.ids import read_ids
from data_prep.edgelist.table import MAX_COLUMNS, Column, matches
from data_prep.raw import NodeTable
from tncn_dist.errors import DataError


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

    def read(self, columns: Sequence[Column]) -> np.ndarray:
        """The rows whose numbers the one column holds."""
        (column,) = columns
        text = read_ids(column, whole=True)
        problem = f"is not a row of {self.label}, which has {len(self.array):,}: are the two files a pair?"
        column.refuse(~matches(text, "^[0-9]{1,18}$"), problem)
        indices = text.cast(pa.int64()).to_numpy()
        column.refuse(indices >= len(self.array), problem)
        return self.rows(indices)

    def as_node_table(self, side: str | None = None, first: int = 0) -> NodeTable:
        """Row i belongs to the node whose id is i."""
        indices = np.arange(first, len(self.array))
        return NodeTable(self.label, side, pa.array(indices).cast(pa.string()), self.rows(indices))
