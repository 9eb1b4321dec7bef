"""Time and peak memory of preparing a synthetic TGB-shaped stream, optionally beside py-tgb's loader.

    python benchmarks/prepare.py --dataset comment --events 5000000 --py-tgb
    python benchmarks/prepare.py --dataset flight
    python benchmarks/prepare.py --events 5000000 --parts 100

Each measurement runs in a process of its own, and its time leaves out imports on both sides. The last line
is JSON. With --py-tgb, `ratio` compares like with like: py-tgb's loader does not open the negatives, so
our time for them is left out. `ratio_with_pickles` has both sides read the pickles too.

With --parts, the stream is read as a user's own input instead: as one file and as a folder of parts, in CSV
and in Parquet. Each figure is the best of three rounds, in which the forms take turns.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from data_prep import synthetic
from data_prep.prepare import prepare
from data_prep.shards import pipeline
from data_prep.tgb_data import prepare_dataset
from data_prep.tgb_data.catalogue import Dataset

NEGATIVES = 20
Figures = dict[str, Any]


class Stopwatch:
    """Wall and CPU seconds of consecutive phases, and the process's peak memory up to the end of each."""

    def __init__(self) -> None:
        self.phases: Figures = {}
        self._last = time.perf_counter(), time.process_time()

    def lap(self, name: str) -> None:
        now = time.perf_counter(), time.process_time()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        wall, cpu = (round(new - old, 3) for new, old in zip(now, self._last, strict=True))
        self.phases[name] = {"wall_seconds": wall, "cpu_seconds": cpu, "peak_gib": round(peak / 2**30, 2)}
        self._last = now


def ours(name: str, root: Path, out: Path, negatives: int | None) -> Figures:
    import pandas  # noqa: F401  # pyarrow would import it at first use, on the clock.

    write_negatives = pipeline._write_negatives

    def timed(*args: Any) -> Any:
        watch.lap("events")
        return write_negatives(*args)

    with mock.patch.object(pipeline, "_write_negatives", timed):
        watch = Stopwatch()
        manifest = prepare_dataset(name, out, root, negatives=negatives)
        watch.lap("negatives")
    return {
        **watch.phases,
        "nodes": manifest.num_nodes,
        "surprise_index": round(manifest.summary["surprise_index"], 3),
        "shards_gib": round(sum(file.stat().st_size for file in out.iterdir()) / 2**30, 2),
    }


def py_tgb(name: str, root: Path) -> Figures:
    os.environ["TQDM_DISABLE"] = "1"
    from tgb.linkproppred.dataset import LinkPropPredDataset
    from tgb.utils.info import PROJ_DIR

    watch = Stopwatch()
    dataset = LinkPropPredDataset(f"tgbl-{name}", os.path.relpath(root, PROJ_DIR), download=False)
    watch.lap("events")
    dataset.load_val_ns()
    dataset.load_test_ns()
    watch.lap("negatives")
    return watch.phases


def generate(name: str, root: Path, shape: synthetic.Shape, pickles: bool) -> None:
    synthetic.generate(name, root, shape, pickled_negatives=NEGATIVES if pickles else None)


