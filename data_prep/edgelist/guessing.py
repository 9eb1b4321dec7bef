"""Guessing the role of a column where nobody has named it, for `guess_times` and `guess_nodes`.

A convention proposes: the usual names, or without a header the order source, destination, time. The values
then bear it out, cast doubt on it, or decide where it is silent. A doubt alone never overrules the
convention: it becomes a warning.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from data_prep.edgelist import columns
from data_prep.edgelist.looks import Profile
from data_prep.edgelist.table import InputTable

Option = list[int]  #: The columns of a time, or a source and a destination.
Item = TypeVar("Item")
MOST_COMPARED = 40  #: Columns that are compared in pairs.


@dataclass(frozen=True)
class Guess:
    options: list[Option]  #: The likeliest first.
    is_open: bool = False  #: Whether the user has to choose. Otherwise the first option is taken.
    is_usual: bool = False  #: Whether usual names or a format say so, which is not worth a word.
    doubt: str | None = None  #: What speaks against the option that is taken.


def prefer(items: list[Item], test: Callable[[Item], object]) -> list[Item]:
    return [item for item in items if test(item)] or items


class Guesser:
    """`guesser[index]` is the profile of a column."""

    def __init__(self, table: InputTable) -> None:
        self.table, self.names = table, table.names
        self._profiles: dict[int, Profile] = {}

    def __getitem__(self, index: int) -> Profile:
        if index not in self._profiles:
            self._profiles[index] = Profile(self.table.sample[index])
        return self._profiles[index]

    def shown(self, option: Sequence[int]) -> str:
        return columns.shown(self.table, option, quote=True)
