"""What the probe concludes about memory and disks. tests/gpu/test_memory.py holds it to the allocator."""

import re
import shutil
import types
from dataclasses import replace

import pyarrow as pa
import pytest
import torch

import tncn_dist
from data_prep.tgb_data.catalogue import Dataset
from tests.cluster.test_probe import A100, GIB
from tests.support import CPU, SMALL, small_config
from tncn_dist.config.fields import Resources
from tncn_dist.config.loading import CONFIGS, load_config, with_settings
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder
from tncn_dist.driver import devices, probe, room
from tncn_dist.driver.footprint import Footprint, footprint
from tncn_dist.driver.plan import make_plan
from tncn_dist.engine import memory
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.static.sizes import Sizes
from tncn_dist.engine.training import Trainer
from tncn_dist.errors import RunError, UserError
from tncn_dist.nn import TNCN
from tncn_dist.runs.display import Display


def test_the_fullest_gpu_decides_and_cpu_workers_share_their_host():
    tables, full = {"memory": GIB, "pairs": 3 * GIB}, replace(A100, free_bytes=3 * GIB)
    assert list(room.check_tables([A100, A100], tables)) == []
    with pytest.raises(
        UserError, match=r"4\.0 GiB on every worker \(pairs 3\.0 GiB, .*worker 1 .* 3\.0 GiB free"
    ):
        list(room.check_tables([A100, full], tables))
    assert len(list(room.check_tables([replace(A100, free_bytes=4 * GIB + 1)], tables))) == 1
    host = replace(devices.examine(CPU), free_bytes=6 * GIB)
    assert list(room.check_tables([host], tables)) == []
    with pytest.raises(UserError, match=r"has 3\.0 GiB free"):
        list(room.check_tables([host, host], tables))


@pytest.mark.parametrize("gpus", [0, 2])
@pytest.mark.parametrize("model", ["tncn", "tncn-plus", "edgebank"])
def test_the_sizes_are_those_that_a_worker_holds_and_stores(shards, model, gpus):
    config, stream = small_config({"model.name": model}), Shards(shards)
    replica, need = (
        Replica(shards, config, Group(CPU)),
        footprint(config, stream.info, gpus, Sizes.of(stream)),
    )
    tables = replica.history.tables | (dict(replica.trainer.tables) if replica.trainer else {})
    held = {name: sum(tensor.nbytes for tensor in table.buffers()) for name, table in tables.items()}
    assert need.tables.pop("model") >= 4 * sum(weight.nbytes for weight in replica.model.parameters())
    assert need.tables == held and held
    assert need.snapshot == pytest.approx(sum(tensor.nbytes for tensor in replica.snapshot().values()), abs=8)
    assert len(need.steps) == (0 if not gpus else 2 if replica.trainer else 1)


@pytest.mark.parametrize(("model", "gib"), [("tncn-plus", 8), ("tncn", 2.2)])
def test_a_refusal_names_sizes_that_fit_and_are_not_needlessly_small(model, gib):
    config, sizes = load_config([CONFIGS / "comment.yaml"], {"model.name": model}), Sizes(6_000_000, 20)
    info, free = Dataset.named("comment").published_info(config.model), int(gib * GIB)
    message = str(room.refusal(config, info, [replace(A100, free_bytes=free)], sizes))
    named = message.partition("It fits with ")[2].replace("--batch-size ", "train.batch_size=")
    smaller = {key: int(size) for key, size in re.findall(r"([\w.]+)=(\d+)", named)}
    assert smaller and room.fits(footprint(with_settings(config, smaller), info, 1, sizes), free)
    for key, size in smaller.items():
        assert not room.fits(
            footprint(with_settings(config, smaller | {key: 4 * size}), info, 1, sizes), free
        )


