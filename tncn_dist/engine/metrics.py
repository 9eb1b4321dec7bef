"""TGB's ranks, and the average precision and ROC AUC of the older benchmarks."""

import numpy as np
import torch
from torch import Tensor

HITS_AT = 10
#: Sums are kept as integers in this unit, so that they do not depend on the order of adding.
UNIT = 2**32


def ranks(scores: Tensor, real: Tensor) -> Tensor:
    """The rank of column 0 among the real negatives, float64 [n]. A tie counts as half a loss."""
    positive, negative = scores[:, :1], scores[:, 1:]
    return 1 + (((negative > positive) & real).sum(1) + ((negative >= positive) & real).sum(1)).double() / 2


def rank_sums(rank: Tensor, groups: Tensor) -> Tensor:
    """For each column of the mask `groups` [n, G]: events, reciprocal ranks in UNITs, hits. int64 [G, 3]."""
    values = torch.stack([torch.ones_like(rank), (UNIT / rank).round(), (rank <= HITS_AT).double()], 1).long()
    return (groups.unsqueeze(2) * values.unsqueeze(1)).sum(0)


def rank_metrics(events: int, reciprocal_ranks: int, hits: int) -> dict[str, float | None]:
    if not events:
        return {"events": 0, "mrr": None, f"hits@{HITS_AT}": None}
    return {"events": events, "mrr": reciprocal_ranks / UNIT / events, f"hits@{HITS_AT}": hits / events}


def average_precision(positive: np.ndarray, negative: np.ndarray) -> float:
    """The mean, over positives, of the precision among all that score at least as high."""
    true = len(positive) - np.searchsorted(np.sort(positive), positive)
    false = len(negative) - np.searchsorted(np.sort(negative), positive)
    return float((true / (true + false)).mean())


def roc_auc(positive: np.ndarray, negative: np.ndarray) -> float:
    ordered = np.sort(negative)
    beaten = np.searchsorted(ordered, positive) + np.searchsorted(ordered, positive, side="right")
    return float(beaten.mean() / (2 * len(negative)))


def classification_metrics(scores: np.ndarray, batch_size: int) -> dict[str, float | None]:
    """From [events, 2] scores of the true and one false destination: means over batches, as TGN reports."""
    if not len(scores):
        return {"events": 0, "ap": None, "auc": None}
    batches = [scores[start : start + batch_size].T for start in range(0, len(scores), batch_size)]
    return {
        "events": len(scores),
        "ap": float(np.mean([average_precision(*batch) for batch in batches])),
        "auc": float(np.mean([roc_auc(*batch) for batch in batches])),
    }
