"""How many rows of a typed input fit in a chunk. A small file may repeat one long cell without end."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_prep.edgelist.table import is_list

CHUNK_BYTES = 1 << 24
#: What a row may hold before it counts towards the limit on unpacking. Ordinary cells compress without bound.
FREE_ROW_BYTES = 1 << 12
#: Parquet's delta encoding does not show how long its cells are.
_DELTA_CELL_BYTES = 1 << 17


def cell_bytes(values: pa.Array) -> np.ndarray:
    """The size of each cell, once dictionaries and views are written out."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return np.append(cell_bytes(values.dictionary), 0)[values.indices.fill_null(0).to_numpy()]
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return pc.binary_length(values).fill_null(0).to_numpy().astype(np.int64)
    if kind in (pa.string_view(), pa.binary_view()) and len(values):  # A view begins with its length.
        lengths = np.frombuffer(values.buffers()[1], np.int32)[4 * values.offset :: 4][: len(values)]
        return lengths.astype(np.int64) * values.is_valid().to_numpy(zero_copy_only=False)
    if is_list(kind) and not pa.types.is_primitive(kind.value_type):
        rows = np.arange(len(values)).repeat(pc.list_value_length(values).fill_null(0).to_numpy())
        return np.bincount(rows, cell_bytes(values.flatten()), len(values)).astype(np.int64)
    return np.zeros(len(values), np.int64)


def fitting_rows(row_bytes: np.ndarray) -> int:
    """How many rows from the top fill a chunk."""
    return int(np.searchsorted(np.cumsum(row_bytes), CHUNK_BYTES)) + 1


def parquet_rows(parquet: pq.ParquetFile, coded: pq.ParquetFile, group: int, names: list[str]) -> int:
    """How many rows of a row group to decode at once. `coded` is the file, read with its dictionaries."""
    metadata, size = parquet.metadata.row_group(group), 1.0
    # Reading raises an error for damaged metadata, whereas asking for it would abort the process.
    next(parquet.iter_batches(1, [group], names, use_threads=False), None)
    for index, path in enumerate(leaf.path for leaf in parquet.schema):
        if not any(path == name or path.startswith(f"{name}.") for name in names):
            continue
        chunk = metadata.column(index)
        longest = 8
        if "DELTA_BYTE_ARRAY" in chunk.encodings:
            longest = min(chunk.total_uncompressed_size, _DELTA_CELL_BYTES)
        elif chunk.physical_type == "BYTE_ARRAY" and any("DICTIONARY" in name for name in chunk.encodings):
            top = next(coded.iter_batches(1, [group], [path], use_threads=False), None)
            longest = max(map(_longest_entry, top.columns if top else ()), default=longest)
        size += (chunk.total_uncompressed_size + longest * chunk.num_values) / max(metadata.num_rows, 1)
    return int(2 * CHUNK_BYTES / max(size, 1)) + 1


def _longest_entry(values: pa.Array) -> int:
    """The first row brings its column's whole dictionary along."""
    while is_list(values.type) or pa.types.is_struct(values.type):
        values = values.values if is_list(values.type) else values.field(0)
    return int(cell_bytes(values.dictionary).max(initial=0)) if pa.types.is_dictionary(values.type) else 0
