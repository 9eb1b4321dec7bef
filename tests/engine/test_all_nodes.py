"""The ranking among all nodes, held to lists that are sorted one query at a time."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import tncn_dist
from tests.support import CPU, SMALL, as_table, on_workers, random_events
from tncn_dist.cli import main
from tncn_dist.data.storage import Folder
from tncn_dist.engine import all_nodes, decayed_graph, loop
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.engine.replica import Replica
from tncn_dist.runs.folder import Job, StoredRun
from tncn_dist.runs.rankings import REACHES, Sample
from tncn_dist.runs.tensor_file import TensorFile

BATCH = 25
CASES = {
    "tncn-plus": (False, {"model.name": "tncn-plus"}),
    "bipartite, with ties": (True, {"model.name": "edgebank"}),
    "held-out nodes": (False, {"model.name": "recency", "train.holdout": 0.1}),
}


def trained(folder, bipartite, settings):
    events = random_events(5, 400, 60, edge_dim=0)
    shards = tncn_dist.prepare(as_table(events), folder / "shards", bipartite=bipartite)
    settings = SMALL | {"train.epochs": 1, "eval.batch_size": BATCH} | settings
    return tncn_dist.train(shards, folder / "run", settings=settings, quiet=True)["run"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {name: trained(tmp_path_factory.mktemp("ranked"), *case) for name, case in CASES.items()}


def plain_rules(past, now, nodes, u):
    """Each rule's scores for source u, and the popularity that breaks its ties."""
    for reach in REACHES:
        counts = np.zeros((nodes, nodes))
        np.add.at(counts, (past.src, past.dst), np.exp((past.index - now) / reach))
        both, popularity = counts + counts.T, counts.sum(0)
        step = both / np.maximum(both.sum(1, keepdims=True), 1e-300)
        kinds = {"popularity": popularity, "repeat": counts[u], "repeat or reply": both[u]}
        kinds |= {"two steps": step[u] @ step, "three steps": step[u] @ step @ step}
        yield from ((f"{kind}, reach {reach}", scores, popularity) for kind, scores in kinds.items())


def plain_ranks(run):
    """{split: {(task, who): ranks}}"""
    stored = StoredRun.open(run)
    replica, manifest = Replica(stored.data, stored.config, Group(CPU), False), stored.manifest
    TensorFile(stored.folder / "model", "trained.tensors").read_into(replica.snapshot())
    past, found = next(replica.training.batches(1000)), {"val": {}, "test": {}}
    for split, ranks in found.items():
        for batch in replica.shards.events(manifest.split(split), BATCH):
            known = {*past.src.tolist(), *past.dst.tolist()}
            for u, v in zip(batch.src.tolist(), batch.dst.tolist(), strict=True):
                if u == v or not {u, v} <= known:
                    continue
                everyone, met = torch.arange(manifest.num_nodes), set(past.dst[past.src == u].tolist())
                own = replica.model.score_next(replica.history.eval(), torch.tensor([u]), everyone[None])[0]
                rules = plain_rules(past, batch.index[0], manifest.num_nodes, u)
                for who, scores, second in [("model", own.numpy(), 0 * everyone.numpy()), *rules]:
                    nodes = [n for n in known if n != u and n >= (manifest.num_sources or 0)]
                    listed = sorted(nodes, key=lambda n: (-scores[n], -second[n], n))
                    new_rank = np.inf if v in met else [n for n in listed if n not in met].index(v) + 1
                    ranks.setdefault(("any", who), []).append(listed.index(v) + 1)
                    if who != "model":
                        ranks.setdefault(("any", f"{who}, unmet only"), []).append(new_rank)
                    if v not in met:
                        ranks.setdefault(("new", who), []).append(new_rank)
            replica.history.add(batch)
            past = past.join([past, batch])
    return found


