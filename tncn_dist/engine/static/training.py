"""Training as a static step: one fixed program over the same buffers, which the host only fills."""

import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.engine.group import Group
from tncn_dist.engine.optimizer import FlatAdam, Optimizer
from tncn_dist.engine.static.inputs import Inputs
from tncn_dist.engine.static.program import Forms, StaticProgram
from tncn_dist.engine.training import RandomKeys, Trainer
from tncn_dist.model.protocol import Fuse, LinkModel, unfused
from tncn_dist.runs.tensor_file import prefixed
from tncn_dist.state.history import History


class StaticTrainer(Trainer):
    def __init__(
        self,
        config: Config,
        model: LinkModel,
        history: History,
        optimizer: Optimizer,
        group: Group,
        forms: Forms,
        most_touched: int | None = None,
    ) -> None:
        """`most_touched` promises that no batch has more distinct nodes, which keeps the step narrow."""
        super().__init__(config, model, history, optimizer, group)
        info, size = model.info, min(config.train.batch_size, model.info.train_events)
        more = {"keys": ((len(RandomKeys._fields),), torch.int64), "scalars": ((2,), torch.float32)}
        self.inputs = Inputs(group, size, info.edge_dim, info.num_nodes, **more)
        # DeepSpeed's step is Python, with state of its own that no trial could restore.
        state = self._state if isinstance(optimizer, FlatAdam) else None
        self.program = StaticProgram(self.static_step, state, history, group, forms)
        self.most_touched, self._rate = most_touched, 0.0

    @property
    def form(self) -> str:
        return str(self.program.form)

    def upload_and_learn(self, events: Events, keys: RandomKeys, rate: float) -> Tensor:
        with self.inputs.filling(events) as arrays:
            arrays["keys"][:], arrays["scalars"][:] = keys, (len(events), rate)
        self._rate = rate
        return self.program()[0].clone()

    def static_step(self, fuse: Fuse = unfused) -> tuple[Tensor]:
        events, rate = self.inputs["scalars"].unbind()
        batch, keys = self.inputs.batch(self.visibility, self.most_touched), self.inputs["keys"].unbind()
        return (
            self.learn(batch, RandomKeys(*keys), events, rate if self.program.state else self._rate, fuse),
        )

    def _state(self) -> dict[str, Tensor]:
        assert isinstance(self.optimizer, FlatAdam)
        return prefixed(
            history=self.history.state_dict(),
            training=self.tables.state_dict(),
            adam=self.optimizer.tensors(),
        )
