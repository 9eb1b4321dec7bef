"""A small sound model, and one for each way of breaking the protocol."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import nn

from tncn_dist.nn import LinkModel, Table


class Counts(Table):
    def __init__(self, num_nodes):
        super().__init__()
        self.node_column("count", num_nodes, (), torch.int64)
        self.node_column("seen", num_nodes, (), torch.bool)

    def commit(self, batch, rows):
        self.count.index_add_(0, batch.dst, torch.ones_like(batch.dst))
        self.seen.index_fill_(0, batch.src, True)


class Sound(LinkModel):
    @dataclass
    class Settings:
        width: int = 4
        shifts: tuple[float, ...] = (0.0,)
        kind: Literal["a", "b"] = "a"
        cap: int | None = None

        def __post_init__(self):
            if self.width < 1:
                raise ValueError("width must be above 0")

    defaults: ClassVar = {"train.lr": 0.01, "train.epochs": 1}
    table = Counts

    def __init__(self, info, settings=None):
        super().__init__(info, settings)
        self.hidden, self.out = nn.Linear(1, self.settings.width), nn.Linear(self.settings.width, 1)

    def tables(self):
        return {"counts": self.table(self.info.num_nodes)}

    def inputs(self, history, query, noise):
        return history.counts.count[query.candidates].float().log1p()

    def forward(self, history, query, noise=None):
        return self.out(self.hidden(self.inputs(history, query, noise).unsqueeze(2)).tanh()).squeeze(2)


class Weightless(Sound):
    defaults: ClassVar = {}

    def __init__(self, info, settings=None):
        super().__init__(info, settings)
        self.requires_grad_(False)


def changed(change, **members):
    """`Sound`, with `change(inputs, history, query, noise)` as the inputs of its layers."""

    def inputs(self, history, query, noise):
        return change(Sound.inputs(self, history, query, noise), history, query, noise)

    return type("Changed", (Sound,), {"inputs": inputs, **members})


def with_table(static=False, read=lambda table, nodes: 0, **members):
    table = type("Changed", (Counts,), members)
    return changed(lambda x, h, q, _: x + read(h.counts, q.candidates), table=table, static=static)


def built(change):
    def init(self, info, settings):
        Sound.__init__(self, info, settings)
        change(self)

    return type("Built", (Sound,), {"__init__": init})


def _in_a_list(model):
    layers = [model.out]
    del model.out
    model.out = lambda x: layers[0](x)


def _own_buffer(table, num_nodes):
    Counts.__init__(table, num_nodes)
    table.register_buffer("count2", torch.zeros(1000))


def _in_python(table, batch, rows):
    table.batches = getattr(table, "batches", 0) + 1


def _peek(x, history, query, noise):
    return x if history.batch is None else x + (query.candidates.unsqueeze(2) == history.batch.dst).any(2)


def _peek_under_ns(x, history, query, noise):
    return x if query.cutoff is None else _peek(x, history, query, noise)


def _by_row(x, history, query, noise):
    return x if noise is None else x * noise.dropout(torch.arange(len(x)).unsqueeze(1), 0.5)


#: Refused before training, with these words.
UNTRAINABLE = {
    "not a subclass": nn.Linear,
    "does not define forward": type("Empty", (LinkModel,), {"tables": lambda self: {}}),
    "cannot be called as forward": type("Short", (Sound,), {"forward": lambda self, history, query: None}),
    "must be a dataclass": type("Plain", (Sound,), {"Settings": dict}),
    "only `model.` and `train.`": type("Judge", (Sound,), {"defaults": {"protocol": "ns"}}),
    "a score for each candidate": changed(lambda x, *_: x[:, :1]),
    "infinite or NaN": changed(lambda x, *_: x * torch.nan),
    "noise.dropout": changed(lambda x, h, q, noise: nn.functional.dropout(x, training=noise is not None)),
    "not among its parameters": built(_in_a_list),
    "give none of them a gradient": built(lambda m: m.out.register_forward_hook(lambda *a: a[2].detach())),
    "leaves the size": built(lambda model: model.add_module("lazy", nn.LazyLinear(2))),
    "own generator": built(lambda model: nn.init.constant_(model.out.bias, np.random.default_rng().random())),
    "name is taken": type("Named", (Sound,), {"tables": lambda self: {"pairs": Counts(3)}}),
    r"ZeroDivisionError.*models\.py, line": changed(lambda *_: 1 / 0),
}
HALF_TRAINED = built(lambda model: model.add_module("spare", nn.Linear(1, 1)))
#: The check that has to fail, its words, and the model.
UNSOUND = [
    ("pair purity", "asked alone", changed(lambda x, *_: x - x.mean())),
    ("pair purity", "place in the row", changed(lambda x, *_: x + (torch.arange(x.shape[1]) == 0))),
    ("no leaks", "official protocol", changed(_peek)),
    ("no leaks", "ns protocol", changed(_peek_under_ns)),
    ("no leaks", "only `commit` may write", with_table(open=lambda t, batch, _: t.commit(batch, []))),
    (
        "no leaks",
        "from one epoch to the next",
        with_table(__init__=_own_buffer, commit=lambda t, batch, _: t.count2.index_fill_(0, batch.dst, 1)),
    ),
    ("worker agreement", "3 workers", changed(_by_row)),
    (
        "checkpoints and new nodes",
        "no checkpoint stores",
        with_table(commit=_in_python, read=lambda table, _: getattr(table, "batches", 0) / 9),
    ),
    ("static step", "reads a value", changed(lambda x, *_: x * (x.sum().item() > -1), static=True)),
    (
        "static step",
        "pads the batch",
        with_table(True, commit=lambda table, batch, _: table.count[:1].add_(len(batch))),
    ),
    (
        "static step",
        "replaces the tensor",
        with_table(True, commit=lambda table, *_: setattr(table, "count", table.count + 0)),
    ),
    ("static step", "sees_open_batch", with_table(True, sees_open_batch=True)),
]
