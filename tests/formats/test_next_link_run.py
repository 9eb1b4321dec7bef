"""v2/next-link is a run of `tncn-plus` with both heads, on version 1's shards. Never write it again."""

import shutil
from pathlib import Path

import pytest

import tncn_dist

HERE = Path(__file__).parent


def test_it_keeps_the_scores_of_both_heads_and_trains_on(tmp_path, monkeypatch):
    shutil.copytree(HERE / "v1" / "shards", tmp_path / "shards")
    shutil.copytree(HERE / "v2" / "next-link", tmp_path / "run")
    monkeypatch.chdir(tmp_path)  # the run names its data as ./shards
    model = tncn_dist.load("run")
    best = model.top_k("n1", 3).to_pydict()
    assert best["destination"] == ["n9", "n0", "n6"]
    assert best["score"] == pytest.approx([7.664827, 7.610240, 7.064554], abs=1e-4)
    assert model.score("n1", ["n2", "n3"]) == pytest.approx([0.388879, 0.344096], abs=1e-5)
    extended = tncn_dist.train(out="run", resume=True, settings={"train.epochs": 2}, quiet=True)
    assert extended["epochs"][1]["loss"] == pytest.approx(5.385806, rel=1e-4)
