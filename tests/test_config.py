import dataclasses
import subprocess
import sys

import pytest

from tests.support import ROOT
from tncn_dist import UserError, cli
from tncn_dist.config.fields import Config
from tncn_dist.config.loading import CONFIGS, KEYS, config_from_dict, dataset_names, load_config
from tncn_dist.engine.optimizer import learning_rate


def test_later_layers_win(tmp_path):
    file = tmp_path / "mine.yaml"
    file.write_text("train: {epochs: 7, lr: 1e-2}\nfor_model:\n  tgn: {train.epochs: 8}\n")
    files = [CONFIGS / "wiki.yaml", file]
    assert load_config(files).train.epochs == 7
    assert load_config(files).model.neighbors == 15
    assert load_config(files, {"model.name": "tgn"}).train.epochs == 8
    assert load_config(files, {"model.name": "tgn", "train.epochs": "9"}).train.epochs == 9
    assert load_config(files, {"model.name": "tncn-plus"}).train.lr == 0.01


@pytest.mark.parametrize("model", ["tncn", "tncn-plus", "tgn", "edgebank"])
def test_every_data_set_has_a_config_that_loads_and_survives_storing(model):
    from data_prep.tgb_data.catalogue import LAYOUTS

    assert dataset_names() == sorted(LAYOUTS)
    for name in LAYOUTS:
        config = load_config([CONFIGS / f"{name}.yaml"], {"model.name": model})
        assert config_from_dict(dataclasses.asdict(config)) == config


def test_the_defaults_are_the_papers():
    config = load_config()
    assert config == Config()
    assert (config.model.cn_hops, config.model.neighbors, config.model.memory_dim) == ("0-1", 10, 100)
    assert (config.train.batch_size, config.protocol, learning_rate(config.train, 0, 10)) == (
        200,
        "official",
        1e-4,
    )


@pytest.mark.parametrize("name", ["comment", "coin", "flight"])
def test_the_large_streams_get_a_recipe_unless_the_batch_is_the_papers(name):
    def train(**settings):
        return load_config([CONFIGS / f"{name}.yaml"], {"train": settings}).train

    assert (train().batch_size, train().loss, train().schedule) == (25_600, "softmax", "cosine")
    assert train(batch_size=3200, lr=1.0) == dataclasses.replace(train(), batch_size=3200, lr=1.0)
    epochs, patience = (3, 2) if name == "comment" else (5, 3)
    assert train(batch_size=200) == dataclasses.replace(Config().train, epochs=epochs, patience=patience)


def test_the_rate_scales_with_the_batch_warms_up_and_decays():
    settings = {"batch_size": 3200, "lr": 1.0, "warmup_steps": 3, "schedule": "cosine", "epochs": 2}
    rates = [
        learning_rate(load_config([], {"train": settings}).train, step, 500) for step in (0, 3, 500, 999)
    ]
    assert rates == pytest.approx([1, 4, 2, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("train.epoch", 3, "did you mean 'train.epochs'"),
        ("lr", 3, "did you mean 'train.lr'"),
        ("model.neighbours", 3, "did you mean 'model.neighbors'"),
        ("train.epochs", "2.5", "whole number"),
        ("train.batch_size", 0, "above 0"),
        ("train.lr", "nan", "finite"),
        ("model.name", "gcn", "choose from tncn"),
        ("model.cn_hops", "0-4", "up to 3"),
        ("model.heads", 3, "multiple of"),
        ("eval.test", "maybe", "true or false"),
    ],
)
def test_a_bad_setting_is_named(key, value, message):
    with pytest.raises(UserError, match=message):
        load_config([], {key: value})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train", "--data SHARDS or --dataset"),
        ("train --data nowhere", "holds no manifest.json"),
        ("train --dataset coment", "choose from"),
        ("train --data x --gpus 1 --workers 1", "not both"),
        ("train --data x --epochs many", "train.epochs"),
        ("train --data x --set epochs", "key=value"),
        ("train --data x --config nothing.yaml", "cannot read"),
        ("predict --run nowhere --source a", "is not a run"),
        ("fit", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_help_loads_no_heavy_library():
    code = "import sys; from tncn_dist import cli; cli.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert not {"torch", "ray", "numpy", "pyarrow", "pandas"} & set(loaded.stdout.split())


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    assert [key for key in KEYS if f"| `{key}` |" not in manual] == []
