"""Adam under DeepSpeed's ZeRO 0 to 2. This is the one module that imports DeepSpeed."""

import logging
import os
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from tncn_dist.engine.group import Group
from tncn_dist.engine.optimizer import MOMENTS


def _deepspeed_for(group: Group) -> ModuleType:
    """Import DeepSpeed, and make it use this worker's device and process group."""
    os.environ["DS_ACCELERATOR"] = group.device.type  # it would take a GPU that a CPU worker can see
    os.environ["LOCAL_RANK"] = str(group.device.index or 0)  # it takes this for the index of the device
    import deepspeed

    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    if group.device.type == "cpu":  # only inference uses this operator, which takes minutes to compile
        deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    deepspeed.init_distributed()
    # Its own copy of the group would ignore faults.timeout_seconds. On NCCL that copy would also be a
    # second communicator, whose collectives can deadlock with the all-gather that is under way.
    deepspeed.utils.groups._WORLD_GROUP = deepspeed.comm.get_world_group()
    return deepspeed


def _without_norm(settings: dict[str, Any]) -> dict[str, Any]:
    """ZeRO 1 and 2 would wait for the device in each step, for a gradient norm that only clipping reads."""
    zero = settings.get("zero_optimization", {})
    offloads = any(zero.get(key) for key in ("offload_optimizer", "cpu_offload", "zenflow"))  # these insist
    if not zero.get("stage") or settings["gradient_clipping"] or offloads:
        return settings
    return {**settings, "zero_optimization": {"compute_grad_norm": False, **zero}}


class DeepSpeedAdam:
    """DeepSpeed reduces the gradients and owns the optimiser state.

    bf16 is the model's own autocast. DeepSpeed's `bf16` section would cast times and buffers too.
    """

    def __init__(
        self, model: nn.Module, group: Group, betas: tuple[float, float], settings: dict[str, Any]
    ) -> None:
        deepspeed = _deepspeed_for(group)
        self.group, self.parameters, self.utils = group, list(model.parameters()), deepspeed.utils
        self.adam = torch.optim.Adam(self.parameters, betas=betas)
        # The loop splits the batch itself, so DeepSpeed's batch size is only a formality.
        formal = {"train_micro_batch_size_per_gpu": 1, "gradient_accumulation_steps": 1}
        settings = {"gradient_clipping": 0.0, **settings, **formal, "train_batch_size": group.size}
        self.engine = deepspeed.initialize(model=model, optimizer=self.adam, config=_without_norm(settings))[
            0
        ]
        self.sharded = self.engine.zero_optimization_stage() > 0
        # Adam makes its state in its first step. This one changes nothing, and is not counted.
        self.step(torch.stack([parameter.sum() for parameter in self.parameters]).sum() * 0, lr=0.0)
        self._set_steps(0)

    def step(self, loss: Tensor, lr: float) -> None:
        for settings in self.adam.param_groups:
            settings["lr"] = lr
        self.engine.backward(loss * self.group.size)  # DeepSpeed takes the mean over workers
        self.engine.step()

    def state_dict(self) -> dict[str, Tensor]:
        return {
            name: torch.cat([self._moment(p, name).reshape(-1) for p in self.parameters]) for name in MOMENTS
        }

    def load_state_dict(self, moments: dict[str, Tensor], steps: int) -> None:
        sizes = [parameter.numel() for parameter in self.parameters]
        for name in MOMENTS:
            for parameter, moment in zip(self.parameters, moments[name].split(sizes), strict=True):
                if self.sharded:
                    self.utils.safe_set_full_fp32_param(parameter, parameter.detach().clone())
                    self.utils.safe_set_full_optimizer_state(parameter, moment.view_as(parameter), name)
                else:
                    self.adam.state[parameter][name].copy_(moment.view_as(parameter))
        self._set_steps(steps)

    def _moment(self, parameter: Tensor, name: str) -> Tensor:
        if self.sharded:
            return self.utils.safe_get_full_optimizer_state(parameter, name)
        return self.adam.state[parameter][name]

    def _set_steps(self, steps: int) -> None:
        for state in self.adam.state.values():
            state["step"].fill_(steps)
