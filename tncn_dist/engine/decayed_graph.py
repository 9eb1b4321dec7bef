"""The untrained rules that a model is set beside when it ranks all nodes (docs/evaluating.md)."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from tncn_dist.data.events import Events
from tncn_dist.runs.rankings import REACHES

#: The count of a pair that has occurred never decays below this, so it stays ahead of those that have not.
FLOOR = 1e-100
MOST_PENDING = 1 << 20


class DecayedGraph:
    """For each reach r, the matrix A whose entry (u, v) sums exp(-age / r) over the events from u to v.

    An event's age is the number of events since. The matrices have a place for every pair of the stream from
    the start, at 45 bytes a pair, and a pair that is yet to occur counts zero.
    """

    def __init__(self, num_nodes: int, stream: Iterable[Events]) -> None:
        self.num_nodes = num_nodes
        self._keys = _distinct(map(self._keys_of, stream))
        index = np.int32 if len(self._keys) < 2**31 else np.int64
        starts = np.searchsorted(self._keys, np.arange(num_nodes + 1) * num_nodes).astype(index)
        columns, shape = (self._keys % num_nodes).astype(index), (num_nodes, num_nodes)
        self._counts = [sparse.csr_array((np.zeros(len(columns)), columns, starts), shape) for _ in REACHES]
        self._occurred = np.zeros(len(columns), bool)
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self._settled = 0

    def add(self, events: Events) -> None:
        """The events count from the next `settle` on."""
        if len(events):
            self._pending.append((self._keys_of(events), events.index.copy()))
            if events.index[-1] - self._settled > MOST_PENDING:
                self.settle(int(events.index[-1]) + 1)

    def settle(self, now: int) -> None:
        """Bring the counts to the moment before event number `now`. It takes one pass over the pairs."""
        empty = np.zeros(0, np.int64)
        keys, index = (np.concatenate(parts) for parts in zip((empty, empty), *self._pending, strict=True))
        places = np.searchsorted(self._keys, keys)
        self._occurred[places] = True
        for reach, counts in zip(REACHES, self._counts, strict=True):
            counts.data *= np.exp(max((self._settled - now) / reach, -400))
            np.add.at(counts.data, places, np.exp(np.maximum((index - now) / reach, -400)))
            np.maximum(counts.data, FLOOR, out=counts.data, where=self._occurred)
        self._pending, self._settled = [], now

    def has_met(self, sources: np.ndarray) -> np.ndarray:
        """bool [sources, nodes]: each source's past destinations."""
        return np.asarray(self._counts[0][sources].toarray() > 0)

    def rules(self, sources: np.ndarray) -> Iterator[tuple[np.ndarray, Iterator[np.ndarray]]]:
        """For each reach: the nodes' popularity, and the scores [sources, nodes] of `rankings.KINDS`."""
        for counts in self._counts:
            popularity = counts.T @ np.ones(self.num_nodes)
            yield popularity, self._scores(counts, popularity, sources)

    def _scores(
        self, a: sparse.csr_array, popularity: np.ndarray, sources: np.ndarray
    ) -> Iterator[np.ndarray]:
        yield np.broadcast_to(popularity, (len(sources), self.num_nodes))
        repeat, start = a[sources].toarray(), np.zeros((self.num_nodes, len(sources)))
        yield repeat
        start[sources, np.arange(len(sources))] = 1
        either = repeat.T + a @ start
        yield either.T
        # A walker leaves a node along one of its pairs, in either direction, in proportion to their counts.
        degree = np.maximum(popularity + a @ np.ones(self.num_nodes), FLOOR)
        chance = either / degree[sources]
        for _ in range(2):
            leaving = chance / degree[:, None]
            chance = a @ leaving + a.T @ leaving
            yield chance.T

    def _keys_of(self, events: Events) -> np.ndarray:
        return events.src * self.num_nodes + events.dst


def _distinct(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """Sorted. Pieces are merged whenever they have doubled, so repeats never pile up."""
    found = [np.zeros(0, np.int64)]
    for piece in pieces:
        found.append(_merged([piece]))
        if sum(map(len, found[1:])) > len(found[0]):
            found = [_merged(found)]
    return _merged(found)


def _merged(pieces: list[np.ndarray]) -> np.ndarray:
    """`np.unique`, which since NumPy 2.3 hashes first and is far slower on millions of distinct keys."""
    keys = np.sort(np.concatenate(pieces))
    return keys[np.diff(keys, prepend=-1) != 0]
