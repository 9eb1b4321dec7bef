"""TNCN, and with other settings `tncn-plus` and TGN."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from tncn_dist.config.fields import ModelConfig, parse_hops
from tncn_dist.data.events import StreamInfo
from tncn_dist.model import common_neighbors
from tncn_dist.model.encoder import Encoder
from tncn_dist.model.fast import sparse_backend
from tncn_dist.model.head import Head
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.statistics import Heuristic, Recency
from tncn_dist.state import keyed
from tncn_dist.state.activity import NodeActivity
from tncn_dist.state.history import Batch, History, Query, View
from tncn_dist.state.memory import NodeMemory, PendingMessages
from tncn_dist.state.neighbors import NeighborTable, Rows
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import positions, take

RECENCY_DIM = 64
#: Nodes and pairs that are scored at a time: what a CPU's cache holds, and what keeps a GPU busy.
CPU_CHUNKS = (1536, 4608)
GPU_CHUNKS = (32768, 32768)


class EndPoints(NamedTuple):
    """The n nodes that a query has to embed."""

    nodes: Tensor  #: [n]
    cutoff: Tensor | None  #: [n]
    place: Tensor  #: [b, 1 + C], where each source and its candidates are among them.


class TNCN(LinkModel):
    def __init__(self, config: ModelConfig, info: StreamInfo, bf16: bool = False) -> None:
        super().__init__()
        self.config, self.info, self.bf16 = config, info, bf16
        hops = () if config.name == "tgn" else parse_hops(config.cn_hops)
        self.blocks = common_neighbors.blocks_of(hops)
        self.depth = max((max(hop) for hop in hops), default=1)
        self.extract = common_neighbors.extract
        if config.cn_backend == "torch-sparse" and hops:
            sparse_backend.require()
            self.extract = sparse_backend.extract

        self.encoder = Encoder(config, info)
        self.statistics: nn.Module | None = None
        extra_dim = 0
        if {"pairs", "popularity"} & set(config.signals):
            self.statistics, extra_dim = Recency(info, config.signals, RECENCY_DIM), RECENCY_DIM
        elif config.heuristic != "none":
            self.statistics, extra_dim = Heuristic(config.heuristic), 1
        scaled = "scaling" in config.signals
        self.head = Head(
            self.blocks, config.embedding_dim, self.encoder.node_dim, extra_dim, config.hidden_dim, scaled
        )

    def new_history(self, device: torch.device) -> History:
        config, info = self.config, self.info
        tables: dict[str, Table] = {
            "memory": NodeMemory(info.num_nodes, config.memory_dim, device),
            "neighbors": NeighborTable(info.num_nodes, config.neighbors, info.edge_dim, device),
        }
        if "popularity" in config.signals or config.heuristic in ("ra", "aa"):
            tables["activity"] = NodeActivity(info, device, debuts="debuts" in config.signals)
        if "pairs" in config.signals:
            tables["pairs"] = PairTable(info, config.max_pairs, device)
        return History(device, **tables)

    def set_node_features(self, features: np.ndarray | None) -> None:
        if features is not None:
            self.encoder.set_node_features(torch.tensor(features))

    def autocast(self, device: torch.device) -> AbstractContextManager[object]:
        return torch.autocast(device.type, torch.bfloat16) if self.bf16 else nullcontext()

    def forward(
        self, view: View, query: Query, pending: PendingMessages, salt: int, fixed_shapes: bool
    ) -> Tensor:
        """Logits [b, C] for training: with dropout, and with a gradient through the end points' memory."""
        with self.autocast(query.src.device):
            nodes, cutoff, place = self._end_points(view, query, distinct=not fixed_shapes)
            rows = view.rows(nodes, cutoff)
            memory = self.encoder.replay(pending.read(nodes))
            dropout = self._dropout(nodes, cutoff, salt) if self.config.dropout else None
            embeddings = self.encoder(view.history, nodes, memory, rows, view.clock(cutoff), dropout)
            return self._logits(view, query, embeddings, rows.ids, place, fixed_shapes)

    @torch.inference_mode()
    def score(self, view: View, query: Query) -> Tensor:
        node_chunk, pair_chunk = GPU_CHUNKS if query.src.is_cuda else CPU_CHUNKS
        pair_chunk //= self.config.neighbors ** max(self.depth - 2, 0)
        # Scoring has new shapes in every batch, and on a CPU bf16 would build a kernel for each.
        with torch.autocast("cpu", enabled=False) if query.src.is_cpu else self.autocast(query.src.device):
            nodes, cutoff, place = self._end_points(view, query, distinct=True)
            ids = view.neighbors(nodes, cutoff)
            # Nodes with equally many events share a chunk, which then leaves out its empty slots.
            degree, order = (ids != self.info.num_nodes).sum(1).sort()
            widths = torch.cat([degree[node_chunk - 1 : -1 : node_chunk], degree[-1:]]).tolist()
            pieces, embed = [], self.encoder.stored_on_cpu if ids.is_cpu else self.encoder.stored
            for chunk, width in zip(order.split(node_chunk), widths, strict=True):
                some, seen = take(nodes, chunk), None if cutoff is None else take(cutoff, chunk)
                rows = Rows(*(column[:, : max(width, 1)] for column in view.rows(some, seen)))
                pieces.append(embed(view.history, some, rows, view.clock(seen)))
            embeddings, ids = torch.cat(pieces), take(ids, order)
            place = take(torch.empty_like(order).index_copy_(0, order, positions(order)), place)

            step = max(pair_chunk // query.candidates.shape[1], 1)
            chunks = [slice(start, start + step) for start in range(0, place.shape[0], step)]
            return torch.cat(
                [self._logits(view, query.rows(c), embeddings, ids, place[c], False) for c in chunks]
            )

    @torch.inference_mode()
    def observe(self, batch: Batch) -> None:
        with self.autocast(batch.history.device):
            memory = self.encoder.remember(batch.history.memory.messages(batch.window))
        with self.encoder.projections.changing(batch.history.memory.vectors, batch.window.nodes.keys):
            batch.commit(memory, batch.new_rows(slice(None)))

    def _end_points(self, view: View, query: Query, distinct: bool) -> EndPoints:
        keys, stride = torch.cat([query.src.unsqueeze(1), query.candidates], 1), self.info.num_nodes + 1
        nodes, cutoff = keys, None if query.cutoff is None else query.cutoff.unsqueeze(1)
        if cutoff is not None:
            keys = keys + cutoff * stride
        if distinct:
            if not self.info.node_dim:  # nodes without events are then all alike
                keys = keys.masked_fill(view.is_unseen(nodes, cutoff), self.info.num_nodes)
            keys, place = keys.unique(return_inverse=True)
        else:
            keys, place = keys.view(-1), positions(keys.view(-1)).view_as(keys)
        return (
            EndPoints(keys, None, place)
            if query.cutoff is None
            else EndPoints(keys % stride, keys // stride, place)
        )

    def _dropout(self, nodes: Tensor, cutoff: Tensor | None, salt: int) -> Tensor:
        """Keyed by node and step, so a node has the same mask on whichever worker embeds it."""
        heads, width, rate = self.config.heads, self.config.neighbors, self.config.dropout
        keys = nodes if cutoff is None else nodes + cutoff * (self.info.num_nodes + 1)
        slots = torch.arange(heads * width, device=nodes.device).view(heads, 1, width)
        luck = keyed.draw(salt, slots.add(keys.unsqueeze(1), alpha=heads * width))
        return (luck >= int(rate * 2**keyed.BITS)) / (1 - rate)

    def _logits(
        self, view: View, query: Query, embeddings: Tensor, ids: Tensor, place: Tensor, fixed_shapes: bool
    ) -> Tensor:
        u, v = place[:, 0], place[:, 1:].contiguous()
        pairs = common_neighbors.Pairs(
            query.src.int(),
            query.candidates.int(),
            take(ids, u),
            take(ids, v),
            query.cutoff,
            view.neighbors,
            self.info.num_nodes,
        )
        blocks = self.extract(pairs, self.blocks, fixed_shapes)
        extra = None if self.statistics is None else self.statistics(view, query, pairs)
        pool = partial(self.encoder.pool, view.history)
        return self.head(take(embeddings, u), take(embeddings, v), extra, blocks, pool, fixed_shapes)
