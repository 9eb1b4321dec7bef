"""A node's attention over its latest events."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.model.ops.map_cache import MapCache
from tncn_dist.state.tensors import SHARED_CACHE, Lookup, Pieces, gathered, pieces_of, take

warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks are implicitly)")

#: The floats that the cache of one CPU core holds, and the nodes whose slots do.
CORE_CACHE, CPU_NODES = 1 << 19, 1536


class NeighborAttention(nn.Module):
    """PyG's `TransformerConv` over rows of K slots. The key has no bias, which a softmax would cancel.

        z_u = W x_u + sum over w of a_uw (W_value x_w + W_edge e_uw)
        a_uw = softmax over w of (W_query x_u) . (W_key x_w + W_edge e_uw) / sqrt(d), in each head of width d

    No map is applied to a neighbour, since q . (W x) = (W' q) . x and sum of a (W x) = W (sum of a x).
    """

    def __init__(self, node_dim: int, edge_dim: int, out_dim: int, heads: int) -> None:
        super().__init__()
        self.heads, self.head_dim = heads, out_dim // heads
        self.centre = nn.Linear(node_dim, 2 * out_dim)  # the query, and the skip connection W
        self.key = nn.Linear(node_dim, out_dim, bias=False)
        self.value = nn.Linear(node_dim, out_dim)
        self.edge = nn.Linear(edge_dim, out_dim, bias=False)
        self._caches: dict[tuple[str, int], MapCache] = defaultdict(MapCache)

    def forward(
        self,
        x: Pieces,
        neighbors: Pieces,
        edges: Pieces,
        filled: Tensor,
        dropout: Tensor | None = None,
        compact: bool = False,
    ) -> Tensor:
        """Embeddings [n, out_dim].

        Args:
            x: [n, node_dim], the nodes' own vectors.
            neighbors: [n, K, node_dim], the partners in each node's latest events.
            edges: [n, K, edge_dim], those events.
            filled: bool [n, K], false where a node has had fewer than K events.
            dropout: [heads, n, K], a factor for each attention weight.
            compact: Whether shapes may depend on values, which makes scoring on a CPU faster.
        """
        if compact and filled.is_cpu and dropout is None and not torch.is_grad_enabled():
            return self._score_on_cpu(x, neighbors, edges, filled)
        slots = [gathered(piece) for piece in (*pieces_of(neighbors), *pieces_of(edges))]
        if not filled.is_cpu or slots[0].numel() <= CORE_CACHE:  # a copy then costs less than more operators
            slots = [torch.cat(slots, 2)]
        return self._attend(self.centre(gathered(x)), [_Gathered(piece) for piece in slots], filled, dropout)

    def _attend(
        self, centre: Tensor, slots: Sequence["_Gathered | _Mapped"], filled: Tensor, dropout: Tensor | None
    ) -> Tensor:
        """`centre` is the nodes' query and skip term. Side by side, `slots` are a neighbour and its edge."""
        heads, width, widths = self.heads, self.head_dim, [piece.width for piece in slots]
        keys, values = self._maps(self.key, widths), self._maps(self.value, widths)
        query, out = centre.view(-1, 2, heads, width).permute(1, 2, 0, 3).unbind()

        terms = [piece.dots(query, key) for piece, key in zip(slots, keys, strict=True)]
        logits = torch.where(filled, sum(terms[1:], terms[0]).float() * width**-0.5, -1e30)  # [heads, n, K]
        # A softmax over a short last dimension is slow on a CPU, so K goes first for it.
        weights = logits.permute(2, 0, 1).softmax(0).permute(1, 2, 0)
        weights = (weights * (filled if dropout is None else filled * dropout)).contiguous()

        out = torch.addcmul(out, weights.sum(2, keepdim=True), self.value.bias.view(heads, 1, width))
        for piece, value in zip(slots, values, strict=True):
            out = piece.add_sums(out, weights, value)
        return out.transpose(0, 1).flatten(1)

    def _maps(self, of_nodes: nn.Linear, widths: list[int]) -> Sequence[Tensor]:
        """The map of a whole slot, as [heads, head_dim, width] for each of its pieces."""
        weight = torch.cat([of_nodes.weight, self.edge.weight], 1).view(self.heads, self.head_dim, -1)
        return weight.split(widths, 2) if widths[1:] else [weight]

    def _score_on_cpu(self, x: Pieces, neighbors: Pieces, edges: Pieces, filled: Tensor) -> Tensor:
        """Tables that fit the cache are mapped once for many batches, and are read where they lie.

        Nodes with equally many events are taken together, which leaves out their empty slots.
        """
        degree, order = (filled * torch.arange(1, filled.shape[1] + 1, device=filled.device)).amax(1).sort()
        centre: Tensor = self.centre.bias
        for piece, columns in _with_columns(x):
            mapped = self._mapped(("centre", columns.start), piece, weight := self.centre.weight[:, columns])
            if mapped is None:
                centre = torch.addmm(centre, take(gathered(piece), order), weight.T)
            else:
                centre = take(mapped.table, take(mapped.rows, order)).add_(centre)
        tables = []
        key_and_value = torch.cat([self.key.weight, self.value.weight])
        for use, pieces, weight in ("node", neighbors, key_and_value), ("edge", edges, self.edge.weight):
            tables += [(p, self._mapped((use, c.start), p, weight[:, c])) for p, c in _with_columns(pieces)]

        size = CPU_NODES if tables[0][1] is None else 3 * CPU_NODES  # mapped rows are not copied
        out = centre.new_empty(centre.shape[0], self.heads * self.head_dim)
        for nodes, degrees, own in zip(*(each.split(size) for each in (order, degree, centre)), strict=True):
            width = max(int(degrees[-1]), 1)
            slots = [self._slots(piece, mapped, nodes, width) for piece, mapped in tables]
            out.index_copy_(0, nodes, self._attend(own, slots, take(filled[:, :width], nodes), None))
        return out

    def _mapped(self, use: tuple[str, int], piece: Tensor | Lookup, weight: Tensor) -> Lookup | None:
        """None for a table outside the cache, where each row is a wait, or whose writes are not counted."""
        if not isinstance(piece, Lookup) or piece.table.is_inference():
            return None
        if piece.table.shape[0] * weight.shape[0] > SHARED_CACHE:
            return None
        return Lookup(self._caches[use].mapped(piece, weight), piece.rows)

    def _slots(
        self, piece: Tensor | Lookup, mapped: Lookup | None, nodes: Tensor, width: int
    ) -> "_Gathered | _Mapped":
        """The first `width` slots of some nodes."""
        if not isinstance(piece, Lookup):
            return _Gathered(take(piece[:, :width], nodes))
        rows = take(piece.rows[:, :width], nodes)
        if mapped is None:
            return _Gathered(gathered(Lookup(piece.table, rows)))
        return _Mapped(mapped.table, rows, piece.shape[-1], self.heads, self.head_dim)


def _with_columns(pieces: Pieces) -> Iterator[tuple[Tensor | Lookup, slice]]:
    start = 0
    for piece in pieces_of(pieces):
        yield piece, slice(start, start := start + piece.shape[-1])


def products(left: Tensor, right: Tensor, onto: Tensor | None = None, small: bool = False) -> Tensor:
    """`torch.bmm`, added `onto` a tensor if one is given.

    Two kinds are written out as products and a sum. Where a side is 1, PyTorch would hand the product or its
    gradient to Triton, which needs a C compiler. And `small` ones, thousands of which cuBLAS runs badly, can
    then be fused with the gather that feeds them.
    """
    has_unit_side = not left.is_cpu and 1 in (*left.shape[1:], right.shape[2])
    if has_unit_side or (small and torch.compiler.is_compiling()):
        result = (left.unsqueeze(3) * right.unsqueeze(1)).sum(2)
        return result if onto is None else onto + result
    return torch.bmm(left, right) if onto is None else torch.baddbmm(onto, left, right)


class _Gathered:
    """A piece [n, K, width] of the slots. Its maps are [heads, head_dim, width]."""

    def __init__(self, vectors: Tensor) -> None:
        self.vectors, self.width = vectors, vectors.shape[2]

    def dots(self, query: Tensor, key: Tensor) -> Tensor:
        """[heads, n, head_dim] to [heads, n, K]."""
        return products(products(query, key).transpose(0, 1), self.vectors.mT, small=True).transpose(0, 1)

    def add_sums(self, out: Tensor, weights: Tensor, value: Tensor) -> Tensor:
        """`out` [heads, n, head_dim], with the values that `weights` [heads, n, K] pick."""
        sums = products(weights.transpose(0, 1), self.vectors, small=True).transpose(0, 1)
        return products(sums, value.mT, onto=out)


class _Mapped:
    """The same for rows of a table that holds their keys, and then their values unless those are the same."""

    def __init__(self, mapped: Tensor, rows: Tensor, width: int, heads: int, head_dim: int) -> None:
        each = mapped.shape[1] // head_dim
        self.table, self.values = mapped.view(-1, head_dim), mapped.view(-1, head_dim)[each - heads :]
        self.width, self.shape = width, (heads, *rows.shape)
        like: dict[str, Any] = {"dtype": rows.dtype, "device": rows.device}
        self.rows = torch.arange(heads, **like).view(-1, 1, 1).add(rows, alpha=each).reshape(-1)
        self.starts = torch.arange(0, self.rows.shape[0] + 1, rows.shape[1], **like)

    def dots(self, query: Tensor, key: Tensor) -> Tensor:
        if self.shape[2] > self.table.shape[0]:  # a sparse row cannot have more entries than columns
            return (take(self.table, self.rows.view(self.shape)) * query.unsqueeze(2)).sum(3)
        # The CPU kernel takes one dot product for each entry, so it needs no sorted or distinct columns.
        query = query.flatten(0, 1)
        size, zeros = (query.shape[0], self.table.shape[0]), query.new_zeros(self.rows.shape)
        wanted = torch.sparse_csr_tensor(
            self.starts, self.rows, zeros, size, device=zeros.device, check_invariants=False
        )
        return torch.sparse.sampled_addmm(wanted, query, self.table.T, out=wanted).values().view(self.shape)

    def add_sums(self, out: Tensor, weights: Tensor, value: Tensor) -> Tensor:
        sums = F.embedding_bag(
            self.rows, self.values, self.starts[:-1], mode="sum", per_sample_weights=weights.view(-1)
        )
        return out + sums.unflatten(0, self.shape[:2])
