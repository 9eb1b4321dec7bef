"""What training gets to see of a stream, and which later events are new to it."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from functools import cached_property

import numpy as np

from tncn_dist.data.events import Events
from tncn_dist.data.shards import Shards

SCAN, CACHED_EVENTS = 1 << 20, 1 << 16
HOLDOUT_SEED = 2020  # the same nodes for every run, whatever its seed


def most_touched(shards: Shards, split: str, batch_size: int) -> int:
    """The most distinct nodes that a batch of the split has."""
    most, at_a_time = 0, max(CACHED_EVENTS // batch_size, 1) * batch_size
    for ends in shards.ends(shards.manifest.split(split), at_a_time):
        size = min(batch_size, len(ends))
        rows = np.pad(ends.reshape(-1), (0, -len(ends) % size * 2), "edge").reshape(-1, 2 * size)
        rows.sort()
        most = max(most, 1 + int((rows[:, 1:] != rows[:, :-1]).sum(1).max()))
    return most


class TrainingSplit:
    """The training events, less those of the held-out nodes."""

    def __init__(self, shards: Shards, holdout: float) -> None:
        self.shards, self.manifest = shards, shards.manifest
        self.evaluated = range(self.manifest.train_end, self.manifest.num_events)
        self.held_out = self._draw_held_out(holdout) if holdout else None
        self._ahead: Future[np.ndarray] | None = None

    @property
    def trained(self) -> range:
        return self.manifest.split("train")

    def batches(self, batch_size: int, skip: int = 0) -> Iterator[Events]:
        """Batches are cut before held-out events are dropped, so one may be short or empty."""
        held = self.held_out
        for events in self.shards.events(self.trained[skip * batch_size :], batch_size):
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

        def keys_of(ends: np.ndarray) -> np.ndarray:
            return ends[:, 0].astype(np.int64) * num_nodes + ends[:, 1]

        keys = np.concatenate([keys_of(ends) for ends in self.shards.ends(self.evaluated, SCAN)])
        order = np.argsort(keys)
        keys = keys[order]
        nodes, first_of_pair = np.zeros(num_nodes, bool), np.zeros(len(keys), bool)
        for ends in self.shards.ends(self.trained, SCAN):
            if self.held_out is not None:
                ends = ends[~self.held_out[ends].any(1)]
            nodes[ends] = True
            trained = np.sort(keys_of(ends))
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
        for ends in self.shards.ends(self.evaluated, SCAN):
            active[ends] = True
        drawn = np.random.RandomState(HOLDOUT_SEED).permutation(np.flatnonzero(active))
        held_out = np.zeros_like(active)
        held_out[drawn[: int(share * len(active))]] = True
        return held_out
