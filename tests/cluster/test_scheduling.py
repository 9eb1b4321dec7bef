import os
import subprocess
import sys

import pytest

from tests.support import on_workers
from tncn_dist.engine.scheduling import calm_children

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER, reason="needs Linux's usual policy"
)


def policies(group):
    threads = map(int, os.listdir("/proc/self/task"))
    return set(map(os.sched_getscheduler, threads)), os.sched_getscheduler(0)


def test_gloos_socket_thread_is_found_and_the_main_thread_left_alone():
    everyone, main = on_workers(2, policies)[0]
    assert os.SCHED_BATCH in everyone and main == os.SCHED_OTHER


def test_children_get_the_batch_policy_and_the_caller_gets_its_own_back():
    with calm_children():
        child = subprocess.check_output([sys.executable, "-c", "import os; print(os.sched_getscheduler(0))"])
    assert (int(child), os.sched_getscheduler(0)) == (os.SCHED_BATCH, os.SCHED_OTHER)


def test_a_sandbox_that_forbids_the_change_is_no_error(monkeypatch):
    def forbidden(*args):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", forbidden)
    with calm_children():
        assert os.sched_getscheduler(0) == os.SCHED_OTHER
