"""One batch of events on the device, and the questions that are asked about it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.state.grouping import TOO_MANY, Groups
from tncn_dist.state.tensors import positions, take


class Query(NamedTuple):
    """b sources, each with C candidate destinations."""

    src: Tensor  #: int64 [b]
    candidates: Tensor  #: int64 [b, C]
    t: Tensor  #: int64 [b]
    cutoff: Tensor | None = None  #: [b], how many events of the open batch each row sees; None is none.

    def nodes(self) -> Tensor:
        """Each source, followed by its candidates: int64 [b, 1 + C]."""
        return torch.cat([self.src.unsqueeze(1), self.candidates], 1)

    def rows(self, rows: slice) -> "Query":
        cutoff = None if self.cutoff is None else self.cutoff[rows]
        return Query(self.src[rows], self.candidates[rows], self.t[rows], cutoff)


class Visibility(NamedTuple):
    """How much of its own batch an event may see."""

    #: `official` shows whole earlier blocks. `ns` also shows every event with a strictly earlier time.
    protocol: str = "official"
    #: Events a block; 0 makes the batch one block.
    block: int = 0
    #: Whether memory advances with each block too. If not, it waits for the end of the batch.
    memory_advances: bool = False
    #: A promise that no block has more distinct nodes, which keeps the memory's advance small.
    most_in_block: int | None = None

    def shows_part_of(self, events: int) -> bool:
        """Whether an event may see others of its own batch, if that has so many."""
        return self.protocol != "official" or 0 < self.block < events

    def cutoffs(self, t: Tensor) -> Tensor | None:
        """How many of the batch's events each event sees, or None if no event sees any."""
        if not self.shows_part_of(t.shape[0]):
            return None
        block = self.block or t.shape[0]
        blocks = positions(t) // block * block
        return blocks if self.protocol == "official" else torch.maximum(blocks, torch.searchsorted(t, t))


NOTHING_VISIBLE = Visibility()


class Incidences(Groups):
    """The end points of a batch's events, grouped by node. A self-loop has one."""

    def __init__(self, ends: Tensor, blank: int, fixed_shapes: bool, most: int | None = None) -> None:
        keys = ends.clone()
        keys[:, 1].masked_fill_(ends[:, 0] == ends[:, 1], blank)
        super().__init__(keys, blank, fixed_shapes, most)
        self.partner = take(ends.view(-1), self.order ^ 1)  #: [M], the other end of each.


class Batch:
    """B events in time order.

    With `fixed_shapes`, a short batch is filled up with events from the blank node to itself, and nothing
    that is worked out from the batch has a shape that depends on its values. `most_touched` is a promise
    that the batch has no more distinct nodes, which keeps some of those shapes small.

    Attributes:
        index: int64 [B], each event's number in the stream.
        src, dst, t: int64 [B].
        features: float32 [B, edge_dim].
        blank: The node after the last, which never has a history.
        cutoff: [B] or None, see `Visibility.cutoffs`.
    """

    def __init__(
        self,
        index: Tensor,
        src: Tensor,
        dst: Tensor,
        t: Tensor,
        features: Tensor,
        blank: int,
        visibility: Visibility = NOTHING_VISIBLE,
        fixed_shapes: bool = False,
        most_touched: int | None = None,
    ) -> None:
        self.index, self.src, self.dst, self.t, self.features = index, src, dst, t, features
        self.blank, self.visibility, self.fixed_shapes = blank, visibility, fixed_shapes
        self.cutoff = visibility.cutoffs(t)
        self.ends = torch.stack([src, dst], 1)
        self.most_touched = most_touched
        self._incidences: Incidences | None = None

    def __len__(self) -> int:
        return self.index.shape[0]

    @property
    def is_real(self) -> Tensor:
        """bool [B], false for padding."""
        return self.src != self.blank

    @property
    def incidences(self) -> Incidences:
        if self._incidences is None:
            self._incidences = Incidences(self.ends, self.blank, self.fixed_shapes, self.most_touched)
            if self.cutoff is not None:
                self._incidences.prepare_search()
        return self._incidences

    @property
    def touched(self) -> Tensor:
        """The distinct nodes of the batch in increasing order, and with fixed shapes then the blank node."""
        return self.incidences.keys

    def last_in_blocks(self) -> tuple[Tensor, Tensor]:
        """The end points that are their node's last in a block, and where each such incidence is among them.

        The first is [blocks, n], with places in `ends.view(-1)`, and is filled up with any others. The second
        is [2 B], and counts through all blocks.
        """
        groups, width = self.incidences, 2 * self.visibility.block
        most, block = min(self.visibility.most_in_block or width, width), groups.order // width
        is_last = (groups.is_first | (block != block.roll(1))).roll(-1) & (groups.entry_keys != self.blank)
        is_last = torch.empty_like(is_last).index_copy_(0, groups.order, is_last)
        counts = F.pad(is_last, (0, -is_last.shape[0] % width)).view(-1, width).cumsum(1)
        torch._assert_async(counts.max() <= most, TOO_MANY)
        blocks, turns = positions(counts).unsqueeze(1), torch.arange(most, device=counts.device)
        chosen = torch.searchsorted(counts, turns.repeat(counts.shape[0], 1), right=True) + blocks * width
        numbers = (counts - 1 + blocks * most).view(-1)
        return chosen.clamp_(max=is_last.shape[0] - 1), take(numbers, groups.order)

    def query(self, candidates: Tensor, rows: slice = slice(None)) -> Query:
        """Ask for `candidates` of some of the batch's own events."""
        return Query(
            self.src[rows], candidates, self.t[rows], None if self.cutoff is None else self.cutoff[rows]
        )
