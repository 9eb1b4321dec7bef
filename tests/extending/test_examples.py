"""Both examples, on CollegeMsg."""

import ast
import signal

import pytest

import tncn_dist
from data_prep.demo import prepare_demo
from examples import pyg_loop
from tests.faults.support import assert_close, assert_same, train_on
from tests.faults.test_kills import doomed_worker
from tests.support import ROOT, start_workers
from tncn_dist.config.loading import load_config
from tncn_dist.runs.folder import Job

MIXER = "examples.graphmixer:GraphMixer"
ONE_EPOCH = {"train.epochs": 1, "eval.uniform_negatives": 20, "eval.test": False}


@pytest.fixture(scope="module")
def college(tmp_path_factory):
    prepare_demo(out := tmp_path_factory.mktemp("college") / "shards")
    return out


def test_the_examples_and_baselines_import_public_names_alone():
    for file in [*ROOT.glob("examples/*.py"), *ROOT.glob("tncn_dist/baselines/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for module in [node.module] if hasattr(node, "module") else [a.name for a in node.names]:
                    is_public = module == "tncn_dist.nn" or module.startswith("tncn_dist.baselines.")
                    assert is_public or not module.startswith(("tncn_dist", "data_prep")), (file, module)


def test_the_manual_lists_every_public_name():
    from tncn_dist import nn

    manual = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in nn.__all__ if f"`{name}`" not in manual] == []


def test_the_pyg_loop_is_short_and_reaches_the_engines_mrr(college, tmp_path):
    assert len((ROOT / "examples" / "pyg_loop.py").read_text().splitlines()) < 60
    engine = tncn_dist.train(college, tmp_path / "run", settings=ONE_EPOCH)["val"]["mrr"]
    assert engine > 0.6 and pyg_loop.main(epochs=1, device="cpu") == pytest.approx(engine, abs=0.02)


def test_graphmixer_learns(college, tmp_path):
    narrow = {"model.settings": {"width": 16, "time_dim": 32}}
    results = tncn_dist.train(college, tmp_path / "run", model=MIXER, settings=ONE_EPOCH | narrow)
    assert results["val"]["mrr"] > 0.4  # a random ranking has 0.17


def test_graphmixer_agrees_on_two_workers_and_survives_a_kill(shards, tmp_path):
    settings = {"model.name": MIXER, "model.settings": {"width": 8, "time_dim": 4}, "train.epochs": 2}
    config = load_config([], settings | {"faults.checkpoint_steps": 3})
    one, two = (train_on(n, Job(shards, str(tmp_path / f"on-{n}"), config)) for n in (1, 2))
    assert_close(two, one)

    job = Job(shards, str(tmp_path / "killed"), config)
    workers = start_workers(2, tmp_path, doomed_worker, job, 1, "training", 0)
    for worker in workers:
        worker.join(120)
        worker.kill()
    assert workers[1].exitcode == -signal.SIGKILL
    resumed = train_on(2, job)
    assert resumed["resumed"]
    assert_same(resumed, two)
