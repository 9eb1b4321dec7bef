"""Training on all events, starting from an earlier run, and evaluating on newer events."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import torch

import tncn_dist
from tests.support import ROOT, SMALL, as_table, on_workers, random_events
from tncn_dist import UserError
from tncn_dist.cli import main
from tncn_dist.data.shards import Shards, padded
from tncn_dist.driver import evaluation
from tncn_dist.driver.trained_run import TrainedRun
from tncn_dist.engine import loop
from tncn_dist.engine.messages import DirectChannel
from tncn_dist.errors import Interrupted
from tncn_dist.model.build import MODELS
from tncn_dist.model.protocol import LinkModel
from tncn_dist.runs.folder import StoredRun
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.runs.weights import weights_checksum

INPUTS = ROOT / "tests" / "data_prep" / "inputs"
PLUS = SMALL | {"model.name": "tncn-plus", "train.epochs": 1}
ALL = {"val_fraction": 0, "test_fraction": 0}
OLD = 600


def growing_stream():
    """After OLD events come new nodes, longer gaps and larger features: every scale would change."""
    events, later = random_events(3, 1000, 30), np.arange(1000) >= OLD
    shift = 10 * (later & (np.arange(1000) % 3 == 0))
    t = np.cumsum(np.where(later, 50, 2))
    features = events.features + 5 * later[:, None].astype("f")
    return replace(events, src=events.src + shift, dst=events.dst + shift, t=t, features=features)


STREAM = growing_stream()


def prepare(out, events, **options):
    return tncn_dist.prepare(as_table(events), out, **{"features": ["x0", "x1"], **options})


def train(data, out, **options):
    return tncn_dist.train(data, out, quiet=True, **options)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """A run on all of the first OLD events."""
    folder = tmp_path_factory.mktemp("old")
    return train(prepare(folder / "shards", STREAM[:OLD], **ALL), folder / "run", settings=PLUS)["run"]


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    return prepare(tmp_path_factory.mktemp("longer") / "shards", STREAM)


def test_a_run_on_all_events_keeps_its_last_epoch_and_has_no_figures(old, tmp_path, capsys):
    data, out = StoredRun.open(old).data, str(tmp_path / "run")
    settings = [f"{key}={value}" for key, value in SMALL.items()]
    assert main(["train", "--data", data, "--out", out, "--seeds", "1", "2", "--set", *settings]) == 0
    assert "no figures" in capsys.readouterr().out
    extended = train(None, f"{out}/seed-1", resume=True, settings={"train.epochs": 4, "train.patience": 1})
    assert (extended["best_epoch"], extended["val"], extended["test"]) == (4, None, None)
    whole = train(data, tmp_path / "whole", settings=SMALL | {"train.epochs": 4, "seed": 1})
    scores = [tncn_dist.load(run["run"]).score("n1", ["n2", "n3"]) for run in (extended, whole)]
    np.testing.assert_array_equal(*scores)
    with pytest.raises(UserError, match="trained on all of its events"):
        tncn_dist.evaluate(old)


def test_a_run_without_a_test_split_validates(tmp_path):
    results = train(prepare(tmp_path / "s", STREAM[:OLD], test_fraction=0), tmp_path / "run", settings=SMALL)
    again = tncn_dist.evaluate(results["run"], quiet=True)
    assert (results["test"], again["test"], again["val"]) == (None, None, results["val"])


def test_weights_that_do_not_move_score_a_longer_stream_as_the_earlier_model_does(tmp_path):
    """It fails if any scale is measured anew, also two runs down the line."""
    nodes = tmp_path / "nodes.csv"
    nodes.write_text("id,size\n" + "".join(f"n{n},{n * n}\n" for n in range(40)))
    first = prepare(tmp_path / "first", STREAM[:OLD], node_features=nodes, **ALL)
    before = train(first, tmp_path / "a", settings=PLUS)["run"]
    still = {"train.lr": 1e-30}
    same = train(first, tmp_path / "b", init_from=before, settings=still)["run"]
    model = tncn_dist.load(same)
    known = STREAM[OLD:][(STREAM.src[OLD:] < 30) & (STREAM.dst[OLD:] < 30)][:200]
    model.observe(as_table(known))

    unlinked = replace(STREAM[OLD : OLD + 1], src=np.array([38]), dst=np.array([39]), t=known.t[-1:])
    model.observe(as_table(unlinked), unknown="new")
    events = type(STREAM).join([STREAM[:OLD], known, unlinked])
    data = prepare(tmp_path / "longer", events, node_features=nodes, **ALL)
    after = tncn_dist.load(train(data, tmp_path / "c", init_from=same, settings=still)["run"])
    names = [f"n{n}" for n in range(12)]
    np.testing.assert_allclose(after.score("n1", names), model.score("n1", names), atol=1e-5)
    with pytest.raises(UserError, match="reads 1 node feature"):
        train(prepare(tmp_path / "bare", events), tmp_path / "d", init_from=same)


def test_a_warm_start_is_recorded_and_resumes_without_the_earlier_run(old, longer, tmp_path, monkeypatch):
    copy = shutil.copytree(old, tmp_path / "earlier")
    whole = train(longer, tmp_path / "whole", init_from=copy, settings={"seed": 2})
    checksum = weights_checksum(TensorFile(StoredRun.open(old).folder / "model", "final.tensors"))
    assert whole["init_from"] == {"run": str(copy), "weights": checksum, "trained_until": STREAM.t[OLD - 1]}
    assert (whole["model"], whole["config"]["model"]["memory_dim"]) == ("tncn-plus", 8)
    assert tncn_dist.evaluate(whole["run"], quiet=True)["test"] == whole["test"]

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(DirectChannel, "stop_requested", lambda self: True)
        train(longer, tmp_path / "seeds", init_from=copy, seeds=[1, 2])
    shutil.rmtree(copy)
    train(longer, tmp_path / "seeds", init_from=copy, seeds=[1, 2], resume=True)
    assert json.loads((tmp_path / "seeds/seed-2/results.json").read_text())["test"] == whole["test"]
    with pytest.raises(UserError, match="started from"):
        train(longer, whole["run"], init_from=old, resume=True)


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({}, {"model.memory_dim": 4}, "model.memory_dim is 8 there and 4 here"),
        ({}, {"train.holdout": 0.1}, "train.holdout cannot go"),
        ({"features": ["x0"]}, {}, "reads 2 edge feature"),
        ({"features": ["x1", "x0"]}, {}, "edge features x0, x1, and .* has x1, x0"),
        ({"time_format": "ms"}, {}, "counts time in ticks"),
        ({"val_from": int(STREAM.t[OLD - 1])}, {}, "and 1 validation or test events"),
    ],
)
def test_a_start_that_does_not_fit_or_would_leak_is_refused(old, tmp_path, options, settings, message):
    with pytest.raises(UserError, match=message):
        train(prepare(tmp_path / "s", STREAM, **options), tmp_path / "run", init_from=old, settings=settings)
    assert not (tmp_path / "run").exists()


def test_what_a_run_before_the_last_was_trained_on_still_counts(old, tmp_path):
    short = train(prepare(tmp_path / "short", STREAM[:300], **ALL), tmp_path / "a", init_from=old)["run"]
    with pytest.raises(UserError, match="would be inflated"):
        train(prepare(tmp_path / "middle", STREAM[:OLD]), tmp_path / "b", init_from=short)


def test_newer_events_are_ranked_as_a_loaded_model_ranks_them(old, tmp_path):
    """The oracle asks a predictor by name. Weights that never moved give both the same memory."""
    run = train(StoredRun.open(old).data, tmp_path / "run", init_from=old, settings={"train.lr": 1e-30})[
        "run"
    ]
    data = prepare(tmp_path / "s", STREAM, val_from=int(STREAM.t[500]), test_from=int(STREAM.t[800]))
    results = tncn_dist.evaluate(run, data=data, quiet=True)
    assert [results["scored"][split]["first_event"] for split in ("val", "test")] == [OLD, 800]

    model, shards = tncn_dist.load(run), Shards(data)
    names = np.array(shards.nodes()["id"].to_pylist())
    for split, span in (("val", range(OLD, 800)), ("test", range(800, 1000))):
        events = next(shards.events(span, 200))
        lists = np.c_[events.dst, padded(next(shards.negatives(span, 200)))]
        pairs = {"src": names[events.src.repeat(21)], "dst": names[lists.ravel()]}
        pairs["time"] = STREAM.t[span.start : span.stop].repeat(21)
        scores = model.score_pairs(pa.table(pairs), unknown="new")["score"].to_numpy().reshape(200, 21)
        ranks = 1 + ((scores[:, 1:] > scores[:, :1]).sum(1) + (scores[:, 1:] >= scores[:, :1]).sum(1)) / 2
        assert results[split]["mrr"] == pytest.approx((1 / ranks).mean(), abs=2e-3)
        model.observe(as_table(STREAM[span.start : span.stop]), unknown="new")


def test_a_file_and_unsplit_shards_score_the_same_events(old, tmp_path):
    from_file = tncn_dist.evaluate(old, events=as_table(STREAM[OLD - 50 :]), quiet=True)
    from_shards = tncn_dist.evaluate(old, data=prepare(tmp_path / "s", STREAM, **ALL), quiet=True)
    assert from_file["scored"]["test"] == {"events": 400, "first_event": OLD, "from": "1250", "to": "21200"}
    assert (from_file["val"], from_file["test"]) == (None, from_shards["test"])
    assert not [name for name in StoredRun.open(old).folder.names() if name.startswith(".launch")]


def evaluate_longer(group, run, data):
    earlier = TrainedRun(run)
    job, _ = evaluation._job(earlier, earlier.stored.config, evaluation.Request(data), None, print)
    return loop.evaluate(job, group, DirectChannel())


def test_workers_agree_on_a_longer_stream(old, longer):
    alone = tncn_dist.evaluate(old, data=longer, quiet=True)
    assert [results["test"] for results in on_workers(2, evaluate_longer, old, longer)] == [alone["test"]] * 2


@pytest.mark.parametrize("has_shards", [True, False])
def test_unrelated_data_with_the_same_ids_and_times_is_refused(old, tmp_path, has_shards):
    run = shutil.copytree(old, tmp_path / "run")
    if not has_shards:
        content = json.loads((run / "run.json").read_text())
        (run / "run.json").write_text(json.dumps(content | {"data": str(tmp_path / "gone")}))
        assert tncn_dist.evaluate(run, data=prepare(tmp_path / "own", STREAM), quiet=True)["test"]
    other = replace(random_events(9, 1000, 30), t=STREAM.t)
    with pytest.raises(UserError, match=r"other data: .* does not continue it"):
        tncn_dist.evaluate(run, data=prepare(tmp_path / "s", other))


def test_events_that_are_not_newer_or_of_other_nodes_are_refused(old):
    with pytest.raises(UserError, match="no event after 1200"):
        tncn_dist.evaluate(old, events=as_table(STREAM[:OLD]))
    with pytest.raises(UserError, match="knows none of the ids"):
        tncn_dist.evaluate(old, events=as_table(replace(STREAM, src=STREAM.src + 99, dst=STREAM.dst + 99)))


def test_a_shop_with_one_more_day_continues_and_evaluates_its_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run = train(tncn_dist.prepare(INPUTS / "shop.csv", "a"), "run", settings=SMALL)["run"]
    newer = tncn_dist.prepare(INPUTS / "shop-plus-a-day.csv", "b")
    assert main(["train", "--data", newer, "--init-from", run, "--out", "next"]) == 0
    assert len(tncn_dist.load("next").top_k("cnew", 3)) == 3
    assert main(["evaluate", "--run", run, "--data", newer]) == 0
    capsys.readouterr()
    assert main(["evaluate", "--run", run, "--events", str(INPUTS / "shop-plus-a-day.csv")]) == 0
    out, err = capsys.readouterr()
    assert "test: 2 events from 2023-11-17 05:46:40 UTC to 2023-11-17 05:56:40 UTC" in out
    assert "left out 300 events" in err


class NodeBias(LinkModel):
    def __init__(self, info, settings=None):
        super().__init__(info)
        self.bias = torch.nn.Parameter(torch.randn(info.num_nodes + 1))

    def tables(self):
        return {}

    def forward(self, history, query, noise=None):
        return self.bias[query.candidates]


def test_a_weight_for_each_node_follows_its_id(tmp_path, monkeypatch):
    """New sources renumber all destinations of a bipartite graph."""
    monkeypatch.setitem(MODELS, "tgn", NodeBias)
    first = prepare(tmp_path / "a", STREAM[:OLD], bipartite=True)
    before = train(first, tmp_path / "before", settings={"model.name": "tgn", "train.epochs": 1})["run"]
    data, settings = prepare(tmp_path / "b", STREAM, bipartite=True), {"train.lr": 1e-30, "seed": 1}
    after = train(data, tmp_path / "after", init_from=before, settings=settings)["run"]
    names = [f"n{n}" for n in range(12)]
    np.testing.assert_array_equal(*(tncn_dist.load(run).score("n1", names) for run in (before, after)))


def test_a_test_split_needs_no_validation_split(tmp_path, capsys):
    data = prepare(tmp_path / "s", STREAM[:OLD], val_fraction=0)
    results = train(data, tmp_path / "run", settings=SMALL)
    assert (results["val"], results["test"]["events"], results["best_epoch"]) == (
        None,
        90,
        len(results["epochs"]),
    )
    again = tncn_dist.evaluate(results["run"], all_nodes=True, quiet=True)
    assert (again["val"], again["test"]) == (None, results["test"])
    assert main(["report", results["run"]]) == 0
    assert f"{results['test']['mrr']:.4f}" in (tmp_path / "run/report.html").read_text()
    assert main(["evaluate", "--run", results["run"]]) == 0


def with_kinds(events, kinds):
    return as_table(events).append_column("kind", pa.array(kinds))


def test_attributes_reach_newer_events_and_nodes_as_they_were_encoded(tmp_path):
    kinds = ["b", "c"] * (OLD // 2) + ["a", "c"] * 200
    items = pa.table(
        {"dst": [f"n{n}" for n in range(45)], "colour": ["red", "blue"] * 15 + ["red", "pink", "red"] * 5}
    )
    first = tncn_dist.prepare(
        with_kinds(STREAM[:OLD], kinds[:OLD]),
        tmp_path / "a",
        features="kind",
        destination_features=items[:32],
        **ALL,
    )
    run = train(first, tmp_path / "run", settings=PLUS)["run"]
    assert {"n30", "n31"} <= set(tncn_dist.load(run).top_k("n1", 99)["destination"].to_pylist())

    whole, flags = with_kinds(STREAM, kinds), {"destination_features": items, **ALL}
    alike = tncn_dist.prepare(whole, tmp_path / "b", features_like=run, **flags)
    expected = tncn_dist.evaluate(run, data=alike, quiet=True)["test"]
    assert tncn_dist.evaluate(run, events=whole, destination_features=items, quiet=True)["test"] == expected
    assert tncn_dist.evaluate(run, events=whole, quiet=True)["test"] != expected
    with pytest.raises(UserError, match="--features-like"):
        train(
            tncn_dist.prepare(whole, tmp_path / "c", features="kind", **flags),
            tmp_path / "next",
            init_from=run,
        )
    with pytest.raises(UserError, match="--source-features has no use here"):
        tncn_dist.evaluate(run, events=whole, source_features=items)
    with pytest.raises(UserError, match="--destination-features has no use here"):
        tncn_dist.load(run).observe(whole[OLD:], destination_features=items)
