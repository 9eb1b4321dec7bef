"""Whether source 7 and destination 7 are one node, as far as the events can tell.

Where they are one, pairs are answered, or a node never links to itself. Where the two columns are numbered
apart, 7 to 7 and the reverse of a pair occur just as often as chance has it, and one column runs on further.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.arrays import find, pair_keys, split_keys
from data_prep.edgelist import names
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.table import InputTable, mask

TWO_NODES = "source 7 and destination 7 are different nodes"
_BLOCK, _SAMPLE = 1 << 19, 20_000


class Sides:
    def __init__(self, ids: pa.Array, num_sources: int | None, pairs: np.ndarray) -> None:
        """`ids` and `num_sources` are as in the shards, and `pairs` are distinct `pair_keys`, sorted."""
        self._ids, self._pairs = ids, pairs
        #: The node that has a source's id as a destination, and the reverse. In one range, the node itself.
        self._twin = np.arange(len(ids))
        if num_sources is not None:
            sources, destinations = ids[:num_sources], ids[num_sources:]
            twins = pc.index_in(sources, destinations).fill_null(-1).to_numpy()
            shared = np.flatnonzero(twins >= 0)
            self._twin[shared], self._twin[twins[shared] + num_sources] = twins[shared] + num_sources, shared
        self._out, self._in = np.zeros((2, len(ids)), np.int64)
        self.loops = 0
        for start in range(0, len(pairs), _BLOCK):
            src, dst = split_keys(pairs[start : start + _BLOCK])
            np.add.at(self._out, src, 1)
            np.add.at(self._in, dst, 1)
            self.loops += int(np.count_nonzero(self._twin[src] == dst))

    @property
    def are_one(self) -> bool:
        """Whether the pairs depart from chance in a way that only one set of nodes explains."""
        loops_by_chance = float((self._out * self._in[self._twin]).sum() / len(self._pairs))
        return (self.loops == 0 and loops_by_chance >= 7) or self.are_answered

    @property
    def are_answered(self) -> bool:
        src, dst = split_keys(self._pairs[:: len(self._pairs) // _SAMPLE + 1])
        src, dst = self._twin[src], self._twin[dst]
        shuffled = np.random.default_rng(0).permutation(src)
        answered, by_chance = (
            int(np.count_nonzero(find(self._pairs, pair_keys(dst, first))[1] & (dst != first)))
            for first in (src, shuffled)
        )
        return answered > 2 * by_chance + 12

    @property
    def shared(self) -> float:
        """The share of the smaller side's ids that the other side has too."""
        sources, destinations = self._out > 0, self._in > 0
        return float((sources & destinations).sum() / min(sources.sum(), destinations.sum()))

    def ranges(self) -> tuple[float, str] | None:
        """For ids that are numbers: the share of pairs outside the range of both columns, and both ranges."""
        if not mask(pc.ascii_is_decimal(self._ids)).all():
            return None
        numbers = self._ids.cast(pa.float64()).to_numpy()
        (low, high), (other_low, other_high) = (
            (numbers[side > 0].min(), numbers[side > 0].max()) for side in (self._out, self._in)
        )
        outside = (numbers < max(low, other_low)) | (numbers > min(high, other_high))
        count = int((self._out + self._in)[outside].sum())
        share = count / len(self._pairs) if count >= 10 and outside.sum() > 1 else 0
        return share, (
            f"the sources run from {low:.0f} to {high:.0f} and the destinations from {other_low:.0f} to "
            f"{other_high:.0f}"
        )


def review_sides(table: InputTable, roles: Roles, sides: Sides, is_bipartite: bool) -> None:
    """Holds the guess of one or two sides against the events, where no flag or format has settled it."""
    subjects = {names.subject(table.names[index]) for index in (roles.src, roles.dst)}
    named_alike = table.has_header and len(subjects) == 1
    if is_bipartite:
        if "bipartite" in table.notes and sides.are_answered:
            table.doubts["sides"] = (
                f"The graph was taken as bipartite, so {TWO_NODES}. But pairs often occur in both "
                "directions, as among one set of nodes: if so, pass --no-bipartite. --bipartite confirms it."
            )
        return
    if (named_alike and all(subjects)) or sides.are_one:  # Such as the start station and the end station.
        return
    ranges = sides.ranges()
    if ranges and ranges[0] >= (0.1 if named_alike else 0.01):
        reason = ranges[1]
    elif ranges and table.has_header and not named_alike and all(subjects) and sides.loops:
        reason = "the columns have different names, and their numbers seem to meet only by chance"
    elif not ranges and not named_alike and sides.shared < 0.05:
        reason = "hardly any id is in both columns"
    else:
        if ranges and not named_alike:
            table.notes["one side"] = (
                f"A guess took both columns for one set of nodes; with --bipartite, {TWO_NODES}."
            )
        return
    table.doubts["sides"] = (
        f"A guess took both columns for one set of nodes, but {reason}. If they are two, such as users and "
        f"items, pass --bipartite, so that {TWO_NODES}; --no-bipartite confirms it."
    )
