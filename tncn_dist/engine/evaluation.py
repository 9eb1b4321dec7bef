"""One pass over the validation or the test split."""

import itertools
from collections.abc import Iterator
from typing import Any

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
from tncn_dist.model.protocol import LinkModel
from tncn_dist.state import keyed
from tncn_dist.state.batch import cutoffs
from tncn_dist.state.history import Batch, History
from tncn_dist.state.tensors import upload

GROUPS = ("seen_nodes", "unseen_nodes", "seen_pairs", "new_pairs")
NEGATIVES_KEY = keyed.key(0, "evaluation")  # the same negatives for every run, whatever its seed


class Evaluator:
    """Workers take turns to score whole batches, and each adds every batch to its own history.

    Adding costs far less than scoring, and so a batch needs no collective.
    """

    #: Length of what `step` returns: three sums for all events and for each of GROUPS.
    SUMS = 3 * (1 + len(GROUPS))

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
        self.uniform = 1 if self.by_ap else config.eval.uniform_negatives
        self.scores = torch.zeros(len(self.span) * self.by_ap, 2, dtype=torch.float64, device=group.device)

    def batches(self, skip: int = 0) -> Iterator[tuple[Events, pa.ListArray | None]]:
        size = self.config.eval.batch_size
        span = self.span[skip * size :]
        negatives = itertools.repeat(None) if self.uniform else self.shards.negatives(span, size)
        return zip(self.shards.events(span, size), negatives, strict=False)

    def step(self, events: Events, stored: pa.ListArray | None) -> tuple[Tensor, Tensor] | None:
        """If it is this worker's turn: the batch's sums, and whether all of its scores were finite."""
        size, first = self.config.eval.batch_size, int(events.index[0]) - self.span.start
        batch = self.history.open(events, cutoffs(events, self.config.protocol, size))
        outcome = None
        if first // size % self.group.size == self.group.rank:
            scores, real = self.score(batch, stored)
            if self.by_ap:
                self.scores[first : first + len(events)] = scores
            nodes, pair = self.familiar[first : first + len(events)].T
            (groups,) = upload(
                self.group.device, np.stack([np.ones_like(nodes), nodes, ~nodes, pair, ~pair], 1)
            )
            outcome = metrics.rank_sums(metrics.ranks(scores, real), groups).view(-1), scores.isfinite().all()
        self.model.observe(batch)
        return outcome

    def score(self, batch: Batch, stored: pa.ListArray | None) -> tuple[Tensor, Tensor]:
        """Scores with the true destination in column 0, and which of the other columns are not padding."""
        window = batch.window
        if stored is None:
            negatives = uniform_negatives(
                self.shards.info, window.dst, window.index, self.uniform, NEGATIVES_KEY
            )
        else:
            (negatives,) = upload(self.group.device, padded(stored))
        candidates, real = with_positive(window.dst, negatives)
        return self.model.score(batch, batch.query(candidates)), real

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
            overall, *groups = (metrics.classification_metrics(p, self.config.eval.batch_size) for p in parts)
        else:
            overall, *groups = (metrics.rank_metrics(*sums[i : i + 3]) for i in range(0, self.SUMS, 3))
        return {**overall, **dict(zip(GROUPS, groups, strict=True))}
