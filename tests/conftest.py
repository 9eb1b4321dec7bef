import sys

import pytest
import torch

from tests.support import make_shards, random_events

torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail, and do not skip, if there is no GPU")


def pytest_sessionstart(session):
    if session.config.getoption("--require-gpu") and not torch.cuda.is_available():
        raise pytest.UsageError("PyTorch finds no CUDA device: `make test-mock-gpu` needs none")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


def pytest_terminal_summary(terminalreporter):
    ran = [report for outcome in ("passed", "failed") for report in terminalreporter.stats.get(outcome, [])]
    if count := sum(report.nodeid.startswith("tests/gpu/") for report in ran):
        where = "the mock of CUDA, and not on a real GPU" if "mock_cuda" in sys.modules else "real GPUs"
        terminalreporter.write_line(f"{count} GPU tests ran on {where}")


@pytest.fixture(scope="session")
def shards(tmp_path_factory):
    """3,000 events among 120 nodes, with two edge features."""
    return make_shards(tmp_path_factory.mktemp("stream") / "shards", random_events(0, 3000, 120))
