"""A finished run or a saved model, as it relates to a stream that it was not trained on."""

import shlex
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from data_prep import encoding
from data_prep.edgelist.ids import are_whole_numbers, normal_id, with_plain_spaces
from data_prep.edgelist.model_times import format_time
from data_prep.edgelist.node_tables import stored_tables
from tncn_dist.data.events import Scales
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.shards import Shards, feature_matrix, stream_info
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import paths
from tncn_dist.engine.messages import Record, warning
from tncn_dist.errors import DataError, UserError
from tncn_dist.runs.folder import FINAL, MODEL, NODES, RUN, StoredRun
from tncn_dist.runs.origin import Origin
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.runs.weights import Weights, weights_checksum, weights_in


class TrainedRun:
    def __init__(self, location: PathLike) -> None:
        self.stored = StoredRun.open(paths.input_folder(location, RUN).uri)
        self.stored.check_has_model()
        self.folder, self.manifest = self.stored.folder, self.stored.manifest
        self.file = TensorFile(self.folder / MODEL, FINAL)

    @cached_property
    def nodes(self) -> pa.Table:
        """Those of its shards. A saved model may have observed more, of which the weights know nothing."""
        folder = self.folder / MODEL
        try:
            file = pq.ParquetFile(pa.BufferReader(folder.read(NODES)), page_checksum_verification=True)
            return file.read()[: self.manifest.num_nodes]
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"{folder / NODES} is damaged: {error}") from None

    @property
    def trained_until(self) -> int:
        """The time of the last event that the weights were trained on."""
        before = self.stored.origin.trained_until if self.stored.origin else None
        return self.manifest.last_train_time if before is None else max(self.manifest.last_train_time, before)

    def shown(self, time: int) -> str:
        return format_time(time, self.manifest)

    def own_shards(self) -> Shards | None:
        """None if they have gone, or if other data has taken their place."""
        folder = Folder.at(self.stored.data)
        is_there = folder.has(MANIFEST) and Manifest.load(folder).fingerprint == self.manifest.fingerprint
        return Shards(folder.uri) if is_there else None

    def handed_to(self, shards: Shards) -> tuple[Origin, Weights]:
        """Refuses a stream whose features or times the weights would misread."""
        self.check_fit(shards.manifest)
        rows = self.numbers_of(shards.nodes()["id"], shards.manifest.num_sources)
        until = self.trained_until if (rows >= 0).any() else None
        origin = Origin(self.folder.uri, weights_checksum(self.file), until, self._scales())
        return origin, Weights(weights_in(self.file), self.manifest.num_nodes, rows)

    def numbers_of(self, ids: pa.ChunkedArray, num_sources: int | None) -> np.ndarray:
        """The number that each node of another stream has here, or -1. Ids match by name and side."""
        if num_sources is None or self.manifest.num_sources is None:
            return _positions(ids, self.nodes["id"])
        sides = self.find(ids[:num_sources], "src"), self.find(ids[num_sources:], "dst")
        return np.concatenate(sides)

    def find(self, ids: pa.ChunkedArray, role: str) -> np.ndarray:
        """The numbers of sources ("src") or destinations ("dst"), or -1."""
        known, sources = self.nodes["id"], self.manifest.num_sources
        if sources is None or role == "src":
            return _positions(ids, known[:sources])
        found = _positions(ids, known[sources:])
        return np.where(found < 0, -1, found + sources)

    def chose_epoch_on(self, shards: Shards, first_tested: int) -> list[Record]:
        """A warning if the run's validation may reach the test events that begin at `first_tested`."""
        own, manifest = self.manifest, shards.manifest
        if not own.split("val") or first_tested >= manifest.num_events:
            return []
        if manifest.first_time == own.first_time and first_tested >= own.val_end:
            return []
        if shards.time_of(first_tested) > own.last_time:
            return []
        return [
            warning(
                f"{self.folder} chose its best epoch on events that may lie in this test split, which can "
                f"flatter the test's figures a little: test on events after {self.shown(own.last_time)}"
            )
        ]

    def _scales(self) -> Scales:
        if self.stored.origin is not None:
            return self.stored.origin.scales
        info, mean, std = self.stored.info, torch.zeros(0), torch.zeros(0)
        if info.node_dim:
            std, mean = torch.std_mean(
                torch.tensor(feature_matrix(self.nodes, info.node_dim)), 0, correction=0
            )
        by_node = tuple(mean.tolist()), tuple(std.tolist())
        return Scales(info.train_events, info.train_span, info.edge_mean, info.edge_std, *by_node)

    def check_fit(self, manifest: Manifest) -> None:
        own, other = self.stored.info, stream_info(manifest, self.stored.config.model)
        for kind, before, now in (
            ("edge", own.edge_dim, other.edge_dim),
            ("node", own.node_dim, other.node_dim),
        ):
            if before and now and _meaning(self.manifest, kind) != _meaning(manifest, kind):
                raise UserError(
                    f"the {kind} features of {manifest.name} do not mean what those of {self.folder} do, "
                    "since each stream learns its encoding from its own training split: prepare it with "
                    f"the same attributes and --features-like {shlex.quote(str(self.folder))}"
                )
            if before != now:
                flag = "--features" if kind == "edge" else "--node-features"
                raise UserError(
                    f"{self.folder} reads {before} {kind} feature(s), and {manifest.name} gives it {now}: "
                    f"prepare both streams with the same {flag}"
                )
        names = [_feature_names(of) for of in (self.manifest, manifest)]
        if own.edge_dim and all(names) and names[0] != names[1]:
            raise UserError(
                f"{self.folder} reads the edge features {', '.join(names[0])}, and {manifest.name} has "
                f"{', '.join(names[1])}: prepare both streams with the same --features, in the same order"
            )
        units = [_unit(of) for of in (self.manifest, manifest)]
        if units[0] != units[1]:
            raise UserError(
                f"{self.folder} counts time in {units[0]}, and {manifest.name} in {units[1]}: write the "
                "times of both streams alike, and prepare them with the same --time-format"
            )


