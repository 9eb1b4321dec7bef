"""From the history to a node's memory and embedding."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.config.fields import ModelConfig
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.attention import RowAttention
from tncn_dist.model.fast.projections import Projections
from tncn_dist.model.fast.slots import Dense, InTable, Slots, fetch, side_by_side
from tncn_dist.model.memory_cell import MemoryCell
from tncn_dist.model.time_encoding import FixedCosine, LearnedCosine, LogAge
from tncn_dist.state.history import History
from tncn_dist.state.memory import Messages
from tncn_dist.state.neighbors import Rows
from tncn_dist.state.tensors import take

#: Features with a mean or a deviation of this size would drown the memory, which lies between -1 and 1.
LARGE = 10


class Encoder(nn.Module):
    """A node's vector is its memory, followed by its features."""

    node_features: Tensor
    edge_mean: Tensor
    edge_std: Tensor

    def __init__(self, config: ModelConfig, info: StreamInfo) -> None:
        super().__init__()
        self.empty = info.num_nodes
        self._mapping: tuple[Tensor, Tensor] | None = None
        self.projections = Projections()
        self.by_age = "age" in config.signals
        self.limit = 0 if "scaling" in config.signals else LARGE if config.scale_large_features else math.inf
        self.scales_edges = max(map(abs, (0, *info.edge_mean, *info.edge_std))) >= self.limit
        self.node_dim = config.memory_dim + info.node_dim
        edge_dim = config.time_dim + info.edge_dim
        time_encoding = LogAge if self.by_age else LearnedCosine if config.learn_time else FixedCosine
        self.time = time_encoding(config.time_dim, info)
        self.cell = MemoryCell(2 * config.memory_dim + edge_dim, config.memory_dim)
        self.attention = RowAttention(self.node_dim, edge_dim, config.embedding_dim, config.heads)
        self.register_buffer(
            "node_features", torch.zeros(info.num_nodes + 1, info.node_dim), persistent=False
        )
        self.register_buffer("edge_mean", torch.tensor(info.edge_mean), persistent=False)
        self.register_buffer("edge_std", torch.tensor([s or 1.0 for s in info.edge_std]), persistent=False)

    def set_node_features(self, features: Tensor) -> None:
        std, mean = torch.std_mean(features, 0, correction=0)
        if torch.maximum(std, mean.abs()).max() >= self.limit:
            features = ((features - mean) / std.masked_fill(std == 0, 1)).asinh()
        self.node_features[:-1] = features

    def remember(self, messages: Messages) -> Tensor:
        """The memory that the messages lead to, [n, memory_dim]."""
        message = torch.cat([messages.memories, self._edge(messages.features), self.time(messages.gap)], 1)
        return self.cell(message)

    def replay(self, pending: Messages) -> Tensor:
        """The same for nodes that may have had no message yet, and then have a memory of zero."""
        return self.remember(pending) * (pending.gap >= 0).unsqueeze(1)

    def forward(
        self,
        history: History,
        nodes: Tensor,
        memory: Tensor,
        rows: Rows,
        clock: Tensor,
        dropout: Tensor | None,
    ) -> Tensor:
        """Embed `nodes` [n], given their own memory and rows. Neighbours are read as they are stored."""
        gap = self._gap(history, rows, clock)
        return self._embed(history.memory.vectors, self._vector(memory, nodes), rows, gap, dropout)

    def stored(self, history: History, nodes: Tensor, rows: Rows, clock: Tensor) -> Tensor:
        """Embed `nodes` [n] from their stored memory."""
        return self.forward(history, nodes, take(history.memory.vectors, nodes), rows, clock, None)

    def stored_on_cpu(self, history: History, nodes: Tensor, rows: Rows, clock: Tensor) -> Tensor:
        """The same with less copying and arithmetic, and without a gradient."""
        memory, heads, maps = history.memory.vectors, self.attention.heads, self.projections
        slots: list[Slots]
        if maps.suit(self.attention, memory, self.node_features):
            maps.refresh(self.attention, memory, self.node_features)
            centre = take(maps.centres, nodes)
            slots = [InTable(maps.keys, maps.values, rows.ids, heads, self.node_dim)]
        else:
            centre = self.attention.centre(self._vector(fetch(memory, nodes), nodes))
            slots = [Dense(fetch(table, rows.ids)) for table in (memory, self.node_features) if table.numel()]
        gap, edge = self._gap(history, rows, clock), self._edge(rows.features)
        if isinstance(self.time, FixedCosine):
            times, width = self._mapped(self.time.table), self.time.table.shape[1]
            slots += [InTable(times, times, self.time.rows(gap), heads, width), Dense(edge)]
        else:
            slots.append(Dense(torch.cat([self.time(gap), edge], 2)))
        return self.attention(centre, [part for part in slots if part.width], rows.ids != self.empty)

    def fuse(self) -> None:
        """Compile the attention layer. The memory cell stays as it is: replicas must get the same bits."""
        self._embed = torch.compile(self._embed, dynamic=True)  # type: ignore[method-assign]

    def pool(self, history: History, nodes: Tensor, weights: Tensor, offsets: Tensor) -> Tensor:
        """Weighted sums of common neighbours' vectors, without a copy of each."""
        tables = [history.memory.vectors, self.node_features][: 1 + (self.node_features.shape[1] > 0)]
        sums = [
            F.embedding_bag(nodes.long(), t, offsets, mode="sum", per_sample_weights=weights) for t in tables
        ]
        return torch.cat(sums, 1) if len(sums) > 1 else sums[0]

    def _embed(
        self, memory: Tensor, centre: Tensor, rows: Rows, gap: Tensor, dropout: Tensor | None
    ) -> Tensor:
        parts = [self._vector(fetch(memory, rows.ids), rows.ids), self.time(gap), self._edge(rows.features)]
        return self.attention(
            self.attention.centre(centre), side_by_side(parts), rows.ids != self.empty, dropout
        )

    def _gap(self, history: History, rows: Rows, clock: Tensor) -> Tensor:
        now = clock.unsqueeze(1) if self.by_age else take(history.memory.last_update, rows.ids)
        return now - rows.times

    def _mapped(self, times: Tensor) -> Tensor:
        """The table of time encodings through attention's edge map, kept for as long as that map stays."""
        weight = self.attention.edge.weight[:, : times.shape[1]]
        if self._mapping is None or not torch.equal(self._mapping[0], weight):
            self._mapping = weight.clone(), times @ weight.T
        return self._mapping[1]

    def _vector(self, memory: Tensor, nodes: Tensor) -> Tensor:
        return (
            torch.cat([memory, take(self.node_features, nodes)], -1)
            if self.node_features.shape[1]
            else memory
        )

    def _edge(self, features: Tensor) -> Tensor:
        return ((features - self.edge_mean) / self.edge_std).asinh_() if self.scales_edges else features
