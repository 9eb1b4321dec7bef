"""Input for a trained model: newer events, pairs to score and single times, in the terms of its shards."""

import datetime as dt
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from data_prep.edgelist import columns, times
from data_prep.edgelist.dates import PER_SECOND
from data_prep.edgelist.events import EventReader
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import DATE_ORDERS, ReadOptions
from data_prep.edgelist.reader import dyglib_matrix
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import Column, InputTable, quoted
from data_prep.edgelist.times import DIGITS, TimeReading
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import DataError

_IDS = [("src", pa.string()), ("dst", pa.string())]


def _prepared(manifest: Manifest) -> dict[str, Any]:
    """How the prepared times were written. TGB's are numbers in the manifest's own unit."""
    found = manifest.source.get("time") if "layout" in manifest.source else None
    return found or {"dates": False, "unit": manifest.time_unit, "format": None, "shift": 0}


def _is_calendar(manifest: Manifest) -> bool:
    """Whether the times count from 1970, rather than from the start of the stream."""
    unit = manifest.time_unit
    return unit != "ticks" and (_prepared(manifest)["dates"] or times.unix_unit(manifest.last_time) == unit)


def _survey(
    run: Callable[[str | None, str | None], TimeReading], manifest: Manifest, time_format: str | None
) -> TimeReading:
    """`run(time_format, usual_order)` surveys the times. The prepared file's own form is tried first."""
    prepared = _prepared(manifest)
    earlier = prepared["format"]
    if time_format is None and earlier and earlier not in DATE_ORDERS:
        try:
            return run(earlier, None)
        except DataError:
            pass  # ISO dates and Unix times serve as well.
    if time_format is None and not _is_calendar(manifest):
        time_format = prepared["unit"]
    return run(time_format, earlier if earlier in DATE_ORDERS else None)


def _shift(reading: TimeReading, manifest: Manifest, time_format: str | None, what: str) -> int:
    """The power of ten that takes the values to the manifest's unit and scale."""
    prepared = _prepared(manifest)
    if reading.dates and not _is_calendar(manifest):
        raise DataError(
            f"{what}: the model's times are numbers, up to {format_time(manifest.last_time, manifest)}, "
            "so a date has no place among them"
        )
    if manifest.time_unit == "ticks":
        if time_format in DIGITS:
            raise DataError(f"{what}: the model's times have no known unit, so leave out --time-format")
        return int(prepared["shift"])
    unit = prepared["unit"] if reading.unit == "ticks" else reading.unit
    return DIGITS[manifest.time_unit] - DIGITS[unit]


def _open(source: Any, manifest: Manifest, options: ReadOptions, width: int) -> InputTable:
    names = (manifest.source.get("layout") or {}).get("names") or ()
    return open_table(
        source, options, columns=width, names=names, usual_encoding=manifest.source.get("encoding")
    )


def _read(reader: EventReader, manifest: Manifest) -> list[pa.RecordBatch]:
    if not reader.roles.time:
        return list(reader.batches(None, 0))
    time_format = reader.options.time_format
    reading = _survey(reader.survey, manifest, time_format)
    return list(reader.batches(reading, _shift(reading, manifest, time_format, reader.table.label)))


def read_events(source: Any, manifest: Manifest, options: ReadOptions | None = None) -> pa.Table:
    """Newer events, in the order of the input: src, dst, t and, if the model has them, features.

    Times finer than the manifest's unit are rounded down.
    """
    options = options or ReadOptions()
    table = _open(source, manifest, options, 3)
    roles = columns.find_roles(table, options, manifest.source)
    features, matrix = [], None
    if manifest.edge_dim:
        features = columns.find_features(table, options, roles)
        if options.features is None:
            matrix = dyglib_matrix(source, table)
            before = columns.as_before(table, manifest.source, "features")
            features = [len(table.names) - 1] if matrix else before or features
    wanted = f"the model needs {manifest.edge_dim} feature(s) for each event"
    if manifest.edge_dim and not features:
        raise DataError(
            f"{table.label}: {wanted}; name their columns with --features ({columns.overview(table)})"
        )
    batches = _read(EventReader(table, options, roles, features, matrix, manifest.source), manifest)
    schema = pa.schema([*_IDS, ("t", pa.int64())])
    if manifest.edge_dim:
        schema = schema.append(pa.field("features", pa.list_(pa.float32(), manifest.edge_dim)))
        if batches and (width := batches[0]["features"].type.list_size) != manifest.edge_dim:
            raise DataError(
                f"{table.label}: {wanted}, and these have {width}; name the columns with --features"
            )
    return pa.Table.from_batches(batches, schema)


def read_pairs(source: Any, manifest: Manifest, options: ReadOptions | None = None) -> pa.Table:
    """Pairs to score: src, dst and, only if the input has times, t."""
    options = options or ReadOptions()
    table = _open(source, manifest, options, 2)
    roles = columns.find_roles(table, options, manifest.source, needs_time=False)
    batches = _read(EventReader(table, options, roles, [], None, manifest.source), manifest)
    return pa.Table.from_batches(batches, pa.schema([*_IDS, ("t", pa.int64())] if roles.time else _IDS))


class _OneTime(Column):
    def describe(self, index: int) -> str:
        return f"the time {quoted(self.values[index])}"


def parse_time(value: str | int | float | dt.date, manifest: Manifest) -> int:
    """One time, written as the prepared file wrote them or as a date, in the manifest's unit and scale.

    A datetime without a zone is in UTC.
    """
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    column = _OneTime(pa.array([text.encode(errors="replace").decode()]), "time", "", np.ones(1, np.int64))
    numbers = NumberReader(manifest.source.get("decimal") if isinstance(value, str) and "," in text else None)
    reading = _survey(lambda form, order: times.survey([column], form, numbers, order), manifest, None)
    return int(
        times.convert(column, reading, _shift(reading, manifest, None, column.describe(0)), numbers)[0]
    )


def format_time(t: int, manifest: Manifest) -> str:
    """A stored time as a date in UTC, or else as the prepared file wrote it. `parse_time` reads it back."""
    if _is_calendar(manifest):
        seconds, rest = divmod(int(t), PER_SECOND[manifest.time_unit])
        fraction = f".{rest:0{DIGITS[manifest.time_unit]}}".rstrip("0") if rest else ""
        return f"{str(np.datetime64(seconds, 's')).replace('T', ' ')}{fraction} UTC"
    return f"{decimal.Decimal(int(t)).scaleb(-_prepared(manifest)['shift']).normalize():f}"
