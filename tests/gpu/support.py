"""What the GPU tests share. They run on real GPUs, or on the mock in tests/mock_cuda."""

import contextlib
import importlib.util
import pickle
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from data_prep.demo import college_messages

ON_MOCK = importlib.util.find_spec("mock_cuda") is not None
CUDA = torch.device("cuda", 0)
UNFUSED = {"engine.compile": False}


def needs_gpus(count):
    return pytest.mark.skipif(0 < torch.cuda.device_count() < count, reason=f"needs {count} GPUs")


@contextlib.contextmanager
def watching():
    """Counts a block's replays. On the mock it also counts launches and waits; on a GPU a wait raises."""
    asked, replay = Counter(), torch.cuda.CUDAGraph.replay

    def counted(graph):
        asked["calls of replay"] += 1
        replay(graph)

    counting = importlib.import_module("mock_cuda").counting if ON_MOCK else contextlib.nullcontext
    with mock.patch.object(torch.cuda.CUDAGraph, "replay", counted), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
        torch.cuda.set_sync_debug_mode("error")
        try:
            with counting() as by_mock:
                yield asked
        finally:
            torch.cuda.set_sync_debug_mode("default")
    asked.update(by_mock or {})


def write_as_comment(root, count=None):
    """The first events of CollegeMsg as a download of TGB's Comment, with 20 uniform negatives an event."""
    table = pa.Table.from_batches(college_messages().batches).to_pandas()
    table = table.sort_values("t", kind="stable")[:count]
    src, dst = pd.factorize(table[["src", "dst"]].to_numpy().ravel())[0].reshape(-1, 2).T
    t, rng, folder = table["t"].to_numpy(), np.random.default_rng(0), root / "tgbl_comment"
    folder.mkdir(parents=True)
    features = {"num_words": rng.integers(1, 9, len(t)), "score": 0}
    pd.DataFrame({"ts": t, "src": src, "dst": dst, **features}).to_csv(
        folder / "tgbl-comment_edgelist.csv", index=False
    )
    nodes = max(src.max(), dst.max()) + 1
    lists = {key: (key[1] + rng.integers(1, nodes, 20)) % nodes for key in zip(src, dst, t, strict=True)}
    val_from, test_from = np.quantile(t, [0.7, 0.85])
    for split, (low, high) in {"val": (val_from, test_from), "test": (test_from, np.inf)}.items():
        own = {key: negatives for key, negatives in lists.items() if low < key[2] <= high}
        (folder / f"tgbl-comment_{split}_ns.pkl").write_bytes(pickle.dumps(own))
    return root
