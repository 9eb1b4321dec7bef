"""GraphMixer (Cong et al., "Do We Really Need Complicated Model Architectures for Temporal Networks?").

    tncn check --model examples.graphmixer:GraphMixer
    tncn train --data SHARDS --model examples.graphmixer:GraphMixer --workers 2

It has no memory. A node's embedding is an MLP-Mixer's summary of its K latest events, beside its own
features plus the mean of its partners'. The layers are narrower than the paper's, to suit a CPU.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from tncn_dist.nn import (
    Features,
    FixedCosine,
    History,
    LinkModel,
    NeighborTable,
    Noise,
    Query,
    StreamInfo,
    Table,
)


@dataclass(frozen=True)
class MixerSettings:
    """Each field is a config key, such as `model.settings.neighbors`."""

    neighbors: int = 10
    time_dim: int = 100
    width: int = 64
    dropout: float = 0.1

    def __post_init__(self) -> None:
        if min(self.neighbors, self.time_dim, self.width) < 1 or not 0 <= self.dropout < 1:
            raise ValueError("the sizes must be above 0, and dropout from 0 to below 1")


def mlp(width: int, hidden: int) -> nn.Module:
    return nn.Sequential(nn.LayerNorm(width), nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width))


class GraphMixer(LinkModel):
    Settings = MixerSettings
    defaults: ClassVar[dict[str, Any]] = {"train.lr": 1e-3, "train.epochs": 5}
    static = True  # no shape depends on a value, so a GPU can replay the step as a CUDA graph

    def __init__(self, info: StreamInfo, settings: MixerSettings | None = None) -> None:
        super().__init__(info, settings)
        events, width = self.settings.neighbors, self.settings.width
        self.features, self.time = Features(info, limit=10), FixedCosine(self.settings.time_dim, info)
        self.project = nn.Linear(self.settings.time_dim + info.edge_dim, width)
        self.across_events, self.across_channels = mlp(events, (events + 1) // 2), mlp(width, 2 * width)
        self.head = nn.Sequential(
            nn.Linear(2 * (width + info.node_dim), width), nn.ReLU(), nn.Linear(width, 1)
        )

    def tables(self) -> dict[str, Table]:
        return {"neighbors": NeighborTable(self.info.num_nodes, self.settings.neighbors, self.info.edge_dim)}

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        nodes = query.nodes()  # [b, 1 + C]

        def for_each_node(of_row: Tensor) -> Tensor:
            return of_row.unsqueeze(1).expand_as(nodes).flatten()

        cutoff = None if query.cutoff is None else for_each_node(query.cutoff)
        z = self.embed_at(history, nodes.flatten(), for_each_node(query.t), cutoff, noise).unflatten(
            0, nodes.shape
        )
        return self.head(torch.cat([z[:, :1].expand_as(z[:, 1:]), z[:, 1:]], 2)).squeeze(2).float()

    def embed_at(
        self, history: History, nodes: Tensor, t: Tensor, cutoff: Tensor | None, noise: Noise | None
    ) -> Tensor:
        rows = history.neighbors.read(nodes, cutoff)
        filled = (rows.ids != history.blank).unsqueeze(2)  # [n, K, 1]
        events = torch.cat([self.time(t.unsqueeze(1) - rows.times), self.features.edges(rows.features)], 2)
        x = self.project(events * filled)  # [n, K, width]
        x = x + self.across_events(x.mT).mT
        links = (x + self.across_channels(x)).mean(1)
        if noise is not None:  # drawn by node and channel, so that every worker draws the same
            channels = torch.arange(self.settings.width, device=nodes.device)
            links = links * noise.dropout(
                nodes.unsqueeze(1) * len(channels) + channels, self.settings.dropout
            )
        partners = self.features.nodes[rows.ids].sum(1) / filled.sum(1).clamp(min=1)
        return torch.cat([links, self.features.nodes[nodes] + partners], 1)
