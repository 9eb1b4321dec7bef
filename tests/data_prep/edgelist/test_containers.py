"""Folders, globs, lists, archives and workbooks give the events of the one file that they stand for."""

import datetime as dt
import gzip
import io
import resource
import sys
import warnings
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import tncn_dist
from data_prep.__main__ import main
from data_prep.edgelist import files
from data_prep.edgelist import workbook as sheets
from tncn_dist.errors import DataError, InputWarning

T = 1_600_041_600
ROWS = [(f"a{i % 5}", f"b{i % 7}", T + 86400 * (i // 4)) for i in range(24)]
TABLE = pa.table(list(zip(*ROWS, strict=True)), names=["src", "dst", "time"])


def text(rows, header="src,dst,time\n", form="{},{},{}\n"):
    return header + "".join(form.format(*row) for row in rows)


def parquet(table):
    pq.write_table(table, buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture(params=["folder", "zip"])
def container(request, tmp_path):
    def container(members):
        path = tmp_path / "data"
        if request.param == "zip":
            path.write_bytes(zipped(members))
        for name, content in members.items() if request.param == "folder" else ():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return container


PARTS = {
    "in the order of their numbers": {f"p{i + 1}.csv": text(ROWS[2 * i : 2 * i + 2]) for i in range(12)},
    "without headers": {"xaa": text(ROWS[:9], ""), "xab": text(ROWS[9:], "")},
    "with one header": {"xaa": text(ROWS[:9]), "xab": text(ROWS[9:], "")},
    "in other orders and formats": {
        "1.csv.gz": gzip.compress(text(ROWS[:9]).encode()),
        "2.tsv": text(ROWS[9:12], "Time\tnew\tDST\tsrc\n", "{2}\tx\t{1}\t{0}\n"),
        "3.parquet": parquet(TABLE[12:]),
    },
    "among markers and empty parts": {
        "_SUCCESS": "",
        ".p1.crc": b"\0",
        "README.txt": "Hello",
        "__MACOSX/._p1": b"\0",
        "p0": "",
        "p1": text([]),
        "p2": parquet(TABLE[:0]),
        "sub/p3": text(ROWS),
    },
    "named like documents": {
        "README.md": "# Data\n\nsrc, dst and time, from 2020\n",
        "LICENSE.csv": "holder,year,terms\nAnn,2020,free\n",
        "a.csv": text(ROWS[:9]),
        "citations-2023.csv": text(ROWS[9:12]),
        "licenses_q1.txt": text(ROWS[12:], ""),
    },
    "all named like documents": {
        "CITATION": "Please cite\n",
        "citations1": text(ROWS[:9]),
        "citations2": text(ROWS[9:]),
    },
    "by source": {
        f"n={i:02}/src={row[0]}/part.csv": text([row], "dst,time\n", "{1},{2}\n")
        for i, row in enumerate(ROWS)
    },
    "by day": {
        f"year=2020/month=9/day={14 + i}/0.parquet": parquet(TABLE[4 * i : 4 * i + 4].drop_columns("time"))
        for i in range(6)
    },
}


@pytest.mark.parametrize("name", PARTS)
def test_parts(read, container, name):
    assert read(container(PARTS[name])).rows == ROWS


def test_globs_lists_and_members(read, container):
    path = container({"a/1.csv": text(ROWS[:9]), "b/2.csv": text(ROWS[9:]), "names.txt": "id,name\n1,x\n"})
    assert (
        read(path / "*" / "*.csv").rows
        == read(path / "**" / "?.csv").rows
        == read(path / "[ab]").rows
        == ROWS
    )
    assert read([path / "b", str(path / "a" / "1.csv")]).rows == ROWS[9:] + ROWS[:9]
    for source, message in (
        (path, r"different tables.*Name one of .*a/1\.csv"),
        (path / "*.json", r"nothing that fits '\*.json'"),
        ([path / "a", path / "a" / "1.csv"], "one table twice"),
    ):
        with pytest.raises(DataError, match=message):
            read(source)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"1.csv": text(ROWS), "2.csv": text([*ROWS, ("", "b", T)])}, r"data/2\.csv, line 26: an empty cell"),
        ({"a.csv": text(ROWS), "a.parquet": parquet(TABLE)}, "one table twice"),
        ({"r.csv": "src,dst,time,r\n1,2,3,4\n", "t.csv": "src,dst,time,tag\n1,2,3,x\n"}, "different tables"),
        ({"_delta_log/0.json": "{}", "0.parquet": parquet(TABLE)}, "Delta table"),
    ],
)
def test_faults_in_parts(read, container, members, message):
    with pytest.raises(DataError, match=message):
        read(container(members))


