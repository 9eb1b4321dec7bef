"""Small tensor helpers that the state and the model share."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

#: The floats in the cache that the cores of a typical server CPU share.
SHARED_CACHE = 8 << 20


class Lookup(NamedTuple):
    """`table[rows]` before it is gathered, so that an operator can read the rows where they lie."""

    table: Tensor  #: float32 [N, width]
    rows: Tensor
    #: The latest writes to the table, each as PyTorch's count of them and its rows.
    writes: Sequence[tuple[int, Tensor]] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.rows.shape, self.table.shape[1]


#: A tensor, or the pieces that lie side by side in its last dimension.
Pieces = Tensor | Lookup | Sequence[Tensor | Lookup]


def pieces_of(pieces: Pieces) -> list[Tensor | Lookup]:
    """Without those that have no width."""
    return [
        piece for piece in ([pieces] if isinstance(pieces, Tensor | Lookup) else pieces) if piece.shape[-1]
    ]


def gathered(pieces: Pieces) -> Tensor:
    if isinstance(pieces, Tensor):
        return pieces
    if not isinstance(pieces, Lookup):
        return joined([gathered(piece) for piece in pieces_of(pieces)], -1)
    table, rows, _ = pieces
    if not table.is_cpu or table.numel() <= SHARED_CACHE or torch.compiler.is_compiling():
        return take(table, rows)
    return F.embedding_bag(rows.reshape(-1, 1), table, mode="sum").view(
        pieces.shape
    )  # a gather that prefetches


def joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def take(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for an index of any shape, by the gather that is fastest on CPU and CUDA."""
    if index.dim() == 1:
        return table.index_select(0, index)
    return table.index_select(0, index.reshape(-1)).view(index.shape + table.shape[1:])


def positions(like: Tensor) -> Tensor:
    """0 .. len(like) - 1, on the same device."""
    return torch.arange(like.shape[0], device=like.device)


def upload(device: torch.device, *arrays: np.ndarray) -> list[Tensor]:
    """Move host arrays of one dtype to the device in one copy that the host does not wait for."""
    packed = torch.from_numpy(np.concatenate([array.ravel() for array in arrays]))
    if device.type == "cuda":
        packed = packed.pin_memory()
    pieces = packed.to(device, non_blocking=True).split([array.size for array in arrays])
    return [p if a.ndim == 1 else p.view(a.shape) for p, a in zip(pieces, arrays, strict=True)]


def nonzero(mask: Tensor) -> Tensor:
    """Positions in the flattened `mask`. The host waits for their number, so no static step calls this."""
    return mask.reshape(-1).nonzero().view(-1)


def count_equal(rows: Tensor, values: Tensor) -> Tensor:
    """How often each of `values` [n, m] occurs in its row of `rows` [n, K]; int32 [n, m]."""
    if not rows.is_cpu or torch.compiler.is_compiling():
        return (rows.unsqueeze(2) == values.unsqueeze(1)).sum(1, dtype=torch.int32)
    # On a CPU, a comparison is vectorised only if its result has the type of its inputs.
    equal = rows.new_empty(*rows.shape, values.shape[1])
    return torch.eq(rows.unsqueeze(2), values.unsqueeze(1), out=equal).sum(1, dtype=torch.int32)


def digest(tensors: Iterable[Tensor]) -> Tensor:
    """An int64 scalar that changes with any bit of the tensors."""
    flat = [t.detach().reshape(-1) for t in tensors if t.numel()]
    pieces = [t.view(torch.int32 if t.itemsize >= 4 else torch.uint8).split(1 << 18) for t in flat]
    total = torch.zeros((), dtype=torch.int64, device=pieces[0][0].device if pieces else None)
    odd = (torch.arange(1 << 18, device=total.device) * 2 + 1) * 0x2545F4914F6CDD1D
    odd = (odd ^ (odd >> 29)) | 1
    for piece in itertools.chain.from_iterable(pieces):
        total = total * 31 + (piece * odd[: piece.shape[0]]).sum()
    return total
