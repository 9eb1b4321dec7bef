"""`check` passes the shipped models, and catches each kind of broken one."""

import pytest

import tncn_dist
from tests.extending import models
from tests.support import SMALL
from tncn_dist import UserError
from tncn_dist.config.loading import load_config
from tncn_dist.conformance import run

NARROW = {"model.settings": {"memory_dim": 8, "time_dim": 4}}
SHIPPED = {
    "dyrep": NARROW,
    "jodie": NARROW,
    "examples.graphmixer:GraphMixer": {"model.settings": {"time_dim": 4, "width": 8}},
    **dict.fromkeys(["tncn", "tncn-plus", "tncn_dist.nn:TNCN", "recency", "edgebank"], SMALL),
    **{f"tgn {kind}": SMALL | {"model.heuristic": kind} for kind in ("cn", "ra", "aa", "ppr", "elph")},
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "dyrep" else [pytest.mark.slow, pytest.mark.sample])
        for name in SHIPPED
    ],
)
def test_a_shipped_model_passes_every_check(name):
    outcomes = tncn_dist.check(name.split()[0], settings=SHIPPED[name])
    assert "static step" in outcomes and set(outcomes.values()) == {"passed"}


def test_a_claim_that_is_not_made_is_not_checked(capsys):
    outcomes = tncn_dist.check(models.Sound)
    assert outcomes.pop("static step").startswith("skipped") and set(outcomes.values()) == {"passed"}
    assert "pair purity" in capsys.readouterr().out


@pytest.mark.parametrize(("check", "words", "model"), models.UNSOUND, ids=[c[1] for c in models.UNSOUND])
def test_a_broken_model_fails_its_check(check, words, model):
    with pytest.raises(UserError, match=f"\n  {check}: it [^\n]*{words}"):
        run.check_model(load_config([], {"model.name": model}), None, print, only=[check])


def test_a_weight_without_a_gradient_is_named(shards, tmp_path, capsys):
    with pytest.raises(UserError, match=r"gradients: it gives no gradient to spare\.weight"):
        tncn_dist.check(models.HALF_TRAINED)
    tncn_dist.train(shards, tmp_path / "run", model=models.HALF_TRAINED)
    assert "no gradient to spare.weight" in "".join(capsys.readouterr())


@pytest.mark.parametrize("words", models.UNTRAINABLE)
def test_a_class_that_cannot_be_trained_is_refused_before_anything_starts(words, shards, tmp_path):
    model = models.UNTRAINABLE[words]
    with pytest.raises(UserError, match=words) as refusal:
        tncn_dist.train(shards, tmp_path / "run", model=model, workers=2)
    assert model.__name__ in str(refusal.value) and not (tmp_path / "run").exists()
