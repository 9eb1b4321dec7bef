import pytest
import torch


@pytest.fixture(autouse=True)
def _fresh_compiler():
    """PyTorch compiles one function for only a few sets of shapes in a process."""
    yield
    torch.compiler.reset()
