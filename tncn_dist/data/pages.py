"""Shortcuts that decode only some pages of a Parquet column of numbers, for the shards' own files.

Arrow reads a column from its start, so workers could not divide it. And for each value of a list, it decodes
where that belongs and whether it is null, which takes several times as long as the value itself. Arrow's
reader takes any file that the shortcuts do not know, and tests hold both equal.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tncn_dist.data.thrift import BINARY, I32, I64, LIST, STRUCT, encoded, read_struct

DTYPES = {"INT32": "<i4", "INT64": "<i8", "FLOAT": "<f4"}
# The numbers of a page header's fields, and the values that the shortcuts need, by Parquet's specification.
KIND, SIZE, STORED_SIZE, DATA_HEADER, COUNT, ENCODING = 1, 2, 3, 5, 1, 2
DATA_PAGE, PLAIN, DELTAS, OPTIONAL, INT64, LZ4_RAW = 0, 0, 5, 1, 2, 7


class _Page(NamedTuple):
    values: range  #: Their numbers in the column.
    encoding: int
    start: int  #: Of its header in the file.
    body: range  #: Its compressed bytes.
    size: int  #: Of the body, once that is decompressed.


def column_values(
    content: pa.Buffer, metadata: pq.FileMetaData, column: int, dtype: type, wanted: slice = slice(None)
) -> np.ndarray | None:
    """The `wanted` values of a leaf column with no nulls and no empty lists; None if there is no shortcut."""
    if metadata.num_row_groups != 1:
        return None
    chunk = metadata.row_group(0).column(column)
    if (
        chunk.compression not in ("LZ4", "LZ4_RAW")
        or chunk.physical_type not in DTYPES
        or chunk.has_dictionary_page
    ):
        return None
    start, stop, _ = wanted.indices(chunk.num_values)
    pages = _pages(content, chunk.data_page_offset, start, stop)
    if pages is None:
        return None
    encodings, leaf = {page.encoding for page in pages}, metadata.schema.column(column)
    if encodings <= {PLAIN}:
        return _plain(content, pages, np.dtype(DTYPES[chunk.physical_type]), range(start, stop), dtype)
    is_flat = (leaf.max_definition_level, leaf.max_repetition_level) == (1, 0)
    if encodings == {DELTAS} and chunk.physical_type == "INT64" and is_flat:
        first = pages[0].values.start
        return _deltas(content, pages)[start - first : stop - first].astype(dtype, copy=False)
    return None


def _pages(content: pa.Buffer, at: int, start: int, stop: int) -> list[_Page] | None:
    """Those that hold the values [start, stop) of the column that begins `at` this byte."""
    view, pages, first = memoryview(content).cast("B"), [], 0
    while first < stop:
        header, body = read_struct(view, at)
        if header[KIND] != DATA_PAGE:
            return None
        data, end = header[DATA_HEADER], body + header[STORED_SIZE]
        values = range(first, first + data[COUNT])
        if start < values.stop:
            pages.append(_Page(values, data[ENCODING], at, range(body, end), header[SIZE]))
        at, first = end, values.stop
    return pages


def _plain(
    content: pa.Buffer, pages: list[_Page], stored: np.dtype, wanted: range, dtype: type
) -> np.ndarray:
    """Without nulls, and with lists of one length, the values are just the ends of the pages."""
    values: np.ndarray = np.empty(len(wanted), dtype)
    codec = pa.Codec("lz4_raw")
    for page in pages:
        body = codec.decompress(content.slice(page.body.start, len(page.body)), page.size)
        first, count = page.values.start, len(page.values)
        held = np.frombuffer(body, stored, count, body.size - count * stored.itemsize)
        low, high = max(first, wanted.start), min(first + count, wanted.stop)
        values[low - wanted.start : high - wanted.start] = held[low - first : high - first]
    return values


def _deltas(content: pa.Buffer, pages: list[_Page]) -> np.ndarray:
    """A page stands by itself, so Arrow decodes these as a file of their own, for which we write a footer."""
    body = memoryview(content).cast("B")[pages[0].start : pages[-1].body.stop]
    rows, size, magic = pages[-1].values.stop - pages[0].values.start, len(body), b"PAR1"
    chunk = {
        1: (I32, INT64),
        2: (LIST, [(I32, DELTAS)]),
        3: (LIST, [(BINARY, b"x")]),  # its path in the schema
        4: (I32, LZ4_RAW),
        5: (I64, rows),
        6: (I64, sum(page.size for page in pages)),
        7: (I64, size),
        9: (I64, len(magic)),  # where its first page starts
    }
    root, leaf = {4: (BINARY, b"root"), 5: (I32, 1)}, {1: (I32, INT64), 3: (I32, OPTIONAL), 4: (BINARY, b"x")}
    row_group = {1: (LIST, [(STRUCT, {2: (I64, 0), 3: (STRUCT, chunk)})]), 2: (I64, size), 3: (I64, rows)}
    schema, row_groups = [(STRUCT, root), (STRUCT, leaf)], [(STRUCT, row_group)]
    footer = encoded(STRUCT, {1: (I32, 1), 2: (LIST, schema), 3: (I64, rows), 4: (LIST, row_groups)})
    file = b"".join([magic, body, footer, len(footer).to_bytes(4, "little"), magic])
    return np.asarray(pq.ParquetFile(pa.BufferReader(file)).read(use_threads=False)[0].to_numpy())
