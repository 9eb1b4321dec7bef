import pytest
import torch

from tncn_dist.state import tensors
from tncn_dist.state.sorting import MANY_KEYS, stable_sort


@pytest.mark.parametrize("shape", [(), (3,), (8,), (10, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_put_writes_the_bits_that_indexing_writes(shape, dtype, monkeypatch):
    monkeypatch.setattr(tensors, "MANY_ITEMS", 0)
    generator = torch.Generator().manual_seed(0)
    words = torch.randint(-(2**31), 2**31, (40, 120), generator=generator, dtype=torch.int32)  # NaNs too
    width, index = torch.Size(shape).numel(), torch.randperm(50, generator=generator)[:40]
    strided, shifted = words.view(dtype)[:, 1 : 1 + width], words.view(dtype).view(-1)[1 : 1 + 40 * width]
    aligned, spaced = words.view(dtype)[:, 4 : 4 + width], words.view(dtype)[:, : 2 * width : 2]
    for rows in (part.view(40, *shape) for part in (strided, shifted, aligned, spaced)):
        found, expected = torch.zeros(2, 50, *shape, dtype=dtype)
        tensors.put(found, index, rows)
        expected[index] = rows
        assert torch.equal(found.view(torch.int32), expected.view(torch.int32))


@pytest.mark.parametrize("shape", [(MANY_KEYS,), (3000,), (100, 16), (1500, 1)])
@pytest.mark.parametrize("bits", [2, 20, 51, 52, 53, 58, 59, 61, 62])
def test_the_stable_sort_equals_pytorchs_for_keys_of_any_size(shape, bits):
    generator = torch.Generator().manual_seed(bits)
    values = torch.randint(-(2**bits), 2**bits, (40,), generator=generator)
    keys = values[torch.randint(40, (*shape, 2), generator=generator)][..., 0]  # with ties, and strided
    torch.testing.assert_close(stable_sort(keys), tuple(keys.sort(stable=True)), rtol=0, atol=0)
