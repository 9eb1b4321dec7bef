"""Lets workers wait for one that is slow but alive, such as one that compiles with a cold cache.

A collective would time out, and NCCL's watchdog would end the process. So these workers meet in the group's
key-value store, where each keeps up a pulse until it has arrived.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

#: How often a long wait is reported. The driver would take two minutes of silence for a lost node.
REPORT_SECONDS = 60.0


def meet_after(
    work: Callable[[], str], store: Any, rank: int, size: int, timeout: float, report: Callable[[], None]
) -> list[str]:
    """Do the work, and return what it gave on each worker. `store` may be None if there is only one.

    Raises:
        TimeoutError: A worker has had no pulse for `timeout` seconds.
    """
    has_met = threading.Event()

    def beat() -> None:
        reported = time.monotonic()
        while not has_met.wait(min(timeout / 4, REPORT_SECONDS / 4)):
            if size > 1:
                store.add(f"tncn/pulse/{rank}", 1)
            if time.monotonic() - reported > REPORT_SECONDS:
                reported = time.monotonic()
                report()

    pulse = threading.Thread(target=beat, name="pulse", daemon=True)
    pulse.start()
    try:
        outcome = work()
        if size == 1:
            return [outcome]
        meeting = f"tncn/meeting/{store.add(f'tncn/meetings/{rank}', 1)}"
        store.set(f"{meeting}/{rank}", outcome.encode(errors="replace"))
        return [_await(store, f"{meeting}/{other}", other, timeout) for other in range(size)]
    finally:
        has_met.set()
        pulse.join()


def _await(store: Any, key: str, rank: int, timeout: float) -> str:
    beats, heard, pause = None, time.monotonic(), 1e-3
    while not store.check([key]):
        if beats != (beats := store.add(f"tncn/pulse/{rank}", 0)):
            heard = time.monotonic()
        elif time.monotonic() - heard > timeout:
            raise TimeoutError(f"worker {rank} has shown no sign of life for {timeout:g} s")
        time.sleep(pause := min(2 * pause, 0.05))
    return str(store.get(key).decode())
