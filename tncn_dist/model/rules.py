"""Untrained baselines: EdgeBank and two recency rules."""

import torch
from torch import Tensor

from tncn_dist.config.fields import ModelConfig
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.protocol import LinkModel
from tncn_dist.state.activity import NEVER, NodeActivity
from tncn_dist.state.history import History, Query, View
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table


class Rule(LinkModel):
    """Scores are integers, so that times one tick apart never tie."""

    def __init__(self, config: ModelConfig, info: StreamInfo) -> None:
        super().__init__()
        self.config, self.info = config, info

    def new_history(self, device: torch.device) -> History:
        tables: dict[str, Table] = {}
        if self.config.name == "recency":
            tables["activity"] = NodeActivity(self.info, device)
        if self.config.name == "edgebank" or self.config.recency_rule == "pair":
            tables["pairs"] = PairTable(self.info, self.config.max_pairs, device)
        return History(device, **tables)

    def score(self, view: View, query: Query) -> Tensor:
        cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1)
        if self.config.name == "edgebank":
            last = self._last_of_pair(view, query, cutoff)
            known = last != NEVER
            if self.config.edgebank_window:
                known &= view.clock(cutoff) - last <= int(self.config.edgebank_window * self.info.train_span)
            return known.long()
        last_in = view.node_activity(2 * query.candidates + 1, cutoff).times[..., 0] + 1
        if self.config.recency_rule == "destination":
            return last_in
        # Two times in one integer, the pair's first. Past 3e9 ticks the tie-break has to be coarser.
        span = view.clock(cutoff) + 2
        steps = torch.minimum(span, (2**63 - 1) // span)
        return (self._last_of_pair(view, query, cutoff) + 1) * steps + last_in // ((span - 1) // steps + 1)

    def _last_of_pair(self, view: View, query: Query, cutoff: Tensor | None) -> Tensor:
        keys = view.history.pairs.keys_of(query.src.unsqueeze(1), query.candidates)
        return view.pair_activity(keys, cutoff).times[..., 0]
