"""Prints, in Markdown, the test MRR and the speed of every model. Finished runs in --out are reused."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.experiments import Cell, as_markdown, train_all
from benchmarks.streams import STREAMS
from tncn_dist.errors import exit_status_of

#: Every trained model gets these epochs, and its best by validation counts.
EPOCHS = {"college": 3, "wikipedia": 2}
#: The paper's training, with a rate that suits so few epochs. No model has been tuned for it.
RECIPE = {
    "train.lr": 1e-3,
    "train.warmup_steps": 20,
    "train.schedule": "cosine",
    "train.loss": "bce",
    "train.uniform_negatives": 1,
    "train.historical_negatives": 0,
    "train.historical_lag": 0,
    "train.rank_among": 0,
}
RULES: dict[str, dict[str, Any]] = {
    "`edgebank`": {"model.name": "edgebank"},
    "`recency`, pair": {"model.name": "recency"},
    "`recency`, destination": {"model.name": "recency", "model.recency_rule": "destination"},
}
TRAINED: dict[str, dict[str, Any]] = {
    "`jodie`": RECIPE | {"model.name": "jodie"},
    "`dyrep`": RECIPE | {"model.name": "dyrep"},
    "GraphMixer": RECIPE | {"model.name": "examples.graphmixer:GraphMixer"},
    "`tgn`": RECIPE | {"model.name": "tgn"},
    **{
        f"`tgn` with `{heuristic}`": RECIPE | {"model.name": "tgn", "model.heuristic": heuristic}
        for heuristic in ("cn", "ra", "aa", "ppr", "elph")
    },
    "`tncn`": RECIPE,
    "`tncn-plus`": RECIPE | {"model.name": "tncn-plus"},
    "`tncn-plus`, with its own training": {"model.name": "tncn-plus"},
}


def figures(results: dict[str, Any]) -> list[str]:
    """Test MRR, and events a second in training and in evaluation."""
    epochs, events = results["epochs"], results["data"]["events"]
    trained = len(epochs) * events["train"] / sum(epoch["train_seconds"] for epoch in epochs)
    seconds = sum(epoch["val_seconds"] for epoch in epochs) + results["test_costs"]["seconds"]
    evaluated = (len(epochs) * events["val"] + events["test"]) / seconds
    training = "" if epochs[0]["loss"] is None else f"{round(trained, -2):,.0f}"
    return [f"{results['test']['mrr']:.3f}", training, f"{round(evaluated, -2):,.0f}"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=Path, required=True, help="the --out of benchmarks/streams.py")
    parser.add_argument("--only", nargs="+", choices=EPOCHS, default=list(EPOCHS), help="some of the streams")
    parser.add_argument("--out", type=Path, default=Path("runs/models"))
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one thread")
    args = parser.parse_args(argv)
    table = {name: [Cell(stream, rule) for stream in args.only] for name, rule in RULES.items()}
    for name, settings in TRAINED.items():
        table[name] = [Cell(stream, settings | {"train.epochs": EPOCHS[stream]}) for stream in args.only]
    # The long runs go first, so that the jobs end together.
    cells = [row[column] for column in reversed(range(len(args.only))) for row in reversed(table.values())]
    train_all(cells, args.streams, args.out, args.jobs)

    head = [""]
    for stream in args.only:
        head += [f"{STREAMS[stream].title}, {EPOCHS[stream]} epochs: MRR", "Training /s", "Evaluation /s"]
    rows = []
    for name, row in table.items():
        results = [json.loads((run / "results.json").read_text()) for c in row for run in c.runs(args.out)]
        rows.append([name, *(figure for each in results for figure in figures(each))])
    print(as_markdown(head, rows))


if __name__ == "__main__":
    sys.exit(exit_status_of(main))
