import importlib.util
import itertools
from collections import Counter

import numpy as np
import pytest
import torch

from tests import oracles
from tests.support import info_of, model_after, random_events, small_config
from tncn_dist.data.events import Events
from tncn_dist.errors import UserError
from tncn_dist.model.ops import common_neighbors, sparse_backend
from tncn_dist.model.ops.common_neighbors import SHARED, NodeWeights, Pairs
from tncn_dist.state.batch import Query, Visibility

HOPS = (*itertools.product(range(4), repeat=2), SHARED)
no_extra = pytest.mark.skipif(not importlib.util.find_spec("torch_sparse"), reason="run `make torch-sparse`")
BACKENDS = [
    pytest.param(common_neighbors.extract, False, id="compact"),
    pytest.param(common_neighbors.extract, True, id="fixed"),
    pytest.param(sparse_backend.extract, False, id="torch-sparse", marks=no_extra),
]


def weights_of(block, hop, pair, u, v):
    if not isinstance(block, NodeWeights):
        return +Counter({u if hop[0] == 0 else v: int(block[pair])})
    assert (block.row.diff() >= 0).all() and (block.weight >= 0).all()
    found = Counter()
    for node, weight in zip(
        block.node[block.row == pair].tolist(), block.weight[block.row == pair].tolist(), strict=True
    ):
        found[node] += weight
    return +found


@pytest.mark.parametrize(("extract", "fixed"), BACKENDS)
@pytest.mark.parametrize(
    ("seed", "nodes", "past", "protocol"),
    [
        (0, 6, 40, "official"),
        (1, 14, 60, "ns"),
        (2, 30, 25, "ns"),
        (3, 9, 0, "official"),
        (4, 12, 80, "official"),
    ],
)
def test_every_hop_pair_equals_enumeration(extract, fixed, seed, nodes, past, protocol):
    events = random_events(seed, past + 10, nodes)
    _, history = model_after(small_config(), info_of(nodes), events[:past])
    batch = history.open(events[past:], Visibility(protocol))
    src = batch.src
    others = torch.tensor(np.random.default_rng(seed).integers(0, nodes, (10, 2)))
    dst = torch.cat([batch.dst[:, None], src[:, None], others], 1)

    blocks = extract(Pairs.of(history, batch.query(dst)), HOPS, fixed)

    filled = set()
    for event, column in itertools.product(range(10), range(4)):
        earlier = sum(events.t[past:] < events.t[past + event]) if protocol == "ns" else 0
        rows, u, v = (
            oracles.latest_events(events[: past + earlier], 4),
            int(src[event]),
            int(dst[event, column]),
        )
        for hop, block in zip(HOPS, blocks, strict=True):
            expected = oracles.common_neighbors(rows, u, v, hop)
            assert weights_of(block, hop, 4 * event + column, u, v) == expected, (hop, u, v)
            filled |= {hop} if expected else set()
    assert past < 40 or filled == set(HOPS)


@pytest.mark.parametrize(("extract", "fixed"), BACKENDS)
def test_worked_example_with_a_shared_node_and_a_repeated_source(extract, fixed):
    # 0 and 1 have met, and both know 2 (node 0 twice); only 2 knows 3.
    src, dst = np.array([[0, 0, 0, 1, 2], [1, 2, 2, 2, 3]])
    events = Events(np.arange(5), src, dst, np.arange(5), np.zeros((5, 2), "f"))
    _, history = model_after(small_config(), info_of(4), events)
    pairs = Pairs.of(history, Query(torch.tensor([0, 0]), torch.tensor([[1], [1]]), torch.tensor([5, 5])))
    expected = {
        (0, 1): {0: 1},
        (1, 1): {2: 2},
        (1, 2): {},
        (2, 1): {},
        (2, 2): {3: 2},
        SHARED: {3: 2},
        (2, 0): {1: 2},
    }
    blocks = extract(pairs, tuple(expected), fixed)
    for pair in (0, 1):
        assert {
            hop: weights_of(b, hop, pair, 0, 1) for hop, b in zip(expected, blocks, strict=True)
        } == expected


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(UserError, match="pip install --no-build-isolation torch-scatter torch-sparse"):
        model_after(small_config({"model.cn_backend": "torch-sparse"}), info_of(4), random_events(0, 5, 4))
