"""Who has had an event with whom: exact, and apart from any model's tables."""

import numpy as np

from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError
from tncn_dist.runs import pairs
from tncn_dist.runs.folder import StoredRun
from tncn_dist.state.history import History
from tncn_dist.state.pairs import EMPTY, STRIDE

#: Observed pairs wait in a short array, so that a small `add` does not sort all pairs again.
MOST_WAITING = 2**16


class PastPairs:
    """`keys` are sorted. Unless `is_whole` they lack the run's own, which the first release did not store."""

    def __init__(self, keys: np.ndarray, is_whole: bool, stored: StoredRun, history: History) -> None:
        self._keys, self._waiting, self.is_whole = keys, keys[:0], is_whole
        self._stored, self._history = stored, history

    def add(self, keys: np.ndarray) -> None:
        self._waiting = pairs.distinct(self._waiting, keys)
        if len(self._waiting) > MOST_WAITING:
            self.keys()

    def keys(self) -> np.ndarray:
        if len(self._waiting):
            self._keys, self._waiting = pairs.distinct(self._keys, self._waiting), self._waiting[:0]
        return self._keys

    def destinations(self, source: int) -> np.ndarray:
        """A node may come twice."""
        bounds = [int(source) * STRIDE, (int(source) + 1) * STRIDE]
        found = [keys[slice(*keys.searchsorted(bounds))] for keys in (self._keys, self._waiting)]
        return np.concatenate(found) - bounds[0]

    def recover(self) -> None:
        """Take the missing pairs from the model's pair table, if that has them all."""
        history = self._history
        if self.is_whole or self._stored.config.train.holdout or history.pair_table is None:
            return
        if not int(history.pair_table.forgotten):
            self.add(history.pair_table.keys[history.pair_table.keys != EMPTY].cpu().numpy())
            self.is_whole = True

    def require(self) -> None:
        if self.is_whole:
            return
        stored, folder = self._stored, Folder.at(self._stored.data)
        if not folder.has(MANIFEST) or Manifest.load(folder).fingerprint != stored.manifest.fingerprint:
            raise UserError(
                f"past destinations are not known: {stored.folder} is from a release that stored no list of "
                f"pairs, and its shards are no longer at {folder}. Put them back, or train again"
            )
        self.add(pairs.of_stream(Shards(folder.uri)))
        self.is_whole = True
