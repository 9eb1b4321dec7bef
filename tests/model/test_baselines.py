"""PPR, ELPH and the random sources against plain definitions; JODIE's and DyRep's replay."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import CPU, batches, info_of, model_after, new_trainer, random_events, small_config
from tncn_dist.config.loading import load_config
from tncn_dist.model.build import build_model
from tncn_dist.state.batch import Query
from tncn_dist.state.keyed import Noise
from tncn_dist.state.sketches import WIDTH, size_of, sketch_of


def tgn_after(kind, nodes, events):
    config = small_config({"model.name": "tgn", "model.heuristic": kind})
    return model_after(config, info_of(nodes), events)


def all_pairs(nodes, history):
    everyone = torch.arange(nodes)
    return Query(everyone, everyone.expand(nodes, -1), history.clock.expand(nodes))


def test_ppr_is_the_sum_of_powers_of_the_transition_matrix():
    events = random_events(0, 90, 30)
    model, history = tgn_after("ppr", 32, events)
    step = np.zeros((32, 32))
    for node in range(32):
        own = [v if u == node else u for u, v in zip(events.src, events.dst, strict=True) if node in (u, v)]
        for partner in own[-4:]:
            step[node, partner] += 1 / len(own[-4:])
    expected = sum(0.15 * 0.85**k * np.linalg.matrix_power(step, k) for k in range(4))
    np.testing.assert_allclose(model.statistics.chances(history, all_pairs(32, history)), expected, atol=1e-7)


def test_elph_sketches_the_exact_sets_and_estimates_their_overlaps():
    events = random_events(0, 900, 300)
    model, history = tgn_after("elph", 300, events)
    one, two = defaultdict(set), defaultdict(set)
    for batch in batches(events, 20):
        ends = [*zip(batch.src, batch.dst, strict=True), *zip(batch.dst, batch.src, strict=True)]
        for u, v in ends:
            two[u] |= one[v] | {v}
        for u, v in ends:
            one[u].add(v)
    balls = [(one[u] | {u}, two[u] | {u}) for u in range(20)]
    exact = [[sketch_of(torch.tensor(list(ball))).amin(0) for ball in both] for both in balls]
    assert torch.equal(history.sketches.read(torch.arange(20)), torch.stack(list(map(torch.stack, exact))))

    def counts(u, v):
        rings = [(near, far - near) for near, far in (u, v)]
        shared = [len(a & b) for a in rings[0] for b in rings[1]]
        return [*shared, *(len(a - v[1]) for a in rings[0]), *(len(b - u[1]) for b in rings[1])]

    expected = np.array([[counts(u, v) for v in balls] for u in balls])
    found = model.statistics.counts(history, all_pairs(20, history)).numpy()
    for feature in range(8):
        assert np.corrcoef(found[..., feature].ravel(), expected[..., feature].ravel())[0, 1] > 0.7
    unions = np.array([[[len(u[1] | v[1])] for v in balls] for u in balls])
    assert (np.abs(found - expected) / unions).mean() < 0.5 / WIDTH**0.5  # MinHash's standard error


@pytest.mark.parametrize("size", [1, 30, 300, 5000])
def test_hyperloglog_is_within_three_standard_errors(size):
    registers = sketch_of(torch.arange(size))[:, WIDTH:].amin(0)
    assert size_of(registers).item() == pytest.approx(size, rel=3 * 1.04 / WIDTH**0.5)


@pytest.mark.parametrize("name", ["jodie", "dyrep"])
def test_training_replays_the_very_memory_that_evaluation_reads(name):
    config = load_config([], {"model.name": name, "model.settings": {"memory_dim": 8, "time_dim": 4}})
    model = build_model(config, info_of(30), CPU)
    history = model.new_history(training=True)
    for events in batches(random_events(0, 90, 25), 20):
        history.add(events)
    query = all_pairs(30, history)
    scores = model(history, query)
    assert scores.unique().numel() > 100
    torch.testing.assert_close(model(history, query, Noise(0)), scores)


def test_random_sources_change_the_negatives_alone_and_keep_to_their_side():
    info, events, asked = replace(info_of(40), num_sources=10), random_events(0, 200, 40), []
    trainer = new_trainer(small_config({"train.random_sources": True, "protocol": "ns"}), info)
    trainer.model.register_forward_pre_hook(lambda _, given: asked.append(given[1]))
    trainer.step(events, 1, 0)
    src, dst, t, cutoff = (column.view(200, 2) for column in asked[0])
    assert (src[:, 0].tolist(), dst[:, 0].tolist()) == (events.src.tolist(), events.dst.tolist())
    assert set(src[:, 1].tolist()) == set(range(10))
    assert torch.equal(*t.T) and torch.equal(*cutoff.T)
