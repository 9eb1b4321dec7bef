"""Files that later releases must open. Never write them again.

`v2/warm-start` is a run on version 1's shards that was started from that version's `tncn-plus` run, and has
yet to take a step. `v2/all-nodes.json` is a ranking of version 1's `tncn` run.
"""

import shutil
from pathlib import Path

import pytest

import tncn_dist
from tncn_dist.report.page import write_report

HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def shards(tmp_path, monkeypatch):
    shutil.copytree(HERE / "v1" / "shards", tmp_path / "shards")
    monkeypatch.chdir(tmp_path)  # the runs name their data as ./shards


def test_a_warm_start_resumes_from_its_own_copy_of_the_weights():
    shutil.copytree(HERE / "v2" / "warm-start", "run")
    results = tncn_dist.train(out="run", resume=True, quiet=True)
    assert results["epochs"][0]["loss"] == pytest.approx(3.265324, rel=1e-4)
    assert results["init_from"]["run"] == "./tncn-plus"


def test_a_stored_ranking_is_reported():
    shutil.copytree(HERE / "v1" / "tncn", "run")
    shutil.copy(HERE / "v2" / "all-nodes.json", "run")
    assert "among all nodes, for any link: MRR@10 0.1896" in Path(write_report(["run"])).read_text()
