"""Shards appear whole or not at all, and replace nothing unasked."""

import errno
import os

import pytest
from pyarrow import fs

from data_prep.shards import parts
from data_prep.shards.pipeline import write_shards
from tests.data_prep.support import random_events, read_shards, stream_of
from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError


def write(out, seed=0, **options):
    return write_shards(stream_of(*random_events(seed)), out, **options)


def contents(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


@pytest.fixture(params=["path", "file URI", "remote"])
def out(request, tmp_path, monkeypatch):
    """`tmp_path/out` by three routes. The last is a file system that is not known to be local."""
    if request.param == "remote":
        remote = Folder(fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem()), "out", "store://out")
        monkeypatch.setattr(Folder, "at", lambda location: remote)
    return (tmp_path / "out").as_uri() if request.param == "file URI" else tmp_path / "out"


def test_shards_are_replaced_only_when_asked(tmp_path, out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(parts, "PART_BYTES", 3000)
        first = write(out)
    with pytest.raises(UserError, match="pass --overwrite"):
        write(out, seed=1)
    assert read_shards(out).manifest == first
    second = write(out, seed=1, overwrite=True)
    assert read_shards(out).manifest == second != first
    assert len(contents(tmp_path)) == 5  # The folder, the manifest and three parts: nothing old or hidden.


@pytest.mark.parametrize("existing", [False, True])
def test_a_full_disk_is_named_and_changes_no_file(tmp_path, out, monkeypatch, existing):
    if existing:
        write(out)
    before, write_file = contents(tmp_path), parts.write_file

    def filling(folder, name, content):
        if name.startswith("negatives"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_file(folder, name, content)

    monkeypatch.setattr(parts, "write_file", filling)
    with pytest.raises(UserError, match="the disk is full"):
        write(out, seed=1, overwrite=True)
    assert contents(tmp_path) == before


def test_a_failure_while_swapping_restores_the_old_shards(tmp_path, monkeypatch):
    class Failing(fs.LocalFileSystem):
        def move(self, source, target):
            if ".partial/manifest.json" in source:
                raise OSError("the store went away")
            super().move(source, target)

    write(tmp_path / "out")
    before = contents(tmp_path)
    monkeypatch.setattr(Folder, "at", lambda location: Folder(Failing(), str(location), str(location)))
    with pytest.raises(UserError, match="the store went away"):
        write(tmp_path / "out", seed=1, overwrite=True)
    assert contents(tmp_path) == before


def test_the_folder_is_absent_while_reading_and_after_an_interrupt(tmp_path):
    def interrupted(batches):
        yield from batches
        assert not (tmp_path / "out").exists()
        raise KeyboardInterrupt

    stream = stream_of(*random_events(0))
    stream.batches = interrupted(stream.batches)
    with pytest.raises(KeyboardInterrupt):
        write_shards(stream, tmp_path / "out")
    assert not contents(tmp_path)


def test_shards_that_appear_meanwhile_are_kept(tmp_path):
    def overtaken(batches):
        yield from batches
        others.append(write(tmp_path / "out", seed=1))

    stream, others = stream_of(*random_events(0)), []
    stream.batches = overtaken(stream.batches)
    with pytest.raises(UserError, match="already holds shards"):
        write_shards(stream, tmp_path / "out")
    assert [read_shards(tmp_path / "out").manifest] == others


@pytest.mark.parametrize(
    "names",
    [
        ["thesis.tex"],
        ["manifest.json"],
        ["events-00000.parquet"],
        ["manifest.json", "events-00000.parquet", "x"],
    ],
)
def test_other_folders_are_never_replaced(tmp_path, names):
    for name in names:
        (tmp_path / name).write_text("{}")
    before = contents(tmp_path)
    with pytest.raises(UserError, match="not just a shard folder"):
        write(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_file_is_never_replaced(tmp_path):
    (tmp_path / "out").write_text("mine")
    for out in (tmp_path / "out", tmp_path / "out" / "below"):
        with pytest.raises(UserError, match=r"is a file|cannot write"):
            write(out, overwrite=True)
    assert (tmp_path / "out").read_text() == "mine"


def test_an_empty_folder_and_what_a_kill_left_in_it_are_no_obstacle(tmp_path):
    (tmp_path / ".out.0123abcd.partial").mkdir()
    assert write(tmp_path) == read_shards(tmp_path).manifest
