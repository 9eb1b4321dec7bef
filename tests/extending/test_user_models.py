"""A user's class: its settings, and that no stored run can have it imported."""

import json
import re
import shlex
import subprocess
import sys

import pytest

import tncn_dist
from tests.extending.models import Sound, Weightless
from tests.support import ROOT
from tncn_dist import UserError, cli
from tncn_dist.config.loading import load_config

GUIDE = (ROOT / "docs" / "extending.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with the guide's first model as mine.py. As with `tncn`, it is not on the path."""
    (tmp_path / "mine.py").write_text(BLOCKS[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    yield tmp_path
    sys.modules.pop("mine", None)


def test_settings_are_typed_and_the_class_states_defaults(tmp_path):
    (tmp_path / "c.yaml").write_text("model: {settings: {width: 9, shifts: [3, 1]}}\ntrain: {epochs: 4}")
    config = load_config([tmp_path / "c.yaml"], {"model.name": Sound, "model.settings.cap": "-2"})
    assert config.model.settings == {"width": 9, "shifts": (3.0, 1.0), "kind": "a", "cap": -2}
    assert (config.train.lr, config.train.epochs) == (0.01, 4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model.settings.widht": 3}, "did you mean 'model.settings.width'"),
        ({"model.settings.width": "1.5"}, "whole number"),
        ({"model.settings.width": 0}, "width must be above 0"),
        ({"model.settings.kind": "c"}, "choose from a, b"),
        ({"model.settings.shifts": "1,nan"}, "finite"),
        ({"model.neighbors": 10}, "setting of TNCN"),
        ({"model.name": "jodie", "model.memory_dim": 8}, "model.settings.memory_dim"),
        ({"model.name": "tncn", "model.settings.width": 8}, "has no keys"),
        ({"model.name": "no_such_module:Model"}, "cannot find the module"),
        ({"model.name": "json:Model"}, "has no Model"),
    ],
)
def test_a_bad_setting_is_named(settings, words):
    with pytest.raises(UserError, match=words):
        load_config([], {"model.name": Sound} | settings)


def test_a_stored_run_imports_nothing_until_its_model_is_named_again(folder, shards):
    results = tncn_dist.train(shards, "run", model="mine:Popular", settings={"model.settings.width": 5})
    assert json.loads((folder / "run/run.json").read_text())["config"]["model"]["settings"] == {"width": 5}
    del sys.modules["mine"]
    openings = {
        "resume": lambda **model: tncn_dist.train(shards, "run", resume=True, **model),
        "evaluate": lambda **model: tncn_dist.evaluate("run", **model),
        "warm start": lambda **model: tncn_dist.train(shards, "next", init_from="run", **model),
        "load": lambda **model: tncn_dist.load("run", **model),
    }
    for opening in openings.values():
        with pytest.raises(UserError, match="name it again: --model mine:Popular"):
            opening()
    assert cli.main(["report", "run"]) == 0
    assert "mine" not in sys.modules

    opened = {name: opening(model="mine:Popular") for name, opening in openings.items()}
    assert opened["evaluate"]["test"] == opened["resume"]["test"] == results["test"]
    assert opened["warm start"]["config"]["model"]["settings"] == {"width": 5}
    assert opened["load"].top_k("n3", 4).num_rows == 4
    with pytest.raises(UserError, match=r"model\.settings\.width was 5 and is now 6"):
        openings["resume"](model="mine:Popular", settings={"model.settings.width": "6"})
    with pytest.raises(UserError, match="a run keeps its model"):
        openings["evaluate"](model=Sound)


def test_a_model_without_weights_reads_the_stream_once(shards, tmp_path):
    """A second epoch would validate on a history that holds the validation split."""
    results = tncn_dist.train(shards, tmp_path / "run", model=Weightless)
    assert [epoch["loss"] for epoch in results["epochs"]] == [None]


def test_a_misspelt_unvalidated_weight_is_refused(shards, tmp_path, monkeypatch):
    monkeypatch.setattr(Sound, "unvalidated_weights", lambda self: {"out.bias", "out.wieght"})
    with pytest.raises(UserError, match=r"names 'out\.wieght'"):
        tncn_dist.train(shards, tmp_path / "run", model=Sound)


@pytest.mark.ray
def test_rays_workers_find_a_module_of_the_current_folder(folder, shards):
    (folder / "mine.py").write_text(BLOCKS[0].replace("Popular(LinkModel)", "Popular(Base)").replace(
        "import LinkModel, Table", "import Table\nfrom sibling import Base"
    ))  # fmt: skip
    (folder / "sibling.py").write_text("from tncn_dist.nn import LinkModel as Base")
    one, two = (tncn_dist.train(shards, f"run{n}", model="mine:Popular", workers=n) for n in (0, 2))
    assert two["workers"] == 2 and two["epochs"][1]["loss"] == pytest.approx(one["epochs"][1]["loss"], 1e-4)


@pytest.mark.ray
@pytest.mark.slow
def test_a_class_of_a_script_reaches_rays_workers(folder, shards):
    call = f"import tncn_dist\ntncn_dist.train({shards!r}, 'run', model=Popular, workers=2)"
    (folder / "script.py").write_text(f"{BLOCKS[0]}\n{call}")
    subprocess.run([sys.executable, "script.py"], check=True)
    stored = json.loads((folder / "run/results.json").read_text())
    assert (stored["model"], stored["workers"]) == ("__main__:Popular", 2)
    assert tncn_dist.evaluate("run", model="mine:Popular")["test"] == stored["test"]


@pytest.mark.ray
@pytest.mark.slow
@pytest.mark.sample
def test_the_guides_commands_run_as_written(folder):
    (folder / "mine.py").write_text("\n".join(BLOCKS[:-1]))
    for line in "".join(re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL)).splitlines():
        program, *words = shlex.split(line)
        if program == "tncn":
            assert cli.main(words) == 0, line
        else:
            subprocess.run([sys.executable, *words], check=True)
