"""Jobs on a head that `ray start` has started, with authentication on."""

import importlib.util
import json
import re
import shutil
import signal
import sys
import time

import pytest

from tests.cluster.support import WORKER, events_of, flags, results_of, started_head, wait_for
from tests.faults.support import assert_close, assert_same, job_of, train_on, undisturbed
from tests.support import ROOT

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def cluster():
    with started_head() as cluster:
        yield cluster


@pytest.mark.skipif(not importlib.util.find_spec("deepspeed"), reason="needs the deepspeed extra")
def test_deepspeed_job_survives_a_killed_worker_and_gives_the_losses_of_ddp(cluster, shards, tmp_path):
    """The code goes up with --working-dir, and `--out` is relative: the run must outlast Ray's copy."""
    for name in ("tncn_dist", "data_prep", "launch", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    out, longer = cluster.site.home / "tncn/runs/job", {"train.epochs": 3}
    words = ["--data", shards, "--out=runs/job", "--workers=2", "--strategy=deepspeed", *flags(longer)]
    job = cluster.ray_job("submit", f"--working-dir={tmp_path}", "--", "python", "launch/train.py", *words)
    job.until(lambda: events_of(out, "start"), "the workers' start")
    victim, _ = cluster.head.family(WORKER)
    job.until(lambda: events_of(out, "checkpoint"), "a checkpoint")
    victim.kill()

    assert job.finish() == 0, job.output
    assert len(events_of(out, "start")) == 2 and len(events_of(out, "resume")) == 1
    assert results_of(out)["config"]["engine"]["strategy"] == "deepspeed"
    assert_close(results_of(out), undisturbed(2, shards, longer))
    log = job.output[job.output.index("tncn on ") : job.output.index("results in ")]
    assert "Ray has restarted them all" in log and "test MRR" in log
    assert len(log.splitlines()) < 25 and not any(noise in log for noise in ("Traceback", "\r", "\x1b")), log


def test_gpus_that_the_cluster_lacks_are_refused(cluster, shards, tmp_path):
    words = ["--data", shards, "--out", tmp_path / "run", "--gpus=8"]
    at_once, waiting = (
        cluster.site.train(*words, *wait, RAY_ADDRESS=cluster.address) for wait in ([], ["--wait=11"])
    )
    assert at_once.finish() == waiting.finish() == 2
    assert at_once.output == (
        "error: the cluster cannot supply 8 GPU workers: it has 0 GPUs, 0 of them free. "
        "Ask for fewer, or give an autoscaler time with --wait SECONDS. Ray counts the GPUs that "
        "`nvidia-smi` shows at `ray start`, so check the nodes' drivers\n"
    )
    first, second = waiting.output.splitlines()
    assert first == "waiting up to 11 s for 8 GPU workers" and "8 GPU workers within 11 s" in second
    assert not (tmp_path / "run").exists()


def doctor(cluster, *words, **variables):
    command = (sys.executable, "-m", "tncn_dist.cli", "doctor", "--workers=2", *words)
    return cluster.site.start(*command, cwd=ROOT, RAY_ADDRESS=cluster.address, **variables)


def test_the_probe_reaches_every_worker(cluster):
    probe = doctor(cluster, "--steps=0")
    assert probe.finish() == 0, probe.output
    assert re.fullmatch(r"2 workers on .*: CPU .* free\nThe probe found no fault\.\n", probe.output)
    wait_for(lambda: not cluster.head.family("ray::Prober"), "the probe's processes to end", 30)


@pytest.mark.slow
def test_a_failed_collective_is_named_and_debug_output_reaches_the_log(cluster):
    """Gloo stands in for NCCL: it is given an interface that does not exist, and logs from C++."""
    variables = {"GLOO_SOCKET_IFNAME": "nowhere0", "NCCL_DEBUG": "INFO", "TORCH_CPP_LOG_LEVEL": "INFO"}
    words = ("python", "-m", "tncn_dist.cli", "doctor", "--workers=2")
    environment = json.dumps({"env_vars": variables | {"PYTHONPATH": str(ROOT)}})
    job = cluster.ray_job("submit", f"--runtime-env-json={environment}", "--", *words)
    assert job.finish() == 1, job.output
    assert re.search("cannot exchange data .*nowhere0.* Set GLOO_SOCKET_IFNAME", job.output), job.output
    assert re.search(r"\(Prober pid=.*\.cpp", job.output), job.output


@pytest.mark.slow
@pytest.mark.sample
def test_doctor_finds_two_workers_equal_to_one(cluster, tmp_path):
    check = doctor(cluster, f"--scratch={tmp_path}")
    assert check.finish() == 0, check.output
    print(check.output)
    assert "2 workers are" in check.output and "All agree" in check.output
    assert "could not be captured" not in check.output and not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.sample
def test_seeds_run_side_by_side_stop_and_resume(cluster, shards, tmp_path):
    endless = {"train.epochs": 10_000, "train.patience": 10_000}
    words = ["--data", shards, "--out", tmp_path, "--workers=2", "--seeds", 0, 4, "--resume"]
    runs = {seed: tmp_path / f"seed-{seed}" for seed in (0, 4)}
    first = cluster.site.train(*words, *flags(endless), RAY_ADDRESS=cluster.address)
    first.until(lambda: all(events_of(run, "checkpoint") for run in runs.values()), "both checkpoints")
    assert len(cluster.head.family(WORKER)) == 2
    first.process.terminate()
    assert first.finish() == 130 and "Traceback" not in first.output, first.output

    shorter = endless | {
        "train.epochs": max(events_of(run, "progress")[-1]["epoch"] for run in runs.values())
    }
    second = cluster.site.train(*words, *flags(shorter), RAY_ADDRESS=cluster.address)
    assert second.finish() == 0 and "mean of 2 seeds" in second.output, second.output
    for seed, run in runs.items():
        assert_same(results_of(run), undisturbed(1, shards, shorter | {"seed": seed}))


@pytest.mark.slow
@pytest.mark.sample
def test_hung_worker_is_replaced_and_a_stopped_job_saves(cluster, shards, tmp_path):
    endless = {"train.epochs": 10_000, "train.patience": 10_000}
    words = ["--data", shards, "--out", tmp_path, "--workers=2"]
    words += flags(endless | {"faults.timeout_seconds": 20})
    grace = json.dumps({"env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": "120"}})
    options = ("--submission-id=hung", f"--runtime-env-json={grace}")
    job = cluster.ray_job("submit", *options, "--", "python", ROOT / "launch/train.py", *words)
    job.until(lambda: events_of(tmp_path, "checkpoint"), "a checkpoint")
    hung, _ = cluster.head.family(WORKER)
    hung.send_signal(signal.SIGSTOP)
    since = time.time()
    (resumed,) = job.until(lambda: events_of(tmp_path, "resume"), "the restart")
    print(f"training again {resumed['time'] - since:.0f} s after the worker hung")
    assert hung not in cluster.head.family(WORKER)

    assert cluster.ray_job("stop", "hung").finish() == 0
    (stop,) = wait_for(lambda: events_of(tmp_path, "stop"), "the job to stop")
    assert "saved a checkpoint" in stop["message"]
    wait_for(lambda: not cluster.head.family(WORKER), "the workers to end", 30)
    shorter = endless | {"train.epochs": events_of(tmp_path, "progress")[-1]["epoch"]}
    assert_same(train_on(2, job_of(shards, tmp_path, shorter)), undisturbed(2, shards, shorter))


