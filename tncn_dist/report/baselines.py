"""The untrained rules under a run's own terms of evaluation, computed once and kept in its folder."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.engine.baselines import RULES
from tncn_dist.engine.group import Group
from tncn_dist.engine.loop import evaluate_rules
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.engine.results import protocol_of
from tncn_dist.errors import DataError, UserError
from tncn_dist.report.records import Record, Run, locate
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import StoredRun

FORMAT_VERSION = 1
CACHE = "baselines.json"


@dataclass(frozen=True)
class Baselines:
    metrics: dict[str, Record]  #: By rule, and then by split.
    problem: str | None = None  #: Why some or all are missing.


def terms_of(stored: StoredRun) -> dict[str, Any]:
    """Figures can be compared if, and only if, all of this is equal."""
    config = stored.config
    shared = {
        "data": stored.manifest.fingerprint,
        "metric": config.eval.metric,
        "holdout": config.train.holdout,
    }
    return shared | protocol_of(config)


def baselines_for(runs: Sequence[Run], display: Display) -> Baselines:
    """For runs with equal terms. The test split stays untouched until one of them has a test result."""
    wanted = ("val", "test") if any(run.test for run in runs) else ("val",)
    if not (splits := tuple(split for split in wanted if runs[0].stored.manifest.split(split))):
        return Baselines({})
    caches = [_cached(run.stored) for run in runs]
    metrics, problem = max(caches, key=_splits_in), None
    for run in runs:
        if _splits_in(metrics) < len(splits):
            try:
                metrics, problem = _compute(run.stored, splits, display), None
            except UserError as error:
                problem = str(error)
    for run, cache in zip(runs, caches, strict=True):
        if _splits_in(cache) < _splits_in(metrics):
            _store(run.stored, metrics)
    return Baselines(metrics, problem)


def known_baselines(run: PathLike, figures: Record) -> dict[str, Record] | None:
    """What a report has stored of the rules, if it is of the same events and terms as an evaluation."""
    stored = StoredRun.open(locate(os.fspath(run)).uri)
    is_alike = protocol_of(stored.config).items() <= figures.items() and "scored" not in figures
    scored = figures["val"] or figures["test"] or {}
    return _cached(stored) or None if is_alike and stored.config.eval.metric in scored else None


def _splits_in(metrics: dict[str, Record]) -> int:
    return min(map(len, metrics.values()), default=0)


def _content(folder: Folder) -> dict[str, Any]:
    try:
        return folder.read_json(CACHE)
    except DataError:  # missing or damaged, and so computed again
        return {}


def _cached(stored: StoredRun) -> dict[str, Record]:
    content = _content(stored.folder)
    if content.get("format_version") != FORMAT_VERSION or content.get("terms") != terms_of(stored):
        return {}
    try:
        metrics = {name: dict(content["rules"][name]) for name in RULES}
        for splits in metrics.values():
            float(splits["val" if stored.manifest.split("val") else "test"][stored.config.eval.metric])
    except (KeyError, TypeError, ValueError):
        return {}
    return metrics


def _store(stored: StoredRun, metrics: dict[str, Record]) -> None:
    version = _content(stored.folder).get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:  # a later release's, which it still needs
        return
    with contextlib.suppress(OSError):  # a run that cannot be written to can still be reported on
        content = {"format_version": FORMAT_VERSION, "terms": terms_of(stored), "rules": metrics}
        stored.folder.write_json(CACHE, content)


def _compute(stored: StoredRun, splits: Sequence[str], display: Display) -> dict[str, Record]:
    shards = Folder.at(stored.data)
    if not shards.has(MANIFEST):
        raise DataError(f"the shards are no longer at {shards}")
    if Manifest.load(shards).fingerprint != stored.manifest.fingerprint:
        raise DataError(f"{shards} now holds other data")
    with contextlib.closing(display):
        group, channel = Group(torch.device("cpu")), DirectChannel(display.show)
        return evaluate_rules(Shards(stored.data), stored.config, splits, group, channel)
