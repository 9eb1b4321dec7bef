"""From a path or URI to decoded lines: decompression, encodings, line ends and size limits."""

import bz2
import codecs
import contextlib
import dataclasses
import errno
import functools
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from tncn_dist.data.storage import Folder, PathLike, is_refusal
from tncn_dist.errors import DataError, without_secrets

BLOCK_CHARACTERS = 1 << 22
MAX_LINE_CHARACTERS = 1 << 20
MAX_TEXT_BYTES = 1 << 38
#: An input may unpack to any size up to `FREE_BYTES`, and beyond that to `MAX_EXPANSION` times its own.
FREE_BYTES = 1 << 26
MAX_EXPANSION = 500

#: Stands for bytes that the encoding does not allow; they matter only in a column that is used. It is one
#: of Unicode's non-characters, so unlike U+FFFD it does not occur in text.
UNDECODABLE = "\ufdd0"
codecs.register_error("tncn-mark", lambda error: (UNDECODABLE, getattr(error, "end", 0)))

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ZERO_BYTES: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_FAULTS = (
    *(EOFError, OSError, UnicodeError, pa.ArrowException),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a compressed zip archive or workbook: unpack it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as xlsx, or the sheet as CSV",
    b"SQLite format 3": "an SQLite database: export the table as CSV",
    b"ARROW1": "a compressed Arrow file: unpack it",
    b"\x93NUMPY": "a NumPy array: save the events as CSV or Parquet",
    b"PAR1\x15": "a compressed Parquet file: unpack it",
}


@contextlib.contextmanager
def naming_faults(label: str) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise DataError(f"cannot read {label}: permission denied") from None
    except _FAULTS as error:
        if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
            raise DataError(f"cannot open {label}: too many files are open; raise `ulimit -n`") from None
        if isinstance(error, OSError) and is_refusal(error):
            raise DataError(f"cannot read {label}: access is denied (403): {error}") from None
        raise DataError(f"{label} is cut short, damaged or unreadable: {error}") from None


