"""Short runs with many checkpoints, and the comparison of two runs."""

import functools
import json
import tempfile
from pathlib import Path

import pytest

from tests.support import CPU, SMALL, on_workers, small_config
from tncn_dist.engine import loop
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.errors import Interrupted
from tncn_dist.runs.folder import Job

#: On the `shards` fixture: 11 training, 5 validation and 5 test batches, with checkpoints inside each pass.
OFTEN = {"train.batch_size": 200, "eval.batch_size": 100, "faults.checkpoint_steps": 3}
SETTINGS = SMALL | OFTEN


def job_of(shards, out, settings=None):
    return Job(str(shards), str(out), small_config(OFTEN | (settings or {})))


class Recorder(DirectChannel):
    """Keeps the records, and asks for a stop once one of them has the fields of `stop_after`."""

    def __init__(self, stop_after=None):
        super().__init__()
        self.records, self.stop_after = [], stop_after

    def emit(self, record):
        self.records.append(record)
        if self.stop_after is not None and self.stop_after.items() <= record.items():
            self.stop.set()

    def of(self, event):
        return [record for record in self.records if record["event"] == event]


def train(group, job):
    """The results, and the position that the run resumed at, if it did."""
    channel = Recorder()
    return loop.train(job, group, channel) | {"resumed": channel.of("resume")}


def train_on(workers, job):
    if workers == 1:
        return train(Group(CPU), job)
    outcomes = on_workers(workers, train, job)
    assert all(isinstance(outcome, dict) for outcome in outcomes), outcomes
    return outcomes[0]


def train_until(job, epoch, phase, group=None):
    """Leave a run that has stopped inside the given pass."""
    with pytest.raises(Interrupted):
        channel = Recorder({"event": "progress", "epoch": epoch, "phase": phase})
        loop.train(job, group or Group(CPU), channel)


@functools.cache
def _undisturbed(workers, shards, settings):
    with tempfile.TemporaryDirectory() as out:
        return train_on(workers, job_of(shards, out, json.loads(settings) | {"faults.checkpoint_steps": 0}))


def undisturbed(workers, shards, settings=None):
    """The results of a run that neither stops nor saves inside an epoch."""
    return _undisturbed(workers, str(shards), json.dumps(settings or {}, sort_keys=True))


def figures(results):
    """All that a run found, without its timings."""
    epochs = [{key: epoch[key] for key in ("epoch", "loss", "val")} for epoch in results["epochs"]]
    return {"epochs": epochs, **{key: results[key] for key in ("best_epoch", "val", "test")}}


def assert_same(results, expected):
    assert figures(results) == figures(expected)


def assert_close(results, expected):
    """Within float rounding, which can also swap a few near ties among some hundred events."""
    losses, wanted = ([epoch["loss"] for epoch in run["epochs"]] for run in (results, expected))
    assert losses == pytest.approx(wanted, rel=1e-5)
    metric = "ap" if "ap" in expected["test"] else "mrr"
    for split in ("val", "test"):
        assert results[split]["events"] == expected[split]["events"]
        assert results[split][metric] == pytest.approx(expected[split][metric], abs=1e-3)


def checkpoints_of(out):
    return sorted(Path(out).glob("checkpoints/checkpoint-*/state.tensors"))


def log_of(out):
    """The whole lines of a run's log, which may still be growing."""
    log = Path(out, "log.jsonl")
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]] if log.exists() else []


def flip_byte(file, where=0.3):
    content = bytearray(Path(file).read_bytes())
    content[int(len(content) * where)] ^= 0x10
    Path(file).write_bytes(content)
