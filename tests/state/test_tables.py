import dataclasses
import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from torch_geometric.nn.models.tgn import IdentityMessage, LastAggregator, LastNeighborLoader, TGNMemory

from tests import oracles
from tests.support import batches, info_of, model_after, random_events, small_config
from tncn_dist.data.events import Events
from tncn_dist.state.activity import NEVER, decayed_sums
from tncn_dist.state.batch import Visibility
from tncn_dist.state.history import History
from tncn_dist.state.pairs import EMPTY, STRIDE
from tncn_dist.state.partners import PartnerSample

PLUS = {"model.name": "tncn-plus"}


def events_of(src, dst, t=None):
    t = np.arange(len(src)) if t is None else np.array(t)
    return Events(np.arange(len(src)), np.array(src), np.array(dst), t, np.zeros((len(src), 2), "f"))


def assert_rows(rows, expected, nodes):
    for node in range(nodes):
        count = len(expected[node])
        assert rows.ids[node].tolist() == [e[0] for e in expected[node]] + [nodes] * (4 - count)
        assert rows.times[node, :count].tolist() == [e[1] for e in expected[node]]
        assert rows.features[node, :count].tolist() == [e[2].tolist() for e in expected[node]]


def assert_activity(activity, times, rates, *marked):
    assert activity.times.tolist() == [*times[::-1], NEVER, NEVER][:2]
    decayed = [
        [np.exp(-rate * (times[-1] - t)) for t in some]
        for some in (times, *marked)
        for rate in rates.tolist()
    ]
    expected = [sum(terms) for terms in decayed]
    np.testing.assert_allclose(activity.counts, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(("seed", "size"), [(0, 1), (1, 7), (2, 64), (3, 300)])
def test_memory_and_neighbours_equal_the_event_by_event_oracle(seed, size):
    events = random_events(seed, 150, 15)
    model, history = model_after(small_config(), info_of(17), events, size)
    memory, last = oracles.memories(model.encoder, batches(events, size), 17)
    torch.testing.assert_close(history.memory.vectors[:-1], memory)
    assert history.memory.last_update[:-1].tolist() == last
    assert_rows(history.neighbors.read(torch.arange(17)), oracles.latest_events(events, 4), 17)


def test_memory_and_neighbours_equal_pyg():
    events = random_events(4, 120, 15)
    events = events[events.src != events.dst]  # PyG lists a self-loop twice, and breaks ties at random
    events = dataclasses.replace(events, t=np.arange(1, len(events) + 1) * 3)
    model, history = model_after(small_config({"model.learn_time": True}), info_of(15), events, 4)
    memory = TGNMemory(15, 2, 8, 6, IdentityMessage(2, 8, 6), LastAggregator())
    memory.eval()
    memory.reset_state()
    memory.gru, time = oracles.gru_cell(model.encoder.cell), model.encoder.time
    memory.time_enc.lin.weight.data, memory.time_enc.lin.bias.data = (
        time.frequency.data[:, None],
        time.phase.data,
    )
    loader = LastNeighborLoader(15, 4)
    for some in batches(events, 4):
        src, dst, t, features = map(torch.tensor, (some.src, some.dst, some.t, some.features))
        memory.update_state(src, dst, t, features)
        loader.insert(src, dst)
    torch.testing.assert_close(history.memory.vectors[:-1], memory.memory.detach(), atol=1e-4, rtol=0)
    assert torch.equal(history.neighbors.ids[:-1].long(), loader.neighbors.masked_fill(loader.e_id < 0, 15))


@pytest.mark.parametrize("count", [1, 2, 3, 7, 8, 9, 100, 257])
def test_the_scan_equals_its_recurrence(count):
    values, decay = torch.rand(2, count, 3, generator=torch.Generator().manual_seed(count)).double()
    decay = decay**0.1 * (decay > 0.02)
    expected = list(
        itertools.accumulate(range(1, count), lambda s, i: values[i] + decay[i] * s, initial=values[0])
    )
    torch.testing.assert_close(torch.stack(expected), decayed_sums(values.clone(), decay))


def test_more_than_k_events_in_one_batch_keep_the_newest():
    _, history = model_after(
        small_config({"model.neighbors": 2}), info_of(5), events_of([0, 0, 3, 4], [1, 2, 0, 0])
    )
    assert history.neighbors.ids[0].tolist() == [4, 3]


def test_unix_times_one_second_apart_stay_distinct():
    config = small_config()
    vectors = []
    for second in (1650000000, 1650000001):
        _, history = model_after(config, info_of(2), events_of([0, 0], [1, 1], [1650000000, second]), size=1)
        assert history.neighbors.times[0, 0] == second
        vectors.append(history.memory.vectors[0])
    assert not torch.equal(*vectors)


@pytest.mark.parametrize(("seed", "size"), [(0, 3), (1, 50)])
def test_a_read_with_a_cutoff_sees_exactly_that_prefix(seed, size):
    events = random_events(seed, 160, 8, step=200)
    _, history = model_after(small_config(PLUS), info_of(9), events[:100], size)
    history.open(events[100:], Visibility("ns"))
    nodes, rates = torch.arange(9), history.pairs.rates
    for cutoff in (0, 1, 17, 60):
        seen, cut = events[: 100 + cutoff], torch.tensor(cutoff)
        assert_rows(history.neighbors.read(nodes, cut), oracles.latest_events(seen, 4), 9)
        assert torch.equal(history.neighbors.partners(nodes, cut), history.neighbors.read(nodes, cut).ids)
        assert history.now(cut) == seen.t[-1]
        is_debut = np.isin(seen.index, np.unique(seen.src * 9 + seen.dst, return_index=True)[1])
        for u in range(9):
            for role, column in enumerate((seen.src, seen.dst)):
                activity = history.activity.read(torch.tensor(2 * u + role), cut)
                assert_activity(activity, seen.t[column == u], rates, seen.t[(column == u) & is_debut])
            for v in range(9):
                times = seen.t[(seen.src == u) & (seen.dst == v)]
                assert_activity(history.pairs.read(torch.tensor(u * STRIDE + v), cut), times, rates)


@pytest.mark.parametrize("size", [1, 10, 400])
def test_a_full_pair_table_forgets_the_stalest_and_never_mixes_pairs(size):
    pairs = np.random.default_rng(0).permutation(900)[:400]
    events = events_of(pairs // 30, pairs % 30)
    _, history = model_after(small_config(PLUS | {"model.max_pairs": 64}), info_of(30), events, size)
    table = history.pairs
    last = table.read(torch.tensor(events.src * STRIDE + events.dst)).times[:, 0].numpy()
    assert (last != NEVER).sum() == (table.keys != EMPTY).sum() == 64
    assert table.forgotten == 400 - 64
    assert ((last == NEVER) | (last == events.t)).all()
    assert size > 16 or ((last[-16:] != NEVER).all() and (last[:200] == NEVER).all())


def test_historical_negatives_are_distinct_partners_drawn_evenly():
    events = events_of([0] * 105, [1] * 100 + [2, 3, 4, 5, 6])  # node 1 has most of the events
    drawn = Counter()
    for salt in range(40):
        sample = PartnerSample(8, 0)
        sample.salt = salt
        History(8, {"partners": sample}).add(events)
        negatives, _ = sample.draw(torch.zeros(50).long(), torch.full((50,), 6), torch.arange(50), 2, salt)
        assert (negatives[:, 0] != negatives[:, 1]).all()
        drawn.update(negatives.view(-1).tolist())
    assert set(drawn) == {1, 2, 3, 4, 5}
    assert max(drawn.values()) < 1.3 * min(drawn.values())
    assert sample.draw(torch.tensor([7]), torch.tensor([1]), torch.tensor([0]), 2, 0)[0].tolist() == [
        [-1, -1]
    ]


def test_a_lag_makes_the_newest_partners_rarer_negatives():
    events, sample = events_of([0] * 1000, [1] * 900 + [2] * 100), PartnerSample(8, 0.5)
    for some in batches(events, 100):
        History(8, {"partners": sample}).add(some)
    drawn, partners = sample.draw(
        torch.zeros(50).long(), torch.full((50,), 6), torch.arange(1000, 1050), 2, 0
    )
    assert (drawn == 1).sum() == 50
    assert 5 <= (drawn == 2).sum() == (partners == 2).sum() <= 20
