"""The tables of --node-features, --source-features and --destination-features."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from data_prep import encoding
from data_prep.edgelist import columns, looks, names
from data_prep.edgelist.attributes import Attributes, Stored, is_free_text
from data_prep.edgelist.containers import files_of, is_location
from data_prep.edgelist.ids import are_whole_numbers, read_ids
from data_prep.edgelist.left_out import LeftOut
from data_prep.edgelist.matrices import Matrix
from data_prep.edgelist.options import NODE_TABLES, ReadOptions
from data_prep.edgelist.sources import open_table
from data_prep.edgelist.table import InputTable, listing, quoted, spelling
from data_prep.raw import NodeTable
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import DataError, UserError

_ID_NAMES = ("id", "node", "nodeid")


def stored_tables(manifest: Manifest) -> list[dict[str, Any]]:
    """The `side`, `width` and `columns` of each table that gave the shards' nodes their features."""
    bare: list[dict[str, Any]] = (
        [{"side": None, "width": manifest.node_dim, "columns": []}] if manifest.node_dim else []
    )
    return list(manifest.source.get("node_tables", bare))


class NodeTables:
    """Reads the tables that the options name. Notes on them go to the table of `events`."""

    def __init__(
        self, options: ReadOptions, events: InputTable, ends: Mapping[str, int], like: Manifest | None = None
    ) -> None:
        """`ends` are the events' columns "src" and "dst". Features are encoded as those of `like` are."""
        self._options, self._events, self._ends = options, events, ends
        self._stored = {table["side"]: table for table in stored_tables(like)} if like else None
        #: The entries of --categories that named a column of these tables.
        self.declared: set[str | int] = set()
        self.tables = [
            self._read(side, word, source)
            for side, word in NODE_TABLES.items()
            if (source := options.node_table(word)) is not None
        ]

    def _read(self, side: str | None, word: str, source: Any) -> NodeTable:
        record = None if self._stored is None else self._stored.get(side)
        if self._stored is not None and record is None:
            known = (
                " and ".join(f"--{NODE_TABLES[own]}-features" for own in self._stored) or "no node features"
            )
            raise UserError(f"--{word}-features has no use here: the earlier shards were made with {known}")
        chosen = getattr(self._options, f"{word}_columns")
        if is_location(source) and (file := files_of(source, LeftOut())[0]).starts_with(b"\x93NUMPY"):
            if chosen is not None:
                raise UserError(f"--{word}-columns goes with a table, and {file.label} is a matrix")
            found = Matrix(file).as_node_table(side)
        else:
            found = self._read_table(side, word, source, chosen, record)
        if record and found.rows.shape[1] != record["width"]:
            raise DataError(
                f"{found.label} gives {found.rows.shape[1]} feature(s) for each node, and {record['width']} "
                f"are needed: name the columns with --{word}-columns"
            )
        return found

    def _read_table(
        self,
        side: str | None,
        word: str,
        source: Any,
        chosen: Sequence[str | int] | None,
        record: dict[str, Any] | None,
    ) -> NodeTable:
        options, events = self._options, self._events
        stored = record and Stored(encoding.from_json(record["columns"]), ())
        earlier = [one.name for one in stored.encodings] if stored else []
        ends = [index for role, index in self._ends.items() if side in (role, None)]
        keys = [events.names[index] for index in ends if events.has_header]
        words = (str(name) for name in (*keys, *(chosen or ()), *(options.categories or ()), *earlier))
        known = [*_ID_NAMES, *(name for name in words if not name.isdigit())]
        table = open_table(
            source, ReadOptions(), columns=2, names=known, usual_encoding=options.encoding, of_nodes=True
        )
        key = _key(table, side, keys, {cell for index in ends for cell in events.sample[index]})
        if (
            chosen is None
            and earlier
            and (not table.has_header or all(columns.named(table, name) for name in earlier))
        ):
            chosen = earlier if table.has_header or all(map(str.isdigit, earlier)) else None
        declared = self._categories(table)
        if chosen is None:
            indices = self._usable(table, key, declared, word)
        elif key in (indices := columns.find_columns(table, chosen, f"{word}-columns")):
            raise UserError(f"--{word}-columns: {quoted(table.names[key])} holds the ids of {table.label}")
        if not indices:
            raise DataError(f"{table.label} needs a column of node ids, and one of numbers or categories")
        self.declared |= {name for index, name in declared.items() if index in indices}
        reader = Attributes(table, indices, encoding.NODE_WIDTH, declared, stored or None, options.decimal)
        ids, rows = _rows(table, key, indices, reader)
        if stored and not np.isfinite(rows).all():
            raise DataError(
                f"{table.label} has empty cells, and the earlier shards do not say how to fill them"
            )
        events.notes[f"{word} table"] = (
            f"{word.capitalize()} features were read from {table.label}: "
            f"{listing([table.names[i] for i in indices])}, by the ids in "
            f"{columns.shown(table, [key], quote=True)}."
        )
        events.doubts |= {f"{word} {topic}": doubt for topic, doubt in table.doubts.items()}
        events.left_out.update(table.left_out)
        absent = reader.missing() if side else None
        return NodeTable(table.label, side, ids, rows, absent, None if stored else reader, reader.encodings)

    def _categories(self, table: InputTable) -> dict[int, str | int]:
        """A number means a column of the events, unless this table has no header."""
        found = {}
        for name in self._options.categories or ():
            if columns.named(table, str(name)):
                with contextlib.suppress(UserError):
                    found[columns.find_column(table, name, "categories")] = name
        return found

    def _usable(self, table: InputTable, key: int, declared: Mapping[int, object], word: str) -> list[int]:
        others = [
            index
            for index, name in enumerate(table.names)
            if index != key and (name or not looks.are_row_numbers(table.sample[index]))
        ]
        texts = [index for index in others if index not in declared and is_free_text(table, index)]
        texts = [] if texts == others else texts  # A table is not given in vain.
        for index in texts:
            what = f"{columns.shown(table, [index], quote=True)} of {table.label}"
            table.left_out.add(what, f"a column of names or dates, which only --{word}-columns adds")
        return [index for index in others if index not in texts]


