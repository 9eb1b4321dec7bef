"""The training loss."""

import torch.nn.functional as F
from torch import Tensor

from tncn_dist.config import TrainConfig

#: A softmax alone leaves each event's scores free to shift. This much cross-entropy pins them down, so
#: that scores of different sources can be compared.
CALIBRATION = 0.1


def summed_loss(config: TrainConfig, logits: Tensor, real: Tensor) -> Tensor:
    """The loss of each event, summed. Column 0 of `logits` is the true destination."""
    positive, negative = logits[:, 0], logits[:, 1:]
    wrong = (F.softplus(negative) * real).sum(1) / real.sum(1).clamp(min=1)
    binary = (F.softplus(-positive) + wrong).sum()
    if config.loss == "bce":
        return binary
    margins = (negative - positive.unsqueeze(1)).masked_fill(~real, -1e4)
    return F.softplus(margins.logsumexp(1)).sum() + CALIBRATION * binary
