"""The training loss."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.config.fields import TrainConfig

#: A softmax alone leaves each event's scores free to shift. This much cross-entropy pins them down, so
#: that scores of different sources can be compared.
CALIBRATION = 0.1
#: As in TGB's lists of 20 negatives.
MOST_HISTORICAL = 10


def log_weights(config: TrainConfig, partners: Tensor) -> Tensor:
    """How many of `rank_among` negatives each drawn one stands for, given the source's `partners` [n, 1].

    Added to the logits [n, 1 + C], these make a few negatives teach the ranking among many. Without
    them, past partners are far too large a share of the negatives, and the model learns to shun them.
    """
    historical = partners.clamp(max=min(config.rank_among // 2, MOST_HISTORICAL)).float()
    uniform = (config.rank_among - historical) / config.uniform_negatives
    each = (historical / config.historical_negatives).clamp(min=1)
    columns = [
        torch.ones_like(each),
        *[uniform] * config.uniform_negatives,
        *[each] * config.historical_negatives,
    ]
    return torch.cat(columns, 1).log()


def summed_loss(config: TrainConfig, logits: Tensor, real: Tensor, counted: Tensor | None = None) -> Tensor:
    """The loss of each event, summed over those that are `counted` [n], or over all.

    Column 0 of `logits` [n, 1 + C] is the true destination, and `real` [n, C] is false for padding.
    """
    positive, negative = logits[:, 0], logits[:, 1:]
    wrong = (F.softplus(negative) * real).sum(1) / real.sum(1).clamp(min=1)
    losses = F.softplus(-positive) + wrong
    if config.loss == "softmax":
        margins = (negative - positive.unsqueeze(1)).masked_fill(~real, -1e4)
        losses = torch.add(F.softplus(margins.logsumexp(1)), losses, alpha=CALIBRATION)
    return (losses if counted is None else losses * counted).sum()
