"""A copy of a worker's state, against which two ways of taking one step are compared."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

PIECE = 1 << 22  # elements that are compared at a time
#: For each tensor and each piece of it: the positions that a step changed, and their new values.
Changes = dict[str, list[tuple[Tensor, Tensor]]]


class Backup:
    def __init__(self, state: Mapping[str, Tensor], place: torch.device) -> None:
        """The copy lies on the device `place`."""
        self._pieces = {
            name: [(piece, piece.to(place, copy=True)) for piece in tensor.detach().view(-1).split(PIECE)]
            for name, tensor in state.items()
            if tensor.numel()
        }

    def restore(self) -> None:
        for pieces in self._pieces.values():
            for live, saved in pieces:
                live.copy_(saved)

    def changes(self) -> Changes:
        """How the state now differs from the copy. The result lies on the host."""
        changes: Changes = {name: [] for name in self._pieces}
        for name, pieces in self._pieces.items():
            for live, saved in pieces:
                before = saved.to(live.device)
                at = (live[:0] if live.equal(before) else live != before).nonzero().view(-1)
                changes[name].append((at.int().cpu(), live[at].cpu()))
        return changes

    def first_difference(self, other: Changes, tolerance: float) -> str | None:
        """The first tensor of the state that has not changed as it did in the `other` step.

        Integers must be equal. Floats may be off by `tolerance` times the size of their change.
        """
        for name, pieces in self._pieces.items():
            error = allowed = 0.0
            for (live, saved), (at, values) in zip(pieces, other[name], strict=True):
                before = saved.to(live.device)
                theirs = before.index_copy(0, at.to(live.device, torch.int64), values.to(live.device))
                if not live.equal(theirs):
                    if not live.is_floating_point():
                        return name
                    error = math.hypot(error, float((live - theirs).norm()))
            for live, saved in pieces if error else ():
                before = saved.to(live.device)
                rounding = 1e-6 * float((live * (live != before)).norm())
                allowed = math.hypot(allowed, tolerance * float((live - before).norm()) + rounding)
            if not error <= allowed:
                return name
        return None
