"""The nodes that an approximate search scores, for a model that names none itself."""

import math

import numpy as np
import torch
from torch import Tensor

from tncn_dist.model.fast.kept import KeptEmbeddings
from tncn_dist.predict.ids import DESTINATION
from tncn_dist.predict.state import State
from tncn_dist.state.activity import NodeActivity
from tncn_dist.state.neighbors import NeighborTable
from tncn_dist.state.pairs import STRIDE
from tncn_dist.state.tensors import positions

POPULAR, RECENT, NEARBY = 256, 768, 2048
MOST_CLUSTERS, SAMPLE_A_CLUSTER, ITERATIONS = 1024, 32, 4


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(values, -count)[-count:] if len(values) > count else np.arange(len(values))


class _Lists:
    """The `members` that belong to each of `count` owners."""

    def __init__(self, owners: np.ndarray, members: np.ndarray, count: int) -> None:
        self.members = members[owners.argsort(kind="stable")]
        self.bounds = np.r_[0, np.bincount(owners, minlength=count).cumsum()]

    def of(self, owners: np.ndarray, most: int) -> np.ndarray:
        """The first `most` members of these owners, in their order."""
        owners = owners[owners < len(self.bounds) - 1]
        starts, ends = self.bounds[owners], self.bounds[owners + 1]
        needed = (ends - starts).cumsum().searchsorted(most) + 1
        parts = [self.members[a : min(b, a + most)] for a, b in zip(starts[:needed], ends, strict=False)]
        return np.concatenate([self.members[:0], *parts])[:most]


class _Clusters:
    """Destinations, grouped by k-means over their embeddings. A cluster is as promising as its centre."""

    def __init__(self, kept: KeptEmbeddings, nodes: Tensor) -> None:
        self.kept, count = kept, min(4 * math.isqrt(nodes.shape[0]), MOST_CLUSTERS, nodes.shape[0])
        kept.refresh(nodes)
        drawn = torch.randperm(nodes.shape[0], generator=torch.Generator().manual_seed(0))
        sample = kept.of(nodes[drawn[: count * SAMPLE_A_CLUSTER].to(nodes.device)])
        self.centres = sample[:count]
        for _ in range(ITERATIONS):
            nearest = self._nearest(sample).cpu()  # a CPU adds in a fixed order
            sums = torch.zeros(self.centres.shape).index_add_(0, nearest, sample.cpu())
            sizes = nearest.bincount(minlength=count).unsqueeze(1)
            self.centres = torch.where(sizes > 0, sums / sizes, self.centres.cpu()).to(nodes.device)
        owners = torch.cat([self._nearest(kept.of(some)) for some in nodes.split(2048)])
        self.lists = _Lists(owners.cpu().numpy(), nodes.cpu().numpy(), count)

    def _nearest(self, z: Tensor) -> Tensor:
        return torch.addmm(self.centres.square().sum(1), z, self.centres.T, alpha=-2).min(1).indices

    def likeliest(self, source: Tensor, size: int) -> np.ndarray:
        scores = self.kept.score_strangers(source, self.centres, positions(self.centres))
        order = scores.argsort(descending=True, stable=True)
        return self.lists.of(order.cpu().numpy(), size)


class Shortlists:
    """Offers nodes within two steps of the source, popular and recent ones, and the best clusters' members.

    What takes a pass over all nodes is built on first use, and again once the observed events number a
    twentieth of the nodes. Until then the latest observed destinations are on offer too.
    """

    def __init__(self, state: State, kept: KeptEmbeddings | None) -> None:
        self.state, self.kept = state, kept
        tables = state.history.tables.values()
        self._neighbors = next((table for table in tables if isinstance(table, NeighborTable)), None)
        self._activity = next((table for table in tables if isinstance(table, NodeActivity)), None)
        self._observed, self._events_left = np.zeros(0, np.int64), 0

    def note(self, dst: np.ndarray) -> None:
        self._observed = np.r_[self._observed, dst][-NEARBY:]
        self._events_left -= len(dst)

    @torch.inference_mode()
    def of(self, source: int, size: int) -> np.ndarray:
        """About `size` nodes. Some may come twice, or be no destinations."""
        state, src = self.state, self.state.tensor(np.array([source]))
        if (own := state.model.shortlist(state.history, src, size)) is not None:
            return own.cpu().numpy().ravel()
        if self._events_left <= 0:
            self._build()
        past = state.past.destinations(source)[-NEARBY:]
        offers = [np.array([source]), past, self._for_all, self._observed]
        if self._neighbors is None:
            offers += [state.past.destinations(node)[-64:] for node in past[-64:]]
        else:
            first = self._neighbors.partners(src).view(-1)
            near = first.cpu().numpy()
            offers += [near, self._neighbors.partners(first).cpu().numpy().ravel()]
            offers.append(self._listed_by.of(np.r_[source, np.unique(near)], NEARBY))
        if self.kept is not None:
            offers.append(self._clusters.likeliest(src, max(size - sum(map(len, offers)), size // 2)))
        return np.concatenate(offers)

    def _build(self) -> None:
        state, nodes = self.state, self.state.ids.everyone(DESTINATION)
        count = len(state.ids)
        partners = np.bincount(state.past.keys() % STRIDE, minlength=count)[nodes]
        latest = partners
        if self._neighbors is not None:
            latest = self._neighbors.times[:, 0].cpu().numpy()[nodes]
            newest_first = nodes[latest.argsort(kind="stable")[::-1]]
            rows = self._neighbors.ids.cpu().numpy()[newest_first]
            row, slot = np.nonzero(rows < count)
            self._listed_by = _Lists(rows[row, slot], newest_first[row].astype(np.int32), count)
        elif self._activity is not None:
            latest = self._activity.times[1::2, 0].cpu().numpy()[nodes]
        self._for_all = nodes[np.r_[_highest(partners, POPULAR), _highest(latest, RECENT)]]
        if self.kept is not None:
            self._clusters = _Clusters(self.kept, state.tensor(nodes))
        self._observed, self._events_left = self._observed[:0], max(count // 20, 1)
