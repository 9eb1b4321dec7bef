"""Write a synthetic stream with the shape of TGB's Comment, Coin or Flight, laid out as its download.

Prepare it with `python -m data_prep --dataset NAME --tgb-root ROOT`, and add `--negatives 20` unless it
was written with `--pickled-negatives`. Its pairs are random: it measures speed and memory, not accuracy.
"""

import argparse
import dataclasses
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from data_prep.shards.negatives import DrawnNegatives
from data_prep.shards.staging import explained
from data_prep.tgb_data import prepare_dataset
from data_prep.tgb_data.catalogue import SYNTHETIC_MARK, Dataset
from data_prep.tgb_data.pickling import write_pickle
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import UserError, exit_status_of

CHUNK_ROWS = 2**20
FIRST_TIME = 1_546_300_800
MIN_TIMES = 100
EVENTS_A_REGULAR_PAIR = 100
_LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ"


@dataclass(frozen=True)
class Shape:
    nodes: int
    events: int
    times: int  #: Distinct times. The events are spread evenly over them.
    seconds_apart: int
    repeat_rate: float  #: Share of events that come from a fixed set of regular pairs.
    skew: float  #: The busiest share x of the nodes is at a share x ** (1 / skew) of all ends; 1 is uniform.

    def __post_init__(self) -> None:
        if not 2 <= self.nodes <= self.events:
            raise UserError(f"--nodes must be between 2 and the {self.events:,} events, not {self.nodes:,}")
        if not (0 <= self.repeat_rate <= 1 and self.skew >= 1):
            raise UserError("--repeat-rate must be between 0 and 1, and --skew at least 1")

    def resized(self, events: int) -> "Shape":
        """Another length, with the same nodes and as many events a time, as far as it has room for them."""
        times = min(max(self.times * events // self.events, MIN_TIMES), events)
        return dataclasses.replace(self, events=events, times=times, nodes=min(self.nodes, events))


#: Nodes, events and times are those of the TNCN paper's table, and the repeat rates are set to give its
#: surprise indices. The paper gives no degrees, so the skew is a choice.
SHAPES = {
    "comment": Shape(994_790, 44_314_507, 30_998_030, 5, repeat_rate=0.175, skew=2.5),
    "coin": Shape(638_486, 22_809_486, 1_295_720, 14, repeat_rate=0.875, skew=3.0),
    "flight": Shape(18_143, 67_169_570, 1_385, 86_400, repeat_rate=0.972, skew=2.5),
}


def generate(
    name: str,
    root: PathLike,
    shape: Shape,
    *,
    seed: int = 0,
    pickled_negatives: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write `root/tgbl_NAME`, whole or not at all, and return it."""
    target = Dataset.named(name, root).folder
    DrawnNegatives(1 if pickled_negatives is None else pickled_negatives, seed)  # Checks both numbers.
    if target.exists() and not (target / SYNTHETIC_MARK).exists():
        raise UserError(f"{target} exists and is not synthetic, so it is never replaced: choose another root")
    if target.exists() and not overwrite:
        raise UserError(f"{target} exists: pass --overwrite to replace it")
    with explained(Folder.at(target)):
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".synthetic-", dir=target.parent) as scratch:
            dataset = Dataset.named(name, scratch)
            dataset.folder.mkdir()
            (dataset.folder / SYNTHETIC_MARK).write_text(json.dumps({**vars(shape), "seed": seed}) + "\n")
            _write_csv_files(dataset, shape, np.random.default_rng(seed))
            if pickled_negatives is not None:
                shards = Path(scratch, "shards")
                prepare_dataset(name, shards, scratch, negatives=pickled_negatives, seed=seed)
                for split in ("val", "test"):
                    write_pickle(Folder.at(shards), split, dataset.negatives(split))
            if target.exists():
                shutil.rmtree(target)
            dataset.folder.rename(target)
    return target


def _write_csv_files(dataset: Dataset, shape: Shape, rng: np.random.Generator) -> None:
    ids = _node_ids(dataset.name, shape.nodes, rng)
    with dataset.edges.open("wb") as file:
        for number, (t, src, dst) in enumerate(_events(shape, rng)):
            features = _feature_columns(dataset.name, len(t), rng)
            table = pa.table({"ts": t, "src": ids.take(src), "dst": ids.take(dst), **features})
            options = csv.WriteOptions(include_header=not number, quoting_style="none", batch_size=2**16)
            csv.write_csv(table, file, options)
    if dataset.airports:
        csv.write_csv(_airports(ids, rng), dataset.airports, csv.WriteOptions(quoting_style="none"))


def _events(shape: Shape, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Times, sources and destinations, in time order."""

    def pairs(count: int) -> np.ndarray:
        return (shape.nodes * rng.random((count, 2)) ** shape.skew).astype(np.int32)

    regular = pairs(shape.events // EVENTS_A_REGULAR_PAIR + 1)
    for start in range(0, shape.events, CHUNK_ROWS):
        index = np.arange(start, min(start + CHUNK_ROWS, shape.events))
        ends = regular.take((len(regular) * rng.random(len(index)) ** 2).astype(np.int64), axis=0)
        fresh = np.flatnonzero(rng.random(len(index)) >= shape.repeat_rate)
        ends[fresh] = pairs(len(fresh))
        # Every node is given one event of the first half, so that the node count is exact.
        stride = max(shape.events // (2 * shape.nodes), 1)
        given = np.flatnonzero((index % stride == 0) & (index < stride * shape.nodes))
        ends[given, 0] = index[given] // stride
        yield FIRST_TIME + index * shape.times // shape.events * shape.seconds_apart, ends[:, 0], ends[:, 1]


def _node_ids(name: str, count: int, rng: np.random.Generator) -> pa.Array:
    """Distinct user names, wallet addresses or airport codes."""
    alphabet, length = {"comment": (_LETTERS.lower(), 10), "coin": (b"0123456789abcdef", 42)}.get(
        name, (_LETTERS, 4)
    )
    base = len(alphabet)
    places = len(np.base_repr(count, base))
    digits = rng.integers(base, size=(count, max(length, places)), dtype=np.uint8)
    digits[:, -places:] = rng.permutation(count)[:, None] // base ** np.arange(places) % base
    characters = np.frombuffer(alphabet, np.uint8)[digits]
    if name == "coin":
        characters[:, :2] = list(b"0x")
    return pa.array(characters.view(f"S{characters.shape[1]}").ravel()).cast(pa.string())


def _feature_columns(name: str, rows: int, rng: np.random.Generator) -> dict[str, np.ndarray | pa.Array]:
    if name == "comment":
        return {"num_words": rng.geometric(1 / 40, rows), "score": rng.geometric(1 / 5, rows) - 2}
    if name == "coin":
        return {"weight": rng.lognormal(6, 3, rows).round(2)}
    airlines = ["AAL", "DLH", "UAE", "RYR", "QFA", "N"]
    call_signs = pa.array([f"{airline}{number}" for airline in airlines for number in range(1, 3000)])
    aircraft = pa.array(["", "A320", "A21N", "B738", "B77W", "C172", "E75L", "DH8D"])
    return {
        "callsign": call_signs.take(rng.integers(len(call_signs), size=rows)),
        "typecode": aircraft.take(rng.integers(len(aircraft), size=rows)),
    }


def _airports(codes: pa.Array, rng: np.random.Generator) -> pa.Table:
    """Five types and six continents make the 20 node features that py-tgb expects."""
    count = len(codes)
    return pa.table(
        {
            "airport_code": codes,
            "type": np.resize(
                ["large_airport", "medium_airport", "small_airport", "heliport", "closed"], count
            ),
            "continent": np.resize(["EU", "NA", "SA", "AS", "AF", "OC"], count),
            "iso_region": rng.choice(["DE-BY", "US-CA", "BR-SP", "JP-13", "GB-ENG", "AU-NSW"], count),
            "longitude": rng.uniform(-180, 180, count).round(4),
            "latitude": rng.uniform(-90, 90, count).round(4),
        }
    )


def _run(args: argparse.Namespace) -> None:
    shape = SHAPES[args.dataset]
    if args.events is not None:
        if args.events < MIN_TIMES:
            raise UserError(f"--events must be at least {MIN_TIMES}, not {args.events}")
        shape = shape.resized(args.events)
    changes = {name: getattr(args, name) for name in ("nodes", "repeat_rate", "skew")}
    shape = dataclasses.replace(
        shape, **{name: value for name, value in changes.items() if value is not None}
    )
    folder = generate(
        args.dataset,
        args.tgb_root,
        shape,
        seed=args.seed,
        pickled_negatives=args.pickled_negatives,
        overwrite=args.overwrite,
    )
    print(f"Wrote {shape.events:,} synthetic events among {shape.nodes:,} nodes to {folder}")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m data_prep.synthetic", description=__doc__)
    add = parser.add_argument
    add("--dataset", required=True, choices=SHAPES, type=lambda name: name.removeprefix("tgbl-"))
    add("--tgb-root", required=True, metavar="ROOT", help="folder that receives tgbl_NAME/")
    add("--events", type=int, metavar="N", help="default: as the real data set")
    add("--nodes", type=int, metavar="N", help="default: as the real data set, and at most --events")
    add("--repeat-rate", type=float, metavar="F", help="share of events from a fixed set of pairs")
    add("--skew", type=float, metavar="F", help="1 spreads events evenly over nodes; more makes hubs")
    add("--pickled-negatives", type=int, metavar="N", help="also write TGB's pickles, with N an event")
    add("--seed", type=int, default=0, metavar="N")
    add("--overwrite", action="store_true", help="replace an earlier synthetic stream")
    args = parser.parse_args(argv)
    return exit_status_of(lambda: _run(args))


if __name__ == "__main__":
    sys.exit(main())
