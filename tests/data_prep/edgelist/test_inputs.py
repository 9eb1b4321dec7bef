"""The made-up files in `tests/data_prep/inputs`, each in the shape of a public file that was once misread."""

import datetime as dt
from pathlib import Path

import pyarrow as pa
import pytest

import tncn_dist
from data_prep.edgelist.model_times import format_time
from data_prep.prepare import prepare
from data_prep.summary import summarise
from tncn_dist.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
INPUTS = Path(__file__).parents[1] / "inputs"


@pytest.fixture
def prepared(tmp_path):
    return lambda name, **options: prepare(INPUTS / name, tmp_path / name, overwrite=True, **options)[0]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("time-first.dat", {}, {"num_nodes": 20, "first_time": 20}),
        ("checkins.tsv", {}, {"num_nodes": 40}),
        ("typed-header.inter", {}, {"num_nodes": 50}),
        ("typed-header.inter", {"features": "rating"}, {"edge_dim": 1}),
        ("user-artist.csv", {}, {"num_nodes": 50}),
        ("float-ids-mixed.csv", {}, {"num_sources": 20}),
        ("parts", {}, {"num_events": 300, "num_nodes": 60}),
        ("one-csv.zip", {}, {"num_events": 300, "num_nodes": 60}),
        ("array.json", {}, {"num_events": 300, "num_nodes": 60}),
        ("shop.csv", {}, {"num_events": 300, "num_nodes": 60}),
        ("shop-plus-a-day.csv", {}, {"num_events": 302}),
        ("list-in-cell.tsv", {"features": "properties"}, {"edge_dim": 3}),
        ("feature-named-v.csv", {"features": "v"}, {"edge_dim": 1, "num_nodes": 30}),
        ("wide.csv", {}, {"num_nodes": 29, "first_time": 1700000000}),
    ],
)
def test_files_that_need_no_word(prepared, name, options, expected):
    manifest = prepared(name, **options)
    assert {key: getattr(manifest, key) for key in expected} == expected
    assert not manifest.summary["warnings"]


@pytest.mark.parametrize(
    ("name", "options", "events", "nodes", "columns", "start"),
    [
        ("several-recipients.csv", {}, 201, 15, "From|To|Date", None),
        ("named-like-documents", {}, 180, 12, "src|dst|time", None),
        (
            "date-and-clock-unjoined.csv",
            {},
            200,
            14,
            "source|destination|date_of_sailing + dep_time",
            "07:49:00",
        ),
        ("fecha-hora.csv", {}, 200, 16, "origen|destino|fecha_salida + hora_salida", "06:36:35"),
        ("no-break-space.csv", {}, 100, 12, "src|dst|time", None),
        ("quadruples.txt", {}, 600, 60, "column 1|column 3|column 4", None),
        ("quadruples-few-steps.txt", {}, 600, 294, "column 1|column 3|column 4", None),
        ("nested-ids.jsonl", {}, 150, 50, "user.id|item.id|time", None),
        ("header-missed.csv", {}, 200, 44, "Ticket|Stage|Finish Timestamp", None),
        ("web-server.log", {}, 150, 45, "column 1|column 6|column 4 + column 5", "07:42:17"),
        (
            "six-digit-date-and-clock.csv",
            {"time": ["Date", "Time"]},
            200,
            35,
            "source|target|Date + Time",
            "06:49:24",
        ),
        ("six-digit-date-and-clock.csv", {}, 200, 35, "source|target|Date + Time", "06:49:24"),
        ("categorical-ids.arrow", {}, 100, 20, "src|dst|time", None),
    ],
)
def test_events_nodes_and_columns(prepared, name, options, events, nodes, columns, start):
    manifest = prepared(name, **options)
    found = manifest.num_events, manifest.num_nodes, "|".join(manifest.source["columns"].values())
    assert found == (events, nodes, columns)
    assert start is None or format_time(manifest.first_time, manifest) == f"2025-03-03 {start} UTC"


def test_a_member_twice_is_refused(prepared):
    with pytest.raises(DataError, match=r"events\.csv is in the archive 2 times"):
        prepared("member-twice.zip")


def test_columns_that_only_the_user_can_tell_are_shown(prepared):
    with pytest.raises(
        DataError, match=r"(?s)--src, --dst.*'ID do cliente' +40  '1', '15', '7'.*--bipartite"
    ):
        prepared("portuguese-sales.csv")
    manifest = prepared("portuguese-sales.csv", src="ID do cliente", dst="ID do produto", bipartite=True)
    assert (manifest.num_events, manifest.num_nodes, manifest.num_sources) == (300, 65, 40)


