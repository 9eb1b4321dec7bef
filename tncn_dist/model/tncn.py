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

Shapes are written with b sources, C candidates a source, P = b C pairs, n nodes and K neighbours. Each step
calls an operator in `ops/`, which holds its tuning. docs/model.md lists where this differs from the authors'
code.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from tncn_dist.config.fields import ModelConfig, parse_hops
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.ops import sparse_backend
from tncn_dist.model.ops.attention import NeighborAttention
from tncn_dist.model.ops.common_neighbors import Block, CommonNeighbors, Hop, NodeWeights
from tncn_dist.model.ops.convolution import NeighborConv
from tncn_dist.model.ops.encodings import LARGE, Features, FixedCosine, LearnedCosine
from tncn_dist.model.ops.head import Head, Pooled, pool_end_point, pool_neighbors
from tncn_dist.model.ops.memory import MemoryCell
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.signals import PairSignal
from tncn_dist.state.batch import Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.memory import Messages, NodeMemory, PendingMessages
from tncn_dist.state.neighbors import NeighborRows, NeighborTable
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import Lookup, gathered, positions, take

#: The methods by which a subclass could give a node a memory that no event has made.
MAKING_MEMORY = ("tables", "new_memory", "finish_epoch")


class Encoder(nn.Module):
    """The layers of steps 1 and 2, which share one encoding of time."""

    def __init__(self, settings: ModelConfig, info: StreamInfo, time: nn.Module, features: Features) -> None:
        super().__init__()
        self.node_dim, self.edge_dim = settings.memory_dim + info.node_dim, settings.time_dim + info.edge_dim
        self.time, self.features = time, features
        self.cell = MemoryCell(2 * settings.memory_dim + self.edge_dim, settings.memory_dim)
        self.attention: nn.Module = NeighborAttention(
            self.node_dim, self.edge_dim, settings.embedding_dim, settings.heads
        )

    def remember(self, messages: Messages) -> Tensor:
        """The memory that the messages lead to, [n, memory_dim]."""
        return self.cell(torch.cat([messages.memories, *self.events(messages.features, messages.gap)], 1))

    def events(self, features: Tensor, gap: Tensor) -> list[Tensor]:
        """What a message says of its event: [e, time(gap)]."""
        return [self.features.edges(features), self.time(gap)]

    def vectors(self, memory: Tensor, nodes: Tensor) -> Tensor:
        """x as one tensor, [..., node_dim], for a subclass that reads the memory in its own way."""
        return gathered([memory, Lookup(self.features.nodes, nodes)])

    def replay(self, pending: Messages) -> Tensor:
        """`remember` for nodes that may have had no message yet, and then have a memory of zero."""
        return self.remember(pending) * (pending.gap >= 0).unsqueeze(1)


