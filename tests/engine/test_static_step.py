"""The static step equals the compact one, its replay equals its eager run, and a bad replay does no harm."""

import itertools
from unittest import mock

import pytest
import torch

import tncn_dist
from tests.support import CPU, SMALL, make_shards, on_workers, random_events, small_config
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.static import program
from tncn_dist.state.history import History

MODELS = {
    "0-1": {},
    "0-2": {"model.cn_hops": "0-2"},
    "few nodes": {"train.uniform_negatives": 3},
    "plus": {"model.name": "tncn-plus", "train.history_every": 5},
}
SIZES = {"train.batch_size": 14, "eval.batch_size": 2, "engine.eval_batches": 4}
QUICK = [("plus", "official", 1)]
EAGER, CAPTURED = {"engine.shapes": "fixed"}, {"engine.capture": True}


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    """About 700 training events and 150 in each other split. A sixth of the end points are one hub."""
    return make_shards(tmp_path_factory.mktemp("static") / "shards", random_events(3, 990, 40))


def two_epochs(group, shards, settings, steps=None):
    """Every step's outcome, the state after each pass, how the steps ran, and the warnings."""
    warned, seen = [], {}
    replica = Replica(shards, small_config(SIZES | settings), group, warn=warned.append)
    step = itertools.count()
    for epoch in (1, 2):
        replica.history.reset()
        for events in itertools.islice(replica.training.batches(replica.config.train.batch_size), steps):
            loss = replica.trainer.step(events, epoch, number := next(step))
            group.sum_(loss)
            seen[f"loss {number}"] = loss
        replica.model.finish_epoch(replica.history)
        evaluator = replica.evaluator("val")
        sums = torch.zeros(evaluator.SUMS, dtype=torch.int64)
        for batch in itertools.islice(evaluator.batches(), steps and steps * 4 // evaluator.batches_a_step):
            if (outcome := evaluator.step(*batch)) is not None:
                sums += outcome[0]
        group.sum_(sums)
        state = replica.snapshot() | replica.trainer.tables.state_dict() | {"ranks": sums}
        seen |= {f"{name} {epoch}": tensor.clone() for name, tensor in state.items()}
    return seen, replica.step_forms(), warned


def eager_and_captured(group, shards, settings):
    return [two_epochs(group, shards, settings | form) for form in (EAGER, CAPTURED)]


@pytest.mark.parametrize(
    ("model", "protocol", "workers"),
    [
        pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.slow, pytest.mark.sample])
        for case in itertools.product(MODELS, ("official", "ns"), (1, 3))
    ],
)
def test_a_replay_has_the_bits_of_the_eager_step(stream, model, protocol, workers):
    settings = MODELS[model] | {"protocol": protocol}
    outcomes = on_workers(workers, eager_and_captured, stream, settings)
    for (eager, _, _), (replayed, forms, warned) in outcomes:
        assert (forms, warned) == ({"train": "captured", "eval": "captured"}, [])
        assert "loss 99" in eager and eager["ranks 1"][0] > 100
        torch.testing.assert_close(replayed, eager, rtol=0, atol=0)
        torch.testing.assert_close(replayed, outcomes[0][1][0], rtol=0, atol=0)


def test_the_stream_ends_in_short_steps(stream):
    manifest = Replica(stream, small_config(), Group(CPU)).shards.manifest
    assert len(manifest.split("train")) % 14 and len(manifest.split("val")) % 8


@pytest.mark.parametrize("protocol", ["official", "ns"])
@pytest.mark.parametrize(
    "settings", [*MODELS.values(), {"model.name": "tgn", "model.heuristic": "ra", "model.learn_time": True}]
)
def test_static_steps_give_the_losses_tables_and_ranks_of_compact_ones(stream, settings, protocol):
    settings = settings | {"protocol": protocol}
    compact, static = (two_epochs(Group(CPU), stream, settings | form, 5)[0] for form in ({}, EAGER))
    torch.testing.assert_close(static, compact, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"model.name": "recency"},
        {"model.name": "edgebank", "model.edgebank_window": 0.1, "protocol": "ns"},
        {"model.name": "tncn-plus", "eval.uniform_negatives": 50},
        {"model.cn_hops": "0,3 2,3", "eval.metric": "ap"},
    ],
)
def test_many_batches_a_step_give_the_figures_of_one(stream, settings):
    found = []
    for form in ({}, EAGER | {"engine.eval_batches": 8}):
        replica = Replica(stream, small_config(settings | form | {"eval.batch_size": 16}), Group(CPU), False)
        for events in replica.training.batches(400):
            replica.observe(events)
        evaluator = replica.evaluator("val")
        sums = sum(evaluator.step(*batch)[0] for batch in evaluator.batches())
        found.append((evaluator.result(sums.tolist()), replica.snapshot()))
    assert evaluator.batches_a_step > 1
    assert found[0][0] == found[1][0]
    if "pairs" in replica.history.tables:  # pairs that come together may take each other's slots
        found = [(None, {k: v for k, v in state.items() if ".pairs." not in k}) for _, state in found]
    torch.testing.assert_close(found[1][1], found[0][1], rtol=1e-4, atol=1e-5)


