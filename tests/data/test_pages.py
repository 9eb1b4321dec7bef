import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tncn_dist.data import shards as reading
from tncn_dist.data.pages import column_values
from tncn_dist.data.shards import Shards

AS_SHARDS = {"compression": "lz4", "use_dictionary": False, "write_statistics": False}


def written(rows, width, **options):
    rng = np.random.default_rng(rows)
    ids, floats = rng.integers(-(2**31), 2**31, rows, np.int32), rng.normal(size=rows * width).astype("f")
    buffer = pa.BufferOutputStream()
    table = pa.table({"id": ids, "x": pa.FixedSizeListArray.from_arrays(floats, width)})
    pq.write_table(table, buffer, **AS_SHARDS | options)
    content = buffer.getvalue()
    return content, pq.read_metadata(pa.BufferReader(content)), ids, floats


@pytest.mark.parametrize(("rows", "width"), [(1, 1), (777, 3), (30_000, 7)])
@pytest.mark.parametrize(
    "options", [{}, {"data_page_size": 999}, {"write_statistics": True, "write_page_checksum": True}]
)
def test_the_shortcut_gives_what_was_written(rows, width, options):
    content, metadata, ids, floats = written(rows, width, **options)
    np.testing.assert_array_equal(column_values(content, metadata, 0, np.int64), ids)
    np.testing.assert_array_equal(column_values(content, metadata, 1, np.float32), floats)
    for wanted in (slice(rows // 3, rows // 2), slice(rows - 1, rows), slice(0, 0)):
        np.testing.assert_array_equal(column_values(content, metadata, 0, np.int64, wanted), ids[wanted])


@pytest.mark.parametrize("rows", [1, 777, 50_000])
@pytest.mark.parametrize("options", [{}, {"data_page_size": 999, "write_page_checksum": True}])
def test_any_stretch_of_times_is_decoded_from_its_own_pages(rows, options):
    rng, buffer = np.random.default_rng(rows), pa.BufferOutputStream()
    times = np.cumsum(rng.integers(0, 2 ** rng.integers(1, 48, rows))) - 2**62
    pq.write_table(
        pa.table({"t": times}), buffer, column_encoding="DELTA_BINARY_PACKED", **AS_SHARDS | options
    )
    content = buffer.getvalue()
    metadata = pq.read_metadata(pa.BufferReader(content))
    for start, stop in [(0, rows), (rows, rows), *np.sort(rng.integers(0, rows + 1, (20, 2))).tolist()]:
        found = column_values(content, metadata, 0, np.int64, slice(start, stop))
        np.testing.assert_array_equal(found, times[start:stop], strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"use_dictionary": True},
        {"compression": "zstd"},
        {"row_group_size": 50},
        {"data_page_version": "2.0"},
        {"column_encoding": {"id": "DELTA_BINARY_PACKED"}},
    ],
)
def test_any_other_file_is_left_to_arrow(options):
    assert column_values(*written(100, 2, **options)[:2], 0, np.int64) is None


def test_shards_read_the_same_through_arrow_alone(shards, monkeypatch):
    def everything():
        stream = Shards(shards)
        (events,), (negatives,) = stream.events(range(3000), 3000), stream.negatives(range(2200, 3000), 800)
        return {**vars(events), "negatives": negatives.to_pylist()}

    quick = everything()
    monkeypatch.setattr(reading, "column_values", lambda *args: None)
    np.testing.assert_equal(quick, everything())
