"""TGN (Rossi et al., arXiv 2006.10637): TNCN's memory and embedding without its common neighbours."""

from tncn_dist.model.common_neighbors import Hop
from tncn_dist.model.signals import PairSignal
from tncn_dist.model.signals.heuristics import Heuristic
from tncn_dist.model.tncn import TNCN


class TGN(TNCN):
    """With `model.heuristic`, its head also gets a classic measure of how close the two nodes are."""

    def hops(self) -> tuple[Hop, ...]:
        return ()

    def new_statistics(self) -> PairSignal | None:
        return None if self.settings.heuristic == "none" else Heuristic(self.settings.heuristic)
