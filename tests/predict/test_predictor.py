import csv
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import tncn_dist
from tests.support import CPU, SMALL, as_table, random_events
from tncn_dist import UserError, cli
from tncn_dist.data.shards import Shards, padded
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.predict import output, search
from tncn_dist.runs.folder import MODEL, TRAINED, StoredRun
from tncn_dist.runs.tensor_file import TensorFile

STREAM = random_events(0, 3000, 120)  # the events of the `shards` fixture
END = int(STREAM.t[-1])


def newer(src, dst, t=END + 5):
    return pa.table(
        {"src": src, "dst": dst, "time": [t] * len(src), "x0": [0.5] * len(src), "x1": [1.0] * len(src)}
    )


def test_scores_equal_the_evaluators_for_the_same_history(run, shards):
    """The evaluator runs through both splits and one more batch; the API starts from the stored end."""
    stored, stream = StoredRun.open(run), Shards(shards)
    replica = Replica(shards, stored.config, Group(CPU), for_training=False)
    TensorFile(stored.folder / MODEL, TRAINED).read_into(replica.snapshot())
    for split in ("val", "test"):
        evaluator = replica.evaluator(split)
        for events, negatives in evaluator.batches():
            evaluator.step(events, negatives)
    names, model = np.array(stream.nodes()["id"].to_pylist()), tncn_dist.load(run)
    for _ in range(2):  # the second time after `observe`
        events.t[:] += 1000
        candidates = torch.tensor(np.stack([events.dst, padded(negatives)[:, 0]], 1))
        expected = replica.model.score(replica.history, replica.history.open(events).query(candidates))
        t = events.t + stream.manifest.first_time
        for column, dst in ((0, events.dst), (1, padded(negatives)[:, 0])):
            pairs = pa.table({"src": names[events.src], "dst": names[dst], "time": t})
            np.testing.assert_allclose(model.score_pairs(pairs)["score"], expected[:, column], atol=1e-5)
        assert model.score(names[events.src[3]], names[events.dst[3]], at=t[3]) == pytest.approx(
            expected[3, 0].item(), abs=1e-5
        )
        replica.history.add(events)
        model.observe(
            pa.table(
                {
                    "src": names[events.src],
                    "dst": names[events.dst],
                    "time": t,
                    "x0": events.features[:, 0],
                    "x1": events.features[:, 1],
                }
            )
        )


def test_top_k_equals_brute_force(run, shards, monkeypatch):
    monkeypatch.setattr(search, "CANDIDATES", 17)
    monkeypatch.setattr(search, "SOURCES", 2)
    model, names = tncn_dist.load(run), Shards(shards).nodes()["id"].to_pylist()
    top = model.top_k(["n0", "n7", "n50"], 5).to_pylist()
    for source in ("n0", "n7", "n50"):
        if StoredRun.open(run).config.model.name == "tncn-plus":  # its next-link head has another score
            scores = np.array([model.top_k(source, candidates=name)["score"][0].as_py() for name in names])
        else:
            scores = np.array([model.score(source, name)[0] for name in names])
        rows, best = [row for row in top if row["source"] == source], np.argsort(-scores, kind="stable")[:5]
        assert [(row["destination"], row["rank"]) for row in rows] == [
            (names[n], i + 1) for i, n in enumerate(best)
        ]
        np.testing.assert_allclose([row["score"] for row in rows], scores[best], atol=1e-5)
    assert len(model.top_k("n0", 10**6)) == len(names)


def test_unknown_ids_are_refused_or_become_nodes(run):
    model = tncn_dist.load(run)
    known = model.top_k("n1", 200)
    with pytest.raises(UserError, match="knows no destination 'zz'"):
        model.observe(newer(["n1", "n1"], ["n2", "zz"]))
    blank = model.score("n1", ["zz", "yy"], unknown="new")
    assert blank[0] == blank[1]
    assert model.top_k("n1", 200).equals(known)  # neither the refusal nor the wider tables changed anything

    strangers = [f"new {i}" for i in range(60)]
    model.observe(newer(["n1"] * 60, strangers), unknown="new")
    assert set(model.top_k("n1", 1000)["destination"].to_pylist()) == {
        *known["destination"].to_pylist(),
        *strangers,
    }
    assert model.score("n1", "new 59") != model.score("n1", "zz", unknown="new")


