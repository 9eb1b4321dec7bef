"""From what the user named to the files that it stands for: a list, a folder, a glob, a zip or a workbook."""

import dataclasses
import fnmatch
import functools
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import fs

from data_prep.edgelist.files import File
from data_prep.edgelist.left_out import LeftOut
from data_prep.edgelist.table import listing
from data_prep.edgelist.workbook import sheets_of
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import DataError, without_secrets

#: A path up to its first name that begins with a dot or an underscore. `_day=1/` is a partition.
_HIDDEN = re.compile(r"(.*?/)??[._](?![^/]*=[^/]*/)[^/]*")
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Member(File):
    """A file inside a zip archive. Its `size` is what it takes up there."""

    archive: Any = None  #: Returns the open `ZipFile`.
    entry: Any = None

    def open(self) -> pa.NativeFile:
        return pa.PythonFile(self.archive().open(self.entry), "r")

    def open_for_seeking(self) -> pa.NativeFile:
        """A copy, since each step back in a packed file would unpack it again from its start."""
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        with self.archive().open(self.entry) as packed:
            shutil.copyfileobj(packed, copy)
        copy.seek(0)
        return pa.PythonFile(copy, "r")

    def beside(self, name: str) -> File | None:
        inside = self.entry.filename.removesuffix(self.name) + name
        if inside not in self.archive().namelist():
            return None
        entry = self.archive().getinfo(inside)
        found = dataclasses.replace(self, path=inside, label=name, entry=entry, size=entry.compress_size)
        found.check_unpacked(entry.file_size)
        return found


def is_location(source: Any) -> bool:
    """Whether the source is a path or a list of paths, rather than a table in memory."""
    paths = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def files_of(source: PathLike | Sequence[PathLike], left_out: LeftOut) -> list[File]:
    """A list keeps its order. Whatever one of its entries stands for is sorted by name, with 2 before 10."""
    locations = [source] if isinstance(source, str | os.PathLike) else source
    finder = _Finder(left_out)
    files = [file for location in locations for file in finder.at(location)]
    return [dataclasses.replace(file, parts=len(files)) for file in files]


def identity(file: File) -> object:
    """Equal for two names of one file or folder, such as a link and what it points to."""
    if type(file) is not File or not isinstance(file.filesystem, fs.LocalFileSystem):
        return file.path
    with file.naming_faults():
        found = os.stat(file.path or "/")
    return (found.st_dev, found.st_ino) if found.st_ino else os.path.realpath(file.path)


