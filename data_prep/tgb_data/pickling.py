"""Writing the negatives of a shard folder as the pickles of a TGB download.

`pickle.dump` needs the whole dict as Python objects. Here it writes one sample entry, and NumPy repeats
those bytes with other numbers, so that ten million entries take seconds and little memory.
"""

import functools
import pickle
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_prep.arrays import row_keys
from tncn_dist.data.manifest import Manifest, Part
from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError

FRAME_BYTES = 2**16  #: As `pickle` has it.
_END = pickle.SETITEMS + pickle.STOP
_MARKERS = [0x1111111111111111, 0x2222222222222222, 0x3333333333333333, 0x4444444444444444]


def write_pickle(shards: Folder, split: str, path: Path) -> None:
    """`{(source, destination, time): int64 array}`. Of equal events, the first gives the negatives."""
    manifest = Manifest.load(shards)
    span = manifest.split(split)
    events = pa.concat_tables(_rows(shards, manifest.events, span, ["src", "dst", "t"]))
    keys = np.column_stack([column.to_numpy() for column in events.columns])
    is_first = np.zeros(len(keys), dtype=bool)
    is_first[np.unique(row_keys(*keys.T[::-1]), return_index=True)[1]] = True

    with path.open("wb") as file:
        done = 0
        rows = range(span.start - manifest.train_end, span.stop - manifest.train_end)
        for table in _rows(shards, manifest.negatives, rows, ["negatives"]):
            lists = table[0].combine_chunks()
            lengths = lists.value_lengths().to_numpy()
            for length in np.unique(lengths).tolist():
                chosen = np.flatnonzero((lengths == length) & is_first[done : done + len(lists)])
                if not len(chosen):
                    continue
                nodes = lists.take(chosen).flatten().to_numpy().reshape(len(chosen), length)
                if not file.tell():  # The first entry also defines the names that all others refer to.
                    head = _body([(keys[done + chosen[0]], nodes[0]), (np.array(_MARKERS[:3]), np.zeros(1))])
                    file.write(pickle.PROTO + b"\x05" + head[: -len(_sample(1)[0])])
                    chosen, nodes = chosen[1:], nodes[1:]
                file.writelines(_frames(keys[done + chosen], nodes))
            done += len(lists)
        file.write(_END)


def _rows(shards: Folder, parts: list[Part], span: range, columns: list[str]) -> Iterator[pa.Table]:
    start = 0
    for part in parts:
        low, high = max(span.start - start, 0), min(span.stop - start, part.rows)
        if low < high:
            yield pq.ParquetFile(shards.read(part.path)).read(columns)[low:high]
        start += part.rows


def _body(entries: list[tuple[np.ndarray, np.ndarray]]) -> bytes:
    """The opcodes of a dict of two or more entries, less the protocol, the frame and the end."""
    content = {tuple(map(np.int64, key)): nodes.astype(np.int64) for key, nodes in entries}
    pickled = pickle.dumps(content, protocol=5)
    if len(pickled) > FRAME_BYTES:
        raise UserError("cannot pickle so many negatives an event: the limit is about 8,000")
    return pickled[11 : -len(_END)]


@functools.cache
def _sample(length: int) -> tuple[bytes, list[int]]:
    """The bytes of an entry that is not the first, and where its three key numbers and its nodes start."""
    before = [(np.full(3, number), np.zeros(1)) for number in range(2)]
    entry = _body([*before, (np.array(_MARKERS[:3]), np.full(length, _MARKERS[3]))])[len(_body(before)) :]
    return entry, [max(entry.find(np.int64(marker).tobytes()), 0) for marker in _MARKERS]


def _frames(keys: np.ndarray, nodes: np.ndarray) -> Iterator[bytes]:
    sample, starts = _sample(nodes.shape[1])
    entries = np.tile(np.frombuffer(sample, np.uint8), (len(keys), 1))
    for start, numbers in zip(starts, (*np.split(keys, 3, axis=1), nodes), strict=True):
        entries[:, start : start + 8 * numbers.shape[1]] = numbers.astype(np.int64, order="C").view(np.uint8)
    step = FRAME_BYTES // len(sample) + 1
    for start in range(0, len(entries), step):
        content = entries[start : start + step].tobytes() + pickle.SETITEMS + pickle.MARK
        # A frame starts after an entry's first opcode, since those of `pickle` too cut through entries.
        yield content[:2] + pickle.FRAME + (len(content) - 2).to_bytes(8, "little") + content[2:]
