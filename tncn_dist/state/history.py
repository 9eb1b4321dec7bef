"""All tables of one replica, and the view of them that a prediction is given."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import Events
from tncn_dist.state.activity import Activity, NodeActivity, Trail
from tncn_dist.state.batch import Window
from tncn_dist.state.memory import NodeMemory
from tncn_dist.state.neighbors import NeighborTable, Rows
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take


class Query(NamedTuple):
    """b sources, each with C candidate destinations."""

    src: Tensor  #: [b]
    candidates: Tensor  #: [b, C]
    t: Tensor  #: [b]
    cutoff: Tensor | None = None  #: [b], how many events of the view's window each row sees.

    def rows(self, rows: slice) -> "Query":
        cutoff = None if self.cutoff is None else self.cutoff[rows]
        return Query(self.src[rows], self.candidates[rows], self.t[rows], cutoff)


class History(Table):
    """The tables that a model needs; the others are absent."""

    memory: NodeMemory
    neighbors: NeighborTable
    activity: NodeActivity
    pairs: PairTable

    def __init__(self, device: torch.device, **tables: Table) -> None:
        super().__init__(device)
        self.clock = self.column("clock", (1,), torch.int64)  # the time of the latest event
        self.tables = tables
        for name, table in tables.items():
            self.add_module(name, table)

    def reset(self) -> None:
        super().reset()
        for table in self.tables.values():
            table.reset()

    def open(self, events: Events, cutoff: np.ndarray | None = None) -> "Batch":
        """Put a batch on the device. The tables do not change until it is committed."""
        pairs = self.pairs.trail(events) if "pairs" in self.tables else None
        nodes = self.activity.trail(events, pairs) if "activity" in self.tables else None
        return Batch(self, Window.of(events, cutoff, self.device), nodes, pairs)


@dataclass(frozen=True)
class View:
    """The committed history. Every read takes a cutoff, which only a `Batch` has a use for."""

    history: History

    def clock(self, cutoff: Tensor | None) -> Tensor:
        return self.history.clock

    def rows(self, nodes: Tensor, cutoff: Tensor | None) -> Rows:
        return self.history.neighbors.rows(nodes)

    def neighbors(self, nodes: Tensor, cutoff: Tensor | None) -> Tensor:
        return take(self.history.neighbors.ids, nodes)

    def is_unseen(self, nodes: Tensor, cutoff: Tensor | None) -> Tensor:
        ids = self.history.neighbors.ids
        return take(ids.view(-1), nodes * ids.shape[1]) == ids.shape[0] - 1

    def node_activity(self, keys: Tensor, cutoff: Tensor | None) -> Activity:
        return self.history.activity.read(keys)

    def pair_activity(self, keys: Tensor, cutoff: Tensor | None) -> Activity:
        return self.history.pairs.read(keys)


@dataclass(frozen=True)
class Batch(View):
    """The committed history and, for each read, the first `cutoff` events of one more batch."""

    window: Window
    node_trail: Trail | None
    pair_trail: Trail | None

    def query(self, candidates: Tensor, rows: slice = slice(None)) -> Query:
        """Ask for `candidates` of some of the batch's own events."""
        window = self.window
        cutoff = None if window.cutoff is None else window.cutoff[rows]
        return Query(window.src[rows], candidates, window.t[rows], cutoff)

    def clock(self, cutoff: Tensor | None) -> Tensor:
        stored = super().clock(cutoff)
        return stored if cutoff is None else take(torch.cat([stored, self.window.t]), cutoff)

    def rows(self, nodes: Tensor, cutoff: Tensor | None) -> Rows:
        if cutoff is None:
            return super().rows(nodes, cutoff)
        return self.history.neighbors.rows_with(self.window, nodes, *self.window.nodes.visible(nodes, cutoff))

    def neighbors(self, nodes: Tensor, cutoff: Tensor | None) -> Tensor:
        if cutoff is None:
            return super().neighbors(nodes, cutoff)
        return self.history.neighbors.ids_with(self.window, nodes, *self.window.nodes.visible(nodes, cutoff))

    def is_unseen(self, nodes: Tensor, cutoff: Tensor | None) -> Tensor:
        stored = super().is_unseen(nodes, cutoff)
        return stored if cutoff is None else stored & (self.window.nodes.visible(nodes, cutoff)[1] == 0)

    def node_activity(self, keys: Tensor, cutoff: Tensor | None) -> Activity:
        stored = super().node_activity(keys, cutoff)
        return (
            stored
            if cutoff is None or self.node_trail is None
            else self.node_trail.over(stored, keys, cutoff)
        )

    def pair_activity(self, keys: Tensor, cutoff: Tensor | None) -> Activity:
        stored = super().pair_activity(keys, cutoff)
        return (
            stored
            if cutoff is None or self.pair_trail is None
            else self.pair_trail.over(stored, keys, cutoff)
        )

    def new_rows(self, touched: slice) -> Rows:
        """The neighbour rows that some of the touched nodes have after the batch."""
        runs = self.window.nodes
        end = runs.end[touched]
        return self.history.neighbors.rows_with(
            self.window, runs.keys[touched], end, end - runs.start[touched]
        )

    def commit(self, memory: Tensor | None = None, rows: Rows | None = None) -> None:
        """Add the batch to the tables, given the new memory and neighbour rows of all touched nodes."""
        history = self.history
        if memory is not None:
            history.memory.write(self.window, memory)
        if rows is not None:
            history.neighbors.write(self.window.nodes.keys, rows)
        if self.node_trail is not None:
            history.activity.write(self.node_trail)
        if self.pair_trail is not None:
            history.pairs.write(self.pair_trail)
        history.clock.copy_(self.window.t[-1:])
