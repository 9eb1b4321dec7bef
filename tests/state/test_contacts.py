"""The tables of the next-link head equal plain lists, however the stream is cut into batches."""

import pytest
import torch

from tests.support import CPU, batches, info_of, random_events
from tncn_dist.engine.group import Group
from tncn_dist.engine.static.inputs import Inputs
from tncn_dist.state import latest
from tncn_dist.state.batch import Visibility
from tncn_dist.state.contacts import WIDTH, ContactTable
from tncn_dist.state.history import History
from tncn_dist.state.pairs import PairTable

NODES, PERIOD = 12, 40
STREAM = random_events(0, 700, NODES)


def plain_contacts(events, period):
    """For each node, (partner, whether it was the source, age) of its latest contacts, newest first."""
    rows, seen = {}, set()
    for i, (u, v, t) in enumerate(
        zip(events.src.tolist(), events.dst.tolist(), events.t.tolist(), strict=True)
    ):
        if (u, v, t // period) in seen:
            continue
        seen.add((u, v, t // period))
        rows.setdefault(u, []).insert(0, (v, 1, len(events) - i))
        if u != v:
            rows.setdefault(v, []).insert(0, (u, 0, len(events) - i))
    return {node: row[:WIDTH] for node, row in rows.items()}


def new_history():
    tables = {"pairs": PairTable(info_of(NODES), 4096), "latest": latest.LatestEvents()}
    return History(NODES, tables | {"most": ContactTable(NODES, 1), "some": ContactTable(NODES, PERIOD)})


def check(history, events, cutoff=None):
    for table, period in ((history.most, 1), (history.some, PERIOD)):
        rows, found = table.read(torch.arange(history.blank + 1), cutoff), {}
        columns = torch.stack(
            [rows.partners(), rows.is_outgoing(), rows.ages(history.latest.count(cutoff))], 2
        )
        for node, row in enumerate(columns.tolist()):
            if filled := [tuple(slot) for slot in row if slot[0] != history.blank]:
                found[node] = filled
        assert found == plain_contacts(events, period)
    times = [0] * (latest.LENGTH + 1) + events.t.tolist()
    assert history.latest.span(cutoff).item() == times[-1] - times[-1 - latest.LENGTH]
    ends = [[u, v] for u, v in zip(events.src.tolist(), events.dst.tolist(), strict=True)][::-1]
    gaps = [[latest.EMPTY] * 2] * latest.LENGTH
    assert history.latest.read(cutoff)[0].tolist() == (ends + gaps)[: latest.LENGTH]


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("size", [37, 300, 750])
def test_reads_equal_plain_lists_before_inside_and_after_each_batch(size, padded):
    history, inputs = new_history(), Inputs(Group(CPU), size, 2, NODES)
    for start in range(0, len(STREAM), size):
        events, visibility = STREAM[start : start + size], Visibility("official", 5)
        with inputs.filling(events):
            history.open(inputs.batch(visibility) if padded else events, visibility)
        for cutoff in (0, 5, len(events) // 2, len(events)):
            check(history, STREAM[: start + cutoff], torch.tensor([cutoff]))
        check(history, STREAM[:start])
        history.commit()
    check(history, STREAM)


def test_the_stored_bits_do_not_depend_on_the_batches_and_survive_growth():
    whole, pieces = new_history(), new_history()
    whole.add(STREAM)
    for events in batches(STREAM, 50):
        pieces.add(events)
    for name in ("latest", "most", "some"):
        torch.testing.assert_close(whole.tables[name].state_dict(), pieces.tables[name].state_dict())
    whole.grow(NODES + 3)
    check(whole, STREAM)
