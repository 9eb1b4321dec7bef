"""Small tensor helpers that the state and the model share."""

import itertools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

MANY_ITEMS = 2**16


def take(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for an index of any shape, by the gather that is fastest on CPU and CUDA."""
    if index.dim() == 1:
        return table.index_select(0, index)
    return table.index_select(0, index.reshape(-1)).view(index.shape + table.shape[1:])


def put(table: Tensor, index: Tensor, rows: Tensor) -> None:
    """`table[index] = rows`. A CPU copies item by item, so many rows go in the widest items that fit."""
    if table.is_cpu and rows.numel() > MANY_ITEMS:
        table, rows = table.view(table.shape[0], -1), rows.reshape(rows.shape[0], -1)
        sizes = rows.shape[1], rows.stride(0), rows.storage_offset()
        if rows.stride(1) == 1 and not any(size * rows.itemsize % 16 for size in sizes):
            table, rows = table.view(torch.complex128), rows.view(torch.complex128)
    table.index_copy_(0, index, rows)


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
