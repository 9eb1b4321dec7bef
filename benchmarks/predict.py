"""Latency and memory of a loaded model: top-10 over all nodes, one score, and observing events."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import tncn_dist
from tncn_dist.engine.monitor import peak_memory
from tncn_dist.runs.folder import MODEL, NODES, StoredRun


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", required=True, help="a finished run on a graph that is not bipartite")
    args, cpu = parser.parse_args(), torch.device("cpu")
    torch.set_num_threads(1)
    manifest, model = StoredRun.open(args.run).manifest, tncn_dist.load(args.run)
    ids = pq.read_table(Path(args.run, MODEL, NODES))["id"][:400].to_pylist()
    loaded = peak_memory(cpu)
    seconds = median_seconds(lambda: model.top_k(ids[0], 10), 1)
    print(f"top-10 of {manifest.num_nodes:,} nodes: {seconds:.2f} s")
    print(f"peak memory: {loaded / 2**30:.2f} GiB loaded, {peak_memory(cpu) / 2**30:.2f} GiB after it")
    print(f"score of one pair: {median_seconds(lambda: model.score(ids[0], ids[1]), 50) * 1e3:.2f} ms")
    features = [f"x{i}" for i in range(manifest.edge_dim)]
    for count in (1, 200):
        columns = {"src": ids[:count], "dst": ids[-count:], "time": [manifest.last_time] * count}
        events = pa.table(columns | dict.fromkeys(features, np.zeros(count)))
        seconds = median_seconds(lambda table=events: model.observe(table, features=features), 50)  # type: ignore[misc]
        print(f"observing {count} at a time: {seconds / count * 1e3:.3f} ms an event")


if __name__ == "__main__":
    main()
