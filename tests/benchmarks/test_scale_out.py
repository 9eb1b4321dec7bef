"""The projection counts what it says that it counts."""

import pytest
import torch

from benchmarks import scale_out
from benchmarks.gpu_model import Cost
from tncn_dist.engine.group import Group


def test_kernels_arithmetic_bytes_and_collectives_are_counted():
    group, left, right = Group(scale_out.META, 0, 8), *torch.empty(2, 10, 10, device="meta")

    def work():
        product = left @ right.T
        group.sum_(product)
        group.sum_(product[:5])

    assert Cost.of(work, group) == Cost(kernels=1, flops=2000, bytes=1200, collectives=2, link_bytes=1200)


def test_the_projection_takes_no_credit_for_the_repeats_of_the_measured_stream(shards):
    host = {"train": 0, "val": 0, "meeting": 0}
    one, eight = (scale_out.projected(shards, "tncn", workers, host) for workers in (1, 8))
    with_repeats = scale_out.projected(shards, "tncn", 8, host, scale_out.DISTINCT)
    assert eight["train"]["flops"] == pytest.approx(one["train"]["flops"] / 8, rel=0.01)
    assert with_repeats["train"]["flops"] < 0.7 * eight["train"]["flops"]
    memory_updates = 2 * 25_600 * 2 * (200 * 400 + 100 * 300)  # every worker advances every end point
    assert eight["val"]["flops"] - one["val"]["flops"] / 8 == pytest.approx(7 / 8 * memory_updates, rel=0.02)


@pytest.mark.parametrize(("writing", "waited"), [(1e-9, 0), (3e-9, 2), (5e-9, 6 + 4)])
def test_a_snapshot_costs_its_copy_and_the_writing_that_outlasts_the_next_pass(writing, waited):
    projection = {
        "snapshot_bytes": 2e9,
        "comparing_seconds": 0.2,
        "val": {"seconds": 4},
        "train": {"seconds": 6},
    }
    seconds = scale_out.saving_seconds(projection, {"copying": 1e-9, "writing": writing})
    assert seconds == pytest.approx(2 * (0.2 + 0.1 + 2) + waited)
