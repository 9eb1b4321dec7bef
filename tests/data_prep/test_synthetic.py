import dataclasses
import pickle

import numpy as np
import pytest

from data_prep import synthetic
from data_prep.shards import parts
from data_prep.tgb_data import prepare_dataset
from tests.data_prep.support import assert_equal_to_py_tgb, py_tgb, read_shards


def small(name, **changes):
    return dataclasses.replace(synthetic.SHAPES[name].resized(3000), **{"nodes": 200, **changes})


@pytest.mark.parametrize(("name", "widths"), [("comment", (3, 0)), ("coin", (1, 0)), ("flight", (16, 20))])
def test_py_tgb_reads_a_synthetic_download_as_we_do(tmp_path, monkeypatch, name, widths):
    monkeypatch.setattr(synthetic, "CHUNK_ROWS", 700)
    monkeypatch.setattr(parts, "PART_BYTES", 30_000)
    shape = small(name)
    synthetic.generate(name, tmp_path, shape, pickled_negatives=20)
    manifest = prepare_dataset(name, tmp_path / "out", tmp_path)
    assert_equal_to_py_tgb(read_shards(tmp_path / "out"), py_tgb(name, tmp_path))
    assert manifest.name == f"synthetic-{name}"
    assert (manifest.num_events, manifest.num_nodes) == (3000, 200)
    assert (manifest.edge_dim, manifest.node_dim) == widths
    assert manifest.summary["distinct_times"] == shape.times


def test_pickles_hold_the_drawn_negatives_also_when_ragged(tmp_path):
    folder = synthetic.generate("coin", tmp_path, small("coin", nodes=15), seed=3, pickled_negatives=20)
    prepare_dataset("coin", tmp_path / "out", tmp_path, negatives=20, seed=3)
    shards, expected, found = read_shards(tmp_path / "out"), {}, {}
    events = list(zip(shards.src, shards.dst, shards.t, strict=True))[shards.manifest.train_end :]
    for key, drawn in zip(events, shards.negatives, strict=True):
        expected.setdefault(key, drawn)
    for path in folder.glob("*.pkl"):
        found |= {key: nodes.tolist() for key, nodes in pickle.loads(path.read_bytes()).items()}
    assert found == expected and len({len(nodes) for nodes in found.values()}) > 1


def test_repeat_rate_and_skew_do_what_they_say(tmp_path):
    def made(name, **changes):
        synthetic.generate("comment", tmp_path / name, small("comment", **changes))
        prepare_dataset("comment", tmp_path / name / "out", tmp_path / name, negatives=1)
        shards = read_shards(tmp_path / name / "out")
        return shards.manifest.summary["surprise_index"], np.bincount(shards.dst).max() / 3000

    surprise, busiest = made("even", repeat_rate=0, skew=1)
    assert surprise > 0.9 and busiest < 0.02
    assert made("repeating", repeat_rate=0.8, skew=1)[0] == pytest.approx(0.2, abs=0.05)
    assert made("skewed", repeat_rate=0, skew=3)[1] == pytest.approx(200 ** (-1 / 3), abs=0.03)


def test_the_command_is_seeded_and_replaces_only_synthetic_data(tmp_path, capsys):
    command = ["--dataset", "tgbl-comment", "--tgb-root", str(tmp_path), "--events", "500"]
    edges = tmp_path / "tgbl_comment" / "tgbl-comment_edgelist.csv"
    assert synthetic.main(command) == 0
    first = edges.read_bytes()
    assert synthetic.main(command) == 2
    assert synthetic.main([*command, "--overwrite", "--seed", "1"]) == 0 and edges.read_bytes() != first
    assert synthetic.main([*command, "--overwrite"]) == 0 and edges.read_bytes() == first
    edges.with_name("synthetic.json").unlink()
    assert synthetic.main([*command, "--overwrite"]) == 2
    assert "is not synthetic" in capsys.readouterr().err
