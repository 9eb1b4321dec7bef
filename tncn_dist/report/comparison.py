"""The section for runs that share their data and terms of evaluation, and so can be set side by side."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from tncn_dist.config.fields import RULES
from tncn_dist.report import all_nodes
from tncn_dist.report.baselines import Baselines, terms_of
from tncn_dist.report.charts import Level, Line, bar, legend, line_chart, score_cell
from tncn_dist.report.markup import MISSING, Html, figure, join, keyed, note, table, tag, verdicts
from tncn_dist.report.records import PHASES, SPLIT_NAMES, Record, Run
from tncn_dist.report.style import RULE_COLOURS
from tncn_dist.runs.verdicts import METRIC_NAMES, among_negatives

SECOND_METRIC = {"mrr": "hits@10", "ap": "auc"}
GROUP_NAMES = {
    "seen_pairs": "Seen pairs",
    "new_pairs": "New pairs",
    "seen_nodes": "Seen nodes",
    "unseen_nodes": "New nodes",
}
COMPUTING = {"train": ("Training", "#3b6fd4"), "val": ("Validation", "#86abf0"), "test": ("Test", "#bfd3f7")}
OVERHEADS = {
    "reading_seconds": ("Reading", "#1f9e78"),
    "communication_seconds": ("Communication", "#e8912d"),
    "checkpoint_seconds": ("Checkpoints", "#c2479c"),
}
MOST_POINTS = 150
UNVALIDATED = (
    "All events were trained on, so there is no figure of accuracy, and the model is that of the last epoch. "
    "tncn evaluate --events scores it on newer events."
)


def terms_text(run: Run) -> str:
    terms = terms_of(run.stored)
    negatives = f"{terms['negatives']} negative{'s' * (terms['negatives'] != '1 uniform')}"
    held_out = f", {100 * terms['holdout']:g}% of nodes held out" if terms["holdout"] else ""
    return (
        f"{terms['protocol']} protocol, evaluation batch {terms['eval_batch_size']:,}, {negatives}{held_out}"
    )


def time_unit(seconds: float) -> tuple[str, int]:
    return ("hours", 3600) if seconds >= 7200 else ("minutes", 60) if seconds >= 180 else ("seconds", 1)


def time_text(seconds: float) -> str:
    name, unit = time_unit(seconds)
    return f"{seconds / unit:.1f} {'min' if name == 'minutes' else name[0]}"


def bytes_text(count: float) -> str:
    return f"{count / 2**30:,.2f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


@dataclass(frozen=True)
class Comparison:
    runs: Sequence[Run]
    baselines: Baselines
    colours: Mapping[str, str]  #: By the name of a run.

    @property
    def metric(self) -> str:
        return self.runs[0].config.eval.metric

    def section(self) -> Html:
        manifest, problem = self.runs[0].stored.manifest, self.baselines.problem
        sizes = " / ".join(f"{len(manifest.split(phase)):,}" for phase in PHASES)
        about = f"{manifest.num_nodes:,} nodes; {sizes} events for training / validation / test"
        missing = f"The untrained baselines{' of the test' * bool(self.baselines.metrics)} are missing"
        figures = [
            *self._accuracy("test"),
            *all_nodes.figures(self.runs, self.colours),
            *self._accuracy("val"),
            *self._curves(),
            self._speed(),
            self._time(),
        ]
        return tag(
            "section",
            tag("h2", f"{self.runs[0].data_name}, {self.runs[0].config.protocol} protocol"),
            tag("p", f"{about}; checksum {manifest.fingerprint}"),
            tag("p", f"{missing}: {problem}.", class_="warning") if problem else "",
            *(tag("p", text, class_="warning") for text in map(_forgotten, self.runs) if text),
            "" if manifest.train_end < manifest.num_events else tag("p", UNVALIDATED),
            tag("div", *figures, class_="cards"),
        )

    def _figure(self, title: str, *content: str, wide: bool = True) -> Html:
        return figure(title, terms_text(self.runs[0]), *content, wide=wide)

    def _key(self, run: Run) -> Html:
        return keyed(run.name, self.colours[run.name])

    def _rules(self, split: str) -> Iterator[tuple[str, str, Record]]:
        for (name, splits), colour in zip(self.baselines.metrics.items(), RULE_COLOURS, strict=False):
            if split in splits:
                yield name, colour, splits[split]

    def _accuracy(self, split: str) -> Iterator[Html]:
        entries = [(r.name, self.colours[r.name], found) for r in self.runs if (found := r.metrics(split))]
        if not entries and split == "test":
            return
        labels = [keyed(name, colour) for name, colour, _ in entries]
        labels += [keyed(name, colour, dashed=True) for name, colour, _ in self._rules(split)]
        if not (entries := [*entries, *self._rules(split)]):
            return
        first, second = self.metric, SECOND_METRIC[self.metric]
        columns = [(None, first), *((group, first) for group in GROUP_NAMES), (None, second)]
        head, cells = [""], []
        for group, metric in columns:
            parts = [metrics[group] if group else metrics for _, _, metrics in entries]
            title = GROUP_NAMES[group] if group else f"{METRIC_NAMES[metric]}, all"
            head.append(join([title, tag("small", f"{parts[0]['events']:,} events")]))
            best = max(part[metric] or 0 for part in parts)
            cells.append([score_cell(p[metric], best, e[1]) for p, e in zip(parts, entries, strict=True)])
        explanation = (
            "Dashed marks are untrained baselines, and the best of a column is bold. A pair is seen if "
            "training held it; an event's nodes are seen if training held both."
        )
        yield self._figure(
            f"{SPLIT_NAMES[split]} {METRIC_NAMES[first]}{' at the best epoch' * (split == 'val')}",
            verdicts(self._verdicts(split)),
            table(head, zip(labels, *cells, strict=True), "bars"),
            note(explanation),
        )

    def _verdicts(self, split: str) -> Iterator[tuple[bool, str]]:
        """One for each model, on the last split that it has figures of."""
        for run in self.runs if any(self._rules(split)) else ():
            own, is_last = run.metrics(split), split == "test" or not run.test
            if own and is_last and run.config.model.name not in RULES:
                yield among_negatives(run.name, own, self.baselines.metrics, split)

    def _curves(self) -> Iterator[Html]:
        trained = [run for run in self.runs if run.config.model.name not in RULES]
        if not trained:
            return
        name = f"Validation {METRIC_NAMES[self.metric]}"
        rules = [
            Level(f"{r} (best baseline)", colour, of[self.metric]) for r, colour, of in self._rules("val")
        ]
        levels = sorted(rules, key=lambda level: level.value)[-1:]  # the others would flatten the curves
        unit_name, unit = time_unit(max(run.total("seconds") for run in trained))
        by_time = [_by_time(run, self.metric, unit) for run in trained]
        by_epoch = [
            [(epoch["epoch"], epoch["val"][self.metric]) for epoch in run.validated] for run in trained
        ]
        for title, x_label, points, shown, from_zero in (
            (f"{name} by epoch", "epoch", by_epoch, levels, False),
            (f"{name} by time", f"{unit_name} of training and validation", by_time, levels, False),
            ("Training loss, mean over the epoch", "epoch", map(_losses, trained), [], False),
            ("Training events a second", "epochs done", map(_rates, trained), [], True),
        ):
            lines = [Line(r.name, self.colours[r.name], p) for r, p in zip(trained, points, strict=True) if p]
            if lines:
                yield self._figure(title, line_chart(lines, title, x_label, shown, from_zero), wide=False)

    def _speed(self) -> Html:
        rates = [(run.rate(["train"]), run.rate(["val", "test"])) for run in self.runs]
        fastest = [max(rate or 0 for rate in column) for column in zip(*rates, strict=True)]
        rows = []
        for run, pair in zip(self.runs, rates, strict=True):
            bars = [
                join([f"{rate:,.0f}", bar([(rate / most, self.colours[run.name], run.name)])])
                if rate
                else MISSING
                for rate, most in zip(pair, fastest, strict=True)
            ]
            peak = max((one.costs["peak_memory_bytes"] for one in run.passes), default=0)
            costs = [bytes_text(peak) if peak else MISSING, bytes_text(run.total("bytes_exchanged"))]
            rows.append([self._key(run), *bars, run.workers, *costs])
        head = [
            "",
            "Training events/s",
            "Evaluation events/s",
            "Workers",
            "Peak memory",
            "Exchanged",
        ]
        return self._figure("Throughput", table(head, rows, "bars"))

    def _time(self) -> Html:
        kinds, rows = [*COMPUTING.values(), *OVERHEADS.values()], []
        for run in self.runs:
            whole = run.total("seconds")
            spent = [
                run.total("seconds", [p]) - sum(run.total(key, [p]) for key in OVERHEADS) for p in COMPUTING
            ]
            shares = [seconds / (whole or 1) for seconds in (*spent, *map(run.total, OVERHEADS))]
            pieces = [
                (s, colour, f"{name}: {s:.1%}") for s, (name, colour) in zip(shares, kinds, strict=True)
            ]
            rows.append([self._key(run), bar(pieces, 16), time_text(whole), *(f"{s:.0%}" for s in shares)])
        return self._figure(
            "Where the time went",
            table(["", "", "Total", *(name for name, _ in kinds)], rows, "time"),
            legend([keyed(name, colour) for name, colour in kinds]),
            note(
                "On worker 0, inside the passes over the splits: start-up and saving between epochs are "
                "left out. The first three are computing alone, and communication includes waiting for "
                "slower workers."
            ),
        )


def _forgotten(run: Run) -> str | None:
    if not run.pairs_forgotten:
        return None
    return (
        f"The pair table of {run.name} forgot a pair {run.pairs_forgotten:,} times, for lack of room, and "
        "such a pair then counts as one that never occurred. If that is many, raise model.max_pairs."
    )


def _by_time(run: Run, metric: str, unit: int) -> list[tuple[float, float]]:
    ends = itertools.accumulate(epoch["train_seconds"] + epoch["val_seconds"] for epoch in run.validated)
    return [(end / unit, epoch["val"][metric]) for end, epoch in zip(ends, run.validated, strict=True)]


def _epochs_done(line: Record) -> float:
    return float(line["epoch"] - 1 + line["done"] / line["total"])


def _losses(run: Run) -> list[tuple[float, float]]:
    """An epoch that is under way adds its mean so far; the first adds that mean's whole course."""
    going = [line for line in run.progress if "loss" in line and line["epoch"] > len(run.epochs)]
    points = [(epoch["epoch"], epoch["loss"]) for epoch in run.epochs if epoch["loss"] is not None]
    shown = going[-1:] if points else going[:: -(len(going) // MOST_POINTS + 1)][::-1]
    return points + [(_epochs_done(line), line["loss"]) for line in shown]


def _rates(run: Run) -> list[tuple[float, float]]:
    """Over stretches of equal length, since the log's lines are many and at first only a batch apart."""
    lines = [line for line in run.progress if line["phase"] == "train"]
    if not lines:
        size = run.stored.manifest.train_end
        return [(epoch["epoch"], size / epoch["train_seconds"]) for epoch in run.epochs]
    least = max(_epochs_done(lines[-1]) / MOST_POINTS, min(0.1, _epochs_done(lines[-1]) / 10))
    points, events, seconds = [], 0, 0.0
    for before, line in itertools.pairwise([{"epoch": 0}, *lines]):
        same_pass = before["epoch"] == line["epoch"]
        events += line["done"] - (before["done"] if same_pass else 0)
        seconds += line["seconds"] - (before["seconds"] if same_pass else 0)
        if seconds > 0 and events >= least * line["total"]:
            points.append((_epochs_done(line), events / seconds))
            events, seconds = 0, 0.0
    return points
