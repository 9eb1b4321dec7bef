"""The cluster that `--workers N` starts by itself."""

import contextlib
import ipaddress
import os
import signal
from pathlib import Path

import psutil
import pytest

from tests.cluster.support import Site, events_of, flags, wait_for
from tests.faults.support import assert_same, job_of, train_on, undisturbed

pytestmark = pytest.mark.ray
ENDLESS = {"train.epochs": 10_000, "train.patience": 10_000}
#: The product has to set these itself.
UNSET = dict.fromkeys(["RAY_AUTH_MODE", "RAY_AUTH_TOKEN", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"])


def assert_precautions(driver, site):
    """The test's home keeps Ray quiet as well, so the product's has to be seen to be another."""
    for title in ("gcs_server", "raylet/raylet", "dashboard/dashboard.py"):
        variables = min(driver.family(title), key=psutil.Process.create_time).environ()
        assert variables["HOME"] != str(site.home)
        assert Path(variables["HOME"], "ray_bootstrap_config.yaml").is_file()
        assert (variables["RAY_USAGE_STATS_ENABLED"], variables["RAY_AUTH_MODE"]) == ("0", "token")
    sockets = []
    for process in driver.family():
        with contextlib.suppress(psutil.NoSuchProcess):  # Ray ends idle workers as it goes
            sockets += process.net_connections("inet")
    peers = {ipaddress.ip_address(c.raddr.ip.removeprefix("::ffff:")) for c in sockets if c.raddr}
    assert peers and all(peer.is_loopback for peer in peers)


@pytest.mark.parametrize(
    ("send", "number"),
    [
        pytest.param(os.killpg, signal.SIGINT, id="ctrl-c"),  # a terminal signals the whole group
        pytest.param(os.kill, signal.SIGTERM, id="sigterm", marks=pytest.mark.slow),
    ],
)
def test_signal_saves_and_leaves_no_process(shards, tmp_path, send, number):
    with Site() as site:
        driver = site.train("--data", shards, "--out", tmp_path, "--workers=2", *flags(ENDLESS), **UNSET)
        driver.until(lambda: events_of(tmp_path, "checkpoint"), "a checkpoint")
        assert len(driver.family("ray::RayTrainWorker")) == 2
        assert_precautions(driver, site)
        send(driver.process.pid, number)
        assert driver.finish() == 130, driver.output
        wait_for(lambda: not driver.family(), "Ray's processes to end", 30)
        assert driver.output.splitlines()[-1] == "stopped: saved a checkpoint; continue with --resume"
        assert "Traceback" not in driver.output and "State API" not in driver.output

    last = events_of(tmp_path, "progress")[-1]
    shorter = ENDLESS | {"train.epochs": last["epoch"]}
    results = train_on(2, job_of(shards, tmp_path, shorter))
    (resumed,) = results["resumed"]
    assert (resumed["epoch"], resumed["phase"]) == (last["epoch"], last["phase"])
    assert_same(results, undisturbed(2, shards, shorter))


@pytest.mark.slow
@pytest.mark.sample
def test_killed_driver_leaves_no_process(shards, tmp_path):
    with Site() as site:
        driver = site.train("--data", shards, "--out", tmp_path, "--workers=2", *flags(), **UNSET)
        driver.until(lambda: events_of(tmp_path, "checkpoint"), "a checkpoint")
        assert len(driver.family("ray::RayTrainWorker")) == 2
        driver.process.kill()
        assert driver.finish() == -signal.SIGKILL
        wait_for(lambda: not driver.family("ray::RayTrainWorker"), "the workers to end", 15)
        wait_for(lambda: not driver.family(), "Ray's other processes to end", 90)
    results = train_on(2, job_of(shards, tmp_path))
    assert results["resumed"]
    assert_same(results, undisturbed(2, shards))
