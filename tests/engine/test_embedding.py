"""A static step embeds a node once where it can, and the workers divide that work."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
import torch

from tests.engine.test_static_step import CAPTURED, SIZES, two_epochs
from tests.support import (
    CPU,
    batches,
    info_of,
    make_shards,
    model_after,
    new_trainer,
    on_workers,
    random_events,
    small_config,
)
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import most_touched
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.state.batch import Visibility

FIXED = {"engine.shapes": "fixed", "train.batch_size": 41}
#: One evaluation batch a step, since pairs that come together may take each other's slots.
PLUS = {"model.name": "tncn-plus", "engine.eval_batches": 1}


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    """Many nodes, of which few are active at a time."""
    events = random_events(1, 300, 9)
    events = dataclasses.replace(
        events, src=events.src + events.index // 5, dst=events.dst + events.index // 5
    )
    return make_shards(tmp_path_factory.mktemp("drifting") / "shards", events)


def widest(some_batches):
    return max(len({*events.src, *events.dst}) for events in some_batches)


@pytest.mark.parametrize("split", ["train", "test"])
@pytest.mark.parametrize("size", [1, 14, 50, 10**6])
def test_the_widest_batch_is_found(drifting, split, size):
    shards = Shards(drifting)
    assert most_touched(shards, split, size) == widest(shards.events(shards.manifest.split(split), size))


def embedded_by(trainer, events):
    with (
        trainer.group.muted(),
        mock.patch.object(trainer.model, "embed", wraps=trainer.model.embed) as embed,
    ):
        trainer.step(events, 1, 0)
    (call,) = embed.call_args_list
    return call.args[1].tolist()


def test_with_few_nodes_a_worker_embeds_its_share_of_them():
    trainer = new_trainer(small_config(FIXED), info_of(40), Group(CPU, 2, 3))
    assert embedded_by(trainer, random_events(0, 41, 40)) == [*range(28, 41), 40]


def test_with_many_it_embeds_its_share_of_the_touched_ones_and_its_own_negatives(drifting):
    replica = Replica(drifting, small_config(FIXED | SIZES), Group(CPU, 0, 2))
    events, share = next(replica.training.batches(14)), -(-replica.trainer.most_touched // 2)
    embedded, touched = embedded_by(replica.trainer, events), np.union1d(events.src, events.dst)[::2].tolist()
    assert len(embedded) == share + 7 < 3 * 7
    assert embedded[:share] == touched + [replica.history.blank] * (share - len(touched))


@pytest.mark.parametrize("settings", [{}, pytest.param(PLUS, marks=[pytest.mark.slow, pytest.mark.sample])])
def test_replayed_on_three_workers_it_gives_what_compact_steps_give_on_one(drifting, settings):
    compact, _, _ = two_epochs(Group(CPU), drifting, settings)
    outcomes = on_workers(3, two_epochs, drifting, settings | CAPTURED)
    for seen, forms, warned in outcomes:
        assert (forms["train"], warned) == ("captured", [])
        torch.testing.assert_close(seen, compact, rtol=1e-3, atol=1e-4)
        torch.testing.assert_close(seen, outcomes[0][0], rtol=0, atol=0)


def test_a_batch_with_more_nodes_than_promised_is_an_error():
    events = random_events(0, 41, 40)
    trainer = new_trainer(small_config(FIXED), info_of(400))
    trainer.most_touched = widest([events])
    trainer.step(events, 1, 0)
    trainer.most_touched -= 1
    with pytest.raises(RuntimeError, match="more distinct nodes"):
        trainer.step(events, 1, 1)


@pytest.mark.parametrize("count", [60, 53])
def test_memory_advances_alike_with_room_for_the_touched_nodes_alone_and_refuses_less(count):
    events = random_events(2, 100 + count, 15)
    past, later = events[:100], events[100:]
    most = widest(batches(later, 10))
    _, plain = model_after(small_config(), info_of(15), past)
    for some in batches(later, 10):
        plain.add(some)
    _, history = model_after(small_config(), info_of(15), past)
    with pytest.raises(RuntimeError, match="more distinct nodes"):
        history.open(later, Visibility("official", 10, True, most - 1))
    history.open(later, Visibility("official", 10, True, most))
    history.commit()
    assert most < 20
    torch.testing.assert_close(history.state_dict(), plain.state_dict())
