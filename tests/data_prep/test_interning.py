import numpy as np
import pyarrow as pa
import pytest

from data_prep.shards import interning


@pytest.mark.parametrize("hash_bits", [64, 5])
def test_each_distinct_id_gets_one_code(monkeypatch, hash_bits):
    """With five bits nearly all hashes collide, and the codes must still be right."""
    mixed = interning._mixed
    monkeypatch.setattr(interning, "_mixed", lambda values: mixed(values) >> np.uint64(64 - hash_bits))
    monkeypatch.setattr(interning, "STEP_ROWS", 50)
    rng = np.random.default_rng(0)
    stems = ["x" * length for length in (*range(26), 254, 255, 256, 300)]
    ids = [stem + tail for stem in stems for tail in ("", "\0", "\0\0", "é", "a", "b", "ab", "ba")]
    interner, seen = interning.Interner(), set()
    for rows in (1, 700, 3, 900):
        names = [ids[i] for i in rng.integers(len(ids), size=rows)]
        seen.update(names)
        codes = interner.encode(pa.chunked_array([pa.array(["skipped", *names])[1:]]))
        assert interner.ids.take(codes).to_pylist() == names
        assert sorted(interner.ids.to_pylist()) == sorted(seen)


def test_ids_that_differ_anywhere_hash_apart():
    ids = ["0" * place + digit + "0" * (41 - place) for place in range(42) for digit in "123456789"]
    assert len(set(interning.digest(pa.array(ids, pa.large_string()))[0])) == len(ids)
