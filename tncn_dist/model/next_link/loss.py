"""The next-link head's loss: an estimate of the cross-entropy of a softmax over all destinations.

An event's destination competes with a few negatives, drawn from the head's bags and from all destinations.
Taking the logarithm of its chance of being drawn off each score makes up for the uneven drawing.
"""

import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.next_link.head import NextLinkHead, in_float32
from tncn_dist.model.signals.bags import Bag
from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise

#: The head learns from one event in every this many, which keeps its cost well below the other head's.
STRIDE = 10
#: Negatives an event.
FROM_BAGS, UNIFORM = 12, 3
#: A softmax leaves each event's scores free to shift, and Adam would turn the rounding in that direction into
#: steps. This much of a penalty draws the scores towards logarithms of probabilities.
ANCHOR = 0.01


def next_link_loss(
    head: NextLinkHead, info: StreamInfo, history: History, batch: Batch, rows: slice, noise: Noise
) -> Tensor:
    """Summed over one event from each group of STRIDE that starts among `rows` of the open batch."""
    first = -(-rows.start // STRIDE) * STRIDE
    if first >= rows.stop:  # the weights still need a gradient, of zeros
        return next_link_loss(head, info, history, batch, slice(0, 1), noise) * 0
    starts = torch.arange(first, rows.stop, STRIDE, device=history.device)
    draws = 1 + FROM_BAGS + UNIFORM
    counters = torch.arange(draws, device=history.device).add(batch.index[starts].unsqueeze(1), alpha=draws)
    luck = noise.integers(counters, use=1)
    chosen = starts + luck[:, 0] % STRIDE
    event = chosen.clamp(max=len(batch) - 1)
    src, dst = batch.src[event], batch.dst[event]
    cutoff = None if batch.cutoff is None else batch.cutoff[event]
    with in_float32(history.device):
        bags = head.bags(history, src, cutoff)
        negatives, shares = draw_negatives(bags, info, luck[:, 1:])
        candidates = torch.cat([dst.unsqueeze(1), negatives], 1)
        totals = [bag.compared(candidates, batch.blank) for bag in bags]
        expected = expected_draws(totals, shares, info)
        logits = head(history, src, candidates, totals, cutoff) - expected.log()
    is_counted = (chosen == event) & (src != batch.blank)
    log_total = logits.logsumexp(1)
    return ((log_total - logits[:, 0] + ANCHOR * log_total.square()) * is_counted).sum()


def draw_negatives(bags: list[Bag], info: StreamInfo, luck: Tensor) -> tuple[Tensor, Tensor]:
    """Negatives [b, FROM_BAGS + UNIFORM], and the chance [b, bags] that a unit of each bag's weight gives.

    Each bag that holds a destination has an equal part, within which its first kind of weight decides. The
    draws are spread evenly, one to each stretch of the total weight.
    """
    rows = luck.shape[0]
    nodes = [bag.nodes.expand(rows, -1) for bag in bags]
    weights = [bag.weights[:, 0].expand(rows, -1) for bag in bags]
    if info.min_dst > 0 or info.max_dst < info.num_nodes - 1:
        weights = [
            w * (n.clamp(info.min_dst, info.max_dst) == n) for w, n in zip(weights, nodes, strict=True)
        ]
    masses = torch.stack([weight.sum(1) for weight in weights], 1)
    shares = (masses > 0) / (masses * (masses > 0).sum(1, keepdim=True)).clamp(min=1)
    scaled = [w * scale for w, scale in zip(weights, (shares * 2**40).split(1, 1), strict=True)]
    bounds = torch.cat(scaled, 1).cumsum(1, dtype=torch.int64)  # CUDA would add floats in any order
    stretch = bounds[:, -1:] // FROM_BAGS
    targets = luck[:, :FROM_BAGS] % stretch.clamp(min=1) + stretch * torch.arange(
        FROM_BAGS, device=luck.device
    )
    entry = torch.searchsorted(bounds, targets, right=True).clamp_(max=bounds.shape[1] - 1)
    uniform = luck % (info.max_dst - info.min_dst + 1) + info.min_dst
    drawn = torch.where(stretch > 0, torch.cat(nodes, 1).gather(1, entry), uniform[:, :FROM_BAGS])
    return torch.cat([drawn, uniform[:, FROM_BAGS:]], 1), shares


def expected_draws(totals: list[Tensor], shares: Tensor, info: StreamInfo) -> Tensor:
    """How many of the negatives are expected to be each candidate, [b, C].

    With empty bags all negatives are uniform, and this is off by a factor that a softmax ignores.
    """
    chance = (torch.stack([total[:, 0] for total in totals], 1) * shares.unsqueeze(2)).sum(1)
    return FROM_BAGS * chance + UNIFORM / (info.max_dst - info.min_dst + 1)
