"""What has to hold before a model can be trained at all. The driver checks this before every run."""

import torch
from torch import Tensor, nn

from tncn_dist.conformance.bench import CPU, Bench, Broken, Gradients, differs, first_difference
from tncn_dist.engine.group import Group
from tncn_dist.model.build import build_model
from tncn_dist.model.protocol import LinkModel
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table


def check_structure(bench: Bench) -> list[str]:
    """Raises `Broken`, or returns the names of the weights that training would leave as they are."""
    _check_weights(*(build_model(bench.config, bench.info, CPU) for _ in range(2)))
    model = bench.model()
    _check_tables(model)
    _check_calls(bench, model)
    trainer = bench.trainer(model, Group(CPU), "official")
    seen, gradients = bench.training(trainer), trainer.optimizer
    assert isinstance(gradients, Gradients)
    if gradients.strays:
        raise Broken(
            f"uses a weight of shape {list(min(gradients.strays))} that is not among its parameters(), and "
            "would never be trained: hold layers in attributes or an nn.ModuleList, not in a plain list"
        )
    if gradients.weights and not gradients.reached:
        raise Broken("has weights, but its scores give none of them a gradient")
    if endless := [name for name in seen if name.startswith("the ") and not seen[name].isfinite().all()]:
        raise Broken(f"makes {endless[0]} infinite or NaN. Does it allow for nodes without events?")
    return [
        name for name, weight in gradients.weights.items() if weight.numel() and name not in gradients.reached
    ]


def _check_weights(model: LinkModel, twin: LinkModel) -> None:
    if "info" not in vars(model):
        raise Broken("does not call super().__init__(info, settings)")
    for name, weight in model.named_parameters():
        if isinstance(weight, nn.parameter.UninitializedParameter):
            raise Broken(f"leaves the size of {name} open: give every layer its input's width")
        if weight.dtype != torch.float32:
            raise Broken(f"holds {name} as {weight.dtype}: weights are float32 (see engine.precision)")
    if odd := first_difference(model.state_dict(), twin.state_dict(), 0):
        raise Broken(f"starts with another {odd} each time: draw weights from PyTorch's own generator")


def _check_tables(model: LinkModel) -> None:
    own, taken = {id(weight) for weight in model.parameters()}, {*dir(History(1, {})), "partners"}
    for method in (model.tables, model.training_tables):
        tables, again = method(), method()
        if not isinstance(tables, dict) or not all(isinstance(table, Table) for table in tables.values()):
            raise Broken(f"must return a dict of tncn_dist.nn.Table from {method.__name__}()")
        for name, table in tables.items():
            if name in taken or (name == "pairs" and not isinstance(table, PairTable)):
                raise Broken(f"calls a table {name!r}, but that name is taken")
            if table is again[name]:
                raise Broken(f"returns the same table {name!r} from each call of {method.__name__}()")
            if type(table).commit is Table.commit:
                raise Broken(f"has a table {name!r} that does not define commit(self, batch, rows)")
            if any(weight.requires_grad and id(weight) not in own for weight in table.parameters()):
                raise Broken(f"has weights in its table {name!r}, where nothing trains them: move them out")
            taken.add(name)


def _check_calls(bench: Bench, model: LinkModel) -> None:
    history = bench.history(model)
    query = bench.query(history.open(bench.present))
    for noise in (None, Noise(1)):
        with torch.no_grad():
            first, second = (model.train(noise is not None)(history, query, noise) for _ in range(2))
        if not isinstance(first, Tensor) or first.shape != query.candidates.shape:
            found = list(first.shape) if isinstance(first, Tensor) else type(first).__name__
            raise Broken(
                f"must return a score for each candidate, {list(query.candidates.shape)}, not {found}"
            )
        if not first.isfinite().all():
            raise Broken("gives scores that are infinite or NaN. Does it allow for nodes without events?")
        if differs(first, second):
            raise Broken(
                "gives other scores when it is asked again. `forward` may keep no state, and may draw only "
                "from `noise`: use noise.dropout in place of nn.Dropout or a layer's own dropout"
            )
    for rows in (rows for table in history.share() for rows in table):
        if rows.itemsize < 4 or rows.shape[0] != history.batch.touched.shape[0]:  # type: ignore[union-attr]
            raise Broken("must return from `share` one row for each touched node, of a 32- or 64-bit type")
