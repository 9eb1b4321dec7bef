"""The terms of a ranking among all nodes, and the file in which a run keeps its results (docs/formats.md)."""

from dataclasses import dataclass
from typing import Any

from tncn_dist.data.storage import Folder, check_version
from tncn_dist.errors import DataError

FORMAT_VERSION = 1
RANKINGS = "all-nodes.json"
TOP = 10
MRR, HITS = f"mrr@{TOP}", f"hits@{TOP}"
TASKS = {"any": "any link", "new": "new links"}
#: The number of events over which a rule's counts decay by the factor e.
REACHES = (300, 3_000, 30_000, 300_000)
#: The kinds of rule, each with its family.
KINDS = {
    "popularity": "Popularity",
    "repeat": "Repeat",
    "repeat or reply": "Repeat",
    "two steps": "Walk",
    "three steps": "Walk",
}
RULES = {f"{kind}, reach {reach}": family for reach in REACHES for kind, family in KINDS.items()}
UNMET_ONLY = ", unmet only"
USUAL_QUERIES = 2000

Ranking = dict[str, Any]


@dataclass(frozen=True)
class Sample:
    queries: int | None = USUAL_QUERIES  #: Most events of a split that are asked about; None is all.
    seed: int = 0


def best_rules(task: dict[str, Any]) -> list[tuple[str, str, dict[str, float]]]:
    """The family, name and figures of each family's best rule."""
    best: dict[str, str] = {}
    for name, figures in task["rules"].items():
        family = RULES[name.removesuffix(UNMET_ONLY)]
        if family not in best or figures[MRR] > task["rules"][best[family]][MRR]:
            best[family] = name
    return [(family, name, task["rules"][name]) for family, name in best.items()]


def read(run: Folder, weights: str) -> list[Ranking]:
    """Those of the weights with this checksum: a run that has since been trained further has others."""
    if not run.has(RANKINGS):
        return []
    content = run.read_json(RANKINGS)
    check_version(content, FORMAT_VERSION, run / RANKINGS)
    try:
        for ranking in content["rankings"]:
            _check_whole(ranking)
        return [ranking for ranking in content["rankings"] if ranking["weights"] == weights]
    except (KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{run / RANKINGS} is damaged ({error!r}): remove it") from None


def store(run: Folder, ranking: Ranking) -> None:
    """A run keeps the latest ranking on each stream."""
    stream = ranking["data"]["fingerprint"]
    others = [other for other in read(run, ranking["weights"]) if other["data"]["fingerprint"] != stream]
    run.write_json(RANKINGS, {"format_version": FORMAT_VERSION, "rankings": [*others, ranking]})


def _check_whole(ranking: Ranking) -> None:
    if missing := {"data", "weights", "batch_size", "sample", "scored", "val", "test"} - ranking.keys():
        raise KeyError(min(missing))
    for split in filter(None, (ranking["val"], ranking["test"])):
        for task in (split[name] for name in TASKS if split[name]["queries"]):
            for figures in (task["model"], *(of for _, _, of in best_rules(task))):
                float(figures[MRR] + figures[HITS])
