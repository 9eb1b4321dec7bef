"""The user's ids and the model's node numbers."""

from collections.abc import Sequence

import numpy as np

from tncn_dist.errors import UserError

SOURCE, DESTINATION = "source", "destination"


class NodeIds:
    """In a bipartite graph each side has ids of its own; otherwise both roles share one map."""

    def __init__(self, names: list[str], num_sources: int | None) -> None:
        self.names = names
        first = num_sources or 0
        destinations = dict(zip(names[first:], range(first, len(names)), strict=True))
        sources = dict(zip(names[:first], range(first), strict=True)) if num_sources else destinations
        self._numbers = {SOURCE: sources, DESTINATION: destinations}

    def __len__(self) -> int:
        return len(self.names)

    def destinations(self) -> np.ndarray:
        """Every node that can be a destination, in increasing order."""
        numbers = self._numbers[DESTINATION]
        return np.fromiter(numbers.values(), np.int64, len(numbers))

    def numbers(self, names: Sequence[str], role: str, unknown: str) -> np.ndarray:
        """-1 for an unknown id, if those are allowed."""
        if unknown not in ("error", "new"):
            raise UserError(f"unknown is {unknown!r}: choose 'error' or 'new'")
        known = self._numbers[role]
        numbers = np.fromiter((known.get(name, -1) for name in names), np.int64, len(names))
        if unknown == "error" and (numbers < 0).any():
            raise UserError(
                f"the model knows no {role} {names[int(numbers.argmin())]!r}: add --unknown new "
                "(unknown='new' in Python) to take such ids for nodes without history"
            )
        return numbers

    def add(self, names: Sequence[str], role: str) -> np.ndarray:
        """Number the ids, giving the next free numbers to unknown ones."""
        known = self._numbers[role]
        for name in names:
            if name not in known:
                known[name] = len(self.names)
                self.names.append(name)
        return self.numbers(names, role, "error")

    def are_one_node(self, sources: Sequence[str], destinations: Sequence[str]) -> np.ndarray:
        shared = self._numbers[SOURCE] is self._numbers[DESTINATION]
        return np.array([shared and a == b for a, b in zip(sources, destinations, strict=True)], bool)
