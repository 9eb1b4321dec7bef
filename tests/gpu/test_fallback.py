"""Two workers on NCCL, of which one has trouble with its step."""

import contextlib
import time
from unittest import mock

import pytest
import torch

from tests.gpu.support import UNFUSED, needs_gpus, watching
from tests.support import on_workers, small_config
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.static import program

pytestmark = [pytest.mark.gpu, needs_gpus(2)]
SETTINGS = UNFUSED | {"train.batch_size": 200}
TIMEOUT = 20


def train(group, shards, settings=None, change=lambda model: None):
    warned = []
    replica = Replica(shards, small_config(SETTINGS | (settings or {})), group, warn=warned.append)
    change(replica.model)
    with contextlib.closing(replica):
        steps = list(enumerate(replica.training.batches(200)))
        losses = [replica.trainer.step(events, 1, step) for step, events in steps[:-1]]
        with watching() as asked:
            losses.append(replica.trainer.step(steps[-1][1], 1, steps[-1][0]))
        group.wait_for()
    graphs = [s["total_size"] for s in torch.cuda.memory_snapshot() if any(s["segment_pool_id"])]
    outcome = {"losses": torch.stack(losses).cpu(), "form": replica.step_forms()["train"], "warned": warned}
    return outcome | {"asked": asked, "in graphs": sum(graphs)}


def with_failing_captures(group, shards):
    """The last worker's fault comes while the all-gather of the new rows is under way."""

    def failing(fault):
        def extra_loss(history, *_):
            if group.rank == 1 and torch.cuda.is_current_stream_capturing():
                fault(history)

        return lambda model: setattr(model, "extra_loss", extra_loss)

    faults = {"wait": lambda history: history.clock.item(), "error": lambda _: 1 / 0}
    found = {name: train(group, shards, change=failing(fault)) for name, fault in faults.items()}
    return found | {"none": train(group, shards)}


def test_a_capture_that_fails_on_one_worker_is_named_and_freed_and_all_go_on(shards):
    for outcomes in on_workers(2, with_failing_captures, shards, cuda=True):
        assert isinstance(outcomes, dict), outcomes
        sound = outcomes.pop("none")
        assert (sound["form"], sound["warned"], sound["asked"]["calls of replay"]) == ("captured", [], 1)
        assert not sound["asked"]["host waits"] and not sound["asked"]["collectives"]
        causes = {"wait": r"capturing|CaptureUnsupported|pinned", "error": "ZeroDivisionError"}
        for fault, outcome in outcomes.items():
            (warning,) = outcome["warned"]
            assert outcome["form"] == "eager" and "worker 1" in warning
            assert any(cause in warning for cause in causes[fault].split("|")), warning
            assert not outcome["in graphs"]
            torch.testing.assert_close(outcome["losses"], sound["losses"], rtol=1e-4, atol=0)


def with_a_slow_worker(group, shards):
    warm_up = program.warm_up

    def slowly(*arguments):
        time.sleep(1.5 * TIMEOUT * group.rank)
        warm_up(*arguments)

    with mock.patch.object(program, "warm_up", slowly):
        return train(group, shards, {"faults.timeout_seconds": TIMEOUT})


@pytest.mark.slow
@pytest.mark.sample
def test_nccl_does_not_end_a_worker_that_waits_for_a_slower_compiler(shards):
    for outcome in on_workers(2, with_a_slow_worker, shards, cuda=True, timeout=TIMEOUT):
        assert isinstance(outcome, dict) and (outcome["form"], outcome["warned"]) == ("captured", []), outcome
