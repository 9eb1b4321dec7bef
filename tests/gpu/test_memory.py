"""Comment's config on a GPU of a given size: whatever fits eagerly runs, and the probe knows beforehand."""

import json
import os
import subprocess
import sys

import pytest
import torch

from tests.gpu import comment_steps
from tests.gpu.support import ON_MOCK
from tests.support import ROOT

pytestmark = pytest.mark.gpu
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def first_steps(tmp_path_factory):
    shards = comment_steps.write_shards(tmp_path_factory.mktemp("comment") / "shards")

    def run(model, workers, gib, *settings):
        if not ON_MOCK and torch.cuda.mem_get_info()[0] < (gib + 1) * 2**30:
            pytest.skip(f"needs {gib} GiB on a GPU")
        words = ["-m", comment_steps.__name__, shards, model, str(workers), str(gib), *settings]
        without_values = os.environ | {"MOCK_CUDA_VALUES": "0", "MOCK_CUDA_GIB": str(gib)}
        done = subprocess.run(
            [sys.executable, *words], cwd=ROOT, env=without_values, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        print(model, workers, gib, done.stdout, end="")
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.mark.parametrize(
    "gib", [pytest.param(gib, marks=[] if gib in (12, 16) else slow) for gib in range(12, 25)]
)
def test_tncn_plus_runs_from_12_gib_and_is_captured_from_16(first_steps, gib):
    found = first_steps("tncn-plus", 1, gib, "engine.compile=false")
    assert found["fits"] and found["predicted"] == pytest.approx(found["peak"], rel=0.15)
    if gib >= 16:
        assert (found["train"], found["eval"], found["warned"]) == ("captured", "captured", [])


@pytest.mark.parametrize(
    ("model", "workers"),
    [("tncn", 1), ("tncn", 8), pytest.param("tncn-plus", 1, marks=slow), ("tncn-plus", 8)],
)
def test_the_probe_predicts_the_allocators_peak(first_steps, model, workers):
    found = first_steps(model, workers, 40, "engine.compile=false")
    assert (found["train"], found["eval"]) == ("captured", "captured")
    assert found["predicted"] == pytest.approx(found["peak"], rel=0.15)


@slow
@pytest.mark.parametrize(("model", "gib"), [("tncn", 16), ("tncn-plus", 12), ("tncn-plus", 16)])
def test_the_same_holds_for_compiled_steps(first_steps, model, gib):
    found = first_steps(model, 1, gib)
    assert found["fits"] and found["predicted"] == pytest.approx(found["peak"], rel=0.15)
    if gib >= 16:
        assert (found["train"], found["eval"], found["warned"]) == ("captured and fused",) * 2 + ([],)
