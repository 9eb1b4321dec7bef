"""`tncn-plus`: TNCN with the additions that `model.signals` names. docs/model.md describes each."""

from torch import Tensor, nn

from tncn_dist.model.features import Features
from tncn_dist.model.signals import PairSignal
from tncn_dist.model.signals.recency import Recency
from tncn_dist.model.time_encoding import LogAge
from tncn_dist.model.tncn import TNCN
from tncn_dist.state.history import History
from tncn_dist.state.neighbors import NeighborRows


class TNCNPlus(TNCN):
    def damped(self, routes: Tensor) -> Tensor:
        return routes.log1p() if "scaling" in self.settings.signals else routes

    def gaps(self, history: History, rows: NeighborRows, updated: Tensor, cutoff: Tensor | None) -> Tensor:
        """With `age`, how long before the latest visible event each event was."""
        return (history.now(cutoff).unsqueeze(1) if "age" in self.settings.signals else updated) - rows.times

    def new_time_encoding(self) -> nn.Module:
        if "age" in self.settings.signals:
            return LogAge(self.settings.time_dim, self.info)
        return super().new_time_encoding()

    def new_features(self) -> Features:
        return Features(self.info, limit=0) if "scaling" in self.settings.signals else super().new_features()

    def new_statistics(self) -> PairSignal | None:
        if {"pairs", "popularity"} & set(self.settings.signals):
            return Recency(self.info, self.settings.signals, self.settings.max_pairs)
        return None
