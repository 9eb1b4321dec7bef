"""Writing the Parquet parts of a shard folder. Where a part ends depends on the data alone."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_prep.arrays import to_lists
from data_prep.shards.sorting import EventColumns
from data_prep.shards.staging import write_file
from tncn_dist.data.manifest import NEGATIVES_SCHEMA, Part, event_schema, node_schema
from tncn_dist.data.storage import Folder, checksum

PART_BYTES = 16 * 2**20  #: Of a decoded part.
WRITER_THREADS = 2


def write_parts(folder: Folder, kind: str, tables: Iterable[pa.Table]) -> list[Part]:
    """Write each table as one file, while the next is being made."""
    parts: list[Future[Part]] = []
    with ThreadPoolExecutor(WRITER_THREADS) as pool:
        for number, table in enumerate(tables):
            if number >= WRITER_THREADS:
                parts[number - WRITER_THREADS].result()
            parts.append(pool.submit(_write, folder, f"{kind}-{number:05d}.parquet", table))
        return [part.result() for part in parts]


def event_ranges(count: int, width: int) -> Iterator[tuple[int, int]]:
    rows = max(PART_BYTES // (16 + 4 * width), 1)
    return ((start, min(start + rows, count)) for start in range(0, count, rows))


def event_table(events: EventColumns) -> pa.Table:
    width = events.features.shape[1]
    features = [to_lists(events.features)] if width else []
    return pa.table([events.src, events.dst, events.t, *features], schema=event_schema(width))


def node_tables(ids: pa.Array, features: np.ndarray) -> Iterator[pa.Table]:
    width = features.shape[1]
    for start, stop in _ranges(pc.binary_length(ids).to_numpy() + 4 + 4 * width):
        names = pa.concat_arrays([ids[start:stop]]).cast(pa.string())
        yield pa.table(
            [names, *([to_lists(features[start:stop])] if width else [])], schema=node_schema(width)
        )


def negative_tables(chunks: Iterable[pa.Array]) -> Iterator[pa.Table]:
    """Regroup lists of negatives, however they are chunked, into parts."""
    pending: list[pa.Array] = []
    for chunk in chunks:
        pending.append(chunk.cast(NEGATIVES_SCHEMA.types[0]))
        if sum(lists.nbytes for lists in pending) > PART_BYTES:
            *full, rest = _cut_lists(pending)
            yield from (pa.table([lists], schema=NEGATIVES_SCHEMA) for lists in full)
            pending = [rest]
    yield from (pa.table([lists], schema=NEGATIVES_SCHEMA) for lists in _cut_lists(pending))


def _cut_lists(chunks: list[pa.Array]) -> list[pa.Array]:
    lists = pa.concat_arrays(chunks)
    return [lists[start:stop] for start, stop in _ranges(4 + 4 * lists.value_lengths().to_numpy())]


def _ranges(row_bytes: np.ndarray) -> Iterator[tuple[int, int]]:
    """Fill each part with as many rows as fit, and with at least one."""
    ends = np.cumsum(row_bytes, dtype=np.int64)
    start = 0
    while start < len(ends):
        stop = max(int(ends.searchsorted(ends[start] - row_bytes[start] + PART_BYTES, "right")), start + 1)
        yield start, stop
        start = stop


def _write(folder: Folder, name: str, table: pa.Table) -> Part:
    buffer = pa.BufferOutputStream()
    pq.write_table(
        table,
        buffer,
        row_group_size=table.num_rows,
        compression="lz4",
        use_dictionary=False,
        column_encoding={"t": "DELTA_BINARY_PACKED"} if "t" in table.column_names else None,
        write_statistics=False,
    )
    content = buffer.getvalue()
    write_file(folder, name, memoryview(content))
    return Part(name, table.num_rows, checksum(content))
