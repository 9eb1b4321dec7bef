"""The worker count changes the time, not the result. Dropout is on throughout."""

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from tests.support import info_of, new_trainer, on_workers, random_events, small_config
from tncn_dist.engine import loop
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.runs.folder import Job

CASES = {
    "tncn": {},
    "0-2 ns": {"model.cn_hops": "0-2", "protocol": "ns"},
    "plus": {"model.name": "tncn-plus", "train.history_every": 10},
    "few nodes": {"engine.shapes": "fixed", "train.batch_size": 41},
    "fixed shapes": {
        "model.name": "tncn-plus",
        "model.cn_hops": "0-2",
        "engine.shapes": "fixed",
        "train.batch_size": 41,
        "train.history_every": 10,
    },
}
RUNS = {
    **{name: CASES[name] for name in ("tncn", "0-2 ns", "plus")},
    "divided reading": {"engine.shapes": "fixed"},
    "static holdout": {"engine.shapes": "fixed", "train.holdout": 0.1},
    "ap": {"eval.metric": "ap", "train.holdout": 0.1},
}
SIZES = [40, 37, 2, 41, 1, 30, 1]  # uneven slices, and empty ones


def first_steps(group, settings):
    trainer, events, start = (
        new_trainer(small_config(settings), info_of(40), group),
        random_events(0, 200, 40),
        0,
    )
    seen = {}
    for step, size in enumerate(SIZES):
        loss = trainer.step(events[start : start + size], 1, step)
        group.sum_(loss)
        seen |= {f"loss {step}": loss, f"gradient {step}": trainer.optimizer.gradient.clone()}
        start += size
    weights = parameters_to_vector(trainer.model.parameters()).detach()
    return seen | trainer.history.state_dict() | trainer.tables.state_dict() | {"weights": weights}


def everything(group, shards, out):
    steps = {name: first_steps(group, settings) for name, settings in CASES.items()}
    jobs = {
        name: Job(shards, f"{out}/{name}", small_config(s | {"train.epochs": 1})) for name, s in RUNS.items()
    }
    return steps, {name: loop.train(job, group, DirectChannel()) for name, job in jobs.items()}


@pytest.fixture(scope="module")
def outcomes(shards, tmp_path_factory):
    found = {
        size: on_workers(size, everything, shards, tmp_path_factory.mktemp("runs")) for size in (1, 2, 3)
    }
    assert all(isinstance(outcome, tuple) for workers in found.values() for outcome in workers), found
    return found


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("case", CASES)
def test_first_steps_agree_and_replicas_are_identical(outcomes, case, size):
    one, (first, *others) = outcomes[1][0][0][case], (worker[0][case] for worker in outcomes[size])
    assert one["gradient 6"].abs().max() > 1e-3
    torch.testing.assert_close(first, one, rtol=1e-4, atol=1e-5)
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("case", RUNS)
def test_whole_runs_agree(outcomes, case, size):
    one, many = (outcomes[n][0][1][case] for n in (1, size))
    assert many["epochs"][0]["loss"] == pytest.approx(one["epochs"][0]["loss"], rel=1e-5)
    for split in ("val", "test"):
        metric = "ap" if case == "ap" else "mrr"
        assert many[split][metric] == pytest.approx(one[split][metric], abs=0.002)
        assert many[split]["events"] == one["data"]["events"][split]
