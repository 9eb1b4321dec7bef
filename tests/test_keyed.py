import numpy as np
import pytest
import torch

from tncn_dist.state import keyed


def plain_draw(salt, counter):
    """The hash in Python's unbounded integers. Stored runs resume with these very numbers."""

    def signed(value):
        return int.from_bytes((value % 2**64).to_bytes(8, "little"), "little", signed=True)

    x = signed((counter * 0x2545F4914F6CDD1D + salt) * 0x5851F42D4C957F2D)
    x = signed((x ^ (x >> 32)) * 0x27BB2EE687B0B0FD)
    x = signed((x ^ (x >> 29)) * 0x2545F4914F6CDD1D)
    return (x >> 17) % 2**47


@pytest.mark.parametrize("salt", [0, 1, keyed.key(3, "dropout", 2)])
def test_the_host_and_the_device_draw_the_plain_hash(salt):
    counters = [0, 1, 2**63 - 1, *np.random.default_rng(0).integers(0, 2**62, 50).tolist()]
    expected = [plain_draw(salt, counter) for counter in counters]
    assert keyed.draw(salt, torch.tensor(counters)).tolist() == expected
    assert keyed.draw(salt, np.array(counters)).tolist() == expected
