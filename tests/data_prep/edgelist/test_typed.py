"""Parquet files and objects in memory give what their CSV would."""

import datetime as dt
import io
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from data_prep.edgelist import typed
from tncn_dist.errors import DataError, UserError

DAYS = [1_600_041_600, 1_600_128_000]
ROWS = [("1", "2", DAYS[0]), ("2", "3", DAYS[1])]
STAMPS = pa.array(DAYS, pa.timestamp("s"))


@pytest.mark.parametrize(
    "columns",
    [
        {"src": pa.array([1, 2], pa.uint8())},
        {"src": [1.0, 2.0]},
        {"src": pa.array(["1", "2"], pa.large_string()).dictionary_encode()},
        {"src": [b"1", b"2"]},
        {"t": [float(day) for day in DAYS]},
        {"t": [Decimal(day) for day in DAYS]},
        {"t": STAMPS},
        {"t": STAMPS.cast(pa.timestamp("ns", "Asia/Tokyo"))},
        {"t": STAMPS.cast(pa.date32())},
        {"t": ["2020-09-14", "2020-09-15"]},
    ],
    ids=lambda columns: str(pa.table(columns).schema),
)
def test_column_types(read, tmp_path, monkeypatch, columns):
    monkeypatch.setattr(typed, "CHUNK_ROWS", 1)
    table = pa.table({"src": [1, 2], "dst": [2, 3], "t": DAYS, "other": [{"a": 1}, None], **columns})
    pq.write_table(table, tmp_path / "edges")
    assert read(table).rows == read(tmp_path / "edges").rows == read(table.to_pandas()).rows == ROWS


def test_float_times_equal_their_text(read):
    times = [1289241911.72836, 1289241941.5, 1289243140.390491]
    from_text = read("".join(f"1,2,{time}\n" for time in times)).t
    assert read(pa.table({"src": [1] * 3, "dst": [2] * 3, "t": times})).t == from_text
    assert from_text == [1289241911728360, 1289241941500000, 1289243140390491]


def test_frames(read):
    assert read(pd.DataFrame([[1, 2, DAYS[0]], ["2", 3, DAYS[1]]])).rows == ROWS
    frame = pd.DataFrame({"from": [1, 2], "to": [2, 3]}, index=pd.to_datetime(DAYS, unit="s"))
    assert read(frame).rows == read(frame.rename_axis("when")).rows == ROWS
    split = frame.assign(date=frame.index.date, time=[dt.time(0, 0, 1)] * 2).reset_index(drop=True)
    assert read(split).t == [day + 1 for day in DAYS]


def test_temporal_data(read):
    import torch
    from torch_geometric.data import TemporalData

    columns = {"src": torch.tensor([1, 2]), "dst": torch.tensor([2, 3]), "t": torch.tensor(DAYS)}
    found = read(TemporalData(**columns, msg=torch.tensor([[1.0, 3.0], [2.0, 4.0]]).T))
    assert (found.rows, found.features) == (ROWS, [[1, 2], [3, 4]])
    assert read(TemporalData(**columns)).features is None
    with pytest.raises(DataError, match="needs `t`"):
        read(TemporalData(src=columns["src"], dst=columns["dst"]))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"src": [1, None]}, "row 2: an empty cell"),
        ({"src": [1, 2.5]}, "row 2: .* whole number"),
        ({"src": [1, 2.0**60]}, "row 2: .* whole number"),
        ({"src": [True, False]}, "text or an integer"),
        ({"src": [[1], []]}, "row 2: .* without a node id"),
        ({"t": [1, float("nan")]}, "row 2"),
        ({"t": pa.array([1, 2**63], pa.uint64())}, "row 2"),
        ({"t": [True, False]}, "not a time"),
        ({"features": [[1.0], [float("inf")]]}, "row 2"),
    ],
)
def test_bad_cells_name_their_row(read, columns, message):
    with pytest.raises(DataError, match=message):
        read(pa.table({"src": [1, 2], "dst": [2, 3], "t": DAYS, **columns}))


def test_other_inputs_are_refused(read):
    with pytest.raises(DataError, match="cut short"):
        read(b"PAR1" + bytes(50))
    with pytest.raises(UserError, match="from a list"):
        read([(1, 2, 3)])


def test_structs_are_columns(read, tmp_path):
    table = pa.table(
        {"user": [{"id": 1, "at": {"city": "x"}}, {"id": 2, "at": None}], "item": [5, 6], "t": [1, 2]}
    )
    pq.write_table(table, tmp_path / "a")
    assert read(table).rows == read(tmp_path / "a").rows == [("1", "5", 1), ("2", "6", 2)]


def repeated(cell, rows, nested=False):
    cells = pa.DictionaryArray.from_arrays(pa.array([0] * rows, pa.int32()), [cell])
    cells = pa.ListArray.from_arrays(list(range(rows + 1)), cells) if nested else cells
    return pa.table({"src": ["a"] * rows, "dst": cells, "time": range(rows)})


@pytest.mark.parametrize("form", ["parquet", "parquet without its schema", "parquet lists", "arrow", "views"])
def test_a_long_cell_that_a_small_file_repeats_is_refused_before_it_is_unpacked(read, tmp_path, form):
    table = repeated("x" * 2**20, 6000, nested="lists" in form)
    if form == "views":
        views = pa.array(["x" * 2**20], pa.string_view())
        table = table.set_column(
            1,
            "dst",
            pa.Array.from_buffers(
                views.type,
                6000,
                [None, pa.py_buffer(views.buffers()[1].to_pybytes()[:16] * 6000), views.buffers()[2]],
            ),
        )
    if "parquet" in form:
        pq.write_table(table, tmp_path / "a", compression="zstd", store_schema="without" not in form)
    else:
        pyarrow.feather.write_feather(table, tmp_path / "a", compression="zstd")
    usual = pa.default_memory_pool()
    pa.set_memory_pool(counted := pa.proxy_memory_pool(usual))
    POOLS.append(counted)
    try:
        with pytest.raises(DataError, match="unpacks to over"):
            read(tmp_path / "a")
    finally:
        pa.set_memory_pool(usual)
    assert 2**20 < counted.max_memory() < 2**29


POOLS = []  # A pool must outlive what it has allocated.


def test_chunks_of_any_size_give_the_same_rows(read, tmp_path, monkeypatch):
    monkeypatch.setattr("data_prep.edgelist.sizes.CHUNK_BYTES", 100)
    table = pa.table(
        {"src": [f"a{i}" for i in range(50)], "dst": ["b" * (i + 1) for i in range(50)], "time": range(50)}
    )
    pq.write_table(table, tmp_path / "a", row_group_size=7)
    pq.write_table(table, tmp_path / "b", use_dictionary=False, column_encoding={"dst": "DELTA_BYTE_ARRAY"})
    assert (
        read(tmp_path / "a").rows
        == read(tmp_path / "b").rows
        == [tuple(row.values()) for row in table.to_pylist()]
    )


def test_damaged_parquet_metadata_is_an_error_and_no_abort(read):
    pq.write_table(pa.table({"src": ["a", "b"], "dst": [1, 2], "t": [1, 2]}), buffer := io.BytesIO())
    content = buffer.getvalue()
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    refused = 0
    for at in range(footer, footer + 120):
        try:
            read(content[:at] + b"\0" + content[at + 1 :])
        except DataError:
            refused += 1
    assert refused > 60
