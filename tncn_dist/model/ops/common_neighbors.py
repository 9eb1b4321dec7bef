"""Common neighbours by intersecting fixed-width sparse rows. docs/model.md gives the definition."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from tncn_dist.config.fields import parse_hops
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.tensors import count_equal, nonzero, positions, take

Hop = tuple[int, int]
#: The (2, 2) neighbours that both end points reach through one shared node, as a block of their own.
SHARED: Hop = (-2, -2)


Result = TypeVar("Result")


class NodeWeights(NamedTuple):
    """A sparse matrix with one row for each pair or source. Repeated entries add up."""

    row: Tensor  #: int64 [M]
    node: Tensor  #: int32 [M]
    weight: Tensor  #: integer [M]

    def take(self, index: Tensor) -> "NodeWeights":
        return NodeWeights(*(take(column, index) for column in self))

    def times(self, factor: Tensor) -> "NodeWeights":
        return NodeWeights(self.row, self.node, self.weight * factor)

    @staticmethod
    def join(*parts: "NodeWeights") -> "NodeWeights":
        return NodeWeights(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


#: For (0, j) and (i, 0) the only possible neighbour is an end point, so the block is a weight [P] for each
#: pair. Any other block is `NodeWeights` sorted by pair; with fixed shapes, equally many for each.
Block = Tensor | NodeWeights


@dataclass(frozen=True)
class Pairs:
    """b sources with C candidates each. Pair p is candidate p % C of source p // C."""

    src: Tensor  #: int32 [b]
    dst: Tensor  #: int32 [b, C]
    src_rows: Tensor  #: int32 [b, K]
    dst_rows: Tensor  #: int32 [b, C, K]
    cutoff: Tensor | None  #: [b]
    neighbors: Callable[[Tensor, Tensor | None], Tensor]  #: The rows of any nodes [n] at cutoffs [n].
    empty: int  #: The id in an empty slot.

    @classmethod
    def of(cls, history: History, query: Query) -> "Pairs":
        partners, cutoff = history.neighbors.partners, query.cutoff
        rows = (
            partners(query.src, cutoff),
            partners(query.candidates, None if cutoff is None else cutoff[:, None]),
        )
        return cls(query.src.int(), query.candidates.int(), *rows, cutoff, partners, history.blank)


class CommonNeighbors(nn.Module):
    """For each pair of hops (i, j), the nodes that are i events from a source and j from its candidate.

    It has no weights, and reads the history's table `neighbors`.
    """

    def __init__(self, hops: str | tuple[Hop, ...] = "0-1") -> None:
        """`hops` is as `model.cn_hops`, or the pairs themselves."""
        super().__init__()
        hops = parse_hops(hops) if isinstance(hops, str) else hops
        self.blocks = (*hops, SHARED) if (2, 2) in hops else hops
        self.extract = extract

    def forward(self, history: History, query: Query) -> dict[Hop, Block]:
        """With a hop of 0, a weight [b * C] for each pair. Else a sparse matrix: `row`, `node`, `weight`."""
        if not self.blocks:
            return {}
        found = self.extract(Pairs.of(history, query), self.blocks, history.fixed_shapes)
        return dict(zip(self.blocks, found, strict=True))

    def within_reach(self, history: History, source: Tensor) -> Tensor:
        """bool [nodes + 1], true at least for every node that has a common neighbour with the source."""
        ids = history.neighbors.ids
        near = ids.new_zeros(ids.shape[0], dtype=torch.bool).index_fill_(0, source, True)
        for _ in range(max((i for i, _ in self.blocks), default=0)):
            near[ids[near].long()] = True
        near[-1] = False  # the blank node
        for _ in range(max((j for _, j in self.blocks), default=0)):
            near |= take(near, ids).any(1)
        return near


def extract(pairs: Pairs, blocks: tuple[Hop, ...], fixed_shapes: bool) -> list[Block]:
    intersection = _Intersection(pairs, fixed_shapes)
    return [intersection.block(hop) for hop in blocks]


class _Totals:
    """Looks up the summed weight of (row, node) in unsorted entries."""

    def __init__(self, entries: NodeWeights, stride: int) -> None:
        self.stride = stride
        keys, order = (entries.row * stride + entries.node).sort()
        self.keys = torch.cat([keys, keys.new_full((1,), 2**62)])
        before = torch.cat([keys.new_zeros(1), take(entries.weight, order).cumsum(0)])
        after = torch.searchsorted(keys, self.keys, right=True)
        self.totals = take(before, after) - before

    def at(self, row: Tensor, node: Tensor) -> Tensor:
        keys = row * self.stride + node
        first = torch.searchsorted(self.keys, keys)
        return take(self.totals, first) * (take(self.keys, first) == keys)


