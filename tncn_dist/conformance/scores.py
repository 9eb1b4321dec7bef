"""Checks that a score depends on nothing but its own pair and the visible past."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tncn_dist.conformance.bench import (
    BATCH,
    CANDIDATES,
    CPU,
    NODES,
    Bench,
    Broken,
    copy_of,
    differs,
    first_difference,
    state_of,
)
from tncn_dist.data.events import Events
from tncn_dist.engine.group import Group
from tncn_dist.model.protocol import LinkModel
from tncn_dist.state.batch import Query, Visibility
from tncn_dist.state.keyed import Noise

BLOCK = 5
VIEWS = {
    "the official protocol": Visibility(),
    "the ns protocol": Visibility("ns"),
    "train.history_every": Visibility("official", BLOCK),
}


def check_purity(bench: Bench) -> None:
    model = bench.model()
    history = bench.history(model)
    for visibility in VIEWS.values():
        query = bench.query(history.open(bench.present, visibility))
        together = model.score(history, query)
        with torch.no_grad():
            if differs(model(history, query), together):
                raise Broken("gives other scores from `score` than from `forward`")
        turned = query._replace(candidates=query.candidates.roll(2, 1))
        if differs(model.score(history, turned).roll(-2, 1), together):
            raise Broken("scores a candidate by its place in the row, where the true one comes first")
        alone = together.clone()
        for row in range(BATCH):
            one, column = query.rows(slice(row, row + 1)), slice(row % CANDIDATES, row % CANDIDATES + 1)
            alone[row, column] = model.score(history, one._replace(candidates=one.candidates[:, column]))[0]
        if differs(alone, together):
            raise Broken("gives a pair another score when it is asked alone than among other pairs")


def check_leaks(bench: Bench) -> None:
    """Events that a row may not see are replaced by others, and its scores have to stay."""
    model = bench.model()
    views = dict(VIEWS)
    if model.new_history().sees_open_batch:
        views["evaluation of many batches at once"] = Visibility("official", BLOCK, memory_advances=True)
    for what, visibility in views.items():
        query = bench.query(model.new_history().batch_of(bench.present, visibility))
        cutoff = torch.zeros_like(query.src) if query.cutoff is None else query.cutoff
        expected = _scored(bench, model, bench.present, visibility, query)
        for seen in {int(cutoff[row]) for row in (0, BATCH // 2, BATCH - 1)}:
            found = _scored(bench, model, _with_other_future(bench, seen), visibility, query)
            if differs(found[:, cutoff <= seen], expected[:, cutoff <= seen]):
                raise Broken(f"sees events of the open batch that are hidden under {what}")
    _check_reset(bench, model)


def _scored(bench: Bench, model: LinkModel, events: Events, visibility: Visibility, query: Query) -> Tensor:
    """As in evaluation, and as in training."""
    history = bench.history(model.eval())
    before = copy_of(state_of(history))
    history.open(events, visibility)
    history.share()
    scores = [model.score(history, query)]
    if not visibility.memory_advances:
        with torch.no_grad():
            scores.append(model.train()(history, query, Noise(1)))
    if name := first_difference(state_of(history), before, 0):
        raise Broken(f"writes to {name} before the batch has been scored: only `commit` may write")
    return torch.stack(scores)


def _with_other_future(bench: Bench, seen: int) -> Events:
    hidden = bench.present[seen:]
    src, dst = (
        (ends + bench.rng.integers(1, NODES, len(hidden))) % NODES for ends in (hidden.src, hidden.dst)
    )
    other = replace(hidden, src=src, dst=dst, t=hidden.t + 100, features=1 - hidden.features)
    return Events.join([bench.present[:seen], other])


def _check_reset(bench: Bench, model: LinkModel) -> None:
    """Each epoch starts from `reset`. Whatever survives it holds the validation split."""
    history = bench.history(model.eval())
    expected = bench.scores(model, history)
    weights = copy_of(model.state_dict())
    model.score(history, bench.query(history.open(bench.present)))
    history.commit()
    if name := first_difference(model.state_dict(), weights, 0):
        raise Broken(f"changes its own {name} during evaluation: what follows the stream belongs in a table")
    history.reset()
    if name := first_difference(state_of(history), state_of(model.new_history(training=True)), 0):
        raise Broken(f"keeps {name} from one epoch to the next: make it with `column` or `node_column`")
    for events in bench.past:
        history.add(events)
    if differs(bench.scores(model, history), expected):
        raise Broken("remembers later events after the history is reset: keep all state in columns")


def check_state(bench: Bench) -> None:
    """A model that is restored from the tensors of a checkpoint, or grown for new nodes, keeps its scores."""
    trainer = bench.trainer(model := bench.model(), Group(CPU), "official")
    bench.training(trainer)
    history, expected = trainer.history, bench.scores(model, trainer.history)

    twin = bench.trainer(bench.model(), Group(CPU), "official")
    twin.model.load_state_dict(model.state_dict())
    for name, tensor in state_of(twin.history).items():
        tensor.copy_(state_of(history)[name])
    losses = [each.step(bench.present, 1, 0) for each in (twin, trainer)]
    if differs(losses[0], losses[1]) or differs(
        bench.scores(twin.model, twin.history), bench.scores(model, history)
    ):
        raise Broken(
            "holds state that no checkpoint stores: make it with a table's `column` or `node_column`"
        )

    history = model.new_history(training=False)
    for events in bench.past:
        history.add(events)
    expected = bench.scores(model, history)
    model.grow(NODES + 2)
    history.grow(NODES + 2)
    if differs(bench.scores(model, history), expected):
        raise Broken("gives other scores once `grow` has made room for new nodes")
    history.add(replace(bench.present[:1], dst=np.array([NODES + 1])))
    new = torch.arange(NODES, NODES + 3)  # the last is the blank node, which stands for an unknown id
    if not model.score(history, Query(new, new.expand(3, 3), history.clock.expand(3))).isfinite().all():
        raise Broken("gives new nodes scores that are infinite or NaN")