def sabotaged(group, shards, fault):
    """Only the last worker's capture is at fault."""

    def capture(step, group, stream):
        if group.rank < group.size - 1:
            return step
        if fault == "error":
            with group.muted():
                step()
            raise RuntimeError("operation not permitted when stream is capturing")
        replays, trainer = itertools.count(), step.func.__self__

        def replay():
            if fault == "stale rate" and next(replays):
                rate = trainer.inputs["scalars"][1:]
                wanted, rate[0] = rate.clone(), 0
                results = step()
                rate.copy_(wanted)
                return results
            results = step()
            if fault == "stray write":
                trainer.history.neighbors.times[39, 3] += 1
            return results

        return replay

    with mock.patch.object(program, "capture", capture):
        return two_epochs(group, shards, CAPTURED, 4), two_epochs(group, shards, EAGER, 4)


def every_fault(group, shards):
    return {fault: sabotaged(group, shards, fault) for fault in ("error", "stale rate", "stray write")}


def test_all_workers_fall_back_together_with_one_warning_and_the_state_intact(stream):
    causes = {"error": "not permitted", "stale rate": "adam.weights", "stray write": "neighbors.times"}
    for outcomes in on_workers(2, every_fault, stream):
        for fault, ((seen, forms, warned), (expected, _, _)) in outcomes.items():
            assert forms == {"train": "eager", "eval": "eager"}
            assert len(warned) == 1 and "worker 1" in warned[0] and causes[fault] in warned[0]
            torch.testing.assert_close(seen, expected, rtol=0, atol=0)


def test_compiling_is_announced_and_a_step_that_was_not_compiled_is_not_called_fused(stream, monkeypatch):
    said = []
    monkeypatch.setattr(torch, "compile", lambda method, **options: said.append("compile") or method)
    replica = Replica(stream, small_config(SIZES | {"engine.compile": True}), Group(CPU), note=said.append)
    for step, events in enumerate(itertools.islice(replica.training.batches(14), 4)):
        replica.trainer.step(events, 1, step)
    assert said[0].startswith("compiling a step") and set(said[1:]) == {"compile"}
    assert replica.step_forms() == {"train": "eager", "eval": "eager"}


def test_a_failed_capture_is_not_tried_again_where_nothing_was_compiled(stream, monkeypatch):
    on_a_gpu = program.wanted_forms(small_config().engine, on_cuda=True, can_compile=True)
    monkeypatch.setattr(program, "wanted_forms", lambda *_: on_a_gpu)
    monkeypatch.setattr(torch, "compile", lambda method, **options: method)
    monkeypatch.setattr(program, "capture", mock.Mock(side_effect=[RuntimeError("no room"), SystemExit]))
    _, forms, (warning,) = two_epochs(Group(CPU), stream, EAGER, 3)
    assert forms == {"train": "eager", "eval": "eager"} and "no room" in warning


def test_a_step_that_cannot_be_checked_for_lack_of_memory_stays_eager(stream, monkeypatch):
    monkeypatch.setattr(program, "free_on_host", lambda: 1000)
    _, forms, (warning,) = two_epochs(Group(CPU), stream, CAPTURED, 3)
    assert forms == {"train": "eager", "eval": "eager"} and "no memory is left for the copy" in warning


@pytest.mark.parametrize("model", ["0-1", "plus"])
def test_a_split_that_is_not_scored_is_taken_in_by_static_steps(stream, tmp_path, model):
    def final_model(name, settings):
        settings = (
            SMALL | SIZES | EAGER | MODELS[model] | {"train.epochs": 1, "train.batch_size": 200} | settings
        )
        with mock.patch.object(History, "open", autospec=True, side_effect=History.open) as opened:
            tncn_dist.train(stream, tmp_path / name, settings=settings, quiet=True)
        return opened.call_count, tncn_dist.load(tmp_path / name)._state.history.state_dict()

    (steps, scored), (unscored_steps, unscored) = final_model("a", {}), final_model("b", {"eval.test": False})
    assert unscored_steps == steps
    torch.testing.assert_close(unscored, scored)


def test_capture_that_cannot_apply_is_not_ignored_in_silence(stream):
    with pytest.warns(UserWarning, match="engine.shapes is compact"):
        Replica(stream, small_config(CAPTURED | {"engine.shapes": "compact"}), Group(CPU))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["0-2", pytest.param("few nodes", marks=pytest.mark.sample), "plus"])
def test_fused_steps_pass_their_trials_and_equal_eager_ones(stream, model):
    eager, (fused, forms, warned) = (
        two_epochs(Group(CPU), stream, MODELS[model] | form, 5) for form in (EAGER, {"engine.compile": True})
    )
    assert (forms, warned) == ({"train": "fused", "eval": "fused"}, [])
    torch.testing.assert_close(fused, eager[0], rtol=1e-3, atol=1e-4)
