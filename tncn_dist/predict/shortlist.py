"""The nodes that an approximate search scores, for a model that names none itself."""

import math

import numpy as np
import torch
from torch import Tensor

from tncn_dist.predict.embeddings import EmbeddingCache
from tncn_dist.predict.ids import DESTINATION
from tncn_dist.predict.state import State
from tncn_dist.state.pairs import STRIDE
from tncn_dist.state.tensors import positions, take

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

    def __init__(self, cache: EmbeddingCache, nodes: Tensor) -> None:
        self.cache, count = cache, min(4 * math.isqrt(nodes.shape[0]), MOST_CLUSTERS, nodes.shape[0])
        cache.refresh(nodes)
        drawn = torch.randperm(nodes.shape[0], generator=torch.Generator().manual_seed(0))
        sample = cache.of(nodes[drawn[: count * SAMPLE_A_CLUSTER].to(nodes.device)])
        self.centres = sample[:count]
        for _ in range(ITERATIONS):
            nearest = self._nearest(sample).cpu()  # a CPU adds in a fixed order
            sums = torch.zeros(self.centres.shape).index_add_(0, nearest, sample.cpu())
            sizes = nearest.bincount(minlength=count).unsqueeze(1)
            self.centres = torch.where(sizes > 0, sums / sizes, self.centres.cpu()).to(nodes.device)
        owners = torch.cat([self._nearest(cache.of(some)) for some in nodes.split(2048)])
        self.lists = _Lists(owners.cpu().numpy(), nodes.cpu().numpy(), count)

    def _nearest(self, z: Tensor) -> Tensor:
        return torch.addmm(self.centres.square().sum(1), z, self.centres.T, alpha=-2).min(1).indices

    def likeliest(self, source: Tensor, size: int) -> np.ndarray:
        scores = self.cache.score_apart(source, self.centres, positions(self.centres))
        assert scores is not None
        order = scores.argsort(descending=True, stable=True)
        return self.lists.of(order.cpu().numpy(), size)


class Shortlists:
    """Offers nodes within two steps of the source, popular and recent ones, and the best clusters' members.

    What takes a pass over all nodes is built on first use, and again once the observed events number a
    twentieth of the nodes. Until then the latest observed destinations are on offer too.
    """

    def __init__(self, state: State, cache: EmbeddingCache | None) -> None:
        self.state, self.cache = state, cache
        self._clusters: _Clusters | None = None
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
        if (partners := state.model.latest_contacts(state.history)[0]) is None:
            offers += [state.past.destinations(node)[-64:] for node in past[-64:]]
        else:
            first = take(partners, src).view(-1)
            near = first.cpu().numpy()
            offers += [near, take(partners, first).cpu().numpy().ravel()]
            offers.append(self._listed_by.of(np.r_[source, np.unique(near)], NEARBY))
        if self._clusters is not None:
            offers.append(self._clusters.likeliest(src, max(size - sum(map(len, offers)), size // 2)))
        return np.concatenate(offers)

    def _build(self) -> None:
        state, nodes = self.state, self.state.ids.everyone(DESTINATION)
        count = len(state.ids)
        partners = np.bincount(state.past.keys() % STRIDE, minlength=count)[nodes]
        ids, times = state.model.latest_contacts(state.history)
        latest = partners if times is None else times.cpu().numpy()[nodes]
        if ids is not None:
            newest_first = nodes[latest.argsort(kind="stable")[::-1]]
            rows = ids.cpu().numpy()[newest_first]
            row, slot = np.nonzero(rows < count)
            self._listed_by = _Lists(rows[row, slot], newest_first[row].astype(np.int32), count)
        self._for_all = nodes[np.r_[_highest(partners, POPULAR), _highest(latest, RECENT)]]
        first = state.tensor(nodes[:1])
        if (
            self.cache is not None
            and self.cache.score_apart(first, self.cache.of(first), first * 0) is not None
        ):
            self._clusters = _Clusters(self.cache, state.tensor(nodes))
        self._observed, self._events_left = self._observed[:0], max(count // 20, 1)
