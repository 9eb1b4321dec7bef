"""Latency of a loaded model among many nodes, or how much of a run's exact lists approximate ones hold.

Times are CPU seconds on one thread.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import tncn_dist
from tncn_dist.data.events import Events
from tncn_dist.engine.monitor import peak_memory
from tncn_dist.predict import search
from tncn_dist.predict.ids import DESTINATION, SOURCE
from tncn_dist.predict.predictor import Predictor
from tncn_dist.state.batch import Query

BATCH = 20_000


def show(what: str, *calls: Callable[[], object]) -> None:
    times = []
    for call in calls:
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    print(f"{what}: {statistics.median(times) * 1e3:,.1f} ms", flush=True)


def large_model(name: str, nodes: int, events_a_node: int) -> Predictor:
    """A barely trained model, after a stream in which every node is a source and some are hubs.

    Each node's empty neighbour slots are then filled, as a far longer stream would fill them.
    """
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        start = {"src": rng.integers(0, 50, 600), "dst": rng.integers(0, 50, 600), "time": np.arange(600)}
        shards = tncn_dist.prepare(pa.table(start), Path(folder, "shards"))
        settings = {"model.name": name, "train.epochs": 1, "eval.batch_size": BATCH}
        model = tncn_dist.load(
            tncn_dist.train(shards, Path(folder, "run"), settings=settings, quiet=True)["run"]
        )
    state, count = model._state, nodes * events_a_node
    for node in range(len(state.ids), nodes):
        state.ids.append(str(node), DESTINATION)
    state.grow(nodes)
    src, dst = rng.permutation(count) % nodes, (rng.random(count) ** 3 * nodes).astype(np.int64)
    state.add(Events(np.arange(count), src, dst, 600 + np.arange(count), np.zeros((count, 0), np.float32)))
    table = state.history.neighbors
    ids, others = table.ids[:-1], torch.from_numpy(rng.choice(dst, table.ids[:-1].shape)).int()
    ids.copy_(torch.where(ids == nodes, others, ids))
    return model


def latency(name: str, nodes: int, events_a_node: int, baseline: bool) -> None:
    model = large_model(name, nodes, events_a_node)
    state, sources = model._state, [str(node) for node in np.linspace(0, nodes - 1, 21, dtype=int)]
    print(f"top-10 of {name} among {nodes:,} nodes", flush=True)

    def afresh() -> None:
        for some in torch.arange(nodes).split(search.CANDIDATES):
            state.model.score(state.history, Query(some[:1] * 0, some.unsqueeze(0), state.history.clock))

    exact = [partial(model.top_k, source) for source in sources]
    approximate = [partial(call, approximate=True) for call in exact]
    if baseline:
        show("link scores of all nodes, with nothing kept", afresh)
    show("exact, first call", exact[0])
    show("exact, later calls, each for another source", *exact[1:4])
    show("approximate, first call", approximate[0])
    show("approximate, later calls, each for another source", *approximate[1:])
    now = int(state.history.clock) + 1
    events = pa.table(
        {"src": np.arange(200) * 7 % nodes, "dst": np.arange(200) * 11 % nodes, "time": [now] * 200}
    )
    show("observing 200 events", partial(model.observe, events))
    show("approximate, after them", approximate[1])
    show("exact, after them", exact[1])
    show("link score of one pair", *[partial(model.score, *sources[:2])] * 20)
    print(f"peak memory: {peak_memory(torch.device('cpu')) / 2**30:.2f} GiB")


def overlap(run: str, count: int) -> None:
    model = tncn_dist.load(run)
    ids = model._state.ids
    sources = [ids.names[node] for node in np.random.default_rng(0).permutation(ids.everyone(SOURCE))[:count]]
    print(f"{len(sources)} random sources, {len(ids.everyone(DESTINATION)):,} destinations")
    for what, only_new in (("any link", False), ("new links", True)):
        lists = partial(model.top_k, sources, exclude_source=only_new, exclude_past=only_new)
        exact, found = (
            {(row["source"], row["destination"]) for row in lists(approximate=flag).to_pylist()}
            for flag in (False, True)
        )
        print(
            f"{what}: approximate top-10 lists hold {len(exact & found) / len(exact):.1%} of the exact ones"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=["tncn", "tncn-plus", "tgn"], default="tncn-plus")
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--events-a-node", type=int, default=1)
    parser.add_argument("--no-baseline", action="store_true", help="skip the query that keeps nothing")
    parser.add_argument("--run", help="measure this run's approximate lists instead")
    parser.add_argument("--sources", type=int, default=200, help="how many sources of --run to ask about")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.run:
        overlap(args.run, args.sources)
    else:
        latency(args.model, args.nodes, args.events_a_node, not args.no_baseline)


if __name__ == "__main__":
    main()
