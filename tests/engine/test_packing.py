"""A static step has room for exactly the nodes that need an embedding, and gives what a compact one gives."""

import dataclasses

import numpy as np
import pytest
import torch

import tncn_dist
from tests.engine.test_static_step import CAPTURED, EAGER, SIZES, two_epochs
from tests.support import CPU, as_table, make_shards, on_workers, random_events, small_config
from tncn_dist.data import splits
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.training import Salts
from tncn_dist.model import build
from tncn_dist.model.fast.tncn import TunedTNCN
from tncn_dist.model.tncn import TNCN

EVENTS = random_events(1, 250, 6)
#: The newest nodes are the active ones, and most nodes come after the training split.
GROWTH = EVENTS.index // 8 + (EVENTS.index - 175).clip(0)
GROWING = dataclasses.replace(EVENTS, src=EVENTS.src + GROWTH, dst=EVENTS.dst + GROWTH)


@pytest.fixture(scope="module")
def growing(tmp_path_factory):
    return make_shards(tmp_path_factory.mktemp("growing") / "shards", GROWING)


def static_replica(shards, settings=None, group=None):
    return Replica(shards, small_config(SIZES | EAGER | (settings or {})), group or Group(CPU))


def plain_room(replica):
    """By drawing each step's negatives as training does."""
    trainer, group, counts = replica.trainer, replica.group, []
    for epoch in range(1, replica.config.train.epochs + 1):
        seen = set()
        for events in replica.training.batches(14):
            batch, salts = replica.history.batch_of(events), Salts.of(replica.config.seed, epoch, events)
            negatives = trainer.draw(batch, slice(None), salts).query.candidates[group.share(14), 1:]
            touched = sorted({*events.src, *events.dst})
            known = sum(node in seen for node in negatives.flatten().tolist())
            counts += [len(touched[group.rank :: group.size]) + known, len(touched[:: group.size])]
            seen.update(touched)
    return max(counts)


@pytest.mark.parametrize(("rank", "workers"), [(0, 1), (0, 2), (1, 2)])
@pytest.mark.parametrize("settings", [{}, {"seed": 5, "train.epochs": 4, "train.uniform_negatives": 2}])
def test_the_room_is_that_of_the_fullest_step(growing, settings, rank, workers, monkeypatch):
    monkeypatch.setattr(splits, "CACHED_EVENTS", 50)
    replica = static_replica(growing, settings, Group(CPU, rank, workers))
    assert replica.trainer.packing.room == plain_room(replica)


def test_too_little_room_is_an_error(growing):
    replica = static_replica(growing, {"train.epochs": 1})
    trainer = replica.trainer
    trainer.packing = trainer.packing._replace(room=trainer.packing.room - 1)
    with pytest.raises(RuntimeError, match="more nodes with a history"):
        for step, events in enumerate(replica.training_batches()):
            trainer.step(events, 1, step)


def packed_run(group, shards):
    return static_replica(shards, group=group).trainer.packing is not None, two_epochs(
        group, shards, CAPTURED
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_packed_replays_give_what_compact_steps_give(growing, workers):
    compact, _, _ = two_epochs(Group(CPU), growing, {})
    outcomes = on_workers(workers, packed_run, growing)
    assert len(static_replica(growing).training.trained) % 14, "the last step must be a short one"
    for is_packed, (seen, forms, warned) in outcomes:
        assert (is_packed, forms["train"], warned) == (True, "captured", [])
        torch.testing.assert_close(seen, compact, rtol=1e-3, atol=1e-4)
        torch.testing.assert_close(seen, outcomes[0][1][0], rtol=0, atol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"train.holdout": 0.1},
        {"train.historical_negatives": 1},
        {"train.epochs": 1000},
        {"train.history_every": 7},
        {"protocol": "ns"},
    ],
)
def test_steps_that_cannot_be_counted_beforehand_are_not_packed(growing, settings):
    assert static_replica(growing, settings).trainer.packing is None


def test_an_idle_worker_is_not_packed(growing):
    assert static_replica(growing, group=Group(CPU, 7, 8)).trainer.packing is None
    assert static_replica(growing, group=Group(CPU, 0, 2)).trainer.packing is not None


def test_a_model_that_does_not_say_which_nodes_need_no_embedding_is_not_packed(growing, monkeypatch):
    class Own(TNCN):
        embed_nodes, logits_from = TunedTNCN.embed_nodes, TunedTNCN.logits_from

    monkeypatch.setitem(build.MODELS, "tncn", Own)
    assert static_replica(growing).trainer.packing is None


def test_nodes_with_features_are_not_packed(tmp_path):
    ids = [f"n{node}" for node in np.union1d(GROWING.src, GROWING.dst)]
    nodes = tmp_path / "nodes.csv"
    nodes.write_text("id,size\n" + "".join(f"{name},{i / 7}\n" for i, name in enumerate(ids)))
    shards = tncn_dist.prepare(as_table(GROWING), tmp_path / "shards", node_features=nodes)
    assert static_replica(shards).trainer.packing is None
    assert static_replica(shards, {"model.node_features": "none"}).trainer.packing is not None
