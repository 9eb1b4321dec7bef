"""Folders on any file system that `pyarrow.fs` reaches: a local path, a shared mount or a URI."""

import contextlib
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import fs

from tncn_dist.data.credentials import KEYRING
from tncn_dist.errors import HIDDEN, DataError, UserError

PathLike = str | os.PathLike[str]
#: These have keys and no folders. They cannot rename, but a key appears only once its upload is complete.
OBJECT_STORES = ("s3", "gcs", "abfs")


def checksum(data: Any, start: int = 0) -> int:
    """CRC-32 of a buffer. It guards against damage, not against tampering."""
    return zlib.crc32(data, start)


@dataclass(frozen=True)
class Folder:
    """A folder that may not exist yet.

    `uri` is absolute, so it means the same on every worker. It holds no secret (see `credentials`), so it
    may be printed and stored. A failed read raises a `DataError`. A failed write raises an `OSError`, and
    the caller decides how grave that is.
    """

    filesystem: fs.FileSystem
    path: str
    uri: str

    @classmethod
    def at(cls, location: PathLike) -> "Folder":
        text = os.fspath(location)
        if "://" not in text:
            path = os.path.abspath(os.path.expanduser(text))
            return cls(fs.LocalFileSystem(), path, path)
        base, mark, query = KEYRING.withhold(text).partition("?")
        text = base + mark + query
        try:
            filesystem, path = fs.FileSystem.from_uri(KEYRING.reveal(text))
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"cannot open {text}: {error}") from None
        return cls(filesystem, path.rstrip("/"), base.rstrip("/") + mark + query)

    @classmethod
    def of_file(cls, location: PathLike) -> tuple["Folder", str]:
        """A file's folder, which keeps the query of a URI, and its name."""
        file = cls.at(location)
        (base, query), (parent, _, name) = file._base_and_query(), file.path.rpartition("/")
        return cls(file.filesystem, parent, base.rpartition("/")[0] + query), name

    def __str__(self) -> str:
        return self.uri

    def __truediv__(self, name: str) -> "Folder":
        base, query = self._base_and_query()
        return Folder(self.filesystem, self.file(name), f"{base}/{name}{query}")

    def _base_and_query(self) -> tuple[str, str]:
        base, mark, query = self.uri.partition("?") if "://" in self.uri else (self.uri, "", "")
        return base, mark + query

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    @property
    def is_object_store(self) -> bool:
        return self.filesystem.type_name in OBJECT_STORES

    def file(self, name: str) -> str:
        return f"{self.path}/{name}"

    def cause(self, error: OSError) -> str:
        """What went wrong, with the mend where a store has refused access."""
        if not is_refusal(error):
            return str(error)
        mend = "check the credentials, and that they may list, get, put and delete under this prefix"
        if f":{HIDDEN}@" in self.uri and "@" not in KEYRING.reveal(self.uri):
            mend = "a URI's secret is never stored, so give it again, or put it in the environment"
        return f"access is denied (403): {mend}. The store said: {error}"

    def has(self, name: str) -> bool:
        try:
            return bool(self.filesystem.get_file_info(self.file(name)).type != fs.FileType.NotFound)
        except OSError as error:
            # To a role that may not list the whole bucket, S3 can answer 403 for a key that is not there.
            if is_refusal(error) and name not in self.names():
                return False
            raise DataError(f"cannot read {self / name}: {self.cause(error)}") from None

    def names(self) -> list[str]:
        """What the folder holds, sorted; nothing if it does not exist."""
        try:
            if not self.is_object_store and self._is_file():
                raise UserError(f"{self} is a file, not a folder")
            found = self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        except OSError as error:
            raise DataError(f"cannot list {self}: {self.cause(error)}") from None
        return sorted(info.base_name for info in found)

    def _is_file(self) -> bool:
        return bool(self.filesystem.get_file_info(self.path).type == fs.FileType.File)

    def create(self) -> None:
        """An object store needs no folders, and Arrow would ask for the whole bucket to make one."""
        if not self.is_object_store:
            self.filesystem.create_dir(self.path or "/")

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):  # a request that was sent twice finds it gone
            self.filesystem.delete_file(self.file(name))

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
            raise DataError(f"cannot read {self / name}: {self.cause(error)}") from None

    def read_json(self, name: str) -> dict[str, Any]:
        try:
            content = json.loads(self.read(name).to_pybytes())
        except ValueError as error:
            raise DataError(f"{self / name} is damaged: {error}") from None
        if not isinstance(content, dict):
            raise DataError(f"{self / name} is damaged: it holds no JSON object")
        return content

    def writing(self, name: str, large: bool = False) -> AbstractContextManager[pa.NativeFile]:
        """A stream whose file appears under `name` whole, or not at all.

        For an object store the file is gathered in memory, unless it is `large`. A large one that fails
        takes an earlier file of its name with it.
        """
        if not self.is_object_store:
            return self._renaming(name)
        return self._streaming(name) if large else self._gathering(name)

    @contextlib.contextmanager
    def _gathering(self, name: str) -> Iterator[pa.NativeFile]:
        gathered = pa.BufferOutputStream()
        yield gathered
        with self.filesystem.open_output_stream(self.file(name), compression=None) as file:
            file.write(gathered.getvalue())

    @contextlib.contextmanager
    def _streaming(self, name: str) -> Iterator[pa.NativeFile]:
        """Straight to the final key: a move would be one CopyObject, which S3 caps at 5 GiB."""
        with self.filesystem.open_output_stream(self.file(name), compression=None) as file:
            try:
                yield file
            except BaseException:  # Arrow cannot abort an upload, and would publish the part that it has
                with contextlib.suppress(OSError):
                    file.close()
                    self.remove(name)
                raise

    @contextlib.contextmanager
    def _renaming(self, name: str) -> Iterator[pa.NativeFile]:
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


def is_refusal(error: BaseException) -> bool:
    """Whether an object store has denied access. Arrow says so only in its message."""
    return bool(
        re.search(r"ACCESS_DENIED|HTTP status 403|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT", str(error))
    )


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
