import dataclasses

import numpy as np
import pytest

import tncn_dist
from tests.support import SMALL, make_shards, random_events
from tncn_dist import TncnError, UserError
from tncn_dist.data.events import Events


def train(shards, out, settings=None, **options):
    return tncn_dist.train(shards, out, settings=SMALL | (settings or {}), quiet=True, **options)


def test_large_features_are_scaled_and_a_diverged_run_stops(tmp_path):
    events, mrr = random_events(0, 1500, 60), []
    for factor in (1e3, 1e12):
        shards = make_shards(
            tmp_path / f"shards{factor}", dataclasses.replace(events, features=events.features * factor)
        )
        mrr.append(train(shards, tmp_path / f"run{factor}")["test"]["mrr"])
    assert mrr[0] == pytest.approx(mrr[1], abs=0.002)
    with pytest.raises(TncnError, match="or is huge"):
        train(shards, tmp_path / "raw", {"model.scale_large_features": False})


def ring():
    index = np.arange(400)
    return Events(index, index % 4, (index + 1) % 4, index, np.ones((400, 1), "f"))


def test_a_holdout_that_leaves_nothing_is_refused(tmp_path):
    with pytest.raises(UserError, match="no event to train on"):
        train(make_shards(tmp_path / "shards", ring()), tmp_path / "run", {"train.holdout": 0.99})


def test_events_without_negatives_get_a_warning(tmp_path, capsys):
    index = np.arange(200)  # at first, node 0 links to both destinations at once
    events = Events(
        index,
        np.zeros(200, int),
        1 + index % 2,
        np.where(index < 180, index // 2, index),
        np.ones((200, 1), "f"),
    )
    train(make_shards(tmp_path / "shards", events), tmp_path / "run")
    assert "the MRR is inflated" in capsys.readouterr().err


def test_a_large_streams_recipe_on_a_small_stream_gets_a_warning(shards, tmp_path, capsys):
    train(shards, tmp_path, {"train.epochs": 1}, config="comment")
    assert "too few steps to learn well (1)" in capsys.readouterr().err


def test_resuming_neither_drops_a_seed_nor_hides_epochs(shards, tmp_path):
    assert train(shards, tmp_path, seeds=np.arange(2))["seeds"] == [0, 1]
    with pytest.raises(UserError, match="also holds seed-0"):
        train(shards, tmp_path, seeds=[1, 2], resume=True)
    with pytest.raises(UserError, match="already trained for 2 epochs"):
        train(shards, tmp_path / "seed-0", {"train.epochs": 1}, resume=True)


@pytest.mark.parametrize("options", [{"seeds": 3}, {"seeds": [1, 1]}, {"config": {"seed": 1}}])
def test_arguments_of_the_wrong_kind_are_named(shards, tmp_path, options):
    with pytest.raises(UserError, match=next(iter(options))):
        train(shards, tmp_path, **options)


def test_a_run_is_found_where_it_was_written(shards, tmp_path, monkeypatch):
    monkeypatch.setenv("TNCN_HOME", str(tmp_path))
    results = train(shards, "somewhere", {"model.name": "edgebank"})
    assert len(tncn_dist.load("somewhere").top_k("n1")) == 10
    repeated = tncn_dist.evaluate("somewhere", settings={"eval.test": False}, quiet=True)
    assert (repeated["val"], repeated["test"]) == (results["val"], None)
