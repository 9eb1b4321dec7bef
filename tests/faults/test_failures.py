"""Each fault stops the run with its cause, and leaves a checkpoint that gives the undisturbed result."""

import contextlib
import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from data_prep.shards import parts
from tests.faults.support import (
    SETTINGS,
    Recorder,
    assert_same,
    checkpoints_of,
    flip_byte,
    job_of,
    train,
    train_on,
    train_until,
    undisturbed,
)
from tests.support import CPU, ROOT, make_shards, on_workers, random_events, start_workers
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder
from tncn_dist.engine import loop
from tncn_dist.engine.group import Group, PeerError
from tncn_dist.engine.training import Trainer
from tncn_dist.errors import DataError, Interrupted, RunError
from tncn_dist.model.tncn import TNCN


def on_call(owner, name, turn, change):
    """Pass the result of one call of a method, and the method's object, through `change`."""
    method, calls = getattr(owner, name), itertools.count(1)

    def changed(self, *args):
        result = method(self, *args)
        return change(self, result) if next(calls) == turn else result

    setattr(owner, name, changed)


def drift_weight(trainer, loss):
    weight = next(trainer.model.parameters()).data.view(-1)
    weight[0] = torch.nextafter(weight[0], weight[0] + 1)
    return loss


def drift_memory(trainer, loss):
    trainer.history.memory.vectors[-1, 0] += 1e-3
    return loss


def nan_score(_, scores):
    scores = scores.clone()
    scores[0, 0] = torch.nan
    return scores


FAULTS = {
    "weight drift": (Trainer, "step", 5, drift_weight, "weights have drifted apart"),
    "memory drift": (Trainer, "step", 6, drift_memory, "drifted apart in history.memory"),
    "loss": (Trainer, "loss", 5, lambda _, loss: loss + torch.inf, "the loss or a weight is not finite"),
    "gradient": (Trainer, "loss", 6, lambda _, loss: loss * torch.nan, "the loss or a weight is not finite"),
    "score": (TNCN, "score", 2, nan_score, "a score is not finite (epoch 1, val"),
}


def faulty_worker(group, job, fault):
    if group.rank == 1:
        on_call(*FAULTS[fault][:4])
    return train(group, job)


def assert_resumes(workers, shards, out):
    results = train_on(workers, job_of(shards, out))
    assert len(results["resumed"]) == 1
    assert_same(results, undisturbed(workers, shards))


@pytest.mark.parametrize("fault", FAULTS)
def test_fault_on_one_worker_stops_all_with_its_cause(shards, tmp_path, fault):
    for outcome in on_workers(2, faulty_worker, job_of(shards, tmp_path), fault):
        assert isinstance(outcome, RunError) and FAULTS[fault][4] in str(outcome), outcome
    assert_resumes(2, shards, tmp_path)


def filling_worker(group, job):
    writing, calls = Folder.writing, itertools.count(1)

    @contextlib.contextmanager
    def until_full(folder, name, **options):
        with writing(folder, name, **options) as file:
            yield file
            if next(calls) == 3:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Folder.writing = until_full
    return train(group, job)


def test_full_disk_reaches_the_workers_that_do_not_write(shards, tmp_path):
    for outcome in on_workers(2, filling_worker, job_of(shards, tmp_path)):
        assert isinstance(outcome, RunError), outcome
        assert "checkpoint-000003/state.tensors" in str(outcome) and "No space left" in str(outcome)
    assert len(checkpoints_of(tmp_path)) == 2 and not list(tmp_path.rglob("*.partial"))
    assert_resumes(2, shards, tmp_path)


