"""How a column of attributes becomes features. That is learned from the training split, and stored."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: The most features that one column of categories takes. A model keeps several events for each node.
EVENT_WIDTH, NODE_WIDTH = 32, 64


@dataclass(frozen=True)
class Numbers:
    """A number or a list of numbers. A missing one becomes the mean."""

    name: str
    mean: list[float]
    marks_gaps: bool  #: Whether a last feature is 1 where the value is missing.

    @property
    def width(self) -> int:
        return len(self.mean) + self.marks_gaps

    def apply(self, values: np.ndarray) -> np.ndarray:
        """`values` has NaN where they are missing."""
        gaps = np.isnan(values)
        filled = np.where(gaps, np.array(self.mean, np.float32), values)
        return np.hstack([filled, gaps[:, :1]], dtype=np.float32) if self.marks_gaps else filled


@dataclass(frozen=True)
class Categories:
    """A category, or a set of tags.

    Each of the `values` has a feature that is 0 or 1. All other tags share `code_width` features, to which
    each adds a pattern of signs that follows from its text. So equal tags look alike, even if training never
    saw them, and different ones are nearly orthogonal.
    """

    name: str
    mark: str  #: What parts the tags of a cell.
    values: list[str]
    code_width: int

    @classmethod
    def learn(cls, name: str, mark: str, counts: Mapping[str, int], width: int) -> "Categories":
        """`counts` says how often the training split has each tag. Too many leave half the width to codes."""
        own = width if len(counts) <= width else width // 2
        commonest = sorted(counts, key=lambda tag: (-counts[tag], tag))[:own]
        return cls(name, mark, sorted(commonest), width - own)

    @property
    def width(self) -> int:
        return max(len(self.values) + self.code_width, 1)

    def apply(self, cells: Sequence[Sequence[str]]) -> np.ndarray:
        """A row for each cell's distinct tags."""
        places = {tag: place for place, tag in enumerate(self.values)}
        tags = [tag for cell in cells for tag in cell]
        rows = np.arange(len(cells)).repeat([len(cell) for cell in cells])
        columns = np.fromiter((places.get(tag, -1) for tag in tags), np.int64, len(tags))
        features, is_rare = np.zeros((len(cells), self.width), np.float32), columns < 0
        features[rows[~is_rare], columns[~is_rare]] = 1
        if self.code_width and is_rare.any():
            coded, starts, counts = np.unique(rows[is_rare], return_index=True, return_counts=True)
            sums = np.add.reduceat(
                self._signs(tag for tag in tags if tag not in places), starts, dtype=np.int32
            )
            features[coded, len(self.values) :] = sums / np.sqrt(counts * self.code_width)[:, None]
        return features

    def _signs(self, tags: Iterable[str]) -> np.ndarray:
        digests = b"".join(hashlib.blake2b(tag.encode(), digest_size=8).digest() for tag in tags)
        bits = np.unpackbits(np.frombuffer(digests, np.uint8).reshape(-1, 8), axis=1, count=self.code_width)
        return 2 * bits.astype(np.int8) - 1


Encoding = Numbers | Categories


def all_missing(encodings: Iterable[Encoding]) -> np.ndarray:
    """The features of a row whose cells are all empty."""
    parts = (
        one.apply(np.full((1, len(one.mean)), np.nan, np.float32))
        if isinstance(one, Numbers)
        else one.apply([[]])
        for one in encodings
    )
    return np.hstack(list(parts))[0]


def as_json(encodings: Iterable[Encoding]) -> list[dict[str, Any]]:
    return [dataclasses.asdict(encoding) for encoding in encodings]


def from_json(records: Iterable[Mapping[str, Any]]) -> list[Encoding]:
    return [Numbers(**record) if "mean" in record else Categories(**record) for record in records]


def meaning(records: Iterable[Mapping[str, Any]]) -> list[object]:
    """Equal for two lists of stored encodings whose features mean the same. Empty for bare numbers."""
    found: list[object] = []
    start = 0
    for one in from_json(records):
        if isinstance(one, Categories):
            found.append((start, one.values, one.code_width))
        elif one.marks_gaps:
            found.append(start + len(one.mean))
        start += one.width
    return found
