"""How the workers divide the update of their tables."""

from collections.abc import Callable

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
