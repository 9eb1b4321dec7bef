"""A user's edge list as a `RawStream`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from data_prep.edgelist import calendar, columns, names
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.containers import is_location
from data_prep.edgelist.events import EventReader
from data_prep.edgelist.features import Matrix, read_node_features
from data_prep.edgelist.files import File
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.roles import drop_doubts, find_roles
from data_prep.edgelist.sides import TWO_NODES, Sides, review_sides
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import InputTable, listing
from data_prep.edgelist.times import UNIT_NAMES, TimeReading
from data_prep.raw import RawStream
from tncn_dist.data.manifest import SKIPPED_ROWS
from tncn_dist.data.storage import Folder


def dyglib_matrix(table: InputTable, ending: str = "") -> Matrix | None:
    """The features that DyGLib keeps beside ml_NAME.csv, in ml_NAME.npy and ml_NAME_node.npy."""
    if table.file is None or not columns.is_dyglib(table):
        return None
    found = table.file.beside(f"{table.file.stem}{ending}.npy")
    if found:
        table.left_out.take_back(found.name)
    return Matrix(found) if found else None


def _is_bipartite(table: InputTable, options: ReadOptions, roles: Roles) -> bool | None:
    if options.bipartite is not None:
        return options.bipartite
    found = columns.konect_kind(table) == "bip" or names.are_two_kinds(
        table.names[roles.src], table.names[roles.dst]
    )
    if found:
        table.notes["bipartite"] = (
            f"The header marks a bipartite graph, so {TWO_NODES}; --no-bipartite makes them one."
        )
    return found or None


def _node_features(table: InputTable, options: ReadOptions) -> pa.Table | None:
    if options.node_features is not None:
        return read_node_features(options)
    matrix = dyglib_matrix(table, "_node")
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
    """What the summary shows, and what `model_input` needs to read another file in the same way."""
    table, roles = reader.table, reader.roles

    def shown(index: int) -> str:
        return columns.shown(table, [index])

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
            # A clock that follows a date is found again, and a newer file may have both in one column.
            "time": roles.time[:1]
            if calendar.with_usual_clock(table, roles.time[0]) == roles.time
            else roles.time,
            "features": features,
        },
        "encoding": table.encoding,
        "decimal": reader.decimal,
        "whole_ids": all(reader.whole),
        "whole_columns": reader.whole,
        "time": {"dates": reading.dates, "unit": reading.unit, "format": reading.format, "shift": shift},
    }


def open_edges(source: Any, options: ReadOptions | None = None) -> RawStream:
    """Open a file, a container of files, or a table in memory.

    The times are read and checked here, in a pass of their own; everything else as the batches are taken.
    """
    options = options or ReadOptions()
    table = open_table(source, options)
    roles = find_roles(table, options)
    features = columns.find_features(table, options)
    matrix = dyglib_matrix(table) if options.features is None else None
    if matrix:
        features = [len(table.names) - 1]
    bipartite = _is_bipartite(table, options, roles)
    if bipartite and options.node_features is not None:
        table.notes["sides"] = "A row of node features serves both the source and the destination of its id."
    unused = [name for i, name in enumerate(table.names) if name and i not in {*roles.used, *features}]
    if unused:
        table.notes["unused"] = f"Columns not used: {listing(unused)}. --features adds columns of numbers."
    node_features = _node_features(table, options)

    reader = EventReader(table, options, roles, features, matrix)
    reading = reader.survey(options.time_format)
    unit, shift = reading.stored()
    record = _record(reader, reading, shift)
    name = "events"
    if is_location(source):
        first = source[0] if isinstance(source, list | tuple) else source
        place = Folder.at(first)
        file = File(place.filesystem, place.path, "")
        name, record["file"] = file.stem.strip("*") or name, file.name

    def batches() -> Iterator[pa.RecordBatch]:
        yield from reader.batches(reading, shift)
        record["decimal"] = reader.decimal
        record["id_separators"] = [lists.mark for lists in reader.lists]
        stream.notes += [*_time_notes(reading, unit, shift), *table.notes.values()]
        stream.notes += [sentence.format(count) for sentence, count in table.counts.items()]
        stream.left_out += table.left_out.sentences()
        if causes := table.skipped.causes:
            record["skipped"], stream.skipped_rows = dict(causes), table.skipped.file
            stream.warnings.append(f"{table.skipped.report()} They are listed in {SKIPPED_ROWS}.")

    def review(ids: pa.Array, num_sources: int | None, pairs: np.ndarray) -> None:
        # These formats number their nodes in one range, or say that they do not.
        is_format = columns.konect_kind(table) or columns.is_dyglib(table) or columns.is_jodie(table)
        is_guess = options.bipartite is None and not (is_format or hasattr(source, "edge_stores"))
        known = len(table.notes)
        if is_guess or table.doubts:
            sides = Sides(ids, num_sources, pairs)
            if is_guess:
                review_sides(table, roles, sides, num_sources is not None)
            if table.doubts and not table.has_header and sides.are_one:
                drop_doubts(table)
        stream.notes += list(table.notes.values())[known:]
        stream.warnings += table.doubts.values()

    largest = int(reading.largest * 10**shift)
    stream = RawStream(name, batches(), unit, bipartite, node_features, record, [], largest, review=review)
    return stream
