"""Builds the shards of docs/accuracy.md from the public files in a folder. It downloads nothing.

Each stream is written as a TGB download with constant features and fixed negatives, and is then prepared as
TGB's own data sets are. Streams whose file is missing are named and left out.
"""

import argparse
import dataclasses
import itertools
import pickle
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from data_prep.tgb_data import prepare_dataset
from data_prep.tgb_data.catalogue import Dataset
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.storage import Folder
from tncn_dist.errors import DataError, UserError, exit_status_of

NEGATIVES, SEED = 20, 42
#: Uniform candidates that are drawn for an event, before its source's own partners are taken out.
POOL = 400
SPACED: dict[str, Any] = {"sep": r"\s+", "header": None, "comment": "%", "usecols": [0, 1, 2]}
DGB: dict[str, Any] = {"usecols": ["u", "i", "ts"]}


class Stream(NamedTuple):
    title: str
    layout: str  #: The TGB data set whose files it imitates.
    origin: str
    #: The names that its file goes by, and how pandas finds source, destination and time in each.
    files: dict[str, dict[str, Any]]


STREAMS = {
    "college": Stream("CollegeMsg", "comment", "SNAP", {"CollegeMsg.txt": SPACED}),
    "wikipedia": Stream(
        "Wikipedia",
        "wiki",
        "JODIE or DGB",
        {
            "wikipedia.csv": {"header": None, "skiprows": 1, "usecols": [0, 1, 2]},
            "ml_wikipedia.csv": DGB,
            "ml_wikipedia.txt": SPACED,
        },
    ),
    "enron": Stream("Enron", "flight", "DGB", {"ml_enron.csv": DGB}),
    "mathoverflow": Stream("MathOverflow", "comment", "SNAP", {"sx-mathoverflow.txt": SPACED}),
    "bitcoin": Stream(
        "Bitcoin OTC", "comment", "SNAP", {"soc-sign-bitcoinotc.csv": {"header": None, "usecols": [0, 1, 3]}}
    ),
}
#: What follows the events in each layout's CSV file.
CONSTANTS: dict[str, dict[str, Any]] = {
    "comment": {"words": 0, "score": 0},
    "flight": {"callsign": "ABC12", "typecode": ""},
    "wiki": {"label": 0, "feature": 0.0},
}


def read(stream: Stream, folder: Path) -> pd.DataFrame | None:
    """The events in order of time, which is then cut to whole seconds."""
    for name, options in stream.files.items():
        for path in filter(Path.exists, (folder / name, folder / f"{name}.gz")):
            try:
                events = pd.read_csv(path, **options).set_axis(["src", "dst", "t"], axis=1)
                return events.sort_values("t", kind="stable", ignore_index=True).astype(np.int64)
            except (ValueError, TypeError, OSError, EOFError) as error:
                raise DataError(f"{path} is not the {stream.title} of {stream.origin}: {error}") from None
    return None


def numbered(events: pd.DataFrame, bipartite: bool) -> pd.DataFrame:
    """With py-tgb's node numbers: by first appearance, and in a bipartite graph the sources first."""
    if bipartite:
        (src, sources), (dst, _) = pd.factorize(events.src), pd.factorize(events.dst)
        return events.assign(src=src, dst=dst + len(sources))
    src, dst = pd.factorize(events[["src", "dst"]].to_numpy().ravel())[0].reshape(-1, 2).T
    return events.assign(src=src, dst=dst)


def negatives_of(events: pd.DataFrame, train_end: int) -> dict[tuple[int, ...], np.ndarray]:
    """TGB's rule: up to half are the source's partners in training, and the rest are other nodes.

    None is a true destination of that source at that time. The published figures rest on these very draws,
    so the order of the calls, and of each set's members, has to stay.
    """
    partners: dict[int, set[int]] = defaultdict(set)
    true: dict[tuple[int, int], set[int]] = defaultdict(set)
    rows = list(events.itertuples(index=False, name=None))
    for number, (src, dst, t) in enumerate(rows):
        (partners[src] if number < train_end else true[src, t]).add(dst)
    rng, first, count = np.random.default_rng(SEED), events.dst.min(), np.ptp(events.dst.to_numpy()) + 1

    def draw(known: set[int], barred: set[int]) -> np.ndarray:
        allowed = np.array(list(known - barred), np.int64)
        past = rng.choice(allowed, min(len(allowed), NEGATIVES // 2), replace=False)
        pool = first + rng.choice(count, min(count, POOL), replace=False)
        others = (node for node in pool.tolist() if node not in known and node not in barred)
        return np.array([*past.tolist(), *itertools.islice(others, NEGATIVES - len(past))], np.int64)

    return {(u, v, t): draw(partners[u], true[u, t]) for u, v, t in dict.fromkeys(rows[train_end:])}


def write_download(dataset: Dataset, events: pd.DataFrame) -> None:
    dataset.folder.mkdir()
    is_bipartite = dataset.name == "wiki"
    nodes = numbered(events, is_bipartite)
    table = nodes.assign(dst=nodes.dst - nodes.dst.min()) if is_bipartite else events[["t", "src", "dst"]]
    table.assign(**CONSTANTS[dataset.name]).to_csv(dataset.edges, index=False)
    if dataset.airports is not None:  # 20 features a node, which say nothing about its links
        codes = np.unique(events[["src", "dst"]])
        kinds = np.resize([f"kind {n}" for n in range(5)], len(codes))
        continents = np.resize([f"continent {n}" for n in range(6)], len(codes))
        airports = pd.DataFrame({"code": codes, "type": kinds, "continent": continents})
        airports.assign(region="US-PA", longitude=0.0, latitude=0.0).to_csv(dataset.airports, index=False)

    train_end, val_end = np.searchsorted(events.t, np.quantile(events.t, [0.7, 0.85]), side="right")
    negatives, last_val = negatives_of(nodes, int(train_end)), events.t[val_end - 1]
    for split in ("val", "test"):
        own = {key: drawn for key, drawn in negatives.items() if (key[2] <= last_val) == (split == "val")}
        dataset.negatives(split).write_bytes(pickle.dumps(own))


def build(stream: Stream, events: pd.DataFrame, out: Path) -> Manifest:
    with tempfile.TemporaryDirectory() as root:
        write_download(Dataset.named(stream.layout, root), events)
        manifest = dataclasses.replace(prepare_dataset(stream.layout, out, root), name=stream.title)
    manifest.save(Folder.at(out))
    return manifest


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--downloads", type=Path, required=True, help="the folder with the public files")
    parser.add_argument("--out", type=Path, required=True, help="gets a folder of shards for each stream")
    args, ready = parser.parse_args(argv), 0
    for name, stream in STREAMS.items():
        if (args.out / name / MANIFEST).exists():
            manifest = Manifest.load(Folder.at(args.out / name))
        elif (events := read(stream, args.downloads)) is not None:
            manifest = build(stream, events, args.out / name)
        else:
            print(f"{name}: left out, for want of {' or '.join(stream.files)} from {stream.origin}")
            continue
        ready += 1
        print(f"{name}: {manifest.num_events:,} events, fingerprint {manifest.fingerprint}", flush=True)
    if not ready:
        raise UserError(f"{args.downloads} holds none of the files, plain or as .gz")


if __name__ == "__main__":
    sys.exit(exit_status_of(main))
