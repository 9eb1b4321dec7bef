"""The destinations that an event's true one is compared with."""

import torch
from torch import Tensor

from tncn_dist.data.events import StreamInfo
from tncn_dist.state import keyed


def uniform_negatives(info: StreamInfo, dst: Tensor, event: Tensor, count: int, salt: keyed.Salt) -> Tensor:
    """[n, count] destinations other than `dst`, keyed by event; -1 if the stream has only one."""
    others = info.max_dst - info.min_dst
    if not others:
        return dst.new_full((dst.shape[0], count), -1)
    counters = torch.arange(count, device=dst.device).add(event.unsqueeze(1), alpha=count)
    drawn = keyed.draw(salt, counters) % others + info.min_dst
    return drawn + (drawn >= dst.unsqueeze(1))


def random_sources(info: StreamInfo, event: Tensor, count: int, salt: keyed.Salt) -> Tensor:
    """[n, count] sources, keyed by event, and independent of the destinations that have the same salt."""
    counters = torch.arange(count, device=event.device).add(event.unsqueeze(1), alpha=count)
    return keyed.draw(salt, -1 - counters) % (info.num_sources or info.num_nodes)


def with_positive(dst: Tensor, negatives: Tensor) -> tuple[Tensor, Tensor]:
    """Candidates [n, 1 + C] with the true one first and in place of each -1, and which negatives are real."""
    real, dst = negatives >= 0, dst.unsqueeze(1)
    return torch.cat([dst, torch.where(real, negatives, dst)], 1), real
