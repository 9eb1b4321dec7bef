"""A user's edge list as a `RawStream`."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from data_prep.edgelist import columns, names
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.events import EventReader
from data_prep.edgelist.features import Matrix, read_node_features
from data_prep.edgelist.files import File
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import InputTable, listing
from data_prep.edgelist.times import UNIT_NAMES, TimeReading
from data_prep.raw import RawStream


def _stem(file: File) -> str:
    return re.sub(
        r"(\.(csv|tsv|txt|jsonl?|ndjson|parquet|edges))?(\.(gz|bz2|xz|zst))?$", "", file.name, flags=re.I
    )


def dyglib_matrix(source: Any, table: InputTable, ending: str = "") -> Matrix | None:
    """The features that DyGLib keeps beside ml_NAME.csv, in ml_NAME.npy and ml_NAME_node.npy."""
    if table.kind == "memory" or not columns.is_dyglib(table):
        return None
    file = File.at(source)
    found = file.beside(f"{_stem(file)}{ending}.npy")
    return Matrix(found) if found else None


def _is_bipartite(table: InputTable, options: ReadOptions, roles: Roles) -> bool | None:
    if options.bipartite is not None:
        return options.bipartite
    found = columns.konect_kind(table) == "bip" or names.are_user_and_item(
        table.names[roles.src], table.names[roles.dst]
    )
    if found:
        table.notes["bipartite"] = (
            "The header marks a bipartite graph, so source 7 and destination 7 are different nodes; "
            "--no-bipartite makes them one."
        )
    return found or None


def _node_features(source: Any, table: InputTable, options: ReadOptions) -> pa.Table | None:
    if options.node_features is not None:
        return read_node_features(options)
    matrix = dyglib_matrix(source, table, "_node")
    if matrix is None:
        return None
    if not np.any(matrix.array):
        table.notes["nodes"] = f"{matrix.label} holds only zeros, and was left out."
        return None
    table.notes["nodes"] = f"Node features were read from {matrix.label}."
    return matrix.as_node_features(first=1)  # Row 0 is padding.


def _time_notes(reading: TimeReading, unit: str, shift: int) -> list[str]:
    notes = list(reading.notes)
    if shift and unit == "ticks":
        notes.append(f"Times were multiplied by {10**shift:,} to make them whole.")
    elif shift:
        notes.append(f"Times are stored in {UNIT_NAMES[unit]}.")
    if shift < reading.decimals:
        notes.append("The last decimals of the times do not fit in 64 bits, and were cut off.")
    return notes


def _record(reader: EventReader, reading: TimeReading, shift: int) -> dict[str, Any]:
    """What the summary shows, and what `later` needs to read another file in the same way."""
    table, roles = reader.table, reader.roles

    def shown(index: int) -> str:
        return table.names[index] if table.has_header and table.names[index] else f"column {index + 1}"

    used = {"src": shown(roles.src), "dst": shown(roles.dst), "time": " + ".join(map(shown, roles.time))}
    features = [] if reader.matrix else reader.features
    if reader.matrix:
        used["features"] = reader.matrix.label
    elif features:
        few = len(features) <= 8
        used["features"] = (
            ", ".join(map(shown, features)) if few else f"{len(features)} from {shown(features[0])} on"
        )
    return {
        "format": table.kind,
        "columns": used,
        "layout": {
            "names": table.names if table.has_header else None,
            "width": len(table.names),
            "src": [roles.src],
            "dst": [roles.dst],
            "time": roles.time[:1],
            "features": features,
        },
        "encoding": table.encoding,
        "decimal": reader.decimal,
        "whole_ids": all(reader.whole),
        "whole_columns": reader.whole,
        "time": {"dates": reading.dates, "unit": reading.unit, "format": reading.format, "shift": shift},
    }


def open_edges(source: Any, options: ReadOptions | None = None) -> RawStream:
    """Open a path, a URI, an Arrow table, a pandas frame or a TemporalData.

    The times are read and checked here, in a pass of their own; everything else as the batches are taken.
    """
    options = options or ReadOptions()
    table = open_table(source, options)
    roles = columns.find_roles(table, options)
    features = columns.find_features(table, options, roles)
    matrix = dyglib_matrix(source, table) if options.features is None else None
    if matrix:
        features = [len(table.names) - 1]
    bipartite = _is_bipartite(table, options, roles)
    if bipartite and options.node_features is not None:
        table.notes["sides"] = "A row of node features serves both the source and the destination of its id."
    unused = [name for i, name in enumerate(table.names) if name and i not in {*roles.used, *features}]
    if unused:
        table.notes["unused"] = f"Columns not used: {listing(unused)}. --features adds columns of numbers."
    node_features = _node_features(source, table, options)

    reader = EventReader(table, options, roles, features, matrix)
    reading = reader.survey(options.time_format)
    unit, shift = reading.stored()
    record = _record(reader, reading, shift)
    notes: list[str] = []

    def batches() -> Iterator[pa.RecordBatch]:
        yield from reader.batches(reading, shift)
        record["decimal"] = reader.decimal
        notes.extend([*_time_notes(reading, unit, shift), *table.notes.values()])

    name = "events"
    if isinstance(source, str | os.PathLike):
        file = File.at(source)
        name, record["file"] = _stem(file) or name, file.name
    largest = int(reading.largest * 10**shift)
    return RawStream(name, batches(), unit, bipartite, node_features, record, notes, largest)
