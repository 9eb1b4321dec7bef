import contextlib
import itertools
import json
from dataclasses import replace

import pytest
import torch

from launch.scaling import main
from tests.support import CPU, SMALL, new_trainer, on_workers, small_config
from tncn_dist import cli
from tncn_dist.data.shards import Shards
from tncn_dist.driver import launch, probe
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.engine.replica import Replica
from tncn_dist.errors import RunError, UserError
from tncn_dist.scaling import doctor, output, trials

SETTINGS = ["--set", *(f"{key}={value}" for key, value in SMALL.items()), "eval.batch_size=50"]
WORKLOAD = (
    "--batch-size 50 200 --weak-batch-size 40 --train-events 400 --eval-events 200 --warm-batches 1 "
    "--rounds 1"
)


def run_task(group, task, job):
    return task(job, group, DirectChannel())


@pytest.fixture
def command(shards, tmp_path, monkeypatch):
    """The script on plain Gloo processes. It returns the worker counts of its clusters and launches."""
    calls = []

    def cluster(resources):
        calls.append(("cluster", resources.workers))
        return contextlib.nullcontext()

    def on_processes(task, job, resources, listener, storage):
        calls.append(("launch", resources.workers))
        if resources.workers == 1:
            return run_task(Group(CPU), task, job)
        return on_workers(resources.workers, run_task, task, job)[0]

    def run(flags):
        main(["--data", shards, "--out", str(tmp_path), *WORKLOAD.split(), *SETTINGS, *flags.split()])
        return calls

    monkeypatch.setattr(launch, "cluster", cluster)
    monkeypatch.setattr(launch, "launch", on_processes)
    return run


def test_two_workers_against_one(command, tmp_path, capsys):
    assert command("--workers 2 1") == [("cluster", 2), ("launch", 1), ("launch", 2)]
    results = json.loads((tmp_path / "scaling.json").read_text())
    assert results["format_version"] == 1 and results["agrees"] is True
    assert [(r["test"], r["workers"], r["batch_size"], r["events"]) for r in results["rows"]] == [
        ("strong", 1, 50, 400),
        ("strong", 2, 50, 400),
        ("strong", 1, 200, 400),
        ("strong", 2, 200, 400),
        ("weak", 1, 40, 400),
        ("weak", 2, 80, 800),
        ("evaluation", 1, 50, 200),
        ("evaluation", 2, 50, 200),
    ]
    for one, two in zip(results["rows"][::2], results["rows"][1::2], strict=True):
        assert two["efficiency"] == pytest.approx(two["events_per_second"] / one["events_per_second"] / 2)
        assert one["bytes_exchanged"] == 0 < two["bytes_exchanged"]
        assert two.get("difference", 0) < 1e-5
    assert sorted(file.name for file in tmp_path.iterdir()) == ["scaling.json", "scaling.md", "scaling.png"]
    assert (tmp_path / "scaling.md").read_text() in capsys.readouterr().out
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_a_disagreement_is_stored_and_fails_the_command(command, tmp_path, monkeypatch):
    def on_processes(task, job, resources, listener, storage):
        rows = run_task(Group(CPU), task, job)
        for row in rows:
            row["workers"] = resources.workers
            if resources.workers == 4 and "loss" in row:
                row["loss"] *= 1.002 if row["batch_size"] == 200 else 1.0005
        return rows

    monkeypatch.setattr(launch, "launch", on_processes)
    monkeypatch.setattr(output, "plot", lambda results: b"")
    with pytest.raises(RunError, match=r"see 4 workers \(strong, batch 200\)\.$"):
        command("--workers 1 4 --weak-batch-size 0")
    assert json.loads((tmp_path / "scaling.json").read_text())["agrees"] is False


def test_counts_take_turns_the_median_counts_and_every_round_must_agree(command, tmp_path, monkeypatch):
    script = iter([(1, 100, 0.5), (2, 150, 0.5), (1, 50, 0.5), (2, 400, 0.6), (1, 80, 0.5), (2, 100, 0.5)])

    def on_processes(task, job, resources, listener, storage):
        workers, rate, mrr = next(script)
        assert resources.workers == workers
        training, evaluation = sorted(run_task(Group(CPU), task, job), key=lambda row: "mrr" in row)
        return [
            row | {"workers": workers, "events_per_second": rate}
            for row in (training, evaluation | {"mrr": mrr})
        ]

    monkeypatch.setattr(launch, "launch", on_processes)
    monkeypatch.setattr(output, "plot", lambda results: b"")
    with pytest.raises(RunError, match=r"see 2 workers \(evaluation\)\.$"):
        command("--workers 1 2 --batch-size 200 --weak-batch-size 0 --rounds 3")
    one, two, _, _ = json.loads((tmp_path / "scaling.json").read_text())["rows"]
    assert (one["events_per_second"], two["events_per_second"], two["speedup"]) == (80, 150, 1.875)
    assert two["speedup_by_round"] == [1.5, 8, 1.25]
    assert "1.25 to 8.00" in (tmp_path / "scaling.md").read_text()


