"""What a reader hands to the shard writer: events in file order, under the user's own ids."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, Protocol

import numpy as np
import pyarrow as pa

from data_prep.encoding import Encoding


class Encoder(Protocol):
    """Turns raw attributes into features, once it has seen those of the training split."""

    encodings: list[Encoding]

    def learn(self, training: Iterable[np.ndarray]) -> list[str]:
        """Returns notes for the summary."""

    def encode(self, raw: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class NodeTable:
    """Attributes of nodes, by id."""

    label: str  #: Its name in messages. Empty if it is not the user's own, and then its rows need no comment.
    side: str | None  #: "src" or "dst". With None, a row serves every node of its id.
    ids: pa.Array  #: Distinct strings.
    rows: np.ndarray  #: float32. They are raw if there is an `encoder`, and else features.
    absent: np.ndarray | None = None  #: The row of a node that has none. Without it, its features are zero.
    encoder: Encoder | None = None
    encodings: Sequence[Encoding] = ()  #: What made the features, where there is no `encoder`.


@dataclass
class RawStream:
    """An event stream as it was read: not yet sorted, numbered or split.

    `batches` is consumed once. `source` and the notes are read only after that, so a reader may fill them in
    as it goes. It may also set `encoder`, before the first batch that needs it.
    """

    name: str
    #: Columns `src` and `dst` (string; or int64, which gives the same shards as its decimal text), `t`
    #: (int64) and optionally `features` (fixed_size_list<float32>) and `split` (int8: 0, 1 or 2, or -1 where
    #: the input names none). No nulls; one schema throughout.
    batches: Iterable[pa.RecordBatch]
    time_unit: str = "ticks"  #: "s", "ms", "us" or "ns" where it is known.
    #: Sources and destinations are separate id ranges; sources are numbered first. None leaves it to the
    #: events: the graph is bipartite if no id is both a source and a destination.
    bipartite: bool | None = False
    #: Columns `id` (string) and `features` (fixed_size_list<float32>). A node without a row gets zeros.
    node_features: pa.Table | None = None
    #: How the input was read, as JSON, for the manifest. The summary shows its "columns" entry.
    source: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  #: Sentences for the summary.
    largest_time: int = 0  #: In magnitude, where the reader knows it before the batches are taken.
    warnings: list[str] = field(default_factory=list)  #: Notes that the user should act on.
    left_out: list[str] = field(default_factory=list)  #: Notes on files, sheets and rows that were not read.
    skipped_rows: IO[bytes] | None = (
        None  #: A CSV file of the rows that were left out, to keep with the shards.
    )
    #: Lets the reader check its guesses against the result, and add notes. It gets the nodes' ids, the number
    #: of sources as in the manifest, and the training split's distinct `pair_keys`, sorted.
    review: Callable[[pa.Array, int | None, np.ndarray], None] | None = None
    node_tables: Sequence[NodeTable] = ()  #: Their features follow `node_features`, in this order.
    encoder: Encoder | None = None  #: Where the batches' features are raw attributes.
    #: Where an earlier stream's encodings are used: the time of its last training event.
    encoded_until: int | None = None
    split_origin: str = ""  #: Where the batches' `split` comes from, such as "column 'split'".
    split_is_asked: bool = False  #: Whether it is an error if those splits cannot be kept.
