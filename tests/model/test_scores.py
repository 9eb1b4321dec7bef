import dataclasses
import math

import numpy as np
import pytest
import torch

from tests import oracles
from tests.support import batches, info_of, model_after, random_events, small_config
from tncn_dist.model import protocol
from tncn_dist.model.ops import attention, head
from tncn_dist.state import tensors
from tncn_dist.state.batch import Query, Visibility

NODES = 30


def all_pairs(t, nodes=NODES):
    everyone = torch.arange(nodes)
    return Query(everyone, everyone.expand(nodes, -1), torch.full((nodes,), int(t)))


@pytest.mark.parametrize(
    ("settings", "node_dim"),
    [
        ({"model.cn_hops": "1"}, 0),
        ({}, 3),
        ({"model.cn_hops": "0-2"}, 0),
        ({"model.cn_hops": "0,2 3,1"}, 2),
        ({"model.name": "tgn"}, 0),
        ({"model.cn_hops": "none"}, 0),
    ],
)
@pytest.mark.parametrize(
    "path", ["with gradients", "small tables", "large tables", "fixed shapes", "fixed, all nodes"]
)
def test_every_path_gives_the_scores_of_the_pair_by_pair_oracle(settings, node_dim, path, monkeypatch):
    monkeypatch.setattr(attention, "CPU_NODES", 7)
    monkeypatch.setattr(protocol, "MOST_NODES", 20)
    monkeypatch.setattr(head, "CPU_TILE", 70)
    monkeypatch.setattr(protocol, "CPU_PAIRS", 160)
    if path == "large tables":
        monkeypatch.setattr(attention, "SHARED_CACHE", 0)
        monkeypatch.setattr(tensors, "SHARED_CACHE", 0)
    events = random_events(0, 90, NODES)
    model, history = model_after(small_config(settings), info_of(NODES, node_dim=node_dim), events)
    memory, last = oracles.memories(model.encoder, batches(events, 20), NODES)
    query = all_pairs(events.t[-1])
    if path.startswith("fixed"):
        batch = history.batch_of(events[-1:], Visibility("ns"))
        batch.fixed_shapes = True
        history.open(batch)
        query = query._replace(cutoff=torch.zeros(NODES).long() if path == "fixed shapes" else None)
    scores = model(history, query) if path == "with gradients" else model.score(history, query)
    rows = oracles.latest_events(events, 4)
    for u, v in [(0, 0), (0, 1), *np.random.default_rng(0).integers(0, NODES, (20, 2)).tolist()]:
        torch.testing.assert_close(
            scores[u, v], oracles.tncn_score(model, memory, last, rows, u, v), atol=1e-5, rtol=1e-4
        )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"model.cn_hops": "0-2"},
        {"model.name": "tncn-plus"},
        {"model.name": "tgn", "model.heuristic": "ra"},
        {"model.name": "recency"},
    ],
)
def test_a_score_is_the_same_alone_and_among_other_pairs(settings):
    events = random_events(1, 200, NODES)
    model, history = model_after(small_config(settings), info_of(NODES), events)
    t = events.t[-1] + 5
    together = model.score(history, all_pairs(t))
    assert together.unique().numel() > NODES
    for u, v in np.random.default_rng(1).integers(0, NODES, (15, 2)):
        alone = model.score(history, Query(torch.tensor([u]), torch.tensor([[v]]), torch.tensor([t])))
        torch.testing.assert_close(alone[0, 0], together[u, v])


@pytest.mark.parametrize("name", ["tncn", "tncn-plus"])
def test_candidates_without_history_tie_exactly(name):
    events = random_events(1, 200, NODES)
    settings = {
        "model.name": name,
        "model.memory_dim": 100,
        "model.embedding_dim": 100,
        "model.hidden_dim": 256,
    }
    model, history = model_after(small_config(settings), info_of(700), events)
    query = Query(torch.arange(7), torch.arange(2, 700).expand(7, -1), torch.full((7,), 500))
    unseen = model.score(history, query)[:, NODES:]
    assert (unseen == unseen[:, :1]).all()


def test_a_neighbours_memory_reaches_the_embedding():
    events = random_events(2, 40, NODES)
    model, history = model_after(small_config({"model.name": "tgn"}), info_of(NODES), events)
    rows = oracles.latest_events(events, 4)
    # One node lists the other, but not the reverse: attention along the wrong edge would show.
    u, w = next((u, w) for u in list(rows) for w, *_ in rows[u] if u not in [x for x, *_ in rows[w]])
    before = model.score(history, all_pairs(100))
    history.memory.vectors[w] += 1
    assert model.score(history, all_pairs(100))[u, u] != before[u, u]
    history.memory.vectors[w] -= 1
    history.memory.vectors[u] += 1
    torch.testing.assert_close(model.score(history, all_pairs(100))[w, w], before[w, w])


def test_tncn_plus_does_not_depend_on_the_unit_of_time():
    events, config = random_events(3, 200, NODES), small_config({"model.name": "tncn-plus"})
    scores = []
    for factor in (1, 86_400_000):
        scaled = dataclasses.replace(events, t=events.t * factor)
        model, history = model_after(config, info_of(NODES, span=1000 * factor), scaled)
        scores.append(model.score(history, all_pairs(scaled.t[-1] + 3 * factor)))
    torch.testing.assert_close(*scores)


@pytest.mark.parametrize(
    ("kind", "weigh"), [("cn", lambda d: 1), ("ra", lambda d: 1 / d), ("aa", lambda d: 1 / math.log(d))]
)
def test_heuristics_equal_their_formulas(kind, weigh):
    events = random_events(4, 100, NODES)
    model, history = model_after(
        small_config({"model.name": "tgn", "model.heuristic": kind}), info_of(NODES), events
    )
    rows, degree = oracles.latest_events(events, 4), np.bincount(np.r_[events.src, events.dst])
    expected = [
        [
            float(sum(weigh(degree[w].clip(2)) for w in oracles.common_neighbors(rows, u, v, (1, 1))))
            for v in range(NODES)
        ]
        for u in range(NODES)
    ]
    torch.testing.assert_close(model.statistics(history, all_pairs(0))[..., 0], torch.tensor(expected))


@pytest.mark.parametrize("factor", [1, 10**6])
@pytest.mark.parametrize(
    "settings",
    [
        {"model.name": "edgebank"},
        {"model.name": "edgebank", "model.edgebank_window": 0.05},
        {"model.name": "recency"},
        {"model.name": "recency", "model.recency_rule": "destination"},
    ],
)
def test_rules_rank_as_their_definitions_say(settings, factor):
    events = random_events(5, 200, 12)
    events = dataclasses.replace(events, t=events.t * factor * 1000)
    model, history = model_after(small_config(settings), info_of(14, span=10**6 * factor), events)
    of_pair = {(u, v): t for u, v, t in zip(events.src, events.dst, events.t, strict=True)}
    of_destination = dict(zip(events.dst, events.t, strict=True))

    def expected(u, v):
        if settings["model.name"] == "edgebank":
            oldest = events.t[-1] - 50_000 * factor if len(settings) > 1 else 0
            return (of_pair.get((u, v), -1) >= oldest,)
        return (of_pair.get((u, v), -1) * (len(settings) == 1), of_destination.get(v, -1))

    scores = model.score(history, all_pairs(events.t[-1], 14)).view(-1).tolist()
    keys = [expected(u, v) for u in range(14) for v in range(14)]
    assert [sorted(set(scores)).index(s) for s in scores] == [sorted(set(keys)).index(k) for k in keys]
