"""What a reader hands to the shard writer: events in file order, under the user's own ids."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import pyarrow as pa


@dataclass
class RawStream:
    """An event stream as it was read: not yet sorted, numbered or split.

    `batches` is consumed once. `source` and the notes are read only after that, so a reader may fill them in
    as it goes.
    """

    name: str
    #: Columns `src` and `dst` (string; or int64, which gives the same shards as its decimal text), `t`
    #: (int64) and optionally `features` (fixed_size_list<float32>). No nulls; one schema throughout.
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
