"""The rules for starting, continuing and evaluating a run in a folder."""

import json
import os
import shutil
import signal
import statistics
from functools import partial

import pytest

import tncn_dist
from tests.faults.support import SETTINGS, assert_same, job_of, log_of, undisturbed
from tests.support import make_shards, on_workers, random_events
from tncn_dist.config import loading
from tncn_dist.data.storage import Folder
from tncn_dist.driver import launch, paths, plan
from tncn_dist.driver.plan import make_plan
from tncn_dist.engine import loop
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.errors import Interrupted, UserError
from tncn_dist.runs.display import Display, progress_line
from tncn_dist.runs.folder import locked


def train(data, out, settings=None, **options):
    return tncn_dist.train(data, out, settings=SETTINGS | (settings or {}), quiet=True, **options)


def resume(out, settings=None, **options):
    return tncn_dist.train(out=out, settings=settings, resume=True, quiet=True, **options)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def signal_at(monkeypatch, number, **fields):
    """Signal this process once, when a record with these fields is shown."""
    show, waiting = Display.show, [number]

    def show_and_signal(self, record):
        show(self, record)
        if waiting and fields.items() <= record.items():
            os.kill(os.getpid(), waiting.pop())

    monkeypatch.setattr(Display, "show", show_and_signal)


@pytest.fixture(scope="module")
def finished(shards, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished") / "run"
    train(shards, out)
    return out


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "is not empty: add --resume"),
        ({"seeds": [0, 1]}, "is not empty: add --resume"),
        ({"resume": True, "seeds": [0, 1]}, "holds a single run"),
        ({"resume": True, "settings": {"model.neighbors": 5}}, "model.neighbors was 4 and is now 5"),
        ({"resume": True, "settings": {"train.batch_size": 9}}, "train.batch_size was 200 and is now 9"),
        ({"resume": True, "settings": {"seed": 1}}, "seed was 0 and is now 1"),
    ],
)
def test_refusal_comes_before_any_cluster_and_changes_nothing(shards, run, monkeypatch, options, message):
    monkeypatch.delattr(launch, "cluster")
    before = contents(run)
    with pytest.raises(UserError, match=message):
        train(shards, run, **options)
    assert contents(run) == before


def test_other_data_is_refused_and_moved_data_is_not(shards, run, tmp_path):
    other = make_shards(tmp_path / "other", random_events(1, 2000, 120))
    with pytest.raises(UserError, match=r"other data: .* 3,000 events.*, not .* 2,000 events"):
        train(other, run, resume=True)
    moved = shutil.copytree(shards, tmp_path / "moved")
    assert len(train(moved, run, {"train.epochs": 3}, resume=True)["epochs"]) == 3


@pytest.mark.parametrize("seeds", [None, [0, 1]])
def test_resume_leaves_a_foreign_folder_alone(shards, tmp_path, seeds):
    (tmp_path / "results.json").write_text("mine")
    with pytest.raises(UserError, match="holds no run to resume"):
        train(shards, tmp_path, resume=True, seeds=seeds)
    assert contents(tmp_path) == {tmp_path / "results.json": b"mine"}


def test_resume_of_nothing_starts_the_run(shards, tmp_path):
    assert_same(train(shards, tmp_path / "new", resume=True), undisturbed(1, shards))


def test_finished_run_is_only_reported(shards, run):
    before = contents(run)
    assert_same(resume(run), undisturbed(1, shards))
    assert contents(run) == before


def test_more_epochs_give_the_longer_run(shards, run):
    first = json.loads((run / "results.json").read_text())
    results = resume(run, {"train.epochs": 3})
    assert_same(results, undisturbed(1, shards, {"train.epochs": 3}))
    assert results["epochs"][:2] == first["epochs"]  # with their timings: they were not trained again
    assert json.loads((run / "results.previous.json").read_text()) == first


