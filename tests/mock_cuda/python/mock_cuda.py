"""The mock's Python side: its counters, and where the host waited for the device."""

import atexit
import collections
import contextlib
import ctypes
import json
import os
import sys
import sysconfig
from pathlib import Path

BUILD = Path(os.environ["MOCK_CUDA_BUILD"])
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib") + "/torch",
    os.path.dirname(__file__),
    "<",
)
_mock = ctypes.CDLL("libcuda.so.1")
_mock.mock_cuda_counters.restype = ctypes.c_char_p
_mock.mock_cuda_dry.restype = ctypes.c_long
_counted = collections.Counter()
_paths = []


def counters() -> collections.Counter:
    """All that this process has asked of its GPUs so far."""
    rows = (line.split("\t") for line in _mock.mock_cuda_counters().decode().splitlines())
    return collections.Counter({name: int(value) for name, value in rows}) + _counted


@contextlib.contextmanager
def counting():
    """Yields a counter, which afterwards holds what the block has asked."""
    before, added = counters(), collections.Counter()
    try:
        yield added
    finally:
        added.update(counters() - before)


@ctypes.CFUNCTYPE(None, ctypes.c_char_p)
def _on_wait(what):
    frame = sys._getframe().f_back
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    if frame is not None:
        _counted[
            f"{what.decode()} at {'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}"
        ] += 1


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)
def _translate(ptx):
    import mock_ptx

    try:
        _paths.append(
            ctypes.create_string_buffer(bytes(mock_ptx.library_of(ptx.decode(), BUILD / "kernels")))
        )
    except Exception as error:
        print(f"mock-cuda: a kernel will compute nothing: {error!r}", file=sys.stderr)
        return None
    return ctypes.addressof(_paths[-1])


def report() -> None:
    """Write the counters to MOCK_CUDA_REPORT, if that folder is named."""
    if (folder := os.getenv("MOCK_CUDA_REPORT")) and (found := counters()):
        Path(folder).mkdir(parents=True, exist_ok=True)
        Path(folder, f"{os.getpid()}.json").write_text(json.dumps(dict(sorted(found.items())), indent=1))


def skip_tuning(benchmarking) -> None:
    """The mock's times mean nothing, so each candidate is launched once, dry, and the fewest threads win."""

    def once(function, *args, **kwargs):
        _mock.mock_cuda_dry(1)
        try:
            function()
        finally:
            threads = _mock.mock_cuda_dry(-1)
        sys.modules["torch"].cuda.synchronize()
        _counted["candidates that Inductor would time"] += 1
        return 1.0 + threads

    benchmarking.benchmarker.benchmark_gpu = once


def attach(torch) -> None:
    ctypes.CDLL(str(BUILD / "values.so")).mock_cuda_shadow_kernels()
    _mock.mock_cuda_observe(_on_wait)
    _mock.mock_cuda_translate_with(_translate)
    atexit.register(_mock.mock_cuda_observe, None)
    atexit.register(report)
