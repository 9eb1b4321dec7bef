"""Inputs whose columns have types: Parquet, Arrow in any form, frames and PyG's TemporalData."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_prep.edgelist.files import File, naming_faults
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, NoRows, quoted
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


class _BatchedTable(_TypedTable):
    """An input that is read as Arrow's record batches."""

    @abstractmethod
    def _batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        """All rows, in at least the named columns."""

    def _describe_top(self, schema: pa.Schema, top: pa.RecordBatch | pa.Table | None) -> None:
        self.check_width(len(schema))
        empty = [pa.nulls(0, field.type) for field in schema]
        arrays = [
            pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
            for cells in (empty if top is None else top.columns)
        ]
        self._describe(schema.names, [cells.combine_chunks() for cells in arrays])

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        wanted = [self.names[index] for index in indices]
        for name in wanted:
            if self.names.count(name) > 1:
                raise DataError(f"{self.label} has several columns named {quoted(name)}: rename them")
        start = 0
        for whole in self._batches(sorted(set(wanted))):
            for offset in range(0, whole.num_rows, CHUNK_ROWS):
                batch = whole.slice(offset, CHUNK_ROWS)
                yield self._columns(indices, [batch[name] for name in wanted], start + offset)
            start += whole.num_rows


class ParquetTable(_BatchedTable):
    def __init__(self, file: File, rows: int) -> None:
        super().__init__(file.label, "parquet")
        self._file = file
        with self._opened() as parquet:
            self.check_width(len(parquet.schema_arrow))
            self._describe_top(
                parquet.schema_arrow, next(parquet.iter_batches(rows, use_threads=False), None)
            )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        with self._file.naming_faults(), self._file.open_for_seeking() as raw:
            yield pq.ParquetFile(raw, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True)

    def _batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        with self._opened() as parquet:
            yield from parquet.iter_batches(CHUNK_ROWS, columns=names, use_threads=False)


class ArrowFileTable(_BatchedTable):
    """Arrow's IPC file, which Feather is, or its stream."""

    def __init__(self, file: File, rows: int) -> None:
        super().__init__(file.label, "arrow")
        self._file = file
        top = next(self._batches([]), None)
        if top is None:
            raise NoRows(f"{file.label} holds no rows")
        self._describe_top(top.schema, top.slice(0, rows))

    def _batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        is_file = self._file.starts_with(b"ARROW1")
        with self._file.naming_faults(), self._file.open_for_seeking() as raw:
            reader = pa.ipc.open_file(raw) if is_file else pa.ipc.open_stream(raw)
            for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
                batch.validate(full=True)  # Arrow takes the file's offsets on trust.
                yield batch


class DatasetTable(_BatchedTable):
    """A `pyarrow.dataset.Dataset`, with its partitions and its filter."""

    def __init__(self, dataset: Any) -> None:
        super().__init__("the dataset", "memory")
        self._dataset = dataset
        with naming_faults(self.label):
            self._describe_top(dataset.schema, dataset.head(SAMPLE_ROWS, use_threads=False))

    def _batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        with naming_faults(self.label):
            yield from self._dataset.to_batches(
                columns=names,
                batch_size=CHUNK_ROWS,
                batch_readahead=1,
                fragment_readahead=1,
                use_threads=False,
            )


class MemoryTable(_TypedTable):
    def __init__(self, source: Any) -> None:
        """Frames and TemporalData are told by their attributes, so that neither library is imported here."""
        if (
            hasattr(source, "__arrow_c_stream__")
            and hasattr(source, "schema")
            and not hasattr(source, "iloc")
        ):
            source = source if isinstance(source, pa.Table | pa.RecordBatch) else pa.table(source)  # Polars.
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
                f"cannot read events from a {type(source).__name__}: pass a path or a list of paths, an "
                "Arrow table or dataset, a frame or a TemporalData"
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
