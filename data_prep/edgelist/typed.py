"""Inputs whose columns have types: Parquet, Arrow in any form, frames and PyG's TemporalData."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_prep.arrays import offsets_of
from data_prep.edgelist import sizes
from data_prep.edgelist.files import File, naming_faults
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, NoRows, is_list, list_text, quoted
from tncn_dist.errors import DataError, UserError

CHUNK_ROWS = 1 << 16
_TEXTS = (
    *(pa.string(), pa.large_string(), pa.string_view()),
    *(pa.binary(), pa.large_binary(), pa.binary_view(), pa.null()),
)


def as_lists(matrix: np.ndarray) -> pa.FixedSizeListArray:
    return pa.FixedSizeListArray.from_arrays(pa.array(matrix.reshape(-1)), matrix.shape[1])


def _plain(values: pa.Array) -> pa.Array:
    """One type for all kinds of text, and no dictionaries."""
    if pa.types.is_dictionary(values.type):
        values = _plain(values.dictionary).take(values.indices)
    if is_list(values.type) and not pa.types.is_primitive(values.type.value_type):
        offsets = offsets_of(pc.list_value_length(values).fill_null(0).to_numpy())
        return pa.LargeListArray.from_arrays(offsets, _plain(values.flatten()), mask=values.is_null())
    if isinstance(values.type, pa.BaseExtensionType):  # Such as UUIDs.
        values = pa.array(
            [None if value is None else str(value) for value in values.to_pylist()], pa.string()
        )
    kind = values.type
    if kind in _TEXTS or pa.types.is_decimal(kind) or pa.types.is_time(kind):
        values = values.cast(pa.string())
        values.validate(full=True)
        return pc.utf8_trim_whitespace(values)
    return values.cast(pa.float32()) if pa.types.is_float16(kind) else values


def _as_text(values: pa.Array) -> list[str]:
    try:
        values = _plain(values)
        if not is_list(values.type):
            return values.cast(pa.string()).fill_null("").to_pylist()
        if pa.types.is_floating(values.type.value_type):  # Its first items tell enough of a long vector.
            values = pc.list_slice(values, 0, 2, return_fixed_size_list=False)
        lists = values.cast(pa.large_list(pa.string())).to_pylist()
        return ["" if items is None else list_text([item or "" for item in items]) for items in lists]
    except (pa.ArrowException, ValueError):
        return [""] * len(values)


def _flat(rows: pa.Table | pa.RecordBatch) -> pa.Table:
    """The field `id` of a struct `user` becomes the column `user.id`."""
    table = pa.Table.from_batches([rows]) if isinstance(rows, pa.RecordBatch) else rows
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


class _TypedTable(InputTable):
    def _describe(self, names: list[str], top: Sequence[pa.Array]) -> None:
        self.names = names
        rows = sizes.fitting_rows(np.sum([sizes.cell_bytes(values) for values in top], axis=0))
        self.sample = [_as_text(values[:rows]) for values in top]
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
        self._roots = schema.names
        flat = _flat(pa.Table.from_batches([], schema) if top is None else top)
        self.check_width(flat.num_columns)
        self._describe(flat.column_names, [cells.combine_chunks() for cells in flat.columns])

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        wanted = [self.names[index] for index in indices]
        for name in wanted:
            if self.names.count(name) > 1:
                raise DataError(f"{self.label} has several columns named {quoted(name)}: rename them")
        roots = {
            root for root in self._roots for name in wanted if name == root or name.startswith(f"{root}.")
        }
        start = unpacked = 0
        for whole in map(_flat, self._batches(sorted(roots))):
            for offset in range(0, whole.num_rows, CHUNK_ROWS):
                arrays = [whole[name].chunk(0).slice(offset, CHUNK_ROWS) for name in wanted]
                row_bytes = np.sum([sizes.cell_bytes(values) for values in arrays], axis=0)
                unpacked += int((row_bytes - sizes.FREE_ROW_BYTES).clip(min=0).sum())
                if self.file:
                    self.file.check_unpacked(unpacked)
                while len(row_bytes):
                    rows = min(sizes.fitting_rows(row_bytes), len(row_bytes))
                    yield self._columns(indices, [values[:rows] for values in arrays], start)
                    arrays, row_bytes = [values[rows:] for values in arrays], row_bytes[rows:]
                    start += rows


class ParquetTable(_BatchedTable):
    def __init__(self, file: File, rows: int) -> None:
        super().__init__(file.label, "parquet")
        self._file = file
        with file.naming_faults(), file.open_for_seeking() as raw:
            schema = pq.ParquetFile(raw).schema_arrow
            self.check_width(len(schema))
            self._describe_top(schema, next(_joined(self._read(raw, schema.names, rows), rows), None))

    @staticmethod
    def _read(raw: pa.NativeFile, names: list[str], most_rows: int) -> Iterator[pa.RecordBatch]:
        options = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
        parquet = pq.ParquetFile(raw, **options)
        leaves = [leaf.path for leaf in parquet.schema if leaf.physical_type == "BYTE_ARRAY"]
        coded = pq.ParquetFile(raw, metadata=parquet.metadata, read_dictionary=leaves, **options)
        for group in range(parquet.num_row_groups):
            if parquet.metadata.row_group(group).num_rows:
                rows = min(sizes.parquet_rows(parquet, coded, group, names), most_rows)
                yield from parquet.iter_batches(rows, [group], names, use_threads=False)

    def _batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        with self._file.naming_faults(), self._file.open_for_seeking() as raw:
            yield from _joined(self._read(raw, names, CHUNK_ROWS), CHUNK_ROWS // 2)


def _joined(batches: Iterator[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Small batches put together, until they have that many rows or fill a chunk."""
    held: list[pa.RecordBatch] = []
    count = size = 0
    for batch in batches:
        held.append(batch)
        count, size = count + batch.num_rows, size + batch.get_total_buffer_size()
        if count >= rows or size >= sizes.CHUNK_BYTES:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, count, size = [], 0, 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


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
            source = _flat(source)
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
