"""The next-link head's scores of all nodes, for most of which the inputs are the same for every source."""

import torch
from torch import Tensor

from tncn_dist.model.next_link.head import CPU_PAIRS, GPU_PAIRS, NextLinkHead, in_float32
from tncn_dist.model.signals.bags import Bag
from tncn_dist.state.history import History
from tncn_dist.state.pairs import STRIDE

#: With more slots of the pair table a node, scanning it for a source's pairs costs about what it saves.
MOST_SLOTS_A_NODE = 200


class AllNodeScorer:
    """Most nodes are unrelated to a source: they have no pair with it, and lie in none of its bags.

    Such a node has the inputs that it has for the blank node. Their term of the head's first layer is
    computed once, at 260 bytes a node, and holds until the history changes. Only the source's is added to it.
    """

    @torch.no_grad()
    def __init__(self, head: NextLinkHead, history: History, nodes: Tensor) -> None:
        """`nodes` are the candidates, in increasing order."""
        self.head, self.history, self.nodes = head, history, nodes
        blank = nodes.new_full((1,), history.blank)
        bags, tiles = head.bags(history, blank), nodes.split(CPU_PAIRS if nodes.is_cpu else GPU_PAIRS)
        pays = history.pairs.absent <= MOST_SLOTS_A_NODE * nodes.shape[0]
        self._tiles = [self._first_layer(blank, tile, bags)[0] for tile in tiles] if pays else []

    @torch.no_grad()
    def __call__(self, src: Tensor) -> Tensor:
        """What `head.score` gives for all the nodes, [b, C]."""
        if not self._tiles:
            return self.head.score(self.history, src, self.nodes.expand(src.shape[0], -1))
        return torch.stack([self._row(source) for source in src.split(1)])

    def _row(self, source: Tensor) -> Tensor:
        head, bags = self.head, self.head.bags(self.history, source)
        places = torch.searchsorted(self.nodes, self._related(source, bags))
        places = places.clamp_(max=self.nodes.shape[0] - 1).unique()
        of_related, of_source = self._first_layer(source, self.nodes[places], bags)
        row = torch.cat([head.output(tile, of_source)[0] for tile in self._tiles])
        return row.index_copy_(0, places, head.output(of_related, of_source)[0])

    def _first_layer(self, source: Tensor, nodes: Tensor, bags: list[Bag]) -> tuple[Tensor, Tensor]:
        nodes = nodes.unsqueeze(0)
        with in_float32(nodes.device):
            return self.head.first_layer(self.history, source, nodes, [b.searched(nodes) for b in bags], None)

    def _related(self, source: Tensor, bags: list[Bag]) -> Tensor:
        """All nodes that are related to the source, and perhaps some others."""
        keys = self.history.pairs.keys
        outgoing = keys[keys & -STRIDE == source * STRIDE] % STRIDE
        incoming = keys[keys & (STRIDE - 1) == source] // STRIDE
        return torch.cat([source, outgoing, incoming, *(bag.nodes.reshape(-1) for bag in bags)])
