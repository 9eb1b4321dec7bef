"""The files, sheets and rows of an input that were passed over, so that the user gets to see them."""

SHOWN = 20  #: Names for each reason.


class LeftOut:
    def __init__(self) -> None:
        self._found: dict[str, dict[str, int]] = {}

    def add(self, what: str, reason: str, size: int = 0) -> None:
        """Adding a thing again, as a second pass does, changes nothing. The largest are named first."""
        self._found.setdefault(reason, {})[what] = size

    def update(self, other: "LeftOut") -> None:
        for reason, found in other._found.items():
            self._found.setdefault(reason, {}).update(found)

    def take_back(self, name: str) -> None:
        """A file of this name was read after all."""
        for found in self._found.values():
            for what in [what for what in found if what.rpartition("/")[2] == name]:
                del found[what]

    def sentences(self) -> list[str]:
        return [f"{_some(found)}: {reason}." for reason, found in self._found.items() if found]


def _some(sizes: dict[str, int]) -> str:
    names = sorted(sizes, key=lambda name: -sizes[name])
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:SHOWN])
    return shown + (f" and {len(names) - SHOWN:,} more" if len(names) > SHOWN else "")
