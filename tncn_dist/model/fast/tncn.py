"""The forms of TNCN that the engine runs. They have the plain model's weights, and give its scores.

A *compact* pass embeds each distinct node once and skips empty blocks, which suits a CPU. A *fixed* pass
has shapes that no value changes, so that a GPU can replay it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.config.fields import ModelConfig
from tncn_dist.data.events import StreamInfo
from tncn_dist.model import common_neighbors
from tncn_dist.model.fast import sparse_backend
from tncn_dist.model.fast.attention import attend
from tncn_dist.model.fast.head import compact_logits, fixed_logits
from tncn_dist.model.fast.memory import TunedMemory
from tncn_dist.model.fast.projections import Projections
from tncn_dist.model.fast.slots import Dense, InTable, Slots, fetch, side_by_side
from tncn_dist.model.plus import TNCNPlus
from tncn_dist.model.protocol import Fuse, chunk_rows, in_chunks, joined
from tncn_dist.model.tgn import TGN
from tncn_dist.model.time_encoding import FixedCosine
from tncn_dist.model.tncn import TNCN
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.memory import NodeMemory
from tncn_dist.state.neighbors import NeighborRows
from tncn_dist.state.tensors import positions, take

#: Nodes that compact scoring embeds at a time: what a CPU's cache holds, and what keeps a GPU busy.
CPU_NODES, GPU_NODES = 1536, 32768


class EndPoints(NamedTuple):
    """The n nodes that a query has to embed."""

    nodes: Tensor  #: [n]
    cutoff: Tensor | None  #: [n]
    #: [b, 1 + C], where each source and its candidates are among them. None if they are in that order.
    place: Tensor | None


class TunedTNCN(TNCN):
    def __init__(self, info: StreamInfo, settings: ModelConfig | None = None) -> None:
        super().__init__(info, settings)
        self.projections = Projections()
        self.extract = common_neighbors.extract
        if self.settings.cn_backend == "torch-sparse" and self.hops():
            sparse_backend.require()
            self.extract, self.static = sparse_backend.extract, False
        #: How many times the memory of an ordinary pair a pair needs.
        self._cost = self.settings.neighbors ** max(max(map(max, self.hops()), default=0) - 2, 0)

    def new_memory(self) -> NodeMemory:
        return TunedMemory(self, self.projections)

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        ends = self._end_points(history, query)
        rows = history.neighbors.read(ends.nodes, ends.cutoff)
        z = self._embed(history, ends.nodes, rows, ends.cutoff, noise)
        return self._logits(history, query, z, rows.ids, ends.place)

    def embed_nodes(self, history: History, nodes: Tensor, noise: Noise | None) -> Tensor:
        return self._embed(history, nodes, history.neighbors.read(nodes), None, noise).float()

    def needs_no_embedding(self, history: History, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        return nodes == history.blank if self.info.node_dim else history.neighbors.is_unseen(nodes, cutoff)

    def logits_from(self, history: History, query: Query, embeddings: Tensor) -> Tensor:
        ids = history.neighbors.partners(query.nodes().view(-1))
        return self._logits(history, query, embeddings, ids, None)

    def _score(self, history: History, query: Query, fuse: Fuse) -> Tensor:
        fixed, parts = history.fixed_shapes, in_chunks(query, self._cost)
        with torch.no_grad() if fixed else torch.inference_mode(), self.scoring_precision(query.src.device):
            if fixed and query.cutoff is None and history.blank < query.candidates.numel():  # few nodes
                z = fuse(self.embed_nodes)(history, positions(history.neighbors.ids), None)
                return joined(
                    [fuse(self.logits_from)(history, p, take(z, p.nodes().view(-1))) for p in parts]
                )
            if fixed:
                return joined([fuse(self.forward)(history, part) for part in parts])
            nodes, cutoff, place = self._end_points(history, query)
            assert place is not None
            z, ids, order = self._embed_by_degree(history, nodes, cutoff)
            place = take(torch.empty_like(order).index_copy_(0, order, positions(order)), place)
            chunks = zip(parts, chunk_rows(query, self._cost), strict=True)
            return joined([self._logits(history, part, z, ids, place[rows]) for part, rows in chunks])

    def _end_points(self, history: History, query: Query) -> EndPoints:
        nodes, stride = query.nodes(), history.blank + 1
        cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1)
        if history.fixed_shapes:
            return EndPoints(
                nodes.view(-1), None if cutoff is None else cutoff.expand_as(nodes).flatten(), None
            )
        keys = nodes if cutoff is None else nodes + cutoff * stride
        keys = keys.masked_fill(self.needs_no_embedding(history, nodes, cutoff), history.blank)
        keys, place = keys.unique(return_inverse=True)
        return (
            EndPoints(keys, None, place)
            if cutoff is None
            else EndPoints(keys % stride, keys // stride, place)
        )

    def _embed(
        self, history: History, nodes: Tensor, rows: NeighborRows, cutoff: Tensor | None, noise: Noise | None
    ) -> Tensor:
        encoder, (vectors, updated) = self.encoder, history.memory.sources()
        if noise is None:
            memory = history.memory.read(nodes, cutoff)
        else:
            memory = encoder.replay(history.pending.read(nodes))
        where = history.memory.rows(rows.ids, None if cutoff is None else cutoff.unsqueeze(1))
        parts = [
            encoder.vectors(fetch(vectors, where), rows.ids),
            encoder.time(self.gaps(history, rows, take(updated, where), cutoff)),
            encoder.features.edges(rows.features),
        ]
        centre, dropout = (
            encoder.attention.centre(encoder.vectors(memory, nodes)),
            self.dropout(history, nodes, cutoff, noise),
        )
        return attend(encoder.attention, centre, side_by_side(parts), rows.ids != history.blank, dropout)

    def _embed_by_degree(
        self, history: History, nodes: Tensor, cutoff: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Embeddings and neighbours of `nodes[order]`, and that order.

        Nodes with equally many events share a chunk, which then leaves out its empty slots.
        """
        size, ids = CPU_NODES if nodes.is_cpu else GPU_NODES, history.neighbors.partners(nodes, cutoff)
        degree, order = (ids != history.blank).sum(1).sort()
        widths, pieces = torch.cat([degree[size - 1 : -1 : size], degree[-1:]]).tolist(), []
        in_place = nodes.is_cpu and history.memory.sources()[0] is history.memory.vectors
        is_kept = in_place and self.projections.update(self.encoder, history.memory.vectors)
        for chunk, width in zip(order.split(size), widths, strict=True):
            some, seen = take(nodes, chunk), None if cutoff is None else take(cutoff, chunk)
            rows = NeighborRows(
                *(column[:, : max(width, 1)] for column in history.neighbors.read(some, seen))
            )
            if in_place:
                pieces.append(self._embed_on_cpu(history, some, rows, seen, is_kept))
            else:
                pieces.append(self._embed(history, some, rows, seen, None))
        return joined(pieces), take(ids, order), order

    def _embed_on_cpu(
        self, history: History, nodes: Tensor, rows: NeighborRows, cutoff: Tensor | None, is_kept: bool
    ) -> Tensor:
        """`_embed` from the stored memory, with less copying and arithmetic, and without a gradient."""
        encoder, memory, maps = self.encoder, history.memory.vectors, self.projections
        attention, heads, node_features = encoder.attention, encoder.attention.heads, encoder.features.nodes
        slots: list[Slots]
        if is_kept:
            centre = take(maps.centres, nodes)
            slots = [InTable(maps.keys, maps.values, rows.ids, heads, encoder.node_dim)]
        else:
            centre = attention.centre(encoder.vectors(fetch(memory, nodes), nodes))
            slots = [Dense(fetch(table, rows.ids)) for table in (memory, node_features) if table.numel()]
        gap = self.gaps(history, rows, history.memory.updated_at(rows.ids), cutoff)
        edge = encoder.features.edges(rows.features)
        if isinstance(encoder.time, FixedCosine):
            times, width = maps.times(attention, encoder.time.table), encoder.time.table.shape[1]
            slots += [InTable(times, times, encoder.time.rows(gap), heads, width), Dense(edge)]
        else:
            slots.append(Dense(torch.cat([encoder.time(gap), edge], 2)))
        return attend(attention, centre, [part for part in slots if part.width], rows.ids != history.blank)

    def _logits(self, history: History, query: Query, z: Tensor, ids: Tensor, place: Tensor | None) -> Tensor:
        if place is None:
            shape = query.src.shape[0], -1
            (u, v), ids = (
                z.unflatten(0, shape).split([1, query.candidates.shape[1]], 1),
                ids.unflatten(0, shape),
            )
        else:
            u, v, ids = take(z, place[:, :1]), take(z, place[:, 1:]), take(ids, place)
        hops, fixed = self.common_neighbors.blocks, history.fixed_shapes
        blocks = self.extract(common_neighbors.Pairs.of(history, query, ids), hops, fixed) if hops else []
        pair = u * v if self.statistics is None else torch.cat([u * v, self.statistics(history, query)], 2)
        logits = fixed_logits if fixed else compact_logits
        return logits(self, history, u.squeeze(1), v, pair.flatten(0, 1), blocks, query.cutoff).view(
            v.shape[:2]
        )


class TunedTNCNPlus(TunedTNCN, TNCNPlus):
    pass


class TunedTGN(TunedTNCN, TGN):
    pass