@pytest.mark.parametrize("case", CASES)
def test_every_figure_equals_that_of_sorted_lists(runs, case, monkeypatch):
    monkeypatch.setattr(all_nodes, "BLOCK_QUERIES", 7)
    monkeypatch.setattr(all_nodes, "CPU_PAIRS", 35)
    monkeypatch.setattr(decayed_graph, "MOST_PENDING", 100)
    ranking = tncn_dist.evaluate(runs[case], all_nodes=True, queries="all", quiet=True)["all_nodes"]
    for split, expected in plain_ranks(runs[case]).items():
        assert 0 < ranking[split]["new"]["queries"] < ranking[split]["answerable"] < ranking[split]["events"]
        assert len(expected) == sum(1 + len(ranking[split][task]["rules"]) for task in ("any", "new"))
        for (task, who), ranks in expected.items():
            figures, hit = ranking[split][task], np.array(ranks) <= 10
            assert figures["queries"] == len(ranks)
            wanted = {"mrr@10": (hit / ranks).mean(), "hits@10": hit.mean()}
            assert (figures["rules"] | {"model": figures["model"]})[who] == pytest.approx(wanted), (task, who)


def test_a_pair_stays_met_however_long_ago():
    first = replace(random_events(0, 1, 3), src=np.array([0]), dst=np.array([2]))
    graph = decayed_graph.DecayedGraph(3, [first, replace(first, dst=np.array([1]))])
    graph.add(first)
    for now in (10**6, 10**9):
        graph.settle(now)
        assert graph.has_met(np.array([0])).tolist() == [[False, False, True]]
        assert all(np.isfinite(s).all() for _, rules in graph.rules(np.array([0, 1])) for s in rules)


def evaluate_on(group, job):
    return loop.evaluate(job, group, DirectChannel())


def test_a_sample_follows_its_seed_and_not_the_number_of_workers(runs):
    stored = StoredRun.open(runs["tncn-plus"])
    job = Job(stored.data, stored.folder.uri, stored.config, sample=Sample(20, seed=1))
    alone = evaluate_on(Group(CPU), job)
    assert alone["all_nodes"]["test"]["any"]["queries"] == 20 < alone["all_nodes"]["test"]["answerable"]
    assert on_workers(3, evaluate_on, job) == [alone] * 3
    assert evaluate_on(Group(CPU), replace(job, sample=Sample(20, seed=2)))["all_nodes"] != alone["all_nodes"]


def test_the_command_prints_and_stores_the_ranking_and_names_a_winning_rule(runs, capsys):
    run = runs["bipartite, with ties"]
    assert main(["evaluate", "--run", run, "--all-nodes", "--queries", "30", "--query-seed", "4"]) == 0
    out = capsys.readouterr().out
    (ranking,) = json.loads(Path(run, "all-nodes.json").read_text())["rankings"]
    figures = ranking["test"]["any"]
    own, best = figures["model"]["mrr@10"], max(rule["mrr@10"] for rule in figures["rules"].values())
    assert f"rule beats the model among all nodes, for any link: MRR@10 {own:.4f} against {best:.4f}" in out
    assert "test: An untrained rule beats the model against sampled negatives" in out
    assert "a sample of 30 (seed 4)" in out


def test_newer_events_are_ranked_too_and_a_later_version_of_the_file_is_left_alone(runs, capsys):
    run, later = runs["tncn-plus"], random_events(6, 50, 70, edge_dim=0)
    Folder.at(run).write_json("all-nodes.json", {"format_version": 99})
    results = tncn_dist.evaluate(run, events=as_table(replace(later, t=later.t + 1000)), all_nodes=True)
    assert (results["all_nodes"]["val"], results["all_nodes"]["test"]["events"]) == (None, 50)
    assert results["baselines"]["EdgeBank"]["test"]["events"] == 50
    assert "the ranking is not stored" in capsys.readouterr().err
    assert Folder.at(run).read_json("all-nodes.json") == {"format_version": 99}
    Folder.at(run).remove("all-nodes.json")


@pytest.mark.parametrize(
    "options", [{"queries": 5}, {"all_nodes": True, "queries": 0}, {"all_nodes": True, "query_seed": -1}]
)
def test_a_sample_that_cannot_be_drawn_is_refused(runs, options):
    with pytest.raises(tncn_dist.UserError, match="--quer"):
        tncn_dist.evaluate(runs["tncn-plus"], **options)
