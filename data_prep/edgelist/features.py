"""Which columns give the events their features, and how they are read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pyarrow as pa

from data_prep import encoding
from data_prep.edgelist import columns
from data_prep.edgelist.attributes import Attributes, Stored
from data_prep.edgelist.columns import Roles
from data_prep.edgelist.matrices import Matrix
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import Column, InputTable
from data_prep.edgelist.typed import as_lists
from tncn_dist.data.manifest import Manifest
from tncn_dist.errors import DataError, UserError


@dataclass(frozen=True)
class Features:
    indices: list[int]  #: For a matrix, the one column that names each event's row of it.
    reader: Attributes | Matrix
    name = "features"

    def read(self, cells: Sequence[Column], rows: Column) -> pa.Array:
        return as_lists(self.reader.read(cells))


def dyglib_matrix(table: InputTable, ending: str = "") -> Matrix | None:
    """The features that DyGLib keeps beside ml_NAME.csv, in ml_NAME.npy and ml_NAME_node.npy."""
    if table.file is None or not columns.is_dyglib(table):
        return None
    found = table.file.beside(f"{table.file.stem}{ending}.npy")
    if found:
        table.left_out.take_back(found.name)
    return Matrix(found) if found else None


def open_features(
    table: InputTable,
    options: ReadOptions,
    roles: Roles,
    like: Manifest | None,
    others: Collection[str | int] = (),
) -> Features | None:
    """The events' features, encoded as those of `like` are. `others` are --categories of the node tables."""
    matrix = dyglib_matrix(table) if options.features is None else None
    is_bare = like is not None and not like.edge_dim
    if (matrix or is_bare) and set(options.categories or ()) - set(others):
        cause = (
            f"the features are in {matrix.label}" if matrix else "the earlier shards have no edge features"
        )
        raise UserError(f"--categories has no use here: {cause}")
    if is_bare:
        return None
    if matrix:
        return Features([len(table.names) - 1], matrix)
    indices = columns.find_features(table, options)
    if like and options.features is None:
        indices = columns.as_before(table, like.source, "features") or indices
    declared = []
    for name in options.categories or ():
        if name not in others or not set(columns.named(table, str(name))).isdisjoint(indices):
            declared += columns.find_columns(table, [name], "categories")
    if not set(declared).isdisjoint([roles.src, roles.dst]):
        raise UserError(f"--categories names a column of {table.label} that holds the nodes")
    indices = list(dict.fromkeys([*indices, *declared]))
    if like and not indices:
        raise DataError(
            f"{table.label}: the model needs {like.edge_dim} feature(s) for each event; name their columns "
            f"with --features ({columns.overview(table)})"
        )
    if not indices:
        return None
    stored = None
    if like:
        stored = Stored(encoding.from_json(like.source.get("features", ())), like.edge_mean)
        known = dict(zip(indices, stored.encodings, strict=False))
        if wrong := [index for index in declared if not isinstance(known.get(index), encoding.Categories)]:
            raise UserError(
                f"--categories: the earlier shards read {columns.shown(table, wrong[:1])} as numbers"
            )
    usual = next((times.mark for times in NumberReader.for_columns(table, roles.time[:1], None)), None)
    usual = usual or (like.source.get("decimal") if like else None)
    return Features(
        indices, Attributes(table, indices, encoding.EVENT_WIDTH, declared, stored, options.decimal, usual)
    )


def check_width(batch: pa.RecordBatch, like: Manifest, label: str) -> None:
    if like.edge_dim and (width := batch["features"].type.list_size) != like.edge_dim:
        raise DataError(
            f"{label}: the model needs {like.edge_dim} feature(s) for each event, and these have {width}; "
            "name the columns with --features"
        )
