"""DeepSpeed gives the results of DDP, and survives the same faults."""

import importlib.util
import re
import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.faults.support import assert_close, assert_same, job_of, train, train_on, train_until, undisturbed
from tests.faults.test_failures import lose_peer
from tests.faults.test_kills import doomed_worker
from tests.support import on_workers
from tncn_dist.config.loading import deepspeed_settings
from tncn_dist.data.events import Scales
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder
from tncn_dist.runs.folder import INITIAL
from tncn_dist.runs.origin import Origin
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.runs.weights import Weights, weights_in

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("deepspeed"), reason="needs the deepspeed extra")
BF16, PLUS = {"engine.precision": "bf16"}, {"model.name": "tncn-plus"}


def zero(stage):
    return {"engine.strategy": "deepspeed", "engine.deepspeed_config": f"zero{stage}"}


def train_all(group, jobs):
    """One import of DeepSpeed serves all the jobs."""
    results = {name: train(group, job) for name, job in jobs.items()}
    return results | {"reads": {stage: numbers_read(group, stage) for stage in (0, 1, 2)}}


def numbers_read(group, stage):
    """The values of the gradient that a step reads on the host. On a GPU each would be a wait."""
    from tncn_dist.engine.deepspeed_adam import DeepSpeedAdam

    read, model = [], torch.nn.Linear(4, 4)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **(kwargs or {}))
            is_count = any(args and args[0] is state["step"] for state in optimizer.adam.state.values())
            if operator is torch.ops.aten._local_scalar_dense.default and not is_count:
                read.append(result)
            return result

    optimizer = DeepSpeedAdam(model, group, (0.9, 0.999), deepspeed_settings(f"zero{stage}"))
    with Watch():
        optimizer.step(model(torch.ones(4)).sum(), 0.1)
    return read


def warm_job(shards, out, earlier, settings):
    job, file = job_of(shards, out, settings), TensorFile(Folder.at(earlier) / "model", "final.tensors")
    info = Shards(shards).info
    Weights(weights_in(file), info.num_nodes, np.arange(info.num_nodes)).write(
        Folder.at(out) / "model", INITIAL
    )
    scales = Scales(info.train_events, info.train_span, info.edge_mean, info.edge_std, (), ())
    return replace(job, origin=Origin(str(earlier), "", None, scales))


@pytest.fixture(scope="module")
def runs(shards, tmp_path_factory):
    """Whole runs, and continuations of a ZeRO 2 run that was killed and of a DDP run that was stopped."""
    root = tmp_path_factory.mktemp("deepspeed")
    survivor, victim = on_workers(
        2, doomed_worker, job_of(shards, root / "killed", zero(2)), 1, "training", 0
    )
    assert isinstance(survivor, RuntimeError) and victim is None, survivor
    train_until(job_of(shards, root / "from-ddp"), 2, "train")
    for name in ("same", "to-zero0", "to-ddp", "to-three"):
        shutil.copytree(root / "killed", root / name)
    settings = {f"zero{stage}": zero(stage) for stage in range(3)}
    settings |= {"bf16": zero(1) | BF16, "plus": zero(2) | PLUS}
    settings |= {"same": zero(2), "to-zero0": zero(0), "from-ddp": zero(1)}
    jobs = {name: job_of(shards, root / name, s) for name, s in settings.items()}
    train_on(1, job_of(shards, root / "earlier", {"train.epochs": 1}))
    for name, strategy in {"warm-zero2": zero(2), "warm-ddp": {}}.items():
        jobs[name] = warm_job(shards, root / name, root / "earlier", strategy | {"train.epochs": 1})
    outcomes = on_workers(2, train_all, jobs)
    assert isinstance(outcomes[0], dict), outcomes
    return outcomes[0] | {"root": root}


@pytest.mark.parametrize("stage", range(3))
def test_zero_gives_the_losses_of_ddp(shards, runs, stage):
    assert_close(runs[f"zero{stage}"], undisturbed(2, shards))


def test_zero_trains_on_from_the_weights_of_an_earlier_run(runs):
    assert_close(runs["warm-zero2"], runs["warm-ddp"])
    assert runs["warm-zero2"]["epochs"][0]["loss"] < runs["zero2"]["epochs"][0]["loss"]


def test_no_step_waits_for_the_device(runs):
    assert runs["reads"] == {0: [], 1: [], 2: []}


def test_tncn_plus_gives_the_losses_of_ddp(shards, runs):
    assert_close(runs["plus"], undisturbed(2, shards, PLUS))


def test_bf16_gives_the_losses_of_ddp_in_bf16(shards, runs):
    assert_close(runs["bf16"], undisturbed(2, shards, BF16))
    assert runs["bf16"]["epochs"][0]["loss"] != runs["zero1"]["epochs"][0]["loss"]


def test_killed_run_resumes_exactly(runs):
    assert runs["same"]["resumed"][0]["batches"]
    assert_same(runs["same"], runs["zero2"])


@pytest.mark.parametrize("name", ["to-zero0", "from-ddp"])
def test_resumes_under_another_strategy(shards, runs, name):
    assert runs[name]["resumed"][0]["batches"]
    assert_close(runs[name], undisturbed(2, shards))


@pytest.mark.parametrize(
    ("name", "workers", "settings"),
    [("to-ddp", 1, {}), pytest.param("to-three", 3, zero(1), marks=pytest.mark.slow)],
)
def test_resumes_on_another_worker_count(shards, runs, name, workers, settings):
    results = train_on(workers, job_of(shards, runs["root"] / name, settings))
    assert results["resumed"][0]["batches"]
    assert_close(results, undisturbed(2, shards))


@pytest.mark.slow
@pytest.mark.sample
def test_hung_peer_is_given_up_inside_deepspeed(shards, tmp_path):
    waited, _, text = lose_peer(job_of(shards, tmp_path / "run", zero(2)), signal.SIGSTOP, tmp_path, 20)
    assert 19 < waited < 50 and re.search("Timed out|timeout", text)
