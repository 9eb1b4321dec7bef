"""Whatever a subclass of TNCN replaces takes effect on every path, and the shortcuts never hide it."""

import numpy as np
import pytest
import torch

import tncn_dist
from tests import oracles
from tests.support import (
    CPU,
    ROOT,
    SMALL,
    batches,
    info_of,
    new_trainer,
    random_events,
    small_config,
    tracing,
)
from tncn_dist.engine.group import Group
from tncn_dist.nn import TNCN, LinkModel, NeighborTable, NodeMemory, Query
from tncn_dist.predict import search
from tncn_dist.predict.embeddings import EmbeddingCache
from tncn_dist.state.batch import Visibility

NODES, EVENTS = 60, random_events(0, 120, 40)


class Unchanged(TNCN):
    pass


class OwnForward(TNCN):
    def forward(self, history, query, noise=None):
        return super().forward(history, query, noise) + query.candidates / 7


class OwnEmbed(TNCN):
    """Nodes without events differ, and every event changes every embedding."""

    def embed(self, history, nodes, cutoff=None, noise=None):
        return (
            super().embed(history, nodes, cutoff, noise)
            + (nodes / 9 + history.now(cutoff) / 99).sin()[:, None]
        )


class OwnPool(TNCN):
    def pool(self, *arguments):
        return 2 * super().pool(*arguments) + 1


class OwnDamping(TNCN):
    def damped(self, routes):
        return routes.sigmoid()


class OwnHead(TNCN):
    class Sum(torch.nn.Module):
        def forward(self, pair, blocks):
            return torch.cat([pair, *blocks], 1).sum(1)

    def __init__(self, info, settings=None):
        super().__init__(info, settings)
        self.head = self.Sum()


class OwnUpdate(TNCN):
    def update_memory(self, messages):
        return super().update_memory(messages) / 2


class OwnRead(TNCN):
    class Doubled(NodeMemory):
        def read(self, nodes, cutoff=None):
            return 2 * super().read(nodes, cutoff)

    def new_memory(self):
        return self.Doubled(self.info.num_nodes, self.settings.memory_dim, self.update_memory)


class OwnStart(TNCN):
    def tables(self):
        tables = super().tables()
        tables["memory"].vectors[:-1] = torch.arange(NODES).sin().unsqueeze(1)
        return tables


class OwnOutput(TNCN):
    def __init__(self, info, settings=None):
        super().__init__(info, settings)
        self.head.out = torch.nn.Sequential(self.head.out, torch.nn.Sigmoid())


SUBCLASSES = [OwnForward, OwnEmbed, OwnPool, OwnDamping, OwnHead, OwnUpdate, OwnRead, OwnStart, OwnOutput]


def built(cls, is_managed=True):
    torch.manual_seed(0)
    model = cls(info_of(NODES), small_config().model).eval()
    model.is_managed = is_managed
    history = model.new_history()
    for events in batches(EVENTS[:80], 20):
        history.add(events)
    return model, history


def everyone(history):
    nodes = torch.arange(NODES)
    return Query(nodes, nodes.expand(NODES, -1), history.clock.expand(NODES))


