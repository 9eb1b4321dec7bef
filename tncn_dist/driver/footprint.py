"""The memory and the disk space that a run will take, found without allocating either.

The model, its tables and its steps are built on PyTorch's device `meta`, whose tensors have shapes and no
values.
"""

import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tncn_dist.config.fields import Config
from tncn_dist.data.events import StreamInfo
from tncn_dist.engine.group import Group
from tncn_dist.engine.optimizer import FlatAdam, betas
from tncn_dist.engine.replica import static_phases
from tncn_dist.engine.static.program import Forms, copy_fits_gpu, wanted_forms
from tncn_dist.engine.static.scoring import ScoringProgram
from tncn_dist.engine.static.sizes import Sizes
from tncn_dist.engine.static.training import StaticTrainer
from tncn_dist.engine.training import training_tables
from tncn_dist.model.build import build_model

META = torch.device("meta")
#: What a step takes on a GPU beside its tensors: the workspaces of cuBLAS and of sorting.
WORKSPACE_BYTES = 48 * 2**20


@dataclass(frozen=True)
class Footprint:
    """Bytes on each worker. A model that cannot be built on `meta` counts as nothing."""

    tables: dict[str, int] = field(default_factory=dict)  #: By name. The model's weights are one of them.
    snapshot: int = 0  #: What scoring needs.
    state: int = 0  #: All that training changes, which a checkpoint inside an epoch holds.
    #: The tensors of a static step, by the config key that sets its size.
    steps: dict[str, int] = field(default_factory=dict)
    is_guarded: bool = False

    @property
    def least(self) -> int:
        """With eager steps, and no copy of the state on the GPU."""
        return sum(self.tables.values()) + max(self.steps.values(), default=0)

    def peak(self, free: int) -> int:
        """On a GPU with so many `free` bytes. The guard keeps its copy there only if that has ample room."""
        tables, copies = sum(self.tables.values()), {"train.batch_size": self.state}
        guarded = [
            tables + step + copy
            for key, step in self.steps.items()
            if self.is_guarded and copy_fits_gpu(copy := copies.get(key, self.snapshot), step, free - tables)
        ]
        return max([self.least, *guarded])


def footprint(config: Config, info: StreamInfo, gpus: int = 0, sizes: Sizes | None = None) -> Footprint:
    """With `gpus` and `sizes`, it also takes one step of each kind as the first of so many workers."""
    found = Footprint()
    try:
        # Drawing weights on `meta` takes a second of imports, which a short run on a CPU would notice.
        with META if gpus else torch.device("cpu") as home:
            model = build_model(config, info, home)
        with META:
            own, further = model.tables(), training_tables(config, model)
        tables = {name: _bytes(*table.buffers()) for name, table in (*own.items(), *further.items())}
        weights = _bytes(*model.parameters())
        tables["model"] = 4 * weights + _bytes(*model.buffers())  # with the gradient and Adam's moments
        snapshot = weights + _stored(own.values())
        found = Footprint(tables, snapshot, snapshot + 2 * weights + _stored(further.values()))
        if not gpus or sizes is None or not any(static_phases(config, model, META)):
            return found

        group, history = Group(META, 0, gpus), model.new_history(META)
        forms, steps = Forms(replace(config.engine, capture=False, compile=False), group, print), {}
        scoring = ScoringProgram(config, model, history, group, forms, sizes)
        with group.muted():
            if sizes.evaluated:
                steps["engine.eval_batches"] = _most_held(scoring.static_step)
            if any(weight.requires_grad for weight in model.parameters()):
                adam = FlatAdam(model.train(), group, betas(config.train))
                trainer = StaticTrainer(config, model, history, adam, group, forms, sizes.touched_in_training)
                steps["train.batch_size"] = _most_held(trainer.static_step)
        return replace(found, steps=steps, is_guarded=bool(wanted_forms(config.engine, True, True)))
    except Exception:  # a user's model may read a value, or need what only the real stream has
        return found


def _bytes(*tensors: Tensor) -> int:
    return sum(tensor.nbytes for tensor in tensors)


def _stored(tables: Iterable[nn.Module]) -> int:
    return sum(_bytes(*table.state_dict().values()) for table in tables)


def _most_held(step: Callable[[], object]) -> int:
    with _Tally() as tally:
        step()
    return tally.most + WORKSPACE_BYTES


class _Tally(TorchDispatchMode):
    """Follows the tensors that operators make, until they are freed."""

    def __init__(self) -> None:
        super().__init__()
        self.held = self.most = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operator.overloadpacket is torch.ops.aten._fused_adam_:  # in place, and without a form for `meta`
            return None
        result = operator(*args, **(kwargs or {}))
        given, made = (
            {x.untyped_storage() for x in tree_leaves(some) if isinstance(x, Tensor)}
            for some in ((args, kwargs), result)
        )
        for storage in made - given:
            self._add(storage.nbytes())
            weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, count: int) -> None:
        self.held += count
        self.most = max(self.most, self.held)
