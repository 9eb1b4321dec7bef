"""The manifest of a shard folder, and the schemas of the files that it lists (docs/formats.md)."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from tncn_dist.data.storage import Folder, check_version
from tncn_dist.errors import DataError

FORMAT_VERSION = 3
MANIFEST = "manifest.json"
SKIPPED_ROWS = "skipped-rows.csv"  #: What --skip-bad-rows left out. It is for people: nothing reads it.
MAX_NODES = 2**31 - 2
NEGATIVES_SCHEMA = pa.schema([("negatives", pa.list_(pa.int32()))])


def version_needed(has_val: bool, has_test: bool, is_encoded: bool = False) -> int:
    """Shards are written as the lowest version that holds them, so that more releases open them.

    Version 2 allows no test split. Version 3 allows a test without validation, and encoded attributes.
    """
    return 3 if is_encoded or has_test > has_val else 1 if has_test else 2


def _features(width: int) -> list[tuple[str, pa.DataType]]:
    return [("features", pa.list_(pa.float32(), width))] if width else []


def event_schema(edge_dim: int) -> pa.Schema:
    return pa.schema([("src", pa.int32()), ("dst", pa.int32()), ("t", pa.int64()), *_features(edge_dim)])


def node_schema(node_dim: int) -> pa.Schema:
    """Row i is node i, and `id` is the user's own name for it."""
    return pa.schema([("id", pa.string()), *_features(node_dim)])


@dataclass(frozen=True)
class Part:
    """One Parquet file. A reader holds it in memory whole, so it stays within some tens of MB."""

    path: str  #: Relative to the shard folder.
    rows: int
    crc32: int  #: `storage.checksum` of the file's bytes.


@dataclass(frozen=True)
class Manifest:
    """What a shard folder holds. Events are numbered from 0 in time order."""

    name: str
    num_events: int
    num_nodes: int
    edge_dim: int
    node_dim: int
    train_end: int  #: Events [0, train_end) are the training split.
    #: Events [train_end, val_end) are the validation split, and the rest is the test split. Either may
    #: be empty.
    val_end: int
    time_unit: str  #: "s", "ms", "us" or "ns" where it is known, else "ticks".
    first_time: int
    last_train_time: int
    last_time: int
    min_dst: int  #: The smallest and the largest destination: uniform negatives are drawn between them.
    max_dst: int
    #: In a bipartite graph, nodes [0, num_sources) are sources and the rest destinations, and one id may
    #: name a node on each side. None where there is one range of ids.
    num_sources: int | None
    edge_mean: list[float]  #: Of each edge feature, over the training split alone.
    edge_std: list[float]
    events: list[Part]
    negatives: list[Part]  #: One row for each event from `train_end` on, in event order.
    nodes: list[Part]
    source: dict[str, Any] = field(default_factory=dict)  #: How the raw input was read.
    summary: dict[str, Any] = field(default_factory=dict)  #: Duplicates, surprise index and the like.
    format_version: int = 1

    def split(self, name: str) -> range:
        """The events of "train", "val" or "test"."""
        bounds = (0, self.train_end, self.val_end, self.num_events)
        index = ("train", "val", "test").index(name)
        return range(bounds[index], bounds[index + 1])

    @property
    def fingerprint(self) -> str:
        """Tells one prepared stream from another, wherever its folder lies."""
        parts = [(part.rows, part.crc32) for part in (*self.events, *self.negatives, *self.nodes)]
        return hashlib.sha256(json.dumps([self.train_end, self.val_end, parts]).encode()).hexdigest()[:16]

    def save(self, folder: Folder) -> None:
        folder.write_json(MANIFEST, dataclasses.asdict(self))

    @classmethod
    def load(cls, folder: Folder) -> "Manifest":
        if not folder.has(MANIFEST):
            raise DataError(f"{folder} holds no {MANIFEST}: make the shards with `tncn prepare`")
        return cls.from_dict(folder.read_json(MANIFEST), folder / MANIFEST)

    @classmethod
    def from_dict(cls, content: dict[str, Any], where: object) -> "Manifest":
        check_version(content, FORMAT_VERSION, where)
        try:
            parts = {key: [Part(**part) for part in content[key]] for key in ("events", "negatives", "nodes")}
            manifest = cls(**{**content, **parts})
            rows = [sum(part.rows for part in files) for files in parts.values()]
            whole = rows == [
                manifest.num_events,
                manifest.num_events - manifest.train_end,
                manifest.num_nodes,
            ]
            has_val, has_test = (bool(manifest.split(name)) for name in ("val", "test"))
            whole = whole and 0 < manifest.train_end <= manifest.val_end <= manifest.num_events
            whole = whole and manifest.format_version >= version_needed(has_val, has_test)
        except (KeyError, TypeError) as error:
            raise DataError(f"{where} is damaged: {error}") from None
        if not whole:
            raise DataError(f"{where} is damaged: its counts do not add up")
        return manifest
