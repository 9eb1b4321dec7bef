import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest

import tncn_dist
from tests.support import SMALL, as_table, make_shards, random_events
from tncn_dist import cli
from tncn_dist.errors import UserError
from tncn_dist.report import baselines
from tncn_dist.report.page import write_report
from tncn_dist.report.records import read_runs

INDUCTIVE = {"protocol": "ns", "eval.metric": "ap", "train.holdout": 0.1, "eval.batch_size": 50}


class Page(HTMLParser):
    """The page's tags, its text, and the text of each figure."""

    def __init__(self, location):
        super().__init__()
        self.tags, self.attributes, self.text, self.figures, self.inside = set(), set(), "", [], False
        self.feed(Path(location).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attrs}
        if tag == "figure":
            self.figures, self.inside = [*self.figures, ""], True

    def handle_endtag(self, tag):
        self.inside &= tag != "figure"

    def handle_data(self, data):
        self.text += data + "|"
        if self.inside:
            self.figures[-1] += data + "|"

    def titled(self, title):
        return [figure for figure in self.figures if figure.startswith(title)]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    data = make_shards(root / "shards", random_events(1, 900, 150))
    tncn_dist.train(data, root / "seeds", settings=SMALL, seeds=[0, 1], quiet=True)
    for name, settings in {
        "untested": {"eval.test": False, "train.epochs": 1},
        "rule": {"model.name": "recency", **INDUCTIVE},
    }.items():
        tncn_dist.train(data, root / name, settings=SMALL | settings, quiet=True)
    return root


@pytest.fixture
def runs(originals, tmp_path):
    """Copies of the runs that point at a copy of the shards."""
    root = Path(shutil.copytree(originals, tmp_path / "runs"))
    for file in root.rglob("run.json"):
        file.write_text(file.read_text().replace(str(originals), str(root)))
    return root


def results(run):
    return json.loads((run / "results.json").read_text())


def test_a_run_is_shown_with_its_figures_and_needs_nothing_else(runs, capsys):
    run = runs / "seeds/seed-0"
    assert cli.main(["report", str(run)]) == 0
    assert capsys.readouterr().out == f"{run}/report.html\n"
    page, test = Page(run / "report.html"), results(run)["test"]
    (accuracy,) = page.titled("Test MRR")
    for value in (test["mrr"], test["hits@10"], test["new_pairs"]["mrr"], test["unseen_nodes"]["mrr"]):
        assert f"{value:.4f}" in accuracy
    assert all(name in accuracy for name in baselines.RULES)
    for title in ("Validation MRR by epoch", "Training loss", "Throughput", "Where the time went"):
        assert page.titled(title)
    assert all("official protocol" in figure for figure in page.figures[:-1])  # the last is the settings
    assert "svg" in page.tags
    assert not page.tags & {"script", "link", "img"} and not page.attributes & {"src", "href"}


def test_baselines_equal_runs_of_the_rules_on_the_same_terms(runs):
    page = Page(write_report([str(runs / "rule")], None))
    cached = json.loads((runs / "rule/baselines.json").read_text())
    assert cached["format_version"] == 1
    assert cached["rules"]["Recency of the pair"] == {s: results(runs / "rule")[s] for s in ("val", "test")}
    assert len({rule["test"]["ap"] for rule in cached["rules"].values()}) == 3
    (accuracy,) = page.titled("Test AP")
    assert (
        "AUC" in accuracy and "ns protocol, evaluation batch 50, 1 uniform negative, 10% of nodes" in accuracy
    )
    assert "MRR" not in page.text and not page.titled("Training loss")


def test_seeds_expand_and_other_terms_get_a_section_of_their_own(runs):
    given = [str(runs / name) for name in ("seeds", "rule", "untested", "seeds/seed-1")]
    location = write_report(given, None)
    page, mean = Page(location), results(runs / "seeds")["test"]
    assert location == str(runs / "seeds/report.html") and "4 runs" in page.text
    assert f"{mean['mrr']:.4f}| ± {mean['mrr_std']:.4f}" in page.figures[0] and "not run" in page.figures[0]
    (by_mrr,), (by_ap,) = page.titled("Test MRR"), page.titled("Test AP")
    assert "seeds/seed-0" in by_mrr and "seeds/seed-1" in by_mrr and "untested" not in by_mrr
    assert "rule" in by_ap and "seeds" not in by_ap


def test_the_table_of_runs_shows_the_settings_in_which_they_differ(runs):
    names = ("seeds/seed-0", "untested", "rule")
    overview = Page(write_report([str(runs / name) for name in names], None)).figures[0]
    assert re.findall(r"[\w.]+=\w+", overview) == [
        "train.epochs=2",
        "eval.test=True",
        "train.epochs=1",
        "eval.test=False",
    ]


def test_the_test_split_is_not_scored_for_a_run_without_a_test(runs):
    page = Page(write_report([str(runs / "untested")], None))
    cached = json.loads((runs / "untested/baselines.json").read_text())
    assert [list(rule) for rule in cached["rules"].values()] == [["val"]] * 3
    assert page.titled("Validation MRR at") and not page.titled("Test")


def test_the_cache_outlives_the_shards_and_the_page_says_when_there_is_neither(runs):
    run = runs / "seeds/seed-0"
    (run / "baselines.json").write_text('{"format_version": 1, "rul')
    before = Page(write_report([str(run)], None)).titled("Test MRR")
    shutil.rmtree(runs / "shards")
    after = Page(write_report([str(run)], None))
    assert after.titled("Test MRR") == before and "missing" not in after.text

    shutil.copy(run / "baselines.json", runs / "rule")  # for other terms
    page = Page(write_report([str(runs / "rule")], None))
    assert "baselines are missing: the shards are no longer at" in page.text and "EdgeBank" not in page.text
    make_shards(runs / "shards", random_events(2, 300, 30))
    assert "now holds other data" in Page(write_report([str(runs / "rule")], None)).text


