"""Input for a trained model: newer events and pairs to score, in the terms of its shards.

Each row keeps its place in the input, in two last columns that `place_of` puts into words.
"""

import warnings
from typing import Any

import pyarrow as pa

from data_prep.edgelist.events import PLACES, EventReader
from data_prep.edgelist.features import check_width, open_features
from data_prep.edgelist.model_times import format_time as format_time
from data_prep.edgelist.model_times import parse_time as parse_time
from data_prep.edgelist.model_times import shift_to, survey_as_prepared
from data_prep.edgelist.node_tables import NodeTables
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.roles import find_roles
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import InputTable
from data_prep.raw import NodeTable
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import InputWarning

_IDS = [("src", pa.string()), ("dst", pa.string())]
_ONLY_WITH_SHARDS = (
    "a loaded model keeps the node features that it was trained with. To add nodes, prepare the longer "
    "stream with --features-like, and train with --init-from"
)


def _open(source: Any, manifest: Manifest, options: ReadOptions, width: int) -> InputTable:
    names = (manifest.source.get("layout") or {}).get("names") or ()
    return open_table(
        source, options, columns=width, names=names, usual_encoding=manifest.source.get("encoding")
    )


def _read(reader: EventReader, manifest: Manifest) -> list[pa.RecordBatch]:
    table, time_format = reader.table, reader.options.time_format
    reading, shift = None, 0
    if reader.roles.time:
        reading = survey_as_prepared(reader.survey, manifest, time_format)
        shift = shift_to(reading, manifest, time_format, table.label)
    batches = list(reader.batches(reading, shift, places=True))
    skipped = [table.skipped.report()] if table.skipped.causes else []
    left_out = [f"Left out {sentence}" for sentence in table.left_out.sentences()]
    for warning in [*table.doubts.values(), *skipped, *left_out]:
        warnings.warn(f"{table.label}: {warning}", InputWarning, stacklevel=5)
    return batches


def read_events(source: Any, manifest: Manifest, options: ReadOptions | None = None) -> pa.Table:
    """Newer events, in the order of the input: src, dst, t and, if the model has them, features.

    Times finer than the manifest's unit are rounded down.
    """
    options = options or ReadOptions()
    options.refuse_node_tables(_ONLY_WITH_SHARDS)
    return read_events_and_nodes(source, manifest, options)[0]


def read_events_and_nodes(
    source: Any, manifest: Manifest, options: ReadOptions
) -> tuple[pa.Table, list[NodeTable]]:
    """`read_events`, and the tables of attributes that the options name, as final features."""
    table = _open(source, manifest, options, 3)
    roles = find_roles(table, options, manifest.source)
    nodes = NodeTables(options, table, {"src": roles.src, "dst": roles.dst}, manifest)
    features = open_features(table, options, roles, manifest, nodes.declared)
    batches = _read(
        EventReader(table, options, roles, [features] if features else [], manifest.source), manifest
    )
    schema = pa.schema([*_IDS, ("t", pa.int64())])
    if manifest.edge_dim:
        schema = schema.append(pa.field("features", pa.list_(pa.float32(), manifest.edge_dim)))
    for batch in batches:
        check_width(batch, manifest, table.label)
    return pa.Table.from_batches(batches, pa.schema([*schema, *PLACES])), nodes.tables


def read_pairs(source: Any, manifest: Manifest, options: ReadOptions | None = None) -> pa.Table:
    """Pairs to score: src, dst and, only if the input has times, t."""
    options = options or ReadOptions()
    options.refuse_node_tables(_ONLY_WITH_SHARDS)
    table = _open(source, manifest, options, 2)
    roles = find_roles(table, options, manifest.source, needs_time=False)
    batches = _read(EventReader(table, options, roles, [], manifest.source), manifest)
    time = [("t", pa.int64())] if roles.time else []
    return pa.Table.from_batches(batches, pa.schema([*_IDS, *time, *PLACES]))


def place_of(table: pa.Table, row: int) -> str:
    """Where a row of `read_events` or `read_pairs` stands in the input, such as "newer.csv, line 2"."""
    return f"{table['origin'][row].as_py()} {table['place'][row].as_py()}"
