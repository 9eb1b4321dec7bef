"""The next-link head: its walks equal plain ones, it sees no future, and its loss is that of all nodes."""

import dataclasses
import math
from collections import defaultdict

import numpy as np
import pytest
import torch

from tests.state.test_contacts import plain_contacts
from tests.support import batches, info_of, model_after, new_trainer, random_events, small_config
from tncn_dist.data.events import Events
from tncn_dist.errors import UserError
from tncn_dist.model.next_link import head as head_module
from tncn_dist.model.next_link import loss as loss_module
from tncn_dist.model.signals import walks
from tncn_dist.model.signals.bags import UNITS
from tncn_dist.state.batch import Visibility
from tncn_dist.state.contacts import PERIOD
from tncn_dist.state.keyed import Noise

NODES = 60
PLUS = {"model.name": "tncn-plus"}
WITHOUT = PLUS | {"model.signals": ["age", "pairs", "popularity", "debuts", "scaling"]}
INFO, STREAM = info_of(NODES, span=200), random_events(0, 700, NODES - 2)
EVERYONE = torch.arange(NODES)


@pytest.fixture(scope="module")
def known():
    return model_after(small_config(PLUS), INFO, STREAM, 350)


def plain_walks(rows, src):
    def steps(node):
        row = rows.get(node, [])
        total = sum(1 / (walks.HALF_AGE + age) for _, _, age in row)
        return [(to, np.array([1 / len(row), 1 / (walks.HALF_AGE + age) / total])) for to, _, age in row]

    chances = np.zeros((2, 2, NODES))
    for middle, first in steps(src):
        for end, second in steps(middle):
            chances[0, :, end] += first * second * (end != src)
    likeliest = np.argsort(-chances[0].sum(0), kind="stable")
    chances[0, :, likeliest[walks.KEPT :]] = 0
    for end in likeliest[: walks.BEAM]:
        for last, third in steps(end):
            chances[1, :, last] += chances[0, :, end] * third
    return chances


def test_walks_equal_plain_ones(known, monkeypatch):
    _, history = known
    monkeypatch.setattr(walks, "KEPT", 30)  # fewer than the nodes that two steps reach
    monkeypatch.setattr(walks, "BEAM", 12)
    rows = plain_contacts(STREAM, round(PERIOD * INFO.mean_gap))
    sources = torch.tensor([0, 3, 30, 57, 59])
    expected = np.stack([plain_walks(rows, src) for src in sources.tolist()])
    assert expected[0, 1].sum() < expected[0, 0].sum() and not expected[-1].any()  # a full beam; no history
    bags = walks.walks(history, sources, None)
    found = torch.stack([bag.searched(EVERYONE.unsqueeze(0)) for bag in bags], 1) / UNITS
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("blank", [NODES, 2**25])
def test_comparing_and_searching_give_the_same_totals(known, blank):
    model, history = known
    for bag in model.next_link.bags(history, EVERYONE[:9]):
        searched = bag.searched(EVERYONE.unsqueeze(0)).expand(9, -1, -1)
        assert searched.any() and torch.equal(bag.compared(EVERYONE.expand(9, -1), blank), searched)


def test_a_score_does_not_depend_on_the_other_pairs(known, monkeypatch):
    model, history = known
    table = model.score_next(history, EVERYONE, EVERYONE.expand(NODES, -1))
    src, candidates = torch.randint(NODES, (20, 90), generator=torch.Generator().manual_seed(0)).split(
        [1, 89], 1
    )
    monkeypatch.setattr(head_module, "CPU_PAIRS", 256)
    torch.testing.assert_close(model.score_next(history, src[:, 0], candidates), table[src, candidates])
    torch.testing.assert_close(
        model.score_next(history, src[0], candidates[:1, :1]), table[src, candidates][:1, :1]
    )


@pytest.mark.parametrize("protocol", ["official", "ns"])
def test_training_sees_what_a_prediction_would_see_after_the_visible_events_alone(protocol):
    config, past = small_config(PLUS), 500
    model, history = model_after(config, INFO, STREAM[:past], past)
    batch, head = history.open(STREAM[past:], Visibility(protocol, 50)), model.next_link
    rows = torch.tensor([0, 49, 50, 120, 199])
    src, cutoff, candidates = batch.src[rows], batch.cutoff[rows], EVERYONE.expand(5, -1)
    totals = [bag.compared(candidates, NODES) for bag in head.bags(history, src, cutoff)]
    in_training = head(history, src, candidates, totals, cutoff)
    for i, visible in enumerate(cutoff.tolist()):
        _, earlier = model_after(config, INFO, STREAM[: past + visible], 700)
        expected = model.score_next(earlier, src[i : i + 1], candidates[:1])[0]
        torch.testing.assert_close(in_training[i], expected, rtol=1e-4, atol=1e-4)
    assert not torch.allclose(
        in_training[4], model.score_next(history, src[4:], candidates[:1])[0], atol=0.01
    )


