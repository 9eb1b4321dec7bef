"""--skip-bad-rows gives the events of the file without its bad rows, and accounts for each of those."""

import csv
import io
import json
import random

import pandas as pd
import pytest

from data_prep.edgelist import files, model_input
from data_prep.edgelist.options import ReadOptions
from data_prep.prepare import prepare
from tncn_dist.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
T = 1_600_000_001
BAD = [
    *(["", "b", f"{T}.5", "1"], ["a", "#N/A", T, "1"], ["a", "b", "", "1"], ["a", "b", "soon", "1"]),
    *(["a", "b", "0", "1"], ["a", "b", T * 1000 + 1, "1"], ["a", "b", T, "inf"]),
    *(["a", "b"], ["a", "b", T, "1", "2"], ["a", '"b', T, "1"]),
]


def test_skipping_equals_cleaning_the_file_first(read, monkeypatch):
    for seed in range(25):
        rng = random.Random(seed)
        monkeypatch.setattr(files, "BLOCK_CHARACTERS", rng.choice([150, 10_000]))
        mark = rng.choice([",", "\t", " ", "::"])
        good = [[f"n{rng.randrange(9)}", f"n{rng.randrange(9)}", T + row, row] for row in range(20)]
        rows = [["src", "dst", "time", "w"], *good]
        for bad in rng.sample(BAD, rng.randint(1, 6)):
            rows.insert(rng.randint(1, len(rows)), bad)
        lines = [mark.join(map(str, row)) for row in rows]
        found = read("\n".join(lines), features="w", skip_bad_rows=True)
        assert (found.rows, found.features) == ([tuple(r[:3]) for r in good], [r[3:] for r in good]), seed
        found.stream.skipped_rows.seek(0)
        listed = csv.DictReader(io.TextIOWrapper(found.stream.skipped_rows))
        expected = [(number, lines[number - 1]) for number, row in enumerate(rows, 1) if row in BAD]
        assert sorted((int(row["line"]), row["row"].lstrip("'")) for row in listed) == expected, seed
        assert sum(found.stream.source["skipped"].values()) == len(expected)


def test_the_rows_are_kept_with_the_shards_as_text(write, tmp_path):
    good = "".join(f"n{i % 3},n{i % 5},{T + i}\n" for i in range(20))
    path = write(f"src,dst,time\n=1+1,,{T}\n{good}a,b\n")
    manifest, _ = prepare(path, tmp_path / "out", skip_bad_rows=True)
    assert list(csv.reader((tmp_path / "out" / "skipped-rows.csv").read_text().splitlines())) == [
        ["input", "line", "cause", "row"],
        [str(path), "2", "an empty cell in column 'dst'", f"'=1+1,,{T}"],
        [str(path), "23", "too few cells", "a,b"],
    ]
    assert "Skipped 2 bad row(s)" in manifest.summary["warnings"][0]
    clean, _ = prepare(write(good), tmp_path / "out", skip_bad_rows=True, overwrite=True)
    assert clean.fingerprint == manifest.fingerprint and not (tmp_path / "out" / "skipped-rows.csv").exists()

    with pytest.warns(UserWarning, match=r"Skipped 1 bad row.*line 2"):
        newer = model_input.read_events(
            write(f"a,b,{T}\n,b,{T}\nb,c,{T}\n"), clean, ReadOptions(skip_bad_rows=True)
        )
    assert newer["place"].to_pylist() == [1, 3]


def test_typed_inputs_and_dates(read):
    times = ["2024-01-01", "2024-02-30", "2024-01-02", "2024-01-03", "2024-01-04"]
    frame = pd.DataFrame({"src": [1, 2, None, 4, 5], "dst": 9, "time": times})
    as_json = "".join(json.dumps(row) + "\n" for row in json.loads(frame.to_json(orient="records")))
    for source in (frame, as_json):
        assert [row[0] for row in read(source, skip_bad_rows=True).rows] == ["1", "4", "5"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("a,b,1\n,b,2\n,c,3\n", "2 of 3 rows, which is most.*2 with an empty cell in column 'src'"),
        ("a,b,13/01/2024\na,b,02/01/2024\na,b,01/14/2024\n", "one order"),
        ("a,b,2024-01-01T10:00Z\na,b,2024-01-01T11:00Z\na,b,2024-01-01T12:00\n", "time zone"),
    ],
)
def test_what_puts_the_whole_file_in_doubt_is_not_skipped(read, body, message):
    with pytest.raises(DataError, match=message):
        read("src,dst,time\n" + body, skip_bad_rows=True)
