"""The next-link head's scores of all nodes, most of which are the same for every source."""

import torch
from torch import Tensor

from tncn_dist.model.next_link.head import NextLinkHead
from tncn_dist.state.history import History
from tncn_dist.state.pairs import STRIDE

#: With more slots of the pair table a node, scanning it for a source's pairs costs about what it saves.
MOST_SLOTS_A_NODE = 200


class StrangerScores:
    """A source's strangers are the other nodes that have no pair with it and lie in none of its bags.

    The head reads nothing about the source to score one, so it scores as it does for the blank node. Those
    scores are computed once, and hold until the history changes.
    """

    def __init__(self, head: NextLinkHead, history: History, nodes: Tensor) -> None:
        """`nodes` are the candidates, in increasing order."""
        self.head, self.history, self.nodes = head, history, nodes
        self._shared = head.score(history, nodes.new_full((1,), history.blank), nodes.unsqueeze(0))

    @staticmethod
    def pays(history: History, nodes: int) -> bool:
        return history.pairs.absent <= MOST_SLOTS_A_NODE * nodes

    @torch.no_grad()
    def score(self, src: Tensor) -> Tensor:
        """What `head.score` gives for all the nodes, [b, C]."""
        scores = self._shared.repeat(src.shape[0], 1)
        for row, source in zip(scores, src.split(1), strict=True):
            places = torch.searchsorted(self.nodes, self._acquaintances(source))
            places = places.clamp_(max=self.nodes.shape[0] - 1).unique()
            row[places] = self.head.score(self.history, source, self.nodes[places].unsqueeze(0))[0]
        return scores

    def _acquaintances(self, source: Tensor) -> Tensor:
        """All that are no strangers, and perhaps some that are."""
        keys = self.history.pairs.keys
        outgoing = keys[keys & -STRIDE == source * STRIDE] % STRIDE
        incoming = keys[keys & (STRIDE - 1) == source] // STRIDE
        in_bags = [bag.nodes.reshape(-1).long() for bag in self.head.bags(self.history, source)]
        return torch.cat([source, outgoing, incoming, *in_bags])
