"""Streams a shard folder in order, checking each file and decoding the next one in the background."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tncn_dist.config.fields import ModelConfig, features_read
from tncn_dist.data.events import Events, Scales, StreamInfo
from tncn_dist.data.manifest import Manifest, Part
from tncn_dist.data.storage import Folder, PathLike, checksum
from tncn_dist.errors import DataError

Piece = TypeVar("Piece", Events, pa.ListArray, np.ndarray)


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
    return np.ascontiguousarray(column.flatten().to_numpy().reshape(-1, column.type.list_size)[:, :width])


def padded(lists: pa.ListArray, width: int | None = None) -> np.ndarray:
    """Ragged lists as int32 [rows, width], filled up with -1. The width defaults to the longest's."""
    lengths, values = np.diff(lists.offsets.to_numpy()), lists.flatten().to_numpy()
    width = lengths.max(initial=0) if width is None else width
    if len(values) == len(lists) * width:
        return values.reshape(len(lists), width)
    matrix = np.full((len(lists), width), -1, np.int32)
    matrix[np.arange(width) < lengths[:, None]] = values
    return matrix


def _decode_ends(table: pa.Table, first: int) -> np.ndarray:
    return np.stack([column.to_numpy() for column in table.columns], 1)


def _decode_negatives(table: pa.Table, first: int) -> pa.ListArray:
    return table["negatives"].combine_chunks()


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
        columns = ["src", "dst", "t", "features"] if self.info.edge_dim else ["src", "dst", "t"]
        pieces = self._pieces(self.manifest.events, 0, span, columns, self._decode_events)
        return _batches(pieces, batch_size, Events.join)

    def ends(self, span: range, batch_size: int) -> Iterator[np.ndarray]:
        """The sources and destinations alone of the same batches, int32 [B, 2]."""
        pieces = self._pieces(self.manifest.events, 0, span, ["src", "dst"], _decode_ends)
        return _batches(pieces, batch_size, np.concatenate)

    def negatives(self, span: range, batch_size: int) -> Iterator[pa.ListArray]:
        """The stored negatives of the same batches."""
        parts = self.manifest.negatives
        pieces = self._pieces(parts, self._negatives_from, span, ["negatives"], _decode_negatives)
        return _batches(pieces, batch_size, _joined)

    def most_negatives(self) -> int:
        """The longest stored list of negatives."""
        return int(self.manifest.summary["negatives"]["most"]) if self.manifest.negatives else 0

    def nodes(self) -> pa.Table:
        return pa.concat_tables([self._read(part) for part in self.manifest.nodes])

    def node_features(self) -> np.ndarray | None:
        width = self.info.node_dim
        return feature_matrix(self.nodes(), width) if width else None

    def _read(self, part: Part, columns: list[str] | None = None) -> pa.Table:
        content = self.folder.read(part.path)
        if checksum(content) != part.crc32:
            raise DataError(
                f"shard {self.folder / part.path} is damaged (wrong checksum): prepare the data again"
            )
        return pq.ParquetFile(pa.BufferReader(content)).read(columns, use_threads=False)

    def _decode_events(self, table: pa.Table, first: int) -> Events:
        src, dst, t = (table[name].to_numpy().astype(np.int64) for name in ("src", "dst", "t"))
        index, features = np.arange(first, first + len(table)), feature_matrix(table, self.info.edge_dim)
        return Events(index, src, dst, t - self.manifest.first_time, features)

    def _pieces(
        self,
        parts: list[Part],
        first: int,
        span: range,
        columns: list[str],
        decode: Callable[[pa.Table, int], Piece],
    ) -> Iterator[Piece]:
        """`decode` gets the rows of a file that lie in `span`, and the number of the first of them."""

        def load(part: Part, start: int) -> Piece:
            skipped = max(span.start - start, 0)
            return decode(self._read(part, columns)[skipped : span.stop - start], start + skipped)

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
