"""A user's edge list as a `RawStream`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from data_prep.edgelist import calendar, columns, names
from data_prep.edgelist.attributes import Attributes
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.containers import is_location
from data_prep.edgelist.events import EventReader, Extra
from data_prep.edgelist.features import Features, check_width, dyglib_matrix, open_features
from data_prep.edgelist.files import File
from data_prep.edgelist.matrices import Matrix
from data_prep.edgelist.node_tables import NodeTables, stored_tables
from data_prep.edgelist.options import NODE_TABLES, ReadOptions
from data_prep.edgelist.own_splits import find_splits
from data_prep.edgelist.roles import drop_doubts, find_roles
from data_prep.edgelist.sides import TWO_NODES, Sides, review_sides
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import InputTable, listing
from data_prep.edgelist.times import UNIT_NAMES, TimeReading
from data_prep.raw import NodeTable, RawStream
from tncn_dist.data.manifest import SKIPPED_ROWS, Manifest
from tncn_dist.data.storage import Folder
from tncn_dist.errors import UserError


def _is_bipartite(table: InputTable, options: ReadOptions, roles: Roles) -> bool | None:
    if options.bipartite is not None:
        return options.bipartite
    if columns.konect_kind(table) == "bip" or names.are_two_kinds(
        table.names[roles.src], table.names[roles.dst]
    ):
        cause = "The header marks a bipartite graph"
    elif options.source_features is not None or options.destination_features is not None:
        cause = "A table for one side makes the graph bipartite"
    else:
        return None
    table.notes["bipartite"] = f"{cause}, so {TWO_NODES}; --no-bipartite makes them one."
    return True


def _dyglib_nodes(table: InputTable) -> list[NodeTable]:
    matrix = dyglib_matrix(table, "_node")
    if matrix is None:
        return []
    if not np.any(matrix.array):
        table.notes["nodes"] = f"{matrix.label} holds only zeros, and was left out."
        return []
    table.notes["nodes"] = f"Node features were read from {matrix.label}."
    return [replace(matrix.as_node_table(first=1), label="")]  # Row 0 is padding.


def _check_like(like: Manifest, options: ReadOptions, tables: list[NodeTable]) -> None:
    if not like.edge_dim and options.features:
        raise UserError("--features has no use here: the shards of --features-like have no edge features")
    for side in {table["side"] for table in stored_tables(like)} - {table.side for table in tables}:
        raise UserError(
            f"the shards of --features-like were made with --{NODE_TABLES[side]}-features: give it too"
        )


def _time_notes(reading: TimeReading, unit: str, shift: int) -> list[str]:
    notes = list(reading.notes)
    if shift and unit == "ticks":
        notes.append(f"Times were multiplied by {10**shift:,} to make them whole.")
    elif shift:
        notes.append(f"Times are stored in {UNIT_NAMES[unit]}.")
    if shift < reading.decimals:
        notes.append("The last decimals of the times do not fit in 64 bits, and were cut off.")
    return notes


def _record(reader: EventReader, found: Features | None, reading: TimeReading, shift: int) -> dict[str, Any]:
    """What the summary shows, and what `model_input` needs to read another file in the same way."""
    table, roles = reader.table, reader.roles

    def shown(index: int) -> str:
        return columns.shown(table, [index])

    used = {"src": shown(roles.src), "dst": shown(roles.dst), "time": " + ".join(map(shown, roles.time))}
    features = found.indices if found and isinstance(found.reader, Attributes) else []
    if found and isinstance(found.reader, Matrix):
        used["features"] = found.reader.label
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
        "whole_ids": all(reader.whole),
        "whole_columns": reader.whole,
        "time": {
            "dates": reading.dates,
            "unit": reading.unit,
            "format": reading.format,
            "shift": shift,
            "parts": reader.units,
        },
    }


def open_edges(
    source: Any,
    options: ReadOptions | None = None,
    split: str | int | None = None,
    like: Manifest | None = None,
) -> RawStream:
    """Open a file, a container of files, or a table in memory.

    The times are read and checked here, in a pass of their own; everything else as the batches are taken.
    `split` is --split, and `like` the manifest of --features-like.
    """
    options = options or ReadOptions()
    table = open_table(source, options)
    named = [
        options.src,
        options.dst,
        *options.time_columns,
        *(options.features or ()),
        *(options.categories or ()),
    ]
    splits = find_splits(table, split, _named_columns(table, named))
    roles = find_roles(table, options, reserved=splits.indices if splits else ())
    bipartite = _is_bipartite(table, options, roles)
    nodes = NodeTables(options, table, {"src": roles.src, "dst": roles.dst}, like)
    node_tables = nodes.tables or _dyglib_nodes(table)
    features = open_features(table, options, roles, like, nodes.declared)
    if like:
        _check_like(like, options, node_tables)
    extras: list[Extra] = [extra for extra in (features, splits) if extra]
    used = {*roles.used, *(index for extra in extras for index in extra.indices)}
    if unused := [name for index, name in enumerate(table.names) if name and index not in used]:
        table.notes["unused"] = f"Columns not used: {listing(unused)}. --features adds them as attributes."

    reader = EventReader(table, options, roles, extras)
    reading = reader.survey(options.time_format)
    unit, shift = reading.stored()
    if reading.doubt:
        table.doubts["serial"] = reading.doubt
    record = _record(reader, features, reading, shift)
    attributes = features.reader if features and isinstance(features.reader, Attributes) else None
    if like and "features" in like.source:
        record["features"] = like.source["features"]
    name = "events"
    if is_location(source):
        first = source[0] if isinstance(source, list | tuple) else source
        place = Folder.at(first)
        file = File(place.filesystem, place.path, "")
        name, record["file"] = file.stem.strip("*") or name, file.name

    def note_marks() -> None:
        record["decimal"] = reader.numbers[0].mark or (attributes.decimal if attributes else None)
        record["id_separators"] = [lists.mark for lists in reader.lists]

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in reader.batches(reading, shift):
            if like:
                check_width(batch, like, table.label)
            elif attributes and not attributes.are_bare_numbers:
                stream.encoder = attributes
            yield batch
        note_marks()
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

    note_marks()
    stream = RawStream(
        name, batches(), unit, bipartite, source=record, review=review, node_tables=node_tables
    )
    stream.largest_time = int(reading.largest * 10**shift)
    if like and like.time_unit == unit:
        stream.encoded_until = like.last_train_time
    if splits:
        stream.split_origin, stream.split_is_asked = splits.origin, splits.is_asked
    return stream


def _named_columns(table: InputTable, given: list[str | int | None]) -> set[int]:
    """A name that is wrong is refused later, with its flag."""
    found: set[int] = set()
    for name in given:
        with contextlib.suppress(UserError):
            found.update(() if name is None else columns.find_columns(table, [name], ""))
    return found
