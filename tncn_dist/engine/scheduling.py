"""Keeps helper threads from interrupting workers that have no core to spare.

Under Linux's batch policy a thread keeps its share of the CPU, but waits for its turn when it wakes.
Elsewhere, or where a sandbox forbids the change, nothing happens.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def calm_gloo() -> None:
    """Gloo's socket thread would displace the thread that woke it, which doubles a collective's mean time."""
    for thread in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):  # the thread may have ended
            if (thread / "comm").read_bytes() == b"gloo_tcp_loop\n":
                _set_batch(int(thread.name), True)


@contextlib.contextmanager
def calm_children() -> Iterator[None]:
    """For the processes that start inside. A dozen of Ray's wake hundreds of times a second between them."""
    changed = _set_batch(0, True)
    try:
        yield
    finally:
        if changed:
            _set_batch(0, False)


def _set_batch(thread: int, wanted: bool) -> bool:
    """Whether the policy was changed. Any other that the user has chosen stays."""
    if sys.platform == "linux":
        old, new = (os.SCHED_OTHER, os.SCHED_BATCH) if wanted else (os.SCHED_BATCH, os.SCHED_OTHER)
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(thread) == old:
                os.sched_setscheduler(thread, new, os.sched_param(0))
                return True
    return False
