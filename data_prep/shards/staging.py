"""Making a shard folder appear whole or not at all, and replacing only what may be replaced."""

import contextlib
import errno
import os
import re
import tempfile
import uuid
from collections.abc import Iterator

from pyarrow import fs

from tncn_dist.data.manifest import MANIFEST, SKIPPED_ROWS
from tncn_dist.data.storage import Folder
from tncn_dist.errors import DataError, UserError

_PART = re.compile(rf"(events|negatives|nodes)-\d{{5,}}\.parquet|{re.escape(SKIPPED_ROWS)}")
_STAGING = re.compile(r"\..*\.[0-9a-f]{8}\.partial")


def check_target(out: Folder, overwrite: bool) -> list[str]:
    """Refuse a folder that must not be written to. Returns the files that new shards would replace."""
    everything = out.names()
    names = [name for name in everything if not _STAGING.fullmatch(name)]
    if not names:
        return names
    foreign = [name for name in names if name != MANIFEST and not _PART.fullmatch(name)]
    # Parts without a manifest are ours only beside the staging folder of a preparation that was killed.
    marked = (MANIFEST in names and len(names) > 1) or len(names) < len(everything)
    if foreign or not marked:
        raise UserError(
            f"{out} holds {(foreign or names)[0]}, so it is not just a shard folder, and not even "
            "--overwrite replaces it: choose another --out"
        )
    if not overwrite:
        raise UserError(
            f"{out} already holds shards: pass --overwrite to replace them, or choose another --out"
        )
    return names


@contextlib.contextmanager
def staged(out: Folder, overwrite: bool) -> Iterator[Folder]:
    """A hidden folder to fill. Its files become `out` if the block ends without an error.

    A new local folder appears by one rename. Object stores cannot rename a folder, and an existing folder
    may be a mount point: there the files move in one by one, the manifest last.
    """
    check_target(out, overwrite)
    parent, base = os.path.split(out.path)
    by_rename = out.is_local and not os.path.lexists(out.path)
    name = f".{base[:64]}.{uuid.uuid4().hex[:8]}.partial"
    staging = (Folder.at(parent) if by_rename else out) / name
    with explained(out):
        is_new = (
            not out.is_object_store and out.filesystem.get_file_info(out.path).type == fs.FileType.NotFound
        )
        try:
            staging.create()
            yield staging
            old = check_target(out, overwrite)  # Another preparation may have finished meanwhile.
            if by_rename and not os.path.lexists(out.path):
                os.rename(staging.path, out.path)
            else:
                _swap(staging, out, old)
        finally:
            with contextlib.suppress(OSError, DataError):
                staging.delete()
                if is_new and not by_rename and not out.names():
                    out.delete()


def _swap(staging: Folder, out: Folder, old: list[str]) -> None:
    """Move the old files away and the new ones in. A manifest is in place only with all of its parts."""
    new = sorted(staging.names(), key=lambda name: name == MANIFEST)
    old = sorted(old, key=lambda name: name != MANIFEST)
    moves = [(out.file(name), staging.file(f"old-{name}")) for name in old]
    moves += [(staging.file(name), out.file(name)) for name in new]
    done = []
    try:
        for source, target in moves:
            out.filesystem.move(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            out.filesystem.move(target, source)
        raise


def write_file(staging: Folder, name: str, content: bytes | memoryview) -> None:
    """Write through to the disk. A file in a staging folder needs no temporary name of its own."""
    if staging.is_local:
        with open(staging.file(name), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    else:
        with staging.filesystem.open_output_stream(staging.file(name), compression=None) as stream:
            stream.write(content)


def scratch_for(staging: Folder) -> str:
    """Where to spill: on the output's own disk if it has one, since the temporary folder may be memory."""
    return staging.path if staging.is_local else tempfile.gettempdir()


@contextlib.contextmanager
def explained(out: Folder) -> Iterator[None]:
    """Turn a failure to write to `out` into a message."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            where = "" if out.is_local else f" (or the disk of {tempfile.gettempdir()}, which TMPDIR moves)"
            raise UserError(
                f"cannot write {out}: the disk is full{where}; free space and run again"
            ) from None
        raise UserError(f"cannot write {out}: {out.cause(error)}") from None