class TNCN(LinkModel):
    """The paper's model. `embed` is steps 1 and 2, and `decode_pairs` is steps 3 and 4.

    A subclass can add a signal through `new_statistics`, or replace any other method.
    """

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
        hops, width = self.hops(), self.settings.embedding_dim
        self.common_neighbors = CommonNeighbors(hops)
        self.encoder = Encoder(self.settings, info, self.new_time_encoding(), self.new_features())
        self.statistics = self.new_statistics()
        if conv is not None:  # many convolutions drop or add edges, and so are not static
            layer = conv(self.encoder.node_dim, self.encoder.edge_dim, width)
            self.encoder.attention, self.static = NeighborConv(layer), False
        if self.settings.cn_backend == "torch-sparse" and hops:
            sparse_backend.require()
            self.common_neighbors.extract, self.static = sparse_backend.extract, False
        block_dims = [width if 0 in hop else self.encoder.node_dim for hop in self.common_neighbors.blocks]
        self.head = Head(width + getattr(self.statistics, "dim", 0), block_dims, self.settings.hidden_dim)
        self.pair_cost = self.settings.neighbors ** max(max(map(max, hops), default=0) - 2, 0)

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

    def embed(
        self, history: History, nodes: Tensor, cutoff: Tensor | None = None, noise: Noise | None = None
    ) -> Tensor:
        """Step 2: z, [n, embedding_dim].

        The stored memory has no gradient. So training computes the memory of `nodes` again from their last
        messages, which is how the memory cell learns. Their neighbours' memory is read as it is stored.
        """
        encoder, rows = self.encoder, history.neighbors.read(nodes, cutoff)
        each_slot = None if cutoff is None else cutoff.unsqueeze(1)
        x: list[Tensor | Lookup] = [*self._vectors(history, nodes, cutoff)]
        if noise is not None:
            x[0] = encoder.replay(history.pending.read(nodes))
        neighbors = self._vectors(history, rows.ids, each_slot)
        gaps = self.gaps(history, rows, history.memory.updated_at(rows.ids, each_slot), cutoff)
        time = encoder.time.lookup(gaps) if type(encoder.time) is FixedCosine else encoder.time(gaps)
        edges = [time, encoder.features.edges(rows.features)]
        filled, dropout = rows.ids != history.blank, self.dropout(history, nodes, cutoff, noise)
        if type(encoder.attention) is NeighborAttention:
            compact = self.is_managed and not history.fixed_shapes
            return encoder.attention(x, neighbors, edges, filled, dropout, compact)
        return encoder.attention(gathered(x), gathered(neighbors), gathered(edges), filled, dropout)

    def decode_pairs(self, history: History, query: Query, z_u: Tensor, z_v: Tensor) -> Tensor:
        """Steps 3 and 4: logits [b, C] from the embeddings of the sources [b, D] and candidates [b, C, D]."""
        blocks = self.common_neighbors(history, query).items()
        pair, z_v = z_u.unsqueeze(1) * z_v, z_v.flatten(0, 1)
        if self.statistics is not None:
            pair = torch.cat([pair, self.statistics(history, query)], 2)
        sums: list[Pooled | Tensor]
        if self._keeps("pool") and Head.is_unchanged(self.head):
            sums = [self._pool(history, hop, block, z_u, z_v, query.cutoff) for hop, block in blocks]
        else:  # a subclass's own parts get plain tensors
            source = positions(z_v) // query.candidates.shape[1]
            cutoff = None if query.cutoff is None else take(query.cutoff, source)
            sums = [self.pool(history, hop, block, take(z_u, source), z_v, cutoff) for hop, block in blocks]
        return self.head(pair.flatten(0, 1), sums).view_as(query.candidates)

    def pool(
        self, history: History, hop: Hop, block: Block, z_u: Tensor, z_v: Tensor, cutoff: Tensor | None
    ) -> Tensor:
        """Step 3 as a plain tensor, [P, block_dim], from each pair's two embeddings and its cutoff."""
        return self._pool(history, hop, block, z_u, z_v, cutoff).dense(z_v.shape[0])

    def _pool(
        self, history: History, hop: Hop, block: Block, z_u: Tensor, z_v: Tensor, cutoff: Tensor | None
    ) -> Pooled:
        """Step 3: NCN_ij. With a hop of 0 the common neighbour is u or v itself, and enters as its z."""
        if not isinstance(block, NodeWeights):
            return pool_end_point(z_v if hop[0] else z_u, self.damped(block.float()), history.fixed_shapes)

        def vectors_of(nodes: Tensor, pairs: Tensor) -> list[Lookup]:
            each = z_v.shape[0] // z_u.shape[0]
            return self._vectors(history, nodes, None if cutoff is None else take(cutoff, pairs // each))

        return pool_neighbors(block, vectors_of, self.damped, z_v.shape[0], history.fixed_shapes)

    def _vectors(self, history: History, nodes: Tensor, cutoff: Tensor | None) -> list[Lookup]:
        """x: each node's memory, followed by its features."""
        features = self.encoder.features.nodes
        if type(history.memory).read is NodeMemory.read:
            memory = history.memory.lookup(nodes, cutoff)
        else:
            rows = history.memory.read(nodes, cutoff).flatten(0, -2)
            memory = Lookup(rows, positions(rows).view(nodes.shape))
        return [memory, Lookup(features, nodes)] if features.shape[1] else [memory]

    def dropout(
        self, history: History, nodes: Tensor, cutoff: Tensor | None, noise: Noise | None
    ) -> Tensor | None:
        """[heads, n, K]. It is drawn for each node, so the node has one embedding on whichever worker."""
        if noise is None or not self.settings.dropout:
            return None
        heads, width = self.settings.heads, self.settings.neighbors
        keys = nodes if cutoff is None else nodes + cutoff * (history.num_nodes + 1)
        slots = torch.arange(heads * width, device=nodes.device).view(heads, 1, width)
        return noise.dropout(slots.add(keys.unsqueeze(1), alpha=heads * width), self.settings.dropout)

    @torch.no_grad()
    def finish_epoch(self, history: History) -> None:
        """Replay every node's last message with the final weights, as training did for its end points."""
        vectors = history.memory.vectors
        with self.autocast(vectors.device):
            for nodes in positions(vectors).split(8192):
                vectors.index_copy_(0, nodes, self.encoder.replay(history.pending.read(nodes)))

    # Where `tgn` and `tncn-plus` differ from the paper.

    def hops(self) -> tuple[Hop, ...]:
        """The pairs (i, j) of step 3."""
        return parse_hops(self.settings.cn_hops)

    def damped(self, routes: Tensor) -> Tensor:
        """What a block's total number of routes weighs. In the paper, that number itself."""
        return routes

    def gaps(self, history: History, rows: NeighborRows, updated: Tensor, cutoff: Tensor | None) -> Tensor:
        """The time that each of the events [n, K] carries: how long before its partner was last `updated`."""
        return updated - rows.times

    def new_memory(self) -> NodeMemory:
        return NodeMemory(self.info.num_nodes, self.settings.memory_dim, self.update_memory, self._advance)

    def new_time_encoding(self) -> nn.Module:
        return (LearnedCosine if self.settings.learn_time else FixedCosine)(self.settings.time_dim, self.info)

    def new_features(self) -> Features:
        return Features(self.info, LARGE if self.settings.scale_large_features else math.inf)

    def new_statistics(self) -> PairSignal | None:
        """Further numbers about a pair, which the head gets beside z_u * z_v. The paper has none."""
        return None

    # The protocol's shortcuts. Each holds only while a subclass keeps the methods that it speaks for.

    def embeds_as_blank(self, history: History, nodes: Tensor, cutoff: Tensor | None = None) -> Tensor:
        if self.info.node_dim or not (self.is_managed and self._keeps("embed", *MAKING_MEMORY)):
            return nodes == history.blank
        return history.neighbors.is_unseen(nodes, cutoff)

    def embedding_inputs(self, history: History, nodes: Tensor) -> Tensor | None:
        if not self._keeps("embed", "gaps", *MAKING_MEMORY):
            return None
        return torch.cat([nodes.unsqueeze(1), history.neighbors.partners(nodes)], 1)

    def decode_apart(self, z_u: Tensor, z_v: Tensor) -> Tensor | None:
        return self.head.without_blocks(z_u, z_v) if Head.is_unchanged(self.head) else None

    def nearby_nodes(self, history: History, source: Tensor) -> Tensor | None:
        is_plain = self._keeps("decode_pairs", "pool", "damped") and self.statistics is None
        return self.common_neighbors.within_reach(history, source) if is_plain else None

    def _advance(
        self, table: Tensor, rows: Tensor, features: Tensor, gap: Tensor, out: Tensor, step: int
    ) -> bool:
        is_plain = self._keeps("update_memory") and type(self.encoder.cell) is MemoryCell and not self.bf16
        if is_plain:
            self.encoder.cell.chain(table, rows, torch.cat(self.encoder.events(features, gap), 1), out, step)
        return is_plain

    def _keeps(self, *methods: str) -> bool:
        """Whether these are still as in `tncn`, `tgn` or `tncn-plus`."""
        return all(getattr(type(self), name).__module__.startswith("tncn_dist.model.") for name in methods)
