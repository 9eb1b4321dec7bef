"""v2/saved-model is v1/tncn-plus after 40 events from one source to new nodes. It must open for ever."""

import json
from pathlib import Path

import pytest

import tncn_dist

HERE = Path(__file__).parent / "v2"


def test_a_saved_model_keeps_its_scores_and_its_pairs():
    model, expected = (
        tncn_dist.load(HERE / "saved-model"),
        json.loads((HERE / "saved-model.json").read_text()),
    )
    assert model.score("n1", list(expected)) == pytest.approx(list(expected.values()), abs=1e-5)
    assert model.top_k("n1", candidates=["new 0", "new 39"], exclude_past=True).num_rows == 0
    assert model.top_k("n2", candidates=["new 0", "new 39"], exclude_past=True).num_rows == 2
