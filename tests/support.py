"""Small random streams, small configs, and workers on plain processes, with Gloo or NCCL."""

import contextlib
import multiprocessing
import os
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch

import tncn_dist
from tncn_dist.config.loading import load_config
from tncn_dist.data.events import Events, StreamInfo
from tncn_dist.engine import replica
from tncn_dist.engine.group import Group
from tncn_dist.engine.static.program import Forms
from tncn_dist.model.build import build_model

CPU = torch.device("cpu")
ROOT = Path(__file__).resolve().parents[1]
SMALL = {
    "model.memory_dim": 8,
    "model.embedding_dim": 12,
    "model.time_dim": 6,
    "model.hidden_dim": 16,
    "model.neighbors": 4,
    "train.lr": 1e-3,
    "train.epochs": 2,
}


def small_config(settings=None):
    return load_config([], SMALL | (settings or {}))


def random_events(seed, count, nodes, edge_dim=2, step=3):
    """A multigraph with hubs, self-loops, repeated pairs and equal times."""
    rng = np.random.default_rng(seed)
    src, dst = (rng.random((2, count)) ** 2 * nodes).astype(np.int64)
    earlier = (np.arange(count) - rng.integers(1, 30, count)).clip(0)
    again = rng.random(count) < 0.3
    src, dst = np.where(again, src[earlier], src), np.where(again, dst[earlier], dst)
    t = np.cumsum(rng.integers(0, step, count))
    return Events(np.arange(count), src, dst, t, rng.normal(size=(count, edge_dim)).astype(np.float32))


def info_of(nodes, edge_dim=2, node_dim=0, events=1000, span=1000, unit="s"):
    scales = (0.0,) * edge_dim, (1.0,) * edge_dim
    return StreamInfo(nodes, edge_dim, node_dim, 0, nodes - 1, events, span, unit, *scales)


def batches(events, size):
    return [events[start : start + size] for start in range(0, len(events), size)]


def model_after(config, info, events, size=20):
    """An untrained model and its history of the events."""
    model = build_model(config, info, CPU)
    if info.node_dim:
        model.set_node_features(
            np.random.default_rng(0).normal(size=(info.num_nodes, info.node_dim)).astype("f")
        )
    history = model.new_history(CPU)
    for some in batches(events, size):
        history.add(some)
    return model, history


def new_trainer(config, info, group=None, warn=warnings.warn):
    group = group or Group(CPU)
    model = build_model(config, info, group.device)
    forms = Forms(config.engine, group, warn)
    return replica.new_trainer(config, model, model.new_history(group.device), group, forms)


@contextlib.contextmanager
def tracing():
    """Yields a set, which collects the code of every Python function that the block enters."""
    entered = set()
    sys.setprofile(lambda frame, event, _: event == "call" and entered.add(frame.f_code))
    try:
        yield entered
    finally:
        sys.setprofile(None)


def as_table(events):
    columns = {"src": [f"n{n}" for n in events.src], "dst": [f"n{n}" for n in events.dst], "time": events.t}
    return pa.table(columns | {f"x{i}": column for i, column in enumerate(events.features.T)})


def make_shards(out, events):
    return tncn_dist.prepare(
        as_table(events), out, features=[f"x{i}" for i in range(events.features.shape[1])]
    )


def _worker(function, args, rank, size, folder, timeout, cuda):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    device = CPU
    if cuda:
        os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")
        torch.cuda.set_device(device := torch.device("cuda", size - 1 - rank))  # as Ray may place them
    group = Group.connect(device, rank, size, f"file://{folder}/rendezvous", timeout)
    try:
        outcome = function(group, *args)
    except Exception as error:
        outcome = error
    Path(folder, str(rank)).write_bytes(pickle.dumps(outcome))
    group.close()


def start_workers(size, folder, function, *args, timeout=60, cuda=False):
    """Processes that each run `function(group, *args)` and leave its outcome in `folder`."""
    context = multiprocessing.get_context("forkserver")  # PyTorch is imported once for all tests
    context.set_forkserver_preload(["tests.support", "tncn_dist.engine.loop", "torch._dynamo"])
    workers = [
        context.Process(target=_worker, args=(function, args, r, size, folder, timeout, cuda))
        for r in range(size)
    ]
    for worker in workers:
        worker.start()
    return workers


def on_workers(size, function, *args, timeout=60, cuda=False):
    """Each worker's result or exception; None for one that died."""
    with tempfile.TemporaryDirectory() as folder:
        for worker in start_workers(size, folder, function, *args, timeout=timeout, cuda=cuda):
            worker.join(240)
            worker.kill()
        files = [Path(folder, str(rank)) for rank in range(size)]
        return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]
