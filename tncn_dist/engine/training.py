"""One data-parallel training step. It reads from top to bottom, starting at `Trainer.step`."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.config.fields import Config, TrainConfig
from tncn_dist.data.events import Events
from tncn_dist.engine.group import Group
from tncn_dist.engine.negatives import random_sources, uniform_negatives, with_positive
from tncn_dist.engine.optimizer import Optimizer, learning_rate
from tncn_dist.engine.static.embedding import embedded_once
from tncn_dist.model.protocol import Fuse, LinkModel, ends_of, scores_by_embeddings, unfused
from tncn_dist.state import keyed
from tncn_dist.state.batch import Batch, Query, Visibility
from tncn_dist.state.history import History
from tncn_dist.state.partners import PartnerSample
from tncn_dist.state.table import Table

#: A softmax alone leaves each event's scores free to shift. This much cross-entropy pins them down, so
#: that scores of different sources can be compared.
CALIBRATION = 0.1
#: As in TGB's lists of 20 negatives.
MOST_HISTORICAL = 10


class RandomKeys(NamedTuple):
    """Of a step's random draws. The model's changes with each step, and the others with each epoch."""

    uniform: keyed.Salt
    historical: keyed.Salt
    partners: keyed.Salt
    model: keyed.Salt

    @classmethod
    def of(cls, seed: int, epoch: int, events: Events) -> "RandomKeys":
        (model,) = keyed.draw(keyed.key(seed, "dropout", epoch), events.index[:1].astype(np.int64)).tolist()
        return cls._make([*(keyed.key(seed, use, epoch) for use in cls._fields[:-1]), model])


class Candidates(NamedTuple):
    """Each event's true destination, and the negatives that it has to beat."""

    query: Query  #: The true destination is the first candidate.
    real: Tensor  #: bool [b, negatives], false where there was none to draw.
    log_weights: Tensor | None  #: [b, 1 + negatives], see the function of that name.


