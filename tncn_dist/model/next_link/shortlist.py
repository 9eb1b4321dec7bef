"""The nodes that the next-link head is likely to rank first, found without scoring any."""

import torch
from torch import Tensor

from tncn_dist.model.next_link.head import NextLinkHead
from tncn_dist.model.signals.bags import UNITS, Bag
from tncn_dist.state.activity import DECAYS
from tncn_dist.state.history import History

#: How many of the destinations with the most events of all time are on offer.
MOST_POPULAR = 128


@torch.no_grad()
def shortlist(head: NextLinkHead, history: History, src: Tensor, size: int) -> Tensor:
    """Distinct nodes [b, at most size], filled up with the blank node.

    On offer are the source, the nodes in its bags and the most popular destinations. If those
    are more than `size`, the ones with the most weight stay.
    """
    rows, bags = src.shape[0], head.bags(history, src)
    counts = history.activity.counts[1::2, DECAYS - 1]
    counts, popular = counts.topk(min(MOST_POPULAR, counts.shape[0]))
    offers = [(bag.nodes, bag.weights.sum(1) / UNITS) for bag in bags]
    offers += [(popular, counts / history.latest.events.clamp(min=1)), (src.unsqueeze(1), counts.new_ones(1))]
    nodes, weights = (
        torch.cat([part.expand(rows, -1) for part in column], 1) for column in zip(*offers, strict=True)
    )

    nodes, totals = Bag(nodes.masked_fill(weights == 0, history.blank), weights.unsqueeze(1)).merged(
        history.blank
    )
    totals, best = (totals[:, 0] * (nodes != history.blank)).topk(min(size, nodes.shape[1]))
    return nodes.gather(1, best).masked_fill_(totals == 0, history.blank)