def test_a_step_that_fits_because_nodes_repeat_is_not_refused(tmp_path, monkeypatch):
    """Among 20,000 nodes, the training split has only ten."""
    rows = range(30_000)
    ends = {
        "src": [n % 10 if n < 20_000 else n for n in rows],
        "dst": [n % 7 if n < 20_000 else -n for n in rows],
    }
    shards = tncn_dist.prepare(
        pa.table(ends | {"time": list(rows)}), tmp_path / "shards", val_from=20_000, test_fraction=0
    )
    settings = {"train.batch_size": 5000, "engine.eval_batches": 1}
    plan, stream = make_plan(shards, tmp_path / "run", None, None, settings, None, False), Shards(shards)
    most, real = (
        footprint(plan.config, stream.info, 1, s)
        for s in (Sizes.of(stream), Sizes.measured(stream, plan.config))
    )
    assert real.least < 0.9 * most.least

    def get_ready(free):
        monkeypatch.setattr(probe, "probe", lambda *_: [replace(A100, free_bytes=free + room.WORKING_BYTES)])
        probe.get_ready(plan, Resources(1, True), None, Display(quiet=True))

    get_ready(real.least)
    with pytest.raises(UserError, match="It fits with --batch-size"):
        get_ready(real.least - 1)


def test_a_finished_run_needs_no_room(shards, tmp_path, monkeypatch):
    def train(**more):
        return tncn_dist.train(
            shards, tmp_path, settings=SMALL | {"train.epochs": 1} | more, resume=True, quiet=True
        )

    results = train()
    monkeypatch.setattr(devices, "free_on_host", lambda: 1000)
    assert train() == results
    with pytest.raises(UserError, match="tables take"):
        train(**{"train.epochs": 2})


def test_steps_are_sized_under_bf16_and_a_model_that_cannot_be_sized_is_let_through(shards, monkeypatch):
    stream, config = Shards(shards), small_config({"engine.precision": "bf16"})
    assert len(footprint(config, stream.info, 1, Sizes.of(stream)).steps) == 2
    monkeypatch.setattr(TNCN, "tables", lambda self: torch.ones(1).numpy())
    assert footprint(config, stream.info, 1, Sizes.of(stream)) == Footprint()


def test_a_run_on_the_cpu_is_told_the_bytes_that_it_needs(shards, tmp_path, monkeypatch):
    with pytest.raises(UserError, match=r"tables take [\d.]+ GiB on every worker \(neighbors .* free"):
        tncn_dist.train(shards, tmp_path / "run", settings=SMALL | {"model.neighbors": 2**31}, quiet=True)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(Trainer, "step", lambda *_: torch.empty(2**50, dtype=torch.uint8))
    with pytest.raises(RunError, match=r"out of memory, and needs 1048576\.0 GiB more: lower --batch-size"):
        tncn_dist.train(shards, tmp_path / "run", settings=SMALL, quiet=True)


@pytest.mark.parametrize(("limit", "free"), [("max", 3 * GIB), (str(2 * GIB), GIB)])
def test_a_hosts_memory_counts_its_swap_and_its_containers_limit(tmp_path, monkeypatch, limit, free):
    (tmp_path / "meminfo").write_text(f"MemFree: 5 kB\nMemAvailable: {2 * 2**20} kB\nSwapFree: {2**20} kB\n")
    (tmp_path / "memory.stat").write_text(f"anon {GIB}\nfile {GIB}\n")
    (tmp_path / "memory.max").write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.free_on_host() == free


def test_a_disk_that_is_too_small_is_refused_and_one_that_may_be_gets_a_warning(tmp_path, monkeypatch):
    def check(free_gib, runs=1):
        monkeypatch.setattr(shutil, "disk_usage", lambda place: types.SimpleNamespace(free=free_gib * GIB))
        need = Footprint(snapshot=GIB, state=2 * GIB)
        return list(room.check_disk(Folder.at(tmp_path / "new/run"), small_config(), need, runs))

    assert check(14) == []
    assert "may take up to 14.0 GiB" in check(4)[0]["message"]
    with pytest.raises(UserError, match=r"at least 8\.0 GiB, and the disk of .* has 7\.0 GiB free"):
        check(7, runs=2)
