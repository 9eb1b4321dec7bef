"""Applies `torch.compile` to the parts of a step that the step itself names."""

import importlib.util
import os
import shutil
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch


def has_compiler(device: torch.device) -> bool:
    """Whether `torch.compile` has what it needs. Triton, too, builds its launchers with a C compiler."""
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    if device.type == "cuda":
        has_c = any(map(shutil.which, (os.getenv("CC") or "gcc", "clang")))
        return has_headers and has_c and importlib.util.find_spec("triton") is not None
    return has_headers and shutil.which(os.getenv("CXX") or "g++") is not None


class Compiler:
    """Gives the compiled form of a function, and notes whether compiled code has run."""

    def __init__(self) -> None:
        self.has_run = False
        self._compiled: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if function not in self._compiled:
            compiled = torch.compile(function, dynamic=False, fullgraph=True)
            self._compiled[function] = compiled
            self.has_run |= compiled is not function and not torch._dynamo.config.disable
        return self._compiled[function]
