"""When checkpoints are written, which are kept, and which state the test starts from."""

import pytest
import torch

from tests.faults.support import (
    Recorder,
    assert_same,
    checkpoints_of,
    job_of,
    train_on,
    train_until,
    undisturbed,
)
from tests.support import CPU
from tncn_dist.data.storage import Folder
from tncn_dist.engine import loop
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.group import Group
from tncn_dist.runs.tensor_file import TensorFile, prefixed


def test_minutes_give_checkpoints_inside_an_epoch(shards, tmp_path):
    def phases(minutes):
        settings = {"faults.checkpoint_steps": 0, "faults.checkpoint_minutes": minutes, "train.epochs": 1}
        channel = Recorder()
        loop.train(job_of(shards, tmp_path / str(minutes), settings), Group(CPU), channel)
        return {(record["epoch"], record["phase"]) for record in channel.of("checkpoint")}

    assert phases(0) == phases(10) == {(2, "train")}
    assert phases(1e-9) == {(1, "train"), (1, "val"), (2, "train"), (2, "test")}


def test_only_the_last_few_are_kept(shards, tmp_path):
    train_until(job_of(shards, tmp_path, {"faults.keep_checkpoints": 2, "train.epochs": 3}), 3, "val")
    serials = [int(file.parent.name[-6:]) for file in checkpoints_of(tmp_path)]
    assert serials == [10, 13, 14]  # the end of epoch 2, and the last two


def test_checkpoint_after_the_last_batch_of_a_pass(shards, tmp_path):
    settings = {"faults.checkpoint_steps": 5, "faults.keep_checkpoints": 99}
    train_until(job_of(shards, tmp_path, settings), 2, "val")
    for file in checkpoints_of(tmp_path)[3:]:
        file.unlink()
    results = train_on(1, job_of(shards, tmp_path, settings))
    assert [(record["phase"], record["batches"]) for record in results["resumed"]] == [("val", 5)]
    assert_same(results, undisturbed(1, shards))


def test_a_finished_run_keeps_only_what_more_epochs_would_start_from(shards, tmp_path):
    best = train_on(1, job_of(shards, tmp_path, {"train.epochs": 3}))["best_epoch"]
    snapshots = sorted(file.name for file in tmp_path.glob("checkpoints/*.tensors"))
    assert snapshots == [f"epoch-{best:04d}-{stage}.tensors" for stage in ("trained", "validated")]
    assert len(checkpoints_of(tmp_path)) == 1
    longer = {"train.epochs": 4}
    assert_same(train_on(1, job_of(shards, tmp_path, longer)), undisturbed(1, shards, longer))


def test_untrained_rule_resumes(shards, tmp_path):
    settings = {"model.name": "recency"}
    train_until(job_of(shards, tmp_path, settings), 1, "val")
    results = train_on(1, job_of(shards, tmp_path, settings))
    assert results["resumed"][0]["phase"] == "val"
    assert_same(results, undisturbed(1, shards, settings))


def test_test_starts_from_the_state_of_the_best_epoch(shards, tmp_path, monkeypatch):
    """Validation is made to peak at epoch 2, and the run is stopped and resumed in between."""
    scores, validated, tested = iter([0.1, 0.9, 0.5, 0.4]), [], []
    step, result = Evaluator.step, Evaluator.result

    def state(evaluator):
        live = prefixed(model=evaluator.model.state_dict(), history=evaluator.history.state_dict())
        return {name: tensor.clone() for name, tensor in live.items()}

    def is_test(evaluator):
        return evaluator.span == evaluator.shards.manifest.split("test")

    def watched_step(self, *args):
        if is_test(self) and not tested:
            tested.append(state(self))
        return step(self, *args)

    def scripted_result(self, sums):
        if is_test(self):
            return result(self, sums)
        validated.append(state(self))
        return result(self, sums) | {"mrr": next(scores)}

    monkeypatch.setattr(Evaluator, "step", watched_step)
    monkeypatch.setattr(Evaluator, "result", scripted_result)
    job = job_of(shards, tmp_path, {"train.epochs": 9, "train.patience": 2})
    train_until(job, 4, "train")
    results = train_on(1, job)

    assert (results["best_epoch"], len(results["epochs"]), results["val"]["mrr"]) == (2, 4, 0.9)
    torch.testing.assert_close(tested[0], validated[1], rtol=0, atol=0)
    assert not torch.equal(*(validated[i]["history.memory.vectors"] for i in (1, 3)))


@pytest.mark.parametrize("stops", [False, True])
def test_the_next_link_head_does_not_go_back_to_the_best_epoch(shards, tmp_path, monkeypatch, stops):
    scores, weights, result = iter([0.9, 0.1, 0]), [], Evaluator.result

    def scripted(self, sums):
        weights.append({name: x.clone() for name, x in prefixed(model=self.model.state_dict()).items()})
        return result(self, sums) | {"mrr": next(scores)}

    monkeypatch.setattr(Evaluator, "result", scripted)
    job = job_of(shards, tmp_path, {"model.name": "tncn-plus"})
    if stops:
        train_until(job, 3, "test")
    assert train_on(1, job)["best_epoch"] == 1
    best, last, _ = weights
    assert not any(best[name].equal(last[name]) for name in ("model.next_link.out", "model.head.out.weight"))
    expected = {name: last[name] if "next_link" in name else best[name] for name in best}
    for name in ("trained.tensors", "final.tensors"):
        stored = {key: torch.empty_like(tensor) for key, tensor in expected.items()}
        TensorFile(Folder.at(tmp_path / "model"), name).read_into(stored)
        torch.testing.assert_close(stored, expected, rtol=0, atol=0)
    early = TensorFile(Folder.at(tmp_path / "checkpoints"), "epoch-0001-trained.tensors").entries
    mixed = TensorFile(Folder.at(tmp_path / "model"), "trained.tensors").entries
    assert {key for key in early if early[key] != mixed[key]} == {key for key in best if "next_link" in key}
