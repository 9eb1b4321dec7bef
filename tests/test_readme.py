import re
import tomllib

from tests.support import ROOT


def test_the_python_example_runs_and_learns_its_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["results"]["test"]["mrr"] > 0.9
    assert names["model"].top_k("user7", 1)["destination"].to_pylist() == ["user8"]


def test_links_of_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert not anchor or anchor in [h.lower().replace(" ", "-") for h in headings], (page, anchor)


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    inits = [init for top in ("tncn_dist", "data_prep") for init in (ROOT / top).rglob("__init__.py")]
    assert set(listed) == {"tncn_dist.configs", *(".".join(i.parent.relative_to(ROOT).parts) for i in inits)}