def write_forms(root: Path, events: int, parts: int) -> dict[str, Path]:
    """The synthetic Comment in `root`, whole and in parts, as CSV and as Parquet."""
    import pyarrow.csv
    import pyarrow.parquet as pq

    forms = {"csv file": Dataset.named("comment", root).edges, "csv parts": root / "csv"}
    forms |= {"parquet file": root / "edges.parquet", "parquet parts": root / "parquet"}
    table, rows = pyarrow.csv.read_csv(forms["csv file"]), -(-events // parts)
    pq.write_table(table, forms["parquet file"])
    forms["csv parts"].mkdir()
    forms["parquet parts"].mkdir()
    with forms["csv file"].open() as lines:
        header = next(lines)
        for part in range(parts):
            (forms["csv parts"] / f"part-{part}.csv").write_text(
                header + "".join(itertools.islice(lines, rows))
            )
            pq.write_table(table.slice(part * rows, rows), forms["parquet parts"] / f"part-{part}.parquet")
    return forms


def own_input(source: Path, out: Path) -> Figures:
    import pandas  # noqa: F401  # As in `ours`.

    watch = Stopwatch()
    manifest, _ = prepare(source, out, overwrite=True, features=["num_words", "score"])
    watch.lap("all")
    return {**watch.phases["all"], "fingerprint": manifest.fingerprint}


def compare_parts(shape: synthetic.Shape, parts: int) -> None:
    with tempfile.TemporaryDirectory(prefix="tncn-prepare-") as scratch:
        root = Path(scratch)
        isolated(generate, "comment", root, shape, False)
        forms = isolated(write_forms, root, shape.events, parts)
        rounds = [
            {form: isolated(own_input, path, root / "shards") for form, path in forms.items()}
            for _ in range(3)
        ]
    if len({run.pop("fingerprint") for runs in rounds for run in runs.values()}) > 1:
        sys.exit("the forms gave different shards")
    best = {
        form: {key: min(runs[form][key] for runs in rounds) for key in run} for form, run in rounds[0].items()
    }
    print(f"Synthetic comment: {shape.events:,} events, as one file and as {parts} parts")
    print(f"{'form':<15}{'wall s':>9}{'CPU s':>9}{'peak GiB':>10}")
    for form, run in best.items():
        print("{:<15}{:>9.2f}{:>9.2f}{:>10.2f}".format(form, *run.values()))
    ratios = {
        kind: {
            key: round(value / best[f"{kind} file"][key], 2) for key, value in best[f"{kind} parts"].items()
        }
        for kind in ("csv", "parquet")
    }
    print(json.dumps({"events": shape.events, "parts": parts, **best, "parts_to_file": ratios}))


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dataset", choices=synthetic.SHAPES, default="comment")
    parser.add_argument("--events", type=int, help="default: as the real data set")
    extent = parser.add_mutually_exclusive_group()
    extent.add_argument("--py-tgb", action="store_true", help="also run py-tgb's loader")
    extent.add_argument("--no-pickles", action="store_true", help="measure with drawn negatives alone")
    extent.add_argument("--parts", type=int, metavar="N", help="compare one input file with N parts of it")
    parser.add_argument("--keep", type=Path, metavar="SHARDS", help="move the shards here at the end")
    args = parser.parse_args()
    if args.keep and args.keep.exists():
        parser.error(f"{args.keep} exists")
    shape = synthetic.SHAPES[args.dataset]
    shape = shape.resized(args.events or shape.events)
    if args.parts is not None:
        if args.dataset != "comment" or args.keep or args.parts < 1:
            parser.error(
                "--parts takes a positive number, and goes with neither --keep nor another --dataset"
            )
        compare_parts(shape, args.parts)
        return

    with tempfile.TemporaryDirectory(prefix="tncn-prepare-") as scratch:
        root, out = Path(scratch), Path(scratch, "shards")
        isolated(generate, args.dataset, root, shape, not args.no_pickles)
        runs = {"drawn": isolated(ours, args.dataset, root, out, NEGATIVES)}
        if not args.no_pickles:
            shutil.rmtree(out)
            runs["pickled"] = isolated(ours, args.dataset, root, out, None)
        if args.py_tgb:
            runs["py_tgb"] = isolated(py_tgb, args.dataset, root)
        if args.keep:
            shutil.move(out, args.keep)

    print(f"Synthetic {args.dataset}: {shape.events:,} events, {shape.nodes:,} nodes")
    print(f"{'run':<9}{'phase':<11}{'wall s':>9}{'CPU s':>9}{'peak GiB':>10}")
    for run, phases in runs.items():
        for phase in ("events", "negatives"):
            print("{:<9}{:<11}{:>9.2f}{:>9.2f}{:>10.2f}".format(run, phase, *phases[phase].values()))
    result: Figures = {"dataset": f"synthetic-{args.dataset}", "events": shape.events, **runs}
    if args.py_tgb:
        for label, counted in (("ratio", ["events"]), ("ratio_with_pickles", ["events", "negatives"])):
            theirs, mine = (
                sum(runs[run][p]["wall_seconds"] for p in counted) for run in ("py_tgb", "pickled")
            )
            result[label] = round(theirs / mine, 2)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
