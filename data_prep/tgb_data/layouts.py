"""Reading TGB's CSV files, with the features that py-tgb derives from their columns.

Columns are taken by position, and the header line is skipped, as in py-tgb.
"""

import contextlib
import csv
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from data_prep.arrays import to_lists
from data_prep.raw import RawStream
from data_prep.tgb_data.catalogue import Dataset
from tncn_dist.errors import DataError

BLOCK_BYTES = 2**20
TEXT, WHOLE, REAL = pa.string(), pa.int64(), pa.float64()


def open_dataset(dataset: Dataset) -> RawStream:
    path = dataset.edges
    with _explained(path):
        first = _first_row(path)
    dated = dataset.layout == "flight" and not first[0].isdigit()
    if dataset.layout == "comment":
        types, convert = [WHOLE, TEXT, TEXT, WHOLE, WHOLE], _comment
    elif dataset.layout == "weighted":
        types, convert = [WHOLE, TEXT, TEXT, REAL], _weighted
    elif dataset.layout == "flight":
        types, convert = [pa.date32() if dated else WHOLE, TEXT, TEXT, TEXT, TEXT], _flight
    else:
        types, convert = [REAL, REAL, REAL, TEXT, *[REAL] * (len(first) - 4)][: max(len(first), 3)], _jodie
    if len(first) < len(types):
        raise DataError(f"{path} has {len(first)} columns, and {dataset.full_name} needs {len(types)}")

    def batches() -> Iterator[pa.RecordBatch]:
        with _explained(path), _open_csv(path, types) as reader:
            yield from (convert(batch.columns) for batch in reader)

    source = {"tgb": dataset.full_name, "version": dataset.version, "file": path.name}
    source["columns"] = _COLUMNS[dataset.layout]
    stream = RawStream(dataset.full_name, _ahead(batches()), "s", dataset.layout == "jodie", source=source)
    if dated:
        stream.source["dates"] = "UTC"
        stream.notes.append("The file holds dates, which were read as midnight UTC.")
    return stream


_COLUMNS = {
    "comment": "time, source, destination, words, score",
    "weighted": "time, source, destination, weight",
    "flight": "time, source, destination, call sign, aircraft type",
    "jodie": "source, destination, time, label (unused), features",
}


def _comment(columns: list[pa.Array]) -> pa.RecordBatch:
    t, src, dst, words, score = columns
    features = np.empty((len(t), 3), np.float32)
    features[:, 0] = features[:, 1] = words.to_numpy() / 5000  # py-tgb fills two columns with it.
    features[:, 2] = score.to_numpy()
    return _batch(src, dst, t, features)


def _weighted(columns: list[pa.Array]) -> pa.RecordBatch:
    t, src, dst, weight = columns
    weight = weight.to_numpy()
    with np.errstate(invalid="ignore"):  # A negative weight becomes NaN, which the pipeline reports.
        return _batch(src, dst, t, np.log2(np.where(weight == 0, 1, weight))[:, None])


def _flight(columns: list[pa.Array]) -> pa.RecordBatch:
    t, src, dst, call_sign, aircraft = columns
    if pa.types.is_date(t.type):
        t = t.cast(pa.timestamp("s")).cast(WHOLE)
    aircraft = pc.if_else(pc.greater(pc.utf8_length(aircraft), 8), "", aircraft)
    text = pc.binary_join_element_wise(_padded(call_sign, 8), _padded(aircraft, 8), "")
    return _batch(src, dst, t, _character_codes(text, 16))


def _jodie(columns: list[pa.Array]) -> pa.RecordBatch:
    src, dst, t = columns[:3]
    features = np.empty((len(t), len(columns[4:])), np.float32)
    for number, column in enumerate(columns[4:]):
        features[:, number] = column.to_numpy()
    return _batch(src.cast(WHOLE), dst.cast(WHOLE), pc.trunc(t).cast(WHOLE), features)


def _batch(src: pa.Array, dst: pa.Array, t: pa.Array, features: np.ndarray) -> pa.RecordBatch:
    extra = {"features": to_lists(features)} if features.shape[1] else {}
    return pa.record_batch({"src": src, "dst": dst, "t": t, **extra})


