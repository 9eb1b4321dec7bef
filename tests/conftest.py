import pytest
import torch

from tests.support import make_shards, random_events

torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def shards(tmp_path_factory):
    """3,000 events among 120 nodes, with two edge features."""
    return make_shards(tmp_path_factory.mktemp("stream") / "shards", random_events(0, 3000, 120))
