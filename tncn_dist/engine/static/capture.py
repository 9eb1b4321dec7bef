"""Records a static step once, for later steps to replay: as a CUDA graph, or on a CPU as an FX graph."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from tncn_dist.engine.group import Group

#: Reads and writes tensors that never move, and returns its results.
Step = Callable[[], tuple[Tensor, ...]]


def warm_up(step: Step, group: Group, stream: torch.cuda.Stream | None) -> None:
    """Take a step without the other workers, in which code is compiled and libraries set themselves up.

    Neither can happen during a capture, and libraries do it for each stream.
    """
    with group.muted():
        if group.device.type != "cuda":
            step()
            return
        torch.cuda.synchronize(group.device)
        try:
            with torch.cuda.stream(stream):
                step()
        finally:
            torch.cuda.synchronize(group.device)


def capture(step: Step, group: Group, stream: torch.cuda.Stream | None = None) -> Step:
    """A replay of `step`. Making it meets no other worker, so it can fail alone.

    On a CPU it takes the step, and so changes the state. On CUDA it does not, and must follow a `warm_up`.
    No other graph may have been captured on the `stream`: the two would share cuBLAS's workspace, which
    PyTorch frees with either of them.
    """
    return _cuda_graph(step, group, stream) if group.device.type == "cuda" else _fx_graph(step, group)


def _fx_graph(step: Step, group: Group) -> Step:
    """A flat list of operators. As in a CUDA graph, any number that the host computed is fixed in it."""
    with group.muted():
        return torch.no_grad()(make_fx(lambda: step())().forward)


def _cuda_graph(step: Step, group: Group, stream: torch.cuda.Stream | None) -> Step:
    graph, pool = torch.cuda.CUDAGraph(), torch.cuda.graph_pool_handle()
    collectives, sent = group.collectives, group.bytes
    torch.cuda.synchronize(group.device)
    torch.cuda.empty_cache()  # the graph's pool cannot use these blocks, or free them during the capture
    with torch.cuda.stream(stream):
        # Other threads, such as NCCL's watchdog, go on calling CUDA.
        graph.capture_begin(pool, capture_error_mode="thread_local")
        try:
            results = step()
        except BaseException:
            group.abandon_gathers()
            with contextlib.suppress(RuntimeError):  # what fails now follows from the step's error
                _end_capture(graph, pool, group.device)
            raise
        _end_capture(graph, pool, group.device)
    collectives, sent = group.collectives - collectives, group.bytes - sent
    group.collectives -= collectives
    group.bytes -= sent

    def replay() -> tuple[Tensor, ...]:
        graph.replay()
        group.collectives += collectives
        group.bytes += sent
        return results

    return replay


def _end_capture(graph: torch.cuda.CUDAGraph, pool: tuple[int, int], device: torch.device) -> None:
    try:
        graph.capture_end()
    except RuntimeError:
        if torch.__version__ < "2.14":  # it would keep the pool of a capture that has failed
            torch._C._cuda_releasePool(device.index or 0, pool)
        raise
