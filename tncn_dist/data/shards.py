"""Streams a shard folder in order, checking each file and decoding the next one in the background."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tncn_dist.config.fields import ModelConfig, features_read
from tncn_dist.data.events import Events, Scales, Share, StreamInfo
from tncn_dist.data.manifest import Manifest, Part
from tncn_dist.data.pages import column_values
from tncn_dist.data.storage import Folder, PathLike, checksum
from tncn_dist.errors import DataError

Piece = TypeVar("Piece", Events, Share, pa.ListArray, np.ndarray)


def stream_info(
    manifest: Manifest, model: ModelConfig | None = None, scales: Scales | None = None
) -> StreamInfo:
    """The stream as the model sees it: without the features that its config leaves out."""
    model = model or ModelConfig()
    edge_dim = features_read(model.edge_features, manifest.edge_dim)
    info = StreamInfo(
        num_nodes=manifest.num_nodes,
        edge_dim=edge_dim,
        node_dim=features_read(model.node_features, manifest.node_dim),
        min_dst=manifest.min_dst,
        max_dst=manifest.max_dst,
        train_events=manifest.train_end,
        train_span=manifest.last_train_time - manifest.first_time,
        time_unit=manifest.time_unit,
        edge_mean=tuple(manifest.edge_mean[:edge_dim]),
        edge_std=tuple(manifest.edge_std[:edge_dim]),
        num_sources=manifest.num_sources,
        all_events=manifest.num_events,
    )
    return info if scales is None else info.with_scales(scales)


def feature_matrix(table: pa.Table, width: int) -> np.ndarray:
    """The first `width` values of the `features` column, as float32 [rows, width]."""
    if not width:
        return np.zeros((len(table), 0), np.float32)
    column = table["features"].combine_chunks()
    return _first_columns(column.flatten().to_numpy().reshape(-1, column.type.list_size), width)


def padded(lists: pa.ListArray, width: int | None = None) -> np.ndarray:
    """Ragged lists as int32 [rows, width], filled up with -1. The width defaults to the longest's."""
    lengths, values = np.diff(lists.offsets.to_numpy()), lists.flatten().to_numpy()
    width = lengths.max(initial=0) if width is None else width
    if len(values) == len(lists) * width:
        return values.reshape(len(lists), width)
    matrix = np.full((len(lists), width), -1, np.int32)
    matrix[np.arange(width) < lengths[:, None]] = values
    return matrix


def _first_columns(matrix: np.ndarray, count: int) -> np.ndarray:
    """NumPy copies short rows slowly, so each goes as one opaque item."""
    if count == matrix.shape[1]:
        return matrix
    rows = matrix[:, :count].view(f"V{count * matrix.itemsize}")
    return rows.copy().view(matrix.dtype)


def _open(content: pa.Buffer) -> pq.ParquetFile:
    return pq.ParquetFile(pa.BufferReader(content))


def _values(content: pa.Buffer, file: pq.ParquetFile, name: str, dtype: type, wanted: slice) -> np.ndarray:
    """Some values of a column of events. Those of `features` are counted through all of its lists."""
    found = column_values(content, file.metadata, file.schema_arrow.get_field_index(name), dtype, wanted)
    if found is not None:
        return found
    column = file.read([name], use_threads=False)[name].combine_chunks()
    return (column.flatten() if name == "features" else column).to_numpy()[wanted].astype(dtype, copy=False)


def _decode_ends(content: pa.Buffer, first: int, rows: slice) -> np.ndarray:
    file = _open(content)
    return np.stack([_values(content, file, name, np.int32, rows) for name in ("src", "dst")], 1)


