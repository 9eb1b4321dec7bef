"""The calls into CUDA and NCCL, against stand-ins. tests/engine/test_on_gpu.py runs the real ones."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import CPU
from tncn_dist.engine.capture import capture
from tncn_dist.engine.group import Group, PeerError
from tncn_dist.model.fast.slots import products

NCCL = """NCCL error in: ProcessGroupNCCL.cpp:2, unhandled system error (run with NCCL_DEBUG=INFO for details)
ncclSystemError: System call or external library call failed or device error.
Last error:
Error while creating shared memory segment /dev/shm/nccl-abc (size 9637888)
Exception raised from create at NCCLUtils.cpp:77 (most recent call first):
frame #0: c10::Error"""


def test_a_gpu_that_stands_still_is_a_lost_peer():
    group = Group(CPU)
    group.timeout = 0.02
    with pytest.raises(PeerError, match=r"has not finished a step in 0\.02 s"):
        group.wait_for(SimpleNamespace(query=lambda: False))
    group.timeout, answers = 60, iter([False, False, True])
    group.wait_for(SimpleNamespace(query=lambda: next(answers)))
    assert not list(answers)


def test_nccls_own_account_of_a_fault_is_kept(monkeypatch):
    monkeypatch.setattr(torch.distributed, "all_reduce", mock.Mock(side_effect=RuntimeError(NCCL)))
    group = Group(CPU, 0, 2)
    with pytest.raises(PeerError, match=r"failed in a collective: .*/dev/shm/nccl-abc \(size 9637888\)$"):
        group.sum_(torch.ones(3))


@pytest.mark.parametrize("fails", [False, True])
def test_only_the_captured_run_meets_other_workers_and_a_capture_always_ends(fails, monkeypatch):
    calls, group = [], Group(CPU, 0, 2)
    graph = SimpleNamespace(
        capture_begin=lambda **options: calls.append("begin"),
        capture_end=lambda: calls.append("end"),
        replay=lambda: calls.append("replay"),
    )
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda *args: calls.append("all-reduce"))
    for name in ("Stream", "current_stream", "synchronize", "empty_cache"):
        monkeypatch.setattr(torch.cuda, name, mock.Mock())
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: graph)

    def step():
        with mock.patch.object(group, "device", CPU):
            group.sum_(result := torch.ones(3))
        if fails and calls:
            raise RuntimeError("not permitted when stream is capturing")
        return (result,)

    group.device = torch.device("cuda")
    with pytest.raises(RuntimeError) if fails else contextlib.nullcontext():
        replay, sent = capture(step, group), group.bytes
        assert replay()[0] is replay()[0]
        assert group.bytes == sent + 2 * 12
    assert calls == ["begin", "all-reduce", "end"] + ["replay"] * 2 * (not fails)


@pytest.mark.parametrize("shape", [(1, 4, 5), (3, 1, 5), (3, 4, 1)])
def test_a_product_with_a_side_of_one_avoids_bmm_on_a_gpu(shape, monkeypatch):
    class NoBmm(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            assert "bmm" not in operator.__name__
            return operator(*args, **(kwargs or {}))

    left, right = torch.randn(2, *shape[:2]), torch.randn(2, *shape[1:])
    with NoBmm():
        products(left.to("meta"), right.to("meta"))
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(products(left, right, small=True), left @ right)
