"""What training gets to see of a stream, and which later events are new to it."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from functools import cached_property

import numpy as np

from tncn_dist.data.events import Events
from tncn_dist.data.shards import Shards

SCAN = 1 << 20
HOLDOUT_SEED = 2020  # the same nodes for every run, whatever its seed


def most_touched(batches: Iterable[Events], num_nodes: int) -> int:
    """The most distinct nodes that any of the batches has."""
    place, most = np.empty(num_nodes, np.int32), 0
    for events in batches:
        ends, numbers = np.concatenate([events.src, events.dst]), np.arange(2 * len(events))
        place[ends] = numbers  # of each node's places, one stays
        most = max(most, int(np.count_nonzero(place[ends] == numbers)))
    return most


class TrainingSplit:
    """The training events, less those of the held-out nodes."""

    def __init__(self, shards: Shards, holdout: float) -> None:
        self.shards, self.manifest = shards, shards.manifest
        self.evaluated = range(self.manifest.train_end, self.manifest.num_events)
        self.held_out = self._draw_held_out(holdout) if holdout else None
        self._ahead: Future[np.ndarray] | None = None

    def batches(self, batch_size: int, skip: int = 0, reader: int = 0, readers: int = 1) -> Iterator[Events]:
        """Batches are cut before held-out events are dropped, so one may be short or empty.

        `readers` divide the decoding as in `Shards.events`, unless each needs all nodes to drop those events.
        """
        span, held = self.manifest.split("train")[skip * batch_size :], self.held_out
        for events in self.shards.events(span, batch_size, *((reader, readers) if held is None else ())):
            yield events if held is None else events[~(held[events.src] | held[events.dst])]

    def look_ahead(self) -> None:
        """Work out `familiar` in the background, for a host that has time while its GPU trains."""
        self._ahead = ahead = Future[np.ndarray]()

        def work() -> None:
            try:
                ahead.set_result(self._find_familiar())
            except Exception as error:
                ahead.set_exception(error)

        threading.Thread(target=work, name="familiar", daemon=True).start()  # a stop never waits for it

    @cached_property
    def familiar(self) -> np.ndarray:
        """For each later event: training saw both of its nodes; training saw its pair. bool [events, 2]."""
        return self._find_familiar() if self._ahead is None else self._ahead.result()

    def _find_familiar(self) -> np.ndarray:
        num_nodes = self.manifest.num_nodes
        keys = np.concatenate([e.src * num_nodes + e.dst for e in self.shards.events(self.evaluated, SCAN)])
        order = np.argsort(keys)
        keys = keys[order]
        nodes, first_of_pair = np.zeros(num_nodes, bool), np.zeros(len(keys), bool)
        for events in self.batches(SCAN):
            nodes[events.src] = nodes[events.dst] = True
            trained = np.sort(events.src * num_nodes + events.dst)
            found = np.searchsorted(keys, trained).clip(max=len(keys) - 1)
            first_of_pair[found[keys[found] == trained]] = True
        familiar = np.empty((len(keys), 2), bool)
        for start in range(0, len(keys), SCAN):
            some, events_at = keys[start : start + SCAN], order[start : start + SCAN]
            familiar[events_at, 0] = nodes[some // num_nodes] & nodes[some % num_nodes]
            familiar[events_at, 1] = first_of_pair[np.searchsorted(keys, some)]
        return familiar

    def _draw_held_out(self, share: float) -> np.ndarray:
        """As in TGN: a share of all nodes, drawn from those that appear after the training split."""
        active = np.zeros(self.manifest.num_nodes, bool)
        for events in self.shards.events(self.evaluated, SCAN):
            active[events.src] = active[events.dst] = True
        drawn = np.random.RandomState(HOLDOUT_SEED).permutation(np.flatnonzero(active))
        held_out = np.zeros_like(active)
        held_out[drawn[: int(share * len(active))]] = True
        return held_out
