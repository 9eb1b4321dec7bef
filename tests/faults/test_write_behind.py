"""Snapshots that are written in the background hold what they would hold otherwise, and lose nothing."""

import errno
import os
import threading
from concurrent.futures import Future
from unittest import mock

import pytest

from tests.faults.support import Recorder, assert_same, checkpoints_of, job_of, train, train_on, undisturbed
from tests.support import CPU, on_workers
from tncn_dist.data.storage import Folder
from tncn_dist.driver import ray_cluster
from tncn_dist.driver.ray_mailbox import Outcome
from tncn_dist.engine import loop
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import STILL_SAVING
from tncn_dist.engine.training import Trainer
from tncn_dist.errors import RunError
from tncn_dist.runs import tensor_file
from tncn_dist.runs.tensor_file import TensorFile

BEHIND = {"faults.write_behind": True, "faults.checkpoint_steps": 0}


def contents(out):
    """The checksums of all tensors, by file."""
    return {
        file.relative_to(out): TensorFile(Folder.at(file.parent), file.name).entries
        for file in out.rglob("*.tensors")
    }


def test_the_run_goes_on_during_a_write_and_the_files_are_the_same(shards, tmp_path, monkeypatch):
    plain, behind, moved_on, overtaken = Recorder(), Recorder(), threading.Event(), []
    loop.train(job_of(shards, tmp_path / "plain", BEHIND | {"faults.write_behind": False}), Group(CPU), plain)
    write, take = tensor_file.write, loop.Checkpoints.save_snapshot

    def held_back(folder, name, *args):
        if name.startswith("epoch-"):
            overtaken.append(moved_on.wait(30))
        write(folder, name, *args)

    def taking(checkpoints, *args, **options):
        checkpoints.first_worker.settle()
        moved_on.clear()
        take(checkpoints, *args, **options)

    def announcing(step):
        return lambda *args: (step(*args), moved_on.set())[0]

    monkeypatch.setattr(tensor_file, "write", held_back)
    monkeypatch.setattr(loop.Checkpoints, "save_snapshot", taking)
    for owner in (Trainer, Evaluator):
        monkeypatch.setattr(owner, "step", announcing(owner.step))
    # The last epoch must be the best, or the test would wait for its snapshot before any further step.
    results = loop.train(job_of(shards, tmp_path / "behind", BEHIND), Group(CPU), behind)
    assert results["best_epoch"] == 2 and overtaken == [True] * 4
    assert contents(tmp_path / "behind") == contents(tmp_path / "plain")
    for event in ("checkpoint", "snapshot"):
        assert len(behind.of(event)) == len(plain.of(event)) > 1


def failing_snapshot(group, job):
    write = tensor_file.write

    def until_full(folder, name, *args):
        if name == "epoch-0002-validated.tensors":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(folder, name, *args)

    tensor_file.write = until_full
    return train(group, job)


def test_a_failed_write_reaches_all_workers_and_no_checkpoint_follows_it(shards, tmp_path):
    job = job_of(shards, tmp_path, BEHIND | {"faults.keep_checkpoints": 1})
    for outcome in on_workers(2, failing_snapshot, job):
        assert isinstance(outcome, RunError) and "No space left" in str(outcome), outcome
    assert [file.parent.name for file in checkpoints_of(tmp_path)] == ["checkpoint-000001"]
    assert not (tmp_path / "results.json").exists()
    results = train_on(2, job)
    assert results["resumed"][0]["epoch"] == 2
    assert_same(results, undisturbed(2, shards))


def test_a_run_that_fails_still_keeps_the_checkpoint_that_was_on_its_way(shards, tmp_path, monkeypatch):
    write, step, channel = tensor_file.write, Trainer.step, Recorder(STILL_SAVING)

    def held_back(folder, name, *args):
        assert "validated" not in name or channel.stop.wait(30)
        write(folder, name, *args)

    def failing(trainer, events, epoch, number):
        if epoch == 2:
            raise RunError("a fault")
        return step(trainer, events, epoch, number)

    monkeypatch.setattr(tensor_file, "write", held_back)
    monkeypatch.setattr(Trainer, "step", failing)
    with pytest.raises(RunError, match="a fault"):
        loop.train(job_of(shards, tmp_path, BEHIND), Group(CPU), channel)
    assert len(checkpoints_of(tmp_path)) == 1


@pytest.mark.parametrize(("said", "polls"), [([], 1), ([STILL_SAVING], 4)])
def test_the_driver_outwaits_worker_0_only_if_that_is_still_saving(said, polls, monkeypatch):
    """Another worker has given the outcome. Worker 0 ends after the third poll."""
    fit, answers = Future(), []

    def collect(*args, **options):
        answers.append(([] if answers else said, Outcome(error=RunError("a fault"))))
        if len(answers) == 3:
            fit.set_result(None)
        return answers[-1]

    monkeypatch.setattr(ray_cluster, "WIND_DOWN_SECONDS", -1)
    monkeypatch.setattr(ray_cluster.ray, "get", collect)
    with pytest.raises(RunError, match="a fault"):
        ray_cluster._follow(fit, mock.Mock(), lambda record: None, mock.Mock(at_once=False), 60)
    assert len(answers) == polls
