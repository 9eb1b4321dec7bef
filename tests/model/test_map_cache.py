"""Kept keys and values must never be stale, and must not depend on when they were computed."""

import copy

import pytest
import torch

from tests.support import batches, info_of, model_after, random_events, small_config
from tncn_dist.config.loading import load_config
from tncn_dist.data.storage import Folder
from tncn_dist.model.ops.map_cache import MapCache
from tncn_dist.runs import tensor_file
from tncn_dist.state.batch import Query

NODES = 400
EVENTS = random_events(0, 1200, NODES)
QUERY = Query(torch.arange(20), torch.arange(NODES).expand(20, -1), torch.full((20,), 10**4))


def afresh(model, history):
    return copy.deepcopy(model).score(history, QUERY)  # a copy starts with empty caches


@pytest.mark.parametrize(("size", "every"), [(1, 1), (3, 2), (200, 1), (1, 40)])
def test_rows_mapped_batch_by_batch_have_the_bits_of_rows_mapped_at_once(size, every):
    model, history = model_after(load_config([], {}), info_of(NODES), EVENTS[:400])
    for number, events in enumerate(batches(EVENTS[400 : 400 + max(4, every + 1) * size], size)):
        if number % every == 0:
            assert torch.equal(model.score(history, QUERY), afresh(model, history))
        history.add(events)


def test_only_the_rows_that_batches_wrote_are_mapped_again():
    _, history = model_after(small_config(), info_of(NODES), EVENTS[:400])
    cache, weight, nodes = MapCache(), torch.randn(5, 8), torch.arange(3)
    cache.mapped(history.memory.lookup(nodes), weight).fill_(7)
    for events in batches(EVENTS[400:420], 10):
        history.add(events)
    mapped = (cache.mapped(history.memory.lookup(nodes), weight) != 7).any(1).nonzero().view(-1)
    assert set(mapped.tolist()) == {0, *EVENTS.src[400:420], *EVENTS.dst[400:420]}


def load_memory(model, history, folder):
    tensor_file.write(folder, "memory", {"vectors": history.memory.vectors / 2}, {})
    tensor_file.TensorFile(folder, "memory").read_into({"vectors": history.memory.state_dict()["vectors"]})


CHANGES = {
    "memory": lambda model, history, _: history.memory.vectors[3:9].mul_(2),
    "a checkpoint": load_memory,
    "features": lambda model, history, _: model.encoder.features.nodes.add_(1),
    "key": lambda model, history, _: model.encoder.attention.key.weight.data.mul_(2),
    "value": lambda model, history, _: model.encoder.attention.value.weight.data.mul_(2),
    "bias": lambda model, history, _: model.encoder.attention.centre.bias.data.add_(1),
}


@pytest.mark.parametrize("then_observe", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_any_other_change_is_noticed(change, then_observe, tmp_path):
    model, history = model_after(small_config(), info_of(NODES, node_dim=2), EVENTS[:400])
    before = model.score(history, QUERY)
    with torch.inference_mode():
        CHANGES[change](model, history, Folder.at(tmp_path))
    if then_observe:
        history.add(EVENTS[400:401])
    after = model.score(history, QUERY)
    assert torch.equal(after, afresh(model, history)) and not torch.equal(after, before)


def test_one_model_scores_two_histories():
    model, history = model_after(small_config(), info_of(NODES), EVENTS[:400])
    _, other = model_after(small_config(), info_of(NODES), EVENTS[400:800])
    for each in (history, other, history):
        assert torch.equal(model.score(each, QUERY), afresh(model, each))


def test_a_model_that_was_built_in_inference_mode_scores_the_same():
    model, history = model_after(small_config(), info_of(NODES), EVENTS[:400])
    with torch.inference_mode():
        frozen, its_history = model_after(small_config(), info_of(NODES), EVENTS[:400])
    torch.testing.assert_close(frozen.score(its_history, QUERY), model.score(history, QUERY))


def test_a_callers_autocast_does_not_reach_the_kept_tables():
    model, history = model_after(small_config(), info_of(NODES), EVENTS[:400])
    with torch.autocast("cpu", torch.bfloat16):
        scores = model.score(history, QUERY)
    assert torch.equal(scores, afresh(model, history))
