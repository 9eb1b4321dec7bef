"""A shortcut through Parquet columns of plain numbers, for the shards' own files.

For each value of a list, Arrow decodes where it belongs and whether it is null. That takes several times as
long as the value itself, and would leave a GPU waiting. A shard has no nulls, and mostly lists of one length,
so its values are just the ends of its pages. Arrow's reader takes any other file, and tests hold both equal.
"""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DTYPES = {"INT32": np.dtype("<i4"), "FLOAT": np.dtype("<f4")}
# Of Thrift's compact protocol, in which page headers are written.
TRUE, FALSE, INTEGERS, BINARY, STRUCT = 1, 2, (4, 5, 6), 8, 12
# The numbers of a page header's fields, and the values that the shortcut needs, by Parquet's specification.
KIND, SIZE, STORED_SIZE, DATA_HEADER, COUNT, ENCODING = 1, 2, 3, 5, 1, 2
DATA_PAGE = PLAIN = 0


def plain_values(
    content: pa.Buffer, metadata: pq.FileMetaData, column: int, dtype: type, wanted: slice = slice(None)
) -> np.ndarray | None:
    """Values of a leaf column that has no nulls and no empty lists; None if it is not stored plainly.

    Only the pages that hold `wanted` values are decoded.
    """
    if metadata.num_row_groups != 1:
        return None
    chunk = metadata.row_group(0).column(column)
    if (
        chunk.compression not in ("LZ4", "LZ4_RAW")
        or chunk.physical_type not in DTYPES
        or chunk.has_dictionary_page
    ):
        return None
    stored, codec, view = DTYPES[chunk.physical_type], pa.Codec("lz4_raw"), memoryview(content).cast("B")
    start, stop, _ = wanted.indices(chunk.num_values)
    values: np.ndarray = np.empty(stop - start, dtype)
    at, first = chunk.data_page_offset, 0
    while first < stop:
        header, at = _struct(view, at)
        if header[KIND] != DATA_PAGE or header[DATA_HEADER][ENCODING] != PLAIN:
            return None
        count = header[DATA_HEADER][COUNT]
        low, high = max(first, start), min(first + count, stop)
        if low < high:
            page = codec.decompress(content.slice(at, header[STORED_SIZE]), header[SIZE])
            held = np.frombuffer(page, stored, count, page.size - count * stored.itemsize)
            values[low - start : high - start] = held[low - first : high - first]
        at, first = at + header[STORED_SIZE], first + count
    return values


def _varint(view: memoryview, at: int) -> tuple[int, int]:
    value = shift = 0
    while True:
        byte, at = view[at], at + 1
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            return value, at


def _struct(view: memoryview, at: int) -> tuple[dict, int]:
    """A Thrift struct's integers and inner structs by field number, and the position after it."""
    fields: dict = {}
    number = 0
    while tag := view[at]:
        number, kind, at = number + (tag >> 4), tag & 15, at + 1
        if kind == STRUCT:
            fields[number], at = _struct(view, at)
        elif kind not in (TRUE, FALSE):
            value, at = _varint(view, at)
            if kind == BINARY:
                at += value
            elif kind in INTEGERS:
                fields[number] = (value >> 1) ^ -(value & 1)
    return fields, at + 1
