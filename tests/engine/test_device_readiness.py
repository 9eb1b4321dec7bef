"""What a GPU would meet, checked without one."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import benchmarks.gpu_model  # noqa: F401 (it lets Adam run on `meta`)
from tests.support import batches, info_of, model_after, new_trainer, on_workers, random_events, small_config
from tncn_dist.engine.group import Group
from tncn_dist.state.batch import Query, Visibility

#: Operators whose result, or its size, the host has to wait for.
WAITS = ("nonzero", "_local_scalar_dense", "_unique", "unique", "masked_select", "repeat_interleave", "equal")
LARGE_PLUS = {"model.name": "tncn-plus", "train.history_every": 10}


class Watch(TorchDispatchMode):
    """Counts operators that are not views, and notes the largest result and any mix of devices."""

    def __init__(self):
        super().__init__()
        self.calls, self.largest, self.mixed = Counter(), 0, []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result, name = operator(*args, **(kwargs or {})), operator.__name__.split(".")[0]
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if len({x.device for x in given if x.dim()}) > 1:
            self.mixed.append(name)
        if not operator.is_view:
            self.calls[name] += 1
            if not name.endswith("_"):
                self.largest = max(
                    [
                        self.largest,
                        *(
                            x.numel()
                            for x in tree_leaves(result)
                            if torch.is_tensor(x) and x.layout == torch.strided
                        ),
                    ]
                )
        return result

    @property
    def waits(self):
        return sum(count for name, count in self.calls.items() if name.startswith(WAITS))


def watched_step(settings, nodes=40, group=None):
    trainer = new_trainer(small_config({"train.batch_size": 40} | settings), info_of(nodes), group)
    first, second = batches(random_events(0, 80, 40), 40)
    trainer.step(first, 1, 0)
    with Watch() as watch:
        trainer.step(second, 1, 1)
    return trainer, watch


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"model.cn_hops": "0-2", "protocol": "ns"},
        {"model.cn_hops": "0,3 3,2"},
        LARGE_PLUS,
        {"model.name": "tgn", "model.heuristic": "ra"},
    ],
)
def test_a_step_runs_on_a_device_that_holds_no_values(settings):
    """On `meta`, reading a value or a data-dependent size raises, so the step does neither."""
    trainer, watch = watched_step(settings, group=Group(torch.device("meta")))
    assert watch.mixed == ["copy_"]  # the one upload
    assert all(tensor.is_meta for tensor in trainer.history.state_dict().values())


@pytest.mark.parametrize(
    "settings", [{}, {"model.cn_hops": "0-2", "protocol": "ns"}, LARGE_PLUS, {"model.name": "recency"}]
)
def test_scoring_makes_every_tensor_on_the_device_of_its_input(settings):
    events, config = random_events(0, 80, 40), small_config(settings)
    model, history = model_after(config, info_of(40), events[:40])
    batch = history.open(events[40:], Visibility(config.protocol, 10))
    query = batch.query(torch.arange(40).expand(40, -1))
    expected = model.score(history, query)
    with torch.device("meta"), Watch() as watch:  # a tensor made without a device now lands elsewhere
        scores = model.score(history, query)
        history.commit()
    assert not watch.mixed
    assert torch.equal(scores, expected)


@pytest.mark.parametrize("settings", [{}, LARGE_PLUS, {"model.cn_hops": "0-2"}])
def test_a_static_step_never_waits_and_its_operators_do_not_depend_on_the_data(settings):
    trainer, watch = watched_step(settings | {"engine.shapes": "fixed"})
    with Watch() as of_one_event:
        trainer.step(random_events(0, 81, 40)[80:], 1, 2)
    assert not watch.waits
    assert of_one_event.calls == watch.calls


@pytest.mark.parametrize("settings", [{}, LARGE_PLUS])
def test_no_step_makes_a_tensor_as_long_as_the_node_table(settings):
    trainer, watch = watched_step(settings, nodes=600_000)
    assert watch.largest < 150_000
    query = Query(torch.arange(5), torch.arange(20).view(5, 4), torch.full((5,), 99))
    trainer.model.score(trainer.history, query)  # the first call maps the table of time encodings
    with Watch() as watch:
        trainer.model.score(trainer.history, query)
    assert watch.largest < 150_000


def traffic(group):
    found = []
    for nodes in (40, 100_000):
        before = group.collectives, group.bytes
        watched_step({}, nodes, group)
        found.append((group.collectives - before[0], group.bytes - before[1]))
    return found


def test_a_step_has_two_collectives_whose_size_ignores_the_node_count():
    small, large = on_workers(2, traffic)[0]
    assert small == large
    assert small[0] == 2 * 2  # two steps


@pytest.mark.parametrize("settings", [{}, {"model.cn_hops": "0-2", "protocol": "ns"}, LARGE_PLUS])
def test_fixed_and_compact_shapes_give_the_same_gradient(settings):
    fixed, compact = (
        watched_step(settings | {"engine.shapes": shapes})[0] for shapes in ("fixed", "compact")
    )
    torch.testing.assert_close(fixed.optimizer.gradient, compact.optimizer.gradient)
