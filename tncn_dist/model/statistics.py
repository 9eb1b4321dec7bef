"""Numbers about a pair that the head is given beside the embeddings."""

import torch
from torch import Tensor, nn

from tncn_dist.config.fields import Signal
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.common_neighbors import Pairs
from tncn_dist.model.time_encoding import log_age
from tncn_dist.state.activity import DECAYS, NEVER, Activity, NodeActivity
from tncn_dist.state.history import Query, View
from tncn_dist.state.tensors import count_equal

NEVER_AGE = 1.25  # beyond the log age of any event


def _per_pair(cutoff: Tensor | None) -> Tensor | None:
    return None if cutoff is None else cutoff.view(-1, 1, 1)


class Recency(nn.Module):
    """A small network over the counts and ages of the pair's events and of both nodes' events."""

    def __init__(self, info: StreamInfo, signals: tuple[Signal, ...], dim: int) -> None:
        super().__init__()
        self.pairs, self.popularity, self.mean_gap = (
            "pairs" in signals,
            "popularity" in signals,
            info.mean_gap,
        )
        records = 2 * self.pairs + 4 * self.popularity  # both directions; both nodes in both roles
        inputs = 1 + records * (2 + DECAYS) + 4 * DECAYS * ("debuts" in signals)
        self.layer = nn.Linear(inputs, dim)

    def forward(self, view: View, query: Query, pairs: Pairs) -> Tensor:
        """[b, C, dim]"""
        u, v, cutoff = query.src.unsqueeze(1), query.candidates, _per_pair(query.cutoff)
        t, parts = query.t.view(-1, 1, 1), [(u == v).unsqueeze(2).float()]
        if self.pairs:
            table = view.history.pairs
            keys = torch.stack([table.keys_of(u, v), table.keys_of(v, u)], 2)
            parts.append(self._describe(view.pair_activity(keys, cutoff), t, table.rates))
        if self.popularity:
            keys = NodeActivity.keys_of(torch.cat([u, v], 1))
            nodes = self._describe(view.node_activity(keys, cutoff), t, view.history.activity.rates)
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


class Heuristic(nn.Module):
    """The count of distinct common neighbours, plain (cn) or weighted by their degree (ra, aa).

    A node's degree is the number of its events so far.
    """

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def forward(self, view: View, query: Query, pairs: Pairs) -> Tensor:
        """[b, C, 1]"""
        rows = pairs.dst_rows
        third = (rows != pairs.src.view(-1, 1, 1)) & (rows != pairs.dst.unsqueeze(2)) & (rows != pairs.empty)
        common = third & (count_equal(pairs.src_rows, rows.flatten(1)).view_as(rows) > 0)
        weight = common / count_equal(rows.flatten(0, 1), rows.flatten(0, 1)).view_as(rows)
        if self.kind != "cn":
            keys = NodeActivity.keys_of(rows.flatten(1).long())
            degree = view.node_activity(keys, _per_pair(query.cutoff)).counts[..., -1].sum(2).clamp(min=2)
            weight = weight / (degree if self.kind == "ra" else degree.log()).view_as(rows)
        return weight.sum(2, keepdim=True)
