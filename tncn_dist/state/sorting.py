"""A stable sort of integers. PyTorch's is not vectorised on a CPU, where NumPy's is several times as fast."""

import numpy as np
import torch
from torch import Tensor

#: Below this many keys, the detour costs more than it saves.
MANY_KEYS = 1024


def stable_sort(keys: Tensor) -> tuple[Tensor, Tensor]:
    """`keys.sort(stable=True)`: the values along the last dimension, and where each stood."""
    pays = keys.is_cpu and keys.dtype == torch.int64 and keys.numel() >= MANY_KEYS
    if pays and not torch.compiler.is_compiling():
        return torch.ops.tncn.stable_sort(keys)
    return keys.sort(stable=True)


def _by_numpy(keys: Tensor) -> tuple[Tensor, Tensor]:
    """NumPy is fastest without an order to return, so each key carries its position in its lowest bits."""
    array, bits = keys.numpy(), keys.shape[-1].bit_length()
    if max(-int(array.min()), int(array.max())) >> (63 - bits):
        values, order = keys.sort(stable=True)
        return values, order
    packed = np.left_shift(array, bits, order="C")
    packed |= np.arange(keys.shape[-1])
    packed.sort()
    return torch.from_numpy(packed >> bits), torch.from_numpy(packed & (2**bits - 1))


# As an operator, it is part of a step's recording.
_operators = torch.library.Library("tncn", "FRAGMENT")
_operators.define("stable_sort(Tensor keys) -> (Tensor, Tensor)")
_operators.impl("stable_sort", _by_numpy, "CPU")