def _meaning(manifest: Manifest, kind: str) -> list[object]:
    """Equal for streams whose edge or node features stand for the same categories, gaps and sides."""
    if kind == "edge":
        return encoding.meaning(manifest.source.get("features", ()))
    return [(table["side"], encoding.meaning(table["columns"])) for table in stored_tables(manifest)]


def _feature_names(manifest: Manifest) -> list[str]:
    """Empty unless a header named them."""
    layout = manifest.source.get("layout") or {}
    return [layout["names"][column] for column in layout.get("features") or ()] if layout.get("names") else []


def _unit(manifest: Manifest) -> str:
    """Times of no known unit are stored as whole multiples of their finest decimal."""
    shift = (manifest.source.get("time") or {}).get("shift") if manifest.time_unit == "ticks" else 0
    return f"ticks of 1e{-shift}" if shift else manifest.time_unit


def _positions(ids: pa.ChunkedArray, known: pa.ChunkedArray) -> np.ndarray:
    """Where each id stands among the `known`, or -1. Among whole numbers, 501 and 501.0 are one id."""
    both = [column.cast(pa.string()).combine_chunks() for column in (ids, known)]
    has_marks = any(pc.any(pc.match_substring_regex(column, "[.,]")).as_py() for column in both)
    if has_marks and are_whole_numbers(both[1].to_pylist()):
        both = [pa.array([normal_id(x, whole=True) for x in some.to_pylist()], pa.string()) for some in both]
    found = pc.index_in(*both)
    if found.null_count:  # shards of early releases kept no-break spaces
        found = pc.coalesce(found, pc.index_in(*map(with_plain_spaces, both)))
    return np.asarray(found.fill_null(-1).to_numpy(), np.int64)
