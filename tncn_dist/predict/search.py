"""Finds each source's best destinations, among all nodes or on a shortlist."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from tncn_dist.errors import DataError
from tncn_dist.model.protocol import has_embeddings, scores_by_embeddings
from tncn_dist.predict.embeddings import EmbeddingCache
from tncn_dist.predict.ids import DESTINATION
from tncn_dist.predict.shortlist import Shortlists
from tncn_dist.predict.state import State
from tncn_dist.runs.pairs import distinct
from tncn_dist.state.batch import Query

CANDIDATES, SOURCES = 4096, 64  # scored at a time
MOST_SCORES = 2**24  # held at a time
SHORTLIST = 8192


@dataclass(frozen=True)
class Question:
    k: int
    t: int
    approximate: bool
    exclude_source: bool
    exclude_past: bool
    exclude: np.ndarray
    candidates: np.ndarray | None  #: In increasing order. None stands for every destination.
    labels: list[str] | None  #: The candidates' ids.


def finite(scores: Tensor) -> np.ndarray:
    if not scores.isfinite().all():
        raise DataError("a score is not finite: the newer events' features may be far larger than training's")
    return scores.cpu().numpy()


def best(scores: np.ndarray, allowed: np.ndarray, k: int) -> np.ndarray:
    """The places of the `k` highest allowed scores, the best first. An earlier place wins a tie."""
    places = np.flatnonzero(allowed)
    if len(places) > k:
        values = scores[places]
        least = np.partition(values, -k)[-k]
        places = np.r_[places[values > least], places[values == least][:k]][:k]
    return places[::-1][scores[places[::-1]].argsort(kind="stable")][::-1]


class Search:
    def __init__(self, state: State) -> None:
        self.state, model = state, state.model
        self.embeddings = EmbeddingCache(model, state.history) if has_embeddings(type(model)) else None
        #: The same, if lists are ranked by what it scores.
        self._cache = (
            self.embeddings if scores_by_embeddings(model) and not model.has_next_link_score() else None
        )
        self._scorer: Callable[[Tensor], Tensor] | None = None
        self._shortlists = Shortlists(state, self._cache)

    def note(self, src: np.ndarray, dst: np.ndarray) -> None:
        """Call this after the history has taken in these events."""
        if self.embeddings is not None:
            self.embeddings.note(self.state.tensor(np.r_[src, dst]))
        self._shortlists.note(dst)
        self._scorer = None

    def embed_all(self) -> None:
        """An embedding's rounding depends on those computed with it. After this, no query changes that."""
        if self._cache is not None:
            self._cache.refresh(self.state.tensor(np.arange(self.state.history.num_nodes)))

    def sources_at_a_time(self) -> int:
        return min(max(MOST_SCORES // len(self.state.ids), 1), SOURCES)

    def lists(self, src: np.ndarray, names: Sequence[str], question: Question) -> pa.Table:
        given, known = question.candidates, self.state.ids.names
        nodes = self.state.ids.everyone(DESTINATION) if given is None else given
        is_short = question.approximate and given is None and len(nodes) > SHORTLIST
        found = list((self._approximate if is_short else self._exact)(src, nodes, question))
        places, scores = (np.concatenate(column) for column in zip(*found, strict=True))
        lengths = [len(each) for each, _ in found]
        labels, rows = (known, nodes[places]) if question.labels is None else (question.labels, places)
        return pa.table(
            {
                "source": pa.array(names, pa.string()).take(np.arange(len(names)).repeat(lengths)),
                "destination": pa.array([labels[row] for row in rows.tolist()], pa.string()),
                "score": scores,
                "rank": np.concatenate([np.arange(1, length + 1) for length in lengths]),
            }
        )

    def _exact(
        self, src: np.ndarray, nodes: np.ndarray, question: Question
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each source, the places of its best among `nodes`, and their scores."""
        step = self.sources_at_a_time()
        for start in range(0, len(src), step):
            some = src[start : start + step]
            for source, scores in zip(some, self._scores(some, nodes, question.t), strict=True):
                places = best(scores, ~np.isin(nodes, self._left_out(source, question)), question.k)
                yield places, scores[places]

    def _approximate(
        self, src: np.ndarray, nodes: np.ndarray, question: Question
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for source in src.reshape(-1, 1):
            offered = distinct(self._shortlists.of(int(source[0]), SHORTLIST))
            places = nodes.searchsorted(offered).clip(max=len(nodes) - 1)
            places = places[nodes[places] == offered]  # without the blank node and the other side's nodes
            chosen, scores = next(self._exact(source, nodes[places], question))
            if len(chosen) == question.k:
                yield places[chosen], scores
            else:
                yield from self._exact(source, nodes, question)

    def _left_out(self, source: int, question: Question) -> np.ndarray:
        past = [self.state.past.destinations(source)] if question.exclude_past else []
        return np.concatenate([question.exclude, np.full(int(question.exclude_source), source), *past])

    @torch.no_grad()
    def _scores(self, sources: np.ndarray, nodes: np.ndarray, t: int) -> np.ndarray:
        if not len(nodes):
            return self._scores(sources, np.zeros(1, np.int64), t)[:, :0]
        model, history, src = self.state.model, self.state.history, self.state.tensor(sources)
        candidates, has_own = self.state.tensor(nodes), model.has_next_link_score()
        if len(nodes) > SHORTLIST and nodes is self.state.ids.everyone(DESTINATION):
            if has_own and (scorer := self._scorer or model.next_link_scorer(history, candidates)):
                self._scorer = scorer
                return finite(scorer(src))
            cache, at = self._cache, self.state.tensor(np.array([t]))
            rows = [cache.score_many(source, candidates, at) for source in src.split(1)] if cache else [None]
            if rows[0] is not None:
                return finite(torch.stack([row for row in rows if row is not None]))
        parts = []
        # A model's own `score_next` may work on each source once a call, so it gets a shortlist at once.
        for some in candidates.split(SHORTLIST if has_own else CANDIDATES):
            query = Query(src, some.expand(src.shape[0], -1), torch.full_like(src, t))
            if has_own:
                parts.append(model.score_next(history, src, query.candidates))
            else:
                parts.append(self._cache.score(query) if self._cache else model.score(history, query))
        return finite(torch.cat(parts, 1))
