"""The message that last changed each node's memory."""

import torch
from torch import Tensor

from tncn_dist.state.batch import Batch
from tncn_dist.state.history import History
from tncn_dist.state.memory import Messages
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import put, take


class PendingMessages(Table):
    """Training replays a node's last message through the memory's update, which is how the update learns.

    It follows the table `memory` of the same history.
    """

    def __init__(self, num_nodes: int, dim: int, edge_dim: int) -> None:
        super().__init__()
        self.memories = self.node_column("memories", num_nodes, (2 * dim,), torch.float32)
        self.features = self.node_column("features", num_nodes, (edge_dim,), torch.float32)
        self.gap = self.node_column("gap", num_nodes, (), torch.int64, -1)

    def read(self, nodes: Tensor) -> Messages:
        return Messages(take(self.memories, nodes), take(self.features, nodes), take(self.gap, nodes))

    def open(self, batch: Batch, history: History) -> None:
        self._incoming: Messages = history.memory.messages(batch)

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        for column, incoming in zip((self.memories, self.features, self.gap), self._incoming, strict=True):
            put(column, batch.touched, incoming)
