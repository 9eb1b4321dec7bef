"""The vectors in n rows of K slots, and the two things that attention does with them."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.state.tensors import take

warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks are implicitly)")

#: Floats in the cache that the cores of a typical server CPU share, and in that of one core.
SHARED_CACHE, CORE_CACHE = 8 << 20, 1 << 19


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


class Dense:
    """Vectors [n, K, width] that have been gathered or computed."""

    is_mapped = False

    def __init__(self, vectors: Tensor) -> None:
        self.vectors, self.width = vectors, vectors.shape[2]

    def dots(self, probes: Tensor) -> Tensor:
        """[heads, n, width] to [heads, n, K]."""
        return products(probes.transpose(0, 1), self.vectors.mT, small=True).transpose(0, 1)

    def sums(self, weights: Tensor) -> Tensor:
        """[heads, n, K] to [heads, n, width]."""
        return products(weights.transpose(0, 1), self.vectors, small=True).transpose(0, 1)


class InTable:
    """Rows [n, K] of tables that have been through the key and value maps, used where they lie.

    This is for scoring on a CPU, where a copy would cost more than the arithmetic. It has no gradient.
    """

    is_mapped = True

    def __init__(self, keys: Tensor, values: Tensor, rows: Tensor, heads: int, width: int) -> None:
        """The tables are [rows, heads * head_dim], and `width` is that of a vector before the maps."""
        self.keys, self.values = (table.view(table.shape[0] * heads, -1) for table in (keys, values))
        self.width, self.shape = width, (heads, *rows.shape)
        head = torch.arange(heads, dtype=rows.dtype, device=rows.device).view(-1, 1, 1)
        self.rows = head.add(rows, alpha=heads).reshape(-1)
        self.starts = torch.arange(
            0, self.rows.shape[0] + 1, rows.shape[1], dtype=rows.dtype, device=rows.device
        )

    def dots(self, probes: Tensor) -> Tensor:
        if self.shape[2] > self.keys.shape[0]:  # a sparse row cannot have more entries than columns
            return (take(self.keys, self.rows.view(self.shape)) * probes.unsqueeze(2)).sum(3)
        # The CPU kernel takes one dot product for each entry, so it needs no sorted or distinct columns.
        probes = probes.flatten(0, 1)
        size, zeros = (probes.shape[0], self.keys.shape[0]), probes.new_zeros(self.rows.shape)
        wanted = torch.sparse_csr_tensor(
            self.starts, self.rows, zeros, size, device=zeros.device, check_invariants=False
        )
        return torch.sparse.sampled_addmm(wanted, probes, self.keys.T, out=wanted).values().view(self.shape)

    def sums(self, weights: Tensor) -> Tensor:
        sums = F.embedding_bag(
            self.rows, self.values, self.starts[:-1], mode="sum", per_sample_weights=weights.view(-1)
        )
        return sums.unflatten(0, self.shape[:2])


Slots = Dense | InTable


def fits_cache(floats: int) -> bool:
    return floats <= SHARED_CACHE


def fetch(table: Tensor, rows: Tensor) -> Tensor:
    """`take` for a float table without a gradient. A bag of one row is a gather that prefetches."""
    if not table.is_cpu or fits_cache(table.numel()) or torch.compiler.is_compiling():
        return take(table, rows)
    return F.embedding_bag(rows.reshape(-1, 1), table, mode="sum").unflatten(0, rows.shape)


def side_by_side(parts: list[Tensor]) -> list[Slots]:
    """Joining the parts saves operators, which pays until a CPU has to copy more than a core's cache."""
    if parts[0].is_cpu and parts[0].numel() > CORE_CACHE:
        return [Dense(part) for part in parts if part.shape[2]]
    return [Dense(torch.cat(parts, 2))]
