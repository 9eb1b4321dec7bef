import re
import shlex
import tomllib

import pyarrow.parquet as pq

import tncn_dist
from tests.support import ROOT
from tncn_dist import cli


def blocks(page, *languages):
    found = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def test_the_python_example_runs_and_learns_its_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ((_, example),) = blocks("README.md", "python")
    names = {}
    exec(example, names)
    assert names["results"]["test"]["mrr"] > 0.9
    assert names["model"].top_k("user7", 1)["destination"].to_pylist() == ["user8"]


def test_the_tutorial_runs_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for language, text in blocks("docs/tutorial.md", "python", "sh"):
        if language == "python":
            exec(text, {})
            continue
        for program, *arguments in map(shlex.split, text.splitlines()):
            assert program == "tncn" and cli.main(arguments) == 0, (arguments, capsys.readouterr().err)

    printed = capsys.readouterr().out
    (_, first_rows), (_, summary), *_ = blocks("docs/tutorial.md", "text")
    assert (tmp_path / "events.csv").read_text().startswith(first_rows) and summary in printed
    shown = (ROOT / "docs/tutorial.md").read_text()
    for figure in (r"^test MRR (\S+)", r"^test among all nodes.*\n.*\n +Model +MRR@10 (\S+)"):
        in_page, in_output = (float(re.search(figure, text, re.MULTILINE)[1]) for text in (shown, printed))
        assert abs(in_page - in_output) < 0.03, figure

    lists = pq.read_table("tuesday.parquet").to_pandas()
    assert set(lists.groupby("source").size()) == {5} and not (lists.source == lists.destination).any()
    assert "user20" in set(lists.destination[lists.source == "user145"])
    for folder, knows_tuesday in ("latest", True), ("run-2", False):
        unmet = tncn_dist.load(folder).top_k("user145", 150, exclude_past=True)["destination"].to_pylist()
        assert "user20" not in unmet and ("user7" not in unmet) == knows_tuesday
    assert (tmp_path / "run/report.html").exists()


def as_anchor(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_links_of_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert not anchor or anchor in map(as_anchor, headings), (page, anchor)


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(page.name for page in (ROOT / "docs").glob("*.md"))


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    inits = [init for top in ("tncn_dist", "data_prep") for init in (ROOT / top).rglob("__init__.py")]
    assert set(listed) == {"tncn_dist.configs", *(".".join(i.parent.relative_to(ROOT).parts) for i in inits)}
