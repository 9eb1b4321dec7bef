"""What a newcomer tries first when writing a table or an ablation."""

import re

import pytest
import torch

import tncn_dist
from tests.support import SMALL, info_of, model_after, random_events, small_config
from tncn_dist.nn import LinkModel, Table
from tncn_dist.state.batch import Visibility


class Visits(Table):
    def __init__(self, num_nodes):
        super().__init__()
        self.node_column("count", num_nodes, (2,), torch.float32)

    def share(self, batch, touched):
        return self.count[batch.touched[touched]] + 1

    def commit(self, batch, rows):
        (self.count[batch.touched],) = rows


class Visited(LinkModel):
    def tables(self):
        return {"visits": Visits(self.info.num_nodes)}

    def forward(self, history, query, noise=None):
        return history.visits.count[query.candidates].sum(2)


def test_share_may_return_one_tensor():
    assert tncn_dist.check(Visited, quiet=True)["worker agreement"] == "passed"
    history, events = Visited(info_of(9)).new_history(), random_events(0, 3, 9)
    history.add(events)
    assert set(history.visits.count[:, 1].nonzero().view(-1).tolist()) == {*events.src, *events.dst}


def test_neighbours_are_read_for_nodes_of_any_shape_at_a_cutoff():
    events = random_events(0, 70, 12)
    _, history = model_after(small_config(), info_of(12), events[:40])
    history.open(events[40:], Visibility("ns"))
    nodes, cutoff = torch.arange(24).view(2, 3, 4) % 12, torch.tensor([0, 11, 30]).view(3, 1)
    flat = history.neighbors.read(nodes.flatten(), cutoff.expand_as(nodes).flatten())
    found = history.neighbors.read(nodes, cutoff)
    torch.testing.assert_close([column.flatten(0, 2) for column in found], list(flat))
    assert torch.equal(history.neighbors.partners(nodes, cutoff), found.ids)


def test_one_message_names_all_that_follows_from_leaving_a_signal_out():
    plus = {"model.name": "tncn-plus"}
    with pytest.raises(tncn_dist.UserError) as refusal:
        small_config(plus | {"model.signals": "age,popularity,debuts,scaling,next,walks"})
    assert "`debuts` needs `pairs`, `next` needs `pairs`, `walks` needs `next`" in str(refusal.value)
    advised = small_config(plus | {"model.signals": re.search(r"model.signals=(\S*)", str(refusal.value))[1]})
    assert advised.model.signals == ("age", "popularity", "scaling")


def test_common_neighbours_can_be_left_out(shards, tmp_path):
    settings = SMALL | {"model.cn_hops": "none", "train.epochs": 1}
    without, tgn = (
        tncn_dist.train(shards, tmp_path / name, model=name, settings=settings, quiet=True)
        for name in ("tncn", "tgn")
    )
    assert without["test"] == tgn["test"]