def _once(method: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Keeps a method's result. `functools.cached_property` has a lock that `torch.compile` cannot follow."""
    name = method.__name__

    def remembered(self: Any) -> Result:
        if name not in self.known:
            self.known[name] = method(self)
        return self.known[name]

    return remembered


class _Intersection:
    """Lists what each candidate reaches, and weighs it by how its source reaches the same node."""

    def __init__(self, pairs: Pairs, fixed_shapes: bool) -> None:
        self.pairs, self.fixed_shapes = pairs, fixed_shapes
        self.width = pairs.dst.shape[1]
        self.u = pairs.src.unsqueeze(1).expand_as(pairs.dst).reshape(-1)
        self.v = pairs.dst.reshape(-1)
        self.v_rows = pairs.dst_rows.flatten(0, 1)
        self.known: dict[str, Any] = {}
        self._walks: dict[tuple[bool, int], NodeWeights] = {}

    def block(self, hop: Hop) -> Block:
        i, j = hop
        if max(hop) > 2:
            return self._beyond_two(i, j)
        if hop == (0, 0):
            return (self.u == self.v).int()
        if hop == (0, 1):
            return count_equal(self.v_rows, self.u.unsqueeze(1)).view(-1)
        if hop == (1, 0):
            return self._u_to_v()
        if hop == (0, 2):
            paths = self._v_paths()[0]
            return self._sum(paths.times(paths.node == take(self.u, paths.row)))
        if hop == (2, 0):
            return self._u_paths().at(positions(self.v) // self.width, self.v)
        if hop == (1, 1):
            return self._spread(positions(self.v), self.v_rows, self._in_u_row())[0]
        if hop == SHARED:
            return self._nonzero(self._v_two().times(take(self._in_u_row().view(-1), self._v_paths()[1])))
        reached = self._v_one()[0] if j == 1 else self._v_two()
        if i == 1:
            u_rows = take(self.pairs.src_rows, reached.row // self.width)
            return self._nonzero(reached.times(count_equal(u_rows, reached.node.unsqueeze(1)).view(-1)))
        return self._with_u_paths(reached)

    @_once
    def _u_to_v(self) -> Tensor:
        """A[u, v], [P]."""
        return count_equal(self.pairs.src_rows, self.pairs.dst).view(-1)

    @_once
    def _v_third(self) -> Tensor:
        """Which slots of v's row hold a node other than u and v, [P, K]."""
        rows = self.v_rows
        return (rows != self.u.unsqueeze(1)) & (rows != self.v.unsqueeze(1)) & (rows != self.pairs.empty)

    @_once
    def _in_u_row(self) -> Tensor:
        """A[u, x] for each such slot, [P, K]."""
        counts = count_equal(self.pairs.src_rows, self.pairs.dst_rows.flatten(1))
        return counts.view_as(self.v_rows) * self._v_third()

    @_once
    def _v_one(self) -> tuple[NodeWeights, Tensor]:
        """A[v, x] for third nodes x, and the slot that each entry came from."""
        return self._spread(positions(self.v), self.v_rows, _merged(self.v_rows) * self._v_third())

    @_once
    def _v_paths(self) -> tuple[NodeWeights, Tensor]:
        """Paths v - w - x that do not pass through u, and the slot of w in v's row."""
        first, slot = self._v_one()
        paths, parent = self._step(first, self.width, start=self.v)
        return paths, take(slot, parent)

    @_once
    def _v_two(self) -> NodeWeights:
        paths = self._v_paths()[0]
        return paths.times(paths.node != take(self.u, paths.row))

    @_once
    def _u_paths(self) -> _Totals:
        """Paths u - w - x, for each source. Those through a candidate are taken off later."""
        src, rows = self.pairs.src, self.pairs.src_rows
        third = (rows != src.unsqueeze(1)) & (rows != self.pairs.empty)
        first, _ = self._spread(positions(src), rows, _merged(rows) * third)
        return _Totals(self._step(first, 1, start=src)[0], self.pairs.empty + 1)

    def _with_u_paths(self, reached: NodeWeights) -> NodeWeights:
        paths = self._u_paths().at(reached.row // self.width, reached.node)
        if not self.fixed_shapes:
            hit = nonzero(paths * reached.weight)
            reached, paths = reached.take(hit), take(paths, hit)
        v_to_x = count_equal(take(self.v_rows, reached.row), reached.node.unsqueeze(1)).view(-1)
        u_to_v = self._u_to_v() * (self.u != self.v)
        return self._nonzero(reached.times(paths - take(u_to_v, reached.row) * v_to_x))

    def _beyond_two(self, i: int, j: int) -> Block:
        """The paper's Algorithm 2: what the third hop adds to the product of powers of A + I."""
        reached, earlier = self._walk(False, j), self._walk(False, min(j, 2))
        source, stride = reached.row // self.width, self.pairs.empty + 1
        whole = _Totals(self._walk(True, i), stride).at(source, reached.node)
        before = _Totals(self._walk(True, min(i, 2)), stride).at(source, reached.node)
        is_earlier = positions(source) < earlier.row.shape[0]  # a longer walk lists the shorter ones first
        block = self._nonzero(reached.times(whole - before * is_earlier))
        return self._sum(block) if 0 in (i, j) else block.take(block.row.argsort(stable=True))

    def _walk(self, of_sources: bool, steps: int) -> NodeWeights:
        """Rows of (A + I) ** steps."""
        if (of_sources, steps) not in self._walks:
            if steps == 0:
                start = self.pairs.src if of_sources else self.v
                walks = NodeWeights(positions(start), start, torch.ones_like(start, dtype=torch.int64))
            else:
                shorter = self._walk(of_sources, steps - 1)
                walks = NodeWeights.join(shorter, self._step(shorter, 1 if of_sources else self.width)[0])
            self._walks[of_sources, steps] = walks
        return self._walks[of_sources, steps]

    def _step(
        self, entries: NodeWeights, rows_a_source: int, start: Tensor | None = None
    ) -> tuple[NodeWeights, Tensor]:
        """Go one event further, and say from which entry. With `start`, no node may come twice."""
        cutoff = self.pairs.cutoff
        cutoff = None if cutoff is None else take(cutoff, entries.row // rows_a_source)
        rows = self.pairs.neighbors(entries.node, cutoff)
        allowed = rows != self.pairs.empty
        if start is not None:
            allowed &= (rows != entries.node.unsqueeze(1)) & (rows != take(start, entries.row).unsqueeze(1))
        further, slot = self._spread(entries.row, rows, _merged(rows) * allowed * entries.weight.unsqueeze(1))
        return further, slot // rows.shape[1]

    def _spread(self, row: Tensor, nodes: Tensor, weights: Tensor) -> tuple[NodeWeights, Tensor]:
        """NodeWeights from [n, K] nodes and weights, and the flat slot of each."""
        flat = nodes.reshape(-1), weights.view(-1)
        if self.fixed_shapes:
            return NodeWeights(row.unsqueeze(1).expand_as(nodes).reshape(-1), *flat), positions(flat[0])
        slot = nonzero(weights)
        return NodeWeights(take(row, slot // nodes.shape[1]), *(take(column, slot) for column in flat)), slot

    def _nonzero(self, entries: NodeWeights) -> NodeWeights:
        return entries if self.fixed_shapes else entries.take(nonzero(entries.weight))

    def _sum(self, entries: NodeWeights) -> Tensor:
        return entries.weight.new_zeros(self.v.shape).index_add_(0, entries.row, entries.weight)


def _merged(rows: Tensor) -> Tensor:
    """Each node's number of slots in its row, at the first of them; 0 at the others. [n, K]."""
    columns = rows.T.contiguous()  # with n last, the comparisons run over long contiguous stretches
    equal = columns.unsqueeze(1) == columns
    k = positions(columns)
    if torch.compiler.is_compiling():  # Triton cannot view truth values as bytes
        repeated = (equal & (k.unsqueeze(1) < k).unsqueeze(2)).any(0)
        return (equal.sum(0) * ~repeated).T.contiguous().int()
    repeated = (equal & (k.unsqueeze(1) < k).unsqueeze(2)).view(torch.uint8).amax(0)
    counts = equal.view(torch.uint8).sum(0, dtype=torch.uint8 if rows.shape[1] < 256 else torch.int32)
    return (counts * (1 - repeated)).T.contiguous().int()
