"""The public names for writing a model, and for using TNCN in a loop of your own (docs/extending.md)."""

from tncn_dist.data.events import StreamInfo
from tncn_dist.model.ops.attention import NeighborAttention
from tncn_dist.model.ops.common_neighbors import CommonNeighbors
from tncn_dist.model.ops.encodings import Features, FixedCosine
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.signals import PairSignal
from tncn_dist.model.tncn import TNCN
from tncn_dist.state.batch import Batch, Query
from tncn_dist.state.history import History
from tncn_dist.state.keyed import Noise
from tncn_dist.state.memory import Messages, NodeMemory, PendingMessages
from tncn_dist.state.neighbors import NeighborTable
from tncn_dist.state.table import Table

__all__ = [
    "TNCN",
    "Batch",
    "CommonNeighbors",
    "Features",
    "FixedCosine",
    "History",
    "LinkModel",
    "Messages",
    "NeighborAttention",
    "NeighborTable",
    "NodeMemory",
    "Noise",
    "PairSignal",
    "PendingMessages",
    "Query",
    "StreamInfo",
    "Table",
]
