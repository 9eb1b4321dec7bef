"""One data-parallel training step."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.engine.embedding import embedded_once
from tncn_dist.engine.exchange import start_commit
from tncn_dist.engine.group import Group
from tncn_dist.engine.loss import log_weights, summed_loss
from tncn_dist.engine.negatives import random_sources, uniform_negatives, with_positive
from tncn_dist.engine.optimizer import FlatAdam, Optimizer, learning_rate
from tncn_dist.engine.static.inputs import Inputs
from tncn_dist.engine.static.program import Forms, StaticProgram
from tncn_dist.model.protocol import EmbedsNodes, Fuse, LinkModel, unfused
from tncn_dist.runs.tensor_file import prefixed
from tncn_dist.state import keyed
from tncn_dist.state.batch import Batch, Query, Visibility
from tncn_dist.state.history import History
from tncn_dist.state.partners import PartnerSample
from tncn_dist.state.table import Table


class Salts(NamedTuple):
    """Of a step's random draws. The model's changes with each step, and the others with each epoch."""

    uniform: keyed.Salt
    historical: keyed.Salt
    partners: keyed.Salt
    model: keyed.Salt

    @classmethod
    def of(cls, seed: int, epoch: int, events: Events) -> "Salts":
        (model,) = keyed.draw(keyed.key(seed, "dropout", epoch), np.array([events.first])).tolist()
        return cls._make([*(keyed.key(seed, use, epoch) for use in cls._fields[:-1]), model])


class Contest(NamedTuple):
    """Each event's true destination, and the negatives that it has to beat."""

    query: Query  #: The true destination is the first candidate.
    real: Tensor  #: bool [b, negatives], false where there was none to draw.
    log_weights: Tensor | None  #: [b, 1 + negatives], see `loss.log_weights`.


def training_tables(config: Config, model: LinkModel) -> dict[str, Table]:
    """New tables of the kinds that only training reads: the model's, and one to draw negatives from."""
    tables = model.training_tables()
    if config.train.historical_negatives:
        return {**tables, "partners": PartnerSample(model.info.num_nodes, config.train.historical_lag)}
    return tables


def _pair_by_pair(query: Query, sources: Tensor) -> Query:
    """A row for each candidate, with its own one of `sources` [b, C]."""
    t, cutoff = (
        None if column is None else column.unsqueeze(1).expand_as(sources).flatten()
        for column in (query.t, query.cutoff)
    )
    assert t is not None
    return Query(sources.view(-1), query.candidates.view(-1, 1), t, cutoff)


