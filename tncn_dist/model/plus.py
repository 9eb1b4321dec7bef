"""`tncn-plus`: TNCN with the additions that `model.signals` names. docs/model.md describes each."""

from collections.abc import Callable

from torch import Tensor, nn

from tncn_dist.config.fields import ModelConfig
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.next_link.all_nodes import AllNodeScorer
from tncn_dist.model.next_link.head import NextLinkHead
from tncn_dist.model.next_link.loss import next_link_loss
from tncn_dist.model.next_link.shortlist import shortlist
from tncn_dist.model.ops.encodings import Features, LogAge
from tncn_dist.model.signals import PairSignal
from tncn_dist.model.signals.recency import Recency
from tncn_dist.model.tncn import TNCN
from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.neighbors import NeighborRows
from tncn_dist.state.table import Table


class TNCNPlus(TNCN):
    """With the signal `next` it has a second head, which shares the history and no weight with the first."""

    def __init__(self, info: StreamInfo, settings: ModelConfig | None = None) -> None:
        super().__init__(info, settings)
        signals = self.settings.signals
        self.next_link = (
            NextLinkHead(info, "debuts" in signals, "walks" in signals) if "next" in signals else None
        )

    def tables(self) -> dict[str, Table]:
        return super().tables() | ({} if self.next_link is None else self.next_link.tables(self.info))

    def extra_loss(self, history: History, batch: Batch, rows: slice, noise: Noise) -> Tensor | None:
        if self.next_link is None:
            return None
        return next_link_loss(self.next_link, self.info, history, batch, rows, noise)

    def unvalidated_weights(self) -> set[str]:
        return set() if self.next_link is None else set(self.next_link.state_dict(prefix="next_link."))

    def score_next(self, history: History, src: Tensor, candidates: Tensor) -> Tensor:
        if self.next_link is None:
            return super().score_next(history, src, candidates)
        return self.next_link.score(history, src, candidates)

    def has_next_link_score(self) -> bool:
        return self.next_link is not None or not self._keeps("score_next")

    def next_link_scorer(self, history: History, nodes: Tensor) -> Callable[[Tensor], Tensor] | None:
        if self.next_link is None or not self._keeps("score_next"):
            return None
        return AllNodeScorer(self.next_link, history, nodes)

    def shortlist(self, history: History, src: Tensor, size: int) -> Tensor | None:
        return None if self.next_link is None else shortlist(self.next_link, history, src, size)

    def damped(self, routes: Tensor) -> Tensor:
        return routes.log1p() if "scaling" in self.settings.signals else routes

    def gaps(self, history: History, rows: NeighborRows, updated: Tensor, cutoff: Tensor | None) -> Tensor:
        """With `age`, how long before the latest visible event each event was."""
        return (history.now(cutoff).unsqueeze(1) if "age" in self.settings.signals else updated) - rows.times

    def embedding_inputs(self, history: History, nodes: Tensor) -> Tensor | None:
        return None if "age" in self.settings.signals else super().embedding_inputs(history, nodes)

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
