"""Two Ray nodes in two network namespaces, joined by one virtual cable and to nothing else."""

import json
import os
import shutil
import subprocess
import time

import pytest

from tests.cluster.support import WORKER, Site, events_of, flags, wait_for
from tests.faults.support import assert_same, job_of, train_on, undisturbed
from tncn_dist.driver.ray_cluster import START_SECONDS

pytestmark = [pytest.mark.ray, pytest.mark.slow]
LINK, TIMEOUT = "cable", 20
SETTINGS = {"train.epochs": 3, "faults.timeout_seconds": TIMEOUT}


class Host:
    """A network namespace and a mount namespace, which last as long as the site."""

    def __init__(self, site, address):
        self.site, self.address = site, address
        self.pid = site.start("unshare", "--net", "--mount", "sleep", "infinity").process.pid
        wait_for(lambda: "sleep" in os.readlink(f"/proc/{self.pid}/exe"), "the namespaces")
        self.prefix = ("nsenter", f"--target={self.pid}", "--net", "--mount")
        self.run("ip link set lo up")

    def run(self, line):
        return subprocess.run(
            [*self.prefix, *line.split()], check=True, capture_output=True, text=True
        ).stdout

    def node(self, *words):
        resources = ("--num-cpus=1", "--num-gpus=0")
        return self.site.node(f"--node-ip-address={self.address}", *resources, *words, prefix=self.prefix)


class Cluster:
    def __init__(self, site):
        site.environment |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", "GLOO_SOCKET_IFNAME": LINK}
        self.site, self.near, self.far = site, Host(site, "10.77.0.1"), Host(site, "10.77.0.2")
        self.near.run(f"ip link add {LINK} type veth peer name {LINK} netns {self.far.pid}")
        for host in (self.near, self.far):
            host.run(f"ip address add {host.address}/30 dev {LINK}")
            host.run(f"ip link set {LINK} up")
            assert [line.split()[0] for line in host.run("ip route").splitlines()] == ["10.77.0.0/30"]
        self.address = f"{self.near.address}:6379"
        self.head = self.near.node("--head", "--port=6379", "--include-dashboard=false")
        self.second = None

    def connect_far_node(self):
        if self.second is None:
            self.far.run(f"ip link set {LINK} up")
            self.second = self.far.node(f"--address={self.address}")

    def train(self, shards, out):
        self.connect_far_node()
        words = ["--data", shards, "--out", out, "--workers=2", *flags(SETTINGS)]
        return self.site.train(*words, prefix=self.near.prefix, RAY_ADDRESS=self.address)

    def await_checkpoint_on_both(self, job, out):
        job.until(lambda: events_of(out, "checkpoint"), "a checkpoint")
        assert len(self.head.family(WORKER)) == len(self.second.family(WORKER)) == 1

    def cut_off_far_node(self):
        self.far.run(f"ip link set {LINK} down")
        lost, self.second = self.second, None
        return lost


@pytest.fixture(scope="module")
def cluster():
    if os.geteuid() or not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("needs root, unshare, nsenter and ip")
    with Site() as site:
        yield Cluster(site)


def assert_result_of_one_node(job, shards, out):
    assert job.finish() == 0, job.output
    assert_same(json.loads((out / "results.json").read_text()), undisturbed(2, shards, SETTINGS))


@pytest.mark.sample
def test_two_nodes_give_the_result_of_one(cluster, shards, tmp_path):
    job = cluster.train(shards, tmp_path)
    cluster.await_checkpoint_on_both(job, tmp_path)
    assert_result_of_one_node(job, shards, tmp_path)
    assert not events_of(tmp_path, "warning")


@pytest.mark.sample
def test_run_folder_that_one_node_does_not_share_is_refused_by_the_probe(cluster, shards, tmp_path):
    cluster.far.run(f"mount -t tmpfs private {tmp_path}")
    job = cluster.train(shards, tmp_path / "run")
    assert job.finish() == 2, job.output
    assert f"runs on a node that does not see {tmp_path}/run" in job.output.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_node_that_is_cut_off_fails_the_run_in_the_stated_time(cluster, shards, tmp_path):
    job = cluster.train(shards, tmp_path)
    cluster.await_checkpoint_on_both(job, tmp_path)
    lost, since = cluster.cut_off_far_node(), time.time()
    status = job.finish()
    lost.kill()
    assert status == 1 and "a node may be lost" in job.output.splitlines()[-1], job.output
    waited = events_of(tmp_path, "stop")[0]["time"] - since
    print(f"failed {waited:.0f} s after the cut")
    assert waited < 2 * TIMEOUT + START_SECONDS + 10
    assert_same(train_on(2, job_of(shards, tmp_path, SETTINGS)), undisturbed(2, shards, SETTINGS))


def test_new_node_takes_the_place_of_one_that_is_cut_off(cluster, shards, tmp_path):
    job = cluster.train(shards, tmp_path)
    cluster.await_checkpoint_on_both(job, tmp_path)
    lost, since = cluster.cut_off_far_node(), time.time()
    spare = cluster.near.node(f"--address={cluster.address}")
    try:
        assert_result_of_one_node(job, shards, tmp_path)
    finally:
        lost.kill()
        spare.kill()
    (resumed,) = events_of(tmp_path, "resume")
    print(f"training again {resumed['time'] - since:.0f} s after the cut")
