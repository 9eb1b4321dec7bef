"""What a user with GPUs types, on a cluster that `ray start` has started."""

import json
import re
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import tncn_dist
from tests.cluster.support import WORKER, Site, events_of, flags, results_of, started_head
from tests.faults.support import undisturbed
from tests.gpu.support import ON_MOCK, UNFUSED, needs_gpus, write_as_comment
from tests.support import ROOT

pytestmark = [pytest.mark.gpu, pytest.mark.ray, needs_gpus(2)]
PLUS = UNFUSED | {"model.name": "tncn-plus", "engine.eval_batches": 2}


@pytest.fixture(scope="module")
def cluster():
    with started_head(gpus=torch.cuda.device_count(), cwd=ROOT) as cluster:
        yield cluster


def submitted(cluster, *words):
    job = cluster.ray_job("submit", "--", *words)
    assert job.finish() == 0 and "Traceback" not in job.output, job.output
    return job.output


def assert_like_a_cpu(results, expected):
    losses, wanted = ([epoch["loss"] for epoch in run["epochs"]] for run in (results, expected))
    print(
        f"loss {losses} against {wanted}, test MRR {results['test']['mrr']} against {expected['test']['mrr']}"
    )
    assert results["device"] == "cuda"
    assert losses == pytest.approx(wanted, rel=0, abs=1e-3)
    assert results["test"]["mrr"] == pytest.approx(expected["test"]["mrr"], abs=0.003)


@pytest.mark.parametrize(
    ("gpus", "events", "batch", "more", "form"),
    [
        pytest.param(2, 1500, 200, [], "captured and fused", id="two"),
        pytest.param(
            8,
            None,
            3200,
            ["--set", "engine.compile=false"],
            "captured",
            id="eight",
            marks=[pytest.mark.slow, needs_gpus(8)],
        ),
    ],
)
def test_the_headline_command_gives_the_result_of_a_cpu(cluster, tmp_path, gpus, events, batch, more, form):
    root, shards, out = write_as_comment(tmp_path / "tgb", events), tmp_path / "shards", tmp_path / "run"
    words = ["--tgb-root", root, "--data", shards, "--out", out, "--epochs", 1, "--batch-size", batch, *more]
    log = submitted(cluster, "python", "launch/train.py", "--dataset", "comment", "--gpus", gpus, *words)
    assert "each GPU will hold" in log and "cannot run" not in log, log
    results = results_of(out)
    assert (results["workers"], results["step"]) == (gpus, {"train": form, "eval": form})
    settings = {"train.epochs": 1, "train.batch_size": batch}
    on_cpu = tncn_dist.train(shards, tmp_path / "cpu", dataset="comment", settings=settings, quiet=True)
    assert_like_a_cpu(results, on_cpu)


def test_doctor_finds_that_all_forms_and_worker_counts_agree(cluster, tmp_path):
    words = ["--gpus=2", "--steps=3", "--batch-size=200", f"--scratch={tmp_path}", *flags(UNFUSED)]
    log = submitted(cluster, "tncn", "doctor", *words, "engine.eval_batches=1")
    assert re.search("2 workers on .*compute capability", log) and "All agree" in log, log
    assert log.count("the captured step is") == 2, log


@pytest.mark.parametrize("zero", ["zero1", pytest.param("zero2", marks=pytest.mark.slow)])
def test_deepspeed_gives_the_result_of_a_cpu(cluster, shards, tmp_path, zero):
    words = ["--data", shards, "--out", tmp_path, "--gpus=2", "--strategy=deepspeed"]
    submitted(cluster, "tncn", "train", *words, *flags(UNFUSED | {"engine.deepspeed_config": zero}))
    assert results_of(tmp_path)["step"] == {"train": "eager", "eval": "captured"}
    assert_like_a_cpu(results_of(tmp_path), undisturbed(1, shards))


@pytest.fixture(scope="module")
def resumed(cluster, shards, tmp_path_factory):
    """A run whose worker was killed on two GPUs, and that finished on one."""
    out = tmp_path_factory.mktemp("killed")
    words = ["tncn", "train", "--data", shards, "--out", out, *flags(PLUS | {"faults.max_restarts": 0})]
    job = cluster.ray_job("submit", "--", *words, "--gpus=2")
    job.until(lambda: events_of(out, "start"), "the workers' start")
    victim, _ = cluster.head.family(WORKER)
    job.until(lambda: len(events_of(out, "checkpoint")) > 1, "a checkpoint of a captured step")
    victim.kill()
    assert job.finish() == 1 and not (out / "results.json").exists(), job.output
    submitted(cluster, *words, "--gpus=1", "--resume")
    return out


def test_a_killed_run_resumes_on_another_number_of_gpus(resumed, shards):
    assert [record["workers"] for record in events_of(resumed, "start")] == [2, 1]
    assert len(events_of(resumed, "resume")) == 1
    assert results_of(resumed)["step"] == {"train": "captured", "eval": "captured"}
    assert_like_a_cpu(results_of(resumed), undisturbed(1, shards, PLUS))


def test_evaluation_on_gpus_gives_the_figures_of_a_cpu(cluster, resumed, tmp_path):
    run = shutil.copytree(resumed, tmp_path / "run")
    log = submitted(
        cluster, "tncn", "evaluate", "--run", run, "--gpus=2", "--all-nodes", "--queries=20", "--json"
    )
    found = json.loads(next(line for line in log.splitlines() if line.startswith("{")))
    expected = tncn_dist.evaluate(run, all_nodes=True, queries=20, quiet=True)
    for figure in (
        lambda of: of["test"]["mrr"],
        lambda of: of["all_nodes"]["test"]["any"]["model"],
        lambda of: [rule["test"]["mrr"] for rule in of["baselines"].values()],
    ):
        assert figure(found) == pytest.approx(figure(expected), abs=0.003)


def test_workers_on_gpus_write_the_lists_of_a_cpu(cluster, resumed, tmp_path):
    words = ["--run", resumed, "--all-sources", "--top-k=3", "--out", tmp_path / "lists.parquet"]
    submitted(cluster, "tncn", "predict", *words, "--gpus=2")
    tncn_dist.load(resumed).write_top_k(tmp_path / "cpu.parquet", 3, quiet=True)
    found, expected = (pq.read_table(tmp_path / name) for name in ("lists.parquet", "cpu.parquet"))
    assert found["source"] == expected["source"]
    np.testing.assert_allclose(found["score"], expected["score"], atol=1e-4)


@pytest.mark.skipif(not ON_MOCK, reason="needs a GPU of 8 GiB, which only the mock can be made to have")
def test_a_batch_that_cannot_fit_is_refused_before_the_download():
    with Site() as site:
        job = site.train("--dataset=comment", "--model=tncn-plus", "--gpus=1", MOCK_CUDA_GIB="8")
        assert job.finish() == 2, job.output
        assert re.search(r"needs 1\d\.\d GiB on each GPU.* It fits with --batch-size 51200\n$", job.output), (
            job.output
        )
        assert not any((site.home / name).exists() for name in ("datasets", "shards", "runs"))
