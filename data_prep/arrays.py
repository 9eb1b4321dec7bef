"""Array operations that several steps of the preparation share."""

import numpy as np
import pyarrow as pa


def run_starts(values: np.ndarray) -> np.ndarray:
    """True where a value differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values, sorted. Sorts its argument in place, which `np.unique` would copy."""
    values.sort()
    return values[run_starts(values)]


def pair_keys(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """One int64 for each pair of numbers in [0, 2**31), ordered as the pairs are."""
    return (high.astype(np.int64) << 32) | low


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `pair_keys`."""
    return keys >> 32, keys & 0xFFFFFFFF


def row_keys(*columns: np.ndarray) -> np.ndarray:
    """One int64 for each row of the integer columns: equal for equal rows, and ordered as the rows are."""
    keys, bound = np.zeros(len(columns[0]), dtype=np.int64), 1
    if not len(keys):
        return keys
    for column in columns:
        low = int(column.min())
        span = int(column.max()) - low + 1
        if bound * span >= 2**63:
            keys, column = (np.unique(values, return_inverse=True)[1] for values in (keys, column))
            bound, low, span = int(keys.max()) + 1, 0, int(column.max()) + 1
        keys *= span
        keys += column - np.int64(low)
        bound *= span
    return keys


def find(haystack: np.ndarray, needles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each needle belongs in a sorted array, and whether it is there."""
    places = np.searchsorted(haystack, needles)
    if not len(haystack):
        return places, np.zeros(needles.shape, dtype=bool)
    return places, haystack.take(places, mode="clip") == needles


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """[0, l0, l0 + l1, ...]"""
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def to_lists(matrix: np.ndarray) -> pa.FixedSizeListArray:
    """[rows, width] to fixed_size_list<float32>."""
    values = np.ascontiguousarray(matrix, dtype=np.float32).reshape(-1)
    return pa.FixedSizeListArray.from_arrays(pa.array(values), matrix.shape[1])


def to_matrix(column: pa.ChunkedArray) -> np.ndarray:
    """fixed_size_list<float32> to [rows, width]."""
    values = pa.chunked_array([chunk.flatten() for chunk in column.chunks], column.type.value_type)
    return values.to_numpy().astype(np.float32, copy=False).reshape(len(column), column.type.list_size)
