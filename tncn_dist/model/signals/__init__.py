"""Numbers about a pair that a model's head gets beside the embeddings."""

from torch import Tensor, nn

from tncn_dist.data.events import StreamInfo
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.table import Table


class PairSignal(nn.Module):
    """Further inputs for TNCN's head. A subclass of `TNCN` returns one from `new_statistics`."""

    dim: int  #: How many numbers the signal gives for each pair.

    def tables(self, info: StreamInfo) -> dict[str, Table]:
        """New, empty tables of the kinds that the signal reads, beyond the memory and the neighbours."""
        return {}

    def forward(self, history: History, query: Query) -> Tensor:
        """The numbers of each pair of the query: float32 [b, C, dim]."""
        raise NotImplementedError
