"""Puts the page together, and writes it."""

import dataclasses
import itertools
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence

from pyarrow import fs

from tncn_dist.config.fields import RULES
from tncn_dist.config.loading import flatten
from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError
from tncn_dist.report.baselines import baselines_for, terms_of
from tncn_dist.report.comparison import Comparison, terms_text
from tncn_dist.report.markup import MISSING, Html, figure, join, keyed, table, tag
from tncn_dist.report.records import SPLIT_NAMES, Run, locate, read_runs
from tncn_dist.report.style import RUN_COLOURS, SHEET
from tncn_dist.runs.display import Display
from tncn_dist.runs.verdicts import METRIC_NAMES
from tncn_dist.version import __version__

REPORT = "report.html"
#: Every report starts with this, and only a file that does may be replaced.
OPENING = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="tncn-dist">'
)
HEAD = Html(
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
    f"<style>{SHEET}</style>"
)
#: Settings that the table of runs names in words.
SHOWN = ("model.cn_hops", "train.batch_size", "model.edgebank_window", "model.recency_rule", "protocol")
PHASE_NAMES = {"train": "training", "val": "validation", "test": "test"}


def write_report(runs: Sequence[str], out: str | None = None) -> str:
    """Write one page about the runs, by default into the first of them, and return its location."""
    records = read_runs(runs)
    folder, name = (locate(runs[0]), REPORT) if out is None else Folder.of_file(out)
    try:
        _check_replaceable(folder, name)
        folder.create()
        page = render(records, Display())
        with folder.writing(name) as file:
            file.write(page.encode(errors="replace"))
    except OSError as error:
        raise UserError(f"cannot write {folder / name}: {folder.cause(error)}") from None
    return (folder / name).uri


def _check_replaceable(folder: Folder, name: str) -> None:
    if not folder.has(name):
        return
    if folder.filesystem.get_file_info(folder.file(name)).type == fs.FileType.File:
        with folder.filesystem.open_input_file(folder.file(name)) as file:
            if file.read(len(OPENING)) == OPENING.encode():
                return
    raise UserError(f"{folder / name} exists and is not a report: name another file with --out")


def render(runs: Sequence[Run], display: Display) -> str:
    colours = dict(zip((run.name for run in runs), itertools.cycle(RUN_COLOURS)))
    groups: dict[tuple[object, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(terms_of(run.stored).values()), []).append(run)
    title = runs[0].name if len(runs) == 1 else f"{len(runs)} runs"
    body = tag(
        "main",
        tag("h1", f"Link prediction: {title}"),
        tag("p", f"Written by tncn-dist {__version__} on {time.strftime('%Y-%m-%d at %H:%M %Z')}"),
        tag("div", _overview(runs, colours), class_="cards"),
        *(Comparison(group, baselines_for(group, display), colours).section() for group in groups.values()),
        tag("h2", "Settings"),
        tag("div", _settings(runs, colours), class_="cards"),
    )
    return f"{OPENING}{HEAD}{tag('title', f'{title}: tncn report')}</head>\n{tag('body', body)}</html>\n"


def _overview(runs: Sequence[Run], colours: Mapping[str, str]) -> Html:
    def row(label: str, some: Sequence[Run], state: str) -> list[str]:
        data = join([some[0].data_name, tag("small", terms_text(some[0]))])
        return [label, _model(some, runs), data, state, _headline(some, "val"), _headline(some, "test")]

    def rows() -> Iterator[list[str]]:
        for family, members in itertools.groupby(runs, lambda run: run.family):
            seeds = list(members)
            yield from (row(keyed(run.name, colours[run.name]), [run], _state(run)) for run in seeds)
            done = [run for run in seeds if run.finished]
            alike = {(dataclasses.replace(r.config, seed=0), r.stored.manifest.fingerprint) for r in done}
            if family and len(done) > 1 and len(alike) == 1:
                yield row(
                    tag("b", family), done, join([f"{len(done)} seeds", tag("small", "mean ± deviation")])
                )

    head = ["Run", "Model", "Data and protocol", "State", SPLIT_NAMES["val"], SPLIT_NAMES["test"]]
    return tag("figure", table(head, rows(), "runs"), class_="wide")


def _model(some: Sequence[Run], runs: Sequence[Run]) -> str:
    """The model of `some` runs, with their settings in which the `runs` of that model differ."""
    run, model = some[0], some[0].config.model
    if model.name in RULES:
        window = f"window {model.edgebank_window:g}" if model.edgebank_window else "unlimited"
        detail = window if model.name == "edgebank" else f"{model.recency_rule} rule"
    else:
        hops = f"hops {model.cn_hops}, " * (model.name in ("tncn", "tncn-plus"))
        detail = f"{hops}batch {run.config.train.batch_size:,}" + ", warm start" * bool(run.stored.origin)
    own, all_alike = (
        [flatten(dataclasses.asdict(each.config)) for each in group if each.config.model.name == model.name]
        for group in (some, runs)
    )
    differing = [
        tag("small", f"{key}={_setting(value)}")
        for key, value in own[0].items()
        if key not in SHOWN and all(one.get(key) == value for one in own)
        if any(other.get(key) != value for other in all_alike)
    ]
    return join([model.name, tag("small", detail), *differing])


def _state(run: Run) -> str:
    if run.finished:
        is_rule = run.config.model.name in RULES
        detail = (
            "untrained"
            if is_rule
            else f"{'best' if run.val else 'last'} epoch {run.best_epoch} of {len(run.epochs)}"
        )
    elif run.progress:
        last = run.progress[-1]
        epoch = f"epoch {last['epoch']}, " * (last["phase"] != "test")
        is_untested = last["phase"] == "test" and not run.config.eval.test
        phase = "the last events, unscored" if is_untested else PHASE_NAMES[last["phase"]]
        detail = f"{epoch}{last['done'] / last['total']:.0%} of {phase}"
    else:
        detail = "no batch done"
    return join(["finished" if run.finished else "unfinished", tag("small", detail)])


def _headline(runs: Sequence[Run], split: str) -> str:
    metric = runs[0].config.eval.metric
    values = [metrics[metric] for run in runs if (metrics := run.metrics(split))]
    if not runs[0].stored.manifest.split(split):
        return "no such split"
    if not values:
        return "not run" if runs[0].finished else MISSING
    spread = f" ± {statistics.stdev(values):.4f}" if values[1:] else ""
    return join([f"{METRIC_NAMES[metric]} ", tag("b", f"{statistics.fmean(values):.4f}"), spread])


def _settings(runs: Sequence[Run], colours: Mapping[str, str]) -> Html:
    settings = [flatten(dataclasses.asdict(run.config)) | {"shards": run.stored.data} for run in runs]
    for run, own in zip(runs, settings, strict=True):
        own |= {"started from": run.stored.origin.run} if run.stored.origin else {}
    keys = dict.fromkeys(key for one in settings for key in one)
    rows = [[key, *(_setting(one.get(key, MISSING)) for one in settings)] for key in keys]
    different = [row for row in rows if len(set(row[1:])) > 1]
    shared = [row[:2] for row in rows if row not in different]
    head = ["", *(keyed(run.name, colours[run.name]) for run in runs)]
    return figure(
        "Where the runs differ" if different else "The resolved config",
        "By the keys that --set takes",
        table(head, different, "settings") if different else "",
        tag(
            "details",
            tag("summary", f"{len(shared)} settings{' that all runs share' * (len(runs) > 1)}"),
            table(["Key", "Value"], shared, "settings"),
        ),
    )


def _setting(value: object) -> str:
    return (", ".join(map(str, value)) or "none") if isinstance(value, tuple) else str(value)
