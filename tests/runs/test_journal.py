"""The JSON Lines log and the TensorBoard files."""

import struct

import pytest
from pyarrow import fs
from tensorboardX.proto.event_pb2 import Event

import tncn_dist
from tests.faults.support import SETTINGS, log_of
from tncn_dist.data.storage import Folder
from tncn_dist.engine.messages import note
from tncn_dist.errors import RunError
from tncn_dist.runs.journal import Journal


def scalars_of(run):
    """A record is a length, a checksum, an event and another checksum."""
    scalars = {}
    for file in run.glob("tensorboard/events.out.tfevents.*"):
        data = file.read_bytes()
        while data:
            (length,) = struct.unpack_from("<Q", data)
            event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
            for value in event.summary.value:
                scalars.setdefault(value.tag, {})[event.step] = value.simple_value
    return scalars


def test_log_and_scalars_hold_the_results(shards, tmp_path):
    results = tncn_dist.train(shards, tmp_path, settings=SETTINGS, quiet=True)
    log, scalars, epochs = log_of(tmp_path), scalars_of(tmp_path), results["epochs"]
    assert [record["loss"] for record in log if record["event"] == "epoch"] == [e["loss"] for e in epochs]
    assert (log[-1]["event"], log[-1]["test"]) == ("finish", results["test"])
    assert scalars["epoch/loss"] == pytest.approx({e["epoch"]: e["loss"] for e in epochs})
    assert scalars["val/mrr"] == pytest.approx({e["epoch"]: e["val"]["mrr"] for e in epochs})
    assert scalars["test/hits_at_10"] == pytest.approx({results["best_epoch"]: results["test"]["hits@10"]})
    assert max(scalars["train/events_per_second"]) == 22


@pytest.mark.parametrize("is_local", [True, False])
def test_log_goes_on_after_a_line_that_was_cut_short(tmp_path, is_local):
    """To the journal, a file system that is not the plain local one stands for an object store."""
    (tmp_path / "run").mkdir()
    (tmp_path / "run/log.jsonl").write_text('{"event": "note", "message": "first"}\n{"event": "prog')
    store = Folder(fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem()), "run", "store://run")
    with pytest.raises(RunError), Journal(Folder.at(tmp_path / "run") if is_local else store) as journal:
        journal.write(note("second"))
        journal.write({"event": "epoch", "epoch": 1, "loss": 0.5, "val": {}})
        assert scalars_of(tmp_path / "run") == {"epoch/loss": {1: 0.5}}
        raise RunError("the cause")
    messages = [record.get("message") for record in log_of(tmp_path / "run")]
    assert messages == ["first", "second", None, "the cause"]
    assert journal.local.exists() == is_local


def test_log_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(RunError, match=r"cannot write .*log\.jsonl"), Journal(Folder.at(tmp_path)) as journal:
        (tmp_path / "log.jsonl").unlink()
        (tmp_path / "log.jsonl").mkdir()
        journal.write(note("lost"))
