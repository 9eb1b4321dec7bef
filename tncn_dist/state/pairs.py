"""The activity of directed pairs, in a hash table on the device that keeps its size during a step."""

import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.state import keyed
from tncn_dist.state.activity import DECAYS, NEVER, Activity, ActivityTable
from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.tensors import take

WAYS = 16
EMPTY = -1
STRIDE = 2**31  # above every node, so that keys stay valid when nodes are added


class PairTable(ActivityTable):
    """A pair lives in one of the WAYS slots of its bucket; a full bucket forgets its stalest pair.

    Keys are compared whole, so a pair is either remembered exactly or forgotten, never mixed with
    another. A slot takes 44 bytes. The slot after the last stands for every absent pair.
    """

    def __init__(self, info: StreamInfo, max_pairs: int) -> None:
        super().__init__(1, info)
        self.max_pairs = max_pairs
        # Validation and test add pairs too, which matters where the training split is the smaller part.
        for_events = max(4 * info.train_events, 11 * info.all_events // 4) + 4096
        self._allocate(min(max_pairs, for_events, 4 * info.num_nodes**2))
        self.forgotten = self.column("forgotten", (), torch.int64)

    def _allocate(self, slots: int) -> None:
        self.buckets = max(slots // WAYS, 1)
        self.absent = self.buckets * WAYS
        self.column("times", (self.absent + 1, 2), torch.int64, NEVER)
        self.column("counts", (self.absent + 1, DECAYS), torch.float32)
        self.keys = self.column("keys", (self.absent + 1,), torch.int64, EMPTY)

    def make_room(self, keys: Tensor) -> None:
        """Grow until these pairs fit beside the stored ones, or to `max_pairs` slots. Only between steps."""
        keys = keys.unique()
        while self.buckets < self.max_pairs // WAYS:
            bucket, slot = self._find(keys)
            bucket, arriving = bucket[slot == self.absent].unique(return_counts=True)
            free = (take(self.keys[:-1].view(self.buckets, WAYS), bucket) == EMPTY).sum(1)
            if (arriving <= free).all():
                return
            self.resize(min(2 * self.absent, self.max_pairs))

    def resize(self, slots: int) -> None:
        """Move every pair to a table of this size. The tensors are new, so no captured step may exist."""
        if slots == self.absent:
            return
        used = (self.keys != EMPTY).nonzero().view(-1)
        used = take(used, take(self.times, used)[:, 0].argsort(descending=True, stable=True))
        keys, activity = take(self.keys, used), Activity(self.times, self.counts).take(used)
        with torch.device(keys.device):
            self._allocate(slots)
        bucket, order = (keyed.draw(0, keys) % self.buckets).sort(stable=True)
        way = torch.arange(bucket.shape[0], device=keys.device) - torch.searchsorted(bucket, bucket)
        fits = way < WAYS
        slot, kept = (bucket * WAYS + way)[fits], order[fits]
        self.keys.index_copy_(0, slot, take(keys, kept))
        self._put(slot, activity.take(kept))
        self.forgotten += (~fits).sum()

    @staticmethod
    def keys_of(src: Tensor, dst: Tensor) -> Tensor:
        return src * STRIDE + dst

    def stored(self, keys: Tensor) -> Activity:
        return super().stored(self._find(keys)[1])

    def _stored_for_batch(self, keys: Tensor) -> Activity:
        self._found = self._find(keys)  # the commit needs them again
        return super().stored(self._found[1])

    def open(self, batch: Batch, history: History) -> None:
        self._follow(batch, self.keys_of(batch.src, batch.dst).unsqueeze(1), batch.blank * (STRIDE + 1))

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        keys, final = self._final()
        bucket, slot = (take(found, self._groups.last) for found in self._found)
        self._put(slot, final)  # known pairs first, so that they are no longer the stalest

        # The n-th newcomer to a bucket takes its n-th stalest slot. Known pairs sort to the end.
        is_unknown = (slot == self.absent) & (keys != self._groups.blank)
        queue, order = torch.where(is_unknown, bucket, self.buckets).sort(stable=True)
        turn = torch.arange(queue.shape[0], device=keys.device) - torch.searchsorted(queue, queue)
        is_new, bucket = queue < self.buckets, take(bucket, order)
        latest = take(self.times[:-1].view(self.buckets, WAYS, 2), bucket)[..., 0]
        way = latest.sort(stable=True)[1].gather(1, turn.clamp(max=WAYS - 1).unsqueeze(1))
        placed = is_new & (turn < WAYS)
        slot = torch.where(placed, bucket * WAYS + way.squeeze(1), self.absent)
        self.forgotten += (is_new & ~(placed & (take(self.keys, slot) == EMPTY))).sum()
        self.keys.index_copy_(0, slot, take(keys, order))
        self._put(slot, final.take(order))

        self.keys[-1:].fill_(EMPTY)
        self.times[-1:].fill_(NEVER)
        self.counts[-1:].fill_(0)

    def _find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Each key's bucket, and its slot or `absent`."""
        bucket = keyed.draw(0, keys) % self.buckets
        match = take(self.keys[:-1].view(self.buckets, WAYS), bucket) == keys.unsqueeze(-1)
        found, way = match.max(-1)
        return bucket, torch.where(found, bucket * WAYS + way, self.absent)
