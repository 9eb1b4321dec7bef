"""Weighted lists of the nodes that a source may turn to next."""

from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.state import latest
from tncn_dist.state.contacts import WIDTH
from tncn_dist.state.history import History

#: Weights are whole numbers, and those of one kind add up to about this at most. Their sums in float32 are
#: then exact, and so the same in whichever order a device adds them.
UNITS = 2**23
#: Comparisons of a candidate with an entry that a CPU makes at a time: what its cache holds.
CPU_COMPARISONS = 2**17
#: Of the latest events, how many give their source as well as their destination.
LATEST_SOURCES = 128


class Bag(NamedTuple):
    """For each of b sources, E entries: a node, which may come many times, with H kinds of weight.

    A bag that is the same for all sources has b = 1. An entry that stands for nothing has no weight.
    """

    nodes: Tensor  #: int64 [b, E]
    weights: Tensor  #: float32 [b, H, E]

    def merged(self, blank: int) -> "Bag":
        """The same bag with each node once, in increasing order, and then the blank node."""
        nodes, order = self.nodes.sort(stable=True)
        is_first = nodes != nodes.roll(1, 1)
        is_first[:, :1].fill_(False)
        place = is_first.cumsum(1)
        target = torch.empty_like(place).scatter_(1, order, place).unsqueeze(1).expand_as(self.weights)
        totals = torch.zeros_like(self.weights).scatter_add_(2, target, self.weights)
        return Bag(torch.full_like(nodes, blank).scatter_(1, place, nodes), totals)

    def compared(self, candidates: Tensor, blank: int) -> Tensor:
        """Each candidate's total weights, [b, H, C]. For a few candidates [b, C] this is the fastest way."""
        if not candidates.is_cpu or torch.compiler.is_compiling() or blank > 2**24:
            return self.weights @ (self.nodes.unsqueeze(2) == candidates.unsqueeze(1)).float()
        # A CPU vectorises a comparison only if its result has the type of its inputs.
        rows, count = candidates.shape
        step = max(CPU_COMPARISONS // (count * self.nodes.shape[1]), 1)
        nodes, weights = self.nodes.float().expand(rows, -1).unsqueeze(1), self.weights.expand(rows, -1, -1)
        parts = zip(*(x.split(step) for x in (nodes, weights, candidates.float().unsqueeze(2))), strict=True)
        return torch.cat(
            [w @ torch.eq(n, c, out=n.new_empty(len(c), count, n.shape[2])).mT for n, w, c in parts]
        )

    def searched(self, ordered: Tensor) -> Tensor:
        """The same for sorted candidates [b or 1, C]. Of equal ones, only the first gets its totals."""
        rows, count = max(self.nodes.shape[0], ordered.shape[0]), ordered.shape[1]
        nodes = self.nodes.expand(rows, -1).contiguous()
        place = first_places(ordered, nodes).clamp_(max=count - 1)
        weights = self.weights * (ordered.expand(rows, -1).gather(1, place) == nodes).unsqueeze(1)
        totals = weights.new_zeros(*weights.shape[:2], count)
        return totals.scatter_add_(2, place.unsqueeze(1).expand_as(weights), weights)


def first_places(ordered: Tensor, nodes: Tensor) -> Tensor:
    """Where each of `nodes` [b, n] first stands, or would stand, in its row of `ordered` [b or 1, C]."""
    return torch.searchsorted(ordered.squeeze(0).contiguous(), nodes.contiguous())


def own_contacts(history: History, src: Tensor, cutoff: Tensor | None) -> Bag:
    """The source's latest contacts.

    The first six weights are for all of them, and the other six for those that the source started. Three
    fall with the contact's place in the source's row, and three with its age in the whole stream's events.
    """
    row = history.contacts.read(src, cutoff)
    steps = torch.arange(3, device=src.device).unsqueeze(1)
    by_place = -torch.arange(WIDTH, device=src.device) / (16 / 4**steps)
    by_age = -row.ages(history.latest.count(cutoff).unsqueeze(1)).unsqueeze(1) / (30 * 10**steps)
    decays = torch.cat([by_place.expand_as(by_age), by_age], 1).clamp_(min=-30).exp_()
    weights, outgoing = (
        decays * (row.is_filled.unsqueeze(1) * (UNITS / WIDTH)),
        row.is_outgoing().unsqueeze(1),
    )
    return Bag(row.partners(), torch.cat([weights, weights * outgoing], 1).round_())


def latest_ends(history: History, cutoff: Tensor | None) -> Bag:
    """Who is active now: three weights for the latest destinations, and three for the latest sources."""
    ends = history.latest.read(cutoff)
    nodes = torch.cat([ends[..., 1], ends[:, :LATEST_SOURCES, 0]], 1)
    reach = latest.LENGTH / 8 ** torch.arange(3, device=nodes.device).unsqueeze(1)
    decays = (-torch.arange(1, latest.LENGTH + 1, device=nodes.device) / reach).clamp_(min=-30).exp_() / reach
    weights = torch.block_diag(decays, decays[:, :LATEST_SOURCES]).mul_(UNITS).round_()
    return Bag(nodes, weights * (nodes != latest.EMPTY).unsqueeze(1))
