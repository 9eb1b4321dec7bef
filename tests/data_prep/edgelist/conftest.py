"""Helpers that write an input and read it back as plain rows."""

from types import SimpleNamespace

import pyarrow as pa
import pytest

from data_prep.edgelist import files
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.reader import open_edges


@pytest.fixture
def write(tmp_path):
    def write(content, name="edges.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Reads text, bytes, a path or an object in memory."""

    def read(source, **options):
        stream = open_edges(
            write(source) if isinstance(source, str | bytes) else source, ReadOptions(**options)
        )
        batches = list(stream.batches)
        table = pa.Table.from_batches(batches).to_pydict() if batches else {"src": [], "dst": [], "t": []}
        return SimpleNamespace(
            rows=list(zip(table["src"], table["dst"], table["t"], strict=True)),
            t=table["t"],
            features=table.get("features"),
            notes=" ".join(stream.notes),
            stream=stream,
        )

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    """A few lines a block, so that small files cross block boundaries."""
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 40)
