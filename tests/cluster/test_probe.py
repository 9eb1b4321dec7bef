"""The probe's verdicts, with stand-ins for the GPUs, the driver and Ray."""

import contextlib
import types
from dataclasses import replace

import pytest
import torch

import tncn_dist
from data_prep import synthetic
from data_prep.tgb_data import prepare
from tests.support import CPU
from tncn_dist import UserError, cli
from tncn_dist.config.fields import Resources
from tncn_dist.driver import devices, launch, probe, ray_probe
from tncn_dist.driver.plan import make_plan
from tncn_dist.runs.display import Display

GIB = 2**30
BUILT_FOR = ("sm_75", "sm_80", "sm_90a", "sm_100", "sm_120", "compute_120")
A100 = devices.Device("node", "2.14.1", True, "A100", 39 * GIB, "13.0", "580.65", (8, 0), 108, BUILT_FOR)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Makes `examine` meet a machine: PyTorch's CUDA calls are replaced, and `nvidia-smi` is a script."""

    def examine(cuda="13.0", driver="580.65", gpu=("A100", 8, 0), at_start=None, in_kernel=None):
        def properties(device):
            if at_start:
                raise at_start
            return types.SimpleNamespace(name=gpu[0], major=gpu[1], minor=gpu[2], multi_processor_count=108)

        def ones(*shape, device):
            if in_kernel:
                raise in_kernel
            return torch.full(shape, 1.0)

        script = tmp_path / "nvidia-smi"
        script.write_text(f"#!/bin/sh\necho {driver}\necho {driver}\n" if driver else "#!/bin/sh\nexit 9\n")
        script.chmod(0o755)
        with monkeypatch.context() as patch:
            patch.setenv("PATH", str(tmp_path))
            patch.setattr(devices, "DRIVER_FILE", tmp_path / "absent")
            patch.setattr(torch.version, "cuda", cuda)
            patch.setattr(torch, "ones", ones)
            patch.setattr(torch.cuda, "get_device_properties", properties)
            patch.setattr(torch.cuda, "get_arch_list", lambda: list(BUILT_FOR))
            patch.setattr(torch.cuda, "mem_get_info", lambda device: (39 * GIB, 40 * GIB))
            return devices.examine(torch.device("cuda", 0))

    return examine


NO_KERNEL = RuntimeError("CUDA error: no kernel image is available\nCompile with TORCH_USE_CUDA_DSA")


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"cuda": None, "at_start": AssertionError("not compiled")}, "built without CUDA: install a CUDA"),
        (
            {"driver": None, "at_start": RuntimeError("Found none")},
            r"no NVIDIA driver answers \(Found none\)",
        ),
        (
            {"driver": "535.104.05", "at_start": RuntimeError("too old")},
            r"driver is 535\.104\.05.*CUDA 13\.0, which needs 580 or later: upgrade the driver, or .*cu126",
        ),
        (
            {"cuda": "12.6", "driver": "470.1", "at_start": RuntimeError("too old")},
            "needs 525 or later: upgrade the driver$",
        ),
        (
            {"gpu": ("V100", 7, 0), "in_kernel": NO_KERNEL},
            r"the V100, of compute capability 7\.0.*older build",
        ),
        ({"gpu": ("Thor", 11, 0), "in_kernel": NO_KERNEL}, "the Thor.*a newer CUDA"),
        ({"gpu": ("L4", 8, 9), "in_kernel": RuntimeError("CUDA error: out of memory")}, "another process"),
        ({"at_start": RuntimeError("Error 802")}, r"driver 580\.65 \(Error 802\): check `nvidia-smi`"),
    ],
)
def test_an_unusable_gpu_gets_its_cause_and_its_mend(machine, facts, message):
    with pytest.raises(UserError, match=f"^worker 1 on .* cannot use its GPU: .*{message}"):
        list(devices.check([machine(), machine(**facts)]))


def test_working_gpus_pass(machine):
    assert list(devices.check([machine(), machine()])) == []
    assert str(machine()).startswith("A100, compute capability 8.0, driver 580.65, PyTorch ")
    assert str(machine()).endswith("39.0 GiB free")


@pytest.mark.parametrize("other", [{"capability": (9, 0)}, {"multiprocessors": 56}, {"torch": "2.13.0"}])
def test_unlike_gpus_are_refused(other):
    with pytest.raises(UserError, match=r"workers differ.*worker 2 on far has"):
        list(devices.check([A100, replace(A100, name="A100 80GB"), replace(A100, host="far", **other)]))


def test_unlike_cpus_get_a_warning():
    here = devices.examine(CPU)
    assert list(devices.check([here, here])) == []
    assert len(list(devices.check([here, replace(here, name="CPU (other)")]))) == 1


@pytest.mark.parametrize(
    ("found", "message"),
    [
        ([A100, replace(A100, error="too old", driver="550.1")], "upgrade the driver"),
        ([A100, replace(A100, capability=(9, 0))], "workers differ"),
        ([A100, replace(A100, free_bytes=GIB)], r"take \d\.\d GiB on every worker"),
        ([replace(A100, free_bytes=2 * GIB)] * 2, r"needs \d\.\d GiB on each GPU.* It fits with --"),
        ([A100, A100], "the download began"),
    ],
)
def test_a_refusal_comes_before_the_download(tmp_path, monkeypatch, found, message):
    def download(url, files):
        raise UserError("the download began")

    workers = types.SimpleNamespace(
        devices=lambda: found, meet=lambda: None, check_shared=lambda folders: None
    )
    monkeypatch.setenv("TNCN_HOME", str(tmp_path))
    monkeypatch.setattr(prepare, "download", download)
    monkeypatch.setattr(launch, "cluster", contextlib.nullcontext)
    monkeypatch.setattr(ray_probe, "probers", lambda resources: contextlib.nullcontext(workers))
    with pytest.raises(UserError, match=message):
        tncn_dist.train(dataset="comment", gpus=2)
    assert not list(tmp_path.iterdir())


def test_files_that_are_there_are_sized_as_they_are(tmp_path, monkeypatch):
    """These 2,000 events would fit where the published Comment does not, but not into a kilobyte."""
    synthetic.generate("comment", tmp_path, synthetic.SHAPES["comment"].resized(2000), pickled_negatives=2)
    monkeypatch.setenv("TNCN_HOME", str(tmp_path))
    plan, gpu = make_plan(None, None, "comment", None, {}, None, False), Resources(1, True)
    monkeypatch.setattr(probe, "probe", lambda *_: [replace(A100, free_bytes=GIB)])
    probe.get_ready(plan, gpu, tmp_path, Display(quiet=True))
    assert (tmp_path / "shards/comment/manifest.json").exists()
    monkeypatch.setattr(probe, "probe", lambda *_: [replace(A100, free_bytes=1024)])
    with pytest.raises(UserError, match=r"take \d+ MiB on every worker"):
        probe.get_ready(replace(plan, to_prepare=None), gpu, None, Display(quiet=True))


def test_prepare_and_train_share_their_default_folders(tmp_path, monkeypatch):
    home, shape = tmp_path / "home", synthetic.SHAPES["coin"].resized(500)
    synthetic.generate("coin", home / "datasets", shape)
    monkeypatch.setenv("TNCN_HOME", str(home))
    monkeypatch.setattr(prepare, "download", None)
    monkeypatch.chdir(tmp_path)
    assert cli.main(["prepare", "--dataset", "tgbl-coin", "--negatives", "2"]) == 0
    assert make_plan(None, None, "coin", None, {}, None, False).to_prepare is None
    assert list(tmp_path.iterdir()) == [home]
