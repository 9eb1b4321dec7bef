"""The public functions (docs/python.md). Each imports what it needs, so that the package imports at once."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tncn_dist.predict.predictor import Predictor

Location = str | os.PathLike[str]
#: A shipped model's name, a subclass of `tncn_dist.nn.LinkModel`, or such a class as `package.module:Class`.
Model = str | type


def prepare(
    source: Any = None,
    out: Location | None = None,
    *,
    dataset: str | None = None,
    tgb_root: Location | None = None,
    overwrite: bool = False,
    negatives: int | None = None,
    seed: int | None = None,
    val_fraction: float | None = None,
    test_fraction: float | None = None,
    val_from: str | float | datetime.date | None = None,
    test_from: str | float | datetime.date | None = None,
    split: str | int | None = None,
    negatives_from: Any = None,
    features_like: Location | None = None,
    **options: Any,
) -> str:
    """Write an edge list or a TGB data set as shards, and return where they are.

    The keywords are the flags of `tncn prepare`.

    Args:
        source: A path, URI or glob, a list of them, an Arrow table or dataset, a pandas frame or PyG's
            `TemporalData`.
        options: The reading flags, such as `src="from"` or `bipartite=True`. Like `negatives_from`,
            `source_features`, `destination_features` and `node_features` take a file or a table.
    """
    from data_prep.prepare import prepare

    _, folder = prepare(
        source,
        out,
        dataset=dataset,
        tgb_root=tgb_root,
        overwrite=overwrite,
        negatives=negatives,
        seed=seed,
        val_fraction=val_fraction,
        test_fraction=test_fraction,
        val_from=val_from,
        test_from=test_from,
        split=split,
        negatives_from=negatives_from,
        features_like=features_like,
        **options,
    )
    return folder.uri


def train(
    data: Location | None = None,
    out: Location | None = None,
    *,
    dataset: str | None = None,
    tgb_root: Location | None = None,
    model: Model | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    seeds: Sequence[int] | None = None,
    workers: int = 0,
    gpus: int = 0,
    threads: int = 0,
    wait: float = 0,
    resume: bool = False,
    init_from: Location | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Train, validate and test. Returns the content of `results.json`, and the run's folder as `run`.

    The arguments are the flags of `tncn train`. `settings` takes dotted keys, such as
    `{"model.name": "tncn-plus", "train.epochs": 3}`. With no `workers` or `gpus` it runs in this process.
    `init_from` is a finished run or a saved model, whose weights and settings the run starts from.
    """
    from tncn_dist.driver import jobs, launch
    from tncn_dist.driver.plan import checked_seeds, make_plan
    from tncn_dist.driver.probe import get_ready
    from tncn_dist.driver.seeds import train_seeds
    from tncn_dist.runs.display import Display

    resources = launch.resources_of(workers, gpus, threads, wait)
    seeds = None if seeds is None else checked_seeds(seeds)
    plan = make_plan(data, out, dataset, config, _with_model(settings, model), seeds, resume, init_from)
    launch.check_extras(plan.config, resources)
    for record in plan.notes:
        Display(quiet).show(record)
    with launch.cluster(resources):
        get_ready(plan, resources, tgb_root, Display(quiet), plan.unfinished_runs(seeds))
        if seeds is None:
            return jobs.train_once(
                plan.data, plan.out, plan.config, resources, resume, Display(quiet), plan.start
            )
        return train_seeds(
            plan.data, plan.out, plan.config, seeds, resources, resume, Display(quiet), plan.start
        )


def evaluate(
    run: Location,
    *,
    data: Location | None = None,
    model: Model | None = None,
    events: Any = None,
    all_nodes: bool = False,
    queries: int | str | None = None,
    query_seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int = 0,
    gpus: int = 0,
    threads: int = 0,
    wait: float = 0,
    quiet: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Repeat a finished run's validation and test, or score its model on events that it was not trained on.

    Args:
        data: The run's shards if they have moved, or those of a longer stream.
        model: The run's model again, if it is a class of your own.
        events: A file or table of newer events. `options` are the flags for reading it.
        all_nodes: Also rank among all nodes, beside the untrained rules, and store that with the run. It
            asks about a sample of `queries` events a split (2,000, or "all"), drawn with `query_seed`.
    """
    from tncn_dist.driver import evaluation, launch
    from tncn_dist.report.baselines import known_baselines
    from tncn_dist.runs.display import Display

    resources = launch.resources_of(workers, gpus, threads, wait)
    sample = evaluation.sample_of(all_nodes, queries, query_seed)
    request = evaluation.Request(data, events, options, _with_model(settings, model), sample)
    figures = evaluation.evaluate(run, request, resources, Display(quiet))
    return figures | {"baselines": figures.get("baselines") or known_baselines(run, figures)}


def load(
    run: Location, *, device: str = "cpu", model: Model | None = None, max_pairs: int | None = None
) -> Predictor:
    """The best model of a finished run, with the history of the whole stream; or a saved model.

    Args:
        model: The run's model again, if it is a class of your own.
        max_pairs: The slots that the pair table may grow to, in place of the run's `model.max_pairs`.
    """
    from tncn_dist.driver.paths import input_folder
    from tncn_dist.predict.predictor import Predictor
    from tncn_dist.runs.folder import RUN

    return Predictor(input_folder(run, RUN).uri, device, model, max_pairs)


def check(
    model: Model,
    *,
    data: Location | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    quiet: bool = False,
) -> dict[str, str]:
    """Check a model for pair purity, leaks, worker agreement and more, on a small made-up stream.

    Returns each check's outcome, or raises a `UserError` that names all failures. The stream has as many
    features as the shards `data`.
    """
    from tncn_dist.config.loading import load_config
    from tncn_dist.conformance.run import check_model
    from tncn_dist.data.manifest import MANIFEST, Manifest
    from tncn_dist.driver.paths import input_folder

    loaded = load_config([config] if config else [], _with_model(settings, model))
    manifest = None if data is None else Manifest.load(input_folder(data, MANIFEST))
    return check_model(loaded, manifest, (lambda line: None) if quiet else print)


def _with_model(settings: Mapping[str, Any] | None, model: Model | None) -> Mapping[str, Any]:
    return {**(settings or {}), **({} if model is None else {"model.name": model})}
