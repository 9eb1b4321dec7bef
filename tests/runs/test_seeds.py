"""Seeds side by side. Each seed's workers are stood in for by the thread that drives them."""

import contextlib
import signal
import threading
from dataclasses import replace

import pytest

import tncn_dist
from tests.faults.support import SETTINGS, assert_same, log_of, undisturbed
from tests.runs.test_resume import signal_at
from tncn_dist.config.fields import Resources
from tncn_dist.driver import launch
from tncn_dist.driver.seeds import divided
from tncn_dist.errors import Interrupted, RunError
from tncn_dist.runs.folder import StoredRun

ONE_EPOCH = {"train.epochs": 1}


@pytest.mark.parametrize(
    ("workers", "batch_size", "seeds", "together", "each"),
    [(8, 200, 8, 8, 1), (8, 200, 20, 8, 1), (8, 200, 3, 3, 2), (8, 3200, 5, 4, 2), (8, 12800, 5, 1, 8),
     (2, 12800, 5, 1, 2), (8, 200, 1, 1, 8), (8, 200, 0, 1, 8), (0, 200, 3, 1, 0)],
)  # fmt: skip
def test_only_idle_workers_go_to_other_seeds(workers, batch_size, seeds, together, each):
    assert divided(Resources(workers), batch_size, seeds) == Resources(each, side_by_side=together)


@pytest.fixture
def train(shards, tmp_path, monkeypatch):
    """No launch goes on before `together` have begun. They then take turns, as they share this process."""
    real, turn = launch.launch, threading.Lock()
    monkeypatch.setattr(launch, "cluster", contextlib.nullcontext)

    def train(together, failing=None):
        begun = threading.Barrier(together, timeout=60)

        def in_thread(task, job, resources, listener, storage):
            begun.wait()
            if job.config.seed == failing:
                raise RunError("the cause")
            with turn:
                return real(task, job, replace(resources, workers=0), listener, storage)

        monkeypatch.setattr(launch, "launch", in_thread)
        options = {"settings": SETTINGS | ONE_EPOCH, "seeds": [0, 4], "workers": 2, "resume": True}
        return tncn_dist.train(shards, tmp_path, **options)

    return train


def assert_as_one_after_another(shards, out):
    for seed in (0, 4):
        results = StoredRun.open(out / f"seed-{seed}").results()
        assert_same(results, undisturbed(1, shards, ONE_EPOCH | {"seed": seed}))


def test_a_signal_stops_all_and_they_resume_side_by_side(train, shards, tmp_path, monkeypatch, capsys):
    signal_at(monkeypatch, signal.SIGTERM, event="progress")
    with pytest.raises(Interrupted, match="--resume"):
        train(together=2)
    assert [log_of(tmp_path / f"seed-{seed}")[-1]["event"] for seed in (0, 4)] == ["stop", "stop"]
    assert train(together=2)["seeds"] == [0, 4]
    assert_as_one_after_another(shards, tmp_path)
    printed = capsys.readouterr().err
    assert "seed 0: resuming at" in printed and "seed 4: epoch 1" in printed


def test_a_seed_that_fails_stops_the_others_and_is_the_error(train, shards, tmp_path):
    with pytest.raises(RunError, match="the cause"):
        train(together=2, failing=4)
    assert not (tmp_path / "seed-0/results.json").exists()
    train(together=2)
    assert_as_one_after_another(shards, tmp_path)
