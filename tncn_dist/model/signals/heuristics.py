"""The classic counts of common neighbours."""

from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.ops.common_neighbors import Pairs
from tncn_dist.model.signals import PairSignal
from tncn_dist.state.activity import NodeActivity
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import count_equal


class Heuristic(PairSignal):
    """The count of distinct common neighbours, plain (cn) or weighted by their degree (ra, aa).

    A node's degree is the number of its events so far.
    """

    dim = 1

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def tables(self, info: StreamInfo) -> dict[str, Table]:
        return {} if self.kind == "cn" else {"activity": NodeActivity(info)}

    def forward(self, history: History, query: Query) -> Tensor:
        pairs = Pairs.of(history, query)
        rows = pairs.dst_rows
        third = (rows != pairs.src.view(-1, 1, 1)) & (rows != pairs.dst.unsqueeze(2)) & (rows != pairs.empty)
        common = third & (count_equal(pairs.src_rows, rows.flatten(1)).view_as(rows) > 0)
        weight = common / count_equal(rows.flatten(0, 1), rows.flatten(0, 1)).view_as(rows)
        if self.kind != "cn":
            keys = NodeActivity.keys_of(rows.flatten(1).long())
            cutoff = None if query.cutoff is None else query.cutoff.view(-1, 1, 1)
            degree = history.activity.read(keys, cutoff).counts[..., -1].sum(2).clamp(min=2)
            weight = weight / (degree if self.kind == "ra" else degree.log()).view_as(rows)
        return weight.sum(2, keepdim=True)