class Trainer:
    """Takes compact steps, whose shapes follow the batch. `StaticTrainer` runs this code in fixed ones."""

    form = "compact"

    def __init__(
        self, config: Config, model: LinkModel, history: History, optimizer: Optimizer, group: Group
    ) -> None:
        self.config, self.model, self.history = config, model, history
        self.optimizer, self.group = optimizer, group
        self.steps_an_epoch = -(-model.info.train_events // config.train.batch_size)
        self.visibility = Visibility(config.protocol, config.train.history_every)
        with torch.device(group.device):
            tables = training_tables(config, model)
        history.add_training_tables(tables)
        partners = tables.get("partners")
        self.partners = partners if isinstance(partners, PartnerSample) else None
        self.tables = torch.nn.ModuleDict(history.training_tables)

    def step(self, events: Events, epoch: int, step: int) -> Tensor:
        """Train on a global batch, and return the summed loss of this worker's slice."""
        if not (self.model.training and self.history.training):
            self.model.train(), self.history.train()
        rate = learning_rate(self.config.train, step, self.steps_an_epoch)
        return self._take_step(events, Salts.of(self.config.seed, epoch, events), rate)

    def observe(self, events: Events) -> None:
        """Advance the tables as `step` does, without learning. Benchmarks skip through a stream with it."""
        if self.partners is not None:
            self.partners.salt = Salts.of(self.config.seed, 1, events).partners
        self.history.train().add(events)

    def loss(self, batch: Batch, mine: slice, salts: Salts, fuse: Fuse = unfused) -> Tensor:
        """Summed over the real events among the rows `mine` of the open batch. All workers must call it."""
        if mine.start == mine.stop:  # an idle worker still needs a gradient, of zeros, for every weight
            return self.loss(batch, slice(0, 1), salts, fuse) * 0
        contest, embeddings = fuse(self.draw)(batch, mine, salts), None
        if batch.fixed_shapes and self.embeds_by_node(len(batch)):
            embed = partial(fuse(self.embed), salts)
            embeddings = embedded_once(embed, batch, contest.query, self.group)
        return fuse(self.judge)(batch, mine, salts, contest, embeddings)

    def embeds_by_node(self, events: int) -> bool:
        """Whether a node has one embedding in all of a batch, and the model can give it."""
        is_whole = not self.visibility.shows_part_of(events) and not self.config.train.random_sources
        return is_whole and isinstance(self.model, EmbedsNodes)

    def draw(self, batch: Batch, mine: slice, salts: Salts) -> Contest:
        train, src, dst, event = self.config.train, batch.src[mine], batch.dst[mine], batch.index[mine]
        negatives = uniform_negatives(self.model.info, dst, event, train.uniform_negatives, salts.uniform)
        weights = None
        if self.partners is not None:
            past, partners = self.partners.draw(src, dst, event, train.historical_negatives, salts.historical)
            negatives = torch.cat([negatives, past], 1)
            weights = log_weights(train, partners) if train.rank_among and train.loss == "softmax" else None
        candidates, real = with_positive(dst, negatives)
        query = batch.query(candidates, mine)
        if train.random_sources:
            others = random_sources(self.model.info, event, train.uniform_negatives, salts.uniform)
            query = _pair_by_pair(query, torch.cat([src.unsqueeze(1), others], 1))
        return Contest(query, real, weights)

    def embed(self, salts: Salts, nodes: Tensor) -> Tensor:
        with self.model.autocast(self.group.device):
            return cast(EmbedsNodes, self.model).embed_nodes(self.history, nodes, keyed.Noise(salts.model))

    def judge(
        self, batch: Batch, mine: slice, salts: Salts, contest: Contest, embeddings: Tensor | None
    ) -> Tensor:
        (query, real, weights), noise = contest, keyed.Noise(salts.model)
        with self.model.autocast(self.group.device):
            if embeddings is None:
                logits = self.model(self.history, query, noise)
            else:
                logits = cast(EmbedsNodes, self.model).logits_from(self.history, query, embeddings)
            extra = self.model.extra_loss(self.history, batch, mine, noise)
        logits = logits.float().reshape(real.shape[0], -1)
        counted = batch.src[mine] != batch.blank if batch.fixed_shapes else None
        loss = summed_loss(self.config.train, logits if weights is None else logits + weights, real, counted)
        return loss if extra is None else loss + extra

    def _take_step(self, events: Events, salts: Salts, rate: float) -> Tensor:
        return self._learn(self.history.batch_of(events, self.visibility), salts, len(events), rate)

    def _learn(
        self, batch: Batch, salts: Salts, events: int | Tensor, rate: float | Tensor, fuse: Fuse = unfused
    ) -> Tensor:
        history, group = self.history, self.group
        if self.partners is not None:
            self.partners.salt = salts.partners
        history.open(batch)
        finish_commit = start_commit(history, group)
        loss = self.loss(batch, group.share(len(batch)), salts, fuse)
        self.optimizer.step(loss / events, rate)
        finish_commit()
        return loss.detach()


class StaticTrainer(Trainer):
    """Every step is one fixed program over the same buffers. The host only fills those and starts it."""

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
        info = model.info
        self.inputs = Inputs(
            group,
            min(config.train.batch_size, info.train_events),
            info.edge_dim,
            info.num_nodes,
            salts=((len(Salts._fields),), torch.int64),
            scalars=((2,), torch.float32),
        )
        # DeepSpeed's step is Python, with state of its own that no trial could restore.
        state = self._state if isinstance(optimizer, FlatAdam) else None
        self.program = StaticProgram(self.static_step, state, history, group, forms)
        self.most_touched, self._rate = most_touched, 0.0

    @property
    def form(self) -> str:  # type: ignore[override]
        return str(self.program.form)

    def static_step(self, fuse: Fuse = unfused) -> tuple[Tensor]:
        inputs = self.inputs
        events, rate = inputs["scalars"].unbind()
        salts = Salts(*inputs["salts"].unbind())
        batch = inputs.batch(self.visibility, self.most_touched)
        return (self._learn(batch, salts, events, rate if self.program.state else self._rate, fuse),)

    def _take_step(self, events: Events, salts: Salts, rate: float) -> Tensor:
        with self.inputs.filling(events) as arrays:
            arrays["salts"][:], arrays["scalars"][:] = np.array(salts), (len(events), rate)
        self._rate = rate
        return self.program()[0].clone()

    def _state(self) -> dict[str, Tensor]:
        assert isinstance(self.optimizer, FlatAdam)
        return prefixed(
            history=self.history.state_dict(),
            training=self.tables.state_dict(),
            adam=self.optimizer.tensors(),
        )
