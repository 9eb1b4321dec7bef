"""Each node's K latest events: a sparse adjacency matrix with rows of fixed width."""

from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.state.batch import Window
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take


class Rows(NamedTuple):
    """The newest event comes first, and empty slots last."""

    ids: Tensor  #: int32 [n, K], the partner of each event; `num_nodes` in an empty slot.
    times: Tensor  #: int64 [n, K]
    features: Tensor  #: float32 [n, K, edge_dim]


class NeighborTable(Table):
    """Row `num_nodes` stays empty, so an empty slot can be followed like any other."""

    def __init__(self, num_nodes: int, width: int, edge_dim: int, device: torch.device) -> None:
        super().__init__(device)
        self.width = width
        self.ids = self.column("ids", (num_nodes + 1, width), torch.int32, num_nodes)
        self.times = self.column("times", (num_nodes + 1, width), torch.int64)
        self.features = self.column("features", (num_nodes + 1, width, edge_dim), torch.float32)

    def rows(self, nodes: Tensor) -> Rows:
        return Rows(take(self.ids, nodes), take(self.times, nodes), take(self.features, nodes))

    def rows_with(self, window: Window, nodes: Tensor, end: Tensor, count: Tensor) -> Rows:
        """The rows of `nodes` [n] once their `count` incidences before `end` have been put in front."""
        is_new, incidence, slot = self._merge(nodes, end, count)
        event = take(window.event, incidence)
        return Rows(
            torch.where(is_new, take(window.partner, incidence).int(), take(self.ids.view(-1), slot)),
            torch.where(is_new, take(window.t, event), take(self.times.view(-1), slot)),
            torch.where(
                is_new.unsqueeze(2), take(window.features, event), take(self.features.flatten(0, 1), slot)
            ),
        )

    def ids_with(self, window: Window, nodes: Tensor, end: Tensor, count: Tensor) -> Tensor:
        """`rows_with(...).ids` alone."""
        is_new, incidence, slot = self._merge(nodes, end, count)
        return torch.where(is_new, take(window.partner, incidence).int(), take(self.ids.view(-1), slot))

    def write(self, nodes: Tensor, rows: Rows) -> None:
        self.ids.index_copy_(0, nodes, rows.ids)
        self.times.index_copy_(0, nodes, rows.times)
        self.features.index_copy_(0, nodes, rows.features)

    def _merge(self, nodes: Tensor, end: Tensor, count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each slot: whether the window fills it, from which incidence, or else from which old slot."""
        k = torch.arange(self.width, device=nodes.device)
        shifted = k - count.unsqueeze(1)
        incidence = (end.unsqueeze(1) - 1 - k).clamp_(min=0)
        return shifted < 0, incidence, shifted.clamp(min=0).add_(nodes.unsqueeze(1), alpha=self.width)
