import json

import pytest
import torch

from benchmarks import peers
from benchmarks.arithmetic import Meter
from tests.support import SMALL
from tncn_dist.config.fields import Config
from tncn_dist.data.shards import Shards
from tncn_dist.errors import UserError


class Recorder:
    def __init__(self):
        self.calls = []

    def __getattr__(self, name):
        return lambda batches=(None,): self.calls.extend((name, batch) for batch in batches) or 0.0


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_all_systems_run_and_the_last_line_is_json(shards, capsys, monkeypatch):
    pytest.importorskip("tgm")
    monkeypatch.setattr(peers, "peak_flops", lambda: 1e11)
    flags = "--train-events 200 --eval-events 20 --rounds 1 --warm-batches 1 --set eval.batch_size=20"
    peers.main(["--data", shards, *flags.split(), *(f"{key}={value}" for key, value in SMALL.items())])
    figures = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert figures["timed_events"] == {"train": 200, "eval": 20}
    for phase in peers.PHASES:
        rates, profile = figures[f"{phase}_events_per_second"], figures["profile"][phase]
        assert list(rates) == [peers.OURS, peers.OURS_0_2, peers.TGM, peers.PYG]
        assert figures[f"{phase}_ratio"] == pytest.approx(rates[peers.OURS] / rates[peers.TGM])
        assert profile["flops_per_event"] > 0 and "matrix products" in profile["time"]


@pytest.mark.parametrize(("events", "rounds"), [(600, 3), (1, 5), (10**9, 1), (10**9, 4)])
def test_every_system_gets_each_training_batch_once_before_evaluation(shards, events, rounds):
    manifest, systems = Shards(shards).manifest, {"a": Recorder(), "b": Recorder()}
    schedule = peers.Schedule.of(manifest, Config(), {"train": events, "eval": events}, rounds, 1)
    peers.race(systems, schedule)
    calls = systems["a"].calls
    end = calls.index(("finish_training", None))
    assert calls == systems["b"].calls
    assert [batch for _, batch in calls[:end]] == list(range(-(-manifest.train_end // 200)))
    assert calls[end + 1 :] == [("evaluate", 0), ("evaluate", 1)]
    assert schedule.stretches["train"][-1].stop * 200 > manifest.train_end / 2


def test_operations_are_counted_in_place_too():
    meter, left, right = Meter(), torch.ones(3, 5), torch.ones(5, 7)
    with meter.counting():
        (left @ right).addmm_(left, right)
    assert meter.flops == 2 * (2 * 3 * 5 * 7)


@pytest.mark.parametrize(
    ("flags", "message"), [("--rounds 0", "at least 1"), ("--set model.name=recency", "model.name")]
)
def test_mistakes_are_named(shards, flags, message):
    with pytest.raises(UserError, match=message):
        peers.main(["--data", shards, *flags.split()])
