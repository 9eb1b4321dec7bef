"""What the page needs of a run, from its results or, while it has none, from its log."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tncn_dist.config.fields import Config
from tncn_dist.data.storage import Folder
from tncn_dist.driver.paths import input_folder
from tncn_dist.errors import DataError, UserError
from tncn_dist.runs.folder import LOG, RESULTS, RUN, StoredRun, seed_names

PHASES = ("train", "val", "test")
SPLIT_NAMES = {"test": "Test", "val": "Validation"}
Record = dict[str, Any]


@dataclass(frozen=True)
class Pass:
    """One pass over a split, or as much of it as is done."""

    phase: str
    events: int
    costs: dict[str, float]


@dataclass(frozen=True)
class Run:
    name: str
    family: str | None  #: The name of the `--seeds` folder that it came from.
    stored: StoredRun
    finished: bool
    epochs: list[Record]
    best_epoch: int | None
    val: Record | None  #: Of the best epoch.
    test: Record | None
    passes: list[Pass]
    progress: list[Record]  #: The log's progress lines, less those that a restart has undone.
    workers: str
    pairs_forgotten: int | None = None

    @property
    def validated(self) -> list[Record]:
        """The epochs, or none if the shards have no validation split."""
        return [epoch for epoch in self.epochs if epoch["val"]]

    @property
    def config(self) -> Config:
        return self.stored.config

    @property
    def data_name(self) -> str:
        """With the shards' folder, if that says more: several streams may share a name."""
        name, folder = self.stored.manifest.name, self.stored.data.partition("?")[0].rpartition("/")[2]
        return name if folder in name else f"{name} ({folder})"

    def metrics(self, split: str) -> Record | None:
        return self.test if split == "test" else self.val

    def total(self, key: str, phases: Sequence[str] = PHASES) -> float:
        return sum(one.costs.get(key, 0) for one in self.passes if one.phase in phases)

    def rate(self, phases: Sequence[str]) -> float | None:
        """Events a second."""
        seconds = self.total("seconds", phases)
        return sum(one.events for one in self.passes if one.phase in phases) / seconds if seconds else None


def locate(location: str) -> Folder:
    """As the other commands find a run. A `--seeds` folder holds no run file, only results."""
    folder = input_folder(location, RUN)
    return folder if folder.has(RUN) else input_folder(location, RESULTS)


def read_runs(locations: Sequence[str]) -> list[Run]:
    """A `--seeds` folder stands for its seeds. A run that is given twice comes once."""
    if not locations:
        raise UserError("name at least one run to report on")
    folders = [locate(location) for location in locations]
    runs: dict[str, Run] = {}
    for folder, name in zip(folders, _short_names([folder.path for folder in folders]), strict=True):
        seeds = [n for n in seed_names(folder) if (folder / n).has(RUN)]
        if folder.has(RUN) or not seeds:
            runs.setdefault(folder.uri, _read(folder, name, None))
        else:
            for seed in sorted(seeds, key=lambda seed: (len(seed), seed)):
                runs[(folder / seed).uri] = _read(folder / seed, f"{name}/{seed}", name)
    return list(runs.values())


def _short_names(paths: list[str]) -> list[str]:
    """As few last parts of each path as tell it from the others."""

    def shortest(path: str) -> str:
        parts = path.split("/")
        endings = ("/".join(parts[-count:]) for count in range(1, len(parts)))
        others = set(paths) - {path}
        return next((e for e in endings if not any(o.endswith(f"/{e}") for o in others)), path)

    return [shortest(path) for path in paths]


def _read(folder: Folder, name: str, family: str | None) -> Run:
    stored, finished = StoredRun.open(folder.uri), folder.has(RESULTS)
    try:
        progress, epochs, workers = _replay(folder)
        if not finished:
            latest = {(line["epoch"], line["phase"]): line for line in progress}
            passes = [Pass(line["phase"], line["done"], line) for line in latest.values()]
            best = max(
                (e for e in epochs if e["val"]),
                key=lambda epoch: epoch["val"][stored.config.eval.metric],
                default={},
            )
            number, val = best.get("epoch"), best.get("val")
            return Run(name, family, stored, False, epochs, number, val, None, passes, progress, workers)
        results = stored.results()
        epochs, best_epoch, val, test = (results[key] for key in ("epochs", "best_epoch", "val", "test"))
        costs = [(phase, epoch[f"{phase}_costs"]) for epoch in epochs for phase in ("train", "val")]
        costs += [("test", results["test_costs"])] if test else []
        passes = [Pass(phase, len(stored.manifest.split(phase)), spent) for phase, spent in costs if spent]
        workers = f"{results['workers']} {'GPU' if results['device'] == 'cuda' else 'CPU'}"
        lost = results.get("pairs_forgotten")
        return Run(name, family, stored, True, epochs, best_epoch, val, test, passes, progress, workers, lost)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{RESULTS} or {LOG} of {folder} is damaged: {error!r}") from None


def _replay(folder: Folder) -> tuple[list[Record], list[Record], str]:
    """Progress lines, epochs and workers. After a restart, work that is done again replaces the old."""

    def position(line: Record) -> tuple[int, int, int]:
        return line["epoch"], PHASES.index(line["phase"]), line["done"]

    progress: list[Record] = []
    epochs: list[Record] = []
    workers = "1"
    for line in _log_lines(folder):
        if line["event"] == "start":
            workers = str(line["workers"])
        elif line["event"] == "progress":
            while progress and position(progress[-1]) >= position(line):
                progress.pop()
            progress.append(line)
        if line["event"] in ("progress", "epoch"):
            del epochs[line["epoch"] - 1 :]
            epochs += [line] if line["event"] == "epoch" else []
    return progress, epochs, workers


def _log_lines(folder: Folder) -> Iterator[Record]:
    for text in folder.read(LOG).to_pybytes().splitlines() if folder.has(LOG) else []:
        try:
            line = json.loads(text)
        except ValueError:  # a line that is still being written, or that a kill has cut short
            continue
        yield line
