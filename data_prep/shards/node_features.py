"""From the tables of attributes to one row of features for each node."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep import encoding
from data_prep.arrays import to_matrix
from data_prep.raw import NodeTable, RawStream
from data_prep.shards.interning import check_node_count
from data_prep.shards.numbering import BLOCK_ROWS, Nodes
from data_prep.shards.sorting import SortedEvents
from tncn_dist.errors import DataError

_NOUNS = {None: "node", "src": "source", "dst": "destination"}


def with_idle_nodes(nodes: Nodes, stream: RawStream, events: SortedEvents) -> Nodes:
    """A row of a side's table makes a node even if it has no event, so that it can be ranked.

    Such nodes come last on their side. They lie outside the range from which negatives are drawn.
    """
    idle = dict.fromkeys(("src", "dst"), nodes.ids[:0])
    for table in stream.node_tables:
        if table.side is not None:
            ids, known = table.ids.cast(pa.large_string()), nodes.ids[nodes.side(table.side)]
            is_known = pc.is_in(ids, known)
            if not pc.any(is_known).as_py():
                noun = _NOUNS[table.side]
                raise DataError(
                    f"no id of {table.label}, such as {ids[0].as_py()!r}, is a {noun} of the events, such as "
                    f"{known[0].as_py()!r}: give the table of the {noun}s, and name its column of ids `id`"
                )
            idle[table.side] = ids.filter(pc.invert(is_known))
    if nodes.num_sources is None:
        idle = {"src": nodes.ids[:0], "dst": pc.unique(pa.concat_arrays(list(idle.values())))}
    first, counts = nodes.num_sources or 0, (len(idle["src"]), len(idle["dst"]))
    if not any(counts):
        return nodes
    check_node_count(len(nodes.ids) + sum(counts))
    events.shift_destinations(counts[0])
    ids = pa.concat_arrays([nodes.ids[:first], idle["src"], nodes.ids[first:], idle["dst"]])
    return replace(nodes, ids=ids, num_sources=nodes.num_sources and first + counts[0], idle=counts)


def node_features(stream: RawStream, nodes: Nodes, events: SortedEvents, training: range) -> np.ndarray:
    """[nodes, width]. The tables' features stand side by side, and those of the other side are zero."""
    tables = stream.node_tables
    if stream.node_features is not None:
        tables = [_checked(stream.node_features), *tables]
    is_trained = np.zeros(len(nodes.ids), bool)
    for block in events.blocks(training, BLOCK_ROWS) if any(table.encoder for table in tables) else ():
        is_trained[block.src] = is_trained[block.dst] = True
    blocks = [_block(table, nodes, is_trained, stream) for table in tables]
    if stream.node_tables:
        stream.source["node_tables"] = [
            {
                "side": table.side,
                "width": block.shape[1],
                "columns": encoding.as_json(table.encoder.encodings if table.encoder else table.encodings),
            }
            for table, block in zip(tables, blocks, strict=True)
        ]
    return blocks[0] if len(blocks) == 1 else np.hstack([np.empty((len(nodes.ids), 0), np.float32), *blocks])


def _checked(table: pa.Table) -> NodeTable:
    ids, given = table["id"].cast(pa.large_string()).combine_chunks(), to_matrix(table["features"])
    if len(repeated := np.flatnonzero(pc.index_in(ids, ids).to_numpy() != np.arange(len(ids)))):
        raise DataError(f"the node features have more than one row for node {ids[repeated[0]]}")
    if len(wrong := np.flatnonzero(~np.isfinite(given).all(axis=1))):
        raise DataError(f"the features of node {ids[wrong[0]]} are not all finite numbers")
    return NodeTable("", None, ids, given)


def _block(table: NodeTable, nodes: Nodes, is_trained: np.ndarray, stream: RawStream) -> np.ndarray:
    side = nodes.side(table.side)
    places = pc.index_in(nodes.ids[side], table.ids.cast(pa.large_string())).fill_null(-1).to_numpy()
    _tell(table, nodes, places, stream)
    rows = table.rows if table.absent is None else np.vstack([table.rows, table.absent])  # Row -1.
    has_row = (places >= 0) | (table.absent is not None)
    rows = rows[places[has_row]]
    if table.encoder:
        stream.notes += table.encoder.learn([rows[is_trained[side][has_row]]])
        rows = table.encoder.encode(rows)
    features = np.zeros((len(nodes.ids), rows.shape[1]), np.float32)
    features[side][has_row] = rows
    return features


def _tell(table: NodeTable, nodes: Nodes, places: np.ndarray, stream: RawStream) -> None:
    """`places` has the row of each node on the table's side, or -1."""
    noun, uses = _NOUNS[table.side], np.bincount(places[places >= 0], minlength=len(table.ids))
    if missing := np.count_nonzero(places < 0):
        fate = "get zeros" if table.absent is None else "count as all cells empty"
        (stream.notes if uses.any() else stream.warnings).append(
            f"{noun.capitalize()}s without a row of {noun} features, which {fate}: {missing:,} of "
            f"{len(places):,}."
        )
    if table.side is None and table.label:
        if unused := np.count_nonzero(uses == 0):
            stream.left_out.append(
                f"{unused:,} row(s) of {table.label}, such as that of "
                f"{table.ids[int(uses.argmin())].as_py()!r}: no event has their id. --destination-features "
                "would keep them, to be ranked."
            )
        if (uses > 1).any():
            stream.warnings.append(
                f"--node-features gives the row of {table.ids[int(uses.argmax())].as_py()!r} to both the "
                "source and the destination of that id, which are different nodes "
                f"({np.count_nonzero(uses > 1):,} such ids). If {table.label} is about one side, pass it as "
                "--source-features or --destination-features."
            )
