"""`write_shards` against plain Python."""

import numpy as np
import pyarrow as pa
import pytest

from data_prep.arrays import row_keys
from data_prep.shards import parts, pipeline, statistics
from data_prep.shards.pipeline import write_shards
from data_prep.shards.sorting import EventColumns, SortedEvents
from data_prep.shards.splits import SplitRule, split_by_time
from data_prep.summary import summarise
from tests.data_prep.support import random_events, read_shards, stream_of, vectors
from tncn_dist.errors import DataError, UserError


@pytest.fixture
def small_pieces(monkeypatch):
    """Many runs, blocks and parts from a few hundred events."""
    monkeypatch.setattr(pipeline, "CHUNK_BYTES", 1500)
    monkeypatch.setattr(statistics, "BLOCK_ROWS", 7)
    monkeypatch.setattr(parts, "PART_BYTES", 3000)


@pytest.mark.parametrize("bipartite", [False, True])
@pytest.mark.parametrize("presorted", [False, True])
def test_shards_equal_a_plain_sort_and_numbering(tmp_path, small_pieces, bipartite, presorted):
    src, dst, t, features = random_events(1)
    t = np.sort(t) if presorted else t
    write_shards(stream_of(src, dst, t, features, bipartite=bipartite), tmp_path / "out")
    shards = read_shards(tmp_path / "out")

    order = sorted(range(len(t)), key=t.__getitem__)
    ends = [end for i in order for end in ((0, src[i]), (int(bipartite), dst[i]))]
    nodes = sorted(dict.fromkeys(ends), key=lambda node: node[0])
    assert shards.ids == [str(name) for _, name in nodes]
    assert np.stack([shards.src, shards.dst], 1).ravel().tolist() == [nodes.index(end) for end in ends]
    assert shards.t.tolist() == t[order].tolist()
    np.testing.assert_array_equal(shards.features, features[order].astype(np.float32))

    manifest = shards.manifest
    assert len(manifest.events) > 2 and len(manifest.negatives) > 2
    assert manifest.num_sources == (len(set(src)) if bipartite else None)
    assert (manifest.min_dst, manifest.max_dst) == (shards.dst.min(), shards.dst.max())
    assert (manifest.first_time, manifest.last_time) == (t.min(), t.max())
    assert manifest.last_train_time == shards.t[manifest.train_end - 1]
    train = shards.features[: manifest.train_end].astype(np.float64)
    np.testing.assert_allclose([manifest.edge_mean, manifest.edge_std], [train.mean(0), train.std(0)])

    pairs = list(zip(shards.src, shards.dst, strict=True))
    new_pairs = set(pairs[manifest.val_end :]) - set(pairs[: manifest.val_end])
    assert manifest.summary["surprise_index"] == len(new_pairs) / len(manifest.split("test"))
    assert manifest.summary["duplicates"] == len(t) - len(set(zip(src, dst, t, strict=True))) > 0
    assert manifest.summary["self_loops"] == (0 if bipartite else (src == dst).sum())
    assert manifest.summary["distinct_times"] == len(set(t))
    assert any("not in time order" in note for note in manifest.summary["notes"]) != presorted


def test_shards_do_not_depend_on_chunks_or_on_the_type_of_ids(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 3000)
    events = random_events(2)
    expected = write_shards(stream_of(*events), tmp_path / "whole")
    for chunk_bytes, batch_rows, id_type in [(700, 1, None), (2500, 77, pa.int64()), (900, None, None)]:
        monkeypatch.setattr(pipeline, "CHUNK_BYTES", chunk_bytes)
        stream = stream_of(*events, batch_rows=batch_rows, id_type=id_type)
        assert write_shards(stream, tmp_path / str(chunk_bytes)) == expected


def test_parts_hold_fewer_rows_when_rows_are_wide(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 20_000)
    src, dst, t, _ = random_events(3, nodes=5000)
    manifest = write_shards(stream_of(src, dst, t, np.ones((400, 172))), tmp_path / "out", negatives=500)
    assert manifest.summary["negatives"]["fewest"] == 500
    assert max(part.rows for part in manifest.events) == 20_000 // (16 + 4 * 172)
    assert max(part.rows for part in manifest.negatives) == 20_000 // (4 + 4 * 500)


def test_ids_stay_text_and_times_stay_exact(tmp_path):
    ids = ["NA", "null", "007", "7", "0x1f", "31", "", str(10**15)]
    t = 1_650_000_000 * 10**9 + np.arange(8) * 1001
    write_shards(stream_of(ids, ids, t), tmp_path / "out")
    shards = read_shards(tmp_path / "out")
    assert (shards.ids, shards.t.tolist()) == (ids, t.tolist())


