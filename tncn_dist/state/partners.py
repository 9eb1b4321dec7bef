"""A sample of each source's distinct past destinations, from which training draws hard negatives."""

import torch
from torch import Tensor

from tncn_dist.state import keyed
from tncn_dist.state.batch import Batch
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take

SLOTS = 32
EMPTY = 2**63 - 1
ID_BITS = 31


class PartnerSample(Table):
    """A pair hashes to one slot of its source, and the slot keeps the pair with the smallest hash.

    Repeats of a pair change nothing, so a frequent partner is no likelier to be kept than a rare one.
    """

    def __init__(self, num_nodes: int, lag: float) -> None:
        super().__init__()
        self.num_nodes, self.lag = num_nodes, lag
        self.salt: keyed.Salt = 0  #: Of the hash; the trainer changes it with the epoch.
        self.slots = self.column("slots", (num_nodes, SLOTS), torch.int64, EMPTY)
        self.since = self.column("since", (num_nodes, SLOTS), torch.float32)  # events before its batch

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        hashed = keyed.draw(self.salt, batch.src * self.num_nodes + batch.dst)
        entry = ((hashed >> (keyed.BITS - 31) << ID_BITS) | batch.dst).masked_fill_(~batch.is_real, EMPTY)
        slots, since, slot = (
            self.slots.view(-1),
            self.since.view(-1),
            self._row(batch.src) * SLOTS + hashed % SLOTS,
        )
        before = take(slots, slot)
        slots.scatter_reduce_(0, slot, entry, "amin")
        is_kept = take(slots, slot) == before
        since.index_copy_(0, slot, torch.where(is_kept, take(since, slot), batch.index[:1].float()))

    def draw(
        self, src: Tensor, dst: Tensor, event: Tensor, count: int, salt: keyed.Salt
    ) -> tuple[Tensor, Tensor]:
        """Distinct partners other than `dst`, [n, count] filled up with -1, and how many there were, [n, 1].

        Each event draws from the partners as of its own random moment, up to `lag` of the stream ago. A
        later ranking meets the same: its historical negatives end with the training split.
        """
        src = self._row(src)
        entries, event = take(self.slots, src), event.unsqueeze(1)
        ids = entries & (2**ID_BITS - 1)
        luck = keyed.draw(salt, torch.arange(SLOTS + 1, device=src.device).add(event, alpha=SLOTS + 1))
        moment = event * (1 - luck[:, -1:] * (self.lag / 2**keyed.BITS))
        barred = (entries == EMPTY) | (ids == dst.unsqueeze(1)) | (take(self.since, src) > moment)
        luck, slot = luck[:, :-1].masked_fill(barred, -1).topk(count)
        return ids.gather(1, slot).masked_fill_(luck < 0, -1), SLOTS - barred.sum(1, keepdim=True)

    def _row(self, src: Tensor) -> Tensor:
        """The blank node has no row. Padding borrows the last one, and offers it no partner."""
        return src.clamp(max=self.num_nodes - 1)
