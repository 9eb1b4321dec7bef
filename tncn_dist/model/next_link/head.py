"""The next-link head: a small network over counts, ages and walks. It reads no embedding.

    x = [log of the candidate's totals in each bag, pair's activity, candidate's activity]
    h, d = split(W x + W' [source's activity] + bias)
    score(u, v) = w . silu(h) + d

Everything is as of the latest visible event, since the time of the next one is not known. The softmax of the
scores over all nodes is the head's estimate of who is next. Ages are multiplied by the stream's present pace,
so that a stream that has slowed down does not look stale throughout. Inputs are laid out as [inputs, b, C].
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.ops.encodings import log_age
from tncn_dist.model.signals import walks
from tncn_dist.model.signals.bags import UNITS, Bag, first_places, latest_ends, own_contacts
from tncn_dist.state.activity import DECAYS, NEVER, ActivityTable, NodeActivity
from tncn_dist.state.contacts import PERIOD, ContactTable
from tncn_dist.state.history import History
from tncn_dist.state.latest import LENGTH, LatestEvents
from tncn_dist.state.pairs import PairTable
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import joined

HIDDEN = 64
#: Weights are stored this many times smaller than they act, so that Adam moves them this much faster.
HASTE = 4
#: The head's clock runs at most this much faster than the training split's, since times may be coarse.
FASTEST = 4
#: A bag's total enters as log(1 + gain * total / UNITS). One gain for each of its weights:
LATEST_GAINS = (2560.0, 320.0, 40.0) * 2
OWN_GAINS = (320.0,) * 12
WALK_GAINS = (500.0,) * 4
NEVER_AGE = 1.05  # beyond the log age of any event
#: Pairs that are scored at a time: what a CPU's cache holds, and what keeps a GPU busy.
CPU_PAIRS, GPU_PAIRS = 2**13, 2**20
#: Sources whose walks are held at a time.
CPU_SOURCES, GPU_SOURCES = 16, 1024


def in_float32(device: torch.device) -> AbstractContextManager[object]:
    """The head is too small to gain from bfloat16, in which many of a million nodes would tie."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def _roles(nodes: Tensor) -> Tensor:
    """The keys [2, b, C] of nodes [b, C] as sources and as destinations."""
    return NodeActivity.keys_of(nodes).permute(2, 0, 1)


