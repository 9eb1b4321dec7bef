"""TNCN, the Temporal Neural Common Neighbor model of Zhang, Wang, Wang and Zhang (arXiv 2406.07926).

It scores a link from u to v in four steps, which follow the paper's section "Methodology":

1. *Memory.* Each node has a vector s that sums up its past. An event (u, v, t, e) updates both of its ends:
       s_u <- GRU([s_u, s_v, e, time(t - t_u)], s_u),       t_u being the time of u's previous update
2. *Embedding.* A node attends to its K latest events, each with a partner w, a time t and features e:
       z_u = W x_u + sum of a_uw (W_value x_w + W_edge [time(t_w - t), e]),       x = [s, node features]
3. *Common neighbours.* For each pair of hops (i, j), the nodes that are i events from u and j events from v
   are summed, each weighted by its number of routes:
       NCN_ij(u, v) = sum over w of routes_ij(u, v, w) x_w
4. *Prediction.*
       logit(u, v) = MLP([z_u * z_v, NCN_ij(u, v) for each pair of hops])

Shapes are written with b sources, C candidates a source, P = b C pairs, n nodes and K neighbours.
docs/model.md lists where this differs from the authors' code. The engine runs the same weights through
`fast/tncn.py`, which tests hold equal to this file.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from tncn_dist.config.fields import ModelConfig, parse_hops
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.common_neighbors import Block, CommonNeighbors, Hop, NodeWeights
from tncn_dist.model.convolution import NeighborConv
from tncn_dist.model.features import LARGE, Features
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.signals import PairSignal
from tncn_dist.model.time_encoding import FixedCosine, LearnedCosine
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.memory import Messages, NodeMemory
from tncn_dist.state.neighbors import NeighborRows, NeighborTable
from tncn_dist.state.pending import PendingMessages
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import positions, take


class MemoryCell(nn.Module):
    """Step 1: a GRU cell. Its message m starts with its own state s, so one matrix reads both.

    r, z, c = split(W m);   new = tanh(c + sigmoid(r) * U s);   s' = lerp(new, s, sigmoid(z))
    """

    def __init__(self, message_dim: int, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.gates = nn.Linear(message_dim, 3 * dim)
        self.recurrent = nn.Linear(dim, dim)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(dim**-0.5), dim**-0.5)

    def forward(self, message: Tensor) -> Tensor:
        """[n, message_dim] to float32 [n, dim]."""
        previous = message[:, : self.dim]
        reset, update, new = self.gates(message).float().chunk(3, 1)
        new = torch.addcmul(new, reset.sigmoid(), self.recurrent(previous).float()).tanh_()
        return torch.lerp(new, previous, update.sigmoid())


class NeighborAttention(nn.Module):
    """Step 2: PyG's `TransformerConv` over rows of K slots. The key has no bias, which a softmax cancels.

    a_uw = softmax over w of (W_query x_u) . (W_key x_w + W_edge e_uw) / sqrt(d),   for each head of width d
    """

    def __init__(self, node_dim: int, edge_dim: int, out_dim: int, heads: int) -> None:
        super().__init__()
        self.heads, self.head_dim = heads, out_dim // heads
        self.centre = nn.Linear(node_dim, 2 * out_dim)  # the query, and the skip connection W
        self.key = nn.Linear(node_dim, out_dim, bias=False)
        self.value = nn.Linear(node_dim, out_dim)
        self.edge = nn.Linear(edge_dim, out_dim, bias=False)

    def forward(
        self, x: Tensor, neighbors: Tensor, edges: Tensor, filled: Tensor, dropout: Tensor | None = None
    ) -> Tensor:
        """Embeddings [n, out_dim].

        Args:
            x: [n, node_dim], the nodes' own vectors.
            neighbors, edges: [n, K, node_dim] and [n, K, edge_dim], for each of their latest events.
            filled: bool [n, K], false where a node has had fewer than K events.
            dropout: [heads, n, K], a factor for each attention weight.
        """
        by_head, edges = (self.heads, self.head_dim), self.edge(edges)
        query, skip = self.centre(x).chunk(2, 1)
        keys = (self.key(neighbors) + edges).unflatten(2, by_head)
        values = (self.value(neighbors) + edges).unflatten(2, by_head)
        logits = torch.einsum("nhd,nkhd->hnk", query.unflatten(1, by_head), keys) / math.sqrt(self.head_dim)
        weights = logits.float().masked_fill(~filled, -1e30).softmax(2) * filled
        weights = weights if dropout is None else weights * dropout
        return skip + torch.einsum("hnk,nkhd->nhd", weights, values).flatten(1)


class Encoder(nn.Module):
    """The layers of steps 1 and 2, which share one encoding of time."""

    def __init__(self, settings: ModelConfig, info: StreamInfo, time: nn.Module, features: Features) -> None:
        super().__init__()
        self.node_dim, self.edge_dim = settings.memory_dim + info.node_dim, settings.time_dim + info.edge_dim
        self.time, self.features = time, features
        self.cell = MemoryCell(2 * settings.memory_dim + self.edge_dim, settings.memory_dim)
        self.attention = NeighborAttention(
            self.node_dim, self.edge_dim, settings.embedding_dim, settings.heads
        )

    def remember(self, messages: Messages) -> Tensor:
        """The memory that the messages lead to, [n, memory_dim]."""
        edges = self.features.edges(messages.features)
        return self.cell(torch.cat([messages.memories, edges, self.time(messages.gap)], 1))

    def replay(self, pending: Messages) -> Tensor:
        """The same for nodes that may have had no message yet, and then have a memory of zero."""
        return self.remember(pending) * (pending.gap >= 0).unsqueeze(1)

    def vectors(self, memory: Tensor, nodes: Tensor) -> Tensor:
        """x, [..., node_dim]: each node's memory, followed by its features."""
        features = self.features.nodes
        return torch.cat([memory, take(features, nodes)], -1) if features.shape[1] else memory