def test_later_blocks_change_no_loss_and_any_division_of_the_rows_gives_the_same():
    model, history = model_after(small_config(PLUS), INFO, STREAM[:500], 500)

    def loss(events, *cuts):
        batch = history.open(events, Visibility("official", 50))
        return sum(model.extra_loss(history, batch, slice(*cut), Noise(3)) for cut in cuts).item()

    events = STREAM[500:]
    altered = dataclasses.replace(events, dst=np.r_[events.dst[:100], events.dst[:99:-1]])
    assert loss(altered, (0, 100)) == pytest.approx(loss(events, (0, 100)))
    assert loss(altered, (100, 200)) != pytest.approx(loss(events, (100, 200)))
    assert loss(events, (0, 33), (33, 37), (37, 200)) == pytest.approx(loss(events, (0, 200)))


@pytest.mark.parametrize("min_dst", [0, 20])
def test_negatives_come_as_often_as_the_loss_takes_them_to(known, min_dst):
    (model, history), info, trials = known, dataclasses.replace(INFO, min_dst=min_dst), 1500
    bags = model.next_link.bags(history, torch.tensor([30]))
    luck = Noise(1).integers(torch.arange(trials * (loss_module.FROM_BAGS + loss_module.UNIFORM)))
    negatives, shares = loss_module.draw_negatives(bags, info, luck.view(trials, -1))
    totals = [bag.compared(EVERYONE.unsqueeze(0), NODES) for bag in bags]
    expected = loss_module.expected_draws(totals, shares[:1], info)[0] * trials * (min_dst <= EVERYONE)
    assert ((negatives.flatten().bincount(minlength=NODES) - expected).abs() <= 4 * expected.sqrt()).all()


def test_the_head_leaves_the_training_of_the_other_as_it_is():
    trainers = [new_trainer(small_config(settings), INFO) for settings in (WITHOUT, PLUS)]
    for trainer in trainers:
        for step, events in enumerate(batches(STREAM[:200], 50)):
            trainer.step(events, 1, step)
    without, both = (trainer.model.state_dict() for trainer in trainers)
    torch.testing.assert_close({name: both[name] for name in without}, without, rtol=1e-6, atol=1e-7)


def communities(count, groups=20, size=12):
    """Bipartite and without repeats: a source picks among its own group's destinations."""
    rng, nodes = np.random.default_rng(0), groups * size
    pairs = rng.permutation(nodes * size)[:count]
    src = pairs // size
    dst = nodes + src // size * size + pairs % size
    events = Events(np.arange(count), src, dst, np.arange(count), np.zeros((count, 2), np.float32))
    return events, dataclasses.replace(info_of(2 * nodes, events=count, span=count), min_dst=nodes)


def test_it_learns_to_follow_walks_and_to_shun_repeats_where_none_occur():
    (events, info), past = communities(2100), 2000
    trainer = new_trainer(
        small_config(PLUS | {"train.lr": 0.02, "train.batch_size": 50, "train.epochs": 1}), info
    )
    destinations = torch.arange(info.min_dst, info.num_nodes).expand(100, -1)
    for step, some in enumerate(batches(events[:past], 50)):
        trainer.step(some, 1, step)
    scores = trainer.model.score_next(trainer.history, torch.tensor(events.src[past:]), destinations)
    best, met = destinations[0][scores.argmax(1)].tolist(), defaultdict(set)
    for u, v in zip(events.src[:past].tolist(), events.dst[:past].tolist(), strict=True):
        met[u].add(v)
    hits = [
        v not in met[u] and (v - info.min_dst) // 12 == u // 12
        for u, v in zip(events.src[past:], best, strict=True)
    ]
    assert np.mean(hits) > 0.8


def test_the_shortlist_has_distinct_nodes_and_the_best_among_them(known):
    model, history = known
    best = model.score_next(history, EVERYONE, EVERYONE.expand(NODES, -1)).topk(5).indices
    for size, share in ((1000, 1), (20, 0.9)):
        lists = model.shortlist(history, EVERYONE, size)
        assert lists.shape[1] <= size and lists.min() >= 0
        real = [[node for node in row if node != history.blank] for row in lists.tolist()]
        assert all(len(set(row)) == len(row) for row in real)
        assert (best.unsqueeze(2) == lists.unsqueeze(1)).any(2).float().mean() >= share


@pytest.mark.parametrize(
    ("signals", "cause"),
    [(["next", "pairs"], "`next` needs"), (["pairs", "popularity", "walks"], "`walks` needs")],
)
def test_a_signal_without_those_that_it_reads_is_refused(signals, cause):
    with pytest.raises(UserError, match=cause):
        small_config(PLUS | {"model.signals": signals})


def test_the_head_also_learns_without_walks_and_debuts():
    trainer = new_trainer(small_config(PLUS | {"model.signals": ["pairs", "popularity", "next"]}), INFO)
    before = trainer.model.next_link.out.clone()
    losses = [trainer.step(events, 1, step).item() for step, events in enumerate(batches(STREAM[:100], 50))]
    assert all(map(math.isfinite, losses)) and not torch.equal(before, trainer.model.next_link.out)
    assert trainer.model.shortlist(trainer.history, EVERYONE, 5).shape == (NODES, 5)
