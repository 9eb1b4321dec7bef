"""What the engine asks of a model (docs/extending.md)."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.features import Features
from tncn_dist.state.batch import Batch, Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.table import Table

#: Pairs that are scored at a time: what a CPU's cache holds, and what keeps a GPU busy.
CPU_PAIRS, GPU_PAIRS = 4608, 65536
#: Gives a function itself, or its compiled form.
Fuse = Callable[[Callable[..., Any]], Callable[..., Any]]


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


class LinkModel(nn.Module):
    """Scores links from a history. A subclass defines `tables` and `forward`; all else is optional.

    A score must be *pair-pure*: it depends on the weights, the visible history and its own source,
    destination and time, and never on the other pairs of the query. A model without weights is not trained.
    """

    #: A dataclass of the model's settings. The constructor gets an instance of it.
    Settings: ClassVar[Any] = None
    #: Config keys under `train.` and `model.`, with the values that the model has unless the user says else.
    defaults: ClassVar[Mapping[str, Any]] = {}
    #: Whether the model and its tables can run in a static step, which a GPU replays as a CUDA graph: no
    #: shape depends on a value, and no value is read on the host. The blank node then pads batches.
    static = False
    #: Whether matrix products run in bfloat16. The engine sets it.
    bf16 = False

    def __init__(self, info: StreamInfo, settings: Any = None) -> None:
        super().__init__()
        self.info = info
        self.settings = self.Settings() if settings is None and self.Settings is not None else settings

    def tables(self) -> dict[str, Table]:
        """New, empty tables, by the names under which `forward` finds them in the history."""
        raise NotImplementedError

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        """Logits [b, C]. `noise` is given in training only, and is the one allowed source of randomness."""
        raise NotImplementedError

    def __call__(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        """A training loop of the user's own gets fresh noise. Without any, a memory would not learn."""
        if noise is None and self.training and torch.is_grad_enabled():
            noise = Noise.fresh()
        return super().__call__(history, query, noise)

    def training_tables(self) -> dict[str, Table]:
        """Further tables that only training reads."""
        return {}

    def extra_loss(self, history: History, batch: Batch, rows: slice, noise: Noise) -> Tensor | None:
        """A further loss, summed over the real events among `rows` of the open batch."""
        return None

    def unvalidated_weights(self) -> set[str]:
        """Names in `state_dict` that `forward` never reads. A finished run has the last epoch's."""
        return set()

    def finish_epoch(self, history: History) -> None:
        """Called after an epoch's last training step, before its validation."""

    def set_node_features(self, features: np.ndarray | None) -> None:
        """Receives the stream's node features, [num_nodes, node_dim], or None if it has none."""
        for module in self.modules():
            if isinstance(module, Features) and features is not None:
                module.set_nodes(torch.tensor(features))

    def grow(self, num_nodes: int) -> None:
        """Make room for more nodes in whatever the model itself holds for each node."""
        self.info = replace(self.info, num_nodes=num_nodes)
        for module in self.modules():
            if isinstance(module, Features):
                module.grow(num_nodes)

    def score(self, history: History, query: Query) -> Tensor:
        """`forward` without training's noise, in bounded memory."""
        return self._score(history, query, unfused)

    @torch.no_grad()
    def _score(self, history: History, query: Query, fuse: Fuse) -> Tensor:
        with self.scoring_precision(query.src.device):
            return joined([fuse(self.forward)(history, part) for part in in_chunks(query)])

    def score_next(self, history: History, src: Tensor, candidates: Tensor) -> Tensor:
        """Scores [b, C] for being each source's next destination, at a time that is not known."""
        return self.score(history, Query(src, candidates, history.clock.expand_as(src)))

    def shortlist(self, history: History, src: Tensor, size: int) -> Tensor | None:
        """Up to `size` likely destinations of each source, [b, n], or None to leave the choice to the search.

        A node may come twice, and the blank node fills gaps.
        """
        return None

    def new_history(self, device: torch.device | str | None = None, training: bool | None = None) -> History:
        """Empty tables; with `training`, also those that only training reads. Both default to the model's."""
        if device is None:
            device = next((t.device for t in (*self.parameters(), *self.buffers())), "cpu")
        training = self.training if training is None else training
        with torch.device(device):
            history = History(self.info.num_nodes, self.tables(), self.info)
            history.add_training_tables(self.training_tables() if training else {})
        return history

    def autocast(self, device: torch.device) -> AbstractContextManager[object]:
        # A cast that is cached during a CUDA graph's capture would not be part of the graph.
        return (
            torch.autocast(device.type, torch.bfloat16, cache_enabled=False) if self.bf16 else nullcontext()
        )

    def scoring_precision(self, device: torch.device) -> AbstractContextManager[object]:
        """Scoring may have new shapes in every batch, and on a CPU bf16 would build a kernel for each."""
        return torch.autocast("cpu", enabled=False) if device.type == "cpu" else self.autocast(device)


@runtime_checkable
class EmbedsNodes(Protocol):
    """A model whose `forward` can be taken in two parts, for a query that sees nothing of the open batch."""

    def embed_nodes(self, history: History, nodes: Tensor, noise: Noise | None) -> Tensor:
        """float32 [n, width]"""

    def logits_from(self, history: History, query: Query, embeddings: Tensor) -> Tensor:
        """Logits [b, C], from the embeddings of each source and its candidates, [b * (1 + C), width]."""


def chunk_rows(query: Query, cost: int = 1) -> list[slice]:
    """Even slices of a query, each small enough to score at once. A pair counts `cost` times."""
    rows, pairs = query.src.shape[0], (CPU_PAIRS if query.src.is_cpu else GPU_PAIRS) // cost
    chunks = -(-rows // max(pairs // query.candidates.shape[1], 1))
    step = -(-rows // max(chunks, 1))
    return [slice(start, start + step) for start in range(0, rows, max(step, 1))]


def in_chunks(query: Query, cost: int = 1) -> list[Query]:
    return [query.rows(rows) for rows in chunk_rows(query, cost)]


def joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
