"""From the ids of the input to node numbers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.shards.interning import Interner, check_node_count
from data_prep.shards.sorting import SortedEvents
from tncn_dist.errors import DataError

BLOCK_ROWS = 2**20


@dataclass(frozen=True)
class Nodes:
    ids: pa.Array  #: Entry i is the input's id of node i, as large_string.
    num_sources: int | None  #: As in the manifest.
    idle: tuple[int, int] = (0, 0)  #: How many of the last sources, and of the last nodes, have no event.

    def side(self, role: str | None) -> slice:
        """The nodes that can be sources ("src") or destinations ("dst"), or all."""
        if role is None or self.num_sources is None:
            return slice(0, len(self.ids))
        return slice(0, self.num_sources) if role == "src" else slice(self.num_sources, len(self.ids))

    def numbers(self, ids: pa.Array, role: str) -> np.ndarray:
        """The node of each id in that role, or -1."""
        side = self.side(role)
        found = pc.index_in(ids.cast(pa.large_string()), self.ids[side])
        return pc.add(found, side.start).fill_null(-1).to_numpy()


class Numbering(Protocol):
    """Gives ids provisional codes while the input is read, and final numbers once it is sorted."""

    def encode(self, src: pa.ChunkedArray, dst: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]: ...

    def finish(self, events: SortedEvents) -> Nodes:
        """Relabel the events with their final numbers."""


class _IdRange:
    """One range of ids: their codes, and the order in which the codes were seen."""

    def __init__(self) -> None:
        self._interner = Interner()
        self.forget_order()

    def forget_order(self) -> None:
        self._numbers = np.full(len(self._interner.ids), -1, dtype=np.int32)
        self._numbered = 0

    def encode(self, column: pa.ChunkedArray) -> np.ndarray:
        codes = self._interner.encode(column)
        self._numbers = np.pad(
            self._numbers, (0, len(self._interner.ids) - len(self._numbers)), constant_values=-1
        )
        return codes

    def see(self, codes: np.ndarray) -> None:
        """Number the codes that are new, in the order given."""
        new = pc.unique(codes[self._numbers.take(codes) < 0]).to_numpy()
        self._numbers[new] = np.arange(self._numbered, self._numbered + len(new))
        self._numbered += len(new)

    def numbered(self) -> tuple[np.ndarray, pa.Array]:
        """The number of each code, and the id of each number."""
        codes = np.empty_like(self._numbers)
        codes[self._numbers] = np.arange(len(codes))
        return self._numbers, self._interner.ids.take(codes)


class ByFirstAppearance:
    """Numbers nodes as they first appear, an event's source before its destination.

    Appearance is in time order, or with `file_order` in the order of the input, as in py-tgb.
    """

    def __init__(self, *, bipartite: bool | None = False, file_order: bool = False) -> None:
        self._ranges = [_IdRange() for _ in range(2 if bipartite else 1)]
        self._file_order, self._is_open = file_order, bipartite is None

    def encode(self, src: pa.ChunkedArray, dst: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
        sources, destinations = self._ranges[0].encode(src), self._ranges[-1].encode(dst)
        self._see(sources, destinations)
        return sources, destinations

    def finish(self, events: SortedEvents) -> Nodes:
        if not (self._file_order or events.was_sorted):
            for id_range in self._ranges:
                id_range.forget_order()
            for block in events.blocks(range(events.count), BLOCK_ROWS):
                self._see(block.src, block.dst)
        numbers, ids = self._ranges[0].numbered()
        if len(self._ranges) == 1:
            is_source = _only_sources(events, numbers) if self._is_open else None
            if is_source is not None:  # else uniform negatives would include sources, which are easy to beat
                order = np.argsort(~is_source, kind="stable")
                numbers, ids = np.argsort(order).astype(np.int32)[numbers], ids.take(order)
            events.relabel(numbers, numbers)
            return Nodes(ids, None if is_source is None else int(is_source.sum()))
        dst_numbers, dst_ids = self._ranges[1].numbered()
        check_node_count(len(ids) + len(dst_ids))
        events.relabel(numbers, dst_numbers + len(ids))
        return Nodes(pa.concat_arrays([ids, dst_ids]), len(ids))

    def _see(self, src: np.ndarray, dst: np.ndarray) -> None:
        if len(self._ranges) == 2:
            self._ranges[0].see(src)
            self._ranges[1].see(dst)
        else:
            self._ranges[0].see(np.stack([src, dst], axis=1).reshape(-1))


def _only_sources(events: SortedEvents, numbers: np.ndarray) -> np.ndarray | None:
    """Which nodes are sources, or None if any node is a destination as well."""
    is_source, is_destination = np.zeros((2, len(numbers)), bool)
    for block in events.blocks(range(events.count), BLOCK_ROWS):
        is_source[numbers[block.src]] = is_destination[numbers[block.dst]] = True
        if (is_source & is_destination).any():
            return None
    return is_source


class AsGiven:
    """py-tgb's rule for JODIE's layout: ids are numbers already, and destinations follow the last source."""

    #: Unused numbers still take a row of every table. The largest such data set has 11,000 nodes.
    LIMIT = 10_000_000

    def __init__(self) -> None:
        self._sizes = [0, 0]

    def encode(self, src: pa.ChunkedArray, dst: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
        sides = src.to_numpy(), dst.to_numpy()
        for side, ids in enumerate(sides):
            if len(wrong := ids[(ids < 0) | (ids >= self.LIMIT)]):
                raise DataError(
                    f"this data set numbers its nodes from 0 to under {self.LIMIT:,}, but the file has node "
                    f"{wrong[0]}: read a file of your own with --input"
                )
            self._sizes[side] = max(self._sizes[side], int(ids.max()) + 1)
        return sides[0].astype(np.int32), sides[1].astype(np.int32)

    def finish(self, events: SortedEvents) -> Nodes:
        sources, destinations = (np.arange(size, dtype=np.int32) for size in self._sizes)
        events.relabel(sources, destinations + len(sources))
        return Nodes(pa.array(np.concatenate([sources, destinations])).cast(pa.large_string()), len(sources))