@dataclass(frozen=True)
class File:
    """A file on any file system that `pyarrow.fs` reaches."""

    filesystem: fs.FileSystem
    path: str
    label: str  #: As the user wrote it, less any secret.
    size: int = 0
    parts: int = 1  #: The number of files in the input, which share `FREE_BYTES`.
    is_part: bool = False  #: Whether it was found in a folder or an archive, rather than named.

    @classmethod
    def at(cls, location: PathLike) -> "File":
        place = Folder.at(location)
        file = cls(place.filesystem, place.path, without_secrets(os.fspath(location)))
        with file.naming_faults():
            found = file.filesystem.get_file_info(file.path)
        if found.type == fs.FileType.NotFound:
            raise DataError(f"{file.label} does not exist")
        if found.type == fs.FileType.Directory:
            raise DataError(f"{file.label} is a folder: name one file")
        if found.type != fs.FileType.File:
            raise DataError(
                f"{file.label} is a pipe or a device, and cannot be read twice: save it to a file"
            )
        return dataclasses.replace(file, size=found.size)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def stem(self) -> str:
        endings = (
            r"(\.(csv|tsv|txt|jsonl?|ndjson|parquet|edges|arrow|feather|zip|xlsx))?(\.(gz|bz2|xz|zst))?$"
        )
        return re.sub(endings, "", self.name, flags=re.IGNORECASE)

    def check_unpacked(self, size: int) -> None:
        limit = min(MAX_TEXT_BYTES, max(FREE_BYTES // self.parts, MAX_EXPANSION * self.size))
        if size > limit:
            raise DataError(
                f"{self.label} unpacks to over {limit:,} bytes; the limit is {MAX_EXPANSION} times the "
                f"file's size, and {MAX_TEXT_BYTES >> 30} GiB in all"
            )

    def beside(self, name: str) -> "File | None":
        """The file of that name in the same folder, if there is one."""
        path = self.path.removesuffix(self.name) + name
        found = self.filesystem.get_file_info(path).type == fs.FileType.File
        return File(self.filesystem, path, name) if found else None

    def naming_faults(self) -> contextlib.AbstractContextManager[None]:
        return naming_faults(self.label)

    def open(self) -> pa.NativeFile:
        return self.filesystem.open_input_file(self.path)

    def open_for_seeking(self) -> pa.NativeFile:
        return self.open()

    def starts_with(self, *magic: bytes) -> bool:
        with self.naming_faults(), self.open() as raw:
            return bool(raw.read(16).startswith(magic))

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[Any]:
        """The content as a binary stream. Compression is told by the first bytes, not by the name."""
        with self.naming_faults(), self.open() as raw:
            magic = raw.read(10)
            raw.seek(0)
            if magic.startswith(b"\x1f\x8b"):
                yield gzip.GzipFile(fileobj=raw, mode="rb")
            elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
                yield bz2.BZ2File(raw)
            elif magic.startswith(b"\xfd7zXZ"):
                with lzma.LZMAFile(raw) as stream:
                    yield stream
            elif magic.startswith(b"\x28\xb5\x2f\xfd"):
                yield pa.CompressedInputStream(raw, "zstd")
            else:
                yield raw


@dataclass(frozen=True)
class Lines:
    """Lines of text with their numbers in the file. Each ends with a line feed."""

    text: pa.StringArray
    numbers: np.ndarray

    @classmethod
    def split(cls, block: str, first_number: int) -> "Lines":
        data = block.encode(errors="replace")
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        offsets = np.concatenate([[0], ends]).astype(np.int32)
        text = pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(data))
        return cls(text, np.arange(first_number, first_number + len(ends)))

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def offsets(self) -> np.ndarray:
        return np.frombuffer(self.text.buffers()[1], np.int32, len(self) + 1)

    @property
    def data(self) -> pa.Buffer:
        return self.text.buffers()[2][: int(self.offsets[-1])]

    @property
    def first_bytes(self) -> np.ndarray:
        return np.frombuffer(self.data, np.uint8)[self.offsets[:-1]]

    def holds(self, part: str) -> bool:
        """A single byte is found far faster than several, and mostly settles it."""
        return all(byte in self._bytes for byte in part.encode()[::-1]) and part.encode() in self._bytes

    @functools.cached_property
    def _bytes(self) -> bytes:
        return bytes(self.data.to_pybytes())

    def where(self, keep: np.ndarray) -> "Lines":
        return self if keep.all() else Lines(self.text.filter(pa.array(keep)), self.numbers[keep])


class TextFile:
    """A file of text in a known encoding."""

    unit = "line"

    def __init__(self, file: File, encoding: str | None, usual_encoding: str | None = None) -> None:
        """`usual_encoding` is that of an earlier file: it serves unless this one is evidently UTF-8."""
        self.file = file
        with file.unpacked() as stream:
            start = stream.read(1 << 16)
        for magic, what in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise DataError(f"{file.label} is {what}")
        if start[257:263] in (b"ustar\0", b"ustar "):
            raise DataError(f"{file.label} is a tar archive: unpack it, and name the edge list inside")
        marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
        wide = _ZERO_BYTES.get(tuple(byte == 0 for byte in start[:4]))
        decoded = codecs.getincrementaldecoder("utf-8")("tncn-mark").decode(start)
        if (UNDECODABLE not in decoded and not decoded.isascii()) or str(usual_encoding).startswith("utf"):
            usual_encoding = None
        if encoding in ("utf-16", "utf-32"):  # These two need a mark.
            encoding = wide or f"{encoding}-le"
        self.encoding = marked or encoding or wide or usual_encoding or "utf-8"
        self.start = start[:4096].decode(self.encoding, errors="replace").lstrip("\ufeff")

    def pieces(self, characters: int | None = None) -> Iterator[str]:
        """All text, some megabytes at a time. A piece ends with a line, unless that is too long."""
        total = 0
        with self.file.unpacked() as stream:
            text = io.TextIOWrapper(stream, self.encoding, errors="tncn-mark", newline=None)
            while piece := text.read(characters or BLOCK_CHARACTERS):
                piece += text.readline(MAX_LINE_CHARACTERS + 1)
                total += len(piece)
                self.file.check_unpacked(total)
                # Joined files have byte-order marks inside, and DOS programs end a file with Ctrl-Z.
                yield piece.replace("\ufeff", "").removesuffix("\x1a")

    def blocks(self, characters: int | None = None) -> Iterator[Lines]:
        """All lines, some megabytes at a time."""
        label, number = self.file.label, 1
        for block in self.pieces(characters):
            if "\0" in block:
                line = number + block.count("\n", 0, block.index("\0"))
                raise DataError(
                    f"{label}, line {line}: a zero byte, so the file is damaged, is not text, or needs "
                    "--encoding"
                )
            lines = Lines.split(block if block.endswith("\n") else block + "\n", number)
            long = np.diff(lines.offsets) > MAX_LINE_CHARACTERS
            if long.any():
                raise DataError(
                    f"{label}, line {lines.numbers[long.argmax()]}: longer than the limit of "
                    f"{MAX_LINE_CHARACTERS:,} bytes; an edge list has one event a line"
                )
            number += len(lines)
            yield lines

    @property
    def undecodable(self) -> str:
        """What to say of a cell that holds `UNDECODABLE`."""
        return f"is not valid {self.encoding}: name the file's encoding, such as --encoding cp1252"


def first_lines(blocks: Callable[[int], Iterator[Lines]], rows: int) -> list[tuple[int, str]]:
    """The first lines that are not blank, with their numbers: enough for `rows` below a long preamble."""
    found: list[tuple[int, str]] = []
    plain = characters = 0
    for lines in blocks(1 << 13):
        lines = lines.where(~pc.utf8_is_space(lines.text).to_numpy(zero_copy_only=False))
        found += zip(lines.numbers.tolist(), lines.text.to_pylist(), strict=True)
        plain += int(np.count_nonzero(~np.isin(lines.first_bytes, list(b"#%")))) if len(lines) else 0
        characters += lines.text.nbytes
        if plain >= rows + 30 or len(found) >= rows + 2000 or (characters > 1 << 22 and len(found) >= 200):
            break
    return found
