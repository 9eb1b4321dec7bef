"""Common neighbours in the paper's own form: sparse products and Hadamard products, with torch-sparse."""

import importlib.util
from typing import Any

import torch
from torch import Tensor

from tncn_dist.errors import UserError
from tncn_dist.model.ops.common_neighbors import SHARED, Block, Hop, NodeWeights, Pairs
from tncn_dist.state.tensors import positions, take


def require() -> None:
    if importlib.util.find_spec("torch_sparse") is None:
        raise UserError(
            "model.cn_backend=torch-sparse needs the torch-sparse extra: run `make torch-sparse`, or "
            "`pip install --no-build-isolation torch-scatter torch-sparse` (it compiles for half an hour)"
        )


def extract(pairs: Pairs, blocks: tuple[Hop, ...], fixed_shapes: bool) -> list[Block]:
    """As `common_neighbors.extract`. Sparse products have no fixed shapes, so that flag has no effect."""
    graph = _LocalGraph(pairs, depth=max(abs(step) for hop in blocks for step in hop))
    return [graph.block(hop) for hop in blocks]


class _LocalGraph:
    """The adjacency around the pairs, numbered afresh. Each cutoff has its own copy of a node."""

    def __init__(self, pairs: Pairs, depth: int) -> None:
        stride = pairs.empty + 1
        base = torch.zeros_like(pairs.src).long() if pairs.cutoff is None else pairs.cutoff * stride
        v = (base.unsqueeze(1) + pairs.dst).view(-1)
        u = (base + pairs.src).repeat_interleave(pairs.dst.shape[1])
        keys = torch.cat([u, v]).unique()
        row = column = keys[:0]
        for _ in range(depth):
            node = keys % stride
            rows = pairs.neighbors(node, None if pairs.cutoff is None else keys // stride)
            filled = rows != pairs.empty
            row, column = (
                keys.unsqueeze(1).expand_as(rows)[filled],
                ((keys - node).unsqueeze(1) + rows)[filled],
            )
            keys = torch.cat([keys, column]).unique()
        self.nodes, self.size = (keys % stride).int(), keys.shape[0]
        self.u, self.v = torch.searchsorted(keys, u), torch.searchsorted(keys, v)
        row, column, own = torch.searchsorted(keys, row), torch.searchsorted(keys, column), positions(keys)
        self.adjacency = self._matrix(row, column, self.size)
        self.loopless = self._matrix(row[row != column], column[row != column], self.size)
        self.with_identity = self._matrix(torch.cat([row, own]), torch.cat([column, own]), self.size)

    def block(self, hop: Hop) -> Block:
        i, j = hop
        if hop == SHARED:
            shared = self._hadamard(self._paths(self.u, self.v, 1), self._paths(self.v, self.u, 1))
            product = self._without(self._without(shared, self.u, self.v) @ self.loopless, self.u, self.v)
        elif max(hop) > 2:
            whole = self._hadamard(self._walks(self.u, i), self._walks(self.v, j))
            before = self._hadamard(self._walks(self.u, min(i, 2)), self._walks(self.v, min(j, 2)))
            product = whole + before.set_value(-before.storage.value(), layout="coo")
        else:
            product = self._hadamard(self._paths(self.u, self.v, i), self._paths(self.v, self.u, j))
            product = product if 0 in hop else self._without(product, self.u, self.v)
        row, column, value = product.coo()
        weight = value.round().long()
        if 0 in hop:
            return weight.new_zeros(self.u.shape).index_add_(0, row, weight)
        return NodeWeights(row, take(self.nodes, column), weight)

    def _paths(self, start: Tensor, other: Tensor, steps: int) -> Any:
        if steps < 2:
            return self._power(start, self.adjacency, steps)
        first = self._without(self._power(start, self.adjacency, 1), start, other)
        return self._without(first @ self.loopless, start)

    def _walks(self, start: Tensor, steps: int) -> Any:
        return self._power(start, self.with_identity, steps)

    def _power(self, start: Tensor, matrix: Any, steps: int) -> Any:
        rows = self._matrix(positions(start), start, start.shape[0])
        for _ in range(steps):
            rows = rows @ matrix
        return rows

    def _hadamard(self, left: Any, right: Any) -> Any:
        if not left.nnz() or not right.nnz():
            return self._matrix(self.u[:0], self.u[:0], left.size(0))
        return left.coalesce() * right.coalesce()

    def _without(self, matrix: Any, *columns: Tensor) -> Any:
        """Drop, from each row, the columns that are given for that row."""
        row, column, value = matrix.coo()
        kept = torch.stack([column != take(dropped, row) for dropped in columns]).all(0)
        return self._matrix(row[kept], column[kept], matrix.size(0), value[kept])

    def _matrix(self, row: Tensor, column: Tensor, height: int, value: Tensor | None = None) -> Any:
        from torch_sparse import SparseTensor

        value = torch.ones_like(row, dtype=torch.float64) if value is None else value
        return SparseTensor(row=row, col=column, value=value, sparse_sizes=(height, self.size)).coalesce()
