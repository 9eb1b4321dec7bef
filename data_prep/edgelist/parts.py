"""Several files as one table. Folders named like `year=2024`, as Hive and Spark write them, add columns."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

import pyarrow as pa

from data_prep.edgelist.files import File
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, listing, spelling
from tncn_dist.errors import DataError

_SAME_ROWS = 10


def partition_of(file: File) -> dict[str, str]:
    """The keys and values in the names of the folders right above a file."""
    folders = itertools.takewhile(lambda name: "=" in name[1:], reversed(file.path.split("/")[:-1]))
    pairs = (name.replace("__HIVE_DEFAULT_PARTITION__", "").split("=", 1) for name in folders)
    return {unquote(key): unquote(value).strip() for key, value in reversed(list(pairs))}


class _Part:
    def __init__(self, table: InputTable, first: InputTable) -> None:
        assert table.file is not None
        self.table = table
        # A file that was cut into pieces has its header in the first one only.
        is_piece = not table.has_header and len(table.names) == len(first.names)
        own = first.names if is_piece else table.names
        held = set(map(spelling, own))
        self.constants = {k: v for k, v in partition_of(table.file).items() if spelling(k) not in held}
        self.names = [*own, *self.constants]
        seen: Counter[str] = Counter()
        self.positions: dict[tuple[str, int], int] = {}  # By spelling, and by rank among columns so spelled.
        for index, name in enumerate(map(spelling, self.names)):
            self.positions[name, seen[name]] = index
            seen[name] += 1

    def sample(self, index: int) -> list[str]:
        own = self.table.sample
        return own[index] if index < len(own) else [self.constants[self.names[index]]] * len(own[0])

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        stored = [index for index in indices if index < len(self.table.names)]
        for columns in self.table.chunks(stored or [0]):
            found, model = dict(zip(stored, columns, strict=False)), columns[0]
            for index in set(indices) - set(stored):
                values = pa.repeat(self.constants[self.names[index]], len(model.places))
                found[index] = Column(values, self.names[index], model.origin, model.places, model.lines)
            yield [found[index] for index in indices]


class PartsTable(InputTable):
    """Columns are matched by name. One that only some of the parts have is left out."""

    def __init__(self, label: str, tables: Sequence[InputTable]) -> None:
        first = tables[0]
        super().__init__(label, first.kind)
        self._parts = [_Part(table, first) for table in tables]
        fewest = min(self._parts, key=lambda part: len(part.positions))
        for part in self._parts:
            by_name = part.table.has_header and fewest.table.has_header
            ours, theirs = part.positions.keys(), fewest.positions.keys()
            if not (ours >= theirs if by_name else ours == theirs):
                raise DataError(
                    f"{label} holds different tables: {fewest.table.label} has the columns "
                    f"{listing(fewest.names)}, and {part.table.label} has {listing(part.names)}. "
                    f"{choose_among([table.label for table in tables])}"
                )
        self._keys = [key for key in self._parts[0].positions if key in fewest.positions]
        leading = [self._parts[0].positions[key] for key in self._keys]
        self.names = [self._parts[0].names[index] for index in leading]
        self.lists = {place for place, index in enumerate(leading) if index in first.lists}
        self.has_header, self.preamble = first.has_header, first.preamble
        self.encoding, self.delimiter = first.encoding, first.delimiter
        self.file = first.file if len(tables) == 1 else None
        self.sample = [[] for _ in self._keys]
        for part in self._parts:
            part.table.skipped = self.skipped
            for cells, key in zip(self.sample, self._keys, strict=True):
                cells += part.sample(part.positions[key])[: SAMPLE_ROWS - len(cells)]
            self.notes |= part.table.notes
        self.parts = [table.label for table in tables]
        self._check_copies(tables)
        if len(tables) > 1:
            self.notes["parts"] = f"Read {len(tables):,} parts, from {first.label} to {tables[-1].label}."

    def _check_copies(self, tables: Sequence[InputTable]) -> None:
        """A copy under another name, or a part beside the whole, begins with the same rows."""
        seen: dict[object, InputTable] = {}
        for part, table in zip(self._parts, tables, strict=True):
            top = tuple(tuple(part.sample(part.positions[key])[:_SAME_ROWS]) for key in self._keys)
            if len(top[0]) == _SAME_ROWS and (twin := seen.setdefault(top, table)) is not table:
                self.doubts["copies"] = (
                    f"{twin.label} and {table.label} begin with the same rows. If one is a copy, its events "
                    "count twice: name the others, or choose them with a glob."
                )

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        for part in self._parts:
            yield from part.chunks([part.positions[self._keys[index]] for index in indices])
        self.counts = sum((part.table.counts for part in self._parts), Counter())


def choose_among(labels: Sequence[str]) -> str:
    more = ", ..." if len(labels) > 12 else ""
    return f"Name one of {', '.join(map(repr, labels[:12]))}{more}, or choose the parts with a glob"
