import numpy as np
import pytest
import torch

import tncn_dist
from tests.support import CPU, SMALL, info_of, small_config
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import TrainingSplit
from tncn_dist.engine.group import Group
from tncn_dist.engine.negatives import uniform_negatives
from tncn_dist.engine.replica import Replica


def whole(shards):
    stream = Shards(shards)
    later = range(stream.manifest.train_end, stream.manifest.num_events)
    return (
        stream,
        next(stream.events(range(later.stop), later.stop)),
        next(stream.negatives(later, len(later))),
    )


@pytest.mark.parametrize("protocol", ["official", "ns"])
def test_a_run_equals_the_protocol_followed_event_by_event(shards, tmp_path, protocol):
    stream, events, negatives = whole(shards)
    src, dst, t, train_end = (
        events.src.tolist(),
        events.dst.tolist(),
        events.t.tolist(),
        stream.manifest.train_end,
    )
    results = tncn_dist.train(
        shards, tmp_path / "run", settings={"model.name": "recency", "protocol": protocol}, quiet=True
    )
    trained_pairs = set(zip(src[:train_end], dst[:train_end], strict=True))
    for split in ("val", "test"):
        span, reciprocal, seen_pair = stream.manifest.split(split), [], []
        for i in span:
            visible = span.start + (i - span.start) // 200 * 200
            visible = max(visible, t.index(t[i])) if protocol == "ns" else visible
            of_dst = dict(zip(dst[:visible], t, strict=False))
            of_pair = {dst[j]: t[j] for j in range(visible) if src[j] == src[i]}
            true, *false = (
                (of_pair.get(v, -1), of_dst.get(v, -1)) for v in [dst[i], *negatives[i - train_end].as_py()]
            )
            reciprocal.append(1 / (1 + sum((key > true) + (key == true) / 2 for key in false)))
            seen_pair.append((src[i], dst[i]) in trained_pairs)
        assert results[split]["mrr"] == pytest.approx(np.mean(reciprocal))
        assert results[split]["seen_pairs"]["mrr"] == pytest.approx(np.mean(reciprocal, where=seen_pair))
        assert results[split]["new_pairs"]["events"] == seen_pair.count(False)
    assert (results["protocol"], results["eval_batch_size"]) == (protocol, 200)


def test_the_training_batch_does_not_change_the_evaluation_batch(shards):
    replica = Replica(shards, small_config({"train.batch_size": 64}), Group(CPU))
    sizes = [len(events) for events, _ in replica.evaluator("test").batches()]
    assert sizes[:-1] == [200, 200]


def test_evaluation_changes_no_weight(shards):
    replica = Replica(shards, small_config({"model.name": "tncn-plus"}), Group(CPU))
    before, evaluator = replica.trainer.optimizer.weights.clone(), replica.evaluator("val")
    for batch in evaluator.batches():
        evaluator.step(*batch)
    assert replica.history.memory.vectors.any()
    assert torch.equal(replica.trainer.optimizer.weights, before)


def test_held_out_nodes_stay_out_of_training_and_count_as_unseen(shards, tmp_path):
    stream, events, _ = whole(shards)
    split = TrainingSplit(stream, 0.1)
    trained = np.concatenate([np.r_[batch.src, batch.dst] for batch in split.batches(100)])
    held = np.flatnonzero(split.held_out)
    assert len(held) == stream.manifest.num_nodes // 10
    assert not np.isin(trained, held).any()
    test = events[stream.manifest.val_end :]
    unseen = ~(np.isin(test.src, trained) & np.isin(test.dst, trained))
    settings = SMALL | {"train.holdout": 0.1, "eval.metric": "ap", "train.epochs": 1}
    results = tncn_dist.train(shards, tmp_path / "run", settings=settings, quiet=True)["test"]
    assert results["unseen_nodes"]["events"] == unseen.sum() > 0
    assert results["seen_nodes"]["events"] == (~unseen).sum()
    assert 0.5 < results["ap"] <= 1


def test_uniform_negatives_cover_the_other_destinations_evenly():
    drawn = uniform_negatives(info_of(11), torch.full((5000,), 4), torch.arange(5000), 4, salt=3)
    counts = drawn.view(-1).bincount()
    assert counts[4] == 0 and len(counts) == 11
    assert (counts[counts > 0] - 2000).abs().max() < 150
    assert (drawn[:, 0] == drawn[:, 1]).float().mean() == pytest.approx(0.1, abs=0.02)
