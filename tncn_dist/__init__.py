"""Distributed training of TNCN for link prediction on event streams. docs/python.md has the public names."""

from typing import TYPE_CHECKING, Any

from tncn_dist.api import check, evaluate, load, prepare, train
from tncn_dist.errors import TncnError, UserError
from tncn_dist.version import __version__ as __version__

if TYPE_CHECKING:
    from tncn_dist.predict.predictor import Predictor

__all__ = ["Predictor", "TncnError", "UserError", "check", "evaluate", "load", "prepare", "train"]


def __getattr__(name: str) -> Any:
    if name == "Predictor":  # on demand, because it imports PyTorch
        from tncn_dist.predict.predictor import Predictor

        return Predictor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
