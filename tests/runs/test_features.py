"""Features that a config leaves out never reach the model, in training, evaluation or prediction."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import tncn_dist
from tests.faults.support import SETTINGS, assert_same
from tests.support import as_table, random_events
from tncn_dist.config.loading import CONFIGS, load_config
from tncn_dist.data.shards import Shards, stream_info

EVENTS = random_events(3, 600, 40, edge_dim=3)


def run_on(folder, events, settings, **options):
    names = [f"x{i}" for i in range(events.features.shape[1])]
    shards = tncn_dist.prepare(as_table(events[:550]), folder / "shards", features=names, **options)
    results = tncn_dist.train(shards, folder / "run", settings=SETTINGS | settings, quiet=True)
    model = tncn_dist.load(folder / "run")
    model.observe(as_table(events[550:]), unknown="new")
    return results, model.score("n1", ["n0", "n2", "n3"])


@pytest.mark.parametrize(("kept", "shapes"), [("none", "compact"), (2, "compact"), (2, "fixed")])
def test_the_run_equals_one_on_a_stream_without_them(tmp_path, kept, shapes):
    common = {"train.epochs": 1, "model.scale_large_features": False, "engine.shapes": shapes}
    large = replace(EVENTS, features=EVENTS.features * np.float32([1, 1, 1000]))
    nodes = pa.table({"id": [f"n{n}" for n in range(40)], "longitude": np.linspace(-180, 180, 40)})
    csv.write_csv(nodes, tmp_path / "nodes.csv")
    leaving_out = common | {"model.edge_features": kept, "model.node_features": "none"}
    results, scores = run_on(tmp_path / "with", large, leaving_out, node_features=tmp_path / "nodes.csv")
    fewer = replace(large, features=large.features[:, : 0 if kept == "none" else kept])
    expected, expected_scores = run_on(tmp_path / "without", fewer, common)
    assert Shards(tmp_path / "with/shards").info.node_dim == 1
    assert_same(results, expected)
    np.testing.assert_array_equal(scores, expected_scores)


@pytest.mark.parametrize(
    ("dataset", "stored", "read"),
    [("comment", (3, 0), (2, 0)), ("coin", (1, 0), (0, 0)), ("review", (1, 0), (0, 0)),
     ("flight", (16, 20), (16, 0)), ("wiki", (172, 0), (172, 0))],
)  # fmt: skip
def test_the_papers_models_read_what_the_papers_runs_had(shards, dataset, stored, read):
    manifest = replace(Shards(shards).manifest, edge_dim=stored[0], node_dim=stored[1])
    for model, expected in {"tncn": read, "tgn": read, "tncn-plus": stored}.items():
        info = stream_info(manifest, load_config([CONFIGS / f"{dataset}.yaml"], {"model.name": model}).model)
        assert (info.edge_dim, info.node_dim) == expected


def test_a_setting_that_is_no_count_is_refused():
    with pytest.raises(tncn_dist.UserError, match="all, none or a number, not 'some'"):
        load_config([], {"model.node_features": "some"})
