"""DyRep (Trivedi et al., 2019): a memory that learns from the neighbourhood of the node's partner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.baselines.memory_model import MemoryModel, Widths
from tncn_dist.nn import Batch, History, NeighborAttention, NeighborTable, StreamInfo, Table


@dataclass(frozen=True)
class DyRepSettings(Widths):
    neighbors: int = 10
    heads: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory_dim % self.heads:
            raise ValueError("memory_dim must be a multiple of heads")


class Message(NamedTuple):
    """A node's last event of a batch, and then the K events of its partner before that batch."""

    memories: (
        Tensor  #: [n, 2 + K, memory_dim]: the node's, the partner's, and those of the partner's partners.
    )
    features: Tensor  #: [n, 1 + K, edge_dim]
    gaps: Tensor  #: int64 [n, 1 + K]: since the node's previous update, and since each event; -1 for none.


def last_events(batch: Batch) -> tuple[Tensor, Tensor]:
    """For each node that the batch touches, the position of its last event, and its partner in that."""
    ends = torch.stack([batch.src, batch.dst], 1).flatten()
    last = ends.new_zeros(batch.touched.shape[0] + 1)  # one more for the padding
    place = torch.arange(ends.shape[0], device=ends.device)
    last = last.scatter_reduce_(0, torch.searchsorted(batch.touched, ends), place, "amax")[:-1]
    return last // 2, ends[last ^ 1]


class Memory(Table):
    def __init__(self, num_nodes: int, dim: int, update: Callable[[Message], Tensor]) -> None:
        super().__init__()
        self.update = update
        self.vectors = self.node_column("vectors", num_nodes, (dim,), torch.float32)
        self.updated = self.node_column("updated", num_nodes, (), torch.int64)

    def open(self, batch: Batch, history: History) -> None:
        nodes, (event, partner) = batch.touched, last_events(batch)
        rows, self.t = history.neighbors.read(partner), batch.t[event]
        ages = (self.t.unsqueeze(1) - rows.times).masked_fill(rows.ids == batch.blank, -1)
        self.incoming = Message(
            self.vectors[torch.cat([torch.stack([nodes, partner], 1), rows.ids], 1)],
            torch.cat([batch.features[event].unsqueeze(1), rows.features], 1),
            torch.cat([(self.t - self.updated[nodes]).unsqueeze(1), ages], 1),
        )

    def share(self, batch: Batch, touched: slice) -> list[Tensor]:
        return [self.update(Message(*(column[touched] for column in self.incoming)))]

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        self.vectors[batch.touched], self.updated[batch.touched] = rows[0], self.t


class LastMessage(Table):
    """All that went into each node's memory, so that replaying it trains the attention too."""

    def __init__(self, info: StreamInfo, settings: DyRepSettings) -> None:
        super().__init__()
        nodes, events = info.num_nodes, 1 + settings.neighbors
        self.memories = self.node_column("memories", nodes, (1 + events, settings.memory_dim), torch.float32)
        self.features = self.node_column("features", nodes, (events, info.edge_dim), torch.float32)
        self.gaps = self.node_column("gaps", nodes, (events,), torch.int64, fill=-1)

    def read(self, nodes: Tensor) -> Message:
        return Message(
            *(column.index_select(0, nodes) for column in (self.memories, self.features, self.gaps))
        )

    def open(self, batch: Batch, history: History) -> None:
        self.incoming: Message = history.memory.incoming

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        for column, new in zip((self.memories, self.features, self.gaps), self.incoming, strict=True):
            column.index_copy_(0, batch.touched, new)


class DyRep(MemoryModel):
    """A node learns what attention over its partner's latest events gives, and z_u = s_u."""

    Settings = DyRepSettings

    def __init__(self, info: StreamInfo, settings: DyRepSettings | None = None) -> None:
        super().__init__(info, settings)
        dim, edge_dim = self.settings.memory_dim, self.settings.time_dim + info.edge_dim
        self.attention = NeighborAttention(dim, edge_dim, dim, self.settings.heads)

    def tables(self) -> dict[str, Table]:
        return {
            "neighbors": NeighborTable(self.info.num_nodes, self.settings.neighbors, self.info.edge_dim),
            "memory": Memory(self.info.num_nodes, self.settings.memory_dim, self.update_memory),
        }

    def training_tables(self) -> dict[str, Table]:
        return {"pending": LastMessage(self.info, self.settings)}

    def update_memory(self, message: Message) -> Tensor:
        memories, features, gaps = message
        edges = torch.cat([self.time(gaps[:, 1:]), self.features.edges(features[:, 1:])], 2)
        partner = self.attention(memories[:, 1], memories[:, 2:], edges, gaps[:, 1:] >= 0)
        return self.remember(torch.cat([memories[:, 0], partner], 1), features[:, 0], gaps[:, 0])

    def embed_at(
        self, history: History, nodes: Tensor, t: Tensor, cutoff: Tensor | None, replay: bool
    ) -> Tensor:
        if replay:
            return self.update_memory(history.pending.read(nodes.flatten())).unflatten(0, nodes.shape)
        return history.memory.vectors[nodes]
