"""The stream on which a model is evaluated when it is given newer events (docs/evaluating.md)."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep import encoding
from data_prep.edgelist import model_input
from data_prep.edgelist.ids import with_plain_spaces
from data_prep.edgelist.node_tables import stored_tables
from data_prep.edgelist.options import read_options
from data_prep.raw import NodeTable, RawStream
from data_prep.shards.numbering import Nodes
from data_prep.shards.pipeline import write_shards
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import Shards, feature_matrix
from tncn_dist.data.splits import SCAN
from tncn_dist.data.storage import Folder
from tncn_dist.driver.trained_run import TrainedRun
from tncn_dist.engine.messages import Listener, note
from tncn_dist.errors import DataError, UserError
from tncn_dist.runs.weights import read_tensor

#: The share of a run's nodes and events that a longer stream must agree with. Late events may reorder some.
AGREEMENT = 0.9
COMPARED_EVENTS = 2000
BLOCK = 1 << 16


def check_continues(earlier: TrainedRun, shards: Shards) -> None:
    """Refuse shards that do not begin with the run's own stream."""
    earlier.check_fit(shards.manifest)
    if why := _discord(earlier, shards):
        own, other = earlier.manifest, shards.manifest
        raise UserError(
            f"{earlier.folder} was trained on other data: {own.name} with {own.num_events:,} events, not "
            f"{other.name} with {other.num_events:,} events, which does not continue it ({why}). Give shards "
            "that begin with the run's stream, or a file of newer events as --events"
        )


