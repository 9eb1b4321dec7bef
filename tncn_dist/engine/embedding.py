"""How a static training step avoids embedding one node many times, and divides that work among workers.

Its shapes cannot follow the nodes of a batch. But the touched nodes have a known greatest number, and so have
all nodes. If either list is short, each worker embeds an equal share of it, and all gather the results.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.engine.group import Group
from tncn_dist.state.batch import Batch, Query
from tncn_dist.state.tensors import positions, take

#: A list is used if it leaves at most this share of the embeddings, which pays for the gathering.
MOST_LEFT = 0.8


def embedded_once(
    embed: Callable[[Tensor], Tensor], batch: Batch, query: Query, group: Group
) -> Tensor | None:
    """The embeddings of each source and its candidates, [b * (1 + C), width], or None if no list is short.

    Args:
        embed: From nodes [n] to float32 [n, width].
        query: Of this worker's events of the batch, each with its true destination as the first candidate.
    """
    ends, width = query.nodes(), query.candidates.shape[1]
    everyone, with_touched = batch.blank + 1, batch.touched.shape[0] + len(batch) * (width - 1)
    if min(everyone, with_touched) > MOST_LEFT * len(batch) * (1 + width):
        return None
    if everyone <= with_touched:
        shared, negatives = torch.arange(everyone, device=ends.device), ends[:, :0]
    else:
        shared, negatives = batch.touched, ends[:, 2:]
    each = -(-shared.shape[0] // group.size)
    padded = F.pad(shared, (0, each * group.size - shared.shape[0]), value=batch.blank)
    rows = embed(torch.cat([padded[group.share(padded.shape[0])], negatives.flatten()]))
    if group.size > 1:
        share, own = rows.split([each, negatives.numel()])
        rows = torch.cat([_Gathered.apply(share, group), own])
    if everyone > with_touched:
        # Padding counts for nothing, so it may take any row.
        found = torch.searchsorted(padded, ends[:, :2].contiguous()).clamp_(max=padded.shape[0] - 1)
        ends = torch.cat([found, positions(negatives.flatten()).view_as(negatives) + padded.shape[0]], 1)
    return take(rows, ends.view(-1))


class _Gathered(torch.autograd.Function):
    """All workers' rows. A row's gradient is the sum of what it gets on every worker."""

    @staticmethod
    def forward(ctx: Any, mine: Tensor, group: Group) -> Tensor:
        ctx.group = group
        return group.gather_rows([mine], group.size * mine.shape[0])()[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        total = gradient.clone(memory_format=torch.contiguous_format)
        ctx.group.sum_(total)
        return total[ctx.group.share(total.shape[0])], None
