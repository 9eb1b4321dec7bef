"""Peak memory of evaluation with Wiki's config and 1,000 negatives, on a synthetic stream of Wiki's shape."""

import argparse
import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from data_prep.raw import RawStream
from data_prep.shards.pipeline import write_shards
from tncn_dist.config.loading import CONFIGS, load_config
from tncn_dist.engine.group import Group
from tncn_dist.engine.monitor import peak_memory
from tncn_dist.engine.replica import Replica, tune_process

EVENTS, USERS, PAGES, FEATURES = 157_474, 8227, 1000, 172


def write_stream(out: str) -> None:
    rng = np.random.default_rng(0)
    src, dst = ((rng.random(EVENTS) ** 3 * nodes).astype(np.int64).astype(str) for nodes in (USERS, PAGES))
    features = pa.FixedSizeListArray.from_arrays(rng.random(EVENTS * FEATURES, np.float32), FEATURES)
    table = pa.table({"src": src, "dst": dst, "t": np.arange(EVENTS) * 17, "features": features})
    write_shards(RawStream("synthetic wiki", table.to_batches(), "s", bipartite=True), out, negatives=1000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=2, help="validation batches to score")
    args, cpu = parser.parse_args(), torch.device("cpu")
    tune_process(1)
    with tempfile.TemporaryDirectory() as folder:
        writer = torch.multiprocessing.get_context("spawn").Process(
            target=write_stream, args=(f"{folder}/s",)
        )
        writer.start()
        writer.join()
        replica = Replica(f"{folder}/s", load_config([CONFIGS / "wiki.yaml"]), Group(cpu))
        for events in replica.training.batches(2000):
            replica.observe(events)
        evaluator, started, pairs = replica.evaluator("val"), time.perf_counter(), 0
        for events, negatives in itertools.islice(evaluator.batches(), args.batches):
            assert negatives is not None
            evaluator.step(events, negatives)
            pairs += len(events) + len(negatives.flatten())
        rate = pairs / (time.perf_counter() - started)
    print(
        f"{pairs / args.batches / 200:.0f} candidates an event, {rate:,.0f} pairs/s, "
        f"peak {peak_memory(cpu) / 2**30:.2f} GiB"
    )


if __name__ == "__main__":
    main()
