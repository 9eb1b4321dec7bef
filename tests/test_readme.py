import html
import re
import shlex
import subprocess
import sys
import tomllib

import pyarrow.parquet as pq
import pytest
import yaml

import tncn_dist
from tests.support import ROOT
from tncn_dist import cli, nn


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
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in map(as_anchor, headings), (page, anchor)


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(page.name for page in (ROOT / "docs").glob("*.md"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs")
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(build, cwd=ROOT, check=True)
    return folder


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", page.read_text())).split())


def test_the_reference_shows_the_public_names_and_only_their_listed_members(site):
    names = {f"tncn_dist.{name}" for name in [*tncn_dist.__all__, "__version__"]}
    names |= {f"tncn_dist.nn.{name}" for name in nn.__all__}
    overview = (ROOT / "docs/python.md").read_text()
    assert [name for name in names if f"`{name.rpartition('.')[2]}`" not in overview] == []

    names |= {f"tncn_dist.Predictor.{name}" for name in vars(tncn_dist.Predictor) if name[0] != "_"}
    for name, block in re.findall(r"^::: (.*)\n((?: .*\n)+)", (ROOT / "docs/reference.md").read_text(), re.M):
        names |= {f"{name}.{member}" for member in yaml.safe_load(block)["options"].get("members", [])}
    assert set(re.findall(r'<h\d id="(tncn_dist\.[^"]+)"', (site / "reference.html").read_text())) == names


def test_the_reference_shows_signatures_and_the_comments_of_attributes(site):
    shown = text_of(site / "reference.html")
    assert "Embeddings [n, D] of nodes [n]" in shown  # declared only for type checkers
    assert "decode_pairs(history: History, query: Query, z_u: Tensor, z_v: Tensor)" in shown
    assert "int64 [b, C], each source's" in shown  # a comment at the end of its line
    assert "A dataclass of the model's settings" in shown  # a comment above it


def test_the_site_shows_the_readme_and_the_files_that_pages_link_to(site):
    assert (ROOT / "README.md").read_text().splitlines()[2] in text_of(site / "index.html")
    link = re.search(r'href="(source/[^"]*tncn-py.html)"', (site / "model.html").read_text())[1]
    assert "class TNCN(LinkModel):" in text_of(site / link)


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == tncn_dist.__version__


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    inits = [init for top in ("tncn_dist", "data_prep") for init in (ROOT / top).rglob("__init__.py")]
    assert set(listed) == {"tncn_dist.configs", *(".".join(i.parent.relative_to(ROOT).parts) for i in inits)}
