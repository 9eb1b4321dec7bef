"""Each node's K latest events: a sparse adjacency matrix with rows of fixed width."""

from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take


class NeighborRows(NamedTuple):
    """The newest event comes first, and empty slots last."""

    ids: Tensor  #: int32 [..., K], the partner of each event; the blank node in an empty slot.
    times: Tensor  #: int64 [..., K]
    features: Tensor  #: float32 [..., K, edge_dim]


class NeighborTable(Table):
    """Each node's K latest events, where K is `width`.

    The blank node's row stays empty, so an empty slot can be followed like any other.
    """

    sees_open_batch = True

    def __init__(self, num_nodes: int, width: int, edge_dim: int) -> None:
        super().__init__()
        self.width = width
        self.ids = self.node_column("ids", num_nodes, (width,), torch.int32, num_nodes)
        self.times = self.node_column("times", num_nodes, (width,), torch.int64)
        self.features = self.node_column("features", num_nodes, (width, edge_dim), torch.float32)

    def read(self, nodes: Tensor, cutoff: Tensor | None = None) -> NeighborRows:
        """The latest events of `nodes` [...], newest first. `cutoff` has that shape, or broadcasts to it.

        The result has the partners as `ids`, int32 [..., K], with the blank node in empty slots. It also has
        `times`, int64 [..., K], and `features`, float32 [..., K, edge_dim].
        """
        if cutoff is None:
            return NeighborRows(take(self.ids, nodes), take(self.times, nodes), take(self.features, nodes))
        return self._with_open(nodes, *self._batch.incidences.visible(nodes, cutoff))

    def partners(self, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        """`read(...).ids` alone."""
        if cutoff is None:
            return take(self.ids, nodes)
        return self._ids(*self._merge(nodes, *self._batch.incidences.visible(nodes, cutoff)))

    def is_unseen(self, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        """Whether each node has had no event."""
        stored = take(self.ids.view(-1), nodes * self.width) == self.ids.shape[0] - 1
        return stored if cutoff is None else stored & (self._batch.incidences.visible(nodes, cutoff)[1] == 0)

    def open(self, batch: Batch, history: History) -> None:
        self._batch, self._partners = batch, batch.incidences.partner.int()

    def share(self, batch: Batch, touched: slice) -> list[Tensor]:
        groups = batch.incidences
        end = groups.end[touched]
        return list(self._with_open(groups.keys[touched], end, end - groups.start[touched]))

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        for column, new in zip((self.ids, self.times, self.features), rows, strict=True):
            column.index_copy_(0, batch.touched, new)

    def grow(self, num_nodes: int) -> None:
        old_blank = self.ids.shape[0] - 1
        self._columns["ids"] = self._columns["ids"]._replace(fill=num_nodes)
        super().grow(num_nodes)
        self.ids.masked_fill_(torch.eq(self.ids, old_blank), num_nodes)

    def _with_open(self, nodes: Tensor, end: Tensor, count: Tensor) -> NeighborRows:
        """The rows of `nodes` [n] once their `count` incidences before `end` have been put in front."""
        batch, (is_new, incidence, slot) = self._batch, self._merge(nodes, end, count)
        event = take(batch.incidences.event, incidence)
        return NeighborRows(
            self._ids(is_new, incidence, slot),
            torch.where(is_new, take(batch.t, event), take(self.times.view(-1), slot)),
            torch.where(
                is_new.unsqueeze(-1), take(batch.features, event), take(self.features.flatten(0, 1), slot)
            ),
        )

    def _ids(self, is_new: Tensor, incidence: Tensor, slot: Tensor) -> Tensor:
        return torch.where(is_new, take(self._partners, incidence), take(self.ids.view(-1), slot))

    def _merge(self, nodes: Tensor, end: Tensor, count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each slot: whether the open batch fills it, from which incidence, or else which old slot."""
        k = torch.arange(self.width, device=nodes.device)
        shifted = k - count.unsqueeze(-1)
        incidence = (end.unsqueeze(-1) - 1 - k).clamp_(min=0)
        return shifted < 0, incidence, shifted.clamp(min=0).add_(nodes.unsqueeze(-1), alpha=self.width)
