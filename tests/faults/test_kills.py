"""SIGKILL at seeded random moments never changes what a run finds."""

import os
import random
import shutil
import signal
import sys

import pytest

import tncn_dist
from tests.faults.support import (
    SETTINGS,
    assert_close,
    assert_same,
    job_of,
    train,
    train_on,
    undisturbed,
)
from tests.support import start_workers
from tncn_dist.engine.checkpoints import Checkpoints
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.training import Trainer
from tncn_dist.runs import tensor_file

#: The function that a kill falls into, and which of its calls may be hit: all after the first checkpoint.
STAGES = {
    "training": (Trainer, "step", range(4, 22)),
    "validation": (Evaluator, "step", range(1, 10)),
    "writing": (tensor_file, "write", range(1, 13)),
    "saving": (Checkpoints, "save", range(1, 11)),
    "test": (Evaluator, "step", range(10, 15)),
}
MODELS = {
    "tncn": {},
    "plus": {"model.name": "tncn-plus", "faults.write_behind": True},
    "ap": {"eval.metric": "ap", "train.holdout": 0.1},
}
VICTIMS = ("worker-0", "driver", "worker-1", "worker-0")


def doom(stage, seed):
    """Kill this process inside one call of the stage, after a random share of the calls that it makes."""
    (owner, name, turns), rng = STAGES[stage], random.Random(seed)
    function, turn, share, lengths = getattr(owner, name), rng.choice(turns), rng.random(), []

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def doomed(*args):
        is_turn = len(lengths) == turn
        limit = share * min(lengths) if is_turn else float("inf")
        lengths.append(0)

        def count(*_):
            lengths[-1] += 1
            if lengths[-1] > limit:
                die()

        sys.setprofile(count)
        try:
            return function(*args)
        finally:
            sys.setprofile(None)
            if is_turn:
                die()

    setattr(owner, name, doomed)


def doomed_worker(group, job, victim, stage, seed):
    if group.rank == victim:
        doom(stage, seed)
    return train(group, job)


def doomed_driver(_, shards, out, settings, stage, seed):
    doom(stage, seed)
    return tncn_dist.train(shards, out, settings=settings, threads=1, quiet=True)


def case(seed):
    stage, victim, model = list(STAGES)[seed % 5], VICTIMS[seed % 4], list(MODELS)[seed % 3]
    victim = "worker-0" if (stage, victim) == ("writing", "worker-1") else victim  # only worker 0 writes
    marks = [pytest.mark.slow] * (seed >= 5)
    return pytest.param(seed, stage, victim, model, id=f"{seed}-{stage}-{victim}-{model}", marks=marks)


@pytest.mark.parametrize(("seed", "stage", "victim", "model"), [case(seed) for seed in range(20)])
def test_killed_run_ends_as_an_undisturbed_one(shards, tmp_path, seed, stage, victim, model):
    out, copy, settings = tmp_path / "run", tmp_path / "copy", MODELS[model]
    size, rank = (1, 0) if victim == "driver" else (2, int(victim[-1]))
    if victim == "driver":
        processes = start_workers(1, tmp_path, doomed_driver, shards, out, SETTINGS | settings, stage, seed)
    else:
        processes = start_workers(
            2, tmp_path, doomed_worker, job_of(shards, out, settings), rank, stage, seed
        )
    for process in processes:
        process.join(120)
        process.kill()
    assert processes[rank].exitcode == -signal.SIGKILL
    assert not (tmp_path / str(rank)).exists() and not (out / "results.json").exists()
    shutil.copytree(out, copy)

    expected = undisturbed(size, shards, settings)
    if victim == "driver":
        assert_same(tncn_dist.train(out=out, resume=True, threads=1, quiet=True), expected)
    else:
        assert_same(train_on(size, job_of(shards, out, settings)), expected)
    assert not list(out.rglob("*.partial"))

    elsewhere = train_on(3 if seed % 2 else 3 - size, job_of(shards, copy, settings))
    assert len(elsewhere["resumed"]) == 1
    assert_close(elsewhere, expected)
