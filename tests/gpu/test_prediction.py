"""A model that is loaded on a GPU answers as it does on a CPU."""

import numpy as np
import pyarrow as pa
import pytest

import tncn_dist
from tests.support import SMALL
from tncn_dist.predict import search

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("model", ["tncn", "tncn-plus"])
def test_scores_lists_and_embeddings_follow_newer_events(shards, tmp_path, model, monkeypatch):
    monkeypatch.setattr(search, "SHORTLIST", 60)  # so that the searches for large graphs run
    tncn_dist.train(shards, tmp_path / "run", model=model, settings=SMALL | {"train.epochs": 1}, quiet=True)
    newer = pa.table(
        {"src": ["n1", "new"], "dst": ["n2", "n1"], "time": [9000, 9001], "x0": [0, 1], "x1": [1, 0]}
    )

    def answers(predictor):
        lists = (predictor.top_k(["n1", "n7"], 3, approximate=roughly) for roughly in (False, True))
        embeddings = predictor.embeddings(["n1", "n2"])["embedding"].to_pylist()
        return np.r_[predictor.score("n1", ["n2", "n9"]), *(each["score"] for each in lists), *embeddings]

    on_cpu, on_gpu = (tncn_dist.load(tmp_path / "run", device=device) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(before := answers(on_gpu), answers(on_cpu), atol=1e-4)
    for predictor in (on_cpu, on_gpu):
        predictor.observe(newer, unknown="new")
    np.testing.assert_allclose(after := answers(on_gpu), answers(on_cpu), atol=1e-4)
    assert not np.allclose(before, after, atol=1e-4)
    on_gpu.save(tmp_path / "saved")
    np.testing.assert_allclose(answers(tncn_dist.load(tmp_path / "saved")), after, atol=1e-4)
