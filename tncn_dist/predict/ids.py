"""The user's ids and the model's node numbers."""

from collections.abc import Sequence

import numpy as np

from data_prep.edgelist.ids import are_whole_numbers, normal_id, plain_spaces
from tncn_dist.errors import UserError

SOURCE, DESTINATION = "source", "destination"


class NodeIds:
    """In a bipartite graph each side has ids of its own; otherwise both roles share one map.

    Every method takes ids in any spelling that the rule for ids allows: 501 finds the node stored as 501.0.
    """

    def __init__(self, names: list[str], num_sources: int | None) -> None:
        self.names = names
        first = num_sources or 0
        destinations = dict(zip(names[first:], range(first, len(names)), strict=True))
        sources = dict(zip(names[:first], range(first), strict=True)) if num_sources else destinations
        self._numbers = {SOURCE: sources, DESTINATION: destinations}
        self._floats: dict[str, dict[str, str] | None] = {}
        self._listed: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_bipartite(self) -> bool:
        return self._numbers[SOURCE] is not self._numbers[DESTINATION]

    def everyone(self, role: str) -> np.ndarray:
        """Every node that can have the role, in increasing order."""
        numbers, listed = self._numbers[role], self._listed.get(role, np.zeros(0, np.int64))
        newest = np.fromiter(reversed(numbers.values()), np.int64, len(numbers) - len(listed))
        self._listed[role] = np.concatenate([listed, newest[::-1]]) if len(newest) else listed
        return self._listed[role]

    def role_of(self, node: int) -> str:
        return DESTINATION if self._numbers[DESTINATION].get(self.names[node]) == node else SOURCE

    def append(self, name: str, role: str) -> None:
        """Give an id, spelled as it is to be stored, the next free number."""
        self._numbers[role][name] = len(self.names)
        self.names.append(name)

    def as_stored(self, names: Sequence[str], role: str) -> list[str]:
        """Each id as the model spells it, or will once it is added."""
        known = self._numbers[role]
        if all(name in known for name in names):
            return list(names)
        # Shards of early releases kept no-break spaces, so the id as it was given comes first.
        names = [name if name in known else plain_spaces(name) for name in names]
        if (floats := self._stored_as_floats(role)) is None:
            return names
        plain = (name if name in known else normal_id(name, whole=True) for name in names)
        return [name if name in known else floats.get(name, name) for name in plain]

    def _stored_as_floats(self, role: str) -> dict[str, str] | None:
        """From 501 to 501.0, for shards that kept such ids. None unless the role's ids are whole numbers."""
        role = DESTINATION if self._numbers[SOURCE] is self._numbers[DESTINATION] else role
        if role not in self._floats:
            names = list(self._numbers[role])
            floats = (name for name in names if "." in name or "," in name)
            whole = are_whole_numbers(names)
            self._floats[role] = {normal_id(name, whole=True): name for name in floats} if whole else None
        return self._floats[role]

    def numbers(self, names: Sequence[str], role: str, unknown: str) -> np.ndarray:
        """-1 for an unknown id, if those are allowed."""
        if unknown not in ("error", "new"):
            raise UserError(f"unknown is {unknown!r}: choose 'error' or 'new'")
        known = self._numbers[role]
        numbers = np.fromiter(
            (known.get(name, -1) for name in self.as_stored(names, role)), np.int64, len(names)
        )
        if unknown == "error" and (numbers < 0).any():
            raise UserError(
                f"the model knows no {role} {names[int(numbers.argmin())]!r}: add --unknown new "
                "(unknown='new' in Python) to take such ids for nodes without history"
            )
        return numbers

    def add(self, names: Sequence[str], role: str) -> np.ndarray:
        """Number the ids, giving the next free numbers to unknown ones."""
        known = self._numbers[role]
        for name in self.as_stored(names, role):
            if name not in known:
                self.append(name, role)
        return self.numbers(names, role, "error")

    def are_one_node(self, sources: Sequence[str], destinations: Sequence[str]) -> np.ndarray:
        shared = not self.is_bipartite
        pairs = zip(self.as_stored(sources, SOURCE), self.as_stored(destinations, DESTINATION), strict=True)
        return np.array([shared and a == b for a, b in pairs], bool)
