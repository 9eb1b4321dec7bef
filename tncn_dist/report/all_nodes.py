"""The figures of a ranking among all nodes, which `tncn evaluate --all-nodes` has stored with a run."""

import shlex
from collections.abc import Iterator, Mapping, Sequence

from tncn_dist.errors import DataError
from tncn_dist.report.charts import score_cell
from tncn_dist.report.markup import Html, figure, join, keyed, note, table, tag, verdicts
from tncn_dist.report.records import SPLIT_NAMES, Run
from tncn_dist.report.style import RULE_COLOURS
from tncn_dist.runs import rankings
from tncn_dist.runs.folder import FINAL, MODEL
from tncn_dist.runs.rankings import HITS, MRR, TASKS, TOP, Ranking, best_rules
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.runs.verdicts import LIST_TERMS, METRIC_NAMES, among_all_nodes, query_count, ranking_terms
from tncn_dist.runs.weights import weights_checksum

TITLE = "the next link among all nodes"


def figures(runs: Sequence[Run], colours: Mapping[str, str]) -> Iterator[Html]:
    """Runs share a table if they were asked the same queries. Each shows its last split."""
    groups: dict[str, list[tuple[Run, Ranking]]] = {}
    for run in (run for run in runs if run.finished):
        try:
            found = _rankings(run)
        except DataError as error:
            yield tag("p", f"The ranking among all nodes is missing: {error}.", class_="warning wide")
            continue
        for ranking in found:
            queries = [ranking["data"], ranking["scored"], ranking["sample"], ranking["batch_size"]]
            groups.setdefault(repr([*queries, bool(ranking["test"])]), []).append((run, ranking))
    yield from (_figure(group, colours) for group in groups.values())
    if not groups and (ready := [run for run in runs if run.finished and run.val]):
        command = shlex.join(["tncn", "evaluate", "--run", str(ready[0].stored.folder), "--all-nodes"])
        why = (
            "A top-k list has to beat all nodes, not a few negatives. To add that measure to this page, run "
        )
        yield tag("p", why, tag("code", command), class_="wide")


def _rankings(run: Run) -> list[Ranking]:
    folder = run.stored.folder
    if not folder.has(rankings.RANKINGS):
        return []
    return rankings.read(folder, weights_checksum(TensorFile(folder / MODEL, FINAL)))


def _figure(group: Sequence[tuple[Run, Ranking]], colours: Mapping[str, str]) -> Html:
    first = group[0][1]
    split = "test" if first["test"] else "val"
    title, terms = f"{SPLIT_NAMES[split]}: {TITLE}", ranking_terms(first, split)
    if span := (first["scored"] or {}).get(split):
        title = f"Newer events: {TITLE}"
        terms = f"{first['data']['name']}, from {span['from']} to {span['to']}: {terms}"
    tasks = {task: first[split][task] for task in TASKS if first[split][task]["queries"]}
    if not tasks:
        return figure(title, terms, note("There was nothing to ask."))

    families = [family for family, _, _ in best_rules(tasks["any"])]
    labels = [keyed(run.name, colours[run.name]) for run, _ in group]
    labels += [
        keyed(f"{f} rule", colour, dashed=True) for f, colour in zip(families, RULE_COLOURS, strict=True)
    ]
    row_colours = [*(colours[run.name] for run, _ in group), *RULE_COLOURS]
    head, columns = [""], []
    for task, shared in tasks.items():
        rows = [("", ranking[split][task]["model"]) for _, ranking in group]
        rows += [(name, of) for _, name, of in best_rules(shared)]
        for metric in (MRR, HITS):
            name = f"{TASKS[task].capitalize()}, {METRIC_NAMES[metric]}"
            head.append(join([name, tag("small", query_count(shared))]))
            best = max(of[metric] for _, of in rows)
            columns.append(
                [
                    join([score_cell(of[metric], best, colour), tag("small", rule if metric == MRR else "")])
                    for (rule, of), colour in zip(rows, row_colours, strict=True)
                ]
            )
    return figure(
        title,
        terms[:1].upper() + terms[1:] if not span else terms,
        verdicts(found for run, ranking in group for found in among_all_nodes(run.name, ranking[split])),
        table(head, zip(labels, *columns, strict=True), "bars ranks"),
        note(f"A rank past {TOP} counts as zero. {LIST_TERMS} Its counts decay over its reach, in events."),
    )