def test_a_doubtful_guess_shows_the_columns_that_it_chose_among(prepared):
    (warning,) = prepared("quadruples.txt").summary["warnings"]
    assert "--src 1 --dst 2" in warning and "column 2 has 25 distinct, such as '18', '13', '8'" in warning


def test_dates_before_1970_are_shown_as_dates(prepared):
    assert "time range     1961-05-01 01:53 to 1961-05-07 01:18 UTC" in summarise(
        prepared("before-1970.csv"), ""
    )


@pytest.mark.parametrize("kept_apart", [False, True])
def test_a_no_break_space_finds_the_node_that_the_shards_have(tmp_path, monkeypatch, kept_apart):
    with monkeypatch.context() as patch:
        if kept_apart:  # As the first releases stored them.
            patch.setattr("data_prep.edgelist.ids.plain_spaces", lambda text: text)
        shards = tncn_dist.prepare(INPUTS / "no-break-space.csv", tmp_path / "shards")
    run = tncn_dist.train(shards, tmp_path / "run", settings={"model.name": "recency"}, quiet=True)["run"]
    model = tncn_dist.load(run)
    model.observe(pa.table({"src": ["Depot\u00a01"], "dst": ["Depot 0"], "time": ["2026-01-01"]}))
    pasted, typed = model.score(["Depot\u00a01", "Depot 1"], "Depot 0")
    assert pasted > typed if kept_apart else pasted == typed


def test_a_year_a_month_and_a_day_are_one_time(prepared):
    manifest = prepared("year-month-day.csv")
    days = [
        str(dt.datetime.fromtimestamp(t, dt.UTC).date()) for t in (manifest.first_time, manifest.last_time)
    ]
    assert (days, manifest.summary["distinct_times"]) == (["2023-01-01", "2023-12-31"], 155)


@pytest.mark.parametrize("name", ["ratings-no-header.data", "double-colon.dat"])
def test_two_sides_without_a_header_are_pointed_out(prepared, tmp_path, name):
    with pytest.warns(UserWarning, match="pass --bipartite"):
        tncn_dist.prepare(INPUTS / name, tmp_path / "out")
    assert prepared(name, bipartite=True).num_nodes == 50


def test_empty_ids(prepared):
    with pytest.raises(DataError, match=r"line 11: .*--skip-bad-rows"):
        prepared("some-ids-empty.csv")
    manifest = prepared("some-ids-empty.csv", skip_bad_rows=True)
    assert (manifest.num_events, manifest.source["skipped"]) == (
        180,
        {"an empty cell in column 'customer'": 20},
    )


@pytest.mark.parametrize("options", [{}, {"time_format": "s"}])
def test_no_advice_keeps_milliseconds_as_seconds(prepared, options):
    with pytest.raises(DataError, match=r"line 199: .*milliseconds") as caught:
        prepared("stray-ms.csv", **options)
    assert "--time-format" not in str(caught.value)
    assert prepared("stray-ms.csv", skip_bad_rows=True, **options).last_time < 2 * 10**9


def test_a_code_fence_is_named(prepared):
    with pytest.raises(DataError, match=r"line 1: .*fence") as caught:
        prepared("fence.jsonl")
    assert "--delimiter" not in str(caught.value)
    assert prepared("fence.jsonl", skip_bad_rows=True).num_events == 60


@pytest.mark.parametrize("as_floats", [False, True])
def test_a_customer_written_as_a_float_is_one_customer(tmp_path, monkeypatch, as_floats):
    with monkeypatch.context() as patch:
        if as_floats:  # As the first release stored them.
            patch.setattr("data_prep.edgelist.events.whole_columns", lambda *_: [False, False])
        shards = tncn_dist.prepare(INPUTS / "float-ids.csv", tmp_path / "shards")
    run = tncn_dist.train(shards, tmp_path / "run", settings={"model.name": "edgebank"}, quiet=True)["run"]
    model = tncn_dist.load(run)
    before = model.score([501, 501.0, "501", "501.0"], "p9")
    model.observe(INPUTS / "float-ids-newer.csv")
    after = model.score([501, 501.0, "501", "501.0"], "p9")
    assert len(set(before)) == len(set(after)) == 1 and after[0] > before[0]
