"""Evaluation as a static step, which scores and adds many batches at once."""

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.data.shards import padded
from tncn_dist.data.splits import TrainingSplit
from tncn_dist.engine.evaluation import SUBSETS, Evaluator, Outcome, rank_events, uniform_count
from tncn_dist.engine.group import Group
from tncn_dist.engine.static.inputs import Inputs
from tncn_dist.engine.static.program import Forms, StaticProgram
from tncn_dist.engine.static.sizes import Sizes
from tncn_dist.model.protocol import Fuse, LinkModel, unfused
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
        group: Group,
        forms: Forms,
        sizes: Sizes,
    ) -> None:
        self.config, self.model, self.history, self.group = config, model, history, group
        size, uniform = config.eval.batch_size, uniform_count(config)
        stored = 0 if uniform else sizes.negatives
        affordable = (
            config.engine.eval_batches * USUAL_CANDIDATES // max(1 + uniform + stored, USUAL_CANDIDATES)
        )
        self.batches = max(min(affordable, -(-sizes.evaluated // size)), 1) if history.sees_open_batch else 1
        self.visibility = Visibility(config.protocol, size, True, sizes.touched_in_evaluation)

        self.mine = group.my_part(self.batches * size)
        rows = max(
            self.mine.stop - self.mine.start, 1
        )  # an idle worker scores one row, and does not count it
        self.inputs = Inputs(
            group,
            self.batches * size,
            model.info.edge_dim,
            model.info.num_nodes,
            negatives=((rows, stored), torch.int32),
            subsets=((rows, 1 + len(SUBSETS)), torch.bool),
        )
        history.reserve(self.inputs.size)
        self.program = StaticProgram(self.static_step, history.state_dict, history, group, forms)
        self._adding = StaticProgram(self._adding_step, None, history, group, forms)

    def static_step(self, fuse: Fuse = unfused) -> tuple[Tensor, ...]:
        batch, subsets = self.history.open(self.inputs.batch(self.visibility)), self.inputs["subsets"]
        finish_commit = self.history.start_commit(self.group)
        start = min(self.mine.start, len(batch) - 1)
        rows, stored = slice(start, start + subsets.shape[0]), self.inputs["negatives"].long()
        outcome = rank_events(self.config, self.model, self.history, batch, rows, stored, subsets, fuse)
        finish_commit()
        return tuple(outcome)

    def step(self, events: Events, stored: pa.ListArray | None, subsets: np.ndarray) -> Outcome:
        """`subsets` is for this worker's slice of the events."""
        with self.inputs.filling(events) as arrays:
            count = len(subsets)
            arrays["subsets"][:count], arrays["subsets"][count:] = subsets, False
            if stored is not None:
                arrays["negatives"][:count] = padded(stored[self.mine], arrays["negatives"].shape[1])
                arrays["negatives"][count:] = -1
        return Outcome(*self.program())

    def add(self, events: Events) -> None:
        """Leave the history as `step` would, and score nothing. That is too little work to record."""
        with self.inputs.filling(events):
            pass
        self._adding()

    def _adding_step(self, fuse: Fuse) -> tuple[()]:
        self.history.open(self.inputs.batch(self.visibility._replace(most_in_sub_batch=None)))
        self.history.start_commit(self.group)()
        return ()


class StaticEvaluator(Evaluator):
    def __init__(self, scoring: ScoringProgram, training: TrainingSplit, split: str, group: Group) -> None:
        super().__init__(scoring.config, scoring.model, scoring.history, training, split, group)
        self.scoring, self.batches_a_step = scoring, scoring.batches

    def _score(self, events: Events, stored: pa.ListArray | None, first: int) -> tuple[range, Outcome]:
        rows = range(first, first + len(events))[self.scoring.mine]
        return rows, self.scoring.step(events, stored, self._subsets(rows))
