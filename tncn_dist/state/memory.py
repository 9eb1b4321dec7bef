"""Node memory: a vector for each node, which a learned function updates from the node's last message."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import Lookup, take


class Messages(NamedTuple):
    """All that is read to compute a node's new memory."""

    memories: Tensor  #: [n, 2 * memory_dim], the node's and its partner's memory before the batch.
    features: Tensor  #: [n, edge_dim], the event's features.
    gap: Tensor  #: int64 [n], time since the node's previous update; -1 where there is no message.


class NodeMemory(Table):
    """A vector for each node. Of a node's events in one batch, only the last changes its memory.

    Where memory advances inside an open batch, each node of a sub-batch gets a *version*, which is its memory
    after that sub-batch. Versions lie in spare rows behind the stored ones, so one gather reads either kind.
    """

    sees_open_batch = True

    def __init__(
        self,
        num_nodes: int,
        dim: int,
        update: Callable[[Messages], Tensor],
        advance: Callable[..., bool] | None = None,
    ) -> None:
        """`update` turns n messages into float32 [n, dim].

        `advance` may do the work of `_advance` in fewer operators, and returns whether it has.
        """
        super().__init__()
        self.update, self._faster = update, advance
        self._writes: deque[tuple[int, Tensor]] = deque(maxlen=32)
        self.vectors = self.node_column("vectors", num_nodes, (dim,), torch.float32)
        self.last_update = self.node_column("last_update", num_nodes, (), torch.int64)
        self._with_spare: tuple[Tensor, Tensor] | None = None
        self._versioned: Batch | None = None
        self._messages: Messages | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._writes.clear()  # PyTorch counts the writes to a copy anew

    def read(self, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        """The memory of `nodes` [...]: float32 [..., dim]."""
        return take(self.sources()[0], self.rows(nodes, cutoff))

    def lookup(self, nodes: Tensor, cutoff: Tensor | None = None) -> Lookup:
        """`read`, before the rows are gathered."""
        table = self.sources()[0]
        is_logged = self._versioned is None and not torch.compiler.is_compiling()
        return Lookup(table, self.rows(nodes, cutoff), self._writes if is_logged else ())

    def updated_at(self, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        """The time at which the memory of `nodes` [...] last changed: int64 [...]."""
        return take(self.sources()[1], self.rows(nodes, cutoff))

    def sources(self) -> tuple[Tensor, Tensor]:
        """The vectors and the times of update that `rows` points into."""
        if self._versioned is None or self._with_spare is None:
            return self.vectors, self.last_update
        return self._with_spare

    def rows(self, nodes: Tensor, cutoff: Tensor | None) -> Tensor:
        """Where each node's memory lies, as of the last whole sub-batch before `cutoff`."""
        batch = self._versioned
        if batch is None or cutoff is None:
            return nodes
        sub_batch, incidences = batch.visibility.sub_batch, batch.incidences
        end, count = incidences.visible(nodes, cutoff // sub_batch * sub_batch)
        return torch.where(count > 0, take(self._version_before, end), nodes)

    def messages(self, batch: Batch) -> Messages:
        """The last message of the open batch to each of the nodes that it touches."""
        if self._messages is None:
            incidences, nodes = batch.incidences, batch.touched
            event, partner = (
                take(incidences.event, incidences.last),
                take(incidences.partner, incidences.last),
            )
            self._times = take(batch.t, event)
            self._messages = Messages(
                take(self.vectors, torch.stack([nodes, partner], 1)).flatten(1),
                take(batch.features, event),
                self._times - take(self.last_update, nodes),
            )
        return self._messages

    def open(self, batch: Batch, history: History) -> None:
        self._versioned = self._messages = None
        if batch.visibility.memory_advances and len(batch) > batch.visibility.sub_batch:
            self._make_versions(batch)

    def share(self, batch: Batch, touched: slice) -> list[Tensor]:
        if self._versioned is None:
            return [self.update(Messages(*(column[touched] for column in self.messages(batch))))]
        rows = take(self._version_before, batch.incidences.end)
        self._times = take(self.sources()[1], rows)
        return [take(self.sources()[0], rows[touched])]

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        self.vectors.index_copy_(0, batch.touched, rows[0])
        if self.vectors.is_cpu and not self.vectors.is_inference():
            self._writes.append((self.vectors._version, batch.touched))
        self.last_update.index_copy_(0, batch.touched, self._times)
        self._versioned = self._messages = None

    def grow(self, num_nodes: int) -> None:
        super().grow(num_nodes)
        self._with_spare = None
        self._writes.clear()

    def reserve(self, events: int) -> None:
        stored = self.vectors.shape[0]
        if self._with_spare is None or self._with_spare[0].shape[0] < stored + 2 * events:
            vectors, times = (
                torch.cat([column, column.new_zeros(2 * events, *column.shape[1:])])
                for column in (self.vectors, self.last_update)
            )
            self._writes.clear()
            self._with_spare, self.vectors, self.last_update = (
                (vectors, times),
                vectors[:stored],
                times[:stored],
            )

    def _advance(
        self, table: Tensor, rows: Tensor, features: Tensor, gap: Tensor, out: Tensor, step: int
    ) -> None:
        """Fill `out` [n, dim], `step` rows at a time, from the `rows` [n, 2] of the table that holds it."""
        if self._faster is None or not self._faster(table, rows, features, gap, out, step):
            for start in range(0, out.shape[0], step):
                some = slice(start, start + step)
                out[some] = self.update(
                    Messages(take(table, rows[some]).flatten(1), features[some], gap[some])
                )

    def _make_versions(self, batch: Batch) -> None:
        chosen, version = batch.last_in_sub_batches()
        self.reserve(max(len(batch), -(-chosen.numel() // 2)))
        step, chosen, stored = chosen.shape[1], chosen.view(-1), self.vectors.shape[0]
        self._versioned, event = batch, chosen // 2
        self._version_before = torch.cat([version.new_zeros(1), version + stored])  # by incidence, plus 1
        (vectors, times), spare = self.sources(), slice(stored, stored + chosen.shape[0])
        times[spare] = take(batch.t, event)

        nodes = take(batch.ends.view(-1), torch.stack([chosen, chosen ^ 1], 1))
        inputs = self.rows(nodes, event.unsqueeze(1))  # the node's and its partner's, before the sub-batch
        gap = times[spare] - take(times, inputs[:, 0])
        self._advance(vectors, inputs, take(batch.features, event), gap, vectors[spare], step)


class PendingMessages(Table):
    """Training replays a node's last message through the memory's update, which is how the update learns.

    It follows the table `memory` of the same history.
    """

    def __init__(self, num_nodes: int, dim: int, edge_dim: int) -> None:
        super().__init__()
        self.memories = self.node_column("memories", num_nodes, (2 * dim,), torch.float32)
        self.features = self.node_column("features", num_nodes, (edge_dim,), torch.float32)
        self.gap = self.node_column("gap", num_nodes, (), torch.int64, -1)

    def read(self, nodes: Tensor) -> Messages:
        """The last message to each of `nodes` [n]."""
        return Messages(take(self.memories, nodes), take(self.features, nodes), take(self.gap, nodes))

    def open(self, batch: Batch, history: History) -> None:
        self._incoming: Messages = history.memory.messages(batch)

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        for column, incoming in zip((self.memories, self.features, self.gap), self._incoming, strict=True):
            column.index_copy_(0, batch.touched, incoming)