def _discord(earlier: TrainedRun, shards: Shards) -> str | None:
    own, other = earlier.manifest, shards.manifest
    if other.first_time != own.first_time:
        return "it starts at another time"
    covered = shards.count_until(own.last_time, range(other.num_events))
    if not own.num_events <= covered <= own.num_events / AGREEMENT:
        return f"it has {covered:,} events up to {earlier.shown(own.last_time)}"
    rows, now = earlier.numbers_of(shards.nodes()["id"], other.num_sources), np.full(own.num_nodes, -1)
    now[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    # A catalogue may drop or reorder its nodes that had no event.
    (idle_sources, idle_last), first = own.summary.get("idle_nodes", (0, 0)), own.num_sources or 0
    sides = [np.arange(first - idle_sources), np.arange(first, own.num_nodes - idle_last)]
    if lacking := [int(node) for side in sides for node in side[now[side] < 0][:1]]:
        return f"it lacks the node {earlier.nodes['id'][lacking[0]].as_py()!r}"
    if (before := earlier.own_shards()) is not None:
        last = next(before.events(range(own.num_events)[-COMPARED_EVENTS:], COMPARED_EVENTS))
        near = range(max(own.num_events - COMPARED_EVENTS, 0), covered)
        wanted = set(zip(now[last.src].tolist(), now[last.dst].tolist(), last.t.tolist(), strict=True))
        missing = wanted.copy()
        for some in shards.events(near, BLOCK):
            missing.difference_update(zip(some.src.tolist(), some.dst.tolist(), some.t.tolist(), strict=True))
        return "its events differ" if len(missing) > (1 - AGREEMENT) * len(wanted) else None
    # Without the run's shards, the order in which the nodes first appeared has to stand for its events.
    rises = np.concatenate([np.diff(now[side]) > 0 for side in sides])
    return "its nodes appear in another order" if rises.sum() < AGREEMENT * len(rises) else None


def write_later_part(earlier: TrainedRun, shards: Shards, out: Folder) -> Shards:
    """A longer stream that has no events to evaluate on, split again where the run's training ended."""
    if shards.manifest.last_time <= earlier.trained_until:
        raise UserError(_nothing_newer(earlier, shards.manifest.name, earlier.trained_until))
    has_newer = shards.manifest.last_time > earlier.manifest.last_time
    until = max(earlier.trained_until, earlier.manifest.last_time) if has_newer else earlier.trained_until
    return _write(earlier, shards, shards.manifest.name, [], until, out)


def write_with_events(
    earlier: TrainedRun, shards: Shards, source: Any, options: Mapping[str, Any], out: Folder, say: Listener
) -> Shards:
    """The run's own `shards`, followed by the newer events of a file or table as a validation split."""
    manifest, until = earlier.manifest, max(earlier.manifest.last_time, earlier.trained_until)
    given, newer_nodes = model_input.read_events_and_nodes(source, manifest, read_options(options))
    table = given.filter(pc.greater(given["t"], until))
    if not len(table):
        raise UserError(_nothing_newer(earlier, "--events", until))
    observed = int(read_tensor(earlier.file, "history.clock")) + manifest.first_time
    if manifest.last_time < observed < pc.min(table["t"]).as_py():
        raise UserError(
            f"{earlier.folder} has observed events up to {earlier.shown(observed)} that its shards lack, and "
            f"evaluation builds the history anew: give all events after {earlier.shown(until)}"
        )
    columns, knows_any = {}, False
    for role in ("src", "dst"):
        found = earlier.find(table[role], role)
        as_stored = earlier.nodes["id"].take(pa.array(found, mask=found < 0)).cast(pa.string())
        columns[role] = pc.coalesce(as_stored, with_plain_spaces(table[role].combine_chunks()))
        knows_any = knows_any or bool((found >= 0).any())
    if not knows_any:
        raise UserError(
            f"{earlier.folder} was trained on other data: it knows none of the ids of the newer events, such "
            f"as {table['src'][0].as_py()!r}"
        )
    if older := len(given) - len(table):
        say(note(f"left out {older:,} events up to {earlier.shown(until)}, where the run's stream ends"))
    columns |= {name: table[name] for name in ("t", "features") if name in table.column_names}
    name = f"{manifest.name} and newer events"
    return _write(earlier, shards, name, pa.table(columns).to_batches(), until, out, newer_nodes)


def own_shards(earlier: TrainedRun, moved: Folder | None) -> Shards:
    if moved is not None:
        shards = Shards(moved.uri)
        earlier.stored.check_data(shards.manifest)
        return shards
    if (found := earlier.own_shards()) is None:
        raise DataError(
            f"the shards of {earlier.folder} are no longer at {Folder.at(earlier.stored.data)}, and newer "
            "events are scored on their history: name them with --data"
        )
    return found


def _nothing_newer(earlier: TrainedRun, what: str, until: int) -> str:
    return f"{what} has no event after {earlier.shown(until)}, so none that is new to {earlier.folder}"


def _write(
    earlier: TrainedRun,
    shards: Shards,
    name: str,
    newer: list[pa.RecordBatch],
    until: int,
    out: Folder,
    newer_nodes: Sequence[NodeTable] = (),
) -> Shards:
    manifest, nodes = shards.manifest, shards.nodes()
    batches = itertools.chain(_by_name(shards, nodes["id"].combine_chunks()), newer)
    is_bipartite = manifest.num_sources is not None
    stream = RawStream(name, _alike(batches), manifest.time_unit, is_bipartite, source=dict(manifest.source))
    stream.node_tables = list(_node_tables(manifest, nodes, newer_nodes))
    count = earlier.manifest.summary.get("negatives", {}).get("most") or 20
    write_shards(stream, out.uri, negatives=count, val_from=until + 1, test_fraction=0)
    return Shards(out.uri)


def _node_tables(manifest: Manifest, nodes: pa.Table, newer: Sequence[NodeTable]) -> Iterator[NodeTable]:
    """The shards' features as the tables that they came from. A newer table adds the nodes that they lack."""
    features, everyone = feature_matrix(nodes, manifest.node_dim), nodes["id"].combine_chunks()
    start = 0
    for stored in stored_tables(manifest):
        side, encodings = (
            Nodes(everyone, manifest.num_sources).side(stored["side"]),
            encoding.from_json(stored["columns"]),
        )
        ids, rows = everyone[side], features[side, start : start + stored["width"]]
        for table in (table for table in newer if table.side == stored["side"]):
            ids, rows = pa.concat_arrays([ids, table.ids]), np.vstack([rows, table.rows])
        firsts = pc.index_in(
            pc.unique(ids), ids
        ).to_numpy()  # both sides of a bipartite graph may have one id
        absent = encoding.all_missing(encodings) if stored["side"] and encodings else None
        yield NodeTable("", stored["side"], ids.take(firsts), rows[firsts], absent, None, encodings)
        start += stored["width"]


def _by_name(shards: Shards, ids: pa.Array) -> Iterator[pa.RecordBatch]:
    manifest = shards.manifest
    for some in shards.events(range(manifest.num_events), SCAN // (1 + manifest.edge_dim // 8)):
        columns = {"src": ids.take(some.src), "dst": ids.take(some.dst), "t": some.t + manifest.first_time}
        if manifest.edge_dim:
            columns["features"] = pa.FixedSizeListArray.from_arrays(some.features.ravel(), manifest.edge_dim)
        yield pa.record_batch(columns)


def _alike(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    first = next(batches)
    yield first
    yield from (batch.cast(first.schema) for batch in batches)
