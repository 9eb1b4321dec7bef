"""A model beside the untrained rules, in words. The report and `tncn evaluate` say the same."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tncn_dist.runs.rankings import HITS, MRR, TASKS, TOP, Ranking, best_rules

METRIC_NAMES = {"mrr": "MRR", "hits@10": "Hits@10", "ap": "AP", "auc": "AUC", MRR: f"MRR@{TOP}"}


class Verdict(NamedTuple):
    rule_wins: bool
    text: str


def verdict(model: str, own: float, rules: Mapping[str, float], metric: str, question: str) -> Verdict:
    """`question` says on what they are compared, such as "for new links". `model` may be empty."""
    name = max(rules, key=lambda name: rules[name])
    figures = f"{METRIC_NAMES[metric]} {own:.4f} against {rules[name]:.4f} ({name})"
    if rules[name] > own:
        return Verdict(True, f"An untrained rule beats {model or 'the model'} {question}: {figures}.")
    relation = "is level with the best" if rules[name] == own else "leads every"
    return Verdict(False, f"{model or 'The model'} {relation} untrained rule {question}: {figures}.")


def among_negatives(model: str, own: Mapping[str, Any], rules: Mapping[str, Any], split: str) -> Verdict:
    """`own` are the model's figures of the split, and `rules` each rule's by split."""
    metric = "mrr" if "mrr" in own else "ap"
    values = {name: splits[split][metric] for name, splits in rules.items()}
    return verdict(model, own[metric], values, metric, "against sampled negatives")


def among_all_nodes(model: str, split: Mapping[str, Any]) -> Iterator[Verdict]:
    for task, title in TASKS.items():
        if split[task]["queries"]:
            values = {name: figures[MRR] for name, figures in split[task]["rules"].items()}
            yield verdict(model, split[task]["model"][MRR], values, MRR, f"among all nodes, for {title}")


def query_count(task: Mapping[str, Any]) -> str:
    return f"{task['queries']:,} {'query' if task['queries'] == 1 else 'queries'}"


def ranking_terms(ranking: Ranking, split: str) -> str:
    figures = ranking[split]
    asked, answerable = figures["any"]["queries"], figures["answerable"]
    which = (
        f"a sample of {asked:,} (seed {ranking['sample']['seed']}) of the" if asked < answerable else "all"
    )
    return (
        f"{which} {answerable:,} event{'s' * (answerable != 1)} between two different, known nodes, "
        f"out of {figures['events']:,}; history as of each batch of {ranking['batch_size']:,}"
    )


LIST_TERMS = (
    "A list holds every node that has appeared (in a bipartite graph, every destination) but the source; for "
    "new links, the source's past destinations are struck too. The older node wins a tie. Each family's rule "
    "is its best on these very queries."
)


def comparison_lines(results: Mapping[str, Any]) -> list[str]:
    """What `tncn evaluate` prints below its figures."""
    splits, lines = [split for split in ("val", "test") if results[split]], []
    rules, ranking = results.get("baselines") or {}, results.get("all_nodes")
    for split in splits:
        if rules and all(figures.get(split) for figures in rules.values()):
            lines.append(f"{split}: {among_negatives('', results[split], rules, split).text}")
    for split in splits if ranking else ():
        assert ranking is not None
        lines += ["", f"{split} among all nodes: {ranking_terms(ranking, split)}"]
        for task, title in TASKS.items():
            figures = ranking[split][task]
            lines.append(f"  {title}: {query_count(figures)}")
            rows = [("Model", "", figures["model"]), *best_rules(figures)] if figures["queries"] else []
            lines += [
                f"    {who:<10}  MRR@{TOP} {of[MRR]:.4f}  Hits@{TOP} {of[HITS]:.4f}  {name}".rstrip()
                for who, name, of in rows
            ]
        lines += [f"  {found.text}" for found in among_all_nodes("", ranking[split])]
    return [*lines, "", LIST_TERMS] if ranking else lines
