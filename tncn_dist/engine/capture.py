"""Records a static step once, for later steps to replay: as a CUDA graph, or on a CPU as an FX graph."""

import importlib.util
import os
import shutil
import sysconfig
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from tncn_dist.engine.group import Group

#: Reads and writes tensors that never move, and returns its results.
Step = Callable[[], tuple[Tensor, ...]]


def has_compiler(device: torch.device) -> bool:
    """Whether `torch.compile` has what it needs. Triton, too, builds its launchers with a C compiler."""
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    if device.type == "cuda":
        has_c = any(map(shutil.which, (os.getenv("CC") or "gcc", "clang")))
        return has_headers and has_c and importlib.util.find_spec("triton") is not None
    return has_headers and shutil.which(os.getenv("CXX") or "g++") is not None


def capture(step: Step, group: Group) -> Step:
    """A replay of `step`. Making it may change the state, but meets no other worker, so it can fail alone."""
    return _cuda_graph(step, group) if group.device.type == "cuda" else _fx_graph(step, group)


def _fx_graph(step: Step, group: Group) -> Step:
    """A flat list of operators. As in a CUDA graph, any number that the host computed is fixed in it."""
    with group.muted():
        return torch.no_grad()(make_fx(lambda: step())().forward)


def _cuda_graph(step: Step, group: Group) -> Step:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(group.device)
    stream.wait_stream(torch.cuda.current_stream(group.device))
    with torch.cuda.stream(stream):
        with group.muted():  # libraries set themselves up for a new stream, which they cannot do in a capture
            step()
        torch.cuda.synchronize(group.device)
        torch.cuda.empty_cache()  # the graph gets a pool of its own
        collectives, sent = group.collectives, group.bytes
        # Other threads, such as NCCL's watchdog, go on calling CUDA.
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            results = step()
        finally:
            graph.capture_end()
    collectives, sent = group.collectives - collectives, group.bytes - sent

    def replay() -> tuple[Tensor, ...]:
        graph.replay()
        group.collectives += collectives
        group.bytes += sent
        return results

    return replay
