"""Random numbers as a function of what they are for, so that no result depends on a worker's rank."""

import functools
import hashlib
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

BITS = 47
Counters = TypeVar("Counters", Tensor, np.ndarray)
#: In a static step a salt is an int64 scalar on the device, since a number would be fixed at the recording.
Salt = int | Tensor


@functools.lru_cache(maxsize=16)
def key(seed: int, *purpose: str | int) -> int:
    """A key for one use of a seed, such as `key(seed, "dropout", epoch)`."""
    return int.from_bytes(hashlib.sha256(repr((seed, *purpose)).encode()).digest()[:7], "little")


def draw(salt: Salt, counter: Counters) -> Counters:
    """Uniform integers in [0, 2**BITS), one for each int64 counter. Products wrap around."""
    if isinstance(salt, Tensor) and torch.compiler.is_compiling():
        counter = counter + (salt ^ salt)  # or the compiler may take a range for an index, of 32 bits
    offset: Any = salt * 0x5851F42D4C957F2D
    x = counter * _wrapped(0x2545F4914F6CDD1D * 0x5851F42D4C957F2D) + (
        offset if isinstance(offset, Tensor) else _wrapped(offset)
    )
    x = (x ^ (x >> 32)) * 0x27BB2EE687B0B0FD
    x = (x ^ (x >> 29)) * 0x2545F4914F6CDD1D
    return (x >> 17) & (2**BITS - 1)


class Noise(NamedTuple):
    """The randomness of one training step. A draw depends on the step and on a counter, such as a node's or
    an event's number, and so is the same on whichever worker makes it.
    """

    salt: Salt

    @classmethod
    def fresh(cls) -> "Noise":
        """From PyTorch's own generator, for a training loop of your own."""
        return cls(int(torch.randint(2**BITS, ())))

    def integers(self, counters: Tensor, use: int = 0) -> Tensor:
        """int64 [...], uniform below `2**47`, for int64 `counters` [...]. Different uses are independent."""
        return draw(self.salt + use * 0x9E3779B97F4A7 if use else self.salt, counters)

    def dropout(self, counters: Tensor, rate: float, use: int = 0) -> Tensor:
        """float32 [...], a factor for each counter: 0 with the chance `rate`, and else 1 / (1 - rate)."""
        return (self.integers(counters, use) >= int(rate * 2**BITS)) / (1 - rate)


def _wrapped(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63
