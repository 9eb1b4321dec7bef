"""A run of events on the host, and the facts about a stream that size a model."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from tncn_dist.errors import UserError

TICKS_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}


@dataclass(frozen=True)
class Events:
    """Events in time order."""

    index: np.ndarray  #: int64 [B], each event's number in the stream.
    src: np.ndarray  #: int64 [B]
    dst: np.ndarray  #: int64 [B]
    t: np.ndarray  #: int64 [B], counted from the stream's first event.
    features: np.ndarray  #: float32 [B, edge_dim]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | np.ndarray) -> "Events":
        return Events(self.index[rows], self.src[rows], self.dst[rows], self.t[rows], self.features[rows])

    @staticmethod
    def join(pieces: list["Events"]) -> "Events":
        if len(pieces) == 1:
            return pieces[0]
        names = [field.name for field in dataclasses.fields(Events)]
        return Events(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))


@dataclass(frozen=True)
class Scales:
    """What weights were fitted to. It goes with them to other streams, and overrules what those measure."""

    events: int
    span: int
    edge_mean: tuple[float, ...]
    edge_std: tuple[float, ...]
    node_mean: tuple[float, ...]
    node_std: tuple[float, ...]


@dataclass(frozen=True)
class StreamInfo:
    """Sizes and scales. Every scale comes from the training split alone.

    For weights that come from an earlier run, that is the training split of that run. Sizes, `train_events`
    among them, are always those of the present stream.
    """

    num_nodes: int  #: How many nodes there are. They are numbered from 0.
    edge_dim: int  #: How many features an event has.
    node_dim: int  #: How many features a node has.
    min_dst: int
    max_dst: int
    train_events: int
    train_span: int  #: Time from the first to the last training event.
    time_unit: str
    edge_mean: tuple[float, ...]
    edge_std: tuple[float, ...]
    inherited: Scales | None = None
    num_sources: int | None = None  #: In a bipartite stream, the sources are the first this many nodes.
    origin: int = 0  #: What `History` subtracts from the times of `TemporalData`: the first event's.
    all_events: int = 0  #: The events of all splits, if that is known. It only sizes tables.

    @classmethod
    def of(cls, train: Any, num_nodes: int, *, node_dim: int = 0, time_unit: str = "s") -> "StreamInfo":
        """From the training split as PyG's `TemporalData`. `num_nodes` counts the later splits' nodes too."""
        if not len(train.t):
            raise UserError("the training split has no events")
        if time_unit not in ("s", *TICKS_PER_SECOND):
            raise UserError(f"time_unit is {time_unit!r}: choose from s, {', '.join(TICKS_PER_SECOND)}")
        events, first, message = len(train.t), int(train.t.min()), getattr(train, "msg", None)
        features = np.zeros((events, 0)) if message is None else message.detach().float().cpu().numpy()
        features = features.reshape(events, features.size // events)
        return cls(
            num_nodes=int(num_nodes),
            edge_dim=features.shape[1],
            node_dim=node_dim,
            min_dst=0,
            max_dst=int(num_nodes) - 1,
            train_events=events,
            train_span=int(train.t.max()) - first,
            time_unit=time_unit,
            edge_mean=tuple(features.mean(0, np.float64).tolist()),
            edge_std=tuple(features.std(0, np.float64).tolist()),
            origin=first,
        )

    def with_scales(self, scales: Scales) -> "StreamInfo":
        return dataclasses.replace(
            self,
            train_span=scales.span,
            edge_mean=scales.edge_mean,
            edge_std=scales.edge_std,
            inherited=scales,
        )

    @property
    def scale_events(self) -> int:
        """The events in `train_span`. Whatever weights are fitted to, such as a decay, goes by this count."""
        return self.train_events if self.inherited is None else self.inherited.events

    @property
    def mean_gap(self) -> float:
        """The mean time between training events: the stream's own unit of time."""
        return max(self.train_span, 1) / self.scale_events

    @property
    def ticks_per_second(self) -> float:
        return TICKS_PER_SECOND.get(self.time_unit, 1.0)
