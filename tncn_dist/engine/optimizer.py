"""Adam over one flat buffer, so that a step has one all-reduce and one fused update."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.adam import adam

from tncn_dist.config.fields import TrainConfig
from tncn_dist.engine.group import Group

MOMENTS = ("exp_avg", "exp_avg_sq")
#: The defaults of `torch.optim.Adam`, whose wrapper would add 3% to a small step.
ADAM: dict[str, Any] = {"eps": 1e-8, "weight_decay": 0, "amsgrad": False, "maximize": False}


def _scale(config: TrainConfig) -> float:
    return (config.batch_size / 200) ** config.lr_batch_power


def learning_rate(config: TrainConfig, step: int, steps_an_epoch: int) -> float:
    rate = config.lr * _scale(config) * min((step + 1) / (config.warmup_steps + 1), 1)
    if config.schedule == "cosine":
        rate *= (1 + math.cos(math.pi * step / (config.epochs * steps_an_epoch))) / 2
    return rate


def betas(config: TrainConfig) -> tuple[float, float]:
    """Adam's usual ones at batch 200. A larger batch has fewer, surer steps, so they reach less far."""
    scale = _scale(config)
    return 0.9**scale, 0.999 ** (scale**2)


class Optimizer(Protocol):
    """Its state is Adam's moments over all weights in a row, whatever the strategy and worker count."""

    def step(self, loss: Tensor, lr: Any) -> None:
        """Apply the gradient of the sum of all workers' losses."""

    def state_dict(self) -> dict[str, Tensor]:
        """Every worker must call this."""

    def load_state_dict(self, moments: dict[str, Tensor], steps: int) -> None:
        """Take up the moments, and the weights that the model has now."""


class FlatAdam:
    def __init__(self, model: nn.Module, group: Group, betas: tuple[float, float]) -> None:
        self.group, self.parameters = group, [p for p in model.parameters() if p.requires_grad]
        self.settings: dict[str, Any] = ADAM | {"beta1": betas[0], "beta2": betas[1]}
        self.weights = parameters_to_vector(self.parameters).detach()
        vector_to_parameters(self.weights, self.parameters)  # the parameters become views of it
        self.gradient = torch.zeros_like(self.weights)
        self.moments = {name: torch.zeros_like(self.weights) for name in MOMENTS}
        self.steps = torch.zeros((), device=group.device)

    def step(self, loss: Tensor, lr: float | Tensor) -> None:
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        torch.cat([part.reshape(-1) for part in parts], out=self.gradient)
        self.group.sum_(self.gradient)
        mean, square = ([moment] for moment in self.moments.values())
        adam(
            [self.weights],
            [self.gradient],
            mean,
            square,
            [],
            [self.steps],
            fused=True,
            capturable=self.weights.is_cuda,
            lr=lr,
            **self.settings,
        )

    def tensors(self) -> dict[str, Tensor]:
        """All that a step changes."""
        return {"weights": self.weights, "steps": self.steps, **self.moments}

    def state_dict(self) -> dict[str, Tensor]:
        return self.moments

    def load_state_dict(self, moments: dict[str, Tensor], steps: int) -> None:
        for name, moment in self.moments.items():
            moment.copy_(moments[name])
        self.steps.fill_(steps)