@pytest.mark.parametrize("phase", ["train", "val"])
def test_epochs_cannot_be_fewer_than_a_run_has_begun(shards, tmp_path, monkeypatch, phase):
    signal_at(monkeypatch, signal.SIGTERM, event="progress", epoch=2, phase=phase)
    with pytest.raises(Interrupted):
        train(shards, tmp_path, {"train.epochs": 4, "train.schedule": "cosine"})
    before = contents(tmp_path)
    with pytest.raises(UserError, match="already begun epoch 2: --epochs cannot be fewer"):
        resume(tmp_path, {"train.epochs": 1})
    assert contents(tmp_path) == before
    assert len(resume(tmp_path, {"train.epochs": 2})["epochs"]) == 2


@pytest.mark.parametrize("named", [{"dataset": "comment"}, {"config": "comment"}])
def test_the_original_command_resumes_with_the_runs_settings_after_defaults_change(
    shards, tmp_path, monkeypatch, capsys, named
):
    shipped = tmp_path / "configs"
    shipped.mkdir()
    for module in (loading, plan):
        monkeypatch.setattr(module, "CONFIGS", shipped)
    (shipped / "comment.yaml").write_text("train: {batch_size: 200}\n")
    command = partial(tncn_dist.train, shards, tmp_path / "run", resume=True, **named)
    said = {key: value for key, value in SETTINGS.items() if key != "train.batch_size"}
    signal_at(monkeypatch, signal.SIGTERM, event="progress", phase="val")
    with pytest.raises(Interrupted):
        command(settings=said)

    expected = undisturbed(1, shards)
    (shipped / "comment.yaml").write_text("train: {batch_size: 3200, patience: 1}\n")
    monkeypatch.setitem(loading.MODEL_DEFAULTS, "tncn", {"model.dropout": 0.3})
    with pytest.raises(UserError, match=r"train\.batch_size was 200 and is now 3200"):
        command(settings=said | {"train.batch_size": 3200})
    assert_same(command(settings=said), expected)
    assert "keeps its own settings: train.batch_size=200 train.patience=3" in capsys.readouterr().err


def test_the_users_own_file_is_compared_in_what_it_says(run, tmp_path):
    mine = tmp_path / "mine.yaml"
    mine.write_text("for_model: {tncn: {model.neighbors: 5}}\n")
    with pytest.raises(UserError, match=r"another config: model\.neighbors was 4 and is now 5$"):
        resume(run, config=mine)
    mine.write_text("train: {epochs: 3}\nfor_model: {tgn: {model.neighbors: 5}}\n")
    assert len(resume(run, config=mine)["epochs"]) == 3


def test_a_folder_does_not_hide_the_shipped_config_of_its_name(shards, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wiki").mkdir()
    assert make_plan(shards, "wiki", None, "wiki", {}, None, False).config.model.neighbors == 15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train.rank_among": 50, "train.historical_lag": 0.1}, "rank_among and train.historical_lag cannot"),
        ({"train.rank_among": 50, "train.historical_negatives": 1}, "train.loss is not softmax"),
    ],
)
def test_a_setting_without_effect_is_named(shards, tmp_path, monkeypatch, capsys, settings, message):
    signal_at(monkeypatch, signal.SIGTERM, event="progress")
    with pytest.raises(Interrupted):
        train(shards, tmp_path, settings)
    assert message in capsys.readouterr().err


def test_run_without_checkpoints_is_not_trained_over(run):
    shutil.rmtree(run / "checkpoints")
    before = contents(run)
    with pytest.raises(UserError, match="checkpoints are gone"):
        resume(run, {"train.epochs": 3})
    assert contents(run) == before


def test_test_can_be_added_later(shards, finished, tmp_path):
    assert train(shards, tmp_path, {"eval.test": False})["test"] is None
    lines = [progress_line(r) for r in log_of(tmp_path) if r["event"] == "progress"]
    assert lines[-1].startswith("adding the last events") and not any("test" in line for line in lines)
    final = "model/final.tensors"
    assert (tmp_path / final).read_bytes() == (finished / final).read_bytes()
    assert_same(resume(tmp_path, {"eval.test": True}), undisturbed(1, shards))


