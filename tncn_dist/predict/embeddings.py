"""Embeddings that are kept from query to query, while the weights stand still."""

import torch
from torch import Tensor

from tncn_dist.model.protocol import CPU_PAIRS, GPU_PAIRS, LinkModel, decoded, embedded
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.tensors import take

#: Nodes that are brought up to date at a time.
NODES = 2**16


class EmbeddingCache:
    """An embedding is computed when it is first asked for, and again only after its inputs have changed."""

    def __init__(self, model: LinkModel, history: History) -> None:
        self.model, self.history = model, history
        self.z = torch.empty(0, device=history.device)
        # Each call of `note` starts a round. For each node: that of its last event, and of its embedding.
        self._changed, self._checked = (self.z.new_empty(0, dtype=torch.int32) for _ in range(2))
        self._round = 0

    @torch.inference_mode()
    def note(self, touched: Tensor) -> None:
        """Call this after the history has taken in events of these nodes."""
        self._grow()
        self._round += 1
        self._changed[touched] = self._round

    @torch.inference_mode()
    def of(self, nodes: Tensor) -> Tensor:
        self.refresh(nodes)
        return take(self.z, nodes)

    @torch.inference_mode()
    def score(self, query: Query) -> Tensor:
        """What `model.score` gives."""
        candidates = query.candidates
        self.refresh(torch.cat([query.src, candidates.ravel() if candidates.stride(0) else candidates[0]]))
        with self.model.scoring_precision(self.history.device):
            return decoded(self.model, self.history, query, self.z, query.nodes())

    @torch.inference_mode()
    def score_many(self, source: Tensor, nodes: Tensor, t: Tensor) -> Tensor | None:
        """`score` [n] of one source and much of the graph, if the model says which nodes are near it."""
        if (near := self.model.nearby_nodes(self.history, source)) is None:
            return None
        self.refresh(nodes)
        if (scores := self.score_apart(source, self.z, nodes)) is not None:
            for places in take(near, nodes).nonzero().view(-1).split(CPU_PAIRS):
                if places.shape[0]:
                    scores[places] = self.score(Query(source, take(nodes, places).unsqueeze(0), t))[0]
        return scores

    @torch.inference_mode()
    def score_apart(self, source: Tensor, z: Tensor, rows: Tensor) -> Tensor | None:
        """The model's `decode_apart` [n] from one source to the embeddings `z[rows]`."""
        z_u, scores = self.of(source)[0], []
        for some in rows.split(CPU_PAIRS // 4 if z.is_cpu else GPU_PAIRS):
            if (found := self.model.decode_apart(z_u, take(z, some))) is None:
                return None
            scores.append(found)
        return torch.cat(scores)

    @torch.inference_mode()
    def refresh(self, nodes: Tensor) -> None:
        self._grow()
        model, history = self.model, self.history
        unsure = nodes[take(self._checked, nodes) != self._round]
        for some in unsure.unique().split(NODES) if unsure.shape[0] else ():
            stale = some
            if (inputs := model.embedding_inputs(history, some)) is not None:
                stale = some[take(self._checked, some) < take(self._changed, inputs).amax(1)]
            is_blank = model.embeds_as_blank(history, stale)  # such nodes must tie, so they get one result
            if is_blank.any():
                self.z[stale[is_blank]] = self._embed(stale.new_full((1,), history.blank))
            if not is_blank.all():
                self.z[stale[~is_blank]] = self._embed(stale[~is_blank])
            self._checked[some] = self._round

    def _embed(self, nodes: Tensor) -> Tensor:
        with self.model.scoring_precision(nodes.device):
            return embedded(self.model, self.history, nodes).float()

    def _grow(self) -> None:
        if more := self.history.num_nodes + 1 - self.z.shape[0]:
            blank = self._embed(torch.tensor([self.history.blank], device=self.z.device))
            old, self.z = self.z, blank.new_empty(self.history.num_nodes + 1, blank.shape[1])
            self.z[: old.shape[0]] = old.view(-1, blank.shape[1])
            self._changed = torch.cat([self._changed, self._changed.new_zeros(more)])
            self._checked = torch.cat([self._checked, self._checked.new_full((more,), -1)])
