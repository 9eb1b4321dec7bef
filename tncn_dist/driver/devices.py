"""What a worker finds out about its device, and what the driver concludes from the reports of all."""

import contextlib
import re
import socket
import subprocess
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from tncn_dist.engine.memory import free_on_host, gib
from tncn_dist.errors import UserError

#: The oldest NVIDIA driver for each major version of CUDA.
OLDEST_DRIVER = {11: 450, 12: 525, 13: 580}
#: This build runs on older drivers, and on GPUs back to the Maxwell generation.
OLDER_BUILD = "`pip install --force-reinstall torch --index-url https://download.pytorch.org/whl/cu126`"
DRIVER_FILE = Path("/proc/driver/nvidia/version")


@dataclass(frozen=True)
class Device:
    """One worker's report."""

    host: str
    torch: str  #: PyTorch's version.
    is_gpu: bool
    name: str = ""
    free_bytes: int | None = None
    cuda: str | None = None  #: The version of CUDA that PyTorch was built for.
    driver: str | None = None
    capability: tuple[int, int] | None = None
    multiprocessors: int = 0
    built_for: tuple[str, ...] = ()  #: PyTorch's architectures, such as `sm_80` and `compute_90`.
    error: str | None = None  #: Why a kernel could not run.

    def __str__(self) -> str:
        parts = [self.name, f"PyTorch {self.torch}"]
        if self.capability:
            parts[1:1] = ["compute capability {}.{}".format(*self.capability), f"driver {self.driver}"]
        if self.free_bytes is not None:
            parts.append(f"{gib(self.free_bytes)} free")
        return ", ".join(parts)


def examine(device: torch.device) -> Device:
    """Runs a real kernel. That decides whether a GPU works, and the other facts only explain a failure."""
    found = Device(socket.gethostname(), str(torch.__version__), device.type == "cuda")
    if not found.is_gpu:
        return replace(
            found, name=f"CPU ({torch.backends.cpu.get_cpu_capability()})", free_bytes=free_on_host()
        )
    found = replace(found, cuda=torch.version.cuda, driver=_driver_version())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # `fault_of` says the same, with the mend
            gpu = torch.cuda.get_device_properties(device)
            found = replace(found, name=gpu.name, capability=(gpu.major, gpu.minor))
            found = replace(found, multiprocessors=gpu.multi_processor_count)
            found = replace(found, built_for=tuple(torch.cuda.get_arch_list()))
            ones = torch.ones(8, 8, device=device)
            if (total := (ones @ ones).sum().item()) != 8**3:
                raise RuntimeError(f"a matrix product gave {total}, not {8**3}")
            return replace(found, free_bytes=torch.cuda.mem_get_info(device)[0])
    except Exception as error:  # PyTorch raises several kinds, AssertionError among them
        return replace(found, error=(str(error).strip() or repr(error)).splitlines()[0])


def _driver_version() -> str | None:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        answer = subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout
        if version := re.match(r"\d+(\.\d+)+", answer):
            return version[0]
    with contextlib.suppress(OSError):  # a container may have the driver without its tools
        if version := re.search(r" (\d{3,}(\.\d+)+) ", DRIVER_FILE.read_text()):
            return version[1]
    return None


def fault_of(device: Device) -> str | None:
    """Why the device cannot be used, and the mend."""
    if device.error is None:
        return None
    build = f"PyTorch {device.torch}"
    if device.cuda is None:
        return f"{build} is built without CUDA: install a CUDA build, as https://pytorch.org/get-started says"
    major = int(device.cuda.partition(".")[0])
    if device.driver is None and device.capability is None:
        return (
            f"no NVIDIA driver answers ({device.error}): install one, and give a container its GPUs, "
            "as `docker run --gpus all` does. `nvidia-smi` must work where the worker runs"
        )
    oldest = OLDEST_DRIVER.get(major, 0)
    if device.driver and int(device.driver.partition(".")[0]) < oldest:
        other = f", or install a build for CUDA 12 with {OLDER_BUILD}" * (major > 12)
        return (
            f"the NVIDIA driver is {device.driver}, and {build} is built for CUDA {device.cuda}, which needs "
            f"{oldest} or later: upgrade the driver{other}"
        )
    if device.capability and (mend := _architecture_mend(device.capability, device.built_for)):
        capability = "{}.{}".format(*device.capability)
        return (
            f"{build} has no kernels for the {device.name}, of compute capability {capability}, only for "
            f"{' '.join(device.built_for)}: {mend}"
        )
    if re.search("out of memory|busy or unavailable", device.error):
        return f"another process holds the GPU ({device.error}): `nvidia-smi` lists it"
    mend = "check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
    return f"CUDA fails with driver {device.driver} ({device.error}): {mend}"


def _architecture_mend(capability: tuple[int, int], built_for: Sequence[str]) -> str | None:
    """A binary runs on later GPUs of its own generation, and `compute_` code on all later ones."""
    found = (re.match(r"(sm|compute)_(\d+)(\d)", name) for name in built_for)
    builds = [(match[1], (int(match[2]), int(match[3]))) for match in found if match]
    earlier = [(kind, built) for kind, built in builds if built <= capability]
    if not builds or any(kind == "compute" or built[0] == capability[0] for kind, built in earlier):
        return None
    return "install a build for a newer CUDA" if earlier else f"install an older build with {OLDER_BUILD}"


def check(devices: Sequence[Device]) -> Iterator[str]:
    """Refuse workers that cannot train together. Yields warnings."""
    for rank, device in enumerate(devices):
        if fault := fault_of(device):
            others = sum(other.error is not None for other in devices) - 1
            also = f". {others} more of the {len(devices)} workers cannot use theirs" * bool(others)
            raise UserError(f"worker {rank} on {device.host} cannot use its GPU: {fault}{also}")
    first = devices[0]
    for rank, device in enumerate(devices):
        if _rounding(device) != _rounding(first):
            unlike = f"worker 0 on {first.host} has {first}; worker {rank} on {device.host} has {device}"
            if device.is_gpu:
                raise UserError(
                    f"the workers differ, so they would round differently and drift apart: {unlike}. Install "
                    "one PyTorch everywhere, and offer Ray one kind of GPU, with CUDA_VISIBLE_DEVICES before "
                    "`ray start`"
                )
            yield f"the workers differ, and the run will stop if they round differently: {unlike}"
            return


def _rounding(device: Device) -> tuple[object, ...]:
    """What decides the bits of a result. For cuBLAS that is the architecture and the multiprocessors."""
    return device.torch, *((device.capability, device.multiprocessors) if device.is_gpu else (device.name,))
