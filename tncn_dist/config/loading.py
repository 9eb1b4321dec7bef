"""Builds a checked `Config` from the model's defaults, YAML files and single settings, in that order."""

import dataclasses
import difflib
import json
import math
import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import yaml

from tncn_dist.config import own_settings
from tncn_dist.config.fields import (
    MODEL_NAMES,
    RULE_PAIRS,
    RULES,
    SIGNALS_NEEDED,
    Config,
    Switch,
    TrainConfig,
    features_read,
    parse_hops,
)
from tncn_dist.config.user_models import ModelError, checked_name, class_of, given_name, named_again
from tncn_dist.errors import UserError

_PACKAGE = Path(__file__).resolve().parents[1]
#: An installed package holds the folder; in a checkout it lies beside the package.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

MODEL_DEFAULTS: dict[str, dict[str, Any]] = {
    "tncn-plus": {
        "model.signals": ["age", "pairs", "popularity", "debuts", "scaling", "next", "walks"],
        "model.memory_dim": 32,
        "model.embedding_dim": 32,
        "model.time_dim": 8,
        "model.hidden_dim": 128,
        "train.epochs": 3,
        "train.history_every": 200,
        "train.lr": 3e-3,
        "train.warmup_steps": 20,
        "train.schedule": "cosine",
        "train.loss": "softmax",
        "train.uniform_negatives": 3,
        "train.historical_negatives": 3,
        "train.historical_lag": 0.3,
        "train.rank_among": 100,
    },
    **{rule: {"model.max_pairs": RULE_PAIRS} for rule in RULES},
}
_MAY_BE_ZERO = {
    "seed", "dropout", "edgebank_window", "history_every", "lr_batch_power", "warmup_steps", "holdout",
    "uniform_negatives", "historical_negatives", "checkpoint_minutes", "checkpoint_steps", "max_restarts",
    "historical_lag", "rank_among",
}  # fmt: skip


