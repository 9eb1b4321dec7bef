"""Several ids in a cell, nested keys, and a date beside its time of day, in forms that no sample file has."""

import datetime as dt
import json
import random
import re

import pandas as pd
import pyarrow as pa
import pytest

from data_prep.edgelist.model_input import read_events
from data_prep.prepare import prepare
from tncn_dist.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
RNG = random.Random(0)
MAILS = [(RNG.randrange(12), RNG.sample(range(12), RNG.choice([1, 1, 2, 3])), t) for t in range(80)]
MOMENTS = [dt.datetime(2025, 3, 13, 5) + dt.timedelta(minutes=97 * i) for i in range(120)]
SECONDS = [int(moment.replace(tzinfo=dt.UTC).timestamp()) for moment in MOMENTS]


def mail_text(name, join):
    return "from\tto\ttime\n" + "".join(
        f"{name(u)}\t{join([name(v) for v in to])}\t{t}\n" for u, to, t in MAILS
    )


@pytest.mark.parametrize("name", ["u{}".format, str, "p{}@example.org".format])
@pytest.mark.parametrize("join", [", ".join, ";".join, "|".join, " ".join, str, json.dumps])
def test_each_id_of_a_cell_makes_an_event(read, name, join):
    assert read(mail_text(name, join)).rows == [(name(u), name(v), t) for u, to, t in MAILS for v in to]


def test_lists_of_typed_inputs_and_both_ends(read):
    rows = [{"src": ["a", "b"], "dst": [1, 2], "t": 5, "w": 0.5}, {"src": ["c"], "dst": [3], "t": 6, "w": 2}]
    for source in (pa.Table.from_pylist(rows), pd.DataFrame(rows), "\n".join(map(json.dumps, rows))):
        found = read(source, features="w")
        assert found.rows == [("a", "1", 5), ("a", "2", 5), ("b", "1", 5), ("b", "2", 5), ("c", "3", 6)]
        assert found.features == [[0.5]] * 4 + [[2]]


@pytest.mark.parametrize(
    "name", ["Doe{0}, Ann{0}", "Town {0}, TX", "{0},250", "Bay {0}", "Ann {0} <a{0}@b.org>"]
)
def test_a_mark_inside_one_id_splits_nothing(read, name):
    found = read(mail_text(name.format, lambda names: names[0]))
    assert found.rows == [(name.format(u), name.format(to[0]), t) for u, to, t in MAILS]


def test_a_quoted_name_may_hold_the_mark(read):
    cell = '"Doe, Ann" <a@b.org>, c@d.org'
    found = read(pa.table({"from": ["e@f.org"], "to": [cell], "time": [1]}))
    assert [row[1] for row in found.rows] == ['"Doe, Ann" <a@b.org>', "c@d.org"]


def test_pieces_that_may_be_ids_are_warned_of_and_a_flag_decides(read, write, tmp_path):
    path = write("src\tdst\ttime\n" + "".join(f"{u}\t{to[0]}|{u}\t{t}\n" for u, to, t in MAILS))
    manifest = prepare(path, tmp_path / "a")[0]
    assert manifest.num_events == 80 and "--id-separator '|'" in " ".join(manifest.summary["warnings"])
    assert len(read(path, id_separator="|").rows) == sum(len({u, to[0]}) for u, to, _ in MAILS)
    assert len(read(mail_text("u{}".format, ";".join), id_separator="none").rows) == 80


def test_lists_that_begin_below_the_sample_are_split(read):
    top = "".join(f"u{t % 12}\tu{t % 7}\t0\n" for t in range(1500))
    found = read(mail_text("u{}".format, ";".join).replace("time\n", f"time\n{top}"))
    assert len(found.rows) == 1500 + sum(len(to) for _, to, _ in MAILS)


def test_one_newer_row_is_split_as_the_prepared_file_was(write, tmp_path):
    manifest = prepare(write(mail_text("u{}".format, ";".join)), tmp_path / "a")[0]
    assert read_events(write("from,to,time\nu1,new;u3,99\n"), manifest)["dst"].to_pylist() == ["new", "u3"]


def test_nested_keys(read):
    rows = [
        {"actor": {"login": "a"}, "repo": {"owner": {"id": 7}}, "seen": [{"id": "x"}, {"id": "y"}], "t": 1},
        {"actor": {"login": "b"}, "repo": {"owner": {"id": 8}}, "seen": [{"id": "z"}], "t": 2},
        {"actor": None, "repo": {"owner": {"id": 9}}, "seen": [{"id": "z"}], "t": 3},
    ]
    flags = {"src": "actor.login", "dst": "repo.owner.id"}
    assert read(json.dumps(rows[:2]), **flags).rows == [("a", "7", 1), ("b", "8", 2)]
    assert [row[1] for row in read(json.dumps(rows), src="repo.owner.id", dst="seen.id").rows] == list("xyzz")
    with pytest.raises(DataError, match=r"object 3: an empty cell in column 'actor\.login'"):
        read(json.dumps(rows), **flags)


def timetable(header, form, shuffled=False):
    lines = [f"a{i % 14},a{i % 15},{moment:{form}}\n" for i, moment in enumerate(MOMENTS)]
    if shuffled:
        random.Random(0).shuffle(lines)
    return f"src,dst,{header}\n" + "".join(lines)


