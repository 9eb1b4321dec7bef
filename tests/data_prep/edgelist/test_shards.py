"""From a user's file to shards."""

import datetime as dt
import random

import pytest

from data_prep.edgelist.model_input import read_events
from data_prep.edgelist.reader import open_edges
from data_prep.prepare import prepare
from data_prep.shards.pipeline import write_shards
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder


def test_another_saving_gives_the_same_shards(write, tmp_path):
    rng = random.Random(0)
    rows = [(rng.randrange(9), rng.randrange(9), 1_600_000_000 + rng.randrange(10**7)) for _ in range(60)]
    clean = "".join(f"{src} {dst} {t}\n" for src, dst, t in rows)
    saved = "Export;;\r\nDate;From;To\r\n" + "".join(
        f"{dt.datetime.fromtimestamp(t, dt.UTC):%d.%m.%Y %H:%M:%S};{src};{dst}\r\n" for src, dst, t in rows
    )
    first = write_shards(open_edges(write(clean)), tmp_path / "clean")
    write_shards(open_edges(write(saved.encode("utf-16"))), tmp_path / "saved")
    second = Manifest.load(Folder.at(tmp_path / "saved"))
    assert first.fingerprint == second.fingerprint
    assert read_events(write("01.02.2024;3;4"), second).select(["src", "dst", "t"]).to_pylist() == [
        {"src": "3", "dst": "4", "t": 1706745600}
    ]


@pytest.mark.parametrize(
    ("name", "events", "nodes"),
    [
        ("CollegeMsg.txt.gz", 59_835, 1_899),
        ("ml_enron.csv", 125_235, 184),
        ("ml_wikipedia.txt", 157_474, 9_227),
        ("sx-mathoverflow.txt.gz", 506_550, 24_818),
        ("soc-sign-bitcoinotc.csv.gz", 35_592, 5_881),
    ],
)
def test_public_streams_need_no_flags(pytestconfig, tmp_path, name, events, nodes):
    manifest = write_shards(open_edges(public(pytestconfig, name)), tmp_path / "shards", negatives=1)
    assert (manifest.num_events, manifest.num_nodes) == (events, nodes)


def public(pytestconfig, name):
    path = pytestconfig.rootpath.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} has no stated licence, so it is not in the repository")
    return path


def test_public_attributes_and_splits(pytestconfig, tmp_path):
    events, items = (public(pytestconfig, f"amazon-beauty{part}.csv.gz") for part in ("", ".items"))
    shop = prepare(events, tmp_path / "a", bipartite=True, destination_features=items, negatives=1)[0]
    assert (shop.num_events, shop.num_nodes, shop.node_dim) == (198_502, 22_363 + 12_101, 64)
    news = prepare(public(pytestconfig, "icews18.csv.gz"), tmp_path / "b", categories="type", negatives=1)[0]
    assert (news.train_end, news.val_end, news.num_events, news.edge_dim) == (373_018, 419_013, 468_558, 32)
