"""Inputs whose columns have types: Parquet files, Arrow tables, pandas frames and PyG's TemporalData."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_prep.edgelist.files import File
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, quoted
from tncn_dist.errors import DataError, UserError

CHUNK_ROWS = 1 << 16


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def as_lists(matrix: np.ndarray) -> pa.FixedSizeListArray:
    return pa.FixedSizeListArray.from_arrays(pa.array(matrix.reshape(-1)), matrix.shape[1])


def _plain(values: pa.Array) -> pa.Array:
    """One type for all kinds of text, and no dictionaries."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if isinstance(values.type, pa.BaseExtensionType):  # Such as UUIDs.
        values = pa.array(
            [None if value is None else str(value) for value in values.to_pylist()], pa.string()
        )
    kind = values.type
    texts = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.null())
    if kind in texts or pa.types.is_decimal(kind) or pa.types.is_time(kind):
        values = values.cast(pa.string())
        values.validate(full=True)
        return pc.utf8_trim_whitespace(values)
    return values.cast(pa.float32()) if pa.types.is_float16(kind) else values


def _as_text(values: pa.Array) -> list[str]:
    try:
        return _plain(values).cast(pa.string()).fill_null("").to_pylist()
    except (pa.ArrowException, ValueError):
        return [""] * len(values)


class _TypedTable(InputTable):
    def _describe(self, names: list[str], top: Sequence[pa.Array]) -> None:
        self.names = names
        self.sample = [_as_text(values) for values in top]
        self.lists = {index for index, values in enumerate(top) if is_list(values.type)}

    def _columns(self, indices: Sequence[int], arrays: Sequence[pa.Array], start: int) -> list[Column]:
        places = np.arange(start + 1, start + 1 + len(arrays[0]))
        columns = []
        for index, values in zip(indices, arrays, strict=True):
            try:
                columns.append(Column(_plain(values), self.names[index], f"{self.label}, row", places))
            except (pa.ArrowException, ValueError) as error:
                raise DataError(
                    f"{self.label}: cannot read column {quoted(self.names[index])}: {error}"
                ) from None
        return columns


class ParquetTable(_TypedTable):
    def __init__(self, file: File) -> None:
        super().__init__(file.label, "parquet")
        self.file = file
        with file.naming_faults(), file.open() as raw:
            parquet = self._open(raw)
            schema = parquet.schema_arrow
            self.check_width(len(schema))
            top = next(parquet.iter_batches(SAMPLE_ROWS, use_threads=False), None)
            arrays = top.columns if top is not None else [pa.nulls(0, field.type) for field in schema]
            self._describe(schema.names, arrays)

    @staticmethod
    def _open(raw: pa.NativeFile) -> pq.ParquetFile:
        return pq.ParquetFile(raw, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True)

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        wanted = [self.names[index] for index in indices]
        for name in wanted:
            if self.names.count(name) > 1:
                raise DataError(f"{self.label} has several columns named {quoted(name)}: rename them")
        start = 0
        with self.file.naming_faults(), self.file.open() as raw:
            for batch in self._open(raw).iter_batches(
                CHUNK_ROWS, columns=sorted(set(wanted)), use_threads=False
            ):
                if batch.num_rows:
                    yield self._columns(indices, [batch[name] for name in wanted], start)
                start += batch.num_rows


class MemoryTable(_TypedTable):
    def __init__(self, source: Any) -> None:
        """Frames and TemporalData are told by their attributes, so that neither library is imported here."""
        if isinstance(source, pa.Table | pa.RecordBatch):
            label, names, self._data = "the table", source.schema.names, source.columns
        elif hasattr(source, "iloc") and hasattr(source, "columns"):
            if any(name is not None and name not in source.columns for name in source.index.names):
                source = source.reset_index(allow_duplicates=True)
            elif source.index.dtype.kind == "M" and source.index.name is None:
                source = source.reset_index(names="time index", allow_duplicates=True)
            label, names = "the frame", [str(name) for name in source.columns]
            self._data = [source.iloc[:, index] for index in range(len(names))]
        elif type(source).__name__ == "TemporalData" or hasattr(source, "edge_stores"):
            tensors = _temporal_columns(source)
            label, names, self._data = "the TemporalData", list(tensors), list(tensors.values())
        else:
            raise UserError(
                f"cannot read events from a {type(source).__name__}: pass a path, an Arrow table, a pandas "
                "frame or a TemporalData"
            )
        super().__init__(label, "memory")
        self.check_width(len(names))
        self.has_header = names != [str(index) for index in range(len(names))]
        self._describe(names, [self._slice(index, 0, SAMPLE_ROWS) for index in range(len(names))])

    def _slice(self, index: int, start: int, rows: int) -> pa.Array:
        data = self._data[index]
        if hasattr(data, "iloc"):
            part = data.iloc[start : start + rows]
            try:
                if part.dtype == object and len({type(value) for value in part.dropna()}) > 1:
                    raise TypeError("Arrow would convert some values to the type of the others")
                values = pa.array(part, from_pandas=True)
            except (pa.ArrowException, OverflowError, TypeError, ValueError):
                values = pa.array([str(value) for value in part], pa.string(), mask=part.isna().to_numpy())
        else:
            values = data.slice(start, rows)
        return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        for start in range(0, len(self._data[0]), CHUNK_ROWS):
            yield self._columns(indices, [self._slice(index, start, CHUNK_ROWS) for index in indices], start)


def _temporal_columns(data: Any) -> dict[str, pa.Array]:
    columns = {}
    for key in ("src", "dst", "t", "msg"):
        tensor = getattr(data, key, None)
        if key == "msg" and (tensor is None or tensor.numel() == 0):
            continue
        if tensor is None or tensor.dim() not in ((1, 2) if key == "msg" else (1,)):
            raise DataError(f"the TemporalData needs `{key}` as a tensor with one row an event")
        if len(tensor) != len(data.src):
            raise DataError(
                f"the TemporalData has {len(data.src)} sources, but {len(tensor)} rows of `{key}`"
            )
        tensor = tensor.detach().cpu()
        array = (tensor.float() if key == "msg" or "bfloat" in str(tensor.dtype) else tensor).numpy()
        columns[key] = as_lists(array.reshape(len(array), -1)) if key == "msg" else pa.array(array)
    return columns
