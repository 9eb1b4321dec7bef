"""Progress for a person: one line that a terminal redraws, or a line every half minute in a job's log."""

import os
import sys
import time
from typing import Any

LOG_SECONDS = 30.0


def duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}" if minutes >= 60 else f"{minutes}:{seconds:02d}"
    )


def figures(metrics: dict[str, Any]) -> str:
    names = {"mrr": "MRR", "hits@10": "Hits@10", "ap": "AP", "auc": "AUC"}
    spreads = {key: f" ± {std:.4f}" for key in names if (std := metrics.get(f"{key}_std")) is not None}
    shown = [key for key in names if metrics.get(key) is not None]
    return "  ".join(f"{names[key]} {metrics[key]:.4f}{spreads.get(key, '')}" for key in shown)


def progress_line(record: dict[str, Any]) -> str:
    done, total, phase = record["done"], record["total"], record["phase"]
    rate = done / max(record["seconds"], 1e-9)
    stage = f"epoch {record['epoch']} {phase}" if phase != "test" and record["epoch"] else phase
    if record.get("unscored"):
        stage = "adding the last events to the history"
    stage = record.get("stage", stage)
    loss = f"  loss {record['loss']:.4f}" if "loss" in record else ""
    speed = f"{rate:,.0f} {record.get('unit', 'events')}/s"
    return f"{stage}  {done / total:4.0%}  {speed}  {duration((total - done) / rate)} left{loss}"


def epoch_line(record: dict[str, Any]) -> str:
    loss = "" if record["loss"] is None else f"  loss {record['loss']:.4f}"
    if record["val"] is None:
        return f"epoch {record['epoch']}{loss}  ({duration(record['train_seconds'])})"
    times = f"{duration(record['train_seconds'])} + {duration(record['val_seconds'])}"
    return (
        f"epoch {record['epoch']}{loss}  val {figures(record['val'])}  ({times}){'  best' * record['best']}"
    )


class Display:
    def __init__(self, quiet: bool = False, label: str = "") -> None:
        """A `label` marks the lines of one of several runs, which cannot share a line that is redrawn."""
        self.quiet, self.label, self.on_terminal = quiet, label, sys.stderr.isatty() and not label
        self._next_line = 0.0
        self._drawn = False

    def show(self, record: dict[str, Any]) -> None:
        event = record["event"]
        if event == "warning":
            self.say(f"warning: {record['message']}")
        elif self.quiet:
            return
        elif event == "progress":
            self._progress(record)
        elif event == "epoch":
            self.say(epoch_line(record))
        elif event == "resume":
            self.say(f"resuming at epoch {record['epoch']}, {record['phase']}, batch {record['batches']:,}")
        elif event == "start":
            self.say(f"{record['workers']} worker{'s' * (record['workers'] > 1)} started")
        elif event == "note":
            self.say(record["message"])

    def say(self, line: str) -> None:
        self.close()
        lines = "".join(f"{self.label}{part}\n" for part in line.split("\n"))
        print(lines, end="", file=sys.stderr, flush=True)  # in one write, as other threads print too

    def close(self) -> None:
        """Erase the progress line."""
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False

    def _progress(self, record: dict[str, Any]) -> None:
        if self.on_terminal:
            line = progress_line(record)[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = True
        elif time.monotonic() >= self._next_line and record["seconds"] >= 1:
            self.say(progress_line(record))
            self._next_line = time.monotonic() + LOG_SECONDS


def result_lines(results: dict[str, Any]) -> list[str]:
    terms = "{protocol} protocol, batches of {eval_batch_size}, {negatives} negatives".format_map(results)
    seeds = f", mean of {len(results['seeds'])} seeds" if "seeds" in results else ""
    if not results["val"] and not results["test"]:
        return ["no figures: the shards have no validation or test split, and the model is the last epoch's"]
    lines = []
    for split in ("val", "test"):
        if metrics := results[split]:
            if span := results.get("scored", {}).get(split):
                lines.append(
                    f"{split}: {span['events']:,} events from {span['from']} to {span['to']}, none of which "
                    "the weights were trained on"
                )
            lines.append(f"{split} {figures(metrics)}  ({terms}{seeds})")
            if "ap" in metrics and metrics["unseen_nodes"]["events"]:
                lines.append(f"{split}, inductive {figures(metrics['unseen_nodes'])}")
    return lines
