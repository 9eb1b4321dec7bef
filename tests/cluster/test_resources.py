"""What is asked of Ray, checked without starting it."""

import os
from pathlib import Path

import pytest
import ray
import torch
from ray._private import ray_constants

from tncn_dist import TncnError, cli
from tncn_dist.config.fields import Resources
from tncn_dist.driver import launch
from tncn_dist.driver.ray_cluster import worker_bundle

GPU_NODE, CPU_NODE = {"CPU": 16.0, "GPU": 4.0}, {"CPU": 2.0}


@pytest.mark.parametrize(
    ("resources", "nodes", "bundle"),
    [
        (Resources(2), [CPU_NODE], {"CPU": 1}),
        (Resources(3), [CPU_NODE], {"CPU": 0.5}),
        (Resources(3, wait_seconds=60), [CPU_NODE], {"CPU": 1}),
        (Resources(8, True, 4), [CPU_NODE, GPU_NODE, GPU_NODE], {"CPU": 4, "GPU": 1}),
        (Resources(8, True, 6), [{"CPU": 64.0}, GPU_NODE, GPU_NODE], {"CPU": 4, "GPU": 1}),
        (Resources(5, True, 8), [{"CPU": 64.0, "GPU": 1.0}, GPU_NODE], {"CPU": 4, "GPU": 1}),
        (Resources(8, True, 4, 600), [{}], {"CPU": 4, "GPU": 1}),
    ],
)
def test_workers_reserve_what_fits(resources, nodes, bundle):
    assert worker_bundle(resources, nodes) == bundle


def test_missing_gpus_are_refused_before_ray_starts(shards, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.delattr(ray, "init")
    have = torch.cuda.device_count()
    assert cli.main(["train", "--data", shards, "--out", str(tmp_path / "run"), f"--gpus={have + 8}"]) == 2
    assert f"--gpus {have + 8} asks for more than the {have} GPUs" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_own_cluster_starts_with_the_precautions_from_a_bare_home(tmp_path, monkeypatch):
    """Ray is not started: `ray.init` only looks at what it would have found."""

    def init(**options):
        assert Path.home() != tmp_path and (Path.home() / "ray_bootstrap_config.yaml").is_file()
        assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0" and not ray_constants.ENABLE_RAY_CLUSTER
        assert os.environ["RAY_AUTH_MODE"] == "token" and len(os.environ["RAY_AUTH_TOKEN"]) == 64
        assert options["address"] == "local" and not options["include_dashboard"]
        assert options["runtime_env"]["env_vars"]["HOME"] == str(tmp_path)
        raise InterruptedError

    for name in [name for name in os.environ if name.startswith("RAY_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setattr(ray, "init", init)
    before = dict(os.environ)
    with pytest.raises(InterruptedError), launch.cluster(Resources(2)):
        pass
    assert os.environ == before and ray_constants.ENABLE_RAY_CLUSTER and not list(tmp_path.iterdir())


def test_a_ray_that_does_not_start_is_named(monkeypatch):
    def init(**options):
        raise Exception("The current node timed out during startup.")

    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(ray, "init", init)
    with pytest.raises(TncnError, match=r"Ray did not start .*timed out"), launch.cluster(Resources(2)):
        pass
