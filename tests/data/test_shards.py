from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from data_prep.shards import parts
from tests.support import batches, make_shards, random_events
from tncn_dist.data.events import Events
from tncn_dist.data.shards import Shards, padded
from tncn_dist.data.splits import TrainingSplit


@pytest.mark.parametrize(
    ("span", "size"), [(range(3000), 200), (range(123, 2500), 1000), (range(2999, 3000), 7), (range(5, 5), 3)]
)
def test_batches_are_counted_from_the_start_of_the_span(shards, span, size):
    stream, written = Shards(shards), random_events(0, 3000, 120)[span.start : span.stop]
    found = list(stream.events(span, size))
    assert [int(batch.index[0]) for batch in found] == list(span[::size])
    if span:
        events, names = Events.join(found), np.array(stream.nodes()["id"].to_pylist())
        assert names[events.dst].tolist() == [f"n{node}" for node in written.dst]
        np.testing.assert_array_equal(events.t + stream.manifest.first_time, written.t)
        np.testing.assert_array_equal(events.features, written.features)


def test_ragged_negatives_are_padded_with_minus_one():
    lists = pa.array([[9], [1, 2, 3], [], [4]], pa.list_(pa.int32()))
    assert padded(lists[1:]).tolist() == [[1, 2, 3], [-1, -1, -1], [4, -1, -1]]


def test_familiar_events_are_the_same_when_found_in_the_background(shards):
    ahead, plain = (TrainingSplit(Shards(shards), 0.1) for _ in range(2))
    ahead.look_ahead()
    np.testing.assert_array_equal(ahead.familiar, plain.familiar)


@pytest.mark.parametrize("span", [range(500), range(95, 333), range(7, 9), range(100, 100)])
@pytest.mark.parametrize("pages", ["1.0", "2.0"])
def test_any_span_is_read_across_files_of_either_page_version(tmp_path, monkeypatch, span, pages):
    monkeypatch.setattr(parts, "PART_BYTES", 2400)
    monkeypatch.setattr(pq, "write_table", partial(pq.write_table, data_page_version=pages))
    written = random_events(0, 500, 30)
    stream = Shards(make_shards(tmp_path / "shards", written))
    assert len(stream.manifest.events) == 5
    numbers = np.array([int(name[1:]) for name in stream.nodes()["id"].to_pylist()])
    found = zip(stream.events(span, 70), stream.ends(span, 70), strict=True)
    for expected, (events, ends) in zip(batches(written[span.start : span.stop], 70), found, strict=True):
        named = replace(events, src=numbers[events.src], dst=numbers[events.dst], t=events.t + written.t[0])
        np.testing.assert_equal(vars(named), vars(expected))
        np.testing.assert_equal(ends, np.stack([events.src, events.dst], 1))