def _key(table: InputTable, side: str | None, keys: Sequence[str], ids: set[str]) -> int:
    """The column of ids: by its name, or else the first, unless only another has the events' `ids`."""
    spellings = list(map(spelling, table.names))
    own = list(map(spelling, keys))
    for wanted in (own, _ID_NAMES) if side else (_ID_NAMES, own):
        for index in (index for index, name in enumerate(spellings) if name in wanted):
            # Beside events from a source to a target, a node's own `target` is only a label.
            if side or wanted is not own or len(set(table.sample[index])) == len(table.sample[index]):
                return index
    if side is None:
        return 0
    unique = [i for i, cells in enumerate(table.sample) if table.names[i] and len(set(cells)) == len(cells)]
    named = [
        i for i in unique if names.role_of(table.names[i]) == side and not ids.isdisjoint(table.sample[i])
    ]
    return next(iter(named or [i for i in unique if not ids.isdisjoint(table.sample[i])]), 0)


def _rows(table: InputTable, key: int, indices: list[int], reader: Attributes) -> tuple[pa.Array, np.ndarray]:
    whole = are_whole_numbers(table.sample[key])
    ids, places, blocks = [], [], []
    for column, *features in table.chunks([key, *indices]):
        ids.append(read_ids(column, whole))
        places.append(column.places)
        blocks.append(reader.read(features))
    if not ids:
        raise DataError(f"{table.label} holds no rows")
    everyone = dataclasses.replace(
        column, values=pa.concat_arrays(ids), places=np.concatenate(places), lines=None
    )
    codes = everyone.values.dictionary_encode().indices.to_numpy()
    everyone.refuse(codes != np.arange(len(codes)), "already has a row above: give each node one row")
    return everyone.values, np.concatenate(blocks)
