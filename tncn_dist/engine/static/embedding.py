"""How a static training step avoids embedding one node many times, and divides that work among workers.

Its shapes cannot follow the nodes of a batch. But the touched nodes have a known greatest number, and so have
all nodes. If either list is short, each worker embeds an equal part of it, and all gather the results.
"""

from collections.abc import Callable
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.engine.group import Group
from tncn_dist.state.batch import Batch, Query
from tncn_dist.state.tensors import positions, take

#: A list is used if it leaves at most this share of the embeddings, which pays for the gathering.
MOST_LEFT = 0.8


def node_list(nodes: int, touched: int, events: int, negatives: int) -> Literal["all", "touched"] | None:
    """The list that leaves fewer embeddings, if it is worth using. `negatives` counts those of one event."""
    everyone, with_touched = nodes + 1, touched + events * negatives
    if min(everyone, with_touched) > MOST_LEFT * events * (2 + negatives):
        return None
    return "all" if everyone <= with_touched else "touched"


def embedded_once(
    embed: Callable[[Tensor], Tensor], batch: Batch, query: Query, group: Group
) -> Tensor | None:
    """The embeddings of each source and its candidates, [b * (1 + C), width], or None if no list is short.

    Args:
        embed: From nodes [n] to float32 [n, width].
        query: Of this worker's events of the batch, each with its true destination as the first candidate.
    """
    listed = node_list(batch.blank, batch.touched.shape[0], len(batch), query.candidates.shape[1] - 1)
    if listed is None:
        return None
    ends = query.nodes()
    if listed == "touched":
        return _from_touched(embed, batch, ends, group)
    nodes = _padded(torch.arange(batch.blank + 1, device=ends.device), group, batch.blank)
    rows = embed(nodes[group.my_part(nodes.shape[0])])
    return take(rows if group.size == 1 else _Gathered.apply(rows, group), ends.view(-1))


def _from_touched(embed: Callable[[Tensor], Tensor], batch: Batch, ends: Tensor, group: Group) -> Tensor:
    """A worker embeds its part of the touched nodes, and its own negatives."""
    touched, negatives = _padded(batch.touched, group, batch.blank), ends[:, 2:]
    part = touched[group.rank :: group.size]  # dealt in turn, so that each has as many blanks at its end
    each = part.shape[0]
    nodes = torch.cat([part, negatives.flatten()])
    rows = embed(nodes)
    # Padding counts for nothing, so it may take any row.
    found = torch.searchsorted(touched, ends[:, :2].contiguous()).clamp_(max=touched.shape[0] - 1)
    if group.size > 1:
        found = (found // group.size + rows.shape[0]).add_(found % group.size, alpha=each)
        rows = torch.cat([rows, _Gathered.apply(rows[:each], group)])
    return take(rows, torch.cat([found, positions(nodes)[each:].view_as(negatives)], 1).view(-1))


def _padded(nodes: Tensor, group: Group, blank: int) -> Tensor:
    """So that all workers have equal parts."""
    missing = -nodes.shape[0] % group.size
    return F.pad(nodes, (0, missing), value=blank) if missing else nodes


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
        return total[ctx.group.my_part(total.shape[0])], None
