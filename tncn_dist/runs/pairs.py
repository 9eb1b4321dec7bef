"""The pairs that a run stores: the list of all of them, and the model's own table."""

import numpy as np
import torch

from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder
from tncn_dist.runs import tensor_file
from tncn_dist.runs.folder import PAIRS
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.state.history import History
from tncn_dist.state.pairs import STRIDE

KEYS = "pairs"
EVENTS_A_PIECE = 2**16


def keys_of(src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    return src.astype(np.int64) * STRIDE + dst


def distinct(*parts: np.ndarray) -> np.ndarray:
    """The values of all parts, each once, in increasing order."""
    values = np.concatenate(parts)
    values.sort()
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]


def of_stream(shards: Shards) -> np.ndarray:
    pieces = shards.events(range(shards.manifest.num_events), EVENTS_A_PIECE)
    return distinct(*(distinct(keys_of(events.src, events.dst)) for events in pieces))


def write(folder: Folder, keys: np.ndarray) -> None:
    tensor_file.write(folder, PAIRS, {KEYS: torch.from_numpy(keys)}, {})


def read(file: TensorFile) -> np.ndarray:
    keys = torch.empty(file.entries[KEYS]["shape"], dtype=torch.int64)
    file.read_into({KEYS: keys})
    return keys.numpy()


def fit_pair_table(history: History, file: TensorFile) -> None:
    """Give the table the size of the stored one, which may have grown or been sized by another rule."""
    if history.pair_table is not None and (entry := file.entries.get("history.pairs.keys")):
        history.pair_table.resize(entry["shape"][0] - 1)
