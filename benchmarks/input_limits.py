"""Time and peak memory on inputs that are small on disk and could be very costly to read.

    python benchmarks/input_limits.py [--entries 300000]

Each input is made and read in processes of their own. The pickles are compared with `pickle.load`.
"""

import argparse
import multiprocessing
import pickle
import resource
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from data_prep.prepare import prepare
from tncn_dist.errors import DataError

#: The type of the keys' numbers, whether the negatives are lists, and the protocol.
PICKLES = {
    "NumPy keys": (np.int64, False, 5),
    "Python keys": (int, False, 5),
    "protocol 3": (np.int64, False, 3),
    "Python keys, protocol 3": (int, False, 3),
    "Python lists": (int, True, 5),
}


def long_ids(path: Path) -> None:
    """6,000 rows of dictionary ids of 1 MB."""
    ids = pa.DictionaryArray.from_arrays(np.arange(6000, dtype=np.int32) % 2, ["a" * 10**6, "b" * 10**6])
    pq.write_table(pa.table({"src": ids, "dst": ids, "time": np.arange(6000)}), path, compression="zstd")


def wide_sheet(path: Path) -> None:
    """5,000 rows, each with an empty cell in the last column."""
    import openpyxl

    book = openpyxl.Workbook()
    for number, row in enumerate([("src", "dst", "time"), *((t % 7, t % 11, t) for t in range(5000))], 1):
        book.active.append(row)
        book.active[f"XFD{number}"].number_format = "0.00"
    book.save(path)


def many_zips(path: Path) -> None:
    """1,100 archives, where 1,024 files may be open."""
    path.mkdir()
    for part in range(1100):
        with zipfile.ZipFile(path / f"{part}.zip", "w") as archive:
            archive.writestr("a.csv", f"src,dst,time\nn{part % 7},n{part % 11},{part}\n")


def read_input(path: Path) -> str:
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    try:
        return f"{prepare(path, f'{path}-shards', bipartite=True)[0].num_events:,} events"
    except DataError as error:
        return f"refused: {str(error).removeprefix(str(path)).partition(';')[0].strip()}"


def write_pickle(path: Path, entries: int, form: str) -> None:
    number, as_lists, protocol = PICKLES[form]
    nodes = (10**6 * np.random.default_rng(0).random((entries, 22)) ** 3).astype(np.int64)
    rows = ((number(row[0]), number(row[1]), number(10**9 + t), row[2:]) for t, row in enumerate(nodes))
    content = {(u, v, t): own.tolist() if as_lists else own.copy() for u, v, t, own in rows}
    path.write_bytes(pickle.dumps(content, protocol))


def read_pickle(path: Path) -> str:
    from data_prep.tgb_data.unpickling import read_negatives

    return f"{len(read_negatives(path).keys):,} entries"


def load_pickle(path: Path) -> str:
    return f"{len(pickle.loads(path.read_bytes())):,} entries"


def measured(read: Callable[[Path], str], path: Path) -> str:
    import pandas  # noqa: F401  # Imports stay off the clock.

    import data_prep.tgb_data  # noqa: F401

    start = time.process_time()
    outcome = read(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{time.process_time() - start:5.2f} CPU s  {peak:.2f} GiB  {outcome}"


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=300_000, help="of each pickle")
    entries = parser.parse_args().entries
    with tempfile.TemporaryDirectory() as scratch:
        for make in (long_ids, wide_sheet, many_zips):
            apart(make, path := Path(scratch, make.__name__))
            print(f"{make.__name__:<25}{apart(measured, read_input, path)}")
        for form in PICKLES:
            apart(write_pickle, path := Path(scratch, "negatives.pkl"), entries, form)
            print(f"{form:<25}{apart(measured, read_pickle, path)}")
            print(f"{'  with pickle.load':<25}{apart(measured, load_pickle, path)}")


if __name__ == "__main__":
    main()
