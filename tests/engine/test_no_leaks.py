"""What the protocol hides changes no score, in training or in evaluation."""

import numpy as np
import pytest
import torch

import tncn_dist
from tests.support import SMALL, batches, info_of, make_shards, new_trainer, random_events, small_config
from tncn_dist.data.events import Events
from tncn_dist.state.batch import Visibility
from tncn_dist.state.keyed import Noise

NODES, PAST, BLOCK = 15, 120, 10
MODELS = [
    {},
    {"model.cn_hops": "0-2"},
    {"model.name": "tncn-plus"},
    {"model.name": "tgn", "model.heuristic": "aa"},
]


def scores(trainer, events, row, training):
    """Of every destination, for the source and time of one event of the batch."""
    batch = trainer.history.open(events, Visibility(trainer.config.protocol, BLOCK))
    query = batch.query(torch.arange(NODES).expand(len(events), -1))
    if training:
        return trainer.model(trainer.history, query, Noise(5))[row].detach()
    return trainer.model.score(trainer.history, query)[row]


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("protocol", ["official", "ns"])
@pytest.mark.parametrize("settings", MODELS)
def test_hidden_events_change_no_score_and_visible_ones_do(settings, protocol, training):
    stream = random_events(0, PAST + 30, NODES)
    trainer = new_trainer(small_config(settings | {"protocol": protocol}), info_of(NODES))
    for step, some in enumerate(batches(stream[:PAST], 30)):
        trainer.step(some, 1, step)
    events, other = stream[PAST:], random_events(1, 30, NODES)

    def altered(where, row):
        src = np.where(where & (np.arange(30) != row), other.src, events.src)
        features = np.where(where[:, None], other.features, events.features)
        return Events(events.index, src, np.where(where, other.dst, events.dst), events.t, features)

    for row in (0, 4, 9, 10, 17, 29):
        visible = np.arange(30) < row // BLOCK * BLOCK
        visible |= (events.t < events.t[row]) & (protocol == "ns")
        expected = scores(trainer, events, row, training)
        torch.testing.assert_close(scores(trainer, altered(~visible, row), row, training), expected)
        only = visible | (np.arange(30) == row)
        torch.testing.assert_close(scores(trainer, events[only], -1, training), expected)
        if visible.any():
            assert not torch.allclose(scores(trainer, altered(visible, row), row, training), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "ns"},
        {"model.name": "tncn-plus", "train.batch_size": 800},
        {"model.name": "tncn-plus", "protocol": "ns"},
    ],
)
def test_a_uniformly_random_stream_is_ranked_at_chance(tmp_path, settings):
    rng, count = np.random.default_rng(0), 12_000
    src, dst = rng.integers(0, 300, (2, count))
    events = Events(
        np.arange(count), src, dst, np.arange(count) // 3, rng.normal(size=(count, 1)).astype("f")
    )
    settings = SMALL | settings | {"eval.uniform_negatives": 20, "train.lr": 0.01}
    results = tncn_dist.train(
        make_shards(tmp_path / "shards", events), tmp_path / "run", settings=settings, quiet=True
    )
    reciprocal = 1 / np.arange(1, 22)
    error = reciprocal.std() / np.sqrt(results["test"]["events"])
    assert results["test"]["mrr"] == pytest.approx(reciprocal.mean(), abs=3.5 * error)
