"""Prints the next-link table of docs/accuracy.md: `tncn-plus` and the best untrained rule, among all nodes.

The model is prepared and trained on the first 85% of each stream, and ranks the events that follow.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import tncn_dist
from benchmarks.experiments import as_markdown
from benchmarks.streams import STREAMS, read
from tncn_dist.errors import UserError, exit_status_of
from tncn_dist.runs.rankings import MRR, TASKS

PAST, MOST_LATER = 0.85, 20_000


def ranked(events: pd.DataFrame, bipartite: bool, all_events: bool, queries: int) -> dict[str, Any]:
    """The figures of `tncn evaluate --all-nodes` for the events after the past."""
    events, past = events.rename(columns={"t": "time"}), int(PAST * len(events))
    splits: dict[str, Any] = {"val_fraction": 0, "test_fraction": 0} if all_events else {}
    with tempfile.TemporaryDirectory() as folder:
        shards = tncn_dist.prepare(events[:past], Path(folder, "shards"), bipartite=bipartite, **splits)
        run, settings = Path(folder, "run"), {"eval.test": False}
        tncn_dist.train(shards, run, model="tncn-plus", settings=settings, threads=1, quiet=True)
        later, settings = events[past : past + MOST_LATER], {"eval.test": True}
        figures = tncn_dist.evaluate(
            run, events=later, all_nodes=True, queries=queries, settings=settings, threads=1, quiet=True
        )
    return dict(figures["all_nodes"]["test"])


def cells(figures: dict[str, Any]) -> list[str]:
    """The queries, the best rule and the model, each for any link and for new links."""
    tasks = [figures[task] for task in TASKS]
    return [
        " / ".join(f"{task['queries']:,}" for task in tasks),
        " / ".join(f"{max(rule[MRR] for rule in task['rules'].values()):.3f}" for task in tasks),
        " / ".join(f"{task['model'][MRR]:.3f}" for task in tasks),
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--downloads", type=Path, required=True, help="the folder with the public files")
    parser.add_argument("--streams", nargs="+", choices=STREAMS, default=list(STREAMS))
    parser.add_argument("--queries", type=int, default=3000)
    parser.add_argument("--all-events", action="store_true", help="keep no validation and test split back")
    args = parser.parse_args(argv)
    print(as_markdown(["MRR@10, any link / new links", "Queries", "Best rule", "`tncn-plus`"], []))
    for stream in (STREAMS[name] for name in args.streams):
        if (events := read(stream, args.downloads)) is None:
            raise UserError(f"{args.downloads} has no {' or '.join(stream.files)}: leave it out of --streams")
        figures = ranked(events, stream.layout == "wiki", args.all_events, args.queries)
        print(f"| {' | '.join([stream.title, *cells(figures)])} |", flush=True)


if __name__ == "__main__":
    sys.exit(exit_status_of(main))