@pytest.mark.parametrize(
    ("header", "form", "shuffled"),
    [
        ("tarih,saat", "%d.%m.%Y,%H:%M", True),
        ("時刻,日付", "%H:%M:%S,%Y/%m/%d", True),
        ("日付,時刻", "%Y年%-m月%-d日,%H:%M", True),
        ("Date,Time", "%y%m%d,%H%M%S.000", True),
        ("jour,départ", "%d/%m/%Y,%Hh%M", True),
        ("päivä,kello", "%Y-%m-%d,%H.%M", False),
        ("dia,partida", "%Y%m%d,%H%M", False),
        ("dia,partida", "%Y%m%d,%-H%M", True),
        ("date,dep_time", "%Y-%m-%d 00:00:00,%-H%M", True),
        ("date,duration,salida", "%Y-%m-%d,%M:%H,%I:%M %p", False),
        ("data_ida,hora_volta,hora_ida", "%Y-%m-%d,23:%H,%H:%M", True),
        ("date,hour,minute", "%Y-%m-%d,%-H,%-M", True),
        ("Date,Time", "%y%m%d,%-H%M%S", True),
    ],
)
def test_a_date_takes_its_time_of_day_under_any_name(read, header, form, shuffled):
    assert sorted(read(timetable(header, form, shuffled)).t) == SECONDS


def test_years_are_no_times_of_day(read):
    lines = (f"a,b,2025-03-{1 + i // 20:02},{2000 + i % 25}\n" for i in range(100))
    assert len(set(read("src,dst,date,release_date\n" + "".join(lines)).t)) == 5


def test_a_newer_clock_in_digits_is_read_as_the_prepared_ones_were(write, tmp_path):
    manifest = prepare(write(timetable("date,dep_time", "%Y-%m-%d,%-H%M")), tmp_path / "a")[0]
    assert read_events(write("a,b,2026-01-01,7\n"), manifest)["t"].to_pylist() == [1767225600 + 7 * 60]


def test_a_timetable_counts_on_past_midnight(read):
    assert read("src,dst,service_date,departure\na,b,20250303,23:50:00\na,b,20250303,25:10:00\n").t == [
        1741045800,
        1741050600,
    ]


def test_a_clock_that_may_be_a_duration_is_left_out_with_a_warning(write, read, tmp_path):
    path = write(timetable("datum,dauer", "%Y-%m-%d,00:%M:%H", shuffled=True))
    manifest = prepare(path, tmp_path / "a")[0]
    assert manifest.summary["distinct_times"] == 9
    assert "pass --time datum dauer" in manifest.summary["warnings"][0]
    assert not prepare(path, tmp_path / "b", time="datum")[0].summary["warnings"]


def test_six_digits_with_the_day_first_are_not_taken_for_years(read):
    content = timetable("Date,Time", "%d%m%y,%H%M%S")
    with pytest.raises(DataError, match=r"'130325 050000'.*--time-format dmy"):
        read(content)
    assert read(content, time_format="dmy").t == SECONDS


@pytest.mark.parametrize("form", ["[%d/%b/%Y:%H:%M:%S +0000]", "[%Y-%m-%d %H:%M:%S]", "[%Y-%m-%dT%H:%M:%SZ]"])
def test_the_times_of_logs(read, form):
    lines = (
        f'10.0.0.{i % 19} {"-" if i % 9 else "ann"} {moment:{form}} "GET /{i % 23}" 200\n'
        for i, moment in enumerate(MOMENTS)
    )
    found = read("".join(lines))
    assert found.rows == [(f"10.0.0.{i % 19}", f"GET /{i % 23}", t) for i, t in enumerate(SECONDS)]


def test_a_spreadsheet_s_day_numbers_are_warned_of_and_can_be_read(write, tmp_path):
    path = write(
        "src,dst,time\n" + "".join(f"a{t % 17},a{t % 19},{t / 86400 + 25569:.10f}\n" for t in SECONDS)
    )
    assert "--time-format serial" in prepare(path, tmp_path / "a")[0].summary["warnings"][0]
    manifest = prepare(path, tmp_path / "b", time_format="serial")[0]
    assert (manifest.time_unit, manifest.first_time, manifest.last_time) == ("s", SECONDS[0], SECONDS[-1])
    for time in ("46023.5", "2026-01-01 12:00"):
        assert read_events(write(f"a,b,{time}\n"), manifest)["t"].to_pylist() == [1767268800]


def test_rows_of_units_and_totals_are_listed_and_an_event_without_a_time_is_refused(read):
    header, *rows = timetable("time,amount", "%Y-%m-%d %H:%M,5").splitlines()
    found = read("\n".join([header, ",,,EUR", *rows, "Total,,,600"]))
    assert found.t == SECONDS
    assert re.search("line 2, .*line 123: a row without a time", found.stream.left_out[0])
    for last in (["a1,,,5"], ["x,y,,5"], ["17,,,5"], [",,,5"] * 4):
        with pytest.raises(DataError, match=f"line {121 + len(last)}: an empty cell"):
            read("\n".join([header, *rows, *last]))
