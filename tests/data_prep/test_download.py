"""Downloads, from a server on loopback."""

import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from tgb.utils.info import DATA_URL_DICT

from data_prep.tgb_data import download as downloading
from data_prep.tgb_data import prepare_dataset
from data_prep.tgb_data.download import download
from tests.data_prep.support import write_download
from tncn_dist.errors import DataError, UserError


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, wanted = self.server, self.headers["Range"]
        server.requests.append(wanted)
        fault = server.faults.pop(0) if server.faults else None
        if isinstance(fault, int):
            return self.send_error(fault)
        if fault == "hang up":
            return
        start = int(wanted[6:-1]) if wanted and fault != "no ranges" else 0
        body = server.archive[start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[:100], "flip": body.replace(b"1,2", b"1,3")}.get(fault, body))

    def log_message(self, *_):
        pass


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(downloading, "FIRST_WAIT_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests, server.faults = f"http://127.0.0.1:{server.server_port}/data.zip", [], []
        server.archive = zipped({"inner/a.pkl": "first", "b.csv": "1,2" * 99, "unwanted.txt": ""})
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def fetch(server, folder):
    download(server.url, [folder / "a.pkl", folder / "b.csv"])
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("faults", "requests"),
    [
        ([], [None]),
        ([503, "hang up", 429], [None] * 4),
        (["cut", "cut"], [None, "bytes=100-", "bytes=200-"]),
        (["cut", "no ranges"], [None, "bytes=100-"]),
        (["cut", 416], [None, "bytes=100-", None]),
        (["flip"], [None, None]),
    ],
)
def test_faults_are_retried_until_the_files_are_right(server, tmp_path, faults, requests):
    server.faults = faults
    assert fetch(server, tmp_path) == {"a.pkl": "first", "b.csv": "1,2" * 99}
    assert server.requests == requests


@pytest.mark.parametrize(
    ("faults", "message"),
    [([404], "answered 404"), ([500] * 5, "in 5 attempts"), (["flip"] * 5, "damaged.*CRC")],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, faults, message):
    server.faults = list(faults)
    with pytest.raises(DataError, match=message):
        fetch(server, tmp_path)
    assert len(server.requests) == len(faults) and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["../b.csv", "..\\b.csv", "{}/b.csv", "other.csv"])
def test_an_archive_with_wrong_entries_writes_nothing(server, tmp_path, name):
    server.archive = zipped({"a.pkl": "", name.format(tmp_path): ""})
    with pytest.raises(DataError, match="has no b.csv" if name == "other.csv" else "outside its folder"):
        fetch(server, tmp_path / "data")
    assert list(tmp_path.rglob("*")) == [tmp_path / "data"]


def test_a_file_that_is_there_is_kept(server, tmp_path):
    (tmp_path / "a.pkl").write_text("mine")
    assert fetch(server, tmp_path)["a.pkl"] == "mine"


def test_a_missing_data_set_is_downloaded_once_and_only_if_it_can_be_written(server, tmp_path, monkeypatch):
    dataset = write_download("flight", tmp_path / "origin")
    server.archive = zipped({path.name: path.read_bytes() for path in dataset.files()})
    monkeypatch.setitem(DATA_URL_DICT, "tgbl-flight", server.url)
    monkeypatch.chdir(tmp_path)
    expected = prepare_dataset("flight", "expected", "origin")
    with pytest.raises(UserError, match="--overwrite"):
        prepare_dataset("flight", "expected")
    assert not server.requests
    assert prepare_dataset("flight", "first") == prepare_dataset("flight", "second") == expected
    assert len(server.requests) == 1 and (tmp_path / "datasets" / "tgbl_flight").is_dir()
