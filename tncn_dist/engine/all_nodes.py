"""Ranks each asked event's destination among all nodes, by the model and by the untrained rules.

docs/evaluating.md defines the terms. Every worker follows the whole stream, and they take turns to answer
blocks of queries. Blocks do not depend on the number of workers, and neither does any score.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import Events
from tncn_dist.data.splits import SCAN
from tncn_dist.engine.decayed_graph import DecayedGraph
from tncn_dist.engine.monitor import Monitor
from tncn_dist.model.protocol import CPU_PAIRS, GPU_PAIRS
from tncn_dist.runs.rankings import HITS, MRR, RULES, TASKS, TOP, UNMET_ONLY, Sample
from tncn_dist.state import keyed

#: A block has at most this many queries, and this many scores unless a single query has more.
BLOCK_QUERIES, BLOCK_SCORES = 64, 1 << 22
#: Reciprocal ranks are summed as whole multiples of one over this, which every rank up to TOP divides.
UNIT = 2520
#: For each task, and for the model and each rule: queries, reciprocal ranks in UNITs, hits.
SUMS = (len(TASKS), 1 + len(RULES), 3)


class AllNodeRanking:
    """Make it with the history as it is before validation, and give `rank` the splits in their order."""

    def __init__(self, monitor: Monitor, sample: Sample) -> None:
        self.monitor, self.replica, self.sample = monitor, monitor.replica, sample
        self.shards, self.size = self.replica.shards, self.replica.config.eval.batch_size
        self.manifest, training = self.shards.manifest, self.replica.training
        stream = itertools.chain(training.batches(SCAN), self.shards.events(training.evaluated, SCAN))
        #: The number of each node's first event.
        self.debut = np.full(self.manifest.num_nodes, self.manifest.num_events)
        self.graph = DecayedGraph(self.manifest.num_nodes, map(self._note_debuts, stream))
        for events in training.batches(SCAN):
            self.graph.add(events)
        self._turns = itertools.cycle(range(self.replica.group.size))

    def rank(self, split: str) -> dict[str, Any]:
        span, monitor, history = self.manifest.split(split), self.monitor, self.replica.history
        answerable, asked = self._draw(span)
        self.replica.model.eval(), history.eval()
        monitor.at.enter(split)
        batches, stage = self.shards.events(span, self.size), f"{split} among all nodes"
        for events in monitor.watch(batches, self.size, int(np.prod(SUMS)), None, stage=stage):
            now = int(events.index[0])
            rows = asked[slice(*np.searchsorted(asked, [now, now + len(events)]))] - now
            if len(rows):
                self._answer(events[rows], now)
            history.add(events)
            self.graph.add(events)
        return {"events": len(span), "answerable": answerable, **_figures(np.reshape(monitor.at.sums, SUMS))}

    def _note_debuts(self, events: Events) -> Events:
        for nodes in (events.src, events.dst):
            np.minimum.at(self.debut, nodes, events.index)
        return events

    def _draw(self, span: range) -> tuple[int, np.ndarray]:
        """How many events can be asked about, and the sorted numbers of those that are."""
        found = []
        for some in self.shards.events(span, SCAN):
            batch_start = some.index - (some.index - span.start) % self.size
            are_known = np.maximum(self.debut[some.src], self.debut[some.dst]) < batch_start
            found.append(some.index[are_known & (some.src != some.dst)])
        answerable = np.concatenate(found)
        lots = keyed.draw(keyed.key(self.sample.seed, "queries"), answerable)
        return len(answerable), np.sort(answerable[np.argsort(lots, kind="stable")[: self.sample.queries]])

    def _answer(self, queries: Events, now: int) -> None:
        self.graph.settle(now)  # on every worker, so that all round alike
        is_candidate, group = self.debut < now, self.replica.group
        is_candidate[: self.manifest.num_sources or 0] = False
        queries = queries[np.argsort(queries.src, kind="stable")]
        step = min(max(BLOCK_SCORES // self.manifest.num_nodes, 1), BLOCK_QUERIES)
        for start in range(0, len(queries), step):
            if next(self._turns) == group.rank:
                sums, finite = self._block(queries[start : start + step], np.flatnonzero(is_candidate))
                self.monitor.add(*(torch.tensor(x, device=group.device) for x in (sums.ravel(), finite)))

    def _block(self, queries: Events, candidates: np.ndarray) -> tuple[np.ndarray, bool]:
        """Arrays are [queries, candidates], with the candidates in the order of their numbers."""
        sources, row = np.unique(queries.src, return_inverse=True)
        truth = np.arange(len(queries)), np.searchsorted(candidates, queries.dst)
        offered = candidates != queries.src[:, None]
        unmet = offered & ~self.graph.has_met(sources)[:, candidates][row]
        is_older = candidates < queries.dst[:, None]

        def ahead_by(scores: np.ndarray, wins_tie: np.ndarray) -> np.ndarray:
            own = scores[truth][:, None]
            return np.asarray((scores > own) | ((scores == own) & wins_tie))

        def sums(ahead: np.ndarray) -> list[list[int]]:
            ranks = [1 + np.count_nonzero(ahead & listed, axis=1) for listed in (offered, unmet)]
            return [_sums(ranks[0]), _sums(ranks[1][unmet[truth]])]

        scores = self._model_scores(sources, candidates)
        found = [sums(ahead_by(scores[row], is_older))]
        for popularity, rules in self.graph.rules(sources):
            wins_tie = ahead_by(np.broadcast_to(popularity[candidates], offered.shape), is_older)
            found += [sums(ahead_by(rule[row].take(candidates, 1), wins_tie)) for rule in rules]
        return np.array(found, np.int64).swapaxes(0, 1), bool(np.isfinite(scores).all())

    @torch.no_grad()
    def _model_scores(self, sources: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        model, history, device = self.replica.model, self.replica.history, self.replica.group.device
        src, everyone = torch.tensor(sources, device=device), torch.tensor(candidates, device=device)
        width = CPU_PAIRS if device.type == "cpu" else GPU_PAIRS
        # `forward` embeds a candidate once for all sources of a chunk, so narrow calls suit it. A model's own
        # `score_next` may work on each source once a call, so wide ones suit that.
        if not model.has_next_link_score():
            width //= len(src)
        parts = (model.score_next(history, src, some.expand(len(src), -1)) for some in everyone.split(width))
        return _on_host(torch.cat(list(parts), 1))


def _on_host(scores: Tensor) -> np.ndarray:
    """A rule's scores are integers that a float would round."""
    return (scores.float() if scores.dtype == torch.bfloat16 else scores).cpu().numpy()


def _sums(ranks: np.ndarray) -> list[int]:
    hits = ranks[ranks <= TOP]
    return [len(ranks), int((UNIT // hits).sum()), len(hits)]


def _figures(sums: np.ndarray) -> dict[str, Any]:
    def means(rows: np.ndarray, queries: int) -> Iterator[dict[str, float | None]]:
        for _, reciprocals, hits in (map(int, row) for row in rows):
            yield (
                {MRR: reciprocals / UNIT / queries, HITS: hits / queries}
                if queries
                else {MRR: None, HITS: None}
            )

    figures: dict[str, Any] = {}
    for task, rows in zip(TASKS, sums, strict=True):
        queries = int(rows[0, 0])
        model, *rules = means(rows, queries)
        figures[task] = {"queries": queries, "model": model, "rules": dict(zip(RULES, rules, strict=True))}
    # A rule that offers unmet nodes alone ranks new links as in the second task, and misses all others.
    unmet_only = means(sums[1, 1:], figures["any"]["queries"])
    figures["any"]["rules"] |= {name + UNMET_ONLY: of for name, of in zip(RULES, unmet_only, strict=True)}
    return figures
