"""Prints the tables of docs/accuracy.md. Finished runs in --out are reused."""

import argparse
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.experiments import Cell, as_markdown, train_all
from tncn_dist.errors import exit_status_of

Table = dict[str, dict[str, Cell]]  # row, column

#: Folders of --streams, and the most epochs that the paper's model gets on each.
EPOCHS = {"college": 10, "wikipedia": 5, "enron": 5, "mathoverflow": 3, "bitcoin": 10}
PLUS = {"model.name": "tncn-plus"}
SIGNALS = ("age", "pairs", "popularity", "debuts", "scaling")
SMALL = ("college", "wikipedia", "enron", "bitcoin")
QUICK: dict[str, Any] = {**PLUS, "train.batch_size": 1600, "train.epochs": 2, "eval.test": False}
AP = {"eval.metric": "ap", "train.holdout": 0.1}


def paper(stream: str, settings: dict[str, Any] | None = None) -> Cell:
    return Cell(
        stream, {"train.epochs": EPOCHS[stream], "model.scale_large_features": False, **(settings or {})}
    )


def models() -> Table:
    rules: dict[str, dict[str, Any]] = {
        "`edgebank`": {"model.name": "edgebank"},
        "`edgebank`, window 0.15": {"model.name": "edgebank", "model.edgebank_window": 0.15},
        "`recency`, pair": {"model.name": "recency"},
        "`recency`, destination": {"model.name": "recency", "model.recency_rule": "destination"},
    }
    table = {name: {stream: Cell(stream, rule) for stream in EPOCHS} for name, rule in rules.items()}
    return table | {"`tncn`": {stream: paper(stream) for stream in EPOCHS}}


def plus() -> Table:
    return {"`tncn-plus`": {stream: Cell(stream, PLUS, seeds=3) for stream in EPOCHS}}


def hops() -> Table:
    rows: dict[str, dict[str, Any]] = {
        "TGN": {"model.name": "tgn"},
        **{f"TNCN, hops {reach}": {"model.cn_hops": reach} for reach in ("1", "0-1", "0-2")},
        "TNCN, hops 0-1, `ns`": {"protocol": "ns"},
        "TNCN, hops 0-1, learned time": {"model.learn_time": True},
    }
    return {
        name: {s: paper(s, settings) for s in ("college", "wikipedia")} for name, settings in rows.items()
    }


def precision() -> Table:
    figures = {"transductive": "test.ap", "inductive": "test.unseen_nodes.ap"}
    rows: dict[str, Callable[[str], dict[str, Any]]] = {
        "`tncn`, `official`": lambda stream: paper(stream).settings,
        "`tncn`, `ns`": lambda stream: paper(stream, {"protocol": "ns"}).settings,
        "`tncn-plus`, `ns`": lambda _: {**PLUS, "protocol": "ns", "train.historical_negatives": 0},
    }
    return {
        name: {
            f"{stream}, {kind}": Cell(stream, AP | settings(stream), figure)
            for stream in ("college", "enron", "wikipedia")
            for kind, figure in figures.items()
        }
        for name, settings in rows.items()
    }


def sources() -> Table:
    """`ap_gaps.py` scores this run against random sources too."""
    settings = AP | paper("college", {"protocol": "ns", "train.random_sources": True}).settings
    figures = {"college, transductive": "test.ap", "college, inductive": "test.unseen_nodes.ap"}
    return {
        "`tncn`, `ns`, trained with random sources": {
            k: Cell("college", settings, f) for k, f in figures.items()
        }
    }


def batches() -> Table:
    table, sizes = {}, (200, 800, 3200, 12800)
    for stream in ("wikipedia", "mathoverflow"):
        table[f"`tncn`, {stream}"] = {str(size): paper(stream, {"train.batch_size": size}) for size in sizes}
        table[f"`tncn-plus`, {stream}"] = {
            str(size): Cell(stream, {**PLUS, "train.batch_size": size}, seeds=3 if size in (200, 3200) else 1)
            for size in sizes
        }
    return table


def additions() -> Table:
    def without(*signals: str) -> dict[str, Any]:
        return {"model.signals": [signal for signal in SIGNALS if signal not in signals]}

    rows = {
        "all additions": {},
        "without `age`": without("age"),
        "without `pairs` and `debuts`": without("pairs", "debuts"),
        "without `popularity` and `debuts`": without("popularity", "debuts"),
        "without `debuts`": without("debuts"),
        "without `scaling`": without("scaling"),
        "no historical negatives": {"train.historical_negatives": 0},
        "no lag of the historical negatives": {"train.historical_lag": 0},
        "no weights for the negatives": {"train.rank_among": 0},
        "binary cross-entropy": {"train.loss": "bce"},
        "history advances once a batch": {"train.history_every": 0},
    }
    return {name: {s: Cell(s, QUICK | given, "val.mrr") for s in SMALL} for name, given in rows.items()}


def uniform() -> Table:
    again = {"eval.uniform_negatives": 100, "eval.test": False}
    return {
        name: {stream: Cell(stream, settings(stream), "val.mrr", again=again) for stream in SMALL}
        for name, settings in {
            "`recency`, pair": lambda _: {"model.name": "recency"},
            "`tncn`": lambda stream: paper(stream).settings,
            "`tncn-plus`": lambda _: QUICK,
            "`tncn-plus`, no historical negatives": lambda _: QUICK | {"train.historical_negatives": 0},
        }.items()
    }


TABLES = {
    table.__name__: table for table in (models, plus, hops, precision, sources, batches, additions, uniform)
}


def markdown(table: Table, out: Path) -> str:
    def shown(cell: Cell) -> str:
        values = cell.values(out)
        mean = statistics.fmean(values)
        if cell.figure.endswith("ap"):
            return f"{100 * mean:.2f}"
        return f"{mean:.3f}" + (f" ± {statistics.stdev(values):.3f}" if values[1:] else "")

    rows = [[name, *map(shown, cells.values())] for name, cells in table.items()]
    return as_markdown(["", *next(iter(table.values()))], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--streams", type=Path, required=True, help="the --out of benchmarks/streams.py")
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one thread")
    args = parser.parse_args()
    tables = {name: TABLES[name]() for name in args.tables}
    cells = [cell for table in tables.values() for row in table.values() for cell in row.values()]
    train_all(cells, args.streams, args.out, args.jobs)
    for name, table in tables.items():
        print(f"{name}\n\n{markdown(table, args.out)}\n")


if __name__ == "__main__":
    sys.exit(exit_status_of(main))
