import pytest
import torch

from tests import oracles
from tests.support import info_of
from tncn_dist.model.ops.attention import NeighborAttention
from tncn_dist.model.ops.encodings import FixedCosine, LearnedCosine, LogAge
from tncn_dist.model.ops.memory import MemoryCell
from tncn_dist.state.tensors import Lookup


@pytest.mark.parametrize(("seed", "heads", "width"), [(0, 2, 5), (1, 1, 1), (2, 3, 10)])
def test_attention_and_its_gradient_equal_transformer_conv(seed, heads, width):
    torch.manual_seed(seed)
    attention = NeighborAttention(7, 4, 6 * heads, heads)
    conv = oracles.transformer_conv(attention)
    x, edges, ids = torch.randn(9, 7), torch.randn(9, width, 4), torch.randint(9, (9, width))
    filled = torch.arange(width) < torch.tensor([0, width, *torch.randint(width + 1, (7,))])[:, None]

    fast = attention(x, x[ids], edges, filled)
    plain = conv(x, torch.stack([ids[filled], filled.nonzero()[:, 0]]), edges[filled])

    torch.testing.assert_close(fast, plain)
    with torch.no_grad():
        left, right = (piece.contiguous() for piece in x.split([3, 4], 1))
        own, neighbors = [Lookup(left, torch.arange(9)), right], [Lookup(left, ids.int()), Lookup(right, ids)]
        kinds = Lookup(edges.flatten(0, 1), torch.arange(9 * width).view(9, width))
        for compact in (False, True):
            torch.testing.assert_close(attention(own, neighbors, kinds, filled, compact=compact), plain)
            turned = x[ids].flip(1), edges.flip(1), filled.flip(1)  # the empty slots come first
            torch.testing.assert_close(attention(x, *turned, compact=compact), plain)
    fast.square().sum().backward()
    plain.square().sum().backward()
    for ours, theirs in [
        (attention.key, conv.lin_key),
        (attention.value, conv.lin_value),
        (attention.edge, conv.lin_edge),
    ]:
        torch.testing.assert_close(ours.weight.grad, theirs.weight.grad, rtol=1e-4, atol=1e-5)


def test_memory_cell_equals_gru_cell():
    torch.manual_seed(0)
    cell, message = MemoryCell(20, 6), 3 * torch.randn(50, 20)
    torch.testing.assert_close(cell(message), oracles.gru_cell(cell)(message, message[:, :6]))


@pytest.mark.parametrize(("unit", "ticks"), [("s", 1), ("ms", 1000)])
def test_fixed_cosine_is_the_cosine_of_a_gap_cut_to_ten_bits(unit, ticks):
    gaps = [*range(1030), -7, 5001, 86_400, 1_650_000_001, 2**62]
    dropped = [max(abs(gap).bit_length() - 10, 0) for gap in gaps]
    cut = torch.tensor([abs(gap) >> bits << bits for gap, bits in zip(gaps, dropped, strict=True)])
    expected = torch.outer(cut.double(), torch.logspace(0, -9, 10, dtype=torch.float64) / ticks).cos()
    torch.testing.assert_close(FixedCosine(10, info_of(5, unit=unit))(torch.tensor(gaps)), expected.float())


@pytest.mark.parametrize("kind", [FixedCosine, LearnedCosine, LogAge])
def test_gaps_of_256_and_257_differ_under_bf16(kind):
    encoding, gap = kind(16, info_of(5)), torch.tensor([256, 257])
    with torch.autocast("cpu", torch.bfloat16):
        mixed = encoding(gap)
    assert torch.equal(mixed, encoding(gap))
    assert not torch.equal(*mixed.bfloat16())
