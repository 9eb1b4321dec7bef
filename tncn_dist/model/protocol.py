"""What the evaluator and the predictor need of a model."""

import numpy as np
import torch
from torch import Tensor, nn

from tncn_dist.state.history import Batch, History, Query, View


class LinkModel(nn.Module):
    def new_history(self, device: torch.device) -> History:
        """Empty tables of the kinds that the model reads."""
        raise NotImplementedError

    def set_node_features(self, features: np.ndarray | None) -> None:
        """Give the model the stream's node features, if it has a use for them."""

    def score(self, view: View, query: Query) -> Tensor:
        """Scores [b, C], in bounded memory. Each depends on its own pair and time, and on the view."""
        raise NotImplementedError

    def observe(self, batch: Batch) -> None:
        """Add a batch to its history."""
        batch.commit()