class _Finder:
    def __init__(self, left_out: LeftOut) -> None:
        self.left_out = left_out
        self._archives: dict[str, File] = {}
        # A process may have only so many files open, so an archive is opened again when its turn comes.
        self._opened = functools.lru_cache(maxsize=2)(self._open)

    def _open(self, path: str) -> zipfile.ZipFile:
        file = self._archives[path]
        with file.naming_faults():
            raw = file.open_for_seeking()
            try:
                return zipfile.ZipFile(raw)
            except (zipfile.BadZipFile, ValueError):
                raise DataError(
                    f"{file.label} is a zip archive or a workbook that is cut short or damaged"
                ) from None

    def at(self, location: PathLike) -> list[File]:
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
            return self._unpacked(found, pattern)
        if info.type == fs.FileType.Directory and (not pattern or _WILDCARD.search(pattern[0])):
            return [part for file in self._in_folder(found, pattern) for part in self._unpacked(file, [])]
        return [File.at(location)]  # It names the fault.

    def _in_folder(self, folder: File, pattern: list[str]) -> list[File]:
        found = self._walk(folder, pattern)
        chosen = [
            found[name] for name in self._chosen(folder, {n: f.size for n, f in found.items()}, pattern)
        ]
        seen: set[object] = set()
        links_last = sorted(chosen, key=lambda file: os.path.islink(file.path))
        repeats = {file.path for file in links_last if not self._is_new(file, seen)}
        return [file for file in chosen if file.path not in repeats]

    def _walk(self, top: File, pattern: list[str]) -> dict[str, File]:
        """The files below a folder, by their path from there. Each folder is entered once, and links last."""
        found: dict[str, File] = {}
        seen: set[object] = set()
        waiting: tuple[list[File], ...] = [top], [], []  # Folders, links, and those that will not be read.
        while any(waiting):
            if not self._is_new(folder := next(filter(None, waiting)).pop(0), seen):
                continue
            # An object store has no links, and lists a whole tree in far fewer requests.
            whole = folder is not top and not isinstance(top.filesystem, fs.LocalFileSystem)
            with folder.naming_faults():
                infos = top.filesystem.get_file_info(fs.FileSelector(folder.path or "/", recursive=whole))
            for info in sorted(infos, key=lambda info: info.path):
                name = info.path[len(top.path) + 1 :]
                file = File(top.filesystem, info.path, f"{top.label.rstrip('/')}/{name}", info.size or 0)
                if folder is top and pattern[:1] != ["**"] and not _fits([name], pattern[:1]):
                    continue
                if info.type == fs.FileType.File:
                    found[name] = dataclasses.replace(file, is_part=True)
                elif info.type != fs.FileType.Directory:
                    self.left_out.add(file.label, "neither a file nor a folder, such as a broken link")
                elif not whole:
                    waiting[2 if _HIDDEN.match(name) else os.path.islink(info.path)].append(file)
        return found

    def _is_new(self, file: File, seen: set[object]) -> bool:
        if (own := identity(file)) in seen:
            self.left_out.add(file.label, "a link to what is read under another name")
            return False
        seen.add(own)
        return True

    def _unpacked(self, file: File, pattern: list[str]) -> list[File]:
        """The file itself, or the members or sheets of it that fit the pattern."""
        if not file.starts_with(b"PK\x03\x04"):
            if pattern:
                raise DataError(
                    f"{file.label} is neither a folder nor a zip, so it holds no {'/'.join(pattern)}"
                )
            return [file]
        self._archives[file.path] = file
        archive = functools.partial(self._opened, file.path)
        entries: dict[str, list[zipfile.ZipInfo]] = {}
        for entry in archive().infolist():
            if not entry.is_dir():
                entries.setdefault(entry.filename, []).append(entry)
        # No member is read beyond the size that the archive declares for it.
        sizes = {name: max(entry.file_size for entry in alike) for name, alike in entries.items()}
        if "xl/workbook.xml" in entries:
            file.check_unpacked(sum(sizes.values()))
            return self._sheets(file, pattern)
        if isinstance(file, Member):
            raise DataError(f"{file.label} is an archive inside an archive: unpack the outer one")
        book = next((depth for depth, name in enumerate(pattern, 1) if name.lower().endswith(".xlsx")), None)
        chosen = self._chosen(file, sizes, pattern[:book])
        file.check_unpacked(sum(sizes[name] for name in chosen))
        files = []
        for name in chosen:
            path, label = (f"{outer}/{name}" for outer in (file.path, file.label))
            entry = self._only(entries[name], label)
            size = min(entry.compress_size, file.size)
            member = Member(file.filesystem, path, label, size, len(chosen), True, archive, entry)
            files += self._unpacked(member, pattern[book:] if book else [])
        return files

    def _only(self, entries: list[zipfile.ZipInfo], label: str) -> zipfile.ZipInfo:
        """Appending to an archive can give several members one name."""
        if len({(entry.CRC, entry.file_size) for entry in entries}) > 1:
            raise DataError(
                f"{label} is in the archive {len(entries)} times, with different contents, which may be "
                "parts or versions: unpack it, and give each one that you want a name of its own"
            )
        if entries[0].flag_bits & 1:
            raise DataError(f"{label} is encrypted: unpack the archive")
        if len(entries) > 1:
            self.left_out.add(label, "a second copy in the archive")
        return entries[0]

    def _sheets(self, file: File, pattern: list[str]) -> list[File]:
        sheets = {sheet.name: sheet for sheet in sheets_of(file)}
        if "/".join(pattern) in sheets:
            return [sheets["/".join(pattern)]]
        names = _fitting(file, sheets, pattern) if pattern else list(sheets)
        for name in (name for name in names if sheets[name].is_hidden):
            self.left_out.add(sheets[name].label, "a hidden sheet, which is read only if you name it")
        return [sheets[name] for name in names if not sheets[name].is_hidden]

    def _chosen(self, container: File, sizes: dict[str, int], pattern: list[str]) -> list[str]:
        if "/".join(pattern) in sizes:
            return ["/".join(pattern)]
        if any(name.startswith("_delta_log/") for name in sizes) and not pattern:
            raise DataError(
                f"{container.label} is a Delta table, whose folder also holds deleted rows: export it, or "
                "pass DeltaTable(path).to_pyarrow_dataset() to tncn_dist.prepare"
            )
        hidden = {name: found[0] for name in sizes if (found := _HIDDEN.match(name))}
        for name, top in hidden.items():
            if sizes[name] and _fits(name.split("/"), pattern):
                reason = "hidden by a name that begins with . or _, and read only if you name it"
                self.left_out.add(f"{container.label.rstrip('/')}/{top}", reason, sizes[name])
        return _fitting(container, (name for name in sizes if name not in hidden), pattern)


def _fitting(container: File, names: Iterable[str], pattern: list[str]) -> list[str]:
    parts = list(names)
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
