"""Workers wait for one that is slow, and not for one that has frozen."""

import os
import signal
import threading
import time

from tests.support import CPU, on_workers
from tncn_dist.engine import pulse
from tncn_dist.engine.group import Group, PeerError

TIMEOUT = 1.0


def slow_then_frozen(group):
    def slow():
        time.sleep(2.5 * TIMEOUT * group.rank)
        return "late" if group.rank else None

    def frozen():
        if group.rank:
            os.kill(os.getpid(), signal.SIGKILL)

    group.timeout = TIMEOUT
    found = [group.each_alone(slow), group.all_agree(True), group.all_agree(group.rank == 0)]
    try:
        group.each_alone(frozen)
    except PeerError as error:
        return [*found, str(error)]


def test_a_worker_is_waited_for_as_long_as_it_has_a_pulse():
    (*found, error), dead = on_workers(2, slow_then_frozen)
    assert found == ["worker 1: late", True, False] and dead is None
    assert error.endswith("worker 1 has shown no sign of life for 1 s")


def test_long_work_is_reported_so_that_the_driver_does_not_give_up(monkeypatch):
    monkeypatch.setattr(pulse, "REPORT_SECONDS", 0.02)
    reported = threading.Event()
    assert Group(CPU).each_alone(lambda: None if reported.wait(60) else "silence", reported.set) is None
