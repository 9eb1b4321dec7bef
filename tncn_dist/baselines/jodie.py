"""JODIE (Kumar, Zhang and Leskovec, 2019): a memory that drifts with the time since the node's last event."""

import torch
from torch import Tensor, nn

from tncn_dist.baselines.memory_model import MemoryModel, Widths
from tncn_dist.nn import History, NodeMemory, PendingMessages, StreamInfo, Table


class JODIE(MemoryModel):
    """A node learns its partner's memory, and z_u = (1 + w (t - t_u)) * s_u."""

    Settings = Widths
    unit: Tensor

    def __init__(self, info: StreamInfo, settings: Widths | None = None) -> None:
        super().__init__(info, settings)
        self.drift = nn.Parameter(torch.randn(self.settings.memory_dim) / 10)
        # Stored with the weights, which are fitted to it.
        self.register_buffer("unit", torch.tensor([max(info.train_span, 1) / 10]))

    def tables(self) -> dict[str, Table]:
        dim = self.settings.memory_dim
        return {"memory": NodeMemory(self.info.num_nodes, dim, lambda messages: self.remember(*messages))}

    def training_tables(self) -> dict[str, Table]:
        return {"pending": PendingMessages(self.info.num_nodes, self.settings.memory_dim, self.info.edge_dim)}

    def embed_at(
        self, history: History, nodes: Tensor, t: Tensor, cutoff: Tensor | None, replay: bool
    ) -> Tensor:
        if replay:
            memory = self.remember(*history.pending.read(nodes.flatten())).unflatten(0, nodes.shape)
        else:
            memory = history.memory.read(nodes, cutoff)
        elapsed = (t - history.memory.updated_at(nodes, cutoff)) / self.unit
        return (1 + elapsed.unsqueeze(2) * self.drift) * memory