@pytest.mark.slow
def test_run_fails_in_one_line_when_no_restart_is_left(cluster, shards, tmp_path):
    words = ["--data", shards, "--out", tmp_path, "--workers=2", *flags({"faults.max_restarts": 0})]
    job = cluster.site.train(*words, RAY_ADDRESS=cluster.address)
    job.until(lambda: events_of(tmp_path, "checkpoint"), "a checkpoint")
    cluster.head.family(WORKER)[0].kill()
    assert job.finish() == 1 and "Traceback" not in job.output, job.output
    last = job.output.splitlines()[-1]
    assert last.startswith("error: the workers failed more often than faults.max_restarts")
    assert_same(train_on(2, job_of(shards, tmp_path)), undisturbed(2, shards))


@pytest.mark.slow
def test_seeds_on_a_uri_are_evaluated_on_more_workers_than_cores(cluster, shards, tmp_path):
    words = ["--data", f"file://{shards}", "--out", tmp_path.as_uri(), "--workers=1", "--seeds", 0, 4]
    training = cluster.site.train(*words, *flags(), RAY_ADDRESS=cluster.address)
    assert training.finish() == 0 and "mean of 2 seeds" in training.output, training.output
    run = tmp_path / "seed-4"
    assert_same(results_of(run), undisturbed(1, shards, {"seed": 4}))

    words = ["-m", "tncn_dist.cli", "evaluate", "--run", run, "--workers=3", "--json"]
    evaluation = cluster.site.start(sys.executable, *words, cwd=ROOT, RAY_ADDRESS=cluster.address)
    assert evaluation.finish() == 0, evaluation.output
    figures = json.loads(evaluation.output.splitlines()[-1])
    assert (figures["val"], figures["test"]) == (results_of(run)["val"], results_of(run)["test"])
    assert not list(run.glob(".launch-*"))
