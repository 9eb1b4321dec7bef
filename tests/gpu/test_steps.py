"""Steps on one GPU: they give a CPU's values, and a steady one is a single replay that nothing waits for."""

import contextlib

import pytest
import torch

from tests.gpu.support import CUDA, UNFUSED, watching
from tests.support import CPU, make_shards, random_events, small_config, tracing
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.static.inputs import AHEAD
from tncn_dist.engine.static.program import FIRST_STEPS

pytestmark = pytest.mark.gpu
SIZES = {"train.batch_size": 20, "eval.batch_size": 4, "engine.eval_batches": 2}
PLUS = {"model.name": "tncn-plus", "train.history_every": 10}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    """20 training steps and 11 evaluation steps, which is more than the host may be ahead."""
    return make_shards(tmp_path_factory.mktemp("gpu") / "shards", random_events(3, 570, 200))


def one_epoch(device, stream, settings):
    """The outcomes, how the steps ran, and what one steady step of each kind asked of the device."""
    seen, asked, warned = {}, [], []

    def watched(number):
        is_steady = number == FIRST_STEPS + 1 and device.type == "cuda"
        return watching() if is_steady else contextlib.nullcontext()

    replica = Replica(stream, small_config(SIZES | settings), Group(device), warn=warned.append)
    with contextlib.closing(replica):
        for number, events in enumerate(replica.training.batches(20)):
            with watched(number) as counts:
                seen[f"loss {number}"] = replica.trainer.step(events, 1, number)
            asked.append(counts)
        assert number > FIRST_STEPS + AHEAD
        replica.model.finish_epoch(replica.history)
        evaluator, sums = replica.evaluator("val"), 0
        for number, batch in enumerate(evaluator.batches()):
            with watched(number) as counts:
                outcome = evaluator.step(*batch)
            sums, _ = sums + outcome[0], asked.append(counts)
        seen |= replica.snapshot() | replica.trainer.tables.state_dict()
        seen["mrr"] = torch.tensor(evaluator.result(sums.tolist())["mrr"])
    assert not warned
    return seen, replica.step_forms(), [counts for counts in asked if counts is not None]


@pytest.mark.parametrize(
    ("settings", "form"),
    [
        pytest.param({}, "captured and fused", id="tncn"),
        pytest.param(PLUS, "captured and fused", id="plus"),
        pytest.param({"model.cn_hops": "0-2", "protocol": "ns"}, "captured and fused", id="ns", marks=slow),
        pytest.param(UNFUSED, "captured", id="tncn-unfused"),
        pytest.param(PLUS | UNFUSED, "captured", id="plus-unfused"),
        pytest.param({"model.cn_hops": "0-2", "protocol": "ns"} | UNFUSED, "captured", id="ns-unfused"),
        pytest.param({"model.name": "tgn", "model.heuristic": "ra"} | UNFUSED, "captured", id="tgn"),
    ],
)
def test_a_steady_step_is_one_replay_and_gives_the_cpus_values(stream, settings, form):
    found, forms, asked = one_epoch(CUDA, stream, settings)
    assert forms == {"train": form, "eval": form}
    assert len(asked) == 2
    for counts in asked:
        assert counts["calls of replay"] == 1
        launches = counts["kernels"] + counts["Triton kernels"] + counts["cuBLAS calls"]
        assert not counts["host waits"] and not counts["pageable copies"] and not launches, counts

    expected, _, _ = one_epoch(CPU, stream, settings | UNFUSED | {"engine.shapes": "fixed"})
    torch.testing.assert_close(found.pop("mrr"), expected.pop("mrr"), atol=0.01, rtol=0)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3, check_device=False)


@pytest.mark.parametrize("settings", [{"engine.shapes": "compact"}, {"engine.precision": "bf16"}], ids=str)
def test_the_other_kinds_of_step_give_the_cpus_loss(stream, settings):
    losses = []
    for device in (CPU, CUDA):
        config = small_config(SIZES | UNFUSED | settings | {"engine.capture": False})
        replica = Replica(stream, config, Group(device))
        steps = enumerate(replica.training.batches(20))
        losses.append(sum(float(replica.trainer.step(events, 1, step)) for step, events in steps))
    assert losses[1] == pytest.approx(losses[0], rel=0.01)


def test_a_gpu_runs_tncns_own_methods(stream):
    with tracing() as entered:
        one_epoch(CUDA, stream, UNFUSED)
    assert {"TNCN.embed", "TNCN.decode_pairs"} <= {code.co_qualname for code in entered}


def test_trainings_graph_outlives_an_evaluation_graph_that_is_given_up(stream, monkeypatch):
    warned = []
    replica = Replica(stream, small_config(SIZES | UNFUSED), Group(CUDA), warn=warned.append)
    monkeypatch.setattr(replica.scoring.program, "_is_close", lambda *_: False)
    with contextlib.closing(replica):
        for epoch in (1, 2):
            replica.history.reset()
            losses = [replica.trainer.step(events, epoch, 0) for events in replica.training.batches(20)]
            assert torch.stack(losses).isfinite().all()
            evaluator = replica.evaluator("val")
            for batch in evaluator.batches():
                evaluator.step(*batch)
    assert replica.step_forms() == {"train": "captured", "eval": "eager"} and len(warned) == 1
