"""What one worker holds: the data, the model, its history and, if it is trained, a trainer."""

import ctypes
import platform

import torch
from torch import Tensor

from tncn_dist.config.fields import RULES, Config
from tncn_dist.config.loading import deepspeed_settings, with_settings
from tncn_dist.data.events import Events
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import TrainingSplit
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.group import Group
from tncn_dist.engine.optimizer import FlatAdam, Optimizer, betas
from tncn_dist.engine.training import Trainer
from tncn_dist.model.build import build_model
from tncn_dist.model.tncn import TNCN
from tncn_dist.runs.tensor_file import prefixed

RULE_BATCH = 20_000


def tune_process(threads: int) -> None:
    """Set the threads, and make glibc keep freed memory: else each step's tensors fault in afresh."""
    if threads:
        torch.set_num_threads(threads)
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 30)
        ctypes.CDLL(None).mallopt(most_mappings, 0)


def new_optimizer(config: Config, model: TNCN, group: Group) -> Optimizer:
    if config.engine.strategy == "ddp":
        return FlatAdam(model, group, betas(config.train))
    from tncn_dist.engine.deepspeed_adam import DeepSpeedAdam

    return DeepSpeedAdam(
        model, group, betas(config.train), deepspeed_settings(config.engine.deepspeed_config)
    )


class Replica:
    def __init__(self, data: str, config: Config, group: Group, for_training: bool = True) -> None:
        if config.model.name in RULES:  # a rule only has to read the training split, and once is enough
            config = with_settings(config, {"train.epochs": 1, "train.batch_size": RULE_BATCH})
        self.config, self.group = config, group
        self.shards = Shards(data, config.model)
        self.shards.check_present()
        self.training = TrainingSplit(self.shards, config.train.holdout)
        self.model = build_model(config, self.shards.info, group.device)
        self.model.set_node_features(self.shards.node_features())
        self.history = self.model.new_history(group.device)
        self.trainer: Trainer | None = None
        if for_training and isinstance(self.model, TNCN):
            optimizer = new_optimizer(config, self.model, group)
            self.trainer = Trainer(config, self.model, self.history, optimizer, group)

    def evaluator(self, split: str) -> Evaluator:
        return Evaluator(self.config, self.model, self.history, self.training, split, self.group)

    def observe(self, events: Events) -> None:
        """Leave the tables as a training step would, and the weights as they are."""
        if self.trainer is not None:
            self.trainer.observe(events)
        else:
            self.model.observe(self.history.open(events))

    def snapshot(self) -> dict[str, Tensor]:
        """What scoring needs, as live tensors: reading a file into them restores it."""
        return prefixed(model=self.model.state_dict(), history=self.history.state_dict())
