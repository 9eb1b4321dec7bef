"""Fetching a data set's archive, and taking the raw files out of it."""

import http.client
import os
import shutil
import sys
import tempfile
import time
import urllib.error
import urllib.request
import zipfile
import zlib
from pathlib import Path, PureWindowsPath
from typing import IO

from data_prep.shards.staging import explained
from tncn_dist.data.storage import Folder
from tncn_dist.errors import DataError

ATTEMPTS = 5
FIRST_WAIT_SECONDS = 1.0  #: Doubles after each failed attempt.
TIMEOUT_SECONDS = 60.0
REPORT_SECONDS = 10.0
BLOCK_BYTES = 2**20


class _Failed(Exception):
    """An attempt failed, and the next may not."""


def download(url: str, files: list[Path]) -> None:
    """Take those of `files` that are missing from the zip archive at `url`. They share one folder.

    Each file is checked against the archive's CRC-32 before any appears, and they appear in the order given.
    """
    folder = files[0].parent
    missing = [path.name for path in files if not path.exists()]
    advice = f"To do it by hand, unpack the archive into {folder}, or pass --tgb-root"
    with explained(Folder.at(folder)):
        folder.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryFile(dir=folder) as archive,
            tempfile.TemporaryDirectory(prefix=".unpacking-", dir=folder) as unpacked,
        ):
            print(f"Downloading {url} to {folder}", file=sys.stderr)
            for attempt in range(1, ATTEMPTS + 1):
                try:
                    _fetch(url, archive)
                    _unpack(archive, missing, Path(unpacked))
                    break
                except DataError as error:
                    raise DataError(f"cannot download {url}: {error}. {advice}") from None
                except _Failed as error:
                    if attempt == ATTEMPTS:
                        raise DataError(
                            f"cannot download {url} in {attempt} attempts: {error}. {advice}"
                        ) from None
                    print(f"Attempt {attempt} of {ATTEMPTS} failed: {error}", file=sys.stderr)
                    time.sleep(FIRST_WAIT_SECONDS * 2 ** (attempt - 1))
            for name in missing:
                os.replace(Path(unpacked, name), folder / name)


def _fetch(url: str, archive: IO[bytes]) -> None:
    """Complete `archive`, from where it ends if the server can do that."""
    have = archive.seek(0, os.SEEK_END)
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            archive.truncate(0)
        may_pass = error.code >= 500 or error.code in (408, 416, 429)
        raise (_Failed if may_pass else DataError)(
            f"the server answered {error.code} {error.reason}"
        ) from None
    except (OSError, http.client.HTTPException) as error:
        raise _Failed(getattr(error, "reason", error)) from None
    with response:
        if response.status != http.HTTPStatus.PARTIAL_CONTENT:
            have = archive.truncate(archive.seek(0))
        total = None if response.length is None else have + response.length
        reported = time.monotonic()
        while block := _receive(response):
            have += archive.write(block)
            if time.monotonic() - reported > REPORT_SECONDS:
                print(f"  {have / 1e6:,.0f}{f' of {total / 1e6:,.0f}' if total else ''} MB", file=sys.stderr)
                reported = time.monotonic()
    if total is not None and have != total:
        raise _Failed(f"the connection ended after {have:,} of {total:,} bytes")


def _receive(response: http.client.HTTPResponse) -> bytes:
    """Apart from the writing, so that a full disk is not taken for a fault of the network."""
    try:
        return response.read(BLOCK_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise _Failed(error) from None


def _unpack(archive: IO[bytes], names: list[str], folder: Path) -> None:
    """Only `names` are written, so no path from the archive ever reaches the file system."""
    try:
        with zipfile.ZipFile(archive) as content:
            members = {}
            for member in content.infolist():
                path = PureWindowsPath(member.filename)  # It takes both kinds of slash.
                if path.anchor or ".." in path.parts:
                    raise DataError(f"the archive has an entry outside its folder, {member.filename!r}")
                members[path.name] = member
            if absent := [name for name in names if name not in members]:
                raise DataError(f"the archive has no {absent[0]}")
            size, free = sum(members[name].file_size for name in names), shutil.disk_usage(folder).free
            if size > free:
                raise DataError(
                    f"it unpacks to {size / 1e6:,.0f} MB, and the disk has {free / 1e6:,.0f} MB free"
                )
            for name in names:
                with content.open(members[name]) as source, (folder / name).open("wb") as target:
                    shutil.copyfileobj(source, target, BLOCK_BYTES)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        archive.truncate(0)
        raise _Failed(f"the archive is damaged ({error})") from None
