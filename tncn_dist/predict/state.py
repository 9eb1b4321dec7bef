"""All that a predictor knows, in the model's own numbers and times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from tncn_dist.data.events import Events
from tncn_dist.model.protocol import LinkModel
from tncn_dist.predict.ids import NodeIds
from tncn_dist.predict.past import PastPairs
from tncn_dist.runs.folder import StoredRun
from tncn_dist.runs.pairs import keys_of
from tncn_dist.state.history import History


@dataclass
class State:
    stored: StoredRun
    description: dict[str, Any]  #: The content of `run.json`.
    nodes_file: pa.Buffer  #: The run's own nodes, as they are stored.
    ids: NodeIds
    model: LinkModel
    history: History
    past: PastPairs

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.int64, device=self.history.device)

    def grow(self, nodes: int) -> None:
        self.model.grow(nodes)
        self.history.grow(nodes)

    def add(self, events: Events) -> int:
        """Returns how many pairs the model's table forgot for lack of room."""
        keys, size = keys_of(events.src, events.dst), self.stored.config.eval.batch_size
        before = self._forgotten()
        if self.history.pair_table is not None:
            self.history.pair_table.make_room(self.tensor(keys))
        for start in range(0, len(events), size):
            self.history.add(events[start : start + size])
        self.past.add(keys)
        return self._forgotten() - before

    def _forgotten(self) -> int:
        return int(self.history.pair_table.forgotten) if self.history.pair_table is not None else 0