def test_a_time_in_the_past_is_refused(run):
    model = tncn_dist.load(run)
    for ask in (
        lambda: model.score("n1", "n2", at=END - 1),
        lambda: model.top_k("n1", at=0),
        lambda: model.observe(newer(["n1"], ["n2"], END - 1)),
    ):
        with pytest.raises(UserError, match=f"in the past.* up to {END}"):
            ask()


def test_predict_writes_csv_and_parquet_and_replaces_nothing(run, tmp_path, capsys):
    (tmp_path / "new.csv").write_text(f"src,dst,time,x0,x1\n=cmd(),n3,{END + 1},0,0\n")
    words = [
        "predict",
        "--run",
        run,
        "--source",
        "=cmd()",
        "--top-k",
        "3",
        "--unknown",
        "new",
        "--events",
        str(tmp_path / "new.csv"),
    ]
    assert cli.main(words) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["source", "destination", "score", "rank"]
    assert [(row[0], row[3]) for row in rows] == [("'=cmd()", rank) for rank in "123"]
    assert cli.main([*words, "--out", str(tmp_path / "top.parquet")]) == 0
    table = pq.read_table(tmp_path / "top.parquet")
    assert table["source"].to_pylist() == ["=cmd()"] * 3
    np.testing.assert_allclose(table["score"], [float(row[2]) for row in rows], rtol=1e-6)
    assert cli.main([*words, "--out", str(tmp_path / "top.parquet")]) == 2


def test_evaluate_repeats_the_runs_figures(run, capsys):
    assert cli.main(["evaluate", "--run", run, "--json"]) == 0
    repeated, stored = json.loads(capsys.readouterr().out), StoredRun.open(run).results()
    assert (repeated["val"], repeated["test"]) == (stored["val"], stored["test"])


def test_in_a_bipartite_graph_each_side_has_its_own_ids(tmp_path):
    events = random_events(1, 600, 20)
    shards = tncn_dist.prepare(
        as_table(events[events.dst < 10]), tmp_path / "shards", bipartite=True, features=[]
    )
    tncn_dist.train(shards, tmp_path / "run", settings=SMALL, quiet=True)
    model = tncn_dist.load(tmp_path / "run")
    assert sorted(model.top_k("n15", 100)["destination"].to_pylist()) == [f"n{i}" for i in range(10)]
    with pytest.raises(UserError, match="knows no destination 'n15'"):
        model.score("n1", "n15")


def test_node_features_reach_a_loaded_model(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,size\n" + "".join(f"n{i},{i}\n" for i in range(20)))
    shards = tncn_dist.prepare(
        as_table(random_events(1, 600, 20)), tmp_path / "shards", node_features=tmp_path / "nodes.csv"
    )
    tncn_dist.train(shards, tmp_path / "run", settings=SMALL, quiet=True)
    model = tncn_dist.load(tmp_path / "run")
    before = model.score("n1", ["n2", "n3"])
    model.score("n1", "stranger", unknown="new")
    np.testing.assert_array_equal(model.score("n1", ["n2", "n3"]), before)
    torch.nn.init.zeros_(model._state.model.encoder.features.nodes)
    assert (model.score("n1", ["n2", "n3"]) != before).all()


@pytest.mark.parametrize("cell", ["=1+1", "+49", "-a", "@x", " =1", "\t1", "'=1", "-1+1"])
def test_formulas_stay_text(cell):
    assert output.as_text(cell) == f"'{cell}"


@pytest.mark.parametrize("cell", ["alice", "007", "-5", "a=b", "o'brien"])
def test_other_ids_are_written_as_they_are(cell):
    assert output.as_text(cell) == cell
