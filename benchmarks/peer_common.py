"""What peers.py asks of each system, and the stream in the form that the peers take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from tgb.linkproppred.evaluate import Evaluator
from tgb.linkproppred.negative_sampler import NegativeEdgeSampler
from torch import Tensor

from tncn_dist.config.fields import Config, ModelConfig, TrainConfig
from tncn_dist.data.shards import Shards

#: The peers' sizes and learning rate are our defaults, whatever `--set` changes for ours.
SIZES, LEARNING_RATE = ModelConfig(), TrainConfig().lr
TGB_NAME = "tgbl-comment"  # py-tgb wants the name of a data set that it ranks by MRR, and opens nothing


class System(Protocol):
    """Batches are numbered from the start of their split, and each is given once, in order."""

    def feed(self, batches: range) -> None:
        """Add training batches to the history without learning from them."""

    def train(self, batches: range) -> float:
        """The summed mean losses of these steps."""

    def finish_training(self) -> None:
        """Do what comes once between an epoch and its validation."""

    def evaluate(self, batches: range) -> float:
        """The summed reciprocal ranks of these validation batches."""


@dataclass(frozen=True)
class Stream:
    """The training and validation events in memory, as both peers hold them."""

    src: Tensor
    dst: Tensor
    t: Tensor
    features: Tensor
    num_nodes: int
    train_end: int
    train_batch: int
    eval_batch: int
    negatives: NegativeEdgeSampler

    @classmethod
    def load(cls, shards: Shards, config: Config, eval_batches: int) -> "Stream":
        manifest = shards.manifest
        (events,) = shards.events(range(manifest.val_end), manifest.val_end)
        t = events.t // (int(events.t[-1]) // (2**31 - 2) + 1)  # tgm-lib takes no times beyond int32
        # Neither peer runs without edge features, and TGB gives such streams one constant column.
        features = events.features if manifest.edge_dim else np.ones((len(events), 1), np.float32)

        ranked = manifest.split("val")[: eval_batches * config.eval.batch_size]
        (lists,) = shards.negatives(ranked, len(ranked))
        keys = zip(
            *(c[ranked.start : ranked.stop].tolist() for c in (events.src, events.dst, t)), strict=True
        )
        sampler = NegativeEdgeSampler(TGB_NAME)
        sampler.eval_set["val"] = dict(zip(keys, lists.to_numpy(zero_copy_only=False), strict=True))
        return cls(
            torch.tensor(events.src),
            torch.tensor(events.dst),
            torch.tensor(t),
            torch.tensor(features),
            manifest.num_nodes,
            manifest.train_end,
            config.train.batch_size,
            config.eval.batch_size,
            sampler,
        )

    def training_rows(self, batches: range) -> Iterator[slice]:
        for batch in batches:
            yield slice(batch * self.train_batch, min((batch + 1) * self.train_batch, self.train_end))


def link_loss(true: Tensor, false: Tensor) -> Tensor:
    entropy = torch.nn.functional.binary_cross_entropy_with_logits
    return entropy(true, torch.ones_like(true)) + entropy(false, torch.zeros_like(false))


_EVALUATOR = Evaluator(TGB_NAME)


def reciprocal_rank(scores: Tensor) -> float:
    """Of the first score among the others, by TGB's evaluator."""
    question = {"y_pred_pos": scores[:1], "y_pred_neg": scores[1:], "eval_metric": ["mrr"]}
    return float(_EVALUATOR.eval(question)["mrr"])
