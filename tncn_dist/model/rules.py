"""Untrained baselines: EdgeBank and two recency rules."""

import torch
from torch import Tensor

from tncn_dist.config.fields import ModelConfig
from tncn_dist.model.protocol import LinkModel
from tncn_dist.state.activity import NEVER, NodeActivity
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table


class Rule(LinkModel):
    """Scores are integers, so that times one tick apart never tie."""

    Settings = ModelConfig
    settings: ModelConfig
    static = True

    def tables(self) -> dict[str, Table]:
        tables: dict[str, Table] = {}
        if self.settings.name == "recency":
            tables["activity"] = NodeActivity(self.info)
        if self.settings.name == "edgebank" or self.settings.recency_rule == "pair":
            tables["pairs"] = PairTable(self.info, self.settings.max_pairs)
        return tables

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1)
        if self.settings.name == "edgebank":
            last = self._last_of_pair(history, query, cutoff)
            known = last != NEVER
            if self.settings.edgebank_window:
                known &= history.now(cutoff) - last <= int(
                    self.settings.edgebank_window * self.info.train_span
                )
            return known.long()
        last_in = history.activity.read(2 * query.candidates + 1, cutoff).times[..., 0] + 1
        if self.settings.recency_rule == "destination":
            return last_in
        # Two times in one integer, the pair's first. Past 3e9 ticks the tie-break has to be coarser.
        span = history.now(cutoff) + 2
        steps = torch.minimum(span, (2**63 - 1) // span)
        return (self._last_of_pair(history, query, cutoff) + 1) * steps + last_in // ((span - 1) // steps + 1)

    def _last_of_pair(self, history: History, query: Query, cutoff: Tensor | None) -> Tensor:
        keys = PairTable.keys_of(query.src.unsqueeze(1), query.candidates)
        return history.pairs.read(keys, cutoff).times[..., 0]
