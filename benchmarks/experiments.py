"""Trains the cells of a table, each once, and keeps the runs so that tables can share them."""

import dataclasses
import hashlib
import json
import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tncn_dist
from tncn_dist.config.loading import load_config


@dataclass(frozen=True)
class Cell:
    """A stream and settings, and the mean over seeds of one figure of `results.json`."""

    stream: str
    settings: dict[str, Any] = field(default_factory=dict)
    figure: str = "test.mrr"
    seeds: int = 1
    again: dict[str, Any] | None = None  #: Take the figure from `evaluate` with these settings.

    def runs(self, out: Path) -> dict[Path, dict[str, Any]]:
        """Each run's folder and settings. Equal configs have the same folder."""
        runs = {}
        for seed in range(self.seeds):
            settings = {**self.settings, "seed": seed}
            config = json.dumps(dataclasses.asdict(load_config([], settings)), sort_keys=True)
            runs[out / f"{self.stream}-{hashlib.sha256(config.encode()).hexdigest()[:10]}"] = settings
        return runs

    def values(self, out: Path) -> list[float]:
        values = []
        for run in self.runs(out):
            value = json.loads((run / "results.json").read_text())
            if self.again is not None:
                value = tncn_dist.evaluate(run, settings=self.again, threads=1, quiet=True)
            for key in self.figure.split("."):
                value = value[key]
            values.append(value)
        return values


def _train(data: Path, run: Path, settings: dict[str, Any]) -> None:
    tncn_dist.train(data, run, settings=settings, threads=1, resume=True, quiet=True)


def train_all(cells: Iterable[Cell], streams: Path, out: Path, jobs: int) -> None:
    runs = {run: (streams / c.stream, run, settings) for c in cells for run, settings in c.runs(out).items()}
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for training in [pool.submit(_train, *arguments) for arguments in runs.values()]:
            training.result()


def as_markdown(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))