def test_a_partition_by_date_yields_to_the_full_time(read, container):
    rows = [(*row[:2], T + 60 * i) for i, row in enumerate(ROWS)]
    assert read(container({"date=2020-09-14/0.csv": text(rows)})).rows == rows


def test_dyglib_features_are_found_beside_their_edge_list(read, container):
    np.save(buffer := io.BytesIO(), [[0], [5]])
    members = {"ml_a.csv": ",u,i,ts,label,idx\n0,1,3,0.0,0,1\n", "ml_a.npy": buffer.getvalue()}
    assert read(container(members)).features == [[5]]


def test_arrow_datasets_and_files(read, tmp_path):
    ds.write_dataset(
        TABLE, tmp_path / "hive", format="parquet", partitioning=["src"], partitioning_flavor="hive"
    )
    dataset = ds.dataset(tmp_path / "hive", partitioning="hive")
    assert sorted(read(dataset).rows) == sorted(read(tmp_path / "hive").rows) == sorted(ROWS)
    assert read(dataset.filter(ds.field("src") == "a1")).rows == ROWS[1::5]
    pyarrow.feather.write_feather(TABLE, tmp_path / "edges", chunksize=5)
    assert read(tmp_path / "edges").rows == read(TABLE.to_reader()).rows == ROWS


@pytest.mark.parametrize(
    "members",
    [
        {"a.csv": "1,2,3\n" * 200_000},
        {"a.csv.gz": gzip.compress(b"1,2,3\n" * 200_000)},
        {
            f"{i}.csv.gz": gzip.compress(b"1,2,3\n" * 15_000) for i in range(9)
        },  # Each is within the free size.
        {"xl/workbook.xml": " " * 1_000_000},
    ],
)
def test_size_limits_hold_inside_archives(read, monkeypatch, members):
    monkeypatch.setattr(files, "FREE_BYTES", 100_000)
    monkeypatch.setattr(files, "MAX_EXPANSION", 100)
    with pytest.raises(DataError, match="unpacks to over"):
        read(zipped(members))


def test_archives_do_not_nest(read):
    with pytest.raises(DataError, match="inside an archive"):
        read(zipped({"inner.zip": zipped({"a.csv": text(ROWS)})}))


def test_workbooks(read, write, monkeypatch):
    dated = [(u, v, dt.datetime.fromtimestamp(t, dt.UTC).replace(tzinfo=None)) for u, v, t in ROWS]
    head = ["From", "To", "Date", "note"]
    content = workbook(
        about=[["Read me"]], first=[["Orders of 2020"], [], head, *dated[:9]], second=[head, *dated[9:]]
    )
    assert read(content).rows == read(zipped({"book.xlsx": content})).rows == ROWS
    assert read(write(content, "book.xlsx") / "second").rows == ROWS[9:]
    assert read(workbook(only=[head, [7.0, 'a "b"\tc', 1.5, "x\ny"]])).rows == [("7", 'a "b"\tc', 15)]
    with pytest.raises(DataError, match=r"only, line 3: .*rounded"):
        read(workbook(only=[head, [], [1.2345678901234e18, 2, 3]]))
    with pytest.raises(DataError, match="not a readable workbook"):
        read(zipped({"xl/workbook.xml": "<"}))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r"tncn-dist\[excel\]"):
        read(content)


