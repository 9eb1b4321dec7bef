"""The reader of TGB's pickles against `pickle.loads`."""

import collections
import os
import pickle
import pickletools

import numpy as np
import pytest

from data_prep.tgb_data import unpickling
from tncn_dist.errors import DataError


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "ns.pkl").write_bytes(content)
        keys, offsets, values = unpickling.read_negatives(tmp_path / "ns.pkl")
        found = {
            tuple(key): values[offsets[i] : offsets[i + 1]].tolist() for i, key in enumerate(keys.tolist())
        }
        assert len(found) == len(keys)
        return found

    return read


def sample(count, number=np.int64):
    """Ragged, and with a type that first comes late."""
    rng = np.random.default_rng(0)
    return {
        (number(rng.integers(999)), number(rng.integers(999)), number(1_650_000_000 + i)): rng.integers(
            10**6, size=rng.choice([0, 3, 20, 20, 40])
        ).astype(rng.choice(["i8", "f8"]) if i > count // 2 else "i8")
        for i in range(count)
    }


def plain(negatives):
    return {tuple(map(int, key)): [int(node) for node in nodes] for key, nodes in negatives.items()}


def as_numpy_1(content):
    """NumPy 1 writes the same opcodes, with `core` for `_core`. Frames, now wrong, are dropped."""
    opcodes = list(pickletools.genops(content))
    ends = [position for _, _, position in opcodes[1:]] + [len(content)]
    pieces = []
    for (opcode, argument, start), end in zip(opcodes, ends, strict=True):
        if opcode.name == "SHORT_BINUNICODE":
            text = argument.replace("._core", ".core").encode()
            pieces.append(pickle.SHORT_BINUNICODE + bytes([len(text)]) + text)
        elif opcode.name != "FRAME":
            pieces.append(content[start:end].replace(b"numpy._core", b"numpy.core"))
    return b"".join(pieces)


@pytest.mark.parametrize("protocol", [3, 4, 5])
@pytest.mark.parametrize("number", [np.int64, np.int32, np.float64, int])
def test_entries_equal_those_of_pickle(read, monkeypatch, protocol, number):
    monkeypatch.setattr(unpickling, "FLUSH_BYTES", 5000)
    negatives = sample(1001 if number is np.int64 else 40, number)
    content = pickle.dumps(negatives, protocol)
    assert read(content) == read(as_numpy_1(content)) == plain(negatives)


@pytest.mark.parametrize("protocol", [3, 4, 5])
@pytest.mark.parametrize("form", ["numpy", "int", "float", "milliseconds", "lists"])
def test_few_entries_are_interpreted(read, monkeypatch, protocol, form):
    negatives = sample(3000, {"numpy": np.int64, "float": float}.get(form, int))
    if form == "milliseconds":
        negatives = {(u, v, (-1) ** u * 1000 * t): nodes for (u, v, t), nodes in negatives.items()}
    if form == "lists":
        negatives = {key: [7, 300, *nodes] for key, nodes in plain(negatives).items()}
    interpreted, add = [], unpickling._Reader._add_entries
    monkeypatch.setattr(
        unpickling._Reader,
        "_add_entries",
        lambda self, items: (interpreted.extend(items[::2]), add(self, items)),
    )
    assert read(pickle.dumps(negatives, protocol)) == plain(negatives)
    assert len(interpreted) < (60 if form == "numpy" and protocol > 3 else 120)


def test_unusual_but_harmless_dicts(read):
    shared = sample(60)
    shared[1, 2, 3] = list(shared.values())[28]  # Refers back into an entry that a template matches.
    others = {(1, 2, 2**40): [4, np.int64(5)], (1, 2, 4): [6.0], (1, 2, 5): np.array([7], ">i4")}
    lists = {(1, 2, t): list(range(length)) for t, length in enumerate([2, 3, 4, 1000, 1001, 2500, 1, 0, 5])}
    for negatives in ({}, sample(1), shared, others, lists):
        assert read(pickle.dumps(negatives, 5)) == plain(negatives)


def test_nothing_in_a_pickle_is_run(read, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for protocol in range(6):
        with pytest.raises(DataError):
            read(pickle.dumps({**sample(20), (1, 2, 3): MakesFolder()}, protocol))
    with pytest.raises(DataError, match=r"refused.*mkdir"):
        read(pickle.dumps({(1, 2, 3): MakesFolder()}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({(1, 2, 3): np.array([None])}, "refused.*NumPy type 'O8'"),
        (collections.OrderedDict(), "refused.*OrderedDict"),
        ({(1, 2, 3): {4}}, "refused.*EMPTY_SET"),
        ([1, 2], "no dict"),
        ({(1, 2): [3]}, "a key is not"),
        ({(1, 2, "3"): [3]}, "not a number"),
        ({(1, 2, 3): "4"}, "not a list of nodes"),
        ({(1, 2, 3): np.ones((2, 2))}, "no NumPy"),
        ({(1, 2, 3): np.array([1.5])}, "1.5 is no node"),
        ({(1, 2, 3): np.array([2**32 + 1])}, "4294967297 is no node"),
    ],
)
def test_other_content_is_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(pickle.dumps(content))


@pytest.mark.parametrize(("protocol", "number"), [(3, int), (4, np.int64), (5, np.int64)])
def test_damage_gives_a_named_error_or_entries(read, protocol, number):
    rng, content = np.random.default_rng(protocol), pickle.dumps(sample(8, number), protocol)
    for end in range(0, len(content), 37):
        with pytest.raises(DataError):
            read(content[:end])
    outcomes = collections.Counter()
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.integers(len(content))] = rng.integers(256)
        try:
            outcomes[len(read(damaged))] += 1
        except DataError:
            outcomes["error"] += 1
    assert set(outcomes) == {8, "error"}
