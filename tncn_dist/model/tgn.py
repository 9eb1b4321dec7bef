"""TGN (Rossi et al., arXiv 2006.10637): TNCN's memory and embedding without its common neighbours."""

from tncn_dist.model.ops.common_neighbors import Hop
from tncn_dist.model.signals import PairSignal
from tncn_dist.model.signals.elph import SubgraphSketch
from tncn_dist.model.signals.heuristics import Heuristic
from tncn_dist.model.signals.pagerank import PageRank
from tncn_dist.model.tncn import TNCN


class TGN(TNCN):
    """With `model.heuristic`, its head also gets a classic measure of how close the two nodes are."""

    def hops(self) -> tuple[Hop, ...]:
        return ()

    def new_statistics(self) -> PairSignal | None:
        match self.settings.heuristic:
            case "none":
                return None
            case "ppr":
                return PageRank()
            case "elph":
                return SubgraphSketch()
            case kind:
                return Heuristic(kind)
