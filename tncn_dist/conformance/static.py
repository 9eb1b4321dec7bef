"""Checks a model's two claims: that it is `static`, and that its tables have `sees_open_batch`."""

import torch
from torch import Tensor

from tncn_dist.config.user_models import described
from tncn_dist.conformance.bench import (
    BATCH,
    CPU,
    NODES,
    Bench,
    Broken,
    differs,
    first_difference,
    state_of,
)
from tncn_dist.conformance.scores import BLOCK
from tncn_dist.engine.group import Group
from tncn_dist.engine.static.capture import capture
from tncn_dist.engine.static.inputs import Inputs
from tncn_dist.model.protocol import LinkModel
from tncn_dist.state.batch import Batch, Visibility
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise, Salt

META = torch.device("meta")


def check_static(bench: Bench) -> str | None:
    model = bench.model()
    if not model.static:
        return "the class does not claim it"
    _check_without_values(bench)
    for protocol in ("official", "ns"):
        compact, padded = (
            bench.training(bench.trainer(bench.model(), Group(CPU), protocol, static))
            for static in (False, True)
        )
        if name := first_difference(padded, compact):
            raise Broken(f"gives another result when the blank node pads the batch, first in {name}")
    _check_replay(bench, model)
    if model.new_history().sees_open_batch:
        _check_many_batches(bench, model.eval())
    return None


def _check_without_values(bench: Bench) -> None:
    """On the device `meta`, reading a value or a size that depends on one is an error."""
    model = bench.model(META)
    try:
        for protocol in ("official", "ns"):
            trainer = bench.trainer(model, Group(META), protocol, static=True)
            trainer.step(bench.present, 1, 0)
        inputs = Inputs(Group(META), BATCH, bench.info.edge_dim, NODES)
        _step(bench, model, trainer.history, inputs.batch(Visibility()), 1)
    except (RuntimeError, TypeError) as error:
        raise Broken(
            "reads a value on the host, has a shape that depends on one, or makes a tensor on the wrong "
            f"device: {described(error)}"
        ) from error


def _step(bench: Bench, model: LinkModel, history: History, batch: Batch, salt: Salt) -> tuple[Tensor, ...]:
    query = bench.query(history.open(batch))
    with torch.no_grad():
        scores = model.eval().score(history, query), model.train()(history, query, Noise(salt))
    history.commit()
    return scores


def _check_replay(bench: Bench, model: LinkModel) -> None:
    """A recording holds the addresses of tensors, and the values that Python had when it was made."""
    group, visibility = Group(CPU), Visibility("ns")
    inputs = Inputs(group, BATCH, bench.info.edge_dim, NODES, salt=((1,), torch.int64))
    recorded, eager = (model.new_history(training=True) for _ in range(2))
    before = state_of(recorded)
    with inputs.filling(bench.present):
        pass
    replay = capture(
        lambda: _step(bench, model, recorded, inputs.batch(visibility), inputs["salt"][0]), group
    )
    for name, tensor in state_of(recorded).items():
        if tensor.data_ptr() != before[name].data_ptr():
            raise Broken(f"replaces the tensor {name} in each step: write into it, as `copy_` does")
    recorded.reset()
    for salt, events in enumerate(bench.past):
        with inputs.filling(events) as arrays:
            arrays["salt"][:] = salt
        expected = _step(bench, model, eager, eager.batch_of(events, visibility), salt)
        if differs(torch.stack(replay())[:, : len(events)], torch.stack(expected)):
            raise Broken("gives other scores when its step is recorded and replayed: keep no state in Python")


def _check_many_batches(bench: Bench, model: LinkModel) -> None:
    for protocol in ("official", "ns"):
        found = []
        for size, visibility in ((BLOCK, Visibility(protocol)), (BATCH, Visibility(protocol, BLOCK, True))):
            history, scores = bench.history(model).eval(), []
            for start in range(0, BATCH, size):
                batch = history.open(bench.present[start : start + size], visibility)
                scores.append(model.score(history, bench.query(batch)))
                history.commit()
            found.append(torch.cat([*scores, bench.scores(model, history)]))
        if differs(found[1], found[0]):
            raise Broken(
                "scores several batches in one step differently than one by one, though all its tables have "
                "`sees_open_batch`: pass query.cutoff to every read"
            )
