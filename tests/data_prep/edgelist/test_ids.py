"""One rule for ids, in files, frames and prediction."""

import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from data_prep.edgelist.ids import normal_id, read_ids
from data_prep.edgelist.table import Column
from tncn_dist.errors import UserError
from tncn_dist.predict.ids import DESTINATION, SOURCE, NodeIds

THREES = [
    3,
    3.0,
    "3",
    " 3.0 ",
    b"3",
    np.int8(3),
    np.float32(3),
    np.array(3.0),
    torch.tensor(3.0),
    pa.scalar(3),
]


@pytest.mark.parametrize("stored", ["3", "3.0"])
def test_every_spelling_of_a_whole_number_finds_its_node(stored):
    ids = NodeIds(["1", stored, "p1"], num_sources=2)
    names = [normal_id(value) for value in THREES]
    assert set(ids.numbers(names, SOURCE, "error")) == set(ids.add(names, SOURCE)) == {1}
    assert ids.add(["4.0", "4"], SOURCE).tolist() == [3, 3] and ids.names[3] == "4"
    assert ids.numbers(["3"], DESTINATION, "new").tolist() == [-1]


def test_versions_are_not_whole_numbers():
    ids = NodeIds(["1.0", "1.1", "2"], None)
    assert ids.numbers([normal_id(1.0), normal_id(1.1), "1", "2.0"], SOURCE, "new").tolist() == [0, 1, -1, -1]


@pytest.mark.parametrize(
    "value", [None, float("nan"), pd.NA, 2.0**53, np.float32(2**24), torch.tensor(2.0**24)]
)
def test_a_missing_or_inexact_id_is_refused(value):
    with pytest.raises(UserError):
        normal_id(value)


@pytest.mark.parametrize("whole", [False, True])
def test_a_column_is_read_as_each_of_its_ids_would_be(whole):
    rng = random.Random(0)
    pieces = ["7", "0", "-", ".0", ",0", "00", "a", "e\u0308"]
    cells = ["".join(rng.choices(pieces, k=rng.randint(1, 4))) for _ in range(2000)] + [f"{70:.18e}"]
    column = Column(pa.array(cells), "id", "line", np.arange(len(cells)))
    assert read_ids(column, whole).to_pylist() == [normal_id(cell, whole) for cell in cells]


def test_each_column_has_its_own_kind_of_ids(read):
    assert read("5.0,Song,1\n5,2.0,2\n6,Air,3\n").rows == [("5", "Song", 1), ("5", "2.0", 2), ("6", "Air", 3)]
    assert read("1.0,1.1,1\n2.0,1.0,2\n").rows == [("1.0", "1.1", 1), ("2.0", "1.0", 2)]
