"""What the first release stored must open in every later one. Never write the files in `v1/` again.

They hold the shards of 300 made-up events; a finished `tncn` run and a finished `tncn-plus` run, with the
scores that they gave; and a `tncn-plus` run that was stopped inside its second epoch.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tncn_dist
from tests.support import random_events
from tncn_dist.data.shards import Shards, padded
from tncn_dist.report.page import write_report


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1")
    monkeypatch.chdir(tmp_path / "v1")  # the runs name their data as ./shards
    return json.loads(Path("expected.json").read_text())


def results_of(run):
    return json.loads(Path(run, "results.json").read_text())


def test_shards(stored):
    shards = Shards("shards")
    events, names = next(shards.events(range(300), 300)), shards.nodes()["id"].to_pylist()
    written = random_events(7, 300, 12)
    assert [names[node] for node in events.src] == [f"n{node}" for node in written.src]
    np.testing.assert_array_equal(events.t + shards.manifest.first_time, written.t)
    np.testing.assert_array_equal(events.features, written.features)
    assert padded(next(shards.negatives(shards.manifest.split("test"), 5))).tolist() == stored["negatives"]


@pytest.mark.parametrize("run", ["tncn", "tncn-plus"])
def test_a_finished_run_predicts_and_evaluates_as_it_did(stored, run):
    scores = tncn_dist.load(run).score("n1", [f"n{node}" for node in range(12)])
    np.testing.assert_allclose(scores, stored[run], atol=1e-4)
    repeated = tncn_dist.evaluate(run, quiet=True)
    for split in ("val", "test"):
        assert repeated[split]["mrr"] == pytest.approx(results_of(run)[split]["mrr"], abs=1e-6)


def test_a_checkpoint_resumes_to_the_uninterrupted_result(stored, capsys):
    resumed, whole = tncn_dist.train(out="stopped", resume=True), results_of("tncn-plus")
    assert "resuming at epoch 2, train, batch 2" in capsys.readouterr().err
    assert [e["loss"] for e in resumed["epochs"]] == pytest.approx(
        [e["loss"] for e in whole["epochs"]], rel=1e-4
    )
    assert resumed["test"]["mrr"] == pytest.approx(whole["test"]["mrr"], abs=1e-3)


def test_results_logs_and_baselines_make_a_report(stored):
    shutil.rmtree("shards")  # so the baselines have to come from their stored file
    page = Path(write_report(["tncn", "tncn-plus", "stopped"], "page.html")).read_text()
    assert f"{results_of('tncn')['test']['mrr']:.4f}" in page
    assert f"{stored['edgebank']:.4f}" in page
