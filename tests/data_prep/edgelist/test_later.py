"""Newer events, pairs and single times are read in the terms of the prepared file."""

import dataclasses
import datetime as dt
import json

import pandas as pd
import pytest

from data_prep.edgelist import model_input
from data_prep.edgelist.model_times import format_time, parse_time
from data_prep.edgelist.options import ReadOptions
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import DataError, InputWarning

T = 1_600_000_001


def read_events(*arguments):
    return model_input.read_events(*arguments).drop_columns(["origin", "place"])


def read_pairs(*arguments):
    return model_input.read_pairs(*arguments).drop_columns(["origin", "place"])


def manifest_with(**fields):
    return Manifest(**{field.name: 0 for field in dataclasses.fields(Manifest)} | {"source": {}} | fields)


@pytest.fixture
def prepared(read):
    def prepared(content, **options):
        found = read(content, **options)
        return manifest_with(
            time_unit=found.stream.time_unit,
            last_time=max(found.t),
            edge_dim=len(found.features[0]) if found.features else 0,
            source=json.loads(json.dumps(found.stream.source)),
        )

    return prepared


@pytest.mark.parametrize(
    "content",
    [
        "wann;an;w;von\n01/02/2024;Zoë;1,250;a\n".encode("cp1252"),
        "von,an,w,wann\na,Zoë,1.25000,2024-02-01\n",
        "01/02/2024;Zoë;1,250;a",
        '{"von": "a", "an": "Zoë", "wann": 1706745600000, "w": 1.25}',
    ],
)
def test_one_newer_event_needs_no_flags(prepared, write, content):
    first = "wann;an;w;von\n13/01/2024;é;0,5;b\n".encode("cp1252")
    manifest = prepared(first, src="von", dst="an", time="wann", features="w", encoding="cp1252")
    found = read_events(write(content), manifest).to_pylist()
    assert found == [{"src": "a", "dst": "Zoë", "t": 1706745600, "features": [1.25]}]


def test_each_row_keeps_its_place(prepared, write):
    manifest = prepared(f"a,b,{T}\n")
    path = write(f"src,dst,t\n# note\na,b,{T + 9}\n\nb,c,{T}\n")
    with pytest.warns(InputWarning, match="line 2: a comment"):
        events = model_input.read_events(path, manifest).sort_by("t")
    assert [model_input.place_of(events, row) for row in (0, 1)] == [f"{path}, line 5", f"{path}, line 3"]
    pairs = model_input.read_pairs(pd.DataFrame({"src": [1, 2], "dst": [3, 4]}), manifest)
    assert model_input.place_of(pairs, 1) == "the frame, row 2"


def test_features_must_fit_the_model(prepared, write):
    manifest = prepared("src,dst,t,a,b\n1,2,3,4,5\n", features=["a", "b"])
    with pytest.raises(DataError, match=r"needs 2 feature.*--features"):
        read_events(write("src,dst,t\n1,2,3\n"), manifest)
    with pytest.raises(DataError, match="these have 1"):
        read_events(write("src,dst,t,c\n1,2,3,4\n"), manifest, ReadOptions(features="c"))
    empty = read_events(write("src,dst,t,a,b\n"), manifest)
    assert (empty.num_rows, empty.column_names) == (0, ["src", "dst", "t", "features"])


def test_tgb_manifests_have_no_record_of_a_file(write):
    manifest = manifest_with(time_unit="s", last_time=T, edge_dim=1, source={"dataset": "tgbl-coin"})
    found = read_events(write(f"src,dst,t,w\n1,2,{T},3\n"), manifest, ReadOptions(features="w"))
    assert found.to_pylist() == [{"src": "1", "dst": "2", "t": T, "features": [3]}]
    assert parse_time(format_time(T, manifest), manifest) == T
    relative = manifest_with(time_unit="s", last_time=500)
    assert (parse_time("501", relative), format_time(501, relative)) == (501, "501")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b", {"src": "a", "dst": "b"}),
        ("user1 user2\n", {"src": "user1", "dst": "user2"}),
        ("an,von\nb,a\n", {"src": "a", "dst": "b"}),
        ("source,destination,label\na,b,1\n", {"src": "a", "dst": "b"}),
        (f"a,b,{T}\n", {"src": "a", "dst": "b", "t": T}),
        (pd.DataFrame({"src": [1], "dst": [2], "time": [T]}), {"src": "1", "dst": "2", "t": T}),
    ],
)
def test_pairs(prepared, write, content, expected):
    manifest = prepared(f"von,an,t\nx,y,{T}\n", src="von", dst="an")
    assert read_pairs(write(content) if isinstance(content, str) else content, manifest).to_pylist() == [
        expected
    ]


def test_ids_are_spelled_as_in_the_prepared_file(prepared, write):
    assert read_pairs(write("1.0,2.0", "pairs"), prepared("1,2,3\n"))["src"].to_pylist() == ["1"]
    assert read_pairs(write("1.0,2.0", "pairs"), prepared("1.0,1.1,3\n"))["src"].to_pylist() == ["1.0"]


def test_times_take_the_unit_of_the_manifest(prepared):
    manifest = prepared(f"a,b,{T}.25\n")
    moment = dt.datetime.fromtimestamp(T + 0.5, dt.timezone(dt.timedelta(hours=2)))
    naive = dt.datetime(2020, 9, 13, 12, 26, 41, 500000)
    for value in (T + 0.5, f"{T}.5009", T * 1000 + 500, moment, naive, pd.Timestamp(moment), str(moment)):
        assert parse_time(value, manifest) == T * 1000 + 500
    assert format_time(T * 1000 + 500, manifest) == "2020-09-13 12:26:41.5 UTC"


def test_scaled_ticks_keep_their_scale(prepared, write):
    manifest = prepared("a,b,1.25\n")
    assert [parse_time(value, manifest) for value in (2, 2.5, "2.509", T)] == [200, 250, 250, T * 100]
    assert read_events(write("a,b,2\n"), manifest)["t"].to_pylist() == [200]
    assert (format_time(250, manifest), format_time(1000, manifest)) == ("2.5", "10")
    with pytest.raises(DataError, match="a date has no place"):
        parse_time("2024-01-01", manifest)


def test_a_pattern_is_remembered(prepared):
    manifest = prepared("src,dst,t\na,b,2024#031\n", time_format="%Y#%j")
    assert parse_time("2024#032", manifest) == parse_time("2024-02-01", manifest) == 1706745600


@pytest.mark.parametrize("value", ["", "soon", "01/02/2024", float("nan"), 10**30, True, None])
def test_bad_times(prepared, value):
    with pytest.raises(DataError, match="the time"):
        parse_time(value, prepared(f"a,b,{T}\n"))