def test_what_is_passed_over_is_listed(container, tmp_path, capsys):
    others = {"README.txt": "Hello", "_old/a.csv": text(ROWS), "_SUCCESS": "", "b.csv": "# nothing\n"}
    path = container({"a.csv": text(ROWS), **others})
    assert main(["--input", str(path), "--out", str(tmp_path / "a"), "--test-fraction=0"]) == 0
    printed = " ".join(line for line in capsys.readouterr().out.splitlines() if line.startswith("  left out"))
    with pytest.warns(InputWarning) as caught:
        tncn_dist.prepare(path, tmp_path / "b", test_fraction=0)
    for said in (printed, " ".join(str(warning.message) for warning in caught)):
        assert [
            name for name in ("README.txt", "_old", "b.csv", "a.csv", "_SUCCESS") if f"data/{name}" in said
        ] == ["README.txt", "_old", "b.csv"]


@pytest.mark.parametrize(
    ("link", "target"), [("0", "2024"), ("2024/self", "."), ("up", "."), ("0.csv", "2024/a.csv")]
)
def test_a_link_doubles_nothing(read, tmp_path, link, target):
    (tmp_path / "data/2024").mkdir(parents=True)
    (tmp_path / "data/2024/a.csv").write_text(text(ROWS[:9]))
    (tmp_path / "elsewhere.csv").write_text(text(ROWS[9:]))
    (tmp_path / "data/z.csv").symlink_to(tmp_path / "elsewhere.csv")
    (tmp_path / "data" / link).symlink_to(target)
    found = read(tmp_path / "data")
    assert found.rows == ROWS
    assert found.stream.left_out == [f"{tmp_path}/data/{link}: a link to what is read under another name."]


def test_a_link_into_a_hidden_folder_is_followed(read, tmp_path):
    (tmp_path / "_store").mkdir()
    (tmp_path / "_store/a.csv").write_text(text(ROWS))
    (tmp_path / "latest").symlink_to("_store")
    assert read(tmp_path).rows == ROWS


def test_a_copy_of_a_part_is_warned_of(container, tmp_path):
    with pytest.warns(InputWarning, match="begin with the same rows"):
        tncn_dist.prepare(
            container({"a.csv": text(ROWS), "a (1).csv": text(ROWS)}), tmp_path / "out", test_fraction=0
        )


def test_a_member_twice_is_read_once_only_if_both_are_equal(read):
    def twice(second):
        with (
            warnings.catch_warnings(action="ignore"),
            zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive,
        ):
            archive.writestr("a.csv", text(ROWS))
            archive.writestr("a.csv", text(second))
        return buffer.getvalue()

    assert read(twice(ROWS)).rows == ROWS
    with pytest.raises(DataError, match="in the archive 2 times"):
        read(twice(ROWS[:9]))


def test_more_archives_than_may_be_open(read, tmp_path):
    (tmp_path / "data").mkdir()
    rows = [("a", f"b{i}", T + i) for i in range(150)]
    for i, row in enumerate(rows):
        (tmp_path / f"data/{i}.zip").write_bytes(zipped({"a.csv": text([row])}))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (120, limits[1]))
    try:
        assert read(tmp_path / "data").rows == rows
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_hidden_sheets_are_listed_and_empty_columns_cost_nothing(read, write, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    for sheet, rows in ((book.active, ROWS), (book.create_sheet("old"), ROWS[:3])):
        for number, row in enumerate([("src", "dst", "time"), *rows], 1):
            sheet.append(row)
            sheet[f"XFD{number}"].number_format = "0.00"
    book["old"].sheet_state = "hidden"
    book.save(path := write("", "book.xlsx"))
    cells, convert = [], sheets._cell
    monkeypatch.setattr(sheets, "_cell", lambda value: cells.append(value) or convert(value))
    found = read(path)
    assert found.rows == ROWS and "book.xlsx/old: a hidden sheet" in found.stream.left_out[0]
    assert len(cells) == 4 * 25
    assert read(path / "old").rows == ROWS[:3]
