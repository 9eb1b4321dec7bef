"""Every command on s3://, under a role that is limited to one prefix, and with a store that fails."""

import json
import signal
import traceback

import pytest

import tncn_dist
from tests.cluster.support import Site, flags
from tests.faults.support import SETTINGS, assert_close, assert_same, undisturbed
from tests.stores.support import KEY, SECRET, TELLTALE
from tncn_dist import TncnError, cli
from tncn_dist.data import credentials, storage
from tncn_dist.data.storage import Folder
from tncn_dist.errors import without_secrets

#: One epoch, with one checkpoint inside it.
SHORT = {"train.epochs": 1, "faults.checkpoint_steps": 6}
PATIENT = [pytest.mark.slow, pytest.mark.sample]  # Arrow retries such a request for six seconds


def train(data, out):
    return tncn_dist.train(data, out, settings=SETTINGS | SHORT, resume=True)


def assert_no_secret(store, *texts):
    assert [name for name, content in store.files().items() if TELLTALE in content] == []
    assert not any(TELLTALE.decode() in text for text in texts)


@pytest.mark.ray
def test_two_workers_train_and_the_run_resumes_reports_and_predicts(store, data, shards, capsys):
    out, endless = store.uri("ray"), {"train.epochs": 1000, "train.patience": 1000}
    with Site() as site:
        driver = site.train("--data", data, "--out", out, "--workers=2", *flags(endless))
        driver.until(lambda: "ray/log.jsonl" in store.files("ray/log"), "a checkpoint")
        driver.process.send_signal(signal.SIGTERM)
        assert driver.finish() == 130, driver.output
        rays = [file for file in site.home.rglob("*") if file.is_file()]
        assert any(file.name == "gcs_server.out" for file in rays)
        assert [str(file) for file in rays if TELLTALE in file.read_bytes()] == []

    log = [json.loads(line) for line in store.files()["ray/log.jsonl"].splitlines()]
    epochs = max(record.get("epoch", 0) for record in log)
    assert cli.main(["train", "--out", out, "--resume", f"--epochs={epochs}"]) == 0
    results = json.loads(store.files()["ray/results.json"])
    assert_close(results, undisturbed(1, shards, {"train.epochs": epochs, "train.patience": 1000}))
    assert cli.main(["report", out]) == 0
    assert cli.main(["predict", "--run", out, "--source", "n1", "--out", store.uri("top/p.csv")]) == 0
    printed, files = capsys.readouterr(), store.files()
    assert "resuming at" in printed.err and store.uri("ray/results.json", f"{KEY}:***@") in printed.out
    assert f"{results['test']['mrr']:.4f}".encode() in files["ray/report.html"]
    assert len(files["top/p.csv"].splitlines()) == 11
    assert not [key for key in store.copied if "/ray/" in key]  # S3 copies at most 5 GiB
    assert_no_secret(store, *printed)


@pytest.mark.parametrize(
    "fault",
    [
        ("503", "PUT .*state.tensors", 2),
        ("drop", "PUT .*trained.tensors", 2),
        ("cut", "GET .*events-", 2),
        ("cut", "GET .*tensors", 2),
    ],
)
def test_a_passing_fault_changes_nothing(store, data, shards, tmp_path, fault):
    with store.failing(*fault):
        assert_same(train(data, store.uri(tmp_path.name)), undisturbed(1, shards, SHORT))


@pytest.mark.parametrize(
    ("kind", "requests", "named"),
    [
        ("403", "(PUT|POST) .*tfevents", "tensorboard"),
        ("403", "(PUT|POST) .*log.jsonl", "log.jsonl"),
        pytest.param("503", "(PUT|POST) .*tfevents", "tensorboard", marks=PATIENT),
    ],
)
def test_a_log_that_cannot_be_copied_is_one_warning(
    store, data, shards, tmp_path, capsys, kind, requests, named
):
    with store.failing(kind, requests):
        assert_same(train(data, store.uri(tmp_path.name)), undisturbed(1, shards, SHORT))
    (line,) = (line for line in capsys.readouterr().err.splitlines() if line.startswith("warning"))
    assert f"/{named}?" in line and "the run goes on" in line


