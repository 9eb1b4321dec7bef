"""tgm-lib's TNCN, with the parts and the order of work of its examples/linkproppred/tncn.py.

As there, a batch's subgraph is embedded once, and in evaluation the decoder is called once an event.
The example's progress bar and logging are left out.
"""

from collections.abc import Callable

import torch
from tgm import DGBatch, DGraph
from tgm.constants import PADDED_NODE_ID
from tgm.data import DGData, DGDataLoader
from tgm.hooks import HookManager, NegativeEdgeSamplerHook, RecencyNeighborHook, TGBNegativeEdgeSamplerHook
from tgm.nn import NCNPredictor, TGNMemory
from tgm.nn.encoder.tgn import GraphAttentionEmbedding, IdentityMessage, LastAggregator
from torch import Tensor

from benchmarks.peer_common import LEARNING_RATE, SIZES, Stream, link_loss, reciprocal_rank

HOPS_0_1 = 4  # the decoder's `k` counts its input blocks
FLUSH_NODES = 512


class StoredNegatives(TGBNegativeEdgeSamplerHook):
    """tgm-lib's hook on the shards' negatives, in place of a pickle in py-tgb's own folder."""

    def __init__(self, stream: Stream) -> None:
        self.neg_sampler, self.split_mode = stream.negatives, "val"


class TgmTncn:
    def __init__(self, stream: Stream) -> None:
        self.stream, width = stream, stream.features.shape[1]
        self.neighbors = RecencyNeighborHook(
            num_nodes=stream.num_nodes,
            num_nbrs=[SIZES.neighbors],
            seed_nodes_keys=["edge_src", "edge_dst", "neg"],
            seed_times_keys=["edge_time", "edge_time", "neg_time"],
        )
        known = stream.dst[: stream.train_end]
        self.hooks = HookManager(["train", "val"])
        self.hooks.register("train", NegativeEdgeSamplerHook(int(known.min()), int(known.max())))
        self.hooks.register("val", StoredNegatives(stream))
        self.hooks.register_shared(self.neighbors)
        self.training = self._loader(slice(stream.train_end), stream.train_batch)
        self.validation = self._loader(slice(stream.train_end, None), stream.eval_batch)

        message = IdentityMessage(width, SIZES.memory_dim, SIZES.time_dim)
        self.memory = TGNMemory(
            stream.num_nodes, width, SIZES.memory_dim, SIZES.time_dim, message, LastAggregator()
        )
        self.encoder = GraphAttentionEmbedding(
            SIZES.memory_dim, SIZES.embedding_dim, width, self.memory.time_enc
        )
        self.decoder = NCNPredictor(SIZES.embedding_dim, SIZES.hidden_dim, 1, k=HOPS_0_1)
        self.model = torch.nn.ModuleList([self.memory, self.encoder, self.decoder])
        self.adam = torch.optim.Adam(self.model.parameters(), lr=LEARNING_RATE)

    @torch.no_grad()
    def feed(self, batches: range) -> None:
        """Batch by batch: larger ones would leave more messages a node than training does."""
        stream = self.stream
        for rows in stream.training_rows(batches):
            batch = DGBatch(stream.src[rows].int(), stream.dst[rows].int(), stream.t[rows])
            batch.edge_x, batch.neg, batch.neg_time = stream.features[rows], batch.edge_dst[:0], stream.t[:0]
            self.neighbors(self.training.dgraph, batch)
            self._remember(batch)

    def train(self, batches: range) -> float:
        total = 0.0
        with self.hooks.activate("train"):
            for number in batches:
                batch = self.training([number * self.stream.train_batch])
                self.adam.zero_grad()
                score = self._scorer(batch)
                loss = link_loss(score(batch.edge_src, batch.edge_dst), score(batch.edge_src, batch.neg))
                self._remember(batch)
                loss.backward()
                self.adam.step()
                self.memory.detach()
                total += loss.item()
        return total

    @torch.no_grad()
    def finish_training(self) -> None:
        """The flush of `memory.eval()`, in pieces: in one piece it builds a nodes x messages matrix."""
        for nodes in torch.arange(self.stream.num_nodes).split(FLUSH_NODES):
            self.memory._update_memory(nodes)
        self.memory._reset_message_store()
        self.memory.training = False
        self.model.eval()

    @torch.no_grad()
    def evaluate(self, batches: range) -> float:
        total = 0.0
        with self.hooks.activate("val"):
            for number in batches:
                batch = self.validation([number * self.stream.eval_batch])
                score = self._scorer(batch)
                for event, negatives in enumerate(batch.neg_batch_list):
                    candidates = torch.cat([batch.edge_dst[event : event + 1], negatives])
                    sources = batch.edge_src[event].repeat(len(candidates))
                    total += reciprocal_rank(score(sources, candidates).sigmoid())
                self._remember(batch)
        return total

    def _loader(self, rows: slice, batch_size: int) -> DGDataLoader:
        stream = self.stream
        pairs = torch.stack([stream.src[rows], stream.dst[rows]], 1).int()
        graph = DGraph(DGData.from_raw(stream.t[rows], pairs, stream.features[rows]))
        return DGDataLoader(graph, batch_size, hook_manager=self.hooks)

    def _scorer(self, batch: DGBatch) -> Callable[[Tensor, Tensor], Tensor]:
        """Embed the batch's subgraph. The result gives the logits of pairs of its nodes."""
        seeds, others = batch.seed_nids[0], batch.nbr_nids[0].flatten()
        real = others != PADDED_NODE_ID
        centres, others = seeds.repeat_interleave(SIZES.neighbors)[real], others[real]
        nodes = torch.cat([seeds, others]).unique()
        edges = torch.searchsorted(nodes, torch.stack([centres, others]))
        times, features = batch.nbr_edge_time[0].flatten()[real], batch.nbr_edge_x[0].flatten(0, 1)[real]
        memory, updated = self.memory(nodes)
        embeddings = self.encoder(memory, updated, edges, times, features)
        return lambda src, dst: self.decoder(
            embeddings, edges, torch.searchsorted(nodes, torch.stack([src, dst]))
        )

    def _remember(self, batch: DGBatch) -> None:
        self.memory.update_state(batch.edge_src, batch.edge_dst, batch.edge_time, batch.edge_x)
