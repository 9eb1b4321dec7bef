"""TGB's data sets against py-tgb's own loader."""

import datetime
import pickle
import time

import numpy as np
import pytest
from tgb.utils.info import DATA_URL_DICT

from data_prep.shards import pipeline
from data_prep.tgb_data import layouts, official, prepare_dataset
from data_prep.tgb_data.catalogue import LAYOUTS
from tests.data_prep import support
from tncn_dist.errors import DataError


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(layouts, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(pipeline, "CHUNK_BYTES", 5000)
    monkeypatch.setattr(official, "CHUNK_VALUES", 40)


def test_every_data_set_of_py_tgb_is_known():
    assert {f"tgbl-{name}" for name in LAYOUTS} == {
        name for name in DATA_URL_DICT if name.startswith("tgbl-")
    }


@pytest.mark.parametrize(
    ("name", "shuffled"),
    [*((name, False) for name in LAYOUTS), ("comment", True), ("flight", True), ("wiki", True)],
)
def test_shards_equal_py_tgb(tmp_path, name, shuffled):
    support.write_download(name, tmp_path, shuffled=shuffled)
    prepare_dataset(f"tgbl-{name}" if shuffled else name, tmp_path / "out", tmp_path)
    shards = support.read_shards(tmp_path / "out")
    support.assert_equal_to_py_tgb(shards, support.py_tgb(name, tmp_path))
    if LAYOUTS[name] == "jodie":
        assert shards.manifest.num_sources == 22
        assert shards.ids == [str(number) for number in range(22)] * 2
    else:
        assert {"NA", "null", "007", "7", "0x1f", ""} <= set(shards.ids)


@pytest.mark.parametrize("fault", ["absent", "empty"])
def test_an_event_without_negatives_is_named_with_the_likely_cause(tmp_path, fault):
    path = support.write_download("coin", tmp_path).negatives("test")
    negatives = pickle.loads(path.read_bytes())
    key, _ = negatives.popitem()
    path.write_bytes(pickle.dumps(negatives | ({key: np.array([])} if fault == "empty" else {})))
    message = "no negatives for event 299 .source {}, destination {}, time {}.*different versions"
    with pytest.raises(DataError, match=message.format(*key)):
        prepare_dataset("coin", tmp_path / "out", tmp_path)
    assert not (tmp_path / "out").exists()


def test_a_negative_that_is_no_node_is_refused(tmp_path):
    path = support.write_download("coin", tmp_path).negatives("val")
    path.write_bytes(pickle.dumps(dict.fromkeys(pickle.loads(path.read_bytes()), np.array([33]))))
    with pytest.raises(DataError, match="names node 33, but there are 33 nodes"):
        prepare_dataset("coin", tmp_path / "out", tmp_path)


def test_missing_pickles_can_be_replaced_by_drawn_negatives(tmp_path):
    support.write_edge_list("review", tmp_path)
    with pytest.raises(DataError, match=r"val_ns_v2.pkl is missing.*--negatives"):
        prepare_dataset("review", tmp_path / "out", tmp_path)
    summary = prepare_dataset("review", tmp_path / "out", tmp_path, negatives=5).summary
    assert summary["negatives"] == {"kind": "drawn", "seed": 42, "fewest": 5, "most": 5}
    assert "not TGB's" in summary["notes"][0]


@pytest.mark.parametrize(
    ("name", "tail", "message"),
    [
        ("comment", "1650000200,a", "Row #302.*Expected 5 columns"),
        ("comment", "soon,a,b,1,1\n", "Row #302.*'soon'"),
        ("coin", "1650000200,a,b,\n", "Row #302"),
        ("coin", "1650000200,a,b,-1\n", "feature 1 of event 301 .* is nan"),
        ("flight", "1650000200,a,b,NINECHARS,\n", "'NINECHARS' is longer"),
        ("uci", "1.5,2,1650000200,0\n", "1.5"),
        ("uci", "1000000000000000,2,1650000200,0\n", "has node 1000000000000000"),
    ],
)
def test_a_bad_row_is_named(tmp_path, name, tail, message):
    with support.write_edge_list(name, tmp_path).edges.open("a") as file:
        file.write(tail)
    with pytest.raises(DataError, match=message):
        prepare_dataset(name, tmp_path / "out", tmp_path, negatives=5)


@pytest.mark.parametrize(
    ("text", "message"), [("", "no events"), ("a,b\n", "no events"), ("a\n1,2\n", "2 columns")]
)
def test_a_file_of_another_kind_is_named(tmp_path, text, message):
    support.write_edge_list("coin", tmp_path).edges.write_text(text)
    with pytest.raises(DataError, match=message):
        prepare_dataset("coin", tmp_path / "out", tmp_path, negatives=5)


@pytest.fixture
def set_zone(monkeypatch):
    def set_zone(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    yield set_zone
    monkeypatch.undo()
    time.tzset()


def test_dates_are_utc_in_every_zone_and_other_keys_fail_with_the_cause(tmp_path, set_zone):
    dataset = support.write_edge_list("flight", tmp_path)
    days = [datetime.datetime(2020, 3, day, tzinfo=datetime.UTC) for day in range(1, 21)]
    support.write_csv(dataset.edges, list("abcde"), [[f"{day:%F}", "NA", "007", "X1", ""] for day in days])

    def write_negatives(hours_west):
        keys = [(0, 1, int(day.timestamp()) + 3600 * hours_west) for day in days]
        for split in ("val", "test"):
            dataset.negatives(split).write_bytes(pickle.dumps({key: [0] for key in keys}))

    write_negatives(hours_west=0)
    manifests = []
    for zone in ("UTC0", "EST5EDT", "JST-9"):
        set_zone(zone)
        manifests.append(prepare_dataset("flight", tmp_path / zone, tmp_path))
    assert manifests[0] == manifests[1] == manifests[2]
    assert manifests[0].first_time == days[0].timestamp()

    write_negatives(hours_west=5)
    with pytest.raises(DataError, match=r"no negatives for event 14.*another time zone"):
        prepare_dataset("flight", tmp_path / "out", tmp_path)
