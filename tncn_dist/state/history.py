"""All that a model knows of the past."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from tncn_dist.data.events import Events, StreamInfo
from tncn_dist.errors import UserError
from tncn_dist.state import temporal_data
from tncn_dist.state.batch import NOTHING_VISIBLE, Batch, Query, Visibility
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take, upload


class History(nn.Module):
    """A model's tables, each as the attribute of its name.

    `add` takes in events. To score a batch that may see part of itself, `open` it, score, and then `commit`.

    The training tables are not part of `state_dict`, and follow the stream only in `train()` mode.
    """

    clock: Tensor  #: int64 [1], the time of the latest event.

    def __init__(self, num_nodes: int, tables: Mapping[str, Table], info: StreamInfo | None = None) -> None:
        """`info` is needed only to take PyG's `TemporalData`."""
        super().__init__()
        self.info, self._added = info, 0
        self.blank = num_nodes  #: The node after the last. It fills empty slots, and never has a history.
        self.register_buffer("clock", torch.zeros(1, dtype=torch.int64))
        self.tables = dict(tables)
        self.training_tables: dict[str, Table] = {}
        self.batch: Batch | None = None
        for name, table in self.tables.items():
            self.add_module(name, table)

    def add_training_tables(self, tables: Mapping[str, Table]) -> None:
        self.training_tables |= tables
        vars(self).update(tables)  # attributes, but not submodules

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def num_nodes(self) -> int:
        return self.blank

    @property
    def device(self) -> torch.device:
        return self.clock.device

    @property
    def fixed_shapes(self) -> bool:
        """Whether the open batch is part of a static step, in which no shape may depend on a value."""
        return self.batch is not None and self.batch.fixed_shapes

    @property
    def sees_open_batch(self) -> bool:
        return all(table.sees_open_batch for table in self.tables.values())

    @property
    def pair_table(self) -> Any:
        """The table of pairs that shipped models have, or None. It alone has a bound, and may forget."""
        return self.tables.get("pairs")

    def now(self, cutoff: Tensor | None = None) -> Tensor:
        """The time of the latest visible event: int64 in the shape of `cutoff`, or [1] without one."""
        if cutoff is None or self.batch is None:
            return self.clock
        return take(torch.cat([self.clock, self.batch.t]), cutoff)

    def batch_of(self, events: Events, visibility: Visibility = NOTHING_VISIBLE) -> Batch:
        index, src, dst, t = upload(self.device, events.index, events.src, events.dst, events.t)
        return Batch(index, src, dst, t, upload(self.device, events.features)[0], self.blank, visibility)

    @torch.no_grad()
    def open(self, events: Events | Batch, visibility: Visibility = NOTHING_VISIBLE) -> Batch:
        """Make a batch readable through cutoffs. What is stored does not change until `commit`."""
        self.batch = batch = events if isinstance(events, Batch) else self.batch_of(events, visibility)
        for table in self._following():
            table.open(batch, self)
        return batch

    @torch.no_grad()
    def share(self, touched: slice = slice(None)) -> list[list[Tensor]]:
        """Each table's new rows for some of the nodes that the open batch touches."""
        assert self.batch is not None
        found = (table.share(self.batch, touched) for table in self._following())
        return [[rows] if isinstance(rows, Tensor) else list(rows or ()) for rows in found]

    def start_commit(self, workers: Any) -> Callable[[], None]:
        """Begin to commit the open batch among `workers`. Nothing stored changes until the result is called.

        Each touched node has one owner, which computes its new rows. They travel while the batch is scored.
        """
        assert self.batch is not None
        touched = self.batch.touched.shape[0]
        mine = self.share(workers.my_part(touched))
        arrival = workers.gather_rows([rows for table in mine for rows in table], touched)

        def finish() -> None:
            arrived = iter(arrival())
            self.commit([[next(arrived) for _ in table] for table in mine])

        return finish

    @torch.no_grad()
    def commit(self, rows: list[list[Tensor]] | None = None) -> None:
        """Store the open batch. `rows` is what `share` gives for all nodes, if it is at hand."""
        batch = self.batch
        assert batch is not None
        for table, its_rows in zip(self._following(), self.share() if rows is None else rows, strict=True):
            table.commit(batch, its_rows)
            if batch.fixed_shapes:
                table.erase_blank()
        self.clock.copy_(batch.t[-1:])
        self.batch = None

    @torch.no_grad()
    def discard_batch(self) -> None:
        """Free what the tables have prepared for the latest batch, by preparing for one event of padding."""
        index, blank = torch.zeros_like(self.clock), torch.full_like(self.clock, self.blank)
        features = torch.zeros(1, self._stream().edge_dim, device=self.device)
        self.batch = Batch(index, blank, blank, self.clock, features, self.blank, Visibility("ns"), True)
        for table in self._all():
            table.open(self.batch, self)
            table.share(self.batch, slice(None))
        self.batch = None

    def add(self, events: Any) -> None:
        """Take in one batch: `Events`, a `Batch`, or PyG's `TemporalData` on any device."""
        if isinstance(events, Events | Batch):
            with torch.inference_mode():
                self.open(events)
                self.commit()
        elif len(events.t):  # a user's tables may keep tensors that autograd meets later
            self.open(temporal_data.as_batch(events, self._stream(), self.blank, self.clock, self._added))
            self.commit()
            self._added += len(events.t)

    def query(self, src: Tensor, candidates: Tensor, t: Tensor) -> Query:
        """Ask for `candidates` [b, C] of the sources [b], at times [b] as `TemporalData` has them."""
        if candidates.dim() != 2 or not src.shape == t.shape == candidates.shape[:1]:
            shapes = ", ".join(str(list(each.shape)) for each in (src, candidates, t))
            raise UserError(f"src, candidates and t must have the shapes [b], [b, C] and [b], not {shapes}")
        src, candidates = (temporal_data.node_numbers(n, self.blank, self.device) for n in (src, candidates))
        return Query(src, candidates, temporal_data.ticks(t, self._stream(), self.clock))

    def grow(self, num_nodes: int) -> None:
        for table in self._all():
            table.grow(num_nodes)
        self.blank = num_nodes

    def reserve(self, events: int) -> None:
        for table in self.tables.values():
            table.reserve(events)

    def reset(self) -> None:
        """Forget the stream."""
        self.clock.zero_()
        self._added = 0
        for table in self._all():
            table.reset()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "History":
        """Makes `to` move the training tables as well."""
        for table in self.training_tables.values():
            table._apply(fn, recurse)
        return super()._apply(fn, recurse)

    def _stream(self) -> StreamInfo:
        if self.info is None:
            raise UserError("this History knows no StreamInfo: make it with the model's new_history()")
        return self.info

    def _all(self) -> list[Table]:
        return [*self.tables.values(), *self.training_tables.values()]

    def _following(self) -> list[Table]:
        return self._all() if self.training else list(self.tables.values())
