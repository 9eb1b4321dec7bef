"""What one worker holds: the data, the model, its history and, if it is trained, a trainer."""

import ctypes
import platform
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tncn_dist.config.fields import RULES, Config
from tncn_dist.config.loading import deepspeed_settings, with_settings
from tncn_dist.config.user_models import ModelError
from tncn_dist.data.events import Events
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import TrainingSplit
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.group import Group
from tncn_dist.engine.optimizer import FlatAdam, Optimizer, betas
from tncn_dist.engine.static.program import Forms
from tncn_dist.engine.static.scoring import ScoringProgram, StaticEvaluator
from tncn_dist.engine.static.sizes import Sizes
from tncn_dist.engine.static.training import StaticTrainer
from tncn_dist.engine.training import Trainer
from tncn_dist.model.build import build_model
from tncn_dist.model.protocol import LinkModel
from tncn_dist.runs.tensor_file import prefixed
from tncn_dist.state.history import History

RULE_BATCH = 20_000


def tune_process(threads: int) -> None:
    """Set the threads, and make glibc keep freed memory: else each step's tensors fault in afresh."""
    if threads:
        torch.set_num_threads(threads)
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 30)
        ctypes.CDLL(None).mallopt(most_mappings, 0)


def new_optimizer(config: Config, model: LinkModel, group: Group) -> Optimizer:
    if config.engine.strategy == "ddp":
        return FlatAdam(model, group, betas(config.train))
    from tncn_dist.engine.deepspeed_adam import DeepSpeedAdam

    return DeepSpeedAdam(
        model, group, betas(config.train), deepspeed_settings(config.engine.deepspeed_config)
    )


def static_phases(config: Config, model: LinkModel, device: torch.device) -> tuple[bool, bool]:
    """Whether training, and whether evaluation, take static steps."""
    engine = config.engine
    if not model.static or engine.shapes != "auto":
        return (model.static and engine.shapes == "fixed",) * 2
    wanted = device.type != "cpu" or True in (engine.capture, engine.compile)
    # On a CPU, bf16 builds and keeps a kernel for each new shape, which costs more than dropping saves.
    return wanted or model.bf16, wanted


def new_trainer(
    config: Config,
    model: LinkModel,
    history: History,
    group: Group,
    forms: Forms,
    most_touched: int | None = None,
) -> Trainer:
    optimizer = new_optimizer(config, model, group)
    if static_phases(config, model, group.device)[0]:
        return StaticTrainer(config, model, history, optimizer, group, forms, most_touched)
    return Trainer(config, model, history, optimizer, group)


class Replica:
    def __init__(
        self,
        data: str | Shards,
        config: Config,
        group: Group,
        for_training: bool = True,
        warn: Callable[[str], None] = warnings.warn,
        note: Callable[[str], None] = lambda text: None,
    ) -> None:
        if config.model.name in RULES:  # a rule only has to read the training split, and once is enough
            config = with_settings(config, {"train.epochs": 1, "train.batch_size": RULE_BATCH})
        if group.device.type == "cuda":
            torch.set_float32_matmul_precision("high" if config.engine.precision == "tf32" else "highest")
        self.config, self.group, group.timeout = config, group, config.faults.timeout_seconds
        self.shards = data if isinstance(data, Shards) else Shards(data, config.model)
        self.shards.check_present()
        self.training = TrainingSplit(self.shards, config.train.holdout)
        self.model = build_model(config, self.shards.info, group.device)
        if unknown := self.model.unvalidated_weights() - self.model.state_dict().keys():
            raise ModelError(f"unvalidated_weights() names {min(unknown)!r}, which is not in the state_dict")
        self.model.set_node_features(self.shards.node_features())
        self.history = self.model.new_history(group.device)
        self.forms = forms = Forms(config.engine, group, warn, note)
        trains_static, scores_static = static_phases(config, self.model, group.device)
        sizes = Sizes.measured(self.shards, config, for_training) if trains_static else Sizes.of(self.shards)
        if forms.untried and not trains_static:
            why = (
                "engine.shapes is compact" if self.model.static else "this model's shapes depend on its data"
            )
            warn(f"the steps are neither captured nor compiled, because {why}")
        self.scoring: ScoringProgram | None = None
        if scores_static:  # first, since it may move the tables
            self.scoring = ScoringProgram(config, self.model, self.history, group, forms, sizes)
        self.trainer: Trainer | None = None
        if not any(weight.requires_grad for weight in self.model.parameters()):
            self.config = replace(config, train=replace(config.train, epochs=1))  # there is nothing to learn
        elif for_training:
            self.trainer = new_trainer(
                config, self.model, self.history, group, forms, sizes.touched_in_training
            )

    def evaluator(self, split: str) -> Evaluator:
        if self.scoring is not None:
            return StaticEvaluator(self.scoring, self.training, split, self.group)
        return Evaluator(self.config, self.model, self.history, self.training, split, self.group)

    def observe(self, events: Events) -> None:
        """Leave the tables as a training step would, and the weights as they are."""
        if self.trainer is not None:
            self.trainer.observe(events)
        else:
            self.history.add(events)

    def snapshot(self) -> dict[str, Tensor]:
        """What scoring needs, as live tensors: reading a file into them restores it."""
        return prefixed(model=self.model.state_dict(), history=self.history.state_dict())

    def unvalidated(self) -> set[str]:
        """The names in `snapshot` of the weights on which no validation score depends."""
        return {f"model.{name}" for name in self.model.unvalidated_weights()}

    def step_forms(self) -> dict[str, str | None]:
        """How steps ran: `compact`, or static and `eager`, `captured`, `fused` or `captured and fused`."""
        return {
            "train": None if self.trainer is None else self.trainer.form,
            "eval": "compact" if self.scoring is None else str(self.scoring.program.form),
        }

    def close(self) -> None:
        self.forms.close()
