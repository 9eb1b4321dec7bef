"""Room in a static training step for only those nodes that need an embedding of their own.

Negatives are drawn from all destinations, and in a growing graph many of those have yet to appear. Without
node features they all have the blank node's embedding. The draws are keyed by event, so a run can count
beforehand how many other nodes each of its steps will have.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import whole_batches
from tncn_dist.engine.group import Group
from tncn_dist.engine.negatives import uniform_negatives, with_positive
from tncn_dist.state import keyed
from tncn_dist.state.grouping import TOO_MANY
from tncn_dist.state.history import History

#: Packing is used if it leaves less than this share of a worker's embeddings.
MOST_LEFT = 0.95
#: Counting goes through every epoch that is allowed. Of more than these, most will probably never run.
MOST_EPOCHS = 50


class Packing(NamedTuple):
    history: History
    room: int  #: The most nodes that this worker has to embed in a step, beside the blank one.

    @classmethod
    def for_run(
        cls, shards: Shards, config: Config, history: History, group: Group, touched: np.ndarray
    ) -> "Packing | None":
        """None if it saves too little, or cannot be sized. `touched` counts each batch's distinct nodes."""
        train = config.train
        if shards.info.node_dim or train.historical_negatives or train.holdout or train.epochs > MOST_EPOCHS:
            return None
        size = min(train.batch_size, shards.info.train_events)
        mine, shares = range(size)[group.share(size)], -((group.rank - touched) // group.size)
        room = -(-int(touched.max()) // group.size)
        unpacked = room + len(mine) * train.uniform_negatives
        for batches, known in _known_negatives(shards, config, size, mine):
            room = max(room, int((shares[batches] + known).max()))
            if room >= MOST_LEFT * unpacked:
                return None
        return cls(history, room)

    def pack(self, share: Tensor, negatives: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes to embed, [room + 1], and the place among them of each of `share` and `negatives`.

        `share` has its blanks at the end, and its other nodes keep their places.
        """
        blank, negatives = self.history.blank, negatives.flatten()
        nodes = torch.cat([share, negatives.masked_fill(self.history.neighbors.is_unseen(negatives), blank)])
        is_kept = nodes != blank
        count = is_kept.cumsum(0)
        torch._assert_async(count[-1] <= self.room, TOO_MANY)
        place = torch.where(is_kept, count - 1, self.room)
        return nodes.new_full((self.room + 1,), blank).index_copy_(0, place, nodes), place


def _known_negatives(
    shards: Shards, config: Config, size: int, mine: Sequence[int]
) -> Iterator[tuple[slice, np.ndarray]]:
    """For some batches of an epoch at a time, how many negatives of the rows `mine` have a history."""
    info, train, done = shards.info, config.train, 0
    salts = [keyed.key(config.seed, "uniform", epoch) for epoch in range(1, train.epochs + 1)]
    first_batch = np.full(info.num_nodes, never := np.iinfo(np.int32).max, np.int32)
    for ends in whole_batches(shards, "train", size):
        count, nodes = -(-len(ends) // size), ends.reshape(-1)
        new = np.flatnonzero(first_batch.take(nodes) == never)
        np.minimum.at(first_batch, nodes[new], (done + new // (2 * size)).astype(np.int32))
        rows = np.add.outer(np.arange(count) * size, np.asarray(mine, np.int64)).reshape(-1)
        rows = rows[rows < len(ends)]
        dst, event = torch.from_numpy(ends[rows, 1]).long(), torch.from_numpy(done * size + rows)
        batch = rows // size
        for salt in salts:
            drawn, _ = with_positive(dst, uniform_negatives(info, dst, event, train.uniform_negatives, salt))
            known = (first_batch.take(drawn.numpy()[:, 1:]) < (done + batch)[:, None]).sum(1)
            yield slice(done, done + count), np.bincount(batch, known, count)
        done += count
