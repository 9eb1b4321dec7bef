"""Named tensors and a JSON note in one checksummed file, which holds no code (docs/formats.md).

Tensors are written from, and read into, their place on the device a piece at a time. So a state of
several GB never needs a second copy in memory, on any file system.
"""

import contextlib
import json
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from tncn_dist.data.storage import Folder, check_version, checksum
from tncn_dist.errors import DataError
from tncn_dist.runs.folder import writing_to

FORMAT_VERSION = 1
MAGIC = b"TNCNTENS"
TAIL = struct.Struct("<QI8s")  # length of the index, its checksum, MAGIC
PIECE = 1 << 24


def _pieces(tensor: Tensor) -> tuple[Tensor, ...]:
    return tensor.detach().view(-1).view(torch.uint8).split(PIECE) if tensor.numel() else ()


def _describe(tensor: Tensor) -> dict[str, Any]:
    return {"dtype": str(tensor.dtype).removeprefix("torch."), "shape": list(tensor.shape)}


def prefixed(**groups: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Several state dicts as one."""
    return {f"{prefix}.{name}": tensor for prefix, group in groups.items() for name, tensor in group.items()}


def write(folder: Folder, name: str, tensors: Mapping[str, Tensor], note: dict[str, Any]) -> None:
    with writing_to(folder / name):
        folder.create()
        with folder.writing(name, large=True) as file:
            entries = {}
            for key, tensor in tensors.items():
                crc, offset = 0, file.tell()
                for piece in _pieces(tensor.contiguous()):
                    data = piece.cpu().numpy()
                    crc = checksum(data, crc)
                    file.write(data)
                entries[key] = {**_describe(tensor), "offset": offset, "bytes": tensor.nbytes, "crc32": crc}
            index = json.dumps({"format_version": FORMAT_VERSION, "note": note, "tensors": entries}).encode()
            file.write(index + TAIL.pack(len(index), checksum(index), MAGIC))


class DamagedFile(DataError):
    """The bytes are not those that were written."""


class TensorFile:
    def __init__(self, folder: Folder, name: str) -> None:
        self.folder, self.name, self.where = folder, name, folder / name
        with self._open() as file:
            end = file.size() - TAIL.size
            length, crc, magic = TAIL.unpack(file.read_at(TAIL.size, end)) if end >= 0 else (0, 0, b"")
            if magic != MAGIC or length > end or checksum(index := file.read_at(length, end - length)) != crc:
                raise DamagedFile(f"{self.where} is damaged or cut short")
        content = json.loads(index)
        check_version(content, FORMAT_VERSION, self.where)
        self.note: dict[str, Any] = content["note"]
        self.entries: dict[str, dict[str, Any]] = content["tensors"]

    def verify(self) -> None:
        for key in self.entries:
            for _ in self._read(key):
                pass

    def read_into(self, tensors: Mapping[str, Tensor]) -> None:
        for key, tensor in tensors.items():
            stored = {field: self.entries.get(key, {}).get(field) for field in ("dtype", "shape")}
            if stored != _describe(tensor):
                raise DataError(
                    f"{self.where} does not fit this model: {key} is {stored}, not {_describe(tensor)}"
                )
            torch.autograd.graph.increment_version(tensor)  # a write through a byte view may go uncounted
            for data, piece in zip(self._read(key), _pieces(tensor), strict=True):
                piece.copy_(torch.from_numpy(data))

    def _read(self, key: str) -> Iterator[np.ndarray]:
        entry, crc = self.entries[key], 0
        with self._open() as file:
            file.seek(entry["offset"])
            for start in range(0, entry["bytes"], PIECE):
                data = np.zeros(min(PIECE, entry["bytes"] - start), np.uint8)
                file.readinto(data)
                crc = checksum(data, crc)
                yield data
        if crc != entry["crc32"]:
            raise DamagedFile(f"{self.where} is damaged: {key} has the wrong checksum")

    @contextlib.contextmanager
    def _open(self) -> Iterator[pa.NativeFile]:
        try:
            with self.folder.filesystem.open_input_file(self.folder.file(self.name)) as file:
                yield file
        except FileNotFoundError:
            raise DamagedFile(f"{self.where} is missing") from None
        except OSError as error:
            raise DataError(f"cannot read {self.where}: {self.folder.cause(error)}") from None
