"""Dense codes for ids that come in chunks.

Arrow's `dictionary_encode` keeps no table between calls, and with a million ids it waits for memory at
every row. This table persists, and NumPy probes it for many rows at once, so that the waits overlap.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tncn_dist.data.manifest import MAX_NODES
from tncn_dist.errors import DataError

HEAD_BYTES = 15
STEP_ROWS = 2**14  #: Rows probed at once: their work arrays stay in the cache.
_BYTE_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)


class Interner:
    """Gives each distinct id a code from 0 up, in no particular order."""

    def __init__(self) -> None:
        self.ids: pa.Array = pa.array([], pa.large_string())  #: The id of each code.
        self._count = 0
        self._slots = np.empty((0, 2), np.int64)  #: Open addressing: a hash and its code, or -1.
        self._heads = np.empty((0, 2), np.uint64)  #: Of each code; see `digest`.
        self._colliding: dict[str, int] = {}  #: Ids whose hash another id took first.

    def encode(self, column: pa.ChunkedArray) -> np.ndarray:
        """The code of each id. An integer is the same id as its decimal text."""
        text = column.cast(pa.large_string()).combine_chunks()
        codes = np.empty(len(text), dtype=np.int32)
        first_rows, unproven = [], []
        for start in range(0, len(text), STEP_ROWS):
            hashes, heads, is_long = digest(text[start : start + STEP_ROWS])
            self._make_room(len(hashes))
            found, new = self._probe(hashes)
            self._heads[found[new]] = heads[new]
            differs = self._heads.take(found, axis=0) != heads
            codes[start : start + STEP_ROWS] = found
            first_rows.append(start + new)
            unproven.append(start + np.flatnonzero(is_long | differs[:, 0] | differs[:, 1]))
        self.ids = pa.concat_arrays([self.ids, text.take(np.concatenate(first_rows))])
        self._settle(text, codes, np.concatenate(unproven))
        return codes

    def _settle(self, text: pa.Array, codes: np.ndarray, rows: np.ndarray) -> None:
        """Equal hashes are no proof: compare the rows with the ids of their codes, and correct the codes."""
        given = text if len(rows) == len(text) else text.take(rows)
        rows = rows[pc.indices_nonzero(pc.not_equal(self.ids.take(codes[rows]), given)).to_numpy()]
        if names := text.take(rows).to_pylist():
            added = [name for name in dict.fromkeys(names) if name not in self._colliding]
            self._colliding.update(zip(added, self._new_codes(len(added)).tolist(), strict=True))
            self.ids = pa.concat_arrays([self.ids, pa.array(added, pa.large_string())])
            codes[rows] = [self._colliding[name] for name in names]

    def _probe(self, hashes: np.ndarray, given: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The code of each hash, and the rows that were entered, with new codes or their `given` ones."""
        slots, mask = self._slots, len(self._slots) - 1
        codes, rows, places = np.empty(len(hashes), np.int32), np.arange(len(hashes)), hashes & mask
        entered = [rows[:0]]
        while len(rows):
            found = slots.take(places, axis=0)
            if len(free := np.flatnonzero(found[:, 1] < 0)):
                # Of the rows that want one free slot, the one whose write survives gets it.
                slots[places[free], 1] = free
                won = free[slots[places[free], 1] == free]
                slots[places[won], 0] = hashes[won]
                slots[places[won], 1] = self._new_codes(len(won)) if given is None else given[rows[won]]
                entered.append(rows[won])
                found[free] = slots.take(places[free], axis=0)
            codes[rows] = found[:, 1]
            missed = np.flatnonzero(found[:, 0] != hashes)
            rows, hashes, places = rows[missed], hashes[missed], (places[missed] + 1) & mask
        return codes, np.concatenate(entered)

    def _make_room(self, rows: int) -> None:
        if self._count + rows > len(self._heads):
            old = self._slots[self._slots[:, 1] >= 0]
            capacity = 1 << (2 * (self._count + rows)).bit_length()
            self._heads = np.pad(self._heads, ((0, capacity - len(self._heads)), (0, 0)))
            self._slots = np.full((2 * capacity, 2), -1, dtype=np.int64)
            self._probe(old[:, 0], old[:, 1])

    def _new_codes(self, count: int) -> np.ndarray:
        self._count += count
        check_node_count(self._count)
        return np.arange(self._count - count, self._count)


def check_node_count(count: int) -> None:
    if count > MAX_NODES:
        raise DataError(f"the input has over {MAX_NODES:,} nodes, which is the limit")


def digest(text: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each string: a hash, its head, and whether it is longer than its head.

    A head is two words: the first 15 bytes and the length. So short strings with equal heads are equal.
    """
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(text) + 1, 8 * text.offset)
    content = data[offsets[0] : offsets[-1]].to_pybytes() + bytes(16)
    words = np.ndarray(len(content) - 7, "<u8", content, strides=1)  # The word that starts at each byte.
    starts, lengths = offsets[:-1] - offsets[0], np.diff(offsets)

    first = words[starts] & _BYTE_MASKS.take(lengths, mode="clip")
    second = words[8:][starts] & _BYTE_MASKS[:8].take(lengths - 8, mode="clip")
    second |= np.minimum(lengths, 255).astype(np.uint64) << np.uint64(56)
    heads = np.stack([first, second], axis=1)
    hashes = _mixed(_mixed(first) ^ second)

    is_long = lengths > HEAD_BYTES
    rows = np.flatnonzero(is_long)
    state, starts, left = hashes[rows], starts[rows] + HEAD_BYTES, lengths[rows] - HEAD_BYTES
    while len(rows):
        state = _mixed(state ^ (words[starts] & _BYTE_MASKS.take(left, mode="clip")))
        starts, left = starts + 8, left - 8
        if left.min() <= 0:
            hashes[rows] = state
            rows, state, starts, left = (column[left > 0] for column in (rows, state, starts, left))
    return hashes.view(np.int64), heads, is_long


def _mixed(values: np.ndarray) -> np.ndarray:
    """In place. Odd multipliers carry low bits up, and the shifts carry high bits down."""
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        values *= np.uint64(multiplier)
        values ^= values >> np.uint64(32)
    return values
