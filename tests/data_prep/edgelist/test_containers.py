"""Folders, globs, lists, archives and workbooks give the events of the one file that they stand for."""

import datetime as dt
import gzip
import io
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from data_prep.edgelist import files
from tncn_dist.errors import DataError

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
