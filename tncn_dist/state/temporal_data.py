"""PyG's `TemporalData` as a batch, for a training loop of the user's own."""

from typing import Any

import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.errors import UserError
from tncn_dist.state.batch import Batch


def ticks(t: Tensor, info: StreamInfo, clock: Tensor) -> Tensor:
    """The user's times as the tables count them, from the stream's first event, and on their device."""
    if t.is_floating_point() and not bool((t == t.round()).all()):
        raise UserError("times must be whole numbers: count them in a finer unit, such as milliseconds")
    t = t.to(clock.device, torch.int64) - info.origin
    if bool((t < clock).any()):
        raise UserError(
            f"the time {int(t.min()) + info.origin} lies before the history's, which is "
            f"{int(clock) + info.origin}: score events before you add them, and start an epoch with reset()"
        )
    return t


def node_numbers(nodes: Tensor, blank: int, device: torch.device) -> Tensor:
    if nodes.is_floating_point() or bool(((nodes < 0) | (nodes >= blank)).any()):
        raise UserError(f"nodes must be whole numbers from 0 to {blank - 1}: see num_nodes of StreamInfo.of")
    return nodes.to(device, torch.int64)


def as_batch(data: Any, info: StreamInfo, blank: int, clock: Tensor, first: int) -> Batch:
    """`first` is the number of events before these."""
    src, dst = (node_numbers(ends, blank, clock.device) for ends in (data.src, data.dst))
    t, features = ticks(data.t, info, clock), getattr(data, "msg", None)
    if bool((t[1:] < t[:-1]).any()):
        raise UserError(
            "the events must be in order of time: sort them with data[data.t.argsort(stable=True)]"
        )
    features = t.new_zeros(len(t), 0) if features is None else features.detach().reshape(len(t), -1)
    if features.shape[1] != info.edge_dim:
        raise UserError(
            f"the events have {features.shape[1]} features in `msg`, and the model {info.edge_dim}"
        )
    index = torch.arange(first, first + len(t), device=clock.device)
    return Batch(index, src, dst, t, features.to(clock.device, torch.float32), blank)
