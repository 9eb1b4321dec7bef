"""TGN from PyG's parts, evaluated as TGB's examples do: each event's candidates are embedded on their own."""

import torch
from torch import Tensor, nn
from torch_geometric.data import TemporalData
from torch_geometric.nn import TransformerConv
from torch_geometric.nn.models.tgn import IdentityMessage, LastAggregator, LastNeighborLoader, TGNMemory

from benchmarks.peer_common import LEARNING_RATE, SIZES, Stream, link_loss, reciprocal_rank


class PygTgn:
    def __init__(self, stream: Stream) -> None:
        self.stream, width = stream, stream.features.shape[1]
        self.data = TemporalData(src=stream.src, dst=stream.dst, t=stream.t, msg=stream.features)
        self.destinations = int(stream.dst.min()), int(stream.dst.max()) + 1
        self.neighbors = LastNeighborLoader(stream.num_nodes, SIZES.neighbors)
        self.place = torch.empty(stream.num_nodes, dtype=torch.int64)

        message = IdentityMessage(width, SIZES.memory_dim, SIZES.time_dim)
        self.memory = TGNMemory(
            stream.num_nodes, width, SIZES.memory_dim, SIZES.time_dim, message, LastAggregator()
        )
        self.attention = TransformerConv(
            SIZES.memory_dim,
            SIZES.embedding_dim // SIZES.heads,
            heads=SIZES.heads,
            dropout=SIZES.dropout,
            edge_dim=SIZES.time_dim + width,
        )
        self.head = nn.Sequential(
            nn.Linear(2 * SIZES.embedding_dim, SIZES.hidden_dim), nn.ReLU(), nn.Linear(SIZES.hidden_dim, 1)
        )
        self.model = nn.ModuleList([self.memory, self.attention, self.head])
        self.adam = torch.optim.Adam(self.model.parameters(), lr=LEARNING_RATE)

    @torch.no_grad()
    def feed(self, batches: range) -> None:
        """Batch by batch: larger ones would leave more messages a node than training does."""
        for rows in self.stream.training_rows(batches):
            self._remember(self.data[rows])

    def train(self, batches: range) -> float:
        total = 0.0
        for rows in self.stream.training_rows(batches):
            batch = self.data[rows]
            self.adam.zero_grad()
            negatives = torch.randint(*self.destinations, batch.dst.shape)
            logits = self._logits(batch.src.repeat(2), torch.cat([batch.dst, negatives]))
            loss = link_loss(*logits.chunk(2))
            self._remember(batch)
            loss.backward()
            self.adam.step()
            self.memory.detach()
            total += loss.item()
        return total

    @torch.no_grad()
    def finish_training(self) -> None:
        self.model.eval()

    @torch.no_grad()
    def evaluate(self, batches: range) -> float:
        stream, total = self.stream, 0.0
        for number in batches:
            first = stream.train_end + number * stream.eval_batch
            batch = self.data[first : first + stream.eval_batch]
            lists = stream.negatives.query_batch(batch.src, batch.dst, batch.t, split_mode="val")
            for src, dst, negatives in zip(batch.src.tolist(), batch.dst.tolist(), lists, strict=True):
                candidates = torch.tensor([dst, *negatives])
                total += reciprocal_rank(self._logits(torch.full_like(candidates, src), candidates))
            self._remember(batch)
        return total

    def _logits(self, src: Tensor, dst: Tensor) -> Tensor:
        nodes, edges, events = self.neighbors(torch.cat([src, dst]).unique())
        self.place[nodes] = torch.arange(len(nodes))
        memory, updated = self.memory(nodes)
        ages = self.memory.time_enc((updated[edges[0]] - self.stream.t[events]).float())
        embeddings = self.attention(memory, edges, torch.cat([ages, self.stream.features[events]], 1))
        return self.head(torch.cat([embeddings[self.place[src]], embeddings[self.place[dst]]], 1)).view(-1)

    def _remember(self, batch: TemporalData) -> None:
        self.memory.update_state(batch.src, batch.dst, batch.t, batch.msg)
        self.neighbors.insert(batch.src, batch.dst)
