"""How often and how lately a pair and its two nodes have been active."""

import torch
from torch import Tensor, nn

from tncn_dist.config.fields import Signal
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.ops.encodings import log_age
from tncn_dist.model.signals import PairSignal
from tncn_dist.state.activity import DECAYS, NEVER, Activity, NodeActivity
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table

NEVER_AGE = 1.25  # beyond the log age of any event


class Recency(PairSignal):
    """A small network over the counts and ages of the pair's events and of both nodes' events."""

    dim = 64

    def __init__(self, info: StreamInfo, signals: tuple[Signal, ...], max_pairs: int) -> None:
        super().__init__()
        self.pairs, self.popularity, self.debuts = (s in signals for s in ("pairs", "popularity", "debuts"))
        self.mean_gap, self.max_pairs = info.mean_gap, max_pairs
        records = 2 * self.pairs + 4 * self.popularity  # both directions; both nodes in both roles
        self.layer = nn.Linear(1 + records * (2 + DECAYS) + 4 * DECAYS * self.debuts, self.dim)

    def tables(self, info: StreamInfo) -> dict[str, Table]:
        tables: dict[str, Table] = {"pairs": PairTable(info, self.max_pairs)} if self.pairs else {}
        return tables | ({"activity": NodeActivity(info, self.debuts)} if self.popularity else {})

    def forward(self, history: History, query: Query) -> Tensor:
        u, v, t = query.src.unsqueeze(1), query.candidates, query.t.view(-1, 1, 1)
        cutoff = None if query.cutoff is None else query.cutoff.view(-1, 1, 1)
        parts = [(u == v).unsqueeze(2).float()]
        if self.pairs:
            keys = torch.stack([PairTable.keys_of(u, v), PairTable.keys_of(v, u)], 2)
            parts.append(self._describe(history.pairs.read(keys, cutoff), t, history.pairs.rates))
        if self.popularity:
            keys = NodeActivity.keys_of(torch.cat([u, v], 1))
            nodes = self._describe(history.activity.read(keys, cutoff), t, history.activity.rates)
            parts += [nodes[:, :1].expand(-1, v.shape[1], -1), nodes[:, 1:]]
        return self.layer(torch.cat(parts, 2)).relu()

    def _describe(self, activity: Activity, t: Tensor, rates: Tensor) -> Tensor:
        ages = log_age(t.unsqueeze(3) - activity.times, self.mean_gap)
        ages = (ages.masked_fill_(activity.times == NEVER, NEVER_AGE) - 0.6) * 5
        # Neighbouring inputs are nearly equal, and what matters is how they differ. Given the differences,
        # the network learns in the few steps that a large batch leaves it.
        ages[..., 1].sub_(ages[..., 0])
        counts = activity.counts_at(t, rates).log1p_().unflatten(3, (-1, DECAYS))
        counts = counts.diff(dim=4, prepend=torch.zeros_like(counts[..., :1])).mul_(2)
        if counts.shape[3] > 1:  # all events, less the debuts
            counts[..., 0, :].sub_(counts[..., 1, :])
        return torch.cat([ages, counts.flatten(3)], 3).flatten(2)
