"""How much memory a worker has left, and how it says that it has run out."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import torch

from tncn_dist.errors import RunError

MEMINFO, CGROUP = Path("/proc/meminfo"), Path("/sys/fs/cgroup")


def gib(count: float) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 2**27 else f"{count / 2**20:.0f} MiB"


def free_on_gpu(device: torch.device) -> int:
    """This hands PyTorch's unused blocks back to CUDA first."""
    torch.cuda.empty_cache()
    return torch.cuda.mem_get_info(device)[0]


def free_on_host() -> int | None:
    """With swap space, and within a container's limit. None on a system that does not say."""
    limits = []
    with contextlib.suppress(OSError):
        if sizes := re.findall(r"(?:MemAvailable|SwapFree):\s*(\d+) kB", MEMINFO.read_text()):
            limits.append(1024 * sum(map(int, sizes)))
    with contextlib.suppress(OSError, ValueError):  # without a limit, the file says "max"
        statistics = dict(line.split() for line in (CGROUP / "memory.stat").read_text().splitlines())
        limits.append(int((CGROUP / "memory.max").read_text()) - int(statistics.get("anon", 0)))
    return min(limits, default=None)


@contextlib.contextmanager
def naming_shortage(who: str) -> Iterator[None]:
    """A restart would not cure a failed allocation, so it becomes a named error."""
    advice = "lower --batch-size, engine.eval_batches or the model's sizes"
    try:
        yield
    except RuntimeError as error:
        if refused := re.search(r"DefaultCPUAllocator.* allocate (\d+) bytes", str(error)):
            raise RunError(
                f"{who} is out of memory, and needs {gib(int(refused[1]))} more: {advice}"
            ) from None
        if isinstance(error, torch.OutOfMemoryError):
            raise RunError(f"{who} is out of GPU memory ({error}): {advice}") from None
        raise