@pytest.mark.parametrize("cls", SUBCLASSES)
def test_scoring_runs_what_is_replaced(cls):
    model, history = built(cls)
    scores, (plain, its_history) = model.score(history, everyone(history)), built(TNCN)
    assert not torch.allclose(scores, plain.score(its_history, everyone(history)), atol=1e-3)
    expected = (
        oracles.tncn_forward(model, history, everyone(history))
        + (cls is OwnForward) * torch.arange(NODES) / 7
    )
    torch.testing.assert_close(scores, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("cls", SUBCLASSES[1:])
def test_kept_embeddings_and_shortcuts_give_a_subclass_its_own_scores(cls):
    model, history = built(cls)
    cache, source = EmbeddingCache(model, history), torch.tensor([1])
    for events in batches(EVENTS[80:86], 2):
        history.add(events)
        cache.note(torch.tensor(np.r_[events.src, events.dst]))
        expected = model.score(history, everyone(history))
        torch.testing.assert_close(cache.score(everyone(history)), expected, atol=1e-5, rtol=1e-4)
        if (quick := cache.score_many(source, torch.arange(NODES), history.clock)) is not None:
            torch.testing.assert_close(quick, expected[1], atol=1e-5, rtol=1e-4)


def test_a_loop_of_ones_own_may_write_the_memory_use_autocast_and_ask_nothing():
    model, history = built(TNCN, is_managed=False)
    model.score(history, query := everyone(history))
    history.memory.vectors.data.normal_()
    expected = oracles.tncn_forward(model, history, query)
    torch.testing.assert_close(model.score(history, query), expected, atol=1e-5, rtol=1e-4)
    assert expected[0, 45:].unique().numel() == 15  # these have had no event
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(model(history, query), expected, atol=0.1, rtol=0.05)
    assert model(history, query.rows(slice(0))).shape == (0, NODES)


def test_many_batches_at_once_advance_a_memory_by_its_own_update():
    (_, at_once), (_, one_by_one) = built(OwnUpdate), built(OwnUpdate)
    at_once.open(EVENTS[80:], Visibility("official", 10, memory_advances=True))
    at_once.commit()
    for events in batches(EVENTS[80:], 10):
        one_by_one.add(events)
    torch.testing.assert_close(at_once.state_dict(), one_by_one.state_dict())


def test_a_subclass_that_changes_nothing_has_the_bits_of_tncn(shards, tmp_path):
    found = []
    for model in ("tncn", Unchanged):
        out = tmp_path / str(len(found))
        results = tncn_dist.train(shards, out, model=model, settings=SMALL | {"train.epochs": 1}, quiet=True)
        found.append((results["test"], tncn_dist.load(out, model=model).embeddings()))
    assert found[0] == found[1]


class Counting(LinkModel):
    """A model of the second form that has nothing of TNCN."""

    static = True

    def __init__(self, info, settings=None):
        super().__init__(info, settings)
        self.layer = torch.nn.Linear(3, 4)

    def tables(self):
        return {"latest": NeighborTable(self.info.num_nodes, 3, self.info.edge_dim)}

    def embed(self, history, nodes, cutoff=None, noise=None):
        return self.layer((history.latest.read(nodes, cutoff).times / 999).sin())

    def decode_pairs(self, history, query, z_u, z_v):
        return (z_u.unsqueeze(1) * z_v).sum(2)

    def decode_apart(self, z_u, z_v):
        return z_v @ z_u


def test_any_model_of_the_second_form_is_checked_trained_indexed_and_exported(shards, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "SHORTLIST", 60)
    assert set(tncn_dist.check(Counting, quiet=True).values()) == {"passed"}
    tncn_dist.train(shards, tmp_path, model=Counting, settings={"train.epochs": 1}, quiet=True)
    model = tncn_dist.load(tmp_path, model=Counting)
    u, v = np.array(model.embeddings(["n1", "n2"])["embedding"].to_pylist())
    assert model.score("n1", "n2") == pytest.approx(u @ v, abs=1e-5)
    assert model.top_k("n1", 3, approximate=True)["destination"] == model.top_k("n1", 3)["destination"]


class WithALayerCalledEmbed(LinkModel):
    def __init__(self, info, settings=None):
        super().__init__(info, settings)
        self.embed = torch.nn.Embedding(info.num_nodes + 1, 2)

    def tables(self):
        return {}

    def forward(self, history, query, noise=None):
        return (self.embed(query.src).unsqueeze(1) * self.embed(query.candidates)).sum(2)


def test_a_model_of_the_first_form_may_have_a_layer_called_embed(shards, tmp_path):
    results = tncn_dist.train(
        shards, tmp_path, model=WithALayerCalledEmbed, settings={"train.epochs": 1}, quiet=True
    )
    assert results["test"]["events"] > 0
    with pytest.raises(tncn_dist.UserError, match="no embeddings to export"):
        tncn_dist.load(tmp_path, model=WithALayerCalledEmbed).embeddings()


def test_a_training_step_runs_tncns_own_methods_and_visits_few_files():
    trainer = new_trainer(small_config(), info_of(NODES), Group(CPU))
    trainer.step(EVENTS[:40], 1, 0)
    with tracing() as entered:
        trainer.step(EVENTS[40:80], 1, 1)
    assert {"TNCN.embed", "TNCN.decode_pairs"} <= {code.co_qualname for code in entered}
    files = {code.co_filename for code in entered if code.co_filename.startswith(str(ROOT / "tncn_dist"))}
    assert len(files) <= 20, sorted(files)
