"""Personalised PageRank (Jeh and Widom, 2003) on the graph of each node's K latest events."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.model.signals import PairSignal
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History

#: The chance that a walk ends at each node that it reaches.
STOP = 0.15
#: Longer walks are left out. Three steps reach a new destination in a bipartite graph too.
STEPS = 3


class PageRank(PairSignal):
    """The chance that a random walk from the source ends at the candidate.

    ppr(u, v) = sum over k <= STEPS of STOP (1 - STOP)^k P^k[u, v],   P being A with rows that sum to 1
    """

    dim = 1

    def forward(self, history: History, query: Query) -> Tensor:
        """The chances span several powers of ten, so the head gets log(1 + 1000 ppr)."""
        return (1000 * self.chances(history, query)).log1p().unsqueeze(2)

    def chances(self, history: History, query: Query) -> Tensor:
        """[b, C]. All 1 + K + ... + K^STEPS walks of a source are listed once, for all of its candidates."""
        ends = [query.src.unsqueeze(1)]
        chances = [torch.full_like(ends[0], STOP, dtype=torch.float64)]
        for _ in range(STEPS):
            at = ends[-1]
            cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1).expand_as(at).flatten()
            rows = history.neighbors.partners(at.flatten(), cutoff).unflatten(0, at.shape).long()
            filled = rows != history.blank
            each = chances[-1] * (1 - STOP) / filled.sum(2).clamp(min=1)
            ends.append(rows.flatten(1))
            chances.append((each.unsqueeze(2) * filled).flatten(1))
        nodes, order = torch.cat(ends, 1).sort(stable=True)
        before = F.pad(torch.cat(chances, 1).gather(1, order).cumsum(1), (1, 0))
        first, last = (
            torch.searchsorted(nodes, query.candidates.contiguous(), right=r) for r in (False, True)
        )
        return (before.gather(1, last) - before.gather(1, first)).float()
