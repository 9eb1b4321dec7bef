import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import tncn_dist
from tests.predict.test_predictor import END, STREAM, newer
from tests.support import CPU, SMALL, info_of, random_events
from tncn_dist import UserError, cli
from tncn_dist.config.loading import load_config
from tncn_dist.data.events import Events
from tncn_dist.model.build import build_model
from tncn_dist.predict import search, shortlist
from tncn_dist.predict.embeddings import EmbeddingCache
from tncn_dist.state.batch import Query


def listed(table):
    return table["destination"].to_pylist()


def test_the_best_places_equal_a_stable_sort():
    rng = np.random.default_rng(0)
    for k in range(1, 40):
        scores, allowed = rng.integers(0, 6, 30), rng.random(30) < 0.8
        expected = [place for place in np.argsort(-scores, kind="stable") if allowed[place]][:k]
        assert search.best(scores, allowed, k).tolist() == expected


@pytest.mark.parametrize(
    "settings", [{"model.name": "tncn", "model.cn_hops": "0-2"}, {"model.name": "tncn-plus"}]
)
def test_kept_embeddings_give_the_scores_of_fresh_ones(settings):
    model = build_model(load_config(settings=SMALL | settings), info_of(60), CPU)
    history, events = model.new_history(CPU), random_events(3, 260, 60)
    history.add(events[:200])
    kept = EmbeddingCache(model, history)
    for start in range(200, 236, 3):
        some = events[start : start + 3]
        history.add(some)
        kept.note(torch.tensor(np.r_[some.src, some.dst]))
        if start == 230:
            model.grow(70)
            history.grow(70)
        src, nodes = torch.tensor([1, 40]), torch.arange(start % 2, history.blank, 1 + start % 4)
        query = Query(src, nodes.expand(2, -1), history.clock.expand(2))
        torch.testing.assert_close(kept.score(query), model.score(history, query), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("hops", ["0-1", "0-2", "1", "0,1 1,3"])
def test_searching_only_near_nodes_for_common_neighbours_changes_no_score(hops):
    model = build_model(load_config(settings=SMALL | {"model.cn_hops": hops}), info_of(300), CPU)
    history = model.new_history(CPU)
    history.add(random_events(5, 500, 290))
    kept, nodes = EmbeddingCache(model, history), torch.arange(3, 300)
    for source in torch.tensor([[0], [11], [120], [299]]):
        expected = model.score(history, Query(source, nodes.unsqueeze(0), history.clock))[0]
        torch.testing.assert_close(
            kept.score_many(source, nodes, history.clock), expected, atol=1e-5, rtol=1e-5
        )


def test_kept_scores_of_unrelated_nodes_give_the_scores_of_fresh_ones():
    model = build_model(load_config(settings=SMALL | {"model.name": "tncn-plus"}), info_of(400), CPU)
    history = model.new_history(CPU)
    history.add(random_events(3, 1500, 390))
    old = np.arange(100, 300)  # more partners than any of the source's bags holds, in both directions
    for src, dst in ((old, old * 0 + 7), (old * 0 + 9, old)):
        history.add(Events(old, src, dst, old * 0 + int(history.clock), np.zeros((200, 2), np.float32)))
    later = random_events(4, 1500, 60)
    later.t[:] += int(history.clock)
    history.add(later)
    src, nodes = torch.tensor([0, 7, 9, 150, 350, 399]), torch.arange(5, 400)
    found = model.next_link_scorer(history, nodes)(src)
    torch.testing.assert_close(found, model.score_next(history, src, nodes.expand(6, -1)), atol=1e-5, rtol=0)


def test_what_is_kept_follows_newer_events(run, monkeypatch):
    monkeypatch.setattr(search, "SHORTLIST", 60)
    used, fresh = tncn_dist.load(run), tncn_dist.load(run)
    used.top_k("n1")
    for model in (used, fresh):
        model.observe(newer(["n3", "n4"], ["fresh", "n90"], END + 500), unknown="new")
    found = used.top_k("n100", 999)
    expected = fresh.top_k("n100", 999, candidates=found["destination"])
    assert len(found) == 121
    np.testing.assert_allclose(
        *(table.sort_by("destination")["score"] for table in (found, expected)), atol=1e-5
    )


def test_exclusions_and_candidates_filter_the_whole_list(run):
    model = tncn_dist.load(run)
    model.observe(newer(["n3"], ["fresh"]), unknown="new")
    whole, past = listed(model.top_k("n3", 999)), {f"n{n}" for n in STREAM.dst[STREAM.src == 3]} | {"fresh"}
    for options, out in (
        ({"exclude_source": True}, {"n3"}),
        ({"exclude_past": True}, past),
        ({"exclude": [*whole[:3], "nobody"]}, set(whole[:3])),
        ({"candidates": whole[::-7], "exclude_past": True}, set(whole) - set(whole[::-7]) | past),
        ({"candidates": []}, set(whole)),
    ):
        assert listed(model.top_k("n3", 999, **options)) == [name for name in whole if name not in out]
    assert set(listed(model.top_k("n3", candidates=["x", "y", "n1"], unknown="new"))) == {"x", "y", "n1"}
    with pytest.raises(UserError, match="knows no destination 'x'"):
        model.top_k("n3", candidates=["x"])


def test_a_shortlist_finds_most_of_the_exact_list_and_never_cuts_it_short(run, monkeypatch):
    monkeypatch.setattr(search, "SHORTLIST", 60)
    for name in ("POPULAR", "RECENT", "NEARBY"):
        monkeypatch.setattr(shortlist, name, 16)
    model, sources = tncn_dist.load(run), [f"n{n}" for n in range(0, 100, 5)]
    model.top_k("n1", approximate=True)
    model.observe(newer(["n5"], ["fresh"]), unknown="new")
    exact, found = (
        {(row["source"], row["destination"]): row["score"] for row in table.to_pylist()}
        for table in (model.top_k(sources, 3), model.top_k(sources, 3, approximate=True))
    )
    shared = exact.keys() & found.keys()
    assert len(found) == 60
    assert len(shared) >= 48
    assert [found[pair] for pair in shared] == pytest.approx([exact[pair] for pair in shared], abs=1e-4)
    assert len(model.top_k("n1", 119, approximate=True)) == 119


def test_all_sources_writes_every_list(run, tmp_path):
    out, model = tmp_path / "all.parquet", tncn_dist.load(run)
    words = ["predict", "--run", run, "--all-sources", "--top-k", "2", "--exclude-past"]
    assert cli.main([*words, "--out", str(out)]) == 0
    table = pq.read_table(out)
    assert len(set(table["source"].to_pylist())) == 120
    assert listed(table) == listed(model.top_k(table["source"][::2], 2, exclude_past=True))
    assert cli.main([*words, "--out", str(out)]) == cli.main(words) == 2


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize("run", ["tncn"], indirect=True)
@pytest.mark.sample
def test_workers_write_the_same_lists(run, tmp_path):
    model = tncn_dist.load(run)
    model.observe(newer(["n3"], ["fresh"]), unknown="new")
    for workers in (0, 2):
        model.write_top_k(tmp_path / f"{workers}.parquet", 3, exclude_past=True, workers=workers, threads=1)
    assert pq.read_table(tmp_path / "2.parquet").equals(pq.read_table(tmp_path / "0.parquet"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.parquet", "2.parquet"]


@pytest.mark.parametrize("run", ["tncn"], indirect=True)
def test_exported_embeddings_are_the_models(run, tmp_path):
    assert cli.main(["predict", "--run", run, "--embeddings", "--out", str(tmp_path / "z.parquet")]) == 0
    table, state = pq.read_table(tmp_path / "z.parquet"), tncn_dist.load(run)._state
    assert table["id"].to_pylist() == state.ids.names
    expected = state.model.embed(state.history, torch.arange(120)).detach()
    np.testing.assert_allclose(table["embedding"].to_pylist(), expected, atol=1e-5)


def test_a_late_event_is_named_or_admitted(run, tmp_path):
    (file := tmp_path / "newer.csv").write_text(
        f"src,dst,time,x0,x1\nn1,n2,{END + 9},0,0\nn3,n4,{END - 5},0,0\n"
    )
    model, punctual = tncn_dist.load(run), tncn_dist.load(run)
    with pytest.raises(UserError, match=r"newer.csv, line 3: .* in the past.*--late now"):
        model.observe(file)
    model.observe(file, late="now")
    file.write_text(file.read_text().replace(str(END - 5), str(END)))
    punctual.observe(file)
    assert model.top_k("n3").equals(punctual.top_k("n3"))