def test_results_are_replaced_only_on_request(command, tmp_path, monkeypatch):
    monkeypatch.setattr(output, "plot", lambda results: b"")
    (tmp_path / "scaling.md").write_text("earlier")
    with pytest.raises(UserError, match="--overwrite"):
        command("--workers 1")
    assert (tmp_path / "scaling.md").read_text() == "earlier"
    command("--workers 1 --overwrite --history-events 1000 --batch-size 200 --weak-batch-size 0")
    table = (tmp_path / "scaling.md").read_text()
    assert "the first 1,000 of" in table and "no agreement to check" in table


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--gpus --workers is required"),
        ("--workers 1 1", "distinct"),
        ("--workers 0 1", "1 or more"),
        ("--workers 1 --batch-size 0", "--batch-size is 0"),
        ("--workers 1 --rounds 0", "--rounds is 0"),
        ("--workers 1 --batch-size 2000", "too few to time a batch of 2,000"),
        ("--workers 1 --model edgebank", "not trained"),
    ],
)
def test_mistakes_are_named(command, flags, message):
    with pytest.raises(UserError, match=message):
        command(flags)


def test_evaluation_sees_the_whole_training_split_and_leaves_out_the_warm_up(shards, monkeypatch):
    manifest, config, seen = Shards(shards).manifest, small_config({"eval.batch_size": 50}), []
    workload = trials.Workload((100,), 0, 300, 100, 0, 2)
    evaluation, training = trials.plan_trials(manifest, config, workload, [1])[1]
    assert manifest.train_end - 100 < training.history + 500 <= manifest.train_end
    monkeypatch.setattr(trials, "SKIM_BATCH", 900)
    monkeypatch.setattr(Replica, "observe", lambda replica, events: seen.extend(events.index))
    (row,) = trials.measure([evaluation], trials.Job(shards, "", config), Group(CPU), DirectChannel())
    assert seen == list(range(manifest.train_end)) and row["events"] == 100


def test_large_batches_are_timed_for_enough_steps(shards):
    manifest = replace(
        Shards(shards).manifest, train_end=31_000_000, val_end=37_000_000, num_events=44_000_000
    )
    planned = trials.plan_trials(manifest, small_config(), trials.Workload((200, 12_800, 51_200)), [1, 8])
    evaluation, *training = planned[8]
    assert [trial.timed for trial in training] == [320, 100, 100, 100]
    assert evaluation.timed >= output.FEW_STEPS * small_config().engine.eval_batches


@pytest.mark.parametrize("eval_batches", [2, 128])
def test_static_steps_are_timed_on_the_events_of_compact_ones(shards, eval_batches):
    def row(settings):
        job = trials.Job(shards, "", small_config({"eval.batch_size": 50} | settings))
        return trials.measure([trials.Trial("evaluation", 50, 2000, 3, 4)], job, Group(CPU), DirectChannel())[
            0
        ]

    static, compact = row({"engine.shapes": "fixed", "engine.eval_batches": eval_batches}), row({})
    assert (static["step"], static["events"], static["steps"]) == ("eager", 200, -(-4 // eval_batches))
    assert static["mrr"] == pytest.approx(compact["mrr"], abs=1e-6)


def test_doctor_compares_the_forms_and_leaves_nothing(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(probe, "probe", lambda resources, display: [])
    words = [
        "doctor",
        "--workers=1",
        "--model=tgn",
        "--steps=2",
        "--batch-size=100",
        f"--scratch={tmp_path}",
        *SETTINGS,
    ]
    assert cli.main(words) == 0
    printed = capsys.readouterr().out
    rows = [[cell.strip() for cell in line.split("|")[1:4]] for line in printed.splitlines() if "|" in line]
    tests = itertools.product(("training", "evaluation"), "1", ("eager", "captured"))
    assert rows[2:] == [list(row) for row in tests]
    assert "All agree" in printed and not list(tmp_path.iterdir())


def test_doctor_names_a_disagreement_and_a_step_that_was_not_captured():
    rows = [
        {"workers": workers, "step": step, "events_per_second": 1.0, key: value}
        for workers, step, value in [
            (1, "eager", 0.5),
            (1, "captured", 0.5),
            (8, "eager", 0.5),
            (8, "eager", 0.502),
        ]
        for key in ("loss", "mrr")
    ]
    assert doctor.disagreements(rows) == ["training on 8 with the eager step"]
    findings = "\n".join(doctor.findings(rows))
    assert "could not be captured" in findings and "All agree" not in findings


def test_skimming_leaves_the_tables_that_training_leaves(shards):
    config = small_config({"model.name": "tncn-plus", "train.lr": 1e-30})
    replica = Replica(shards, config, Group(CPU))
    trainer = new_trainer(config, replica.shards.info)
    for step, events in enumerate(replica.shards.events(range(600), 200)):
        trainer.step(events, 1, step)
        replica.observe(events)
    torch.testing.assert_close(replica.history.state_dict(), trainer.history.state_dict())
    torch.testing.assert_close(replica.trainer.tables.state_dict(), trainer.tables.state_dict())
