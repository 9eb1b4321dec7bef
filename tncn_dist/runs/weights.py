"""A model's weights without its history, as they pass from one stream to another."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.storage import Folder
from tncn_dist.errors import DataError
from tncn_dist.runs import tensor_file
from tncn_dist.runs.tensor_file import TensorFile, prefixed

PREFIX = "model."


@dataclass(frozen=True)
class Weights:
    tensors: dict[str, Tensor]  #: The model's `state_dict`.
    num_nodes: int  #: Of the stream that they were trained on.
    rows: np.ndarray  #: int64, each present node's number in that stream, or -1.

    @classmethod
    def read(cls, folder: Folder, name: str) -> "Weights":
        file = TensorFile(folder, name)
        return cls(weights_in(file), file.note["num_nodes"], read_tensor(file, "rows").numpy())

    def write(self, folder: Folder, name: str) -> None:
        tensors = prefixed(model=self.tensors) | {"rows": torch.tensor(self.rows)}
        tensor_file.write(folder, name, tensors, {"num_nodes": self.num_nodes})


def read_tensor(file: TensorFile, key: str) -> Tensor:
    entry = file.entries.get(key, {})
    if not isinstance(dtype := getattr(torch, entry.get("dtype", ""), None), torch.dtype):
        raise DataError(f"{file.where} is damaged: it holds no tensor {key}")
    tensor = torch.empty(entry["shape"], dtype=dtype)
    file.read_into({key: tensor})
    return tensor


def weights_in(file: TensorFile) -> dict[str, Tensor]:
    return {
        key.removeprefix(PREFIX): read_tensor(file, key) for key in file.entries if key.startswith(PREFIX)
    }


def weights_checksum(file: TensorFile) -> str:
    """Equal for all files that hold the same weights."""
    sums = sorted((key, entry["crc32"]) for key, entry in file.entries.items() if key.startswith(PREFIX))
    return hashlib.sha256(json.dumps(sums).encode()).hexdigest()[:16]
