"""What the engine asks of a model (docs/extending.md)."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.ops.encodings import Features
from tncn_dist.state.activity import NodeActivity
from tncn_dist.state.batch import Batch, Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.neighbors import NeighborTable
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import joined, take

#: Pairs that are scored at a time: what a CPU's cache holds, and what keeps a GPU busy.
CPU_PAIRS, GPU_PAIRS = 4608, 65536
#: Nodes that scoring embeds at a time.
MOST_NODES = 32768
#: Gives a function itself, or its compiled form.
Fuse = Callable[[Callable[..., Any]], Callable[..., Any]]


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


class LinkModel(nn.Module):
    """Scores links from a history. A subclass defines `tables`, and one of two forms; all else is optional.

    The first form is `forward`. The second is `embed` and `decode_pairs`, with which a node is embedded once
    for all of its pairs, its embedding is kept between predictions, and embeddings can be exported.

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
    #: Whether events alone change the history, so that what is read from it may be kept. The engine sets it.
    is_managed = False
    #: How many times the memory of an ordinary pair a pair needs. Scoring takes so many times fewer at once.
    pair_cost = 1

    def __init__(self, info: StreamInfo, settings: Any = None) -> None:
        super().__init__()
        self.info = info
        self.settings = self.Settings() if settings is None and self.Settings is not None else settings

    def tables(self) -> dict[str, Table]:
        """New, empty tables, by the names under which `forward` finds them in the history."""
        raise NotImplementedError

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        """Logits [b, C]. `noise` is given in training only, and is the one allowed source of randomness."""
        if not query.candidates.numel():
            return query.candidates.float()
        nodes, cutoff, place = _end_points(self, history, query)
        return self.decode_pairs(
            history, query, *ends_of(self.embed(history, nodes, cutoff, noise), place, query)
        )

    if TYPE_CHECKING:  # a model of the first form may have a layer of this name

        def embed(
            self, history: History, nodes: Tensor, cutoff: Tensor | None = None, noise: Noise | None = None
        ) -> Tensor:
            """Embeddings [n, D] of `nodes` [n], each as of its `cutoff` [n]. No row may depend on another."""

    def decode_pairs(self, history: History, query: Query, z_u: Tensor, z_v: Tensor) -> Tensor:
        """Logits [b, C], from the embeddings of the sources [b, D] and of their candidates [b, C, D]."""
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
        return scores_of(self, history, query)

    def score_next(self, history: History, src: Tensor, candidates: Tensor) -> Tensor:
        """Scores [b, C] for being each source's next destination, at a time that is not known."""
        return self.score(history, Query(src, candidates, history.clock.expand_as(src)))

    def shortlist(self, history: History, src: Tensor, size: int) -> Tensor | None:
        """Up to `size` likely destinations of each source, [b, n], or None to leave the choice to the search.

        A node may come twice, and the blank node fills gaps.
        """
        return None

    def has_next_link_score(self) -> bool:
        """Whether `score_next` is other than the link score."""
        return type(self).score_next is not LinkModel.score_next

    def next_link_scorer(self, history: History, nodes: Tensor) -> Callable[[Tensor], Tensor] | None:
        """A faster `score_next` from any sources [b] to all `nodes` [n]. It serves until the next event."""
        return None

    def embeds_as_blank(self, history: History, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        """bool, in the shape of `nodes`: which have the blank node's embedding, and so need none."""
        return nodes == history.blank

    def embedding_inputs(self, history: History, nodes: Tensor) -> Tensor | None:
        """The nodes [n, m] whose events can change each node's embedding, or None if any event can."""
        return None

    def decode_apart(self, z_u: Tensor, z_v: Tensor) -> Tensor | None:
        """Rough logits [n] from embeddings alone, [D] and [n, D]. An approximate search probes with them."""
        return None

    def nearby_nodes(self, history: History, source: Tensor) -> Tensor | None:
        """bool [num_nodes + 1], false only where `decode_apart` gives the logit from `source` [1] exactly."""
        return None

    def latest_contacts(self, history: History) -> tuple[Tensor | None, Tensor | None]:
        """Each node's latest partners [num_nodes + 1, K], and the time of its latest event, where known."""
        for table in history.tables.values():
            if isinstance(table, NeighborTable):
                return table.ids, table.times[:, 0]
        times = (table.times[1::2, 0] for table in history.tables.values() if isinstance(table, NodeActivity))
        return None, next(times, None)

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
        if not self.bf16 or device.type == "meta":
            return nullcontext()
        # A cast that is cached during a CUDA graph's capture would not be part of the graph.
        return torch.autocast(device.type, torch.bfloat16, cache_enabled=False)

    def scoring_precision(self, device: torch.device) -> AbstractContextManager[object]:
        """Scoring may have new shapes in every batch, and on a CPU bf16 would build a kernel for each."""
        return torch.autocast("cpu", enabled=False) if device.type == "cpu" else self.autocast(device)


def has_embeddings(model: type[LinkModel]) -> bool:
    return model.decode_pairs is not LinkModel.decode_pairs and hasattr(model, "embed")


def scores_by_embeddings(model: LinkModel) -> bool:
    """Whether `embed` and `decode_pairs` are all that there is to a model's scores."""
    return type(model).forward is LinkModel.forward and type(model).score is LinkModel.score


def _end_points(
    model: LinkModel, history: History, query: Query
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The nodes [n] to embed, their cutoffs, and where `query.nodes()` are among them, unless in order."""
    nodes, stride = query.nodes(), history.num_nodes + 1
    cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1)
    if history.fixed_shapes:
        return nodes.view(-1), None if cutoff is None else cutoff.expand_as(nodes).flatten(), None
    keys = nodes if cutoff is None else nodes + cutoff * stride
    keys = keys.masked_fill(model.embeds_as_blank(history, nodes, cutoff), history.blank)
    keys, place = keys.unique(return_inverse=True)
    return (keys, None, place) if cutoff is None else (keys % stride, keys // stride, place)


def ends_of(z: Tensor, place: Tensor | None, query: Query) -> tuple[Tensor, Tensor]:
    """The sources' and the candidates' rows of `z`, which lie at `place` [b, 1 + C], or else in order."""
    if place is not None:
        return take(z, place[:, 0]), take(z, place[:, 1:])
    z_u, z_v = z.unflatten(0, (query.src.shape[0], -1)).split([1, query.candidates.shape[1]], 1)
    return z_u.squeeze(1), z_v


def embedded(model: LinkModel, history: History, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
    """`model.embed` in bounded memory."""
    parts = (slice(start, start + MOST_NODES) for start in range(0, nodes.shape[0], MOST_NODES))
    return joined([model.embed(history, nodes[p], None if cutoff is None else cutoff[p]) for p in parts])


def decoded(
    model: LinkModel, history: History, query: Query, z: Tensor, place: Tensor, fuse: Fuse = unfused
) -> Tensor:
    """`model.decode_pairs` in bounded memory, from the embeddings `z[place]`."""
    parts = ((query.rows(rows), place[rows]) for rows in _chunks(model, query))
    return joined([fuse(model.decode_pairs)(history, part, *ends_of(z, at, part)) for part, at in parts])


@torch.no_grad()
def scores_of(model: LinkModel, history: History, query: Query, fuse: Fuse = unfused) -> Tensor:
    """`LinkModel.score`. It embeds a node once for all chunks, where the shapes allow that."""
    with model.scoring_precision(query.src.device):
        if type(model).forward is LinkModel.forward and not history.fixed_shapes:
            nodes, cutoff, place = _end_points(model, history, query)
            assert place is not None
            return decoded(model, history, query, embedded(model, history, nodes, cutoff), place)
        has_few_nodes = query.cutoff is None and history.num_nodes < query.candidates.numel()
        if type(model).forward is LinkModel.forward and has_few_nodes:
            z = fuse(model.embed)(history, torch.arange(history.num_nodes + 1, device=history.device))
            return decoded(model, history, query, z, query.nodes(), fuse)
        forward = model if fuse is unfused else fuse(model.forward)
        return joined([forward(history, query.rows(rows)) for rows in _chunks(model, query)])


def _chunks(model: LinkModel, query: Query) -> list[slice]:
    """Even slices of a query, each small enough to score at once."""
    rows, pairs = query.src.shape[0], (CPU_PAIRS if query.src.is_cpu else GPU_PAIRS) // model.pair_cost
    chunks = -(-rows // max(pairs // query.candidates.shape[1], 1))
    step = -(-rows // max(chunks, 1))
    return [slice(start, start + step) for start in range(0, rows, max(step, 1))]
