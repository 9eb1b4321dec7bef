"""Columns that only look like lists of ids, times of day, splits or negatives."""

import pickle

import pandas as pd
import pytest

from data_prep.edgelist.model_input import read_events
from data_prep.prepare import prepare
from tests.data_prep.support import read_shards
from tncn_dist.errors import DataError, UserError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
ROWS = range(200)
EVENTS = pd.DataFrame({"user": [f"u{i % 20}" for i in ROWS], "item": [i % 25 for i in ROWS], "time": ROWS})
DAYS = EVENTS.drop(columns="time").assign(date=[f"2025-03-{10 + i // 20}" for i in ROWS])
SPLITS = ["train"] * 100 + ["val"] * 50 + ["test"] * 50


@pytest.fixture
def prepared(tmp_path):
    return lambda source, **options: prepare(source, tmp_path / "out", overwrite=True, **options)[0]


@pytest.mark.parametrize(
    "form",
    [
        "Support <a{0}@b.org>",
        "GET /@user{0} HTTP/1.1",
        "https://example.org/@40.{0},-74.0,12z",
        "Order #{0}",
        "[40.{0}, -74.5]",
        '{{"id": {0}, "kind": "x"}}',
    ],
)
def test_one_id_with_an_address_or_brackets_stays_whole(read, form):
    ids = [form.format(i % 60) for i in ROWS]
    assert [row[1] for row in read(EVENTS.assign(item=ids)).rows] == ids


def test_places_whose_parts_stand_alone_stay_whole(prepared):
    places = ["London, Ontario", "Paris, Texas", "Athens, Georgia"]
    places += ", ".join(places).split(", ")
    manifest = prepared(EVENTS.assign(item=[places[i % 9] for i in ROWS]))
    assert manifest.num_events == 200 and "--id-separator" in manifest.summary["warnings"][0]


def test_lists_with_two_marks_are_warned_of(prepared):
    cells = [f"a{i % 7}@b.org{',;'[i % 2]} c{i % 9}@d.org" for i in ROWS]
    assert "one mark" in prepared(EVENTS.assign(item=cells)).summary["warnings"][0]


@pytest.mark.parametrize(
    "others",
    [
        {"return_date": "2025-04-01", "return_time": [f"{8 + i * 7 % 12}:{i % 60:02}" for i in ROWS]},
        {"watch_time": [f"00:{i * 37 % 60:02}:10" for i in ROWS]},
        {"Dauer": [f"{i * 5 % 12}:{i % 60:02}" for i in ROWS]},
        {"result": [f"{10 + i * 7 % 19}:21" for i in ROWS]},
        {"opens": ["09:00", "10:00"] * 100},
    ],
    ids=lambda others: list(others)[-1],
)
def test_a_clock_of_something_else_is_not_joined(prepared, others):
    manifest = prepared(DAYS.assign(**others))
    assert manifest.summary["distinct_times"] == 10 and "whole days" in manifest.summary["warnings"][0]


def test_ids_are_no_times_of_day(read):
    frame = DAYS.assign(item=[f"{1 + i % 14}{i % 53:02}" for i in ROWS])
    assert (
        len(set(read(frame).t)) == len(set(read(frame.rename(columns={"item": "room"}), dst="room").t)) == 10
    )


def test_days_of_birth_do_not_displace_a_running_time(read):
    frame = EVENTS.rename(columns={"time": "step"}).assign(born=[f"19{60 + i * 17 % 40}0312" for i in ROWS])
    assert read(frame).t == list(ROWS)


def test_words_for_splits_in_other_columns_hide_nothing(prepared, tmp_path):
    assert prepared(EVENTS.assign(mode="train", part=SPLITS)).train_end == 100
    for name, rows in EVENTS.assign(env="dev").groupby(pd.Series(SPLITS)):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    assert prepared(str(tmp_path / "*.csv")).train_end == 100
    vehicles = ["train" if i < 60 else f"bus{i % 25}" for i in ROWS]
    frame = EVENTS.assign(item=vehicles).rename(columns={"user": "person", "item": "vehicle"})
    assert prepared(frame).num_nodes == 46
    with pytest.raises(UserError, match="holds lists"):
        prepared(EVENTS.assign(part=[[1]] * 200), split="part")


@pytest.mark.parametrize(
    ("other", "name", "count"),
    [
        ("row", "candidates", 2),
        ("num_negatives", "negatives", 2),
        ("neg_user", "neg_item", 1),
        ("label", "other", 1),
    ],
)
def test_other_columns_of_a_file_of_negatives_are_left_out(prepared, tmp_path, other, name, count):
    lists = [[str((i + step) % 25) for step in range(1, count + 1)] for i in ROWS[140:]]
    given = EVENTS[140:].assign(**{other: 2, name: list(map(" ".join, lists))})
    assert other in prepared(EVENTS, negatives_from=given).summary["warnings"][0]
    found = read_shards(tmp_path / "out")
    assert [[found.ids[node] for node in own] for own in found.negatives] == lists


def test_a_user_is_not_told_to_delete_their_pickle(prepared, tmp_path):
    (tmp_path / "own.pkl").write_bytes(pickle.dumps({("a", "b", 1): ["c"]}))
    with pytest.raises(DataError, match="whole numbers") as error:
        prepared(EVENTS, negatives_from=tmp_path / "own.pkl")
    assert "delete its" not in str(error.value)


@pytest.mark.parametrize(
    ("cells", "newer", "expected"),
    [(["1.5,2.5", None], "8,6", [8, 6, 0]), ([["a"], ["b", "c"]], "['a', 'c']", [1, 0, 1])],
)
def test_a_newer_list_in_text_is_read_as_in_training(prepared, cells, newer, expected):
    manifest = prepared(EVENTS.assign(x=cells * 100), features="x")
    assert read_events(EVENTS[-1:].assign(x=newer), manifest)["features"].to_pylist() == [expected]


def test_later_splits_do_not_turn_categories_into_tags(prepared):
    manifest = prepared(EVENTS.assign(x=["a,b", "c,d"] * 70 + ["a,d", "c,b"] * 30), features="x")
    assert manifest.source["features"][0]["values"] == ["a,b", "c,d"]


def test_a_label_named_like_the_destinations_holds_no_ids(prepared):
    nodes = pd.DataFrame({"name": range(25), "target": [i % 2 for i in range(25)]})
    frame = EVENTS.assign(user=EVENTS.time % 20).rename(columns={"user": "source", "item": "target"})
    assert prepared(frame, node_features=nodes).node_dim == 1
