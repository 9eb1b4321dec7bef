"""What TGB's raw features cost `tncn`: one stream in the layouts of Comment and Flight, with made-up values.

    python benchmarks/tgb_features.py CollegeMsg.txt.gz

The values are as large as the real ones and say nothing about the links, so the best that a config can do
is to score as it does without features. Prints the test MRR, as a mean over the seeds.
"""

import argparse
import string
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tncn_dist
from data_prep.tgb_data import prepare_dataset
from data_prep.tgb_data.catalogue import Dataset

VARIANTS = {
    "no features": {"model.edge_features": "none", "model.node_features": "none"},
    "the config": {},
    "all features, raw": {"model.edge_features": "all", "model.node_features": "all"},
}
KINDS = ["small_airport", "medium_airport", "large_airport", "heliport", "closed"]
CONTINENTS = ["NA", "EU", "AS", "OC", "SA", "AF"]


def write_download(dataset: Dataset, events: pd.DataFrame) -> None:
    rng, count = np.random.default_rng(0), len(events)

    def codes(count: int, letters: int, digits: int) -> list[str]:
        parts = [rng.choice(list(string.ascii_uppercase), (count, letters))]
        parts.append(rng.choice(list(string.digits), (count, digits)))
        return ["".join(row) for row in np.hstack(parts)]

    dataset.folder.mkdir(parents=True)
    if dataset.airports is None:
        words, score = rng.lognormal(3, 1.2, count), rng.pareto(1, count) * rng.choice([1, 1, 1, -1], count)
        events = events.assign(words=words.astype(int), score=score.clip(-5000, 50_000).astype(int))
    else:
        events = events.assign(callsign=codes(count, 3, 4), typecode=rng.choice(codes(30, 1, 3), count))
        nodes = np.unique(events[["src", "dst"]])
        airports = {
            "airport_code": nodes,
            "type": rng.choice(KINDS, len(nodes)),
            "continent": rng.choice(CONTINENTS, len(nodes)),
            "iso_region": [f"{code[:2]}-{code[2:]}" for code in codes(len(nodes), 4, 0)],
            "longitude": rng.uniform(-180, 180, len(nodes)),
            "latitude": rng.uniform(-60, 70, len(nodes)),
        }
        pd.DataFrame(airports).to_csv(dataset.airports, index=False)
    events.to_csv(dataset.edges, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("edges", type=Path, help="lines of source, destination and time, parted by spaces")
    parser.add_argument("--layouts", nargs="+", choices=["comment", "flight"], default=["comment", "flight"])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--epochs", type=int, default=2)
    args = parser.parse_args()
    events = pd.read_csv(args.edges, sep=" ", names=["src", "dst", "ts"])[["ts", "src", "dst"]]
    short = {"train.epochs": args.epochs, "train.batch_size": 200}
    for layout in args.layouts:
        with tempfile.TemporaryDirectory() as root:
            write_download(Dataset.named(layout, root), events)
            prepare_dataset(layout, f"{root}/shards", root, negatives=20)
            for name in args.variants:
                options = {"dataset": layout, "settings": short | VARIANTS[name], "seeds": args.seeds}
                results = tncn_dist.train(f"{root}/shards", f"{root}/{name}", quiet=True, **options)
                scores = "  ".join(f"{split} {results[split]['mrr']:.4f}" for split in ("val", "test"))
                print(f"{layout}, {name}: {scores}", flush=True)


if __name__ == "__main__":
    main()
