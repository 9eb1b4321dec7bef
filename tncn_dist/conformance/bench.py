"""The made-up stream that a model is tried on, and the ways of running it there."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tncn_dist.config.fields import Config, EngineConfig
from tncn_dist.data.events import Events, StreamInfo
from tncn_dist.engine.group import Group
from tncn_dist.engine.static.program import Forms
from tncn_dist.engine.static.training import StaticTrainer
from tncn_dist.engine.training import Trainer
from tncn_dist.model.build import build_model
from tncn_dist.model.protocol import LinkModel
from tncn_dist.runs.tensor_file import prefixed
from tncn_dist.state.batch import Batch, Query
from tncn_dist.state.history import History

CPU = torch.device("cpu")
NODES, BATCH, CANDIDATES = 40, 20, 5
#: Full and short batches. Among three workers they make uneven slices, and empty ones.
SIZES = (BATCH, BATCH, 17, 1, BATCH, 2)
#: What float32 rounding may change, as a share of the largest value.
TOLERANCE = 2e-4


class Broken(Exception):
    """What the model does wrong, as a sentence whose subject is the model."""


class Bench:
    def __init__(self, config: Config, edge_dim: int, node_dim: int) -> None:
        train = replace(config.train, batch_size=BATCH, history_every=0)
        self.config = replace(config, protocol="official", train=train, engine=EngineConfig())
        self.rng, count = np.random.default_rng(0), sum(SIZES) + BATCH
        events = self.random_events(count, edge_dim)
        #: The batches that make a history, and the one that is scored after them.
        self.past = [events[end - size : end] for size, end in zip(SIZES, np.cumsum(SIZES), strict=True)]
        self.present = events[-BATCH:]
        scales = (0.0,) * edge_dim, (1.0,) * edge_dim
        self.info = StreamInfo(
            NODES, edge_dim, node_dim, 0, NODES - 1, count, int(events.t[-1]), "s", *scales
        )
        self.node_features = self.rng.normal(size=(NODES, node_dim)).astype(np.float32) if node_dim else None

    def random_events(self, count: int, edge_dim: int) -> Events:
        """With hubs, self-loops, repeated pairs and equal times."""
        src, dst = (self.rng.random((2, count)) ** 2 * NODES).astype(np.int64)
        t = np.cumsum(self.rng.choice([0, 1, 5, 60], count))
        features = self.rng.normal(size=(count, edge_dim)).astype(np.float32)
        return Events(np.arange(count), src, dst, t - t[0], features)

    def model(self, device: torch.device = CPU) -> LinkModel:
        """Its weights are shaken, since a layer that starts at zero would hide all that comes before it."""
        model, generator = build_model(self.config, self.info, CPU), torch.Generator().manual_seed(0)
        model.set_node_features(self.node_features)
        with torch.no_grad():
            for weight in trained_weights(model).values():
                weight.add_(torch.randn(weight.shape, generator=generator), alpha=0.05)
        return model.to(device)

    def history(self, model: LinkModel) -> History:
        """Of all of `past`, with the tables that training reads."""
        history = model.new_history(CPU, training=True)
        for events in self.past:
            history.add(events)
        return history

    def query(self, batch: Batch) -> Query:
        """As in the engine, the true destination comes first."""
        others = (
            batch.index.unsqueeze(1) * 7 + torch.arange(1, CANDIDATES, device=batch.t.device) ** 3
        ) % NODES
        return batch.query(torch.cat([batch.dst.unsqueeze(1), others], 1))

    def scores(self, model: LinkModel, history: History) -> Tensor:
        """Of the present batch, which is not added."""
        return model.eval().score(history, self.query(history.batch_of(self.present)))

    def trainer(self, model: LinkModel, group: Group, protocol: Any, static: bool = False) -> Trainer:
        config = replace(self.config, protocol=protocol)
        parts = config, model, model.new_history(group.device, training=False), Gradients(model, group), group
        return StaticTrainer(*parts, Forms(config.engine, group, print)) if static else Trainer(*parts)

    def training(self, trainer: Trainer) -> dict[str, Tensor]:
        """The loss and gradient of each step through `past`, and then the tables. No weight changes."""
        seen: dict[str, Tensor] = {}
        optimizer = trainer.optimizer
        assert isinstance(optimizer, Gradients)
        for step, events in enumerate(self.past):
            loss = trainer.step(events, 1, step)
            trainer.group.sum_(loss)
            seen |= {f"the loss of step {step + 1}": loss, f"the gradient of step {step + 1}": optimizer.last}
        trainer.model.finish_epoch(trainer.history)
        return seen | state_of(trainer.history) | prefixed(model=trainer.model.state_dict())


class Gradients:
    """Stands in for the optimiser, and notes what it would have been given."""

    def __init__(self, model: LinkModel, group: Group) -> None:
        self.weights, self.group = trained_weights(model), group
        self.last = torch.zeros(0)
        self.reached: set[str] = set()  #: The weights that have had a gradient other than zero.
        self.strays: set[tuple[int, ...]] = (
            set()
        )  #: Shapes of tensors that want one, and are not the model's.

    def step(self, loss: Tensor, lr: Any) -> None:
        own = {id(weight) for weight in self.weights.values()}
        self.strays |= {tuple(leaf.shape) for leaf in _leaves(loss) if id(leaf) not in own}
        if self.weights and loss.requires_grad:
            parts = torch.autograd.grad(loss, list(self.weights.values()), materialize_grads=True)
            if not loss.is_meta:
                self.reached |= {name for name, part in zip(self.weights, parts, strict=True) if part.any()}
            self.last = torch.cat([part.reshape(-1) for part in parts])
            self.group.sum_(self.last)

    def state_dict(self) -> dict[str, Tensor]:
        return {}

    def load_state_dict(self, moments: dict[str, Tensor], steps: int) -> None:
        pass


def _leaves(loss: Tensor) -> Iterator[Tensor]:
    pending: list[Any] = [loss.grad_fn]
    seen = set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable


def trained_weights(model: LinkModel) -> dict[str, Tensor]:
    return {name: weight for name, weight in model.named_parameters() if weight.requires_grad}


def state_of(history: History) -> dict[str, Tensor]:
    """The live tensors that a checkpoint holds."""
    training = torch.nn.ModuleDict(history.training_tables).state_dict()
    return prefixed(history=history.state_dict() | training)


def copy_of(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in state.items()}


def differs(found: Tensor, expected: Tensor, tolerance: float = TOLERANCE) -> bool:
    if found.shape != expected.shape:
        return True
    if not (expected.is_floating_point() and expected.numel()):
        return not torch.equal(found, expected)
    size = float(expected.detach().nan_to_num(0, 0, 0).abs().max())
    return not torch.allclose(found, expected, rtol=0, atol=tolerance * max(size, 0.01), equal_nan=True)


def first_difference(
    found: Mapping[str, Tensor], expected: Mapping[str, Tensor], tolerance: float = TOLERANCE
) -> str | None:
    return next((name for name in expected if differs(found[name], expected[name], tolerance)), None)
