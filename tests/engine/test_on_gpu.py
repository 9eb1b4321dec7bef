"""Run by `make test-gpu` on a machine with CUDA. These have not been run yet."""

import pytest
import torch

import tncn_dist
from tests.support import CPU, SMALL, batches, info_of, new_trainer, random_events, small_config
from tncn_dist.engine.group import Group
from tncn_dist.state.batch import Query

pytestmark = pytest.mark.gpu
MODELS = [
    {},
    {"model.cn_hops": "0-2", "protocol": "ns"},
    {"model.name": "tncn-plus", "train.history_every": 10},
]


def trained_on(device, settings):
    trainer = new_trainer(small_config(settings | {"train.batch_size": 40}), info_of(40), Group(device))
    for step, events in enumerate(batches(random_events(0, 120, 40), 40)):
        trainer.step(events, 1, step)
    return trainer


@pytest.mark.parametrize("settings", MODELS)
def test_cuda_gives_the_cpus_gradient_state_and_scores(settings):
    found = []
    for device in (CPU, torch.device("cuda")):
        trainer, nodes = trained_on(device, settings), torch.arange(40, device=device)
        scores = trainer.model.score(trainer.history, Query(nodes, nodes.expand(40, -1), nodes + 500))
        found.append((trainer.optimizer.gradient, trainer.history.state_dict(), scores))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-3, check_device=False)


@pytest.mark.parametrize("settings", MODELS)
def test_a_training_step_never_waits_for_the_device(settings):
    trainer = trained_on(torch.device("cuda"), settings)
    assert trainer.form.startswith("captured")
    torch.cuda.set_sync_debug_mode("error")
    try:
        loss = trainer.step(random_events(0, 160, 40)[120:], 1, 3)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert loss.isfinite()


@pytest.mark.ray
@pytest.mark.parametrize("strategy", ["ddp", "deepspeed"])
def test_all_gpus_give_the_result_of_one_cpu(shards, tmp_path, strategy):
    settings = SMALL | {"model.name": "tncn-plus", "train.batch_size": 400}
    cpu = tncn_dist.train(shards, tmp_path / "cpu", settings=settings, quiet=True)
    settings |= {"engine.strategy": strategy}
    gpus = tncn_dist.train(
        shards, tmp_path / "gpus", settings=settings, gpus=torch.cuda.device_count(), quiet=True
    )
    assert gpus["device"] == "cuda"
    assert gpus["step"]["eval"].startswith("captured")
    assert gpus["epochs"][0]["loss"] == pytest.approx(cpu["epochs"][0]["loss"], rel=1e-3)
    assert gpus["test"]["mrr"] == pytest.approx(cpu["test"]["mrr"], abs=0.005)
