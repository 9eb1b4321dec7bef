"""Room in a static training step for only those nodes that need an embedding of their own.

Negatives are drawn from all destinations, and in a growing graph many of those have yet to appear. Without
node features they all have the blank node's embedding. The draws are keyed by event, so a run can count
beforehand how many other nodes each of its steps will have.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import whole_batches
from tncn_dist.engine.group import Group
from tncn_dist.engine.negatives import uniform_negatives
from tncn_dist.state import keyed

#: Packing is used if it saves more than this share of a worker's embeddings.
LEAST_SAVED = 0.05
#: Counting takes time for every epoch that is allowed, even if the run stops early.
MOST_EPOCHS = 50
NO_ROOM = "a batch has more nodes with a history than its step has room for"


class Packing(NamedTuple):
    needs_no_embedding: Callable[[Tensor], Tensor]
    blank: int
    room: int  #: See `room_needed`.

    def pack(self, share: Tensor, negatives: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes to embed, [room + 1], and the place among them of each of `share` and `negatives`.

        `share` is no longer than the room. Its blanks come last, and its other nodes keep their places.
        """
        negatives = negatives.flatten()
        nodes = torch.cat([share, negatives.masked_fill(self.needs_no_embedding(negatives), self.blank)])
        is_kept = nodes != self.blank
        count = is_kept.cumsum(0)
        torch._assert_async(count[-1] <= self.room, NO_ROOM)
        place = torch.where(is_kept, count - 1, self.room)
        return nodes.new_full((self.room + 1,), self.blank).index_copy_(0, place, nodes), place


def room_needed(shards: Shards, config: Config, group: Group, touched: np.ndarray) -> int | None:
    """The most nodes but the blank one that this worker embeds in any step of the run.

    It is None if that cannot be counted, or saves too little. `touched` counts each batch's distinct nodes.
    """
    train, info = config.train, shards.info
    size = min(train.batch_size, info.train_events)
    mine = np.arange(size)[group.share(size)]
    if info.node_dim or train.historical_negatives or train.holdout or info.min_dst == info.max_dst:
        return None
    if train.epochs > MOST_EPOCHS or not len(mine):  # an idle worker borrows another's event
        return None
    shares = touched // group.size + (group.rank < touched % group.size)
    room = -(-int(touched.max()) // group.size)
    unpacked = room + len(mine) * train.uniform_negatives
    for batches, known in _known_negatives(shards, config, size, mine):
        room = max(room, int((shares[batches] + known).max()))
        if room >= (1 - LEAST_SAVED) * unpacked:
            return None
    return room


def _known_negatives(
    shards: Shards, config: Config, size: int, mine: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """For some batches of an epoch at a time, how many negatives of the rows `mine` have a history."""
    info, each, done = shards.info, config.train.uniform_negatives, 0
    salts = [keyed.key(config.seed, "uniform", epoch) for epoch in range(1, config.train.epochs + 1)]
    first_batch = np.full(info.num_nodes, never := np.iinfo(np.int32).max, np.int32)
    for ends in whole_batches(shards, "train", size):
        batches, nodes = np.arange(done, done - (-len(ends) // size), dtype=np.int32), ends.reshape(-1)
        new = np.flatnonzero(first_batch.take(nodes) == never)
        np.minimum.at(first_batch, nodes[new], batches[new // (2 * size)])
        rows = np.add.outer(np.arange(0, len(ends), size), mine).reshape(-1)
        dst = torch.from_numpy(ends[:, 1].take(rows, mode="clip")).long()
        event, real = torch.from_numpy(done * size + rows), int(np.searchsorted(rows, len(ends)))
        for salt in salts:
            seen_in = first_batch.take(uniform_negatives(info, dst, event, each, salt).numpy())
            seen_in[real:] = never  # the padding of a short last batch
            is_known = seen_in.reshape(len(batches), -1) < batches[:, None]
            yield slice(done, done + len(batches)), is_known.sum(1)
        done += len(batches)