def test_an_unfinished_run_is_read_from_any_part_of_its_log(runs):
    run = runs / "seeds/seed-0"
    finished, lines = results(run), (run / "log.jsonl").read_text().splitlines(keepends=True)
    (run / "results.json").unlink()
    for count in range(len(lines)):
        (run / "log.jsonl").write_text("".join(lines[:count]) + lines[count][:20])
        page = Page(write_report([str(run)], None))
        assert "unfinished" in page.figures[0] and not page.titled("Test")
    assert f"{finished['val']['mrr']:.4f}" in page.figures[0]


def test_work_that_a_restart_repeats_counts_once(runs):
    run = runs / "seeds/seed-0"
    (finished,) = read_runs([str(run)])
    lines = (run / "log.jsonl").read_text().splitlines(keepends=True)
    second = next(i for i, line in enumerate(lines) if json.loads(line).get("epoch") == 2)
    (run / "results.json").unlink()
    (run / "log.jsonl").write_text("".join(lines + lines[second:]))
    (resumed,) = read_runs([str(run)])
    assert [epoch["epoch"] for epoch in resumed.epochs] == [1, 2]
    assert resumed.total("seconds") == pytest.approx(finished.total("seconds"))
    assert resumed.rate(["train"]) == pytest.approx(finished.rate(["train"]))


def test_names_stay_text(runs):
    name = '<img src="x"> & <b>é'
    run = (runs / "untested").rename(runs / name)
    stored = json.loads((run / "run.json").read_text())
    stored["manifest"]["name"] = "</title><script>1</script>"
    (run / "run.json").write_text(json.dumps(stored))
    page = Page(write_report([str(run)], None))
    assert name in page.text and "</title><script>1</script>" in page.text
    assert not page.tags & {"img", "script"}


def test_runs_with_one_name_are_told_apart(runs):
    shutil.copytree(runs / "rule", runs / "old/rule")
    found = read_runs([str(runs / name) for name in ("rule", "old/rule", "untested")])
    assert [run.name for run in found] == ["runs/rule", "old/rule", "untested"]


def test_only_a_report_is_replaced(runs):
    run, out = str(runs / "rule"), runs / "new/page.html"
    assert write_report([run], str(out)) == str(out)
    assert write_report([run], out.as_uri()) == out.as_uri()
    out.write_text("<!doctype html> my own page")
    for taken in (out, runs / "rule/results.json", runs / "new"):
        with pytest.raises(UserError, match="is not a report"):
            write_report([run], str(taken))
    assert out.read_text() == "<!doctype html> my own page"
    with pytest.raises(UserError, match="cannot write"):
        write_report([run], str(out / "below-a-file.html"))


def test_mistakes_are_named(runs):
    (runs / "rule/results.json").write_text('{"format_version": 1}')
    for given, message in (([], "at least one"), (["shards"], "is not a run"), (["rule"], "is damaged")):
        with pytest.raises(UserError, match=message):
            write_report([str(runs / name) for name in given], None)


def test_rankings_among_all_nodes_share_a_table_and_a_winning_rule_is_named(runs):
    seeds = [runs / f"seeds/seed-{seed}" for seed in (0, 1)]
    assert "--all-nodes" in Page(write_report([str(seeds[0])])).text
    found = [tncn_dist.evaluate(run, all_nodes=True, queries=40, quiet=True) for run in seeds]
    page = Page(write_report([str(runs / "seeds")]))
    (shown,) = page.titled("Test: the next link among all nodes")
    for seed, figures in enumerate(found):
        task = figures["all_nodes"]["test"]["any"]
        own, best = task["model"]["mrr@10"], max(rule["mrr@10"] for rule in task["rules"].values())
        assert (
            f"beats seeds/seed-{seed} among all nodes, for any link: MRR@10 {own:.4f} against {best:.4f}"
            in shown
        )
        assert f"An untrained rule beats seeds/seed-{seed} against sampled negatives" in page.text
    assert all(f"{family} rule" in shown for family in ("Repeat", "Popularity", "Walk"))
    assert tncn_dist.evaluate(seeds[0], quiet=True)["baselines"] == found[0]["baselines"]  # from the report
    assert tncn_dist.evaluate(seeds[0], settings={"protocol": "ns"}, quiet=True)["baselines"] is None

    shutil.copy(seeds[1] / "all-nodes.json", seeds[0])  # of other weights, as after further training
    assert not Page(write_report([str(seeds[0])])).titled("Test: the next link")
    (seeds[1] / "all-nodes.json").write_text('{"format_version": 1, "rankings": [{}]}')
    assert "all-nodes.json is damaged" in Page(write_report([str(seeds[1])])).text


def test_a_run_on_all_events_shows_no_accuracy_and_forgotten_pairs_are_flagged(tmp_path):
    events = as_table(random_events(1, 300, 50, edge_dim=0))
    data = tncn_dist.prepare(events, tmp_path / "shards", val_fraction=0, test_fraction=0)
    settings = SMALL | {"model.name": "tncn-plus", "model.max_pairs": 32}
    forgotten = tncn_dist.train(data, tmp_path / "run", settings=settings, quiet=True)["pairs_forgotten"]
    for _ in ("finished", "unfinished"):
        page = Page(write_report([str(tmp_path / "run")]))
        assert "MRR" not in page.text and "All events were trained on" in page.text
        assert page.titled("Training loss")
        assert (f"forgot a pair {forgotten} times" in page.text) == (tmp_path / "run/results.json").exists()
        (tmp_path / "run/results.json").unlink(missing_ok=True)
