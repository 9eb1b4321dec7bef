"""Small streams, small TGB downloads, and a plain reader of shard folders."""

import csv
import os
import pickle
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_prep.raw import RawStream
from data_prep.tgb_data.catalogue import Dataset
from tncn_dist.data.manifest import NEGATIVES_SCHEMA, Manifest, event_schema, node_schema
from tncn_dist.data.storage import Folder, checksum


def vectors(matrix):
    return pa.array(np.asarray(matrix, np.float32).tolist(), pa.list_(pa.float32(), np.shape(matrix)[1]))


def stream_of(src, dst, t, features=None, *, batch_rows=None, id_type=None, **fields):
    ids = {name: pa.array(ids).cast(id_type or pa.string()) for name, ids in (("src", src), ("dst", dst))}
    extra = {} if features is None else {"features": vectors(features)}
    table = pa.table({**ids, "t": pa.array(t, pa.int64()), **extra})
    return RawStream("sample", table.to_batches(batch_rows), **fields)


def random_events(seed, count=400, nodes=30, times=90):
    """Unsorted, with hubs, ties, duplicates and self-loops."""
    rng = np.random.default_rng(seed)
    src, dst = (nodes * rng.random((2, count)) ** 2).astype(np.int64)
    return src, dst, 1_650_000_000 + rng.integers(times, size=count), rng.normal(5, 2, (count, 3))


def read_shards(location):
    """Everything in a shard folder, after checking each part's checksum, rows and schema."""
    folder = Folder.at(location)
    manifest = Manifest.load(folder)

    def table(parts, schema):
        tables = [pq.ParquetFile(folder.read(part.path)).read() for part in parts]
        for part, content in zip(parts, tables, strict=True):
            assert (checksum(folder.read(part.path)), content.num_rows) == (part.crc32, part.rows)
            assert content.schema.equals(schema)
        return pa.concat_tables(tables).to_pydict()

    events = table(manifest.events, event_schema(manifest.edge_dim))
    nodes = table(manifest.nodes, node_schema(manifest.node_dim))
    return SimpleNamespace(
        manifest=manifest,
        **{name: np.array(events[name]) for name in ("src", "dst", "t")},
        features=np.array(events.get("features", [[]] * manifest.num_events), np.float32),
        ids=nodes["id"],
        node_features=np.array(nodes.get("features", []), np.float32),
        negatives=table(manifest.negatives, NEGATIVES_SCHEMA)["negatives"],
    )


def py_tgb(name, root):
    from tgb.linkproppred.dataset import LinkPropPredDataset
    from tgb.utils.info import PROJ_DIR

    return LinkPropPredDataset(f"tgbl-{name}", os.path.relpath(root, PROJ_DIR), download=False)


def write_csv(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


def write_edge_list(name, root, *, shuffled=False):
    """The CSV files of a data set, with varied and awkward values in every column."""
    dataset, rng, count = Dataset.named(name, root), np.random.default_rng(len(name)), 300
    t = 1_650_000_000 + np.sort(rng.integers(120, size=count))
    t = rng.permutation(t) if shuffled else t
    ids = ["NA", "null", "007", "7", "0x1f", "a,b", "", "Zürich", *(f"0x{n:040x}" for n in range(25))]
    src, dst = rng.choice(ids, (2, count))
    if dataset.layout == "comment":
        columns = [t, src, dst, rng.integers(6000, size=count), rng.integers(-50, 900, size=count)]
    elif dataset.layout == "weighted":
        columns = [t, src, dst, rng.choice([0, 1, 0.25, 1e60, *rng.lognormal(3, 3, 40)], count)]
    elif dataset.layout == "flight":
        signs = ["", "NA", "DLH4Ab", "UAE 12  ", "x-9!", *(["ÉCHO1"] if shuffled else [])]
        columns = [t, src, dst, rng.choice(signs, count), rng.choice(["", "A320", "MUCHTOOLONG"], count)]
        airports = [
            [
                code,
                f"type{n % 5}",
                ["EU", "NA", "AS", "SA", "OC", "AF"][n % 6],
                f"US-{n}x",
                *rng.normal(0, 50, 2),
            ]
            for n, code in enumerate([*ids[::-1][2:], "NA"])
        ]
        write_csv(dataset.airports, list("abcdef"), [["unused", "other", "AN", "AQ", 0, 0], *airports])
    else:  # Ids with gaps and fractional times. UCI has no features.
        src, dst = rng.choice([1, 2, 3, 5, 8, 13, 21], (2, count))
        features = rng.normal(size=(0 if name == "uci" else 5, count))
        columns = [src, dst, t + np.linspace(0, 0.9, count), rng.integers(2, size=count), *features]
    write_csv(dataset.edges, ["a", "b", "c", "d", "e"][: len(columns)], zip(*columns, strict=True))
    return dataset


def write_download(name, root, **options):
    """All files of a data set. The negatives are ragged, and keyed by what py-tgb's loader reads."""
    dataset, rng = write_edge_list(name, root, **options), np.random.default_rng(0)
    loaded = py_tgb(name, root)
    data = loaded.full_data
    for split, mask in (("val", loaded.val_mask), ("test", loaded.test_mask)):
        keys = zip(*(data[column][mask] for column in ("sources", "destinations", "timestamps")), strict=True)
        negatives = {
            key: rng.choice(data["destinations"], rng.integers(3, 6)).astype(rng.choice(["i8", "f8"]))
            for key in keys
        }
        dataset.negatives(split).write_bytes(pickle.dumps(negatives, pickle.HIGHEST_PROTOCOL))
    return dataset


def assert_equal_to_py_tgb(shards, loaded):
    """py-tgb keeps the file's order, so its events are compared in stable time order."""
    data, manifest = loaded.full_data, shards.manifest
    order = np.argsort(data["timestamps"], kind="stable")
    for ours, theirs in ((shards.src, "sources"), (shards.dst, "destinations"), (shards.t, "timestamps")):
        np.testing.assert_array_equal(ours, data[theirs][order])
    np.testing.assert_array_equal(shards.features, data["edge_feat"][order].astype(np.float32))
    node_features = [] if loaded.node_feat is None else loaded.node_feat
    np.testing.assert_array_equal(shards.node_features, np.float32(node_features))
    for split, mask in (("train", loaded.train_mask), ("val", loaded.val_mask), ("test", loaded.test_mask)):
        assert np.flatnonzero(mask[order]).tolist() == list(manifest.split(split))
    assert (manifest.min_dst, manifest.max_dst) == (loaded.min_dst_idx, loaded.max_dst_idx)
    loaded.load_val_ns()
    loaded.load_test_ns()
    expected = []
    for split in ("val", "test"):
        events = [column[manifest.split(split)] for column in (shards.src, shards.dst, shards.t)]
        expected += loaded.negative_sampler.query_batch(*events, split_mode=split)
    assert shards.negatives == expected