def _types(cls: type, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, kind in typing.get_type_hints(cls).items():
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            yield from _types(kind, f"{name}.")
        elif typing.get_origin(kind) is not dict:
            yield prefix + name, kind


KEYS = dict(_types(Config))


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def dataset_names() -> list[str]:
    return sorted(path.stem for path in CONFIGS.glob("*.yaml"))


def dataset_name(text: str) -> str:
    """The name of a file of `configs/`, given with or without `tgbl-`."""
    name = text.lower().removeprefix("tgbl-")
    if name not in dataset_names():
        raise UserError(f"there is no data set {text!r}: choose from {', '.join(dataset_names())}")
    return name


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """`key=value` words of the command line."""
    settings = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise UserError(f"--set takes key=value, not {assignment!r}")
        settings[key.strip()] = value
    return settings


def load_config(
    files: Iterable[str | os.PathLike[str]] = (), settings: Mapping[str, Any] | None = None
) -> Config:
    stated = stated_settings(files, settings or {})
    name = stated.get("model.name", "tncn")
    merged = _model_defaults(name) | stated
    own_settings.refuse_idle(name, merged)
    return _build(merged)


def _model_defaults(name: str) -> dict[str, Any]:
    """A class may say how it is built and trained, but not how it is judged."""
    defaults = flatten(MODEL_DEFAULTS.get(name) or own_settings.defaults_of(name))
    for key in defaults:
        if key == "model.name" or not key.startswith(("model.", "train.")):
            raise ModelError(f"the `defaults` of {name} hold {key}: only `model.` and `train.` keys can")
    try:
        return _typed(defaults)
    except UserError as error:
        raise ModelError(f"in the `defaults` of {name}: {error}") from None


def stated_settings(
    files: Iterable[str | os.PathLike[str]], settings: Mapping[str, Any], model: str = "tncn"
) -> dict[str, Any]:
    """What the files and the settings say, without defaults.

    A file's `for_model` section holds settings for one model only: the one that they name, or else `model`.
    Those under a model's `large_batch` apply only if the batch is larger than the paper's.
    """
    contents = [_read_yaml(file) for file in files]
    sections = [content.pop("for_model", None) or {} for content in contents]
    *layers, given = (_typed(_from_the_user(stated)) for stated in (*contents, settings))
    name = next((s["model.name"] for s in (given, *reversed(layers)) if "model.name" in s), model)
    merged: dict[str, Any] = {}
    with_recipes: dict[str, Any] = {}
    for layer, section in zip(layers, sections, strict=True):
        if not isinstance(section, dict) or not all(isinstance(part, dict) for part in section.values()):
            raise UserError("for_model must map a model's name to its settings")
        by_model = {checked_name("for_model", key): _with_recipe_apart(s) for key, s in section.items()}
        usual, recipe = by_model.get(name, ({}, {}))
        merged |= layer | usual
        with_recipes |= layer | usual | recipe
    is_large = (merged | given).get("train.batch_size", 0) > TrainConfig.batch_size
    return (with_recipes if is_large else merged) | given


def _with_recipe_apart(section: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    recipe = section.get("large_batch") or {}
    if not isinstance(recipe, dict):
        raise UserError("large_batch must hold settings")
    return _typed({key: value for key, value in section.items() if key != "large_batch"}), _typed(recipe)


def _from_the_user(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat = flatten(settings)
    return flat | ({"model.name": given_name(flat["model.name"])} if "model.name" in flat else {})


def config_from_dict(stored: Mapping[str, Any]) -> Config:
    """The config that a run stored. A key that it lacks has its default, so old runs open."""
    return _build(_typed(stored))


def with_settings(config: Config, settings: Mapping[str, Any]) -> Config:
    kept, changes = flatten(dataclasses.asdict(config)), flatten(settings)
    if changes.get("model.name", config.model.name) != config.model.name:
        kept = {key: value for key, value in kept.items() if not key.startswith(own_settings.PREFIX)}
    return config_from_dict(kept | changes)


def reopened(stored: Config, settings: Mapping[str, Any]) -> Config:
    """A stored run's config with the user's settings. A class of the user's has to be named among them."""
    stated = flatten(settings)
    name = stated.get("model.name", stored.model.name)
    if not (stored.model.name in MODEL_NAMES and name in MODEL_NAMES):
        stored = named_again(stored, stated.pop("model.name", None))
    own_settings.refuse_idle(stated.get("model.name", stored.model.name), stated)
    return with_settings(stored, stated)


def config_path(file: str | os.PathLike[str]) -> Path:
    """The file of that name, or else the shipped config. A folder, such as a run's, does not hide one."""
    path = Path(file)
    shipped = CONFIGS / f"{path.stem}.yaml"
    is_own = path.exists() and not path.is_dir()
    return shipped if not is_own and shipped.exists() and path.parent.name in ("", "configs") else path


def _read_yaml(file: str | os.PathLike[str]) -> dict[str, Any]:
    path = config_path(file)
    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise UserError(f"cannot read the config {path}: {error.strerror}") from None
    except yaml.YAMLError as error:
        raise UserError(f"the config {path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict | None):
        raise UserError(f"the config {path} must hold `key: value` lines")
    return content or {}


def _typed(settings: Mapping[str, Any]) -> dict[str, Any]:
    typed = {}
    for key, value in flatten(settings).items():
        if key.startswith(own_settings.PREFIX):  # typed once the model is known
            typed[key] = value
        elif key in KEYS:
            typed[key] = _convert(key, value, KEYS[key])
        else:
            own = f" A model's own settings are {own_settings.PREFIX}NAME" * key.startswith("model.")
            raise UserError(f"unknown config key {key!r}: did you mean {_nearest(key)!r}?{own}")
    return typed


def _nearest(key: str) -> str:
    def likeness(valid: str) -> float:
        pairs = ((key, valid), (key.rpartition(".")[2], valid.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, a, b).ratio() for a, b in pairs)

    return "model.name" if key == "model" else max(KEYS, key=likeness)


def _convert(key: str, value: Any, kind: Any) -> Any:
    if key == "model.name":
        return checked_name(key, value)
    if kind == Switch:
        switches = {"auto": "auto", "true": True, "on": True, "false": False, "off": False}
        if str(value).lower() not in switches:
            raise UserError(f"{key} is {value!r}: it must be auto, true or false")
        return switches[str(value).lower()]
    origin, choices = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else str(value).strip("[]").replace(",", " ").split()
        return tuple(sorted({_convert(key, item, choices[0]) for item in items}))
    if origin is Literal:
        if value not in choices:
            raise UserError(f"{key} is {value!r}: choose from {', '.join(choices)}")
        return value
    if kind is bool:
        if str(value).lower() not in ("true", "false"):
            raise UserError(f"{key} is {value!r}: it must be true or false")
        return str(value).lower() == "true"
    if kind is str:
        return str(value)
    try:
        number = kind(str(value))
    except ValueError:
        raise UserError(f"{key} is {value!r}: it must be a {'whole ' * (kind is int)}number") from None
    may_be_zero = key.rpartition(".")[2] in _MAY_BE_ZERO
    if not 0 <= number < 2**63 or (number == 0 and not may_be_zero) or math.isnan(number):
        raise UserError(
            f"{key} is {value!r}: it must be finite and {'0 or more' if may_be_zero else 'above 0'}"
        )
    return number


def _build(flat: dict[str, Any]) -> Config:
    own = {
        k.removeprefix(own_settings.PREFIX): flat.pop(k)
        for k in list(flat)
        if k.startswith(own_settings.PREFIX)
    }
    flat["model.settings"] = own_settings.resolved(flat.get("model.name", "tncn"), own)
    values: dict[str, Any] = {key: value for key, value in flat.items() if "." not in key}
    for section, cls in typing.get_type_hints(Config).items():
        if isinstance(cls, type) and dataclasses.is_dataclass(cls):
            prefix = f"{section}."
            values[section] = cls(
                **{k.removeprefix(prefix): v for k, v in flat.items() if k.startswith(prefix)}
            )
    config = Config(**values)
    _check(config)
    return config


def _check(config: Config) -> None:
    model, train = config.model, config.train
    parse_hops(model.cn_hops)
    for setting in (model.edge_features, model.node_features):
        features_read(setting, 0)
    faults = {
        "model.embedding_dim must be a multiple of model.heads": model.embedding_dim % model.heads,
        "model.dropout must be below 1": model.dropout >= 1,
        "train.holdout must be below 1": train.holdout >= 1,
        "model.heuristic goes with --model tgn": model.heuristic != "none" and model.name != "tgn",
        "model.edgebank_window goes with --model edgebank": model.edgebank_window
        and model.name != "edgebank",
        "model.recency_rule goes with --model recency": model.recency_rule != "pair"
        and model.name != "recency",
        "model.signals goes with --model tncn-plus": model.signals and model.name != "tncn-plus",
        "model.learn_time cannot go with the signal `age`": model.learn_time and "age" in model.signals,
        "train.random_sources goes with train.loss=bce and no historical negatives": train.random_sources
        and (train.loss != "bce" or train.historical_negatives),
        "train.historical_lag can be at most 1": train.historical_lag > 1,
        "train.uniform_negatives must be at least 1": not train.uniform_negatives,
        "train.historical_negatives can be at most 32": train.historical_negatives > 32,
        "eval.uniform_negatives goes with eval.metric=mrr": config.eval.uniform_negatives
        and config.eval.metric == "ap",
    }
    if found := [*(message for message, broken in faults.items() if broken), *_unmet_signals(model.signals)]:
        raise UserError("; ".join(found))
    if (cls := class_of(model.name)) is not None:
        own_settings.instance(model, cls)


def _unmet_signals(signals: Iterable[str]) -> Iterator[str]:
    """One message with every signal that cannot work, and the list that is left without them."""
    left, unmet = set(signals), []
    for signal, needed in SIGNALS_NEEDED.items():
        if signal in left and (missing := needed - left):
            left.remove(signal)
            unmet.append(f"`{signal}` needs {' and '.join(f'`{name}`' for name in sorted(missing))}")
    if unmet:
        mend = f"add what is missing, or set model.signals={','.join(sorted(left))}"
        yield f"the signal {', '.join(unmet)}: {mend}"


def deepspeed_settings(name: str) -> dict[str, Any]:
    """The JSON config that `engine.deepspeed_config` names."""
    path = CONFIGS / f"{name}.json" if (CONFIGS / f"{name}.json").exists() else Path(name)
    try:
        settings = json.loads(path.read_bytes())
        flat = flatten(settings)
    except (OSError, ValueError, AttributeError) as error:
        raise UserError(f"cannot read the DeepSpeed config {path}: {error}") from None
    if flat.get("zero_optimization.stage", 0) not in (0, 1, 2):
        raise UserError(f"{path}: only ZeRO stages 0 to 2 are supported")
    if any(flat.get(f"{section}.enabled") for section in ("bf16", "bfloat16", "fp16")):
        raise UserError(f"{path} would cast times and memory as well: use --set engine.precision=bf16")
    if taken := sorted({"optimizer", "scheduler"} & set(settings)):
        raise UserError(f"{path} has a section {taken[0]!r}: set the learning rate with the `train.` keys")
    return dict(settings)
