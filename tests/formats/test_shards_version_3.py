"""Shards with encoded attributes must open in every later release. Never write the files in `v3` again.

Event i of 80 goes from user i % 5 to item i % 7 at time 10 i. Its `amount` is i, or missing if i % 10 is 3,
and its `tags` are `all` and `t` followed by i % 40. Items 0 to 7 have a `colour`. The last 20 events are the
test, and there is no validation split.
"""

import dataclasses
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from data_prep.edgelist.model_input import read_events_and_nodes
from data_prep.edgelist.options import ReadOptions
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.errors import DataError

FOLDER = Path(__file__).parent / "v3" / "shards-attributes"
EVENTS = pa.Table.from_pylist(
    [
        {
            "user": i % 5,
            "item": i % 7,
            "time": 10 * i,
            "amount": None if i % 10 == 3 else i,
            "tags": f"all|t{i % 40}",
        }
        for i in range(80)
    ]
)
ITEMS = pa.table({"item": range(8), "colour": ["red", "blue"] * 4})


def test_a_test_without_validation_and_a_node_without_events():
    shards = Shards(FOLDER)
    manifest = shards.manifest
    assert [len(manifest.split(split)) for split in ("train", "val", "test")] == [60, 0, 20]
    assert sum(map(len, shards.negatives(manifest.split("test"), 4))) == 20
    assert shards.nodes()["id"].to_pylist() == list("0123401234567")
    assert shards.node_features().tolist() == [[0, 0]] * 5 + [[0, 1], [1, 0]] * 4
    with pytest.raises(DataError, match="damaged"):
        Manifest.from_dict(dataclasses.asdict(manifest) | {"format_version": 2}, FOLDER)


def test_the_stored_encodings_still_give_the_stored_features():
    shards = Shards(FOLDER)
    events, (items,) = read_events_and_nodes(EVENTS, shards.manifest, ReadOptions(destination_features=ITEMS))
    stored = next(shards.events(range(80), 80)).features
    assert stored.shape == (80, 34) and stored[3, 1] == 1 and stored[4, :3].tolist() == [4, 0, 1]
    np.testing.assert_array_equal(events["features"].to_pylist(), stored)
    np.testing.assert_array_equal(items.rows, shards.node_features()[5:])
