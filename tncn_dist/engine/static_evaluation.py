"""Evaluation as a static step, which scores and adds many batches at once."""

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.data.shards import padded
from tncn_dist.data.splits import TrainingSplit, touched_counts
from tncn_dist.engine.evaluation import GROUPS, Evaluator, Outcome, rank_events, uniform_count
from tncn_dist.engine.exchange import start_commit
from tncn_dist.engine.group import Group
from tncn_dist.engine.inputs import Inputs
from tncn_dist.engine.program import Forms, StaticProgram
from tncn_dist.model.protocol import EmbedsNodes, LinkModel
from tncn_dist.state.batch import Visibility
from tncn_dist.state.history import History

#: `engine.eval_batches` is for events with this many candidates, as most of TGB's have.
USUAL_CANDIDATES = 21


class ScoringProgram:
    """A step of many evaluation batches. Each worker scores a slice, and computes a share of the new rows.

    An event reads the tables as of its own batch's start, so it has the rank that it would have batch by
    batch. Only the memory has to advance one batch at a time. One program serves all epochs and splits.
    """

    def __init__(
        self,
        config: Config,
        model: LinkModel,
        history: History,
        training: TrainingSplit,
        group: Group,
        forms: Forms,
    ) -> None:
        self.config, self.model, self.history, self.group = config, model, history, group
        manifest, size, uniform = training.manifest, config.eval.batch_size, uniform_count(config)
        stored = 0 if uniform else training.shards.most_negatives()
        longest = max(len(manifest.split("val")), len(manifest.split("test")), 1)
        affordable = (
            config.engine.eval_batches * USUAL_CANDIDATES // max(1 + uniform + stored, USUAL_CANDIDATES)
        )
        self.batches = max(min(affordable, -(-longest // size)), 1) if history.sees_open_batch else 1
        most = None
        if self.batches > 1 and "memory" in history.tables:
            splits = ("val", "test") if config.eval.test else ("val",)
            most = max(int(touched_counts(training.shards, split, size).max(initial=0)) for split in splits)
        self.visibility = Visibility(config.protocol, size, memory_advances=True, most_in_block=most)

        self.mine = group.share(self.batches * size)
        rows = max(
            self.mine.stop - self.mine.start, 1
        )  # an idle worker scores one row, and does not count it
        self.inputs = Inputs(
            group,
            self.batches * size,
            model.info.edge_dim,
            model.info.num_nodes,
            negatives=((rows, stored), torch.int32),
            groups=((rows, 1 + len(GROUPS)), torch.bool),
        )
        history.reserve(self.inputs.size)
        fusable = model, ["forward"] + ["embed_nodes", "logits_from"] * isinstance(model, EmbedsNodes)
        self.program = StaticProgram(self.static_step, history.state_dict, fusable, group, forms)

    def static_step(self) -> tuple[Tensor, ...]:
        batch, groups = self.history.open(self.inputs.batch(self.visibility)), self.inputs["groups"]
        finish_commit = start_commit(self.history, self.group)
        start = min(self.mine.start, len(batch) - 1)
        rows, stored = slice(start, start + groups.shape[0]), self.inputs["negatives"].long()
        outcome = rank_events(self.config, self.model, self.history, batch, rows, stored, groups)
        finish_commit()
        return tuple(outcome)

    def step(self, events: Events, stored: pa.ListArray | None, groups: np.ndarray) -> Outcome:
        """`groups` is for this worker's slice of the events."""
        with self.inputs.filling(events) as arrays:
            count = len(groups)
            arrays["groups"][:count], arrays["groups"][count:] = groups, False
            if stored is not None:
                arrays["negatives"][:count] = padded(stored[self.mine], arrays["negatives"].shape[1])
                arrays["negatives"][count:] = -1
        return Outcome(*self.program())


class StaticEvaluator(Evaluator):
    def __init__(self, scoring: ScoringProgram, training: TrainingSplit, split: str, group: Group) -> None:
        super().__init__(scoring.config, scoring.model, scoring.history, training, split, group)
        self.scoring, self.batches_a_step = scoring, scoring.batches

    def _score(self, events: Events, stored: pa.ListArray | None, first: int) -> tuple[range, Outcome]:
        rows = range(first, first + len(events))[self.scoring.mine]
        return rows, self.scoring.step(events, stored, self._groups(rows))
