"""Node memory, and the message that last changed each row."""

from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.state.batch import Window
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take


class Messages(NamedTuple):
    """All that the memory cell reads to compute a node's new row."""

    memories: Tensor  #: [n, 2 * memory_dim], the node's and its partner's rows before the batch.
    features: Tensor  #: [n, edge_dim]
    gap: Tensor  #: int64 [n], time since the node's previous update; -1 where there is no message.


class NodeMemory(Table):
    def __init__(self, num_nodes: int, dim: int, device: torch.device) -> None:
        super().__init__(device)
        self.vectors = self.column("vectors", (num_nodes + 1, dim), torch.float32)
        self.last_update = self.column("last_update", (num_nodes + 1,), torch.int64)

    def messages(self, window: Window) -> Messages:
        """The last message of the batch to each of the nodes that it touches."""
        nodes = window.nodes.keys
        return Messages(
            take(self.vectors, torch.stack([nodes, window.last_partner], 1)).flatten(1),
            take(window.features, window.last_event),
            take(window.t, window.last_event) - take(self.last_update, nodes),
        )

    def write(self, window: Window, vectors: Tensor) -> None:
        self.vectors.index_copy_(0, window.nodes.keys, vectors)
        self.last_update.index_copy_(0, window.nodes.keys, take(window.t, window.last_event))


class PendingMessages(Table):
    """Training replays a node's last message through the memory cell, which is how the cell learns."""

    def __init__(self, num_nodes: int, dim: int, edge_dim: int, device: torch.device) -> None:
        super().__init__(device)
        self.memories = self.column("memories", (num_nodes + 1, 2 * dim), torch.float32)
        self.features = self.column("features", (num_nodes + 1, edge_dim), torch.float32)
        self.gap = self.column("gap", (num_nodes + 1,), torch.int64, -1)

    def read(self, nodes: Tensor) -> Messages:
        return Messages(take(self.memories, nodes), take(self.features, nodes), take(self.gap, nodes))

    def write(self, nodes: Tensor, messages: Messages) -> None:
        self.memories.index_copy_(0, nodes, messages.memories)
        self.features.index_copy_(0, nodes, messages.features)
        self.gap.index_copy_(0, nodes, messages.gap)
