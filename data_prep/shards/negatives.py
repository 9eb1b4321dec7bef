"""Evaluation negatives by TGB's historical-and-random rule, drawn for many events at once.

An event (u, v, t) has two pools, and neither holds a node that u links to at time t. The historical pool is
u's destinations in the training split. The random pool is every other node between the smallest and the
largest destination. Up to half of the negatives come from the first pool, and the rest from the second.
Where the second runs short, the first makes up for it.

No pool is ever listed: a draw picks ranks within it, and `_Gaps` turns the ranks into nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from data_prep.arrays import distinct, find, offsets_of, pair_keys, row_keys, split_keys
from data_prep.shards.numbering import Nodes
from data_prep.shards.sorting import EventColumns, SortedEvents
from data_prep.shards.splits import Splits
from data_prep.shards.statistics import Survey
from tncn_dist.errors import UserError

MAX_NEGATIVES = 1_000_000
CHUNK_VALUES = 2**20  #: Negatives drawn in one go. Changing it changes the draws.


@dataclass(frozen=True)
class DrawnNegatives:
    count: int = 20
    seed: int = 42

    def __post_init__(self) -> None:
        if not (isinstance(self.count, int | np.integer) and 1 <= self.count <= MAX_NEGATIVES):
            raise UserError(
                f"--negatives must be a whole number from 1 to {MAX_NEGATIVES:,}, not {self.count!r}"
            )
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise UserError(f"--seed must be a whole number of 0 or more, not {self.seed!r}")

    def describe(self) -> dict[str, object]:
        return {"kind": "drawn", "seed": int(self.seed)}

    def lists(self, events: SortedEvents, splits: Splits, survey: Survey, nodes: Nodes) -> Iterator[pa.Array]:
        """One list for each validation and test event, in event order."""
        rng = np.random.default_rng(self.seed)
        sampler = _Sampler(survey, len(nodes.ids))
        count = min(self.count, 2 * sampler.span)  # More would draw the same lists, in wider arrays.
        rows = max(CHUNK_VALUES // count, 1)
        for block in events.blocks(range(splits.val.start, splits.test.stop), rows):
            yield from sampler.draw(block, count, rows, rng)


class _Gaps:
    """For each group, a set of numbers that are left out when counting 0, 1, 2, ..."""

    def __init__(self, keys: np.ndarray, groups: int) -> None:
        """`keys` are the sorted, distinct `pair_keys` of (group, number left out)."""
        self.starts = np.searchsorted(keys, np.arange(groups + 1) << 32)
        self.sizes = np.diff(self.starts)
        # A gap minus its place in its group is the count of kept numbers below it.
        self._kept_below = np.repeat(self.starts[:-1], self.sizes)
        self._kept_below += keys
        for start in range(0, len(keys), CHUNK_VALUES):
            piece = self._kept_below[start : start + CHUNK_VALUES]
            piece -= np.arange(start, start + len(piece))

    def nth_kept(self, groups: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """The kept number of each rank. Fastest with the groups in order."""
        passed = np.searchsorted(self._kept_below, pair_keys(groups, ranks), "right")
        return ranks + passed - self.starts[groups]


class _Sampler:
    def __init__(self, survey: Survey, num_nodes: int) -> None:
        self._low = survey.min_dst
        self.span = survey.max_dst - survey.min_dst + 1
        self._pairs = survey.train_pairs
        self._met = _Gaps(self._pairs, num_nodes)

    def draw(
        self, block: EventColumns, count: int, rows: int, rng: np.random.Generator
    ) -> Iterator[pa.Array]:
        """`block` holds every event of its times. A group is the events of one source and time."""
        keys, group_of = np.unique(row_keys(block.src, block.t), return_inverse=True)
        source_of = np.empty(len(keys), dtype=np.int64)
        source_of[group_of] = block.src

        # Each true destination is a gap in one of the two pools of its group.
        group, true = split_keys(distinct(pair_keys(group_of, block.dst)))
        place, is_old = find(self._pairs, pair_keys(source_of[group], true))
        met_below = place - self._met.starts[source_of[group]]
        true_old = _Gaps(pair_keys(group, met_below)[is_old], len(keys))
        true_new = _Gaps(pair_keys(group, true - self._low - met_below)[~is_old], len(keys))

        old_pool = self._met.sizes[source_of] - true_old.sizes
        new_pool = self.span - self._met.sizes[source_of] - true_new.sizes
        num_new = np.minimum(count - np.minimum(count // 2, old_pool), new_pool)
        num_old = np.minimum(count - num_new, old_pool)

        for start in range(0, len(group_of), rows):
            order = np.argsort(group_of[start : start + rows], kind="stable")
            groups = group_of[start + order]
            olds, news = num_old[groups], num_new[groups]

            owner = np.repeat(groups, olds)
            ranks = true_old.nth_kept(owner, sample_ranks(old_pool[groups], olds, rng))
            old = split_keys(self._pairs[self._met.starts[source_of[owner]] + ranks])[1]

            owner = np.repeat(groups, news)
            ranks = true_new.nth_kept(owner, sample_ranks(new_pool[groups], news, rng))
            new = self._met.nth_kept(source_of[owner], ranks + self._low)

            is_old = np.repeat(np.tile([True, False], len(groups)), np.stack([olds, news], axis=1).ravel())
            values = np.empty(len(is_old), dtype=np.int32)
            values[is_old], values[~is_old] = old, new
            yield pa.LargeListArray.from_arrays(offsets_of(olds + news), values).take(np.argsort(order))


def sample_ranks(sizes: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each i, a uniform subset of `counts[i]` numbers below `sizes[i]`, sorted; all concatenated."""
    width = int(counts.max())
    wanted = np.arange(width) < counts[:, None]
    ranks = np.tile(np.arange(width, dtype=np.int32), (len(sizes), 1))  # Right where all are wanted.
    partial = (counts > 0) & (counts < sizes)
    crowded = partial & (sizes < 3 * counts)

    if len(rows := np.flatnonzero(crowded)):  # Shuffle the whole pool, and take its head.
        lots = rng.random((len(rows), max(int(sizes[rows].max()), width)))
        lots[np.arange(lots.shape[1]) >= sizes[rows, None]] = 2
        ranks[rows] = np.sort(np.where(wanted[rows], lots.argsort(axis=1)[:, :width], lots.shape[1]), axis=1)

    rows = np.flatnonzero(partial & ~crowded)  # Draw, and draw again whatever came twice.
    ranks[rows] = np.iinfo(np.int32).max
    again = wanted[rows]
    while len(rows):
        drawn = ranks[rows]
        drawn[again] = rng.integers(np.repeat(sizes[rows], again.sum(axis=1)))
        drawn.sort(axis=1)
        ranks[rows] = drawn
        again = np.zeros_like(again)
        again[:, 1:] = (drawn[:, 1:] == drawn[:, :-1]) & wanted[rows, 1:]
        unfinished = again.any(axis=1)
        rows, again = rows[unfinished], again[unfinished]
    return ranks[wanted]
