"""A trained model with the history of its stream."""

import datetime
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from torch import Tensor

from data_prep.edgelist import model_input
from data_prep.edgelist.ids import normal_id
from data_prep.edgelist.options import read_options
from tncn_dist.config.loading import with_settings
from tncn_dist.data.events import Events
from tncn_dist.data.shards import feature_matrix
from tncn_dist.data.storage import PathLike
from tncn_dist.errors import DataError, UserError
from tncn_dist.model.build import build_model
from tncn_dist.predict.ids import DESTINATION, SOURCE, NodeIds
from tncn_dist.runs.folder import FINAL, MODEL, NODES, StoredRun
from tncn_dist.runs.tensor_file import TensorFile, prefixed
from tncn_dist.state.batch import Query

Id = str | int
Time = str | int | float | datetime.date
Unknown = Literal["error", "new"]
CANDIDATES, SOURCES = 4096, 64  # scored at a time


def _names(ids: Id | Iterable[Id]) -> list[str]:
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
    a node without history.
    """

    def __init__(self, run: PathLike, device: str = "cpu") -> None:
        stored, self._device = StoredRun.open(run), _device(device)
        stored.results()
        self._manifest, self._info = stored.manifest, stored.info
        self._config = with_settings(stored.config, {"model.cn_backend": "rows", "engine.compile": False})
        folder = stored.folder / MODEL
        try:
            nodes = pq.ParquetFile(
                pa.BufferReader(folder.read(NODES)), page_checksum_verification=True
            ).read()
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"{folder / NODES} is damaged: {error}") from None
        self._ids = NodeIds(nodes["id"].to_pylist(), stored.manifest.num_sources)
        self._model = build_model(self._config, self._info, self._device)
        self._model.set_node_features(
            feature_matrix(nodes, self._info.node_dim) if self._info.node_dim else None
        )
        self._history = self._model.new_history(self._device)
        state = prefixed(model=self._model.state_dict(), history=self._history.state_dict())
        TensorFile(folder, FINAL).read_into(state)

    def score(
        self,
        sources: Id | Iterable[Id],
        destinations: Id | Iterable[Id],
        *,
        at: Time | None = None,
        unknown: Unknown = "error",
    ) -> np.ndarray:
        """One score for each pair. A single source or destination goes with all of the others."""
        src, dst = _names(sources), _names(destinations)
        src, dst = src * (len(dst) if len(src) == 1 else 1), dst * (len(src) if len(dst) == 1 else 1)
        if len(src) != len(dst):
            raise UserError(f"{len(src)} sources do not pair up with {len(dst)} destinations")
        return self._score(src, dst, np.full(len(src), self._time(at)), unknown)

    def score_pairs(
        self, pairs: Any, *, at: Time | None = None, unknown: Unknown = "error", **options: Any
    ) -> pa.Table:
        """Score a file or table of pairs, each at its own time if it has one, or else at `at`."""
        table = model_input.read_pairs(pairs, self._manifest, read_options(options))
        if "t" in table.column_names and at is not None:
            raise UserError("the pairs have times of their own: leave out --at")
        has_times = "t" in table.column_names
        t = self._not_past(table["t"].to_numpy()) if has_times else np.full(len(table), self._time(at))
        scores = self._score(table["src"].to_pylist(), table["dst"].to_pylist(), t, unknown)
        return pa.table({"source": table["src"], "destination": table["dst"], "score": scores})

    def top_k(
        self, sources: Id | Iterable[Id], k: int = 10, *, at: Time | None = None, unknown: Unknown = "error"
    ) -> pa.Table:
        """Each source's `k` best destinations: source, destination, score, rank. Older nodes win ties."""
        if not isinstance(k, int | np.integer) or k < 1:
            raise UserError(f"k is {k}: it must be a whole number of at least 1")
        names, t = _names(sources), self._time(at)
        if not names:
            raise UserError("give at least one source")
        src = self._tensor(self._or_blank(self._ids.numbers(names, SOURCE, unknown), 0))
        everyone = self._tensor(self._ids.destinations())
        found = [self._best(some, everyone, t, k) for some in src.split(SOURCES)]
        scores, nodes = (torch.cat(column).cpu().numpy() for column in zip(*found, strict=True))
        return pa.table(
            {
                "source": [name for name in names for _ in range(nodes.shape[1])],
                "destination": [self._ids.names[node] for node in nodes.ravel()],
                "score": scores.ravel(),
                "rank": np.tile(np.arange(1, nodes.shape[1] + 1), len(names)),
            }
        )

    def observe(self, events: Any, *, unknown: Unknown = "error", **options: Any) -> None:
        """Add newer events, from a file or table like the prepared one. If any is refused, none is added.

        Weights do not change, and nothing is stored. With `unknown="new"`, new ids become nodes.
        """
        table = model_input.read_events(events, self._manifest, read_options(options))
        table = table.take(np.argsort(table["t"].to_numpy(), kind="stable"))
        t = self._not_past(table["t"].to_numpy())
        names = {SOURCE: table["src"].to_pylist(), DESTINATION: table["dst"].to_pylist()}
        for role in names:
            self._ids.numbers(names[role], role, unknown)
        src, dst = (self._ids.add(names[role], role) for role in names)
        self._make_room(len(self._ids))
        newer = Events(np.arange(len(t)), src, dst, t, feature_matrix(table, self._info.edge_dim))
        size = self._config.eval.batch_size
        for start in range(0, len(newer), size):
            self._history.add(newer[start : start + size])

    def _score(self, sources: list[str], destinations: list[str], t: np.ndarray, unknown: str) -> np.ndarray:
        src = self._or_blank(self._ids.numbers(sources, SOURCE, unknown), 0)
        dst = self._or_blank(self._ids.numbers(destinations, DESTINATION, unknown), 1)
        dst = np.where(self._ids.are_one_node(sources, destinations), src, dst)
        query = Query(self._tensor(src), self._tensor(dst).unsqueeze(1), self._tensor(t))
        parts = [self._scores(query.rows(slice(i, i + CANDIDATES))) for i in range(0, len(src), CANDIDATES)]
        return torch.cat(parts).view(-1).cpu().numpy() if parts else np.zeros(0, np.float32)

    def _best(self, src: Tensor, everyone: Tensor, t: int, k: int) -> tuple[Tensor, Tensor]:
        kept: list[tuple[Tensor, Tensor]] = []
        for some in everyone.split(CANDIDATES):
            candidates = some.expand(src.shape[0], -1)
            kept.append((self._scores(Query(src, candidates, torch.full_like(src, t))), candidates))
            scores, nodes = (torch.cat(column, 1) for column in zip(*kept, strict=True))
            best = scores.argsort(dim=1, descending=True, stable=True)[:, :k]
            kept = [(scores.gather(1, best), nodes.gather(1, best))]
        return kept[0]

    def _scores(self, query: Query) -> Tensor:
        scores = self._model.score(self._history, query)
        if not scores.isfinite().all():
            raise DataError(
                "a score is not finite: the newer events' features may be far larger than training's"
            )
        return scores

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.int64, device=self._device)

    def _or_blank(self, numbers: np.ndarray, which: int) -> np.ndarray:
        """Unknown ids borrow one of the two nodes after the last, which have no history."""
        if (numbers < 0).any():
            self._make_room(len(self._ids) + 2)
        return np.where(numbers < 0, len(self._ids) + which, numbers)

    def _make_room(self, nodes: int) -> None:
        if nodes > self._info.num_nodes:
            self._model.grow(nodes + nodes // 8)
            self._history.grow(nodes + nodes // 8)
            self._info = self._model.info

    def _time(self, at: Time | None) -> int:
        if at is None:
            return int(self._history.clock)
        return int(self._not_past(np.array([model_input.parse_time(at, self._manifest)]))[0])

    def _not_past(self, times: np.ndarray) -> np.ndarray:
        """The times as the model counts them."""
        now = int(self._history.clock) + self._manifest.first_time
        if len(times) and times.min() < now:
            asked, latest = (model_input.format_time(t, self._manifest) for t in (int(times.min()), now))
            raise UserError(f"{asked} is in the past: the model has already seen events up to {latest}")
        return times - self._manifest.first_time