class Head(nn.Module):
    """Step 4: an MLP with one hidden layer. That layer's matrix is stored as one piece for each input."""

    def __init__(self, pair_dim: int, block_dims: list[int], hidden_dim: int) -> None:
        super().__init__()
        self.pair = nn.Linear(pair_dim, hidden_dim)
        self.by_block = nn.ModuleList(nn.Linear(width, hidden_dim, bias=False) for width in block_dims)
        bound = (pair_dim + sum(block_dims)) ** -0.5
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -bound, bound)
        self.out = nn.Linear(hidden_dim, 1)

    def forward(self, pair: Tensor, blocks: list[Tensor]) -> Tensor:
        """Logits [P] from [P, pair_dim] and one [P, block_dim] for each pair of hops."""
        hidden = self.pair(pair) + sum(layer(x) for layer, x in zip(self.by_block, blocks, strict=True))
        return self.out(hidden.relu()).squeeze(1).float()


class TNCN(LinkModel):
    """The whole model. The methods below `pool` are where `tgn` and `tncn-plus` differ from it."""

    Settings = ModelConfig
    settings: ModelConfig
    static = True

    def __init__(
        self,
        info: StreamInfo,
        settings: ModelConfig | None = None,
        conv: Callable[[int, int, int], nn.Module] | None = None,
    ) -> None:
        """`conv(node_dim, edge_dim, out_dim)` makes a convolution of PyG, which then is step 2."""
        super().__init__(info, settings)
        self.common_neighbors = CommonNeighbors(self.hops())
        self.encoder = Encoder(self.settings, info, self.new_time_encoding(), self.new_features())
        self.statistics = self.new_statistics()
        width = self.settings.embedding_dim
        if conv is not None:
            layer = conv(self.encoder.node_dim, self.encoder.edge_dim, width)
            self.encoder.add_module("attention", NeighborConv(layer))
            self.static = False  # many convolutions drop or add edges
        block_dims = [width if 0 in hop else self.encoder.node_dim for hop in self.common_neighbors.blocks]
        self.head = Head(width + getattr(self.statistics, "dim", 0), block_dims, self.settings.hidden_dim)

    def tables(self) -> dict[str, Table]:
        info, settings = self.info, self.settings
        return {
            "memory": self.new_memory(),
            "neighbors": NeighborTable(info.num_nodes, settings.neighbors, info.edge_dim),
            **({} if self.statistics is None else self.statistics.tables(info)),
        }

    def training_tables(self) -> dict[str, Table]:
        return {"pending": PendingMessages(self.info.num_nodes, self.settings.memory_dim, self.info.edge_dim)}

    def update_memory(self, messages: Messages) -> Tensor:
        """Step 1. The history calls this as it takes in a batch."""
        with self.autocast(messages.gap.device):
            return self.encoder.remember(messages)

    def forward(self, history: History, query: Query, noise: Noise | None = None) -> Tensor:
        nodes = query.nodes()  # [b, 1 + C]
        cutoff = None if query.cutoff is None else query.cutoff.unsqueeze(1).expand_as(nodes)
        z = self.embed(history, nodes.flatten(), None if cutoff is None else cutoff.flatten(), noise)
        z = z.unflatten(0, nodes.shape)
        z_u, z_v = z[:, :1].expand_as(z[:, 1:]).flatten(0, 1), z[:, 1:].flatten(0, 1)  # [P, embedding_dim]

        blocks = self.common_neighbors(history, query)
        cutoff = None if cutoff is None else cutoff[:, 1:].flatten()
        sums = [self.pool(history, hop, block, z_u, z_v, cutoff) for hop, block in blocks.items()]

        pair = z_u * z_v
        if self.statistics is not None:
            pair = torch.cat([pair, self.statistics(history, query).flatten(0, 1)], 1)
        return self.head(pair, sums).view_as(query.candidates)

    def embed(
        self, history: History, nodes: Tensor, cutoff: Tensor | None = None, noise: Noise | None = None
    ) -> Tensor:
        """Step 2: z, [n, embedding_dim].

        The stored memory has no gradient. So training computes the memory of `nodes` again from their last
        messages, which is how the memory cell learns. Their neighbours' memory is read as it is stored.
        """
        encoder, rows = self.encoder, history.neighbors.read(nodes, cutoff)
        each_slot = None if cutoff is None else cutoff.unsqueeze(1)
        if noise is None:
            memory = history.memory.read(nodes, cutoff)
        else:
            memory = encoder.replay(history.pending.read(nodes))
        neighbors = encoder.vectors(history.memory.read(rows.ids, each_slot), rows.ids)
        gaps = self.gaps(history, rows, history.memory.updated_at(rows.ids, each_slot), cutoff)
        edges = torch.cat([encoder.time(gaps), encoder.features.edges(rows.features)], 2)
        dropout = self.dropout(history, nodes, cutoff, noise)
        return encoder.attention(
            encoder.vectors(memory, nodes), neighbors, edges, rows.ids != history.blank, dropout
        )

    def dropout(
        self, history: History, nodes: Tensor, cutoff: Tensor | None, noise: Noise | None
    ) -> Tensor | None:
        """[heads, n, K]. It is drawn for each node, so the node has one embedding on whichever worker."""
        if noise is None or not self.settings.dropout:
            return None
        heads, width = self.settings.heads, self.settings.neighbors
        keys = nodes if cutoff is None else nodes + cutoff * (history.blank + 1)
        slots = torch.arange(heads * width, device=nodes.device).view(heads, 1, width)
        return noise.dropout(slots.add(keys.unsqueeze(1), alpha=heads * width), self.settings.dropout)

    def pool(
        self, history: History, hop: Hop, block: Block, z_u: Tensor, z_v: Tensor, cutoff: Tensor | None
    ) -> Tensor:
        """Step 3: NCN_ij, [P, block_dim]. With a hop of 0 the common neighbour is u or v, and enters as z."""
        if not isinstance(block, NodeWeights):
            return self.damped(block.float()).unsqueeze(1) * (z_u if hop[0] == 0 else z_v)
        pair, weight = block.row, block.weight.float()
        memory = history.memory.read(block.node, None if cutoff is None else take(cutoff, pair))
        x = self.encoder.vectors(memory, block.node)
        sums = x.new_zeros(z_u.shape[0], x.shape[1]).index_add_(0, pair, weight.unsqueeze(1) * x)
        total = weight.new_zeros(z_u.shape[0]).index_add_(0, pair, weight)
        return sums * (self.damped(total) / total.clamp(min=1)).unsqueeze(1)

    def hops(self) -> tuple[Hop, ...]:
        return parse_hops(self.settings.cn_hops)

    def damped(self, routes: Tensor) -> Tensor:
        """What a block's total number of routes weighs. In the paper, that number itself."""
        return routes

    def gaps(self, history: History, rows: NeighborRows, updated: Tensor, cutoff: Tensor | None) -> Tensor:
        """The time that each of the events [n, K] carries: how long before its partner was last `updated`."""
        return updated - rows.times

    def new_memory(self) -> NodeMemory:
        return NodeMemory(self.info.num_nodes, self.settings.memory_dim, self.update_memory)

    def new_time_encoding(self) -> nn.Module:
        return (LearnedCosine if self.settings.learn_time else FixedCosine)(self.settings.time_dim, self.info)

    def new_features(self) -> Features:
        return Features(self.info, LARGE if self.settings.scale_large_features else math.inf)

    def new_statistics(self) -> PairSignal | None:
        """Further numbers about a pair, which the head gets beside z_u * z_v. The paper has none."""
        return None

    @torch.no_grad()
    def finish_epoch(self, history: History) -> None:
        """Replay every node's last message with the final weights, as training did for its end points."""
        vectors = history.memory.vectors
        with self.autocast(vectors.device):
            for nodes in positions(vectors).split(8192):
                vectors.index_copy_(0, nodes, self.encoder.replay(history.pending.read(nodes)))
