"""Random numbers as a function of what they are for, so that no result depends on a worker's rank."""

import functools
import hashlib
from typing import TypeVar

import numpy as np
from torch import Tensor

BITS = 47
Counters = TypeVar("Counters", Tensor, np.ndarray)


@functools.lru_cache(maxsize=16)
def key(seed: int, *purpose: str | int) -> int:
    """A key for one use of a seed, such as `key(seed, "dropout", epoch)`."""
    return int.from_bytes(hashlib.sha256(repr((seed, *purpose)).encode()).digest()[:7], "little")


def draw(salt: int, counter: Counters) -> Counters:
    """Uniform integers in [0, 2**BITS), one for each int64 counter. Products wrap around."""
    x = counter * _wrapped(0x2545F4914F6CDD1D * 0x5851F42D4C957F2D) + _wrapped(salt * 0x5851F42D4C957F2D)
    x = (x ^ (x >> 32)) * 0x27BB2EE687B0B0FD
    x = (x ^ (x >> 29)) * 0x2545F4914F6CDD1D
    return (x >> 17) & (2**BITS - 1)


def _wrapped(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63
