"""Where random walks from a source end after two and after three steps.

A step goes from a node to one of its contacts. Each walk has two chances: one if a step picks any contact
alike, and one if it picks in proportion to 1 / (HALF_AGE + the contact's age in events). Walks that are back
at the source after two steps are dropped. Of the nodes where the others are, the KEPT likeliest count, and
only the BEAM likeliest take a third step. So the work is bounded whatever the degrees are.
"""

import torch
from torch import Tensor

from tncn_dist.model.signals.bags import UNITS, Bag
from tncn_dist.state.history import History

HALF_AGE = 300
KEPT, BEAM = 256, 64


def walks(history: History, src: Tensor, cutoff: Tensor | None) -> tuple[Bag, Bag]:
    """The ends of the two-step and of the three-step walks, each with its two chances."""
    events = history.latest.count(cutoff).view(-1, 1, 1)
    cutoff = None if cutoff is None else cutoff.unsqueeze(1)

    def step(nodes: Tensor, chances: Tensor | float) -> tuple[Tensor, Tensor]:
        """From `nodes` [b, n] with `chances` [b, 2, n] to [b, n * WIDTH] and [b, 2, n * WIDTH]."""
        rows = history.contacts.read(nodes, cutoff)
        filled = rows.is_filled.float()
        weights = torch.stack([filled, filled / rows.ages(events).float().add_(HALF_AGE)], 1)
        total = weights.sum(3).clamp_(min=1e-20)
        weights *= (chances / total).unsqueeze(3)
        return rows.partners().flatten(1), weights.flatten(2)

    second, chances = step(*step(src.unsqueeze(1), UNITS))
    goes_on = (second != src.unsqueeze(1)).unsqueeze(1)
    two = Bag(second, chances.mul_(goes_on).round_()).merged(history.blank)
    # Of equal chances, the lower node's comes first.
    best = two.weights.sum(1).long().argsort(dim=1, descending=True, stable=True)[:, :KEPT]
    two = Bag(two.nodes.gather(1, best), two.weights.gather(2, best.unsqueeze(1).expand(-1, 2, -1)))
    third, onward = step(two.nodes[:, :BEAM], two.weights[:, :, :BEAM])
    return two, Bag(third, onward.round_())
