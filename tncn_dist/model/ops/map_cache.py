"""A table's rows through a linear map, kept from batch to batch while the weights stand still."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.state.tensors import Lookup, positions, take

#: Rows go through the map in products of this one size. So their rounding does not depend on how many were
#: stale together, which differs between workers and after a resume.
TILE = 128


class MapCache:
    """A batch changes the memory of far fewer nodes than it scores, and only those are mapped again.

    PyTorch counts the writes to a tensor. One that the table has not logged makes every row stale.
    """

    def __init__(self) -> None:
        self._table = self._weight = self._mapped = torch.empty(0)
        self._version = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return MapCache, ()  # a copy of the table counts its writes anew

    def mapped(self, lookup: Lookup, weight: Tensor) -> Tensor:
        """`lookup.table @ weight.T`"""
        table = lookup.table
        written = [rows for version, rows in lookup.writes if version > self._version]
        is_known = table is self._table and len(written) == table._version - self._version
        if not (is_known and weight.equal(self._weight)):
            self._table, self._weight, written = table, weight.clone(), [positions(table)]
            with torch.inference_mode(False):  # it may be written later, in any mode
                self._mapped = table.new_empty(table.shape[0], weight.shape[0])
        if written:
            stale = torch.cat(written)
            for rows in F.pad(stale, (0, -stale.shape[0] % TILE)).split(TILE):  # row 0 fills the last tile
                self._mapped.index_copy_(0, rows, take(table, rows) @ self._weight.T)
        self._version = table._version
        return self._mapped
