"""The keys `model.settings.*`: the fields of a model's own `Settings` dataclass (docs/extending.md)."""

import dataclasses
import difflib
import math
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from tncn_dist.config.fields import MODEL_NAMES, ModelConfig
from tncn_dist.config.user_models import ModelError, class_of, described
from tncn_dist.errors import UserError

PREFIX = "model.settings."
#: The engine applies these, whatever the model.
EVERY_MODELS_KEYS = ("model.name", "model.edge_features", "model.node_features")
_TNCN_FIELDS = {field.name for field in dataclasses.fields(ModelConfig)}


def resolved(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of the model, typed. For a class that may not be imported, they stay as stored."""
    cls = class_of(name)
    if cls is None and name not in MODEL_NAMES:
        return {key: tuple(value) if isinstance(value, list) else value for key, value in given.items()}
    fields = {} if cls is None else _fields(name, cls)
    for key in given.keys() - fields.keys():
        raise UserError(f"unknown config key {PREFIX + key!r}: {_hint(name, key, fields)}")
    values = {}
    for key, (field, kind) in fields.items():
        if key in given:
            value = given[key]
        elif field.default is not dataclasses.MISSING:
            value = field.default
        elif field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
        else:
            raise UserError(f"{name} needs a value for {PREFIX}{key}")
        values[key] = _convert(PREFIX + key, value, kind)
    return values


def instance(model: ModelConfig, cls: type) -> Any:
    """What the constructor of `cls` gets. `Settings` checks its own bounds, in `__post_init__`."""
    settings = getattr(cls, "Settings", None)
    if settings is None:
        return None
    shared = {key: getattr(model, key) for key in _TNCN_FIELDS} if _extends_tncn(cls) else {}
    try:
        return settings(**shared, **model.settings)
    except ValueError as error:
        raise UserError(f"the settings of {model.name} are wrong: {error}") from None
    except Exception as error:
        raise UserError(f"the settings of {model.name} are wrong: {described(error)}") from error


def defaults_of(name: str) -> Mapping[str, Any]:
    defaults = getattr(class_of(name), "defaults", {})
    if not isinstance(defaults, Mapping):
        raise ModelError(f"the `defaults` of {name} must map config keys to values")
    return defaults


def refuse_idle(name: str, keys: Iterable[str]) -> None:
    """TNCN's keys would do nothing for a model with settings of its own."""
    cls = class_of(name)
    if cls is None or _extends_tncn(cls):
        return
    for key in keys:
        if key.startswith("model.") and not key.startswith(PREFIX) and key not in EVERY_MODELS_KEYS:
            hint = _hint(name, key.removeprefix("model."), _fields(name, cls))
            raise UserError(f"{key} is a setting of TNCN, and {name} does not read it: {hint}")


def _extends_tncn(cls: type) -> bool:
    settings = getattr(cls, "Settings", None)
    return isinstance(settings, type) and issubclass(settings, ModelConfig)


def _hint(name: str, key: str, fields: Mapping[str, Any]) -> str:
    if not fields:
        return f"{name} has no keys under model.settings"
    (nearest,) = difflib.get_close_matches(key, fields, 1, 0)
    return f"did you mean {PREFIX + nearest!r}?"


def _fields(name: str, cls: type) -> dict[str, tuple[dataclasses.Field[Any], Any]]:
    settings = getattr(cls, "Settings", None)
    if settings is None:
        return {}
    if not (isinstance(settings, type) and dataclasses.is_dataclass(settings)):
        raise ModelError(f"the `Settings` of {name} must be a dataclass")
    try:
        kinds = typing.get_type_hints(settings)
    except NameError as error:
        raise ModelError(f"cannot read the types of the `Settings` of {name}: {error}") from None
    inherited = _TNCN_FIELDS if _extends_tncn(cls) else set()
    fields = {f.name: (f, kinds[f.name]) for f in dataclasses.fields(settings) if f.init}
    for key in inherited:
        if fields.pop(key)[0] is not ModelConfig.__dataclass_fields__[key]:
            raise ModelError(f"the `Settings` of {name} redefine {key}: put 'model.{key}' in its `defaults`")
    for key, (_, kind) in fields.items():
        if not _is_storable(kind):
            raise ModelError(
                f"the setting {key} of {name} has the type {kind}: use bool, int, float, str, a Literal, "
                "tuple[X, ...] or X | None"
            )
    return fields


def _optional(kind: Any) -> Any:
    """The X of `X | None`, or else None."""
    others = [choice for choice in typing.get_args(kind) if choice is not types.NoneType]
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return others[0] if is_union and len(others) == 1 else None


def _is_storable(kind: Any) -> bool:
    origin, choices = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        return (
            choices[1:] == (...,) and typing.get_origin(choices[0]) is not tuple and _is_storable(choices[0])
        )
    if origin is Literal:
        return all(type(choice) in (bool, int, str) for choice in choices)
    return kind in (bool, int, float, str) or (_optional(kind) is not None and _is_storable(_optional(kind)))


def _convert(key: str, value: Any, kind: Any) -> Any:
    """From the text of `--set`, or from a value of YAML, JSON or Python."""
    origin, choices = typing.get_origin(kind), typing.get_args(kind)
    if _optional(kind) is not None:
        return None if value in (None, "null") else _convert(key, value, _optional(kind))
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else str(value).strip("[]").replace(",", " ").split()
        return tuple(_convert(key, item, choices[0]) for item in items)
    if kind is bool or origin is Literal:
        spellings = {c if type(c) is str else str(c).lower(): c for c in choices or (True, False)}
        for text in (str(value), str(value).lower()):
            if text in spellings:
                return spellings[text]
        raise UserError(f"{key} is {value!r}: choose from {', '.join(spellings)}")
    try:
        converted = kind(str(value))
    except ValueError:
        raise UserError(f"{key} is {value!r}: it must be a {'whole ' * (kind is int)}number") from None
    if value is None or (kind is float and not math.isfinite(converted)):
        raise UserError(f"{key} is {value!r}: it must be {'text' if kind is str else 'finite'}")
    return converted
