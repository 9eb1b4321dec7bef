"""A copy of a worker's state, against which two ways of taking one step are compared."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

PIECE = 1 << 22  # elements that are compared at a time
#: For each tensor and each piece of it: the positions that a step changed, and their new values.
Changes = dict[str, list[tuple[Tensor, Tensor]]]


class Backup:
    """The copy stays on the device if there is ample room, and goes to the host if not."""

    def __init__(self, state: Mapping[str, Tensor], device: torch.device) -> None:
        place: torch.device | str = device
        if device.type == "cuda":  # a trial holds an eager step's tensors beside the graph's own
            a_step = torch.cuda.max_memory_allocated(device) - torch.cuda.memory_allocated(device)
            if torch.cuda.mem_get_info(device)[0] < 2 * (a_step + sum(t.nbytes for t in state.values())):
                place = "cpu"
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
        """How the state now differs from the copy."""
        changes: Changes = {}
        for name, pieces in self._pieces.items():
            places = [(live != saved.to(live.device)).nonzero().view(-1) for live, saved in pieces]
            changes[name] = [(at, live[at]) for at, (live, _) in zip(places, pieces, strict=True)]
        return changes

    def first_difference(self, expected: Changes, tolerance: float) -> str | None:
        """The first tensor that has not changed as expected.

        Integers must be equal. Floats may be off by `tolerance` times the size of the expected change.
        """
        for name, pieces in self._pieces.items():
            error = allowed = 0.0
            for (live, saved), (at, values) in zip(pieces, expected[name], strict=True):
                before = saved.to(live.device)
                wanted = before.index_copy(0, at, values)
                if not live.is_floating_point():
                    error += not live.equal(wanted)
                    continue
                error = math.hypot(error, float((live - wanted).norm()))
                rounding = 1e-6 * float(values.norm())
                allowed = math.hypot(allowed, tolerance * float((values - before[at]).norm()) + rounding)
            if not error <= allowed:
                return name
        return None