class Shards:
    """An open shard folder. Memory use is two files of each kind, however long the stream."""

    def __init__(
        self, location: PathLike, model: ModelConfig | None = None, scales: Scales | None = None
    ) -> None:
        self.folder = Folder.at(location)
        self.manifest = Manifest.load(self.folder)
        self.info = stream_info(self.manifest, model, scales)
        self._negatives_from = self.manifest.train_end

    def evaluate_from(self, first: int) -> None:
        """Count validation and test events before this one as training events. No file changes."""
        self.manifest = replace(self.manifest, train_end=first, val_end=max(self.manifest.val_end, first))
        self.info = replace(self.info, train_events=first)

    def time_of(self, event: int) -> int:
        return int(next(self.events(range(event, event + 1), 1)).t[0]) + self.manifest.first_time

    def count_until(self, time: int, span: range) -> int:
        """How many events of `span` are no later than `time`."""
        count = 0
        for some in self.events(span, 1 << 16):
            count += (found := int(np.count_nonzero(some.t + self.manifest.first_time <= time)))
            if found < len(some):
                break
        return count

    def check_present(self) -> None:
        """Find a missing file now, not hours into an epoch."""
        for part in (*self.manifest.events, *self.manifest.negatives, *self.manifest.nodes):
            if not self.folder.has(part.path):
                raise DataError(f"shard {self.folder / part.path} is missing: prepare the data again")

    def events(self, span: range, batch_size: int) -> Iterator[Events]:
        """The events of `span` in batches that are counted from its start."""
        pieces = self._pieces(self.manifest.events, 0, span, self._decode_events)
        return _batches(pieces, batch_size, Events.join)

    def shares(self, span: range, batch_size: int, reader: int, readers: int) -> Iterator[Share]:
        """The same batches, for one of several readers that divide the decoding of each file."""

        def decode(content: pa.Buffer, first: int, rows: slice) -> Share:
            count = rows.stop - rows.start
            start, stop = (rows.start + count * part // readers for part in (reader, reader + 1))
            runs = [self._decode_events(content, first, slice(start, stop))] if start < stop else []
            return Share(range(first + rows.start, first + rows.stop), runs)

        return _batches(self._pieces(self.manifest.events, 0, span, decode), batch_size, Share.join)

    def ends(self, span: range, batch_size: int) -> Iterator[np.ndarray]:
        """The sources and destinations alone of the same batches, int32 [B, 2]."""
        pieces = self._pieces(self.manifest.events, 0, span, _decode_ends)
        return _batches(pieces, batch_size, np.concatenate)

    def negatives(self, span: range, batch_size: int) -> Iterator[pa.ListArray]:
        """The stored negatives of the same batches."""
        pieces = self._pieces(self.manifest.negatives, self._negatives_from, span, self._decode_negatives)
        return _batches(pieces, batch_size, _joined)

    def most_negatives(self) -> int:
        """The longest stored list of negatives."""
        return int(self.manifest.summary["negatives"]["most"]) if self.manifest.negatives else 0

    def nodes(self) -> pa.Table:
        return pa.concat_tables([self._read(part) for part in self.manifest.nodes])

    def node_features(self) -> np.ndarray | None:
        width = self.info.node_dim
        return feature_matrix(self.nodes(), width) if width else None

    def _content(self, part: Part) -> pa.Buffer:
        content = self.folder.read(part.path)
        if checksum(content) != part.crc32:
            raise DataError(
                f"shard {self.folder / part.path} is damaged (wrong checksum): prepare the data again"
            )
        return content

    def _read(self, part: Part) -> pa.Table:
        return _open(self._content(part)).read(use_threads=False)

    def _decode_events(self, content: pa.Buffer, first: int, rows: slice) -> Events:
        file, width, stored = _open(content), self.info.edge_dim, self.manifest.edge_dim
        src, dst, t = (_values(content, file, name, np.int64, rows) for name in ("src", "dst", "t"))
        features = np.zeros((len(t), 0), np.float32)
        if width:
            flat = _values(
                content, file, "features", np.float32, slice(rows.start * stored, rows.stop * stored)
            )
            features = _first_columns(flat.reshape(-1, stored), width)
        index = np.arange(first + rows.start, first + rows.stop)
        return Events(index, src, dst, t - self.manifest.first_time, features)

    def _decode_negatives(self, content: pa.Buffer, first: int, rows: slice) -> pa.ListArray:
        file, lengths = _open(content), self.manifest.summary["negatives"]
        if (each := lengths["most"]) and lengths["fewest"] == each:
            values = column_values(
                content, file.metadata, 0, np.int32, slice(rows.start * each, rows.stop * each)
            )
            if values is not None:
                return pa.ListArray.from_arrays(np.arange(0, len(values) + 1, each, dtype=np.int32), values)
        return file.read(use_threads=False)["negatives"].combine_chunks()[rows]

    def _pieces(
        self,
        parts: list[Part],
        first: int,
        span: range,
        decode: Callable[[pa.Buffer, int, slice], Piece],
    ) -> Iterator[Piece]:
        """`decode` gets a file, the number of its first event, and the rows of it that lie in `span`."""

        def load(part: Part, start: int) -> Piece:
            rows = slice(max(span.start - start, 0), min(span.stop - start, part.rows))
            return decode(self._content(part), start, rows)

        with ThreadPoolExecutor(1, thread_name_prefix="shards") as pool:
            loading = None
            for part in parts:
                if max(first, span.start) < min(first + part.rows, span.stop):
                    earlier, loading = loading, pool.submit(load, part, first)
                    if earlier is not None:
                        yield earlier.result()
                first += part.rows
            if loading is not None:
                yield loading.result()


def _joined(lists: list[pa.ListArray]) -> pa.ListArray:
    return lists[0] if len(lists) == 1 else pa.concat_arrays(lists)


def _batches(pieces: Iterator[Piece], size: int, join: Callable[[list[Piece]], Piece]) -> Iterator[Piece]:
    held: list[Piece] = []
    missing = size
    for piece in pieces:
        start = 0
        while start < len(piece):
            held.append(piece[start : start + missing])
            start += len(held[-1])
            missing -= len(held[-1])
            if not missing:
                yield join(held)
                held, missing = [], size
    if held:
        yield join(held)