class Trainer:
    """Takes compact steps, whose shapes follow the batch. `StaticTrainer` calls `learn` with fixed ones."""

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

    @property
    def form(self) -> str:
        return "compact"

    def step(self, events: Events, epoch: int, step: int) -> Tensor:
        """Train on a global batch, and return the summed loss of this worker's part of it."""
        if not (self.model.training and self.history.training):
            self.model.train(), self.history.train()
        rate = learning_rate(self.config.train, step, self.steps_an_epoch)
        return self.upload_and_learn(events, RandomKeys.of(self.config.seed, epoch, events), rate)

    def upload_and_learn(self, events: Events, keys: RandomKeys, rate: float) -> Tensor:
        return self.learn(self.history.batch_of(events, self.visibility), keys, len(events), rate, unfused)

    def learn(
        self, batch: Batch, keys: RandomKeys, events: int | Tensor, rate: float | Tensor, fuse: Fuse
    ) -> Tensor:
        """Every worker opens the whole batch, scores its part, and commits the same rows as the others."""
        if self.partners is not None:
            self.partners.salt = keys.partners
        self.history.open(batch)
        finish_commit = self.history.start_commit(self.group)
        loss = self.loss(batch, self.group.my_part(len(batch)), keys, fuse)
        self.optimizer.step(loss / events, rate)
        finish_commit()
        return loss.detach()

    def loss(self, batch: Batch, mine: slice, keys: RandomKeys, fuse: Fuse = unfused) -> Tensor:
        """Summed over the real events among the rows `mine` of the open batch. All workers must call it."""
        if mine.start == mine.stop:  # an idle worker still needs a gradient, of zeros, for every weight
            return self.loss(batch, slice(0, 1), keys, fuse) * 0
        candidates, z = fuse(self.draw_candidates)(batch, mine, keys), None
        has_one_embedding = batch.cutoff is None and not self.config.train.random_sources
        if batch.fixed_shapes and has_one_embedding and scores_by_embeddings(self.model):
            z = embedded_once(partial(fuse(self.embed), keys), batch, candidates.query, self.group)
        return fuse(self.ranking_loss)(batch, mine, keys, candidates, z)

    def draw_candidates(self, batch: Batch, mine: slice, keys: RandomKeys) -> Candidates:
        train, src, dst, event = self.config.train, batch.src[mine], batch.dst[mine], batch.index[mine]
        negatives = uniform_negatives(self.model.info, dst, event, train.uniform_negatives, keys.uniform)
        weights = None
        if self.partners is not None:
            past, partners = self.partners.draw(src, dst, event, train.historical_negatives, keys.historical)
            negatives = torch.cat([negatives, past], 1)
            weights = log_weights(train, partners) if train.rank_among and train.loss == "softmax" else None
        candidates, real = with_positive(dst, negatives)
        query = batch.query(candidates, mine)
        if train.random_sources:
            others = random_sources(self.model.info, event, train.uniform_negatives, keys.uniform)
            query = _pair_by_pair(query, torch.cat([src.unsqueeze(1), others], 1))
        return Candidates(query, real, weights)

    def embed(self, keys: RandomKeys, nodes: Tensor) -> Tensor:
        with self.model.autocast(self.group.device):
            return self.model.embed(self.history, nodes, None, keyed.Noise(keys.model)).float()

    def ranking_loss(
        self, batch: Batch, mine: slice, keys: RandomKeys, candidates: Candidates, z: Tensor | None
    ) -> Tensor:
        """`z` holds the embeddings of `query.nodes()`, if those are at hand."""
        (query, real, weights), noise = candidates, keyed.Noise(keys.model)
        with self.model.autocast(self.group.device):
            if z is None:
                logits = self.model(self.history, query, noise)
            else:
                logits = self.model.decode_pairs(self.history, query, *ends_of(z, None, query))
            extra = self.model.extra_loss(self.history, batch, mine, noise)
        logits = logits.float().reshape(real.shape[0], -1)
        counted = batch.src[mine] != batch.blank if batch.fixed_shapes else None
        loss = summed_loss(self.config.train, logits if weights is None else logits + weights, real, counted)
        return loss if extra is None else loss + extra

    def observe(self, events: Events) -> None:
        """Advance the tables as `step` does, without learning. Benchmarks skip through a stream with it."""
        if self.partners is not None:
            self.partners.salt = RandomKeys.of(self.config.seed, 1, events).partners
        self.history.train().add(events)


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


def log_weights(config: TrainConfig, partners: Tensor) -> Tensor:
    """How many of `rank_among` negatives each drawn one stands for, given the source's `partners` [n, 1].

    Added to the logits [n, 1 + C], these make a few negatives teach the ranking among many. Without
    them, past partners are far too large a share of the negatives, and the model learns to shun them.
    """
    historical = partners.clamp(max=min(config.rank_among // 2, MOST_HISTORICAL)).float()
    uniform = (config.rank_among - historical) / config.uniform_negatives
    each = (historical / config.historical_negatives).clamp(min=1)
    columns = [
        torch.ones_like(each),
        *[uniform] * config.uniform_negatives,
        *[each] * config.historical_negatives,
    ]
    return torch.cat(columns, 1).log()


def summed_loss(config: TrainConfig, logits: Tensor, real: Tensor, counted: Tensor | None = None) -> Tensor:
    """The loss of each event, summed over those that are `counted` [n], or over all.

    Column 0 of `logits` [n, 1 + C] is the true destination, and `real` [n, C] is false for padding.
    """
    positive, negative = logits[:, 0], logits[:, 1:]
    wrong = (F.softplus(negative) * real).sum(1) / real.sum(1).clamp(min=1)
    losses = F.softplus(-positive) + wrong
    if config.loss == "softmax":
        margins = (negative - positive.unsqueeze(1)).masked_fill(~real, -1e4)
        losses = torch.add(F.softplus(margins.logsumexp(1)), losses, alpha=CALIBRATION)
    return (losses if counted is None else losses * counted).sum()
