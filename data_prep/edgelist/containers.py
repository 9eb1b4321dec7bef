"""From what the user named to the files that it stands for: a list, a folder, a glob, a zip or a workbook."""

import dataclasses
import fnmatch
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import fs

from data_prep.edgelist.files import File
from data_prep.edgelist.table import listing
from data_prep.edgelist.workbook import sheets_of
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import DataError, without_secrets

#: Markers, checksums and documents that lie among the parts. DyGLib's matrices are read with their edge list.
_NO_PART = re.compile(
    r"(^|/)([._](?![^/]*=[^/]*/)|(readme|licen[cs]e|copying|changelog|citation)[^/]*$)|\.(md|pdf|html?|npy)$",
    re.IGNORECASE,
)
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Member(File):
    """A file inside a zip archive. Its `size` is what it takes up there."""

    archive: Any = None
    entry: Any = None

    def open(self) -> pa.NativeFile:
        return pa.PythonFile(self.archive.open(self.entry), "r")

    def open_for_seeking(self) -> pa.NativeFile:
        """A copy, since each step back in a packed file would unpack it again from its start."""
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        with self.archive.open(self.entry) as packed:
            shutil.copyfileobj(packed, copy)
        copy.seek(0)
        return pa.PythonFile(copy, "r")

    def beside(self, name: str) -> File | None:
        inside = self.entry.filename.removesuffix(self.name) + name
        if inside not in self.archive.namelist():
            return None
        entry = self.archive.getinfo(inside)
        found = dataclasses.replace(self, path=inside, label=name, entry=entry, size=entry.compress_size)
        found.check_unpacked(entry.file_size)
        return found


def is_location(source: Any) -> bool:
    """Whether the source is a path or a list of paths, rather than a table in memory."""
    paths = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def files_of(source: PathLike | Sequence[PathLike]) -> list[File]:
    """A list keeps its order. Whatever one of its entries stands for is sorted by name, with 2 before 10."""
    locations = [source] if isinstance(source, str | os.PathLike) else source
    files = [file for location in locations for file in _at(location)]
    seen: dict[str, File] = {}
    for file in files:
        if (twin := seen.setdefault(file.path.removesuffix(file.name) + file.stem, file)) is not file:
            raise DataError(
                f"{twin.label} and {file.label} look like one table twice, which would double its events: "
                "name one of them, or choose the parts with a glob such as 'FOLDER/*.csv'"
            )
    return [dataclasses.replace(file, parts=len(files)) for file in files]


def _at(location: PathLike) -> list[File]:
    """Where the path does not exist, its end is a pattern, or a path inside an archive."""
    place, label = Folder.at(location), without_secrets(os.fspath(location))
    label = label.partition("?")[0] if "://" in label else label
    path, pattern = place.path, list[str]()
    with File(place.filesystem, path, label).naming_faults():
        while (info := place.filesystem.get_file_info(path)).type == fs.FileType.NotFound and "/" in path:
            path, _, last = path.rpartition("/")
            pattern.insert(0, last)
    if pattern:
        label = label.rstrip("/").removesuffix("/".join(pattern)).rstrip("/") or ("." if path else "")
    found = File(place.filesystem, path, label, info.size or 0)
    if info.type == fs.FileType.File:
        return _unpacked(found, pattern)
    if info.type == fs.FileType.Directory and (not pattern or _WILDCARD.search(pattern[0])):
        return [part for file in _in_folder(found, pattern) for part in _unpacked(file, [])]
    return [File.at(location)]  # It names the fault.


def _in_folder(folder: File, pattern: list[str]) -> list[File]:
    with folder.naming_faults():
        infos = folder.filesystem.get_file_info(fs.FileSelector(folder.path or "/"))
        if pattern and pattern[0] != "**":
            infos = [info for info in infos if _fits([info.base_name], pattern[:1])]
        for info in [info for info in infos if info.type == fs.FileType.Directory]:
            infos += folder.filesystem.get_file_info(fs.FileSelector(info.path, recursive=True))
    sizes = {info.path[len(folder.path) + 1 :]: info.size for info in infos if info.type == fs.FileType.File}
    label = folder.label.rstrip("/")
    return [
        File(folder.filesystem, f"{folder.path}/{name}", f"{label}/{name}", sizes[name], is_part=True)
        for name in _chosen(folder, list(sizes), pattern)
    ]


def _unpacked(file: File, pattern: list[str]) -> list[File]:
    """The file itself, or the members or sheets of it that fit the pattern."""
    if not file.starts_with(b"PK\x03\x04"):
        if pattern:
            raise DataError(f"{file.label} is neither a folder nor a zip, so it holds no {'/'.join(pattern)}")
        return [file]
    with file.naming_faults():
        raw = file.open_for_seeking()
        try:
            archive = zipfile.ZipFile(raw)
        except (zipfile.BadZipFile, ValueError):
            raise DataError(
                f"{file.label} is a zip archive or a workbook that is cut short or damaged"
            ) from None
    entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
    # No member is read beyond the size that the archive declares for it.
    if "xl/workbook.xml" in entries:
        file.check_unpacked(sum(entry.file_size for entry in entries.values()))
        sheets = {sheet.name: sheet for sheet in sheets_of(file)}
        return [sheets[name] for name in (_chosen(file, list(sheets), pattern) if pattern else sheets)]
    if isinstance(file, Member):
        raise DataError(f"{file.label} is an archive inside an archive: unpack the outer one")
    book = next((depth for depth, name in enumerate(pattern, 1) if name.lower().endswith(".xlsx")), None)
    chosen = [entries[name] for name in _chosen(file, list(entries), pattern[:book])]
    file.check_unpacked(sum(entry.file_size for entry in chosen))
    files = []
    for entry in chosen:
        path, label = (f"{outer}/{entry.filename}" for outer in (file.path, file.label))
        if entry.flag_bits & 1:
            raise DataError(f"{label} is encrypted: unpack the archive")
        size = min(entry.compress_size, file.size)
        member = Member(file.filesystem, path, label, size, len(chosen), True, archive, entry)
        files += _unpacked(member, pattern[book:] if book else [])
    return files


def _chosen(container: File, names: list[str], pattern: list[str]) -> list[str]:
    if "/".join(pattern) in names:
        return ["/".join(pattern)]
    if any(name.startswith("_delta_log/") for name in names) and not pattern:
        raise DataError(
            f"{container.label} is a Delta table, whose folder also holds deleted rows: export it, or pass "
            "DeltaTable(path).to_pyarrow_dataset() to tncn_dist.prepare"
        )
    parts = [name for name in names if not _NO_PART.search(name)]
    chosen = [name for name in parts if _fits(name.split("/"), pattern)]
    if not chosen:
        wanted = f"nothing that fits {'/'.join(pattern)!r}" if pattern else "no file to read"
        raise DataError(f"{container.label} holds {wanted}" + (f"; it has {listing(parts)}" if parts else ""))
    return sorted(chosen, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _fits(path: list[str], pattern: list[str]) -> bool:
    """Whether the pattern names the file or a folder above it. `**` stands for any number of folders."""
    if not pattern or not path:
        return not pattern
    if pattern[0] == "**":
        return _fits(path, pattern[1:]) or _fits(path[1:], pattern)
    return fnmatch.fnmatchcase(path[0], pattern[0]) and _fits(path[1:], pattern[1:])