@pytest.mark.parametrize(
    ("kind", "requests", "cause"),
    [
        ("403", "(PUT|POST) .*000002/state", r"cannot write .*state\.tensors.*access is denied"),
        ("403", "GET .*negatives-", r"cannot read .*negatives-.*access is denied"),
        ("403", "(PUT|POST) .*results.json", r"cannot write .*access is denied"),
        ("503", "(PUT|POST) .*000002/state", r"cannot write .*SLOW_DOWN"),
        pytest.param("drop", "(PUT|POST) .*final", r"cannot write .*NETWORK_CONNECTION", marks=PATIENT),
        pytest.param("cut", "GET .*validated", r"cannot read .*NETWORK_CONNECTION", marks=PATIENT),
    ],
)
def test_a_lasting_fault_is_named_and_the_run_resumes(
    store, data, shards, tmp_path, capsys, kind, requests, cause
):
    out = store.uri(tmp_path.name)
    if "validated" in requests:  # only a run that has stopped reads its last epoch's snapshot
        with store.failing("403", "(PUT|POST) .*results.json"), pytest.raises(TncnError):
            train(data, out)
    with store.failing(kind, requests), pytest.raises(TncnError, match=cause) as raised:
        train(data, out)
    assert_same(train(None, out), undisturbed(1, shards, SHORT))
    printed = capsys.readouterr()
    assert "resuming at" in printed.err
    assert_no_secret(store, *printed, *traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    "words",
    [
        "train --data {} --out run",
        "train --data {data} --out {}",
        "train --out {} --resume",
        "evaluate --run {}",
        "predict --run {} --source n1",
        "report {}",
        "prepare --input {} --out shards",
        "prepare --input {raw} --out {}",
    ],
)
def test_denied_access_is_one_named_line(store, data, capsys, monkeypatch, tmp_path, words):
    monkeypatch.chdir(tmp_path)
    denied = store.uri("x").replace("/team/", "/others/")
    assert cli.main(words.format(denied, data=data, raw=store.uri("raw/events.parquet")).split()) == 2
    line = capsys.readouterr().err.splitlines()[-1]
    assert "access is denied" in line and "others/x" in line
    assert_no_secret(store, line)


def test_a_later_process_opens_a_stored_uri_with_the_key_that_it_has(store, data, monkeypatch):
    stored = Folder.at(data).uri.replace(KEY, "ANOLDKEY")
    monkeypatch.setattr(storage, "KEYRING", credentials.Keyring())
    with pytest.raises(TncnError, match="secret is never stored, so give it again"):
        Folder.at(stored).names()
    Folder.at(store.uri("run"))
    assert "manifest.json" in Folder.at(stored).names()


@pytest.mark.parametrize("large", [False, True])
def test_a_write_that_fails_half_way_leaves_no_file(store, large):
    folder = Folder.at(store.uri("half"))
    with pytest.raises(KeyboardInterrupt), folder.writing("file", large) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert not folder.has("file")


@pytest.mark.parametrize(
    ("uri", "hidden", "opened"),
    [
        (f"s3://k:{SECRET}@b/x", "s3://k:***@b/x", "s3://k:made%2Fup%2BZq7SecretZq7@b/x"),
        ("s3://k:a%2Fb@b/x?region=r", "s3://k:***@b/x?region=r", None),
        ("s3://k:p@ss@b/x@y", "s3://k:***@b/x@y", "s3://k:p%40ss@b/x@y"),
        (
            "abfs://c@a.dfs.core.windows.net/x?sv=1&sig=a%3D",
            "abfs://c@a.dfs.core.windows.net/x?sv=1&sig=***",
            None,
        ),
        ("hdfs://host:8020/a@b", "hdfs://host:8020/a@b", None),
        ("s3://b/x?endpoint_override=h:1", "s3://b/x?endpoint_override=h:1", None),
    ],
)
def test_a_secret_is_hidden_and_given_back(uri, hidden, opened):
    keyring = credentials.Keyring()
    assert keyring.withhold(uri) == hidden == keyring.withhold(hidden)
    assert without_secrets(f"cannot open '{uri}': no") == f"cannot open '{hidden}': no"
    assert keyring.reveal(hidden) == (opened or uri)
