"""TNCN and its history as plain modules, on PyG's data."""

import re

import pytest
import torch
from torch_geometric.data import TemporalData
from torch_geometric.loader import TemporalDataLoader
from torch_geometric.nn import GCNConv

from tests import oracles
from tests.support import ROOT, batches, random_events
from tncn_dist import UserError
from tncn_dist.model.ops.convolution import NeighborConv
from tncn_dist.nn import TNCN, CommonNeighbors, NeighborAttention, Query, StreamInfo

EVENTS = random_events(1, 300, 20)
NARROW = TNCN.Settings(memory_dim=8, embedding_dim=8, time_dim=4, hidden_dim=8)


def temporal(origin=1_700_000_000):
    src, dst, t, msg = map(torch.tensor, (EVENTS.src, EVENTS.dst, EVENTS.t - EVENTS.t[0], EVENTS.features))
    return TemporalData(src=src, dst=dst, t=t + origin, msg=msg)


@pytest.mark.parametrize("origin", [1_700_000_000, -50])
def test_temporal_data_gives_the_history_and_scores_of_the_engines_events(origin):
    data = temporal(origin)
    model = TNCN(StreamInfo.of(data, 20), NARROW).eval()
    theirs, ours = model.new_history(), model.new_history()
    for batch, events in zip(TemporalDataLoader(data, batch_size=50), batches(EVENTS, 50), strict=True):
        theirs.add(batch)
        ours.add(type(events)(**vars(events) | {"t": events.t - EVENTS.t[0]}))
    torch.testing.assert_close(theirs.state_dict(), ours.state_dict(), rtol=0, atol=0)
    src, candidates = torch.arange(20), torch.arange(20).expand(20, 20)
    query = theirs.query(src, candidates, data.t[-1].expand(20))
    assert torch.equal(model(theirs, query), model(ours, Query(src, candidates, ours.clock.expand(20))))
    assert CommonNeighbors("1")(theirs, query)[1, 1].weight.sum() > 0


@pytest.mark.parametrize("conv", [None, lambda node, edge, out: GCNConv(node, out)])
def test_a_plain_call_trains_every_weight_and_may_add_before_backward(conv):
    data = temporal()
    model = TNCN(StreamInfo.of(data, 20), NARROW, conv)
    history = model.new_history()
    with torch.inference_mode():
        history.add(data[:100])
        history.add(data[100:200])
    batch = data[200:]
    logits = model(history, history.query(batch.src, batch.dst.unsqueeze(1), batch.t))
    history.add(batch)
    logits.sum().backward()
    assert [name for name, weight in model.named_parameters() if not weight.grad.any()] == []
    assert history.to("meta").pending.gap.is_meta


def test_the_guides_loop_runs():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)[-1], names)
    assert names["fit"](temporal(), epochs=2)[1].memory.vectors.any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda b: {"t": b.t - 1000}, "lies before"),
        (lambda b: {"t": b.t.flip(0)}, "in order of time"),
        (lambda b: {"t": b.t.double() + 0.5}, "whole numbers"),
        (lambda b: {"dst": b.dst * 0 + 20}, "from 0 to 19"),
        (lambda b: {"msg": b.msg[:, :1]}, "1 features"),
    ],
)
def test_a_bad_batch_is_refused(change, words):
    data = temporal()
    history, batch = TNCN(StreamInfo.of(data, 20), NARROW).new_history(), data[100:]
    history.add(data[:100])
    with pytest.raises(UserError, match=words):
        history.add(TemporalData(**batch.to_dict() | change(batch)))


def test_transformer_conv_through_the_adapter_is_our_attention():
    torch.manual_seed(0)
    ours, filled = NeighborAttention(7, 4, 12, 2), torch.arange(5) < torch.arange(6).unsqueeze(1)
    given = torch.randn(6, 7), torch.randn(6, 5, 7), torch.randn(6, 5, 4), filled
    torch.testing.assert_close(NeighborConv(oracles.transformer_conv(ours))(*given), ours(*given))
