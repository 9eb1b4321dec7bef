"""One pass over the validation or the test split."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.data.shards import padded
from tncn_dist.data.splits import TrainingSplit
from tncn_dist.engine import metrics
from tncn_dist.engine.group import Group
from tncn_dist.engine.negatives import uniform_negatives, with_positive
from tncn_dist.model.protocol import Fuse, LinkModel, scores_of, unfused
from tncn_dist.state import keyed
from tncn_dist.state.batch import Batch, Visibility
from tncn_dist.state.history import History
from tncn_dist.state.tensors import upload

SUBSETS = ("seen_nodes", "unseen_nodes", "seen_pairs", "new_pairs")
NEGATIVES_KEY = keyed.key(0, "evaluation")  # the same negatives for every run, whatever its seed


class Outcome(NamedTuple):
    """Of scoring n events."""

    sums: Tensor  #: int64 [Evaluator.SUMS]
    finite: Tensor  #: Whether all scores were.
    scores: Tensor  #: [n, 1 + C], with the true destination in column 0.


def uniform_count(config: Config) -> int:
    """Uniform negatives an event; 0 if the stored ones are used."""
    return 1 if config.eval.metric == "ap" else config.eval.uniform_negatives


def rank_events(
    config: Config,
    model: LinkModel,
    history: History,
    batch: Batch,
    rows: slice,
    stored: Tensor | None,
    subsets: Tensor,
    fuse: Fuse = unfused,
) -> Outcome:
    """Rank the true destinations of some `rows` of the open batch, each for the `subsets` [n, G] it is in."""
    dst, uniform = batch.dst[rows], uniform_count(config)
    if uniform or stored is None:
        stored = uniform_negatives(model.info, dst, batch.index[rows], uniform, NEGATIVES_KEY)
    candidates, real = with_positive(dst, stored)
    query = batch.query(candidates, rows)
    is_own = type(model).score is not LinkModel.score
    scores = model.score(history, query) if is_own else scores_of(model, history, query, fuse)
    if batch.fixed_shapes:
        scores = scores.masked_fill(~subsets[:, :1], 0)
    sums = metrics.rank_sums(metrics.ranks(scores, real), subsets)
    return Outcome(sums.view(-1), scores.isfinite().all(), scores)


class Evaluator:
    """Workers take turns to score whole batches, and each adds every batch to its own history.

    On a CPU adding costs far less than scoring, and so a batch needs no collective.
    """

    #: Length of an outcome's sums: three for all events and for each of SUBSETS.
    SUMS = 3 * (1 + len(SUBSETS))
    batches_a_step = 1

    def __init__(
        self,
        config: Config,
        model: LinkModel,
        history: History,
        training: TrainingSplit,
        split: str,
        group: Group,
    ) -> None:
        self.config, self.model, self.history, self.group = config, model, history, group
        self.shards, self.span = training.shards, training.manifest.split(split)
        self.familiar = training.familiar[self.span.start - training.evaluated.start :][: len(self.span)]
        self.by_ap = config.eval.metric == "ap"
        self.scores = torch.zeros(len(self.span) * self.by_ap, 2, dtype=torch.float64, device=group.device)

    def batches(self, skip: int = 0) -> Iterator[tuple[Events, pa.ListArray | None]]:
        """The events of each step, after the first `skip` evaluation batches, with their stored negatives."""
        span = self.span[skip * self.config.eval.batch_size :]
        size = self.config.eval.batch_size * self.batches_a_step
        negatives = (
            itertools.repeat(None) if uniform_count(self.config) else self.shards.negatives(span, size)
        )
        return zip(self.shards.events(span, size), negatives, strict=False)

    def step(self, events: Events, stored: pa.ListArray | None) -> tuple[Tensor, Tensor] | None:
        """The sums of the events that this worker scored, and whether all of their scores were finite."""
        if self.model.training or self.history.training:
            self.model.eval(), self.history.eval()
        rows, outcome = self._score(events, stored, int(events.index[0]) - self.span.start)
        if outcome is not None and self.by_ap:
            self.scores[rows.start : rows.start + len(rows)] = outcome.scores[: len(rows)]
        return None if outcome is None else (outcome.sums, outcome.finite)

    @torch.inference_mode()
    def _score(self, events: Events, stored: pa.ListArray | None, first: int) -> tuple[range, Outcome | None]:
        """Take in the events, which begin at row `first` of the split. Returns the rows that were scored."""
        config, history, device = self.config, self.history, self.group.device
        batch, rows, outcome = (
            history.open(events, Visibility(config.protocol)),
            range(first, first + len(events)),
            None,
        )
        if first // config.eval.batch_size % self.group.size == self.group.rank:
            negatives = None if stored is None else upload(device, padded(stored))[0].long()
            (subsets,) = upload(device, self._subsets(rows))
            outcome = rank_events(config, self.model, history, batch, slice(None), negatives, subsets)
        history.commit()
        return rows, outcome

    def _subsets(self, rows: range) -> np.ndarray:
        """bool [rows, 1 + SUBSETS]; the first column is for all events."""
        nodes, pair = self.familiar[rows.start : rows.start + len(rows)].T
        return np.stack([np.ones_like(nodes), nodes, ~nodes, pair, ~pair], 1)

    def state_dict(self) -> dict[str, Tensor]:
        """The scores so far, of all workers. Every worker must call this."""
        scores = self.scores.clone()
        if self.by_ap:
            self.group.sum_(scores)
        return {"scores": scores}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.scores.copy_(state["scores"] * (self.group.rank == 0))

    def result(self, sums: list[int]) -> dict[str, Any]:
        """The split's metrics, from the sums of all workers' steps. Every worker must call this."""
        if self.by_ap:
            scores, (nodes, pair) = self.state_dict()["scores"].cpu().numpy(), self.familiar.T
            parts = [scores, scores[nodes], scores[~nodes], scores[pair], scores[~pair]]
            overall, *subsets = (
                metrics.classification_metrics(p, self.config.eval.batch_size) for p in parts
            )
        else:
            overall, *subsets = (metrics.rank_metrics(*sums[i : i + 3]) for i in range(0, self.SUMS, 3))
        return {**overall, **dict(zip(SUBSETS, subsets, strict=True))}
