"""Models that are named as `package.module:Class`, and the rule for importing them (docs/extending.md).

Importing a module runs its code, and a run's folder may come from anyone. So a name can be imported only if
the user has given it to this command. A name that was read from a run stays text.
"""

import dataclasses
import importlib
import os
import re
import shlex
import sys
import traceback
from pathlib import Path
from typing import Any

from tncn_dist.config.fields import BASELINES, MODEL_NAMES, Config
from tncn_dist.errors import TncnError, UserError

_FORM = re.compile(r"\w+(\.\w+)*:\w+(\.(\w+|<locals>))*")


class ModelError(UserError):
    """A class that breaks the model protocol."""


class ClassName(str):
    """`package.module:Class` as a stored run spells it."""

    def __deepcopy__(self, memo: Any) -> "ClassName":
        return self


class GivenName(ClassName):
    """The same from the user. It carries to Ray's workers what they need to find the class."""

    target: str  #: What the user typed, which is all that is imported. A stored run keeps its own spelling.
    folder: str | None = None  #: Where the top package lies.
    found: type | None = None

    @classmethod
    def of(cls, target: str, found: type | None = None) -> "GivenName":
        name = cls(target)
        name.target, name.found = str(target), found
        return name

    def load(self) -> type:
        if self.found is None:
            self.found = _imported(self.target, self.folder or os.getcwd())
        self.folder = self.folder or _root_of(self.target.partition(":")[0])
        return self.found

    def __reduce__(self) -> tuple[Any, ...]:
        """A class that no import can find, such as a script's or a notebook's, travels whole."""
        is_whole = self.target.startswith("__main__:") or "<locals>" in self.target
        return GivenName, (str(self),), vars(self) | {"found": self.found if is_whole else None}


def checked_name(key: str, value: Any) -> str:
    """A shipped model's name, or a `ClassName`."""
    if isinstance(value, ClassName) or (isinstance(value, str) and value in MODEL_NAMES):
        return value
    if isinstance(value, type):
        return GivenName.of(f"{value.__module__}:{value.__qualname__}", value)
    if isinstance(value, str) and _FORM.fullmatch(value):
        return ClassName(value)
    shown = repr(value) if isinstance(value, str) else f"an instance of {type(value).__name__}"
    raise UserError(
        f"{key} is {shown}: choose from {', '.join(MODEL_NAMES)}, or name a class as package.module:Class"
    )


def given_name(value: Any) -> str:
    """`checked_name` for what the user has stated."""
    name = checked_name("model.name", value)
    return GivenName.of(name) if isinstance(name, ClassName) and type(value) is str else name


def class_of(name: str) -> type | None:
    """The class of a model that is written against the protocol, if it may be imported."""
    if name in BASELINES:
        return _imported(BASELINES[name], None)
    return name.load() if isinstance(name, GivenName) else None


def require_given(name: str) -> None:
    if name not in MODEL_NAMES and not isinstance(name, GivenName):
        raise UserError(
            f"the model {name} is not part of tncn-dist, and a stored run cannot have code imported. If you "
            f"trust that module, name it again: --model {shlex.quote(name)}, or `model=` in Python"
        )


def named_again(stored: Config, model: Any) -> Config:
    """A stored config that can be run. `model` is the class or name that the user gave, or None."""
    own = stored.model.name
    name = own if model is None else given_name(model)
    if name != own:
        if not _is_same_class(own, name):
            raise UserError(f"model.name was {own!r} and is now {name!r}: a run keeps its model")
        given, name = name, GivenName(own)
        vars(name).update(vars(given))
    require_given(name)
    return dataclasses.replace(stored, model=dataclasses.replace(stored.model, name=name))


def _is_same_class(stored: str, given: str) -> bool:
    """Whether both lead to one class among the modules that the given name loads, or to a script's class."""
    if not isinstance(given, GivenName) or ":" not in stored:
        return False
    module, _, path = stored.partition(":")
    if "__main__" in (module, given.partition(":")[0]):
        return path == given.partition(":")[2]
    return given.load() is getattr(sys.modules.get(module), "__dict__", {}).get(path)


def described(error: BaseException) -> str:
    """An error in a user's code, with the last line of that code that it passed through."""
    stacks = ("tncn_dist", "torch", "torch_geometric", "importlib", "dataclasses")
    frames = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in stacks
        and not frame.f_code.co_filename.startswith(("<frozen", "<string>", os.path.dirname(os.__file__)))
    ]
    text = next(iter(str(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {text}{frames[-1] if frames else ''}"


def _imported(name: str, folder: str | None) -> type:
    """The `tncn` command and Ray's workers do not have the user's folder on their path."""
    module, _, path = name.partition(":")
    top = module.partition(".")[0]
    if folder and folder not in sys.path and any(Path(folder, n).exists() for n in (top, f"{top}.py")):
        sys.path.insert(0, folder)
        importlib.invalidate_caches()
    try:
        found: Any = importlib.import_module(module)
    except TncnError:
        raise
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise UserError(
                f"cannot find the module of {name} in {folder} or among the installed packages. On a "
                "cluster every node needs it: install it there, or use `ray job submit --working-dir .`"
            ) from None
        raise ModelError(f"cannot import {name}: {described(error)}") from error
    for part in path.split("."):
        if (found := getattr(found, part, None)) is None:
            raise UserError(f"cannot import {name}: the module {module} has no {path}")
    if not isinstance(found, type):
        raise ModelError(f"{name} is not a class: a model is a subclass of tncn_dist.nn.LinkModel")
    return found


def _root_of(module: str) -> str | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None:
        return None
    depth = module.count(".") + (Path(file).stem == "__init__")
    parents = Path(file).absolute().parents
    return str(parents[depth]) if depth < len(parents) else None
