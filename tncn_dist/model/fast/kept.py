"""Embeddings that are kept from query to query, while the weights stand still."""

import torch
from torch import Tensor

from tncn_dist.model.fast.head import CPU_TILE
from tncn_dist.model.fast.tncn import TunedTNCN
from tncn_dist.model.protocol import GPU_PAIRS, chunk_rows, joined
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.tensors import take

#: Nodes that are brought up to date at a time.
NODES = 2**16
#: Nodes near a source that are scored at a time.
NEAR = 4096


class KeptEmbeddings:
    """An embedding is computed when it is first asked for, and again only after what it reads has changed.

    It reads the node's own rows and its neighbours' memory. With the signal `age` it also reads the clock,
    so none outlasts an event that moves the clock.
    """

    def __init__(self, model: TunedTNCN, history: History) -> None:
        self.model, self.history = model, history
        self.z = torch.empty(0, model.settings.embedding_dim, device=history.device)
        # Each call of `note` starts a round. For each node: that of its last event, and of its embedding.
        self._changed, self._checked = (self.z.new_empty(0, dtype=torch.int32) for _ in range(2))
        self._round, self._clock = 0, int(history.clock)

    @torch.inference_mode()
    def note(self, touched: Tensor) -> None:
        """Call this after the history has taken in events of these nodes."""
        self._grow()
        self._round += 1
        self._changed[touched] = self._round
        if "age" in self.model.settings.signals and int(self.history.clock) != self._clock:
            self._checked[:-1].fill_(-1)
        self._clock = int(self.history.clock)

    @torch.inference_mode()
    def of(self, nodes: Tensor) -> Tensor:
        self.refresh(nodes)
        return take(self.z, nodes)

    @torch.inference_mode()
    def score(self, query: Query) -> Tensor:
        """What `model.score` gives."""
        model, history, candidates = self.model, self.history, query.candidates
        self.refresh(
            torch.cat([query.src, candidates[0] if not candidates.stride(0) else candidates.ravel()])
        )
        place, ids = torch.cat([query.src.unsqueeze(1), candidates], 1), history.neighbors.ids
        with model.scoring_precision(history.device):
            chunks = chunk_rows(query, model._cost)
            return joined([model._logits(history, query.rows(c), self.z, ids, place[c]) for c in chunks])

    @torch.inference_mode()
    def score_many(self, source: Tensor, nodes: Tensor, t: Tensor) -> Tensor:
        """`score` [n] of one source and much of the graph, for a model without pair statistics.

        Only the nodes near the source can have a common neighbour with it, so only they are searched for one.
        """
        self.refresh(nodes)
        scores = self.score_strangers(source, self.z, nodes)
        near = take(self._near(source), nodes).nonzero().view(-1)
        for places in near.split(NEAR) if near.shape[0] else ():
            scores[places] = self.score(Query(source, take(nodes, places).unsqueeze(0), t))[0]
        return scores

    @torch.inference_mode()
    def score_strangers(self, source: Tensor, z: Tensor, rows: Tensor) -> Tensor:
        """Logits [n] from one source to the embeddings `z[rows]`, without common neighbours or statistics."""
        head, scores = self.model.head, []
        weight = (head.pair.weight[:, : z.shape[1]] * self.of(source)).T.contiguous()
        floor, last = -head.pair.bias, head.out.weight  # as in `head._scores`
        for some in rows.split(CPU_TILE if z.is_cpu else GPU_PAIRS):
            scores.append((take(z, some) @ weight).clamp_min_(floor).mul_(last).sum(1))
        return torch.cat(scores) + ((head.pair.bias * last).sum() + head.out.bias)

    def _near(self, source: Tensor) -> Tensor:
        """For each node, whether it reaches within its hops a node that the source reaches within its own."""
        ids, hops = self.history.neighbors.ids, self.model.hops()
        near = ids.new_zeros(ids.shape[0], dtype=torch.bool).index_fill_(0, source, True)
        for _ in range(max((i for i, _ in hops), default=0)):
            near[ids[near].long()] = True
        near[-1] = False  # the blank node
        for _ in range(max((j for _, j in hops), default=0)):
            near |= take(near, ids).any(1)
        return near

    @torch.inference_mode()
    def refresh(self, nodes: Tensor) -> None:
        self._grow()
        history = self.history
        unsure = nodes[take(self._checked, nodes) != self._round]
        for some in unsure.unique().split(NODES) if unsure.shape[0] else ():
            read = torch.cat([some.unsqueeze(1), history.neighbors.partners(some)], 1)
            stale = some[take(self._checked, some) < take(self._changed, read).amax(1)]
            if not self.model.info.node_dim:  # nodes without events are then all alike, and must tie
                is_unseen = history.neighbors.is_unseen(stale)
                self.z[stale[is_unseen]] = self.z[history.blank].clone()
                stale = stale[~is_unseen]
            self._embed(stale)
            self._checked[some] = self._round

    def _embed(self, nodes: Tensor) -> None:
        if nodes.shape[0]:
            with self.model.scoring_precision(nodes.device):
                z, _, order = self.model._embed_by_degree(self.history, nodes, None)
            self.z[take(nodes, order)] = z.float()

    def _grow(self) -> None:
        if more := self.history.blank + 1 - self.z.shape[0]:
            old, self.z = self.z, self.z.new_empty(self.history.blank + 1, self.z.shape[1])
            self.z[: old.shape[0]] = old
            self._changed = torch.cat([self._changed, self._changed.new_zeros(more)])
            self._checked = torch.cat([self._checked, self._checked.new_full((more,), -1)])
            self._embed(torch.tensor([self.history.blank], device=self.z.device))