def test_live_run_keeps_a_second_driver_out(run):
    with locked(Folder.at(run)), pytest.raises(UserError, match="still going"):
        resume(run, {"train.epochs": 3})


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signal_saves_and_stops(shards, tmp_path, monkeypatch, number):
    handler = signal.getsignal(number)
    signal_at(monkeypatch, number, event="progress", epoch=2, phase="train")
    with pytest.raises(Interrupted, match="--resume"):
        train(shards, tmp_path)
    assert signal.getsignal(number) is handler
    assert [record["event"] for record in log_of(tmp_path)[-2:]] == ["checkpoint", "stop"]
    assert_same(resume(tmp_path), undisturbed(1, shards))
    (resumed,) = (record for record in log_of(tmp_path) if record["event"] == "resume")
    assert resumed["epoch"] == 2 and resumed["batches"]


def test_seeds_stop_resume_and_average(shards, tmp_path, monkeypatch):
    signal_at(monkeypatch, signal.SIGTERM, event="finish")
    with pytest.raises(Interrupted, match="before seed 0"):
        train(shards, tmp_path, seeds=[4, 0])
    with pytest.raises(UserError, match="resume it with --seeds"):
        resume(tmp_path)
    with pytest.raises(UserError, match=r"model\.neighbors was 4"):
        resume(tmp_path, {"model.neighbors": 5}, seeds=[1, 4])
    with pytest.raises(UserError, match="also holds seed-4"):
        resume(tmp_path, seeds=[1])

    summary = resume(tmp_path, seeds=[4, 0])
    each = [undisturbed(1, shards, {"seed": 4})["test"]["mrr"], undisturbed(1, shards)["test"]["mrr"]]
    assert each[0] != each[1]
    assert summary["test"]["mrr"] == pytest.approx(statistics.mean(each))
    assert summary["test"]["mrr_std"] == pytest.approx(statistics.stdev(each))
    assert json.loads((tmp_path / "results.json").read_text())["test"] == summary["test"]


def evaluate(group, job):
    return loop.evaluate(job, group, DirectChannel())


def test_evaluation_repeats_the_figures_on_any_worker_count(shards, run):
    stored, before = undisturbed(1, shards), contents(run)
    for figures in [tncn_dist.evaluate(run, quiet=True), *on_workers(3, evaluate, job_of(shards, run))]:
        assert (figures["val"], figures["test"]) == (stored["val"], stored["test"])
    assert contents(run) == before
    with pytest.raises(UserError, match=r"model\.neighbors is fixed by training"):
        tncn_dist.evaluate(run, settings={"model.neighbors": 5})


def test_folders_can_be_uris(shards, tmp_path, monkeypatch):
    out = (tmp_path / "a run").as_uri()
    signal_at(monkeypatch, signal.SIGTERM, event="progress", phase="val")
    with pytest.raises(Interrupted):
        train(f"file://{shards}", out)
    results = resume(out)
    assert_same(results, undisturbed(1, shards))
    assert results["run"] == out and log_of(tmp_path / "a run")[-1]["event"] == "finish"
    assert tncn_dist.evaluate(out, quiet=True)["test"] == results["test"]


def test_outputs_leave_the_copy_that_ray_deletes(tmp_path, monkeypatch):
    copy = tmp_path / "session/runtime_resources/working_dir_files/package"
    copy.mkdir(parents=True)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("TNCN_HOME", raising=False)
    monkeypatch.chdir(tmp_path / "session")
    assert paths.output_folder("runs/a").uri == f"{tmp_path}/session/runs/a"
    monkeypatch.chdir(copy)
    assert paths.output_folder("runs/a").uri == f"{tmp_path}/tncn/runs/a"
    monkeypatch.setenv("TNCN_HOME", "/shared")
    assert [paths.output_folder(path).uri for path in ("runs/a", "/b")] == ["/shared/runs/a", "/b"]


def test_workers_get_an_absolute_deepspeed_config(shards, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for given, planned in {"zero2": "zero2", "mine.json": f"{tmp_path}/mine.json"}.items():
        made = make_plan(shards, "run", None, None, {"engine.deepspeed_config": given}, None, False)
        assert made.config.engine.deepspeed_config == planned
