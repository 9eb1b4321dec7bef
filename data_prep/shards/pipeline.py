"""From a raw stream to a shard folder: read, sort, number, split, and write events, negatives and nodes."""

import functools
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Protocol, runtime_checkable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep import encoding
from data_prep.arrays import to_matrix
from data_prep.edgelist.model_times import TimeTerms, format_time
from data_prep.raw import Encoder, RawStream
from data_prep.shards import parts
from data_prep.shards.negatives import DrawnNegatives
from data_prep.shards.node_features import node_features, with_idle_nodes
from data_prep.shards.numbering import ByFirstAppearance, Nodes, Numbering
from data_prep.shards.sorting import EventColumns, SortedEvents
from data_prep.shards.splits import SplitRule, Splits, own_splits, split_by_time
from data_prep.shards.staging import scratch_for, staged
from data_prep.shards.statistics import Moments, Survey, survey
from tncn_dist.data.manifest import SKIPPED_ROWS, Manifest, Part, version_needed
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import DataError

CHUNK_BYTES = 32 * 2**20  #: Of raw events that are numbered and sorted in one go.


@runtime_checkable
class Negatives(Protocol):
    """Where the evaluation negatives come from."""

    def describe(self) -> dict[str, object]: ...

    def lists(self, events: SortedEvents, splits: Splits, survey: Survey, nodes: Nodes) -> Iterator[pa.Array]:
        """One list of nodes for each validation and test event, in event order, in chunks of any size."""


def write_shards(
    stream: RawStream,
    out: PathLike,
    *,
    overwrite: bool = False,
    negatives: int | Negatives = 20,
    seed: int = 42,
    val_fraction: float | None = None,
    test_fraction: float | None = None,
    val_from: int | None = None,
    test_from: int | None = None,
) -> Manifest:
    """Write a stream as shards, with that many `negatives` drawn for each validation and test event.

    Events are sorted stably by time, and nodes are numbered as they first appear in that order. Memory
    grows with the nodes and the distinct pairs; the events themselves wait on disk.
    """
    numbering = ByFirstAppearance(bipartite=stream.bipartite)
    drawn = negatives if isinstance(negatives, Negatives) else DrawnNegatives(negatives, seed)
    rule = SplitRule(val_fraction, test_fraction, val_from, test_from)
    return build_shards(stream, Folder.at(out), numbering, drawn, overwrite, rule)


def build_shards(
    stream: RawStream,
    out: Folder,
    numbering: Numbering,
    negatives: Negatives,
    overwrite: bool,
    rule: SplitRule | None = None,
) -> Manifest:
    """`write_shards`, with the numbering and the negatives of the caller's choice."""
    with staged(out, overwrite) as folder, SortedEvents(scratch_for(folder)) as events:
        _read(stream, numbering, events)
        nodes = with_idle_nodes(numbering.finish(events), stream, events)
        shown = functools.partial(
            format_time, terms=TimeTerms(stream.time_unit, events.last_time, stream.source)
        )
        splits = own_splits(events, stream, shown) or split_by_time(events, rule or SplitRule(), shown)
        notes: list[str] = []
        if stream.bipartite is None and nodes.num_sources is not None:
            notes.append("No id is both a source and a destination, so the graph was taken as bipartite.")
        if not events.was_sorted:
            notes.append("The input was not in time order. It was sorted, and equal times kept their order.")

        if stream.encoded_until is not None and events.count_until(stream.encoded_until) > splits.train.stop:
            stream.warnings.append(
                "The encodings of --features-like were learned from events up to "
                f"{shown(stream.encoded_until)}, and validation or test events of this stream are no later, "
                "which can flatter their figures."
            )
        by_node = node_features(stream, nodes, events, splits.train)
        node_parts = parts.write_parts(folder, "nodes", parts.node_tables(nodes.ids, by_node))
        width = events.width
        if stream.encoder:
            ranges = parts.event_ranges(splits.train.stop, width)
            stream.notes += stream.encoder.learn(events.read(*some).features for some in ranges)
            stream.source["features"] = encoding.as_json(stream.encoder.encodings)
            width = sum(one.width for one in stream.encoder.encodings)
        event_parts, moments = _write_events(folder, events, splits, stream.encoder, width)
        found = survey(events, splits)
        if stream.review:
            stream.review(nodes.ids, nodes.num_sources, found.train_pairs)
        if stream.skipped_rows:
            with stream.skipped_rows as rows, folder.writing(SKIPPED_ROWS, large=True) as file:
                rows.seek(0)
                shutil.copyfileobj(rows, file)
        negative_parts: list[Part] = []
        lengths = {"fewest": 0, "most": 0}
        if splits.val or splits.test:
            lists = negatives.lists(events, splits, found, nodes)
            negative_parts, lengths = _write_negatives(folder, lists, notes)
        elif not isinstance(negatives, DrawnNegatives):
            raise DataError("the negatives that were given have no use, since all events are for training")

        edge_mean, edge_std = moments.result()
        manifest = Manifest(
            name=stream.name,
            num_events=events.count,
            num_nodes=len(nodes.ids),
            edge_dim=width,
            node_dim=by_node.shape[1],
            train_end=splits.train.stop,
            val_end=splits.val.stop,
            time_unit=stream.time_unit,
            first_time=events.first_time,
            last_train_time=events.time_at(splits.train.stop - 1),
            last_time=events.last_time,
            min_dst=found.min_dst,
            max_dst=found.max_dst,
            num_sources=nodes.num_sources,
            edge_mean=edge_mean,
            edge_std=edge_std,
            events=event_parts,
            negatives=negative_parts,
            nodes=node_parts,
            source=stream.source,
            summary={
                **found.figures,
                "idle_nodes": list(nodes.idle),
                "negatives": {**negatives.describe(), **lengths},
                "notes": [*stream.notes, *notes],
                "left_out": stream.left_out,
                "warnings": stream.warnings,
            },
            format_version=version_needed(bool(splits.val), bool(splits.test), _is_encoded(stream)),
        )
        manifest.save(folder)
    return manifest


