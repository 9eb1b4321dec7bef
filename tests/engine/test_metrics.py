import numpy as np
import pytest
import torch
from sklearn.metrics import average_precision_score, roc_auc_score
from tgb.linkproppred.evaluate import Evaluator

from tncn_dist.engine import metrics


def ours(scores, real):
    sums = metrics.rank_sums(metrics.ranks(scores, real), torch.ones(len(scores), 1, dtype=torch.bool))
    return metrics.rank_metrics(*sums[0].tolist())


@pytest.mark.parametrize("levels", [2, 5, 1000])
def test_mrr_and_hits_equal_tgb_on_ragged_lists_with_ties(levels):
    rng = np.random.default_rng(levels)
    scores, lengths = rng.integers(0, levels, (200, 31)).astype("f"), rng.integers(1, 31, 200)
    real = np.arange(30) < lengths[:, None]
    scores[:, 1:][~real] = 1e9  # padding that would win if it counted
    tgb = Evaluator("tgbl-comment")
    each = [
        tgb.eval({"y_pred_pos": row[:1], "y_pred_neg": row[1 : 1 + n], "eval_metric": ["mrr"]})
        for row, n in zip(scores, lengths, strict=True)
    ]
    found = ours(torch.tensor(scores), torch.tensor(real))
    for key in ("mrr", "hits@10"):
        assert found[key] == pytest.approx(np.mean([one[key] for one in each]), abs=1e-6)


def test_logits_of_30_and_40_rank_differently():
    real = torch.tensor([[True]])
    assert ours(torch.tensor([[40.0, 30.0]]), real)["mrr"] == 1
    assert ours(torch.tensor([[30.0, 40.0]]), real)["mrr"] == 0.5


@pytest.mark.parametrize("levels", [2, 10, 10**6])
def test_ap_and_auc_equal_scikit_learn(levels):
    scores = np.random.default_rng(0).integers(0, levels, (450, 2)) + np.array([levels // 3, 0])
    groups = [(np.repeat([1, 0], len(part)), part.T.ravel()) for part in np.split(scores, [200, 400])]
    found = metrics.classification_metrics(scores, 200)
    assert found["ap"] == pytest.approx(np.mean([average_precision_score(*group) for group in groups]))
    assert found["auc"] == pytest.approx(np.mean([roc_auc_score(*group) for group in groups]))
