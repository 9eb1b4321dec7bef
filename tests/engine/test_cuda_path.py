"""The calls into CUDA and NCCL, against stand-ins. tests/gpu runs the real ones."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import CPU
from tncn_dist.engine.group import Group, PeerError
from tncn_dist.model.ops.attention import products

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


@pytest.mark.parametrize("text", [NCCL, NCCL.replace("Last error:\n", "NCCL Last Error: ")])
def test_nccls_own_account_of_a_fault_is_kept(monkeypatch, text):
    monkeypatch.setattr(torch.distributed, "all_reduce", mock.Mock(side_effect=RuntimeError(text)))
    group = Group(CPU, 0, 2)
    with pytest.raises(PeerError, match=r"failed in a collective: .*/dev/shm/nccl-abc \(size 9637888\)$"):
        group.sum_(torch.ones(3))


def test_a_worker_joins_with_its_own_gpu_and_not_that_of_its_rank(monkeypatch):
    monkeypatch.setattr(torch.distributed, "init_process_group", joined := mock.Mock())
    monkeypatch.setattr(Group, "current", mock.Mock())
    Group.connect(torch.device("cuda", 0), 5, 8, "tcp://127.0.0.1:1", 60)
    assert joined.call_args.kwargs["device_id"] == torch.device("cuda", 0)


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
