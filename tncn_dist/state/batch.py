"""One batch on the device, and how much of it each of its events may see."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import Events
from tncn_dist.state.grouping import Grouping, Runs
from tncn_dist.state.tensors import upload


def cutoffs(events: Events, protocol: str, every: int) -> np.ndarray | None:
    """How many of the batch's own events each event sees, or None if no event sees any.

    `official` shows whole earlier blocks of `every` events. `ns` also shows every strictly earlier time.
    """
    if protocol == "official" and len(events) <= every:
        return None
    blocks = np.arange(len(events)) // every * every
    return blocks if protocol == "official" else np.maximum(blocks, np.searchsorted(events.t, events.t))


@dataclass(frozen=True)
class Window:
    """B events, and their M incidences: one for each end point, and one for a self-loop."""

    index: Tensor  #: [B]
    src: Tensor  #: [B]
    dst: Tensor  #: [B]
    t: Tensor  #: [B]
    features: Tensor  #: [B, edge_dim]
    cutoff: Tensor | None  #: [B], see `cutoffs`.
    nodes: Runs  #: The incidences by node.
    partner: Tensor  #: [M], the other end of each incidence.
    event: Tensor  #: [M], its event.
    last_partner: Tensor  #: [G], the same for each node's latest incidence.
    last_event: Tensor  #: [G]

    @classmethod
    def of(cls, events: Events, cutoff: np.ndarray | None, device: torch.device) -> "Window":
        ends = np.stack([events.src, events.dst], 1)
        counted = np.ones(ends.shape, bool)
        counted[:, 1] = events.src != events.dst
        grouping = Grouping(ends[counted], np.nonzero(counted)[0], len(events))
        partner = ends[:, ::-1][counted][grouping.order]
        last = grouping.end - 1
        columns = [events.index, events.src, events.dst, events.t]
        incidences = [partner, grouping.event, partner[last], grouping.event[last]]
        nodes, moved = grouping.to(device, *columns, *incidences, *([] if cutoff is None else [cutoff]))
        index, src, dst, t, partners, event, last_partner, last_event = moved[:8]
        (features,) = upload(device, events.features)
        visible = None if cutoff is None else moved[8]
        return cls(index, src, dst, t, features, visible, nodes, partners, event, last_partner, last_event)