def test_splits_equal_numpy_quantiles():
    rng = np.random.default_rng(0)
    for count in [*range(8, 70), 91, 101, 171, 181]:  # Some put a quantile a rounding away from an event.
        t = rng.choice([-500, 0, 1_650_000_000]) + rng.integers(5 * count, size=count)
        with SortedEvents() as events:
            for piece in np.array_split(t, 3):
                events.add(EventColumns(piece * 0, piece * 0, piece, np.empty((len(piece), 0))))
            splits = split_by_time(events, SplitRule())
        cuts = np.quantile(t, [1 - 0.15 - 0.15, 1 - 0.15])
        assert [splits.train.stop, splits.val.stop] == [(t <= cut).sum() for cut in cuts]


def test_row_keys_keep_the_order_of_rows_too_wide_for_64_bits():
    rows = np.random.default_rng(0).choice([-(2**62), 0, 5, 2**62], (200, 3))
    ranks = np.unique(row_keys(*rows.T), return_inverse=True)[1]
    assert ranks.tolist() == np.unique(rows, axis=0, return_inverse=True)[1].ravel().tolist()


def test_node_features_follow_the_numbering(tmp_path):
    table = pa.table({"id": ["c", "unused", "a"], "features": vectors([[3, 30], [9, 9], [1, 10]])})
    write_shards(
        stream_of(list("abc" * 4), list("bca" * 4), range(12), node_features=table), tmp_path / "out"
    )
    shards = read_shards(tmp_path / "out")
    assert shards.node_features.tolist() == [[1, 10], [0, 0], [3, 30]]
    assert "get zeros: 1 of 3" in shards.manifest.summary["notes"][0]


@pytest.mark.parametrize(
    ("ids", "values", "message"),
    [("aa", [1, 2], "more than one row for node a"), ("ab", [1, np.inf], "node b")],
)
def test_bad_node_features_name_the_node(tmp_path, ids, values, message):
    table = pa.table({"id": list(ids), "features": vectors(np.array(values)[:, None])})
    with pytest.raises(DataError, match=message):
        write_shards(
            stream_of(list("ab" * 6), list("ba" * 6), range(12), node_features=table), tmp_path / "out"
        )


@pytest.mark.parametrize(
    ("t", "message"),
    [
        ([], r"too few events \(0\)"),
        ([1, 2], r"too few events \(2\)"),
        ([1, 2, 3], "validation split would be empty, because 3 events are too few"),
        ([5] * 20, "only one time"),
        ([5, 6] * 10, "only two distinct times"),
        (
            [1, 2, *[3] * 17, 4],
            "validation split would be empty, because 17 of the 20 events share the time 3",
        ),
        ([*range(15), *[20] * 5], "test split would be empty, because 5 of the 20"),
        ([-(2**63), 0, 1, 2**63 - 1], "does not fit in 64 bits"),
        ([1, None, 3], "event 2 of sample has no value for t"),
    ],
)
def test_unusable_times_name_the_cause_and_leave_nothing(tmp_path, t, message):
    ids = np.arange(len(t))
    with pytest.raises(DataError, match=message):
        write_shards(stream_of(ids, ids + 1, t), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_nan_feature_names_its_event(tmp_path, small_pieces):
    src, dst, t, features = random_events(4)
    features[250, 1] = np.nan
    with pytest.raises(DataError, match="feature 2 of event 251 of sample is nan"):
        write_shards(stream_of(src, dst, t, features), tmp_path / "out")


@pytest.mark.parametrize(
    "setting",
    [{"negatives": 0}, {"seed": -1}, {"val_fraction": -1}, {"test_fraction": 0.9}, {"val_fraction": np.nan}],
)
def test_bad_settings_are_refused(tmp_path, setting):
    with pytest.raises(UserError, match="must"):
        write_shards(stream_of(*random_events(5)), tmp_path / "out", **setting)


def test_the_summary_shows_what_the_reader_learnt_while_reading(tmp_path):
    stream = stream_of(*random_events(6), time_unit="s")

    def reading(batches):
        yield from batches
        stream.source["columns"] = {"src": "from", "features": ["x", "y"]}
        stream.notes.append("Two comment lines were skipped.")

    stream.batches = reading(stream.batches)
    text = summarise(write_shards(stream, tmp_path / "out", val_fraction=0.25, test_fraction=0.25), "out")
    for expected in ("src: from; features: x, y", "Two comment lines", "2022-04-15 05:20", "surprise", "400"):
        assert expected in text


def test_ids_that_never_change_sides_give_the_shards_of_a_bipartite_graph(tmp_path):
    rng = np.random.default_rng(0)
    events = (
        [f"u{n}" for n in rng.integers(0, 20, 200)],
        [f"p{n}" for n in rng.integers(0, 9, 200)],
        rng.permutation(200),
    )
    found, told, denied = (
        write_shards(stream_of(*events, bipartite=b), tmp_path / str(b)) for b in (None, True, False)
    )
    assert (found.fingerprint, found.num_sources, found.min_dst) == (told.fingerprint, 20, 20)
    assert denied.num_sources is None
