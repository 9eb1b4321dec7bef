import copy

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from tests import oracles
from tests.support import CPU, batches, info_of, new_trainer, random_events, small_config
from tncn_dist.engine.group import Group
from tncn_dist.engine.optimizer import FlatAdam
from tncn_dist.engine.training import log_weights, summed_loss
from tncn_dist.model.ops import attention
from tncn_dist.state import tensors
from tncn_dist.state.batch import Query, Visibility
from tncn_dist.state.keyed import Noise

EVERY_PAIR = Query(torch.arange(40), torch.arange(40).expand(40, -1), torch.full((40,), 500))


def test_flat_adam_equals_pytorchs():
    torch.manual_seed(0)
    ours = torch.nn.Linear(5, 3)
    theirs = copy.deepcopy(ours)
    flat, plain = (
        FlatAdam(ours, Group(CPU), (0.8, 0.9)),
        torch.optim.Adam(theirs.parameters(), 0.1, (0.8, 0.9)),
    )
    for x in torch.randn(5, 4, 5):
        flat.step(ours(x).square().sum(), 0.1)
        plain.zero_grad()
        theirs(x).square().sum().backward()
        plain.step()
    torch.testing.assert_close(flat.weights, parameters_to_vector(theirs.parameters()))


@pytest.mark.parametrize("settings", [{}, {"model.name": "tncn-plus"}, {"model.learn_time": True}])
def test_scoring_equals_trainings_forward_pass_as_the_weights_change(settings):
    trainer = new_trainer(small_config(settings | {"model.dropout": 0, "train.lr": 0.05}), info_of(40))
    view, start = trainer.history, trainer.optimizer.weights.clone()
    for step, events in enumerate(batches(random_events(0, 120, 40), 30)):
        trainer.step(events, 1, step)
        stored = trainer.history.memory.vectors.clone()
        trainer.model.finish_epoch(trainer.history)
        assert step == 0 or not torch.equal(trainer.history.memory.vectors, stored)
        expected = trainer.model(view, EVERY_PAIR, Noise(0))
        torch.testing.assert_close(trainer.model.score(view, EVERY_PAIR), expected, atol=1e-4, rtol=1e-4)
    for before, after in zip(
        start.split([p.numel() for p in trainer.model.parameters()]), trainer.model.parameters(), strict=True
    ):
        assert not torch.equal(before, after.view(-1))  # every layer learns


@pytest.mark.parametrize("shapes", ["compact", "fixed"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"model.cn_hops": "0-2", "protocol": "ns"}, {"model.name": "tncn-plus"}, {"model.name": "tgn"}],
)
def test_the_model_has_the_gradient_of_its_naive_formulas(settings, shapes):
    trainer = new_trainer(small_config(settings), info_of(40, node_dim=2))
    model, history, events = trainer.model, trainer.history, random_events(0, 90, 40)
    model.set_node_features(np.random.default_rng(0).normal(size=(40, 2)).astype("f"))
    trainer.observe(events[:60])
    batch = history.batch_of(events[60:], Visibility(trainer.config.protocol, 10))
    batch.fixed_shapes = shapes == "fixed"
    query = history.open(batch).query(torch.stack([batch.dst, batch.dst.flip(0)], 1))
    found, naive = (
        torch.autograd.grad(logits.square().sum(), list(model.parameters()), materialize_grads=True)
        for logits in (
            model(history, query, Noise(3)),
            oracles.training_logits(model, history, query, Noise(3)),
        )
    )
    torch.testing.assert_close(found, naive, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("name", ["tncn", "tncn-plus"])
def test_bf16_stays_close_and_keeps_the_state_at_full_precision(name):
    found = {}
    for precision in ("fp32", "bf16"):
        trainer = new_trainer(small_config({"model.name": name, "engine.precision": precision}), info_of(40))
        for step, events in enumerate(batches(random_events(0, 90, 40), 30)):
            trainer.step(events, 1, step)
        found[precision] = (
            trainer.model.score(trainer.history, EVERY_PAIR),
            trainer.history.state_dict(),
        )
    assert not torch.equal(found["fp32"][0], found["bf16"][0])
    torch.testing.assert_close(found["bf16"], found["fp32"], atol=0.03, rtol=0)
    memory = found["bf16"][1]["memory.vectors"]
    assert not torch.equal(memory, memory.bfloat16().float())


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize(("edge_dim", "node_dim"), [(0, 0), (2, 3)])
def test_steps_too_large_for_the_cache_have_the_same_gradient(precision, edge_dim, node_dim, monkeypatch):
    def gradient():
        config = small_config({"engine.precision": precision})
        trainer = new_trainer(config, info_of(40, edge_dim=edge_dim, node_dim=node_dim))
        for step, events in enumerate(batches(random_events(0, 90, 40, edge_dim=edge_dim), 30)):
            trainer.step(events, 1, step)
        return trainer.optimizer.gradient

    usual = gradient()
    monkeypatch.setattr(tensors, "SHARED_CACHE", 0)
    monkeypatch.setattr(attention, "CORE_CACHE", 0)
    torch.testing.assert_close(gradient(), usual, atol=1e-6 if precision == "fp32" else 2e-3, rtol=1e-4)


def test_dropout_drops_its_share_and_differs_from_step_to_step():
    trainer = new_trainer(small_config(), info_of(5000))
    first, second = (
        trainer.model.dropout(trainer.history, torch.arange(5000), None, Noise(salt)) for salt in (1, 2)
    )
    assert (first == 0).float().mean() == pytest.approx(0.1, abs=0.01)
    assert first.mean() == pytest.approx(1, abs=0.01)
    assert ((first == 0) & (second == 0)).float().mean() == pytest.approx(0.01, abs=0.003)


def test_losses_equal_pytorchs_and_ignore_padding():
    logits, real = torch.tensor([[1.0, 2.0, 99.0]]), torch.tensor([[True, False]])
    binary = torch.nn.functional.binary_cross_entropy_with_logits(
        logits[0, :2], torch.tensor([1.0, 0.0]), reduction="sum"
    )
    softmax = torch.nn.functional.cross_entropy(logits[:, :2], torch.tensor([0]))
    torch.testing.assert_close(summed_loss(small_config().train, logits, real), binary)
    torch.testing.assert_close(
        summed_loss(small_config({"train.loss": "softmax"}).train, logits, real), softmax + 0.1 * binary
    )


@pytest.mark.parametrize("partners", [0, 2, 6, 30])
def test_the_drawn_negatives_stand_for_a_hundred(partners):
    train = small_config({"model.name": "tncn-plus"}).train
    true, *weights = log_weights(train, torch.tensor([[partners]])).exp()[0].tolist()
    uniform, historical = weights[: train.uniform_negatives], weights[train.uniform_negatives :][:partners]
    assert (true, sum(historical), sum(uniform + historical)) == pytest.approx((1, min(partners, 10), 100))
