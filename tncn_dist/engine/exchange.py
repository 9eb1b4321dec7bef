"""How the workers divide what is done for each node: the update of their tables, and embeddings."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tncn_dist.engine.group import Group
from tncn_dist.state.history import History


def start_commit(history: History, group: Group) -> Callable[[], None]:
    """Begin to commit the open batch. Nothing stored changes until the result is called.

    Each touched node has one owner, which computes its new rows. They travel while the batch is scored.
    """
    assert history.batch is not None
    touched = history.batch.touched.shape[0]
    shares = history.share(group.share(touched))
    arrival = group.gather_rows([rows for table in shares for rows in table], touched)

    def finish() -> None:
        arrived = iter(arrival())
        history.commit([[next(arrived) for _ in table] for table in shares])

    return finish


def for_all_nodes(embed: Callable[[Tensor], Tensor], history: History, group: Group) -> Tensor:
    """`embed` of every node, with its gradient. Each worker computes an equal share.

    The blank node fills the last shares up, so it may have several rows. No other gather may be under way.
    """
    each = -(-(history.blank + 1) // group.size)
    nodes = torch.arange(group.rank * each, (group.rank + 1) * each, device=history.device)
    mine = embed(nodes.clamp_(max=history.blank))
    return mine if group.size == 1 else _Gathered.apply(mine, group)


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
