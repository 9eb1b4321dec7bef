"""The interface that every table of the history shares."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from tncn_dist.state.batch import Batch

if TYPE_CHECKING:
    from tncn_dist.state.history import History


class _Column(NamedTuple):
    fill: float
    rows_a_node: int  #: 0 for a column that is not indexed by node.


class Table(nn.Module):
    """Tensors that sum up the past. Checkpoints store them, and each epoch starts by resetting them.

    A batch goes through a table in three steps. `open` may prepare, but changes nothing that is stored,
    because the batch has yet to be scored. `share` lets the workers divide costly work. `commit` writes.
    Only `commit` has to be defined. Every worker must arrive at the same bits.
    """

    #: Whether reads take a `cutoff` and then see that many events of the open batch, exactly as if those had
    #: been committed. Evaluation can take many batches in one step only if all tables do.
    sees_open_batch = False

    def __init__(self) -> None:
        super().__init__()
        self._columns: dict[str, _Column] = {}

    def column(self, name: str, shape: tuple[int, ...], dtype: torch.dtype, fill: float = 0) -> Tensor:
        """Add the attribute `name`, a tensor that starts as `fill`."""
        tensor = torch.full(shape, fill, dtype=dtype)
        self.register_buffer(name, tensor)
        self._columns[name] = _Column(fill, 0)
        return tensor

    def node_column(
        self,
        name: str,
        num_nodes: int,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        fill: float = 0,
        rows_a_node: int = 1,
    ) -> Tensor:
        """A column with a row of `shape` for each node, which grows when nodes are added.

        One more row follows for the blank node, whose number is `num_nodes`. It stands in empty slots and in
        the events that pad a short batch, and whatever a commit writes to it is erased.
        """
        tensor = self.column(name, ((num_nodes + 1) * rows_a_node, *shape), dtype, fill)
        self._columns[name] = _Column(fill, rows_a_node)
        return tensor

    def open(self, batch: Batch, history: "History") -> None:
        """Prepare for a batch. The tables before this one in `history` have been opened."""

    def share(self, batch: Batch, touched: slice) -> list[Tensor] | Tensor:
        """New rows for the nodes `batch.touched[touched]`: one tensor or a list, of 32- or 64-bit types.

        Each worker computes some of the nodes, and `commit` gets the rows of all, always as a list.
        """
        return []

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        """Add the batch to what is stored."""
        raise NotImplementedError

    def grow(self, num_nodes: int) -> None:
        """Make room for more nodes. The old blank node becomes an ordinary node without events."""
        for name, (fill, rows_a_node) in self._columns.items():
            if rows_a_node:
                old = self.get_buffer(name)
                new = old.new_full(((num_nodes + 1) * rows_a_node, *old.shape[1:]), fill)
                new[: old.shape[0]] = old
                self.register_buffer(name, new)

    def reserve(self, events: int) -> None:
        """Allocate now what steps of this many events will need, so that no tensor moves later."""

    def reset(self) -> None:
        for name, column in self._columns.items():
            self.get_buffer(name).fill_(column.fill)

    def erase_blank(self) -> None:
        for name, (fill, rows_a_node) in self._columns.items():
            if rows_a_node and (column := self.get_buffer(name)).numel():
                column[-rows_a_node:].fill_(fill)
