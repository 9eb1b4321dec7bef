"""A trained model with the history of its stream."""

import datetime
import os
import threading
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from data_prep.edgelist import model_input
from data_prep.edgelist.ids import normal_id
from data_prep.edgelist.options import read_options
from tncn_dist.data.events import Events
from tncn_dist.data.shards import feature_matrix
from tncn_dist.data.storage import PathLike
from tncn_dist.driver.launch import resources_of
from tncn_dist.errors import InputWarning, UserError
from tncn_dist.predict import all_sources, output, saved
from tncn_dist.predict.ids import DESTINATION, SOURCE
from tncn_dist.predict.search import CANDIDATES, Question, Search, finite
from tncn_dist.state.batch import Query

Id = str | int
Ids = Id | Iterable[Id]
Time = str | int | float | datetime.date
Unknown = Literal["error", "new"]


def _names(ids: Id | Iterable[Id]) -> list[str]:
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return _names(ids.to_pylist())
    values: Any = ids.detach().cpu().numpy() if isinstance(ids, Tensor) else ids
    is_one = (
        isinstance(values, str | bytes) or not isinstance(values, Iterable) or not getattr(values, "ndim", 1)
    )
    return [normal_id(value) for value in ([values] if is_one else values)]


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UserError(f"there is no device {name!r}: use cpu, or a GPU such as cuda:0") from None
    if device.type != "cpu" and not (
        device.type == "cuda" and (device.index or 0) < torch.cuda.device_count()
    ):
        raise UserError(f"there is no device {name!r}: PyTorch finds {torch.cuda.device_count()} GPUs")
    return device


