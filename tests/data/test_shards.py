import numpy as np
import pyarrow as pa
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
@pytest.mark.parametrize("readers", [1, 3, 8])
def test_readers_decode_each_event_once_between_them(tmp_path, monkeypatch, span, readers):
    monkeypatch.setattr(parts, "PART_BYTES", 2400)
    stream = Shards(make_shards(tmp_path / "shards", random_events(0, 500, 30)))
    assert len(stream.manifest.events) == 5
    whole = next(stream.events(range(500), 500))[span.start : span.stop]
    found = zip(*(stream.shares(span, 70, reader, readers) for reader in range(readers)), strict=True)
    for expected, shares in zip(batches(whole, 70), found, strict=True):
        assert {share.span for share in shares} == {range(expected.first, expected.first + len(expected))}
        runs = sorted((run for share in shares for run in share.runs), key=lambda run: run.first)
        np.testing.assert_equal(vars(Events.join(runs)), vars(expected))
    assert [ends.tolist() for ends in stream.ends(span, 70)] == [
        np.stack([batch.src, batch.dst], 1).tolist() for batch in batches(whole, 70)
    ]
