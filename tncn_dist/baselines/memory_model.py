"""What JODIE and DyRep share, in the forms that the TGN paper gives them (arXiv 2006.10637, Table 1)."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from tncn_dist.nn import Features, FixedCosine, History, LinkModel, Noise, Query, StreamInfo


@dataclass(frozen=True)
class Widths:
    memory_dim: int = 100
    time_dim: int = 100
    hidden_dim: int = 256

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) < 1:
                raise ValueError(f"{field.name} must be above 0")


class MemoryModel(LinkModel):
    """A plain RNN updates each node's memory s, and an MLP scores the two ends' embeddings z.

    s_u <- tanh(W [s_u, what u learns of its partner, e, time(t - t_u)]);    logit(u, v) = MLP([z_u, z_v])

    Node features follow z. A subclass says what z is.
    """

    static = True

    def __init__(self, info: StreamInfo, settings: Any = None) -> None:
        super().__init__(info, settings)
        dim, hidden = self.settings.memory_dim, self.settings.hidden_dim
        self.features, self.time = Features(info, limit=10), FixedCosine(self.settings.time_dim, info)
        self.cell = nn.Linear(2 * dim + info.edge_dim + self.settings.time_dim, dim)
        self.source = nn.Linear(dim + info.node_dim, hidden)
        self.destination = nn.Linear(dim + info.node_dim, hidden, bias=False)
        self.out = nn.Linear(hidden, 1)

    def embed_at(
        self, history: History, nodes: Tensor, t: Tensor, cutoff: Tensor | None, replay: bool
    ) -> Tensor:
        """z of `nodes` [b, 1 + C] at the times `t` [b, 1].

        The stored memory has no gradient, so training has to `replay` each node's last message.
        """
        raise NotImplementedError

    def remember(self, memories: Tensor, features: Tensor, gap: Tensor) -> Tensor:
        """The new memory, float32 [n, memory_dim]. It is zero where `gap` is -1, for no message."""
        message = torch.cat([memories, self.features.edges(features), self.time(gap)], 1)
        return self.cell(message).float().tanh() * (gap >= 0).unsqueeze(1)

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        nodes = query.nodes()
        cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1)
        z = self.embed_at(history, nodes, query.t.unsqueeze(1), cutoff, noise is not None)
        z = torch.cat([z, self.features.nodes[nodes]], 2)
        return self.out((self.source(z[:, :1]) + self.destination(z[:, 1:])).relu()).squeeze(2).float()
