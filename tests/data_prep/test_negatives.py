"""Drawn negatives against the rule, written with sets."""

from collections import Counter, defaultdict
from math import comb

import numpy as np
import pytest

from data_prep.shards import negatives
from data_prep.shards.pipeline import write_shards
from tests.data_prep.support import random_events, read_shards, stream_of
from tncn_dist.errors import DataError


def pools(shards):
    """For each evaluation event: its negatives, its historical pool and its random pool."""
    met, true = defaultdict(set), defaultdict(set)
    events, train_end = list(zip(shards.src, shards.dst, shards.t, strict=True)), shards.manifest.train_end
    for src, dst, _ in events[:train_end]:
        met[src].add(dst)
    for src, dst, t in events:
        true[src, t].add(dst)
    everyone = set(range(shards.dst.min(), shards.dst.max() + 1))
    for (src, _, t), drawn in zip(events[train_end:], shards.negatives, strict=True):
        yield drawn, met[src] - true[src, t], everyone - met[src] - true[src, t]


@pytest.mark.parametrize("bipartite", [False, True])
@pytest.mark.parametrize(("nodes", "count"), [(4, 20), (12, 7), (30, 1), (30, 20), (300, 20), (300, 1000)])
def test_negatives_follow_the_historical_and_random_rule(tmp_path, monkeypatch, nodes, count, bipartite):
    monkeypatch.setattr(negatives, "CHUNK_VALUES", 150)  # Less than the events of one time need.
    events = random_events(nodes, count=600, nodes=nodes, times=40)
    write_shards(stream_of(*events, bipartite=bipartite), tmp_path / "out", negatives=count)
    for drawn, old, new in pools(read_shards(tmp_path / "out")):
        assert len(set(drawn)) == len(drawn) == min(count, len(old) + len(new))
        assert set(drawn) <= old | new
        assert len(set(drawn) & new) == min(count - min(count // 2, len(old)), len(new))


def test_the_seed_decides_the_draws(tmp_path):
    runs = [
        write_shards(stream_of(*random_events(0)), tmp_path / str(n), seed=s) for n, s in enumerate((1, 1, 2))
    ]
    assert runs[0].negatives == runs[1].negatives != runs[2].negatives


@pytest.mark.parametrize(("size", "count"), [(5, 3), (7, 2), (9, 3)])
def test_every_subset_is_equally_likely(size, count):
    rows = 40_000
    ranks = negatives.sample_ranks(np.full(rows, size), np.full(rows, count), np.random.default_rng(0))
    frequencies = np.array(list(Counter(map(tuple, ranks.reshape(rows, count).tolist())).values()))
    expected = rows / comb(size, count)
    assert len(frequencies) == comb(size, count)
    assert np.abs(frequencies - expected).max() < 4.5 * expected**0.5


def test_a_source_that_links_to_everyone_at_once_is_reported(tmp_path):
    stream = stream_of(["u"] * 21, [*"xy" * 10, "x"], [*range(20), 19], bipartite=True)
    summary = write_shards(stream, tmp_path / "out").summary
    assert read_shards(tmp_path / "out").negatives[-3:] == [[2], [], []]
    assert "every destination at that time: 2" in summary["notes"][0]


def test_a_single_destination_is_refused(tmp_path):
    with pytest.raises(DataError, match="no validation or test event has a negative"):
        write_shards(stream_of(range(20), ["x"] * 20, range(20)), tmp_path / "out")
