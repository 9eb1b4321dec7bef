"""Where random walks from a source end after two and after three steps.

A step goes from a node to one of its contacts in the table `walks`. Each walk has two chances: one if a step
picks any contact alike, and one if it picks in proportion to 1 / (HALF_AGE + the contact's age in events).
Walks that are back at the source after two steps are dropped. Of the other two-step walks only the BEAM
newest take a third step, so the work is bounded whatever the degrees are.
"""

import torch
from torch import Tensor

from tncn_dist.model.signals.bags import UNITS, Bag
from tncn_dist.state.contacts import WIDTH
from tncn_dist.state.history import History

HALF_AGE = 300
BEAM = 64
#: A pair is a contact at most once in the time that this many events take on average.
PERIOD = 300


def walks(history: History, src: Tensor, cutoff: Tensor | None) -> tuple[Bag, Bag]:
    """The ends of the two-step and of the three-step walks, each with its two chances."""
    events = history.latest.count(cutoff).view(-1, 1, 1)
    cutoff = None if cutoff is None else cutoff.unsqueeze(1)

    def step(nodes: Tensor, chances: Tensor | float) -> tuple[Tensor, Tensor]:
        """From `nodes` [b, n] with `chances` [b, 2, n] to [b, n * WIDTH] and [b, 2, n * WIDTH]."""
        rows = history.walks.read(nodes, cutoff)
        filled = rows.is_filled.float()
        weights = torch.stack([filled, filled / rows.ages(events).float().add_(HALF_AGE)], 1)
        total = weights.sum(3).clamp_(min=1e-20)
        weights *= (chances / total).unsqueeze(3)
        return rows.partners().flatten(1), weights.flatten(2)

    second, chances = step(*step(src.unsqueeze(1), UNITS))
    goes_on = (second != src.unsqueeze(1)) & (second != history.blank)
    chances *= goes_on.unsqueeze(1)
    beam = torch.where(goes_on, _staleness(src.device), 2**30).topk(BEAM, largest=False).indices
    third, onward = step(second.gather(1, beam), chances.gather(2, beam.unsqueeze(1).expand(-1, 2, -1)))
    return Bag(second, chances.round_()), Bag(third, onward.round_())


def _staleness(device: torch.device) -> Tensor:
    """Of the walk along the contacts number i and j, newest first: (i + 2)(j + 2), with ties broken by i."""
    place = torch.arange(2, WIDTH + 2, device=device)
    return (place.unsqueeze(1) * (place * WIDTH + 1)).flatten()
