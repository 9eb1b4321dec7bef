"""Every node's query, key and value, kept from batch to batch while the weights stand still."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.model.fast.slots import fits_cache
from tncn_dist.model.tncn import Encoder, NeighborAttention
from tncn_dist.state.tensors import take

#: Rows go through the map in products of this one size. So their rounding does not depend on how many were
#: stale together, which differs between workers and after a resume.
TILE = 128


class Projections:
    """A batch changes the memory of far fewer nodes than it scores, and only those are mapped again.

    Any other change to the weights or the tables is noticed, and makes every row stale.
    """

    centres: Tensor  #: [nodes, 2 * out_dim], see `NeighborAttention.centre`.
    keys: Tensor  #: [nodes, out_dim]
    values: Tensor  #: [nodes, out_dim], without their bias.

    def __init__(self) -> None:
        self._tables: list[tuple[Tensor, int]] = []  # each with PyTorch's count of the writes to it
        self._weight = self._bias = self._stale = torch.empty(0)
        self._times: tuple[Tensor, Tensor] | None = None

    def update(self, encoder: Encoder, memory: Tensor) -> bool:
        """Bring the tables up to date, or say that they do not suit.

        They do not outside the cache, where each row is a wait, nor for tables whose writes are not counted.
        """
        features, floats = encoder.features.nodes, 2 * memory.shape[0] * encoder.attention.key.out_features
        suits = fits_cache(floats) and not (memory.is_inference() or features.is_inference())
        if suits:
            self._refresh(encoder.attention, memory, features)
        return suits

    def _refresh(self, attention: NeighborAttention, memory: Tensor, features: Tensor) -> None:
        weight = torch.cat([attention.centre.weight, attention.key.weight, attention.value.weight])
        width = attention.key.out_features
        bias = F.pad(attention.centre.bias, (0, 2 * width))
        if not (self._knows(memory, features) and weight.equal(self._weight) and bias.equal(self._bias)):
            self._weight, self._bias = weight, bias
            self._tables = [(table, table._version) for table in (memory, features)]
            self._stale = memory.new_ones(memory.shape[0], dtype=torch.bool)
            self.centres, self.keys, self.values = (
                memory.new_empty(memory.shape[0], parts * width) for parts in (2, 1, 1)
            )
        stale = self._stale.nonzero().view(-1)
        if not stale.shape[0]:
            return
        for nodes in F.pad(stale, (0, -stale.shape[0] % TILE)).split(TILE):  # node 0 fills the last tile
            mapped = F.linear(torch.cat([take(memory, nodes), take(features, nodes)], 1), weight, bias)
            parts = mapped.split([2 * width, width, width], 1)
            for table, part in zip((self.centres, self.keys, self.values), parts, strict=True):
                table.index_copy_(0, nodes, part)
        self._stale.zero_()

    def times(self, attention: NeighborAttention, table: Tensor) -> Tensor:
        """The table of time encodings through attention's edge map, kept for as long as that map stays."""
        weight = attention.edge.weight[:, : table.shape[1]]
        if self._times is None or not torch.equal(self._times[0], weight):
            self._times = weight.clone(), table @ weight.T
        return self._times[1]

    @contextmanager
    def changing(self, memory: Tensor, nodes: Tensor) -> Iterator[None]:
        """Inside, only these rows of the memory may be written."""
        was_known = self._knows(memory)
        yield
        if was_known:
            with torch.inference_mode():  # as when the mask was made
                self._stale.index_fill_(0, nodes, True)
            self._tables[0] = memory, memory._version

    def _knows(self, *tables: Tensor) -> bool:
        return bool(self._tables) and all(
            table is known and table._version == version
            for table, (known, version) in zip(tables, self._tables, strict=False)
        )
