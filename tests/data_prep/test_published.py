"""A paper's own splits and evaluation negatives."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from data_prep.prepare import prepare
from data_prep.shards import pipeline
from tests.data_prep.support import read_shards
from tncn_dist.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
OWN = Path(__file__).parent / "inputs" / "own-split-column.csv"
FRAME = pd.read_csv(OWN)


@pytest.fixture
def shards(tmp_path):
    return lambda source, **options: read_shards(
        prepare(source, tmp_path / "out", overwrite=True, **options)[1].uri
    )


def sizes(found):
    return [len(found.manifest.split(name)) for name in ("train", "val", "test")]


def test_a_split_column_is_found_by_its_values(shards):
    assert sizes(shards(OWN)) == sizes(shards(FRAME.rename(columns={"split": "Teil"})[::-1])) == [100, 50, 50]
    assert sizes(shards(OWN, split="none")) == [140, 30, 30]
    assert sizes(shards(OWN, test_fraction=0)) == [170, 30, 0]
    assert sizes(shards(FRAME.replace("val", "test"))) == [100, 0, 100]
    assert sizes(shards(FRAME.assign(split="train"))) == [140, 30, 30]
    assert sizes(shards(FRAME.assign(src=FRAME.split).drop(columns="split"))) == [140, 30, 30]


def test_numbered_splits_need_the_flag(shards):
    frame = FRAME.assign(split=np.repeat([0, 1, 2], [100, 50, 50]))
    assert "--split split" in shards(frame).manifest.summary["warnings"][0]
    assert sizes(shards(frame, split="split")) == [100, 50, 50]
    with pytest.raises(DataError, match=r"row 101: '3' .* names no split"):
        shards(frame.replace(1, 3), split="split")


@pytest.mark.parametrize(
    "names",
    ["train.csv valid.csv test.csv", "wikiTrain.txt wiki_dev.txt wiki.test", "train/0 validation/0 test/0"],
)
def test_files_named_for_their_splits(shards, tmp_path, names):
    for name, split in zip(names.split(), ("train", "val", "test"), strict=True):
        (path := tmp_path / "test" / name).parent.mkdir(parents=True, exist_ok=True)
        FRAME[FRAME.split == split].drop(columns="split").to_csv(path, index=False)
    expected = shards(OWN).manifest.fingerprint
    assert shards(tmp_path / "test").manifest.fingerprint == expected
    paths = [(tmp_path / "test" / name).rename(tmp_path / f"{i}.csv") for i, name in enumerate(names.split())]
    assert shards(paths, split="files").manifest.fingerprint == expected
    assert sizes(shards(paths[::2], split="files")) == [100, 0, 50]


@pytest.mark.parametrize("chunk_bytes", [300, 2**20])
def test_splits_that_share_a_time_keep_their_events(shards, monkeypatch, chunk_bytes):
    monkeypatch.setattr(pipeline, "CHUNK_BYTES", chunk_bytes)
    frame = FRAME.assign(time=np.arange(200) // 40, row=np.arange(200)).sample(frac=1, random_state=0)
    found = shards(frame, features="row")
    assert sizes(found) == [100, 50, 50] and found.manifest.summary["distinct_times"] == 5
    assert FRAME.split[found.features[:, 0]].tolist() == FRAME.split.tolist()
    assert np.take(found.ids, found.src).tolist() == FRAME.src[found.features[:, 0]].tolist()
    assert (np.diff(found.t) >= 0).all()


def test_splits_that_would_show_the_future_are_not_taken(shards):
    frame = FRAME.assign(split=np.roll(FRAME.split, 1))
    found = shards(frame)
    assert sizes(found) == [140, 30, 30] and "not in time order" in found.manifest.summary["warnings"][0]
    with pytest.raises(DataError, match="not in time order: the test split begins at 2025-03-03 07:45:58"):
        shards(frame, split="split")


#: Events 150 and 151 are equal, and have different negatives.
EVENTS = pd.DataFrame({"src": np.arange(200) % 7, "dst": np.arange(200) % 13, "time": np.arange(200) * 10})
EVENTS.loc[151] = EVENTS.loc[150]
LISTS = [[int((dst + step + row % 2) % 13) for step in (1, 5, 3)] for row, dst in enumerate(EVENTS.dst)]
GIVEN = EVENTS.assign(negatives=LISTS)[140:]
FORMS = {
    "lists": GIVEN,
    "with training events": EVENTS.assign(others=LISTS),
    "text": GIVEN.assign(negatives=[" ".join(map(str, own)) for own in GIVEN.negatives]).to_csv(index=False),
    "bracketed text": GIVEN.to_csv(index=False),
    "a column each": GIVEN.drop(columns="negatives").assign(
        **{f"neg_{i}": [own[i] for own in GIVEN.negatives] for i in range(3)}
    ),
    "no header": "".join(f"{u} {v} {t} {' '.join(map(str, own))}\n" for u, v, t, own in GIVEN.to_numpy()),
    "a row each": GIVEN.explode("negatives").to_csv(index=False),
    "false events": GIVEN.explode("negatives")[["src", "negatives", "time"]].to_csv(index=False),
    "two tables": [GIVEN[30:], GIVEN[:30]],
}


def named(found):
    return [[int(found.ids[node]) for node in own] for own in found.negatives]


@pytest.mark.parametrize("bipartite", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_given_negatives(shards, tmp_path, form, bipartite):
    source = FORMS[form]
    if isinstance(source, str):
        (tmp_path / "negatives").write_text(source)
        source = tmp_path / "negatives"
    found = shards(EVENTS, negatives_from=source, bipartite=bipartite)
    assert named(found) == LISTS[140:]
    assert found.manifest.summary["negatives"] == {"kind": "given", "fewest": 3, "most": 3}


def test_negatives_in_tgb_s_pickles(shards, tmp_path):
    (tmp_path / "ns.pkl").write_bytes(
        pickle.dumps({(u, v, t): np.array(own) for u, v, t, own in GIVEN.to_numpy()})
    )
    assert named(shards(EVENTS, negatives_from=tmp_path / "ns.pkl")) == [
        *LISTS[140:150],
        LISTS[151],
        *LISTS[151:],
    ]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (GIVEN[1:], {}, "no negatives for 1 of the 60 .* from '0' to '10' at 1400"),
        (GIVEN.assign(negatives=99), {}, "the negative '99', which is no destination"),
        (EVENTS, {}, "the true destination for 60 of 60"),
        (GIVEN, {"val_fraction": 0, "test_fraction": 0}, "have no use"),
    ],
)
def test_negatives_that_do_not_fit_are_refused(shards, given, options, message):
    with pytest.raises(DataError, match=message):
        shards(EVENTS, negatives_from=given, **options)