def test_really_full_disk(shards, tmp_path):
    """The disk is a tmpfs in a mount namespace of the test's own, with room for about two checkpoints."""
    private = ["unshare", "--mount", "--map-root-user"]
    mount = ["mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if not shutil.which("unshare") or subprocess.run([*private, *mount], capture_output=True).returncode:
        pytest.skip("needs the right to make a mount namespace")
    train_until(job_of(shards, tmp_path / "measured"), 1, "train")
    size = 5 * checkpoints_of(tmp_path / "measured")[-1].stat().st_size // 2 + 32_000
    (tmp_path / "disk").mkdir()
    script = (
        f'mount -t tmpfs -o size={size} tmpfs disk && "$@"; status=$?; cp -r disk/run saved; exit $status'
    )
    command = [sys.executable, ROOT / "launch/train.py", "--data", shards, "--out", "disk/run", "--threads=1"]
    command += ["--set", *(f"{key}={value}" for key, value in SETTINGS.items())]
    done = subprocess.run(
        [*private, "sh", "-c", script, "sh", *command],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    assert done.stderr.splitlines()[-1].startswith("error: cannot write") and "No space left" in done.stderr
    assert_resumes(1, shards, tmp_path / "saved")


def failing_peer(group, job, number, folder):
    def fail(*_):
        Path(folder, "failed").write_text(str(time.time()))
        os.kill(os.getpid(), number)

    if group.rank == 1:
        on_call(Trainer, "step", 5, fail)
    try:
        return train(group, job)
    except RuntimeError as error:
        waited = time.time() - float(Path(folder, "failed").read_text())
        Path(folder, "noticed").write_text(f"{waited} {type(error).__name__} {error}")


def lose_peer(job, number, folder, timeout):
    """How long worker 0 waited for a worker that got the signal, and the name and text of its error."""
    survivor, victim = start_workers(2, folder, failing_peer, job, number, folder, timeout=timeout)
    survivor.join(120)
    survivor.kill()
    victim.kill()
    waited, name, text = Path(folder, "noticed").read_text().split(" ", 2)
    return float(waited), name, text


@pytest.mark.parametrize(
    ("number", "timeout", "limit"),
    [pytest.param(signal.SIGKILL, 60, 10, id="dead"), pytest.param(signal.SIGSTOP, 8, 18, id="hung")],
)
def test_lost_peer_gives_an_error_in_time(shards, tmp_path, number, timeout, limit):
    waited, name, text = lose_peer(job_of(shards, tmp_path / "run"), number, tmp_path, timeout)
    assert name == PeerError.__name__ and "worker 0 lost a peer" in text
    assert waited < limit and (waited > timeout / 2) == (number == signal.SIGSTOP)
    assert_resumes(2, shards, tmp_path / "run")


@pytest.fixture(scope="module")
def many_shards(tmp_path_factory):
    """The stream of the `shards` fixture, in files of 250 events."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "PART_BYTES", 6000)
        folder = make_shards(tmp_path_factory.mktemp("many") / "shards", random_events(0, 3000, 120))
    assert len(Manifest.load(Folder.at(folder)).events) == 12
    return folder


def slow_reader(group, job):
    """Every other file is slow, and not the same ones on both workers."""
    read, calls = Shards._read, itertools.count(group.rank)

    def slowly(self, *part):
        time.sleep(0.04 * (next(calls) % 2))
        return read(self, *part)

    Shards._read = slowly
    return train(group, job)


def test_event_order_holds_however_slowly_a_shard_loads(shards, many_shards, tmp_path):
    for results in on_workers(2, slow_reader, job_of(many_shards, tmp_path)):
        assert_same(results, undisturbed(2, shards))


@pytest.mark.parametrize(("kind", "index"), [("events", 6), ("negatives", -1), ("nodes", 0)])
@pytest.mark.parametrize(("harm", "cause"), [(flip_byte, "is damaged"), (os.remove, "is missing")])
def test_bad_shard_is_named(shards, many_shards, tmp_path, kind, index, harm, cause):
    data, out = shutil.copytree(many_shards, tmp_path / "shards"), tmp_path / "run"
    train_until(job_of(data, out), 1, "train")
    part = getattr(Manifest.load(Folder.at(data)), kind)[index]
    harm(data / part.path)
    with pytest.raises(DataError, match=f"{part.path} {cause}"):
        train_on(1, job_of(data, out))
    assert not (out / "results.json").exists()
    assert_same(train_on(1, job_of(many_shards, out)), undisturbed(1, shards))


def cut_short(file):
    os.truncate(file, file.stat().st_size // 2)


@pytest.mark.parametrize("harm", [flip_byte, cut_short, lambda file: flip_byte(file, 0.999)])
def test_damaged_checkpoint_falls_back_with_a_warning(shards, tmp_path, harm):
    job = job_of(shards, tmp_path)
    train_until(job, 2, "val")
    newest = checkpoints_of(tmp_path)[-1]
    harm(newest)
    channel = Recorder({"event": "checkpoint"})
    with contextlib.suppress(Interrupted):
        loop.train(job, Group(CPU), channel)
    assert [str(newest) in record["message"] for record in channel.of("warning")] == [True]
    assert [(record["epoch"], record["phase"]) for record in channel.of("resume")] == [(2, "train")]
    assert not newest.exists()  # it does not count as one of those that are kept
    assert_resumes(1, shards, tmp_path)


def test_all_workers_refuse_when_no_checkpoint_is_whole(shards, tmp_path):
    job = job_of(shards, tmp_path)
    train_until(job, 1, "val")
    files = checkpoints_of(tmp_path)
    for file in files:
        flip_byte(file)
    for outcome in on_workers(2, train, job):
        assert isinstance(outcome, DataError) and "no checkpoint is whole" in str(outcome), outcome
    assert checkpoints_of(tmp_path) == files