def airport_features(path: Path, node_ids: pa.Array) -> pa.Table:
    """One-hot type and continent, the characters of the region, longitude and latitude.

    The one-hot columns follow the first appearance of each value among the airports that have flights.
    """
    with _explained(path):
        with _open_csv(path, [TEXT] * 6) as reader:
            table = reader.read_all()
        table = table.filter(pc.is_in(table[0], node_ids.cast(TEXT)))
        if not table.num_rows:
            raise DataError(f"{path} describes none of the airports of the edge list")
        code, kind, continent, region, *place = (column.combine_chunks() for column in table.columns)
        encoded = [column.dictionary_encode() for column in (kind, continent)]
        features = np.column_stack(
            [
                *(np.eye(len(column.dictionary))[column.indices.to_numpy()] for column in encoded),
                _character_codes(_padded(region, 7), 7),
                *(pc.utf8_trim_whitespace(column).cast(REAL).to_numpy() for column in place),
            ]
        )
    last_row = {airport: row for row, airport in enumerate(code.to_pylist())}
    return pa.table({"id": list(last_row), "features": to_lists(features[list(last_row.values())])})


def _padded(text: pa.Array, width: int) -> pa.Array:
    if len(too_long := text.filter(pc.greater(pc.utf8_length(text), width))):
        raise ValueError(
            f"{too_long[0].as_py()!r} is longer than the {width} characters that TGB allows there"
        )
    return pc.utf8_rpad(text, width, "!")


def _character_code(character: str) -> float:
    """A digit is its value, the padding is -1, and the letters count from A = 30."""
    if character.isnumeric():
        return float(character)
    return -1 if character == "!" else ord(character.upper()[0]) - ord("A") + 30


_ASCII_CODES = np.array([_character_code(chr(point)) for point in range(128)], dtype=np.float32)


def _character_codes(text: pa.Array, width: int) -> np.ndarray:
    """[n, width] for strings of `width` characters."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        data = text.cast(pa.binary(width)).buffers()[1]
        return _ASCII_CODES.take(np.frombuffer(data, np.uint8, len(text) * width)).reshape(-1, width)
    points, inverse = np.unique(np.array(text.to_pylist(), f"U{width}").view(np.uint32), return_inverse=True)
    return np.array([_character_code(chr(point)) for point in points], np.float32)[inverse].reshape(-1, width)


def _first_row(path: Path) -> list[str]:
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        rows = filter(None, csv.reader(file))
        next(rows, None)
        if row := next(rows, None):
            return row
    raise DataError(f"{path} holds no events: delete it to download it again")


def _open_csv(path: Path, types: list[pa.DataType]) -> arrow_csv.CSVStreamingReader:
    """The leading columns. No text counts as missing: `NA` is North America."""
    columns = {f"f{number}": kind for number, kind in enumerate(types)}
    return arrow_csv.open_csv(
        path,
        # Arrow gives the row of a fault only when it reads on one thread.
        arrow_csv.ReadOptions(
            use_threads=False, block_size=BLOCK_BYTES, skip_rows=1, autogenerate_column_names=True
        ),
        convert_options=arrow_csv.ConvertOptions(
            column_types=columns, include_columns=list(columns), null_values=[]
        ),
    )


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"cannot read {path}: {error}") from None
    except (pa.ArrowException, ValueError, csv.Error) as error:
        raise DataError(
            f"{path} is cut short, damaged or not in TGB's layout ({str(error)[:300]}): "
            "delete its folder to download it again"
        ) from None


def _ahead(batches: Iterator[pa.RecordBatch], depth: int = 32) -> Iterator[pa.RecordBatch]:
    """Parse the next batches on another thread while the caller works on this one."""
    pool = ThreadPoolExecutor(1)
    try:
        queue = [pool.submit(next, batches, None) for _ in range(depth)]
        while (batch := queue.pop(0).result()) is not None:
            queue.append(pool.submit(next, batches, None))
            yield batch
    finally:
        pool.shutdown(cancel_futures=True)