class NextLinkHead(nn.Module):
    gains: Tensor

    def __init__(self, info: StreamInfo, debuts: bool, has_walks: bool) -> None:
        super().__init__()
        self.has_walks, self.mean_gap = has_walks, info.mean_gap
        gains = LATEST_GAINS + OWN_GAINS + WALK_GAINS * has_walks
        self.register_buffer("gains", torch.tensor(gains).view(-1, 1, 1) / UNITS, persistent=False)
        of_a_pair, of_a_node = 2 * (3 + DECAYS) + 1, 2 * (2 + DECAYS + DECAYS * debuts)
        self.first = nn.Linear(len(gains) + of_a_pair + of_a_node, HIDDEN + 1)
        self.source = nn.Parameter(torch.empty(HIDDEN + 1, of_a_node).uniform_(-1 / 8, 1 / 8))
        self.out = nn.Parameter(torch.empty(HIDDEN, 1, 1).uniform_(-1 / 8, 1 / 8))
        with torch.no_grad():
            self.first.weight[-1] = self.source[-1] = 0
            self.first.weight[-1, : len(gains)] = 0.2  # untrained, it prefers what the bags hold most of
            for weight in self.parameters():
                weight.div_(HASTE)

    def tables(self, info: StreamInfo) -> dict[str, Table]:
        """They come after `pairs` and `activity`, which the head reads too."""
        period = max(round(PERIOD * info.mean_gap), 1)
        return {"latest": LatestEvents(), "contacts": ContactTable(info.num_nodes, period)}

    def bags(self, history: History, src: Tensor, cutoff: Tensor | None = None) -> list[Bag]:
        further = walks.walks(history, src, cutoff) if self.has_walks else ()
        return [latest_ends(history, cutoff), own_contacts(history, src, cutoff), *further]

    def forward(
        self, history: History, src: Tensor, candidates: Tensor, totals: list[Tensor], cutoff: Tensor | None
    ) -> Tensor:
        """Scores [b, C] of candidates [b or 1, C], given their totals [b or 1, H, C] in each bag."""
        return self.output(*self.first_layer(history, src, candidates, totals, cutoff))

    def first_layer(
        self, history: History, src: Tensor, candidates: Tensor, totals: list[Tensor], cutoff: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Its two terms: [HIDDEN + 1, b, C] from x, and [HIDDEN + 1, b, 1] from the sources' activity."""
        u, shape = src.unsqueeze(1), (-1, src.shape[0], candidates.shape[1])
        usual = LENGTH * self.mean_gap
        pace = (usual / history.latest.span(cutoff).unsqueeze(1)).clamp_(max=FASTEST)
        now, cutoff = history.now(cutoff).unsqueeze(1), None if cutoff is None else cutoff.unsqueeze(1)
        describe = partial(self._describe, now=now, pace=pace, cutoff=cutoff)

        both_ways = torch.stack([PairTable.keys_of(u, candidates), PairTable.keys_of(candidates, u)])
        pair, pair_times = describe(history.pairs, both_ways)
        if candidates.shape[0] == src.shape[0]:  # one read has half the operators of two
            nodes, times = describe(history.activity, _roles(torch.cat([u, candidates], 1)))
            source, candidate = nodes[:, :, :1], nodes[:, :, 1:]
        else:
            source, times = describe(history.activity, _roles(u))
            candidate, _ = describe(history.activity, _roles(candidates))
        # How long after the source's own latest event the pair's came: whether an answer is due, say.
        acted = times[:1, :, :1]
        since = ((pair_times - acted) / (10 * self.mean_gap)).asinh_().div_(5)
        since.masked_fill_(torch.minimum(pair_times, acted) == NEVER, 0)

        is_source = (u == candidates).unsqueeze(0).float()
        parts = [*(total.transpose(0, 1) for total in totals), pair, since, is_source, candidate]
        x = torch.cat([part.expand(shape) for part in parts])
        x[: self.gains.shape[0]].mul_(self.gains).add_(1).log_().mul_(0.7)
        bias, weight = self.first.bias.unsqueeze(1), self.first.weight
        of_pairs = torch.addmm(bias, weight, x.flatten(1), beta=HASTE, alpha=HASTE).view(shape)
        return of_pairs, (self.source @ (source.squeeze(2) * HASTE)).unsqueeze(2)

    def output(self, of_pairs: Tensor, of_sources: Tensor) -> Tensor:
        hidden, direct = (of_pairs + of_sources).split(HIDDEN)
        return direct[0].add((F.silu(hidden) * self.out).sum(0), alpha=HASTE)

    @torch.no_grad()
    def score(self, history: History, src: Tensor, candidates: Tensor) -> Tensor:
        """Scores [b, C] from the stored history, in bounded memory, for any number of candidates."""
        is_shared = candidates.shape[0] == 1 or candidates.stride(0) == 0
        sources, pairs = (CPU_SOURCES, CPU_PAIRS) if src.is_cpu else (GPU_SOURCES, GPU_PAIRS)
        wanted = candidates[:1] if is_shared else candidates
        ordered = wanted.sort(1).values
        scores = []
        with in_float32(src.device):
            for start in range(0, src.shape[0], sources):
                rows = slice(start, start + sources)
                bags, some = self.bags(history, src[rows]), src[rows]
                parts = (ordered if is_shared else ordered[rows]).split(pairs // some.shape[0], 1)
                found = [self(history, some, c, [bag.searched(c) for bag in bags], None) for c in parts]
                scores.append(torch.cat(found, 1))
        return joined(scores).gather(1, first_places(ordered, wanted).expand_as(candidates))

    def _describe(
        self, table: ActivityTable, keys: Tensor, now: Tensor, pace: Tensor, cutoff: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The ages of the two latest events and the decayed counts of `keys` [2, b, C], as inputs.

        The times of the latest events come with them.
        """
        times, counts = (column.permute(3, 0, 1, 2).contiguous() for column in table.read(keys, cutoff))
        gaps = (now - times) * pace
        decay = (gaps[0] * -table.rates[:DECAYS].view(-1, 1, 1, 1)).clamp_(min=-30).exp_()
        counts = counts.unflatten(0, (-1, DECAYS)).mul_(decay).add_(1).log_().mul_(2)
        ages = log_age(gaps, self.mean_gap).masked_fill_(times == NEVER, NEVER_AGE).sub_(0.63).mul_(6)
        # Neighbouring inputs are nearly equal. Given their differences, the network learns in few steps.
        ages[1].sub_(ages[0])
        counts[:, 1:] = counts.diff(dim=1)
        return torch.cat([ages.flatten(0, 1), counts.flatten(0, 2)]), times[0]
