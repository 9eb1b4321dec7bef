import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import tncn_dist
from tests.predict.test_predictor import END, newer
from tests.support import SMALL, as_table, random_events
from tncn_dist import UserError, cli
from tncn_dist.data.events import StreamInfo

PLUS = SMALL | {"model.name": "tncn-plus", "train.epochs": 1}


def strangers(day, count, start):
    """Pairs that are all new, among nodes of which some are."""
    rng = np.random.default_rng(day)
    src, dst = [f"n{n}" for n in rng.integers(0, 20, count)], [f"day {day}: {i}" for i in range(count)]
    return pa.table({"src": src, "dst": dst, "time": start + np.arange(count)})


def trained(folder, events, settings, **options):
    shards = tncn_dist.prepare(events, folder / "shards", **options)
    return tncn_dist.train(shards, folder / "run", settings=settings, quiet=True)


def test_the_pair_table_grows_and_warns_at_its_limit(tmp_path):
    settings = {"model.name": "edgebank", "model.max_pairs": 2048}
    run = trained(tmp_path, as_table(random_events(0, 300, 20, 0)), settings)["run"]
    events, small, large = strangers(0, 5000, 1000), tncn_dist.load(run), tncn_dist.load(run, max_pairs=10**6)
    with pytest.warns(UserWarning, match="pair table is full.*--max-pairs"):
        small.observe(events, unknown="new")
    assert small.score(events["src"], events["dst"]).sum() <= 2048
    large.observe(events, unknown="new")
    assert large.score(events["src"], events["dst"]).all()
    assert "day 0: 0" in small.top_k(events["src"][:1], 9999)["destination"].to_pylist()
    assert not len(small.top_k(events["src"][:1], candidates="day 0: 0", exclude_past=True))


def test_a_small_training_split_leaves_room_for_the_later_pairs(tmp_path):
    fractions = {"val_fraction": 0.49, "test_fraction": 0.49, "negatives": 1}
    settings = {"model.name": "edgebank", "eval.batch_size": 2000}
    assert trained(tmp_path, strangers(0, 6000, 0), settings, **fractions)["pairs_forgotten"] == 0


@pytest.mark.filterwarnings("error::tncn_dist.errors.InputWarning")
def test_a_weeks_use(tmp_path):
    stream = [as_table(random_events(0, 400, 20, 0))]
    model, saved = tncn_dist.load(trained(tmp_path, stream[0], PLUS)["run"]), tmp_path / "saved"

    def ask(model, done):
        while True:
            assert len(model.top_k(["n1", "nobody"], 5, unknown="new")) == 10
            if done.wait(0.001):
                return

    for day in range(1, 8):
        stream.append(events := strangers(day, 300, 1000 * day))
        done = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            asking = pool.submit(ask, model, done)
            try:
                for start in range(0, 300, 100):
                    model.observe(events[start : start + 100], unknown="new")
            finally:
                done.set()
            asking.result()
        model.save(saved, overwrite=True)
        before, model, seen = model, tncn_dist.load(saved), pa.concat_tables(stream)
        np.testing.assert_array_equal(*(m.score(events["src"], events["dst"]) for m in (before, model)))
        assert model.top_k("n1", 50).equals(before.top_k("n1", 50))
        pairs = set(zip(seen["src"].to_pylist(), seen["dst"].to_pylist(), strict=True))
        assert (model._state.history.pairs.keys >= 0).sum() == len(pairs)
        fresh = set(model.top_k("n1", 9999, exclude_past=True)["destination"].to_pylist())
        assert fresh == {node for pair in pairs for node in pair if ("n1", node) not in pairs}
        if day == 3:
            since = pa.concat_tables([*stream[1:], strangers(9, 50, 9000)])
            assert tncn_dist.evaluate(saved, events=since, quiet=True)["test"]["events"]
            shards = tncn_dist.prepare(seen, tmp_path / "longer", val_fraction=0, test_fraction=0)
            model = tncn_dist.load(
                tncn_dist.train(shards, tmp_path / "on", init_from=saved, quiet=True)["run"]
            )


def test_saving_replaces_nothing_unasked(run, shards, tmp_path):
    (file := tmp_path / "new.csv").write_text(f"src,dst,time,x0,x1\nfresh,n3,{END + 5},0.5,1\n")
    saved, model = tmp_path / "saved", tncn_dist.load(run)
    words = ["predict", "--run", run, "--events", str(file), "--unknown", "new", "--save"]
    assert [cli.main([*words, str(saved), *more]) for more in ([], [], ["--overwrite"])] == [0, 2, 0]
    assert cli.main([*words, run, "--overwrite"]) == 2
    model.observe(newer(["fresh"], ["n3"]), unknown="new")
    assert tncn_dist.load(saved).score("fresh", "n3") == model.score("fresh", "n3")
    with pytest.raises(UserError, match="is a saved model"):
        tncn_dist.evaluate(saved)
    with pytest.raises(UserError, match="is a saved model"):
        tncn_dist.train(shards, saved, resume=True)


def test_new_nodes_keep_their_side_in_a_saved_bipartite_model(tmp_path):
    model = tncn_dist.load(
        trained(tmp_path, strangers(0, 60, 0), {"model.name": "recency"}, bipartite=True)["run"]
    )
    model.observe(pa.table({"src": ["a", "b"], "dst": ["b", "c"], "time": [99, 99]}), unknown="new")
    model.save(tmp_path / "saved")
    top = tncn_dist.load(tmp_path / "saved").top_k(["a", "b"], 99)
    assert top.equals(model.top_k(["a", "b"], 99))
    assert {"a", "b", "c"} & set(top["destination"].to_pylist()) == {"b", "c"}


def test_a_run_without_a_list_of_pairs_finds_them_elsewhere_or_says_so(run, tmp_path):
    old = Path(shutil.copytree(run, tmp_path / "old"))
    (old / "model/pairs.tensors").unlink()
    expected = tncn_dist.load(run).top_k("n3", 999, exclude_past=True)
    assert tncn_dist.load(old).top_k("n3", 999, exclude_past=True).equals(expected)
    data = tncn_dist.load(run)._state.stored.data
    (old / "run.json").write_text((old / "run.json").read_text().replace(data, str(tmp_path / "gone")))
    if "pairs" in (model := tncn_dist.load(old))._state.history.tables:
        assert model.top_k("n3", 999, exclude_past=True).equals(expected)
    else:
        with pytest.raises(UserError, match="past destinations are not known"):
            model.top_k("n3", exclude_past=True)


def test_a_run_keeps_the_pair_table_that_it_was_stored_with(tmp_path, monkeypatch):
    """The first release sized the table by the training split alone."""
    events, settings = strangers(0, 300, 0), PLUS | {"engine.shapes": "fixed"}
    with monkeypatch.context() as patch:
        patch.setattr(
            "tncn_dist.data.shards.StreamInfo", lambda **info: StreamInfo(**info | {"all_events": 0})
        )
        results = trained(tmp_path, events, settings, val_fraction=0.4, test_fraction=0.4, negatives=3)
    assert tncn_dist.evaluate(results["run"], quiet=True)["test"] == results["test"]
    more = {"train.epochs": 2}
    resumed = tncn_dist.train(
        tmp_path / "shards", results["run"], settings=settings | more, resume=True, quiet=True
    )
    assert len(resumed["epochs"]) == 2
    assert tncn_dist.load(resumed["run"])._state.history.pairs.absent < 4096 + 4 * 100
