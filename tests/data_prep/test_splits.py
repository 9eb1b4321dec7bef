"""Splits at dates, empty splits, and the keywords of `tncn_dist.prepare`."""

import argparse
import datetime as dt
import inspect

import numpy as np
import pandas as pd
import pytest

import tncn_dist
from data_prep import cli
from data_prep.__main__ import main
from data_prep.edgelist.options import ReadOptions
from tests.data_prep.support import write_download
from tncn_dist.data.shards import Shards
from tncn_dist.errors import UserError

#: Four events a day, from 1 to 25 March.
FRAME = pd.DataFrame(
    {
        "src": np.arange(100) % 7,
        "dst": np.arange(100) // 3 % 7,
        "time": pd.date_range("2024-03-01", periods=100, freq="6h"),
    }
)


def sizes(shards):
    return [len(Shards(shards).manifest.split(name)) for name in ("train", "val", "test")]


@pytest.mark.parametrize(
    ("settings", "expected", "version"),
    [
        ({}, [70, 15, 15], 1),
        ({"val_from": "2024-03-11", "test_from": dt.date(2024, 3, 21)}, [40, 40, 20], 1),
        ({"val_from": "2024-03-11 00:00:00.5", "test_from": 1710979200}, [41, 39, 20], 1),
        ({"val_from": pd.Timestamp("2024-03-11")}, [40, 45, 15], 1),
        ({"test_from": "2024-03-21"}, [65, 15, 20], 1),
        ({"val_from": "2024-03-21", "test_fraction": 0}, [80, 20, 0], 2),
        ({"test_fraction": 0}, [85, 15, 0], 2),
        ({"val_fraction": 0}, [85, 0, 15], 3),
        ({"val_fraction": 0, "test_from": "2024-03-21"}, [80, 0, 20], 3),
        ({"val_fraction": 0, "test_fraction": 0}, [100, 0, 0], 2),
    ],
)
def test_splits(tmp_path, settings, expected, version):
    shards = tncn_dist.prepare(FRAME.sample(frac=1, random_state=0), tmp_path / "out", **settings)
    assert (sizes(shards), Shards(shards).manifest.format_version) == (expected, version)


def test_a_start_is_written_as_the_file_writes_its_times(tmp_path):
    frame = FRAME.assign(time=np.arange(100) / 4)
    assert sizes(tncn_dist.prepare(frame, tmp_path / "out", val_from=10, test_from="20.1")) == [40, 41, 19]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"val_from": "2024-02-01"}, "training split would be empty: the events run from 2024-03-01"),
        ({"val_from": "2024-03-25"}, "validation split would be empty"),
        ({"test_from": "2024-03-02"}, "training split would be empty"),
        ({"test_from": "2025-01-01"}, "test split would be empty.*--test-fraction 0"),
        ({"val_from": "2024-03-21", "test_from": "2024-03-11"}, "must be before"),
        ({"val_from": "2024-03-11", "val_fraction": 0.1}, "only one"),
        ({"split": "src", "src": "src"}, "used twice"),
        ({"split": "files"}, "takes a training file"),
        ({"split": "files", "test_fraction": 0}, "only one"),
        ({"negatives_from": FRAME, "seed": 1}, "--seed is for drawn negatives"),
        ({"val_fraction": "0.1"}, "--val-fraction must"),
        ({"negatives": 2.5}, "--negatives must"),
        ({"test_from": "soon"}, "--test-from: the time 'soon'"),
        ({"val_fractions": 0.1}, "did you mean 'val_fraction'"),
        ({"dataset": "coin"}, "either"),
    ],
)
def test_mistakes(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        tncn_dist.prepare(FRAME, tmp_path / "out", **settings)
    assert not list(tmp_path.iterdir())


def test_every_flag_has_its_keyword(tmp_path, capsys):
    parser = argparse.ArgumentParser()
    cli.add_arguments(parser)
    keywords = {*inspect.signature(tncn_dist.prepare).parameters, *vars(ReadOptions())}
    assert set(vars(parser.parse_args(["--dataset", "coin"]))) - keywords == {"input"}

    FRAME.to_csv(tmp_path / "a.csv", index=False)
    flags = "--negatives 3 --seed 1 --val-from 2024-03-21 --test-fraction 0"
    assert main(["--input", str(tmp_path / "a.csv"), "--out", str(tmp_path / "a"), *flags.split()]) == 0
    assert "80 train, 20 val, 0 test" in capsys.readouterr().out
    same = tncn_dist.prepare(
        FRAME, tmp_path / "b", negatives=3, seed=1, val_from="2024-03-21", test_fraction=0
    )
    assert Shards(same).manifest.fingerprint == Shards(tmp_path / "a").manifest.fingerprint


def test_a_data_set_from_python(tmp_path):
    write_download("comment", tmp_path)
    assert sum(sizes(tncn_dist.prepare(out=tmp_path / "out", dataset="comment", tgb_root=tmp_path))) == 300