class Predictor:
    """Made by `tncn_dist.load`. A higher score means a likelier link; a trained model's scores are logits.

    The time `at` defaults to that of the latest event. An earlier one is refused, because the history would
    show the model that moment's future. An unknown id is refused too, unless `unknown="new"` makes it
    a node without history. Threads may share a predictor: their calls take turns.
    """

    def __init__(
        self, run: PathLike, device: str = "cpu", model: Any = None, max_pairs: int | None = None
    ) -> None:
        self._state = state = saved.load(run, _device(device), model, max_pairs)
        self._manifest, self._ids = state.stored.manifest, state.ids
        self._search, self._lock = Search(state), threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def score(
        self, sources: Ids, destinations: Ids, *, at: Time | None = None, unknown: Unknown = "error"
    ) -> np.ndarray:
        """The link score of each pair. A single source or destination goes with all of the others."""
        src, dst = _names(sources), _names(destinations)
        src, dst = src * (len(dst) if len(src) == 1 else 1), dst * (len(src) if len(dst) == 1 else 1)
        if len(src) != len(dst):
            raise UserError(f"{len(src)} sources do not pair up with {len(dst)} destinations")
        with self._lock:
            return self._score(src, dst, np.full(len(src), self._time(at)), unknown)

    def score_pairs(
        self, pairs: Any, *, at: Time | None = None, unknown: Unknown = "error", **options: Any
    ) -> pa.Table:
        """Score a file or table of pairs, each at its own time if it has one, or else at `at`."""
        table = model_input.read_pairs(pairs, self._manifest, read_options(options))
        if "t" in table.column_names and at is not None:
            raise UserError("the pairs have times of their own: leave out --at")
        with self._lock:
            if "t" in table.column_names:
                t = self._not_past(table["t"].to_numpy(), table)
            else:
                t = np.full(len(table), self._time(at))
            scores = self._score(table["src"].to_pylist(), table["dst"].to_pylist(), t, unknown)
        return pa.table({"source": table["src"], "destination": table["dst"], "score": scores})

    def top_k(
        self,
        sources: Ids,
        k: int = 10,
        *,
        at: Time | None = None,
        unknown: Unknown = "error",
        approximate: bool = False,
        exclude_source: bool = False,
        exclude_past: bool = False,
        exclude: Ids | None = None,
        candidates: Ids | None = None,
    ) -> pa.Table:
        """Each source's `k` best destinations by the next-link score: source, destination, score, rank.

        Older nodes win ties. A list is shorter only if fewer than `k` destinations are left.

        Args:
            approximate: Score a shortlist, not every node.
            exclude_source: Leave out the source itself.
            exclude_past: Leave out its past destinations.
            exclude: Leave out these ids.
            candidates: Rank only these destinations.
        """
        if not (names := _names(sources)):
            raise UserError("give at least one source")
        with self._lock:
            question = self._question(
                k, at, unknown, approximate, exclude_source, exclude_past, exclude, candidates
            )
            src = self._or_blank(self._ids.numbers(names, SOURCE, unknown), 0)
            return self._search.lists(src, names, question)

    def write_top_k(
        self,
        out: PathLike,
        k: int = 10,
        *,
        at: Time | None = None,
        unknown: Unknown = "error",
        approximate: bool = False,
        exclude_source: bool = False,
        exclude_past: bool = False,
        exclude: Ids | None = None,
        candidates: Ids | None = None,
        workers: int = 0,
        gpus: int = 0,
        threads: int = 0,
        wait: float = 0,
        quiet: bool = False,
    ) -> None:
        """Write `top_k` of every source to a new Parquet file, in this process or on Ray's workers."""
        resources = resources_of(workers, gpus, threads, wait)
        output.check_target(os.fspath(out), parquet_for="--all-sources")
        with self._lock:
            question = self._question(
                k, at, unknown, approximate, exclude_source, exclude_past, exclude, candidates
            )
            all_sources.write(self._state, question, out, resources, quiet)

    def embeddings(self, ids: Ids | None = None, *, role: str = DESTINATION) -> pa.Table:
        """The embeddings of all nodes, or of `ids`: id, embedding, and in a bipartite graph the `role`."""
        if role not in (SOURCE, DESTINATION):
            raise UserError(f"role is {role!r}: choose 'source' or 'destination'")
        with self._lock:
            if self._search.embeddings is None:
                name = self._state.stored.config.model.name
                raise UserError(
                    f"{name} has no embeddings to export: tncn, tncn-plus and tgn have, as has any model "
                    "that defines embed and decode_pairs"
                )
            known = self._ids
            nodes = np.arange(len(known)) if ids is None else known.numbers(_names(ids), role, "error")
            z = self._search.embeddings.of(self._state.tensor(nodes)).cpu().numpy()
            columns = {"id": pa.array([known.names[node] for node in nodes], pa.string())}
            if known.is_bipartite:
                columns["role"] = pa.array(map(known.role_of, nodes.tolist()), pa.string())
        return pa.table(columns | {"embedding": pa.FixedSizeListArray.from_arrays(z.ravel(), z.shape[1])})

    def observe(
        self,
        events: Any,
        *,
        unknown: Unknown = "error",
        late: Literal["error", "now"] = "error",
        **options: Any,
    ) -> None:
        """Add newer events, from a file or table like the prepared one. If any is refused, none is added.

        Weights do not change, and nothing is stored until `save`. With `unknown="new"`, new ids become nodes.
        With `late="now"`, an event from before the latest one that the model has seen gets that one's time.
        """
        if late not in ("error", "now"):
            raise UserError(f"late is {late!r}: choose 'error' or 'now'")
        table = model_input.read_events(events, self._manifest, read_options(options))
        times, state = table["t"].to_numpy(), self._state
        order = np.argsort(times, kind="stable")
        ordered = table.take(order)
        names = {SOURCE: ordered["src"].to_pylist(), DESTINATION: ordered["dst"].to_pylist()}
        features = feature_matrix(ordered, state.model.info.edge_dim)
        with self._lock:
            if late == "now":
                times = times.clip(min=self._time(None) + self._manifest.first_time)
            advice = ". Add --late now (late='now' in Python) to take late events in at that time"
            t = self._not_past(times, table, advice)[order]
            for role in names:
                self._ids.numbers(names[role], role, unknown)
            src, dst = (self._ids.add(names[role], role) for role in names)
            self._make_room(len(self._ids))
            forgotten = state.add(Events(np.arange(len(t)), src, dst, t, features))
            self._search.note(src, dst)
        if forgotten:
            warnings.warn(
                f"the pair table is full, and forgot {forgotten:,} of its stalest pairs, which now score as "
                f"if they had never met: raise --max-pairs (max_pairs= of load) above "
                f"{state.history.pair_table.absent:,}",
                InputWarning,
                stacklevel=2,
            )

    def save(self, out: PathLike, *, overwrite: bool = False) -> None:
        """Store the model and all that it has observed in a new folder, which `load` opens."""
        with self._lock:
            saved.save(self._state, out, overwrite)

    def _question(
        self,
        k: int,
        at: Time | None,
        unknown: Unknown,
        approximate: bool,
        exclude_source: bool,
        exclude_past: bool,
        exclude: Ids | None,
        candidates: Ids | None,
    ) -> Question:
        if not isinstance(k, int | np.integer) or k < 1:
            raise UserError(f"k is {k}: it must be a whole number of at least 1")
        if exclude_past:
            self._state.past.require()
        ids, t, nodes, labels = self._ids, self._time(at), None, None
        unwanted = [] if exclude is None else ids.as_stored(_names(exclude), DESTINATION)
        if candidates is not None:
            labels = sorted(set(ids.as_stored(_names(candidates), DESTINATION)) - set(unwanted))
            nodes = self._or_blank(ids.numbers(labels, DESTINATION, unknown), 1)
            order = nodes.argsort(kind="stable")
            nodes, labels = nodes[order], [labels[i] for i in order]
        left_out = ids.numbers(unwanted, DESTINATION, "new")
        return Question(int(k), t, approximate, exclude_source, exclude_past, left_out, nodes, labels)

    def _score(self, sources: list[str], destinations: list[str], t: np.ndarray, unknown: str) -> np.ndarray:
        src = self._or_blank(self._ids.numbers(sources, SOURCE, unknown), 0)
        dst = self._or_blank(self._ids.numbers(destinations, DESTINATION, unknown), 1)
        dst = np.where(self._ids.are_one_node(sources, destinations), src, dst)
        state = self._state
        query = Query(state.tensor(src), state.tensor(dst).unsqueeze(1), state.tensor(t))
        parts = [
            finite(state.model.score(state.history, query.rows(slice(i, i + CANDIDATES))))
            for i in range(0, len(src), CANDIDATES)
        ]
        return np.concatenate(parts).ravel() if parts else np.zeros(0, np.float32)

    def _or_blank(self, numbers: np.ndarray, which: int) -> np.ndarray:
        """Unknown ids borrow one of the two nodes after the last, which have no history."""
        if (numbers < 0).any():
            self._make_room(len(self._ids) + 2)
        return np.where(numbers < 0, len(self._ids) + which, numbers)

    def _make_room(self, nodes: int) -> None:
        if nodes > self._state.history.num_nodes:
            self._state.grow(nodes + nodes // 8)

    def _time(self, at: Time | None) -> int:
        if at is None:
            return int(self._state.history.clock)
        return int(self._not_past(np.array([model_input.parse_time(at, self._manifest)]))[0])

    def _not_past(self, times: np.ndarray, rows: pa.Table | None = None, advice: str = "") -> np.ndarray:
        """The times as the model counts them. `rows` is the table that they come from."""
        now = int(self._state.history.clock) + self._manifest.first_time
        if len(late := np.flatnonzero(times < now)):
            asked, latest = (model_input.format_time(t, self._manifest) for t in (int(times[late[0]]), now))
            place = "" if rows is None else f"{model_input.place_of(rows, int(late[0]))}: "
            others = f" ({len(late):,} rows are)" if len(late) > 1 else ""
            raise UserError(
                f"{place}{asked} is in the past{others}: the model has already seen events up to "
                f"{latest}{advice}"
            )
        return times - self._manifest.first_time