def _is_encoded(stream: RawStream) -> bool:
    """Whether newer input takes more than reading its numbers to become such features."""
    tables = stream.source.get("node_tables", ())
    in_nodes = any(table["side"] or encoding.meaning(table["columns"]) for table in tables)
    return in_nodes or bool(encoding.meaning(stream.source.get("features", ())))


def _read(stream: RawStream, numbering: Numbering, events: SortedEvents) -> None:
    for chunk in _chunks(stream.batches):
        for name in chunk.column_names:
            if chunk[name].null_count:
                row = events.count + pc.index(chunk[name].is_null(), True).as_py() + 1
                raise DataError(f"event {row:,} of {stream.name} has no value for {name}")
        ranks = sorted(pc.unique(chunk["split"]).to_pylist()) if "split" in chunk.column_names else [0]
        for rank in ranks:
            table = chunk.filter(pc.equal(chunk["split"], rank)) if len(ranks) > 1 else chunk
            if "features" in table.column_names:
                features = to_matrix(table["features"])
            else:
                features = np.empty((table.num_rows, 0), np.float32)
            if not (stream.encoder or np.isfinite(features).all()):
                index, column = np.argwhere(~np.isfinite(features))[0]
                raise DataError(
                    f"feature {column + 1} of event {events.count + index + 1:,} of {stream.name} is "
                    f"{features[index, column]}: features must be finite numbers"
                )
            ends = numbering.encode(table["src"], table["dst"])
            events.add(EventColumns(*ends, table["t"].to_numpy(), features), rank)
    if events.count < 3:
        raise DataError(f"{stream.name} has too few events ({events.count}): at least three are needed")
    if events.last_time - events.first_time >= 2**63 - 1:
        raise DataError(
            f"the times of {stream.name} run from {events.first_time} to {events.last_time}, "
            "and their difference does not fit in 64 bits: check the time column"
        )


def _chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Batches of any size as tables of about `CHUNK_BYTES`."""
    pending, size = [], 0
    for batch in batches:
        step = max(batch.num_rows * CHUNK_BYTES // max(batch.nbytes, 1), 1)
        for start in range(0, batch.num_rows, step):
            pending.append(batch.slice(start, step))
            size += pending[-1].nbytes
            if size >= CHUNK_BYTES:
                yield pa.Table.from_batches(pending)
                pending, size = [], 0
    if pending:
        yield pa.Table.from_batches(pending)


def _write_events(
    folder: Folder, events: SortedEvents, splits: Splits, encoder: Encoder | None, width: int
) -> tuple[list[Part], Moments]:
    moments = Moments(width)

    def tables() -> Iterator[pa.Table]:
        for start, stop in parts.event_ranges(events.count, width):
            block = events.read(start, stop)
            block = block._replace(features=encoder.encode(block.features)) if encoder else block
            moments.add(block.features[: max(splits.train.stop - start, 0)])
            yield parts.event_table(block)

    return parts.write_parts(folder, "events", tables()), moments


def _write_negatives(
    folder: Folder, lists: Iterator[pa.Array], notes: list[str]
) -> tuple[list[Part], dict[str, int]]:
    """Also returns the length of the shortest and of the longest list."""
    lengths: Counter[int] = Counter()

    def tables() -> Iterator[pa.Table]:
        for table in parts.negative_tables(lists):
            for entry in pc.value_counts(pc.list_value_length(table[0])).to_pylist():
                lengths[entry["values"]] += entry["counts"]
            yield table

    written = parts.write_parts(folder, "negatives", tables())
    if not max(lengths):
        raise DataError(
            "no validation or test event has a negative to be ranked against, because each source links to "
            "every destination: check that the right column is read as the destination (--dst)"
        )
    if lengths[0]:
        notes.append(
            "Events without negatives, because their source links to every destination at that time: "
            f"{lengths[0]:,}. Any model ranks them first."
        )
    return written, {"fewest": min(lengths), "most": max(lengths)}
