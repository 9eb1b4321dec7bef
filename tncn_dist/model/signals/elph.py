"""The structure features of ELPH (Chamberlain et al., "Graph Neural Networks for Link Prediction with
Subgraph Sketching"), for two hops."""

import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.signals import PairSignal
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.sketches import WIDTH, Sketches, size_of
from tncn_dist.state.table import Table


class SubgraphSketch(PairSignal):
    """Estimates of how many nodes lie at each pair of distances from the source and the candidate.

    With N_i(u) the nodes within i events of u, |N_i(u) & N_j(v)| is the Jaccard index, from MinHash, times
    the size of the union, from HyperLogLog. Differences of these give the counts at exact distances.
    """

    dim = 8

    def tables(self, info: StreamInfo) -> dict[str, Table]:
        return {"sketches": Sketches(info.num_nodes)}

    def forward(self, history: History, query: Query) -> Tensor:
        return self.counts(history, query).clamp(min=0).log1p()

    def counts(self, history: History, query: Query) -> Tensor:
        """[b, C, 8]: at (1, 1), (1, 2), (2, 1), (2, 2); then at 1 and at 2 from u alone, and from v alone."""
        u = history.sketches.read(query.src)[:, None, :, None]  # [b, 1, 2, 1, 2 WIDTH]
        v = history.sketches.read(query.candidates)[:, :, None]  # [b, C, 1, 2, 2 WIDTH]
        jaccard = (u[..., :WIDTH] == v[..., :WIDTH]).sum(-1, dtype=torch.int32) / WIDTH
        within = jaccard * size_of(torch.minimum(u[..., WIDTH:], v[..., WIDTH:]))  # [b, C, 2, 2]
        both = _exactly(_exactly(within, 2), 3)
        near_u = _exactly(size_of(u[..., WIDTH:]), 2).squeeze(3) - both.sum(3)
        near_v = _exactly(size_of(v[..., WIDTH:]), 3).squeeze(2) - both.sum(2)
        return torch.cat([both.flatten(2), near_u, near_v], 2)


def _exactly(within: Tensor, dim: int) -> Tensor:
    """Counts within one and two events, along `dim`, as counts at one and at two."""
    one, two = within.unbind(dim)
    return torch.stack([one, two - one], dim)
