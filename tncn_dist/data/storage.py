"""Folders on any file system that `pyarrow.fs` reaches: a local path, a shared mount or a URI."""

import contextlib
import json
import os
import uuid
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import fs

from tncn_dist.errors import DataError, UserError

PathLike = str | os.PathLike[str]


def checksum(data: Any, start: int = 0) -> int:
    """CRC-32 of a buffer. It guards against damage, not against tampering."""
    return zlib.crc32(data, start)


@dataclass(frozen=True)
class Folder:
    """A folder that may not exist yet. `uri` is absolute, so it means the same on every worker."""

    filesystem: fs.FileSystem
    path: str
    uri: str

    @classmethod
    def at(cls, location: PathLike) -> "Folder":
        text = os.fspath(location)
        if "://" not in text:
            path = os.path.abspath(os.path.expanduser(text))
            return cls(fs.LocalFileSystem(), path, path)
        try:
            filesystem, path = fs.FileSystem.from_uri(text)
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"cannot open {text}: {error}") from None
        return cls(filesystem, path.rstrip("/"), text.rstrip("/"))

    def __str__(self) -> str:
        return self.uri

    def __truediv__(self, name: str) -> "Folder":
        base, mark, query = self.uri.partition("?") if "://" in self.uri else (self.uri, "", "")
        return Folder(self.filesystem, self.file(name), f"{base}/{name}{mark}{query}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def file(self, name: str) -> str:
        return f"{self.path}/{name}"

    def has(self, name: str) -> bool:
        return bool(self.filesystem.get_file_info(self.file(name)).type != fs.FileType.NotFound)

    def names(self) -> list[str]:
        """What the folder holds, sorted; nothing if it does not exist."""
        if self.filesystem.get_file_info(self.path).type == fs.FileType.File:
            raise UserError(f"{self} is a file, not a folder")
        found = self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return sorted(info.base_name for info in found)

    def create(self) -> None:
        self.filesystem.create_dir(self.path)

    def delete(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.delete_dir(self.path)

    def read(self, name: str) -> pa.Buffer:
        try:
            with self.filesystem.open_input_file(self.file(name)) as file:
                return file.read_buffer()
        except FileNotFoundError:
            raise DataError(f"{self / name} is missing") from None
        except OSError as error:
            raise DataError(f"cannot read {self / name}: {error}") from None

    def read_json(self, name: str) -> dict[str, Any]:
        try:
            content = json.loads(self.read(name).to_pybytes())
        except ValueError as error:
            raise DataError(f"{self / name} is damaged: {error}") from None
        if not isinstance(content, dict):
            raise DataError(f"{self / name} is damaged: it holds no JSON object")
        return content

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[pa.NativeFile]:
        """A stream whose file appears under `name` whole, or not at all."""
        partial = self.file(f".{name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            with self.filesystem.open_output_stream(partial, compression=None) as file:
                yield file
            self._flush(partial)
            self.filesystem.move(partial, self.file(name))
            with contextlib.suppress(OSError):  # not every file system can flush a folder
                self._flush(self.path)
        except BaseException:
            with contextlib.suppress(OSError):
                self.filesystem.delete_file(partial)
            raise

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        with self.writing(name) as file:
            file.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")

    def _flush(self, path: str) -> None:
        if self.is_local:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def check_version(content: dict[str, Any], supported: int, where: object) -> None:
    """Refuse a stored format that this release does not know."""
    version = content.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise DataError(f"{where} has no format version: it was not written by tncn-dist, or is damaged")
    if version > supported:
        raise DataError(
            f"{where} has format version {version}, and this release reads up to {supported}: "
            "upgrade tncn-dist"
        )
