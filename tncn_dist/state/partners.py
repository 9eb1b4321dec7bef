"""A sample of each source's distinct past destinations, from which training draws hard negatives."""

import torch
from torch import Tensor

from tncn_dist import keyed
from tncn_dist.state.table import Table
from tncn_dist.state.window import Window
from tncn_dist.tensors import take

SLOTS = 32
EMPTY = 2**63 - 1
ID_BITS = 31


class PartnerSample(Table):
    """A pair hashes to one slot of its source, and the slot keeps the pair with the smallest hash.

    Repeats of a pair change nothing, so a frequent partner is no likelier to be kept than a rare one.
    """

    def __init__(self, num_nodes: int, device: torch.device) -> None:
        super().__init__(device)
        self.num_nodes = num_nodes
        self.slots = self.column("slots", (num_nodes, SLOTS), torch.int64, EMPTY)

    def write(self, window: Window, salt: int) -> None:
        hashed = keyed.draw(salt, window.src * self.num_nodes + window.dst)
        entry = (hashed >> (keyed.BITS - 31) << ID_BITS) | window.dst
        self.slots.view(-1).scatter_reduce_(0, window.src * SLOTS + hashed % SLOTS, entry, "amin")

    def draw(self, src: Tensor, dst: Tensor, event: Tensor, count: int, salt: int) -> Tensor:
        """`count` distinct partners of each source other than `dst`, [n, count]; -1 where it has too few."""
        entries = take(self.slots, src)
        ids = entries & (2**ID_BITS - 1)
        luck = keyed.draw(salt, event.unsqueeze(1) * SLOTS + torch.arange(SLOTS, device=src.device))
        luck, slot = luck.masked_fill_((entries == EMPTY) | (ids == dst.unsqueeze(1)), -1).topk(count)
        return ids.gather(1, slot).masked_fill_(luck < 0, -1)
