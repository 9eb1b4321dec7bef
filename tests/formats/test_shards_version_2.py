"""Shards with empty splits must open in every later release. Never write the files in `v2/shards-*` again.

Event i of 40 goes from node i % 5 to node i % 7 at time 10 i.
"""

import dataclasses
from pathlib import Path

import pytest

from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.errors import DataError


@pytest.mark.parametrize(
    ("name", "sizes"), [("shards-no-test", [30, 10, 0]), ("shards-train-only", [40, 0, 0])]
)
def test_shards_with_empty_splits(name, sizes):
    shards = Shards(Path(__file__).parent / "v2" / name)
    manifest, ids = shards.manifest, shards.nodes()["id"].to_pylist()
    assert [len(manifest.split(split)) for split in ("train", "val", "test")] == sizes
    events = next(shards.events(range(40), 40))
    rows = [(ids[u], ids[v], t) for u, v, t in zip(events.src, events.dst, events.t, strict=True)]
    assert rows == [(f"n{i % 5}", f"n{i % 7}", 10 * i) for i in range(40)]
    assert sum(map(len, shards.negatives(manifest.split("val"), 4))) == sizes[1]
    with pytest.raises(DataError, match="damaged"):
        Manifest.from_dict(dataclasses.asdict(manifest) | {"format_version": 1}, name)
