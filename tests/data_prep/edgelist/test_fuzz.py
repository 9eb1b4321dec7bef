"""Seeded fuzzing. TNCN_FUZZ_ROUNDS sets the number of files for each test."""

import csv
import gzip
import io
import os
import random
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq

from data_prep.edgelist import files
from tncn_dist.errors import UserError

ROUNDS = int(os.environ.get("TNCN_FUZZ_ROUNDS", "200"))
PIECES = [*(bytes([byte]) for byte in b'",;\t \n\r#%.-+:eE0{}[]\\/\0\xff'), b"9" * 25, b"null", "٣é".encode()]


def samples():
    parquet = io.BytesIO()
    pq.write_table(pa.table({"src": ["a", "b"], "dst": [1, 2], "t": [1.5, 2], "w": [[1], [2]]}), parquet)
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as parts:
        parts.writestr(zipfile.ZipInfo("dst=b/1.csv"), "src,time,w\na,1,1\n")
        parts.writestr(zipfile.ZipInfo("dst=c/2.csv"), "src,time,w\nb,2,2\n", zipfile.ZIP_DEFLATED)
    return [
        archive.getvalue(),
        b'[{"src": 1, "dst": "b", "t": 1.5, "w": 1},\n {"src": 2, "dst": "c", "t": 2, "w": 3}]',
        b"year,month,day,userID,songID,w\n2024,1,2,1.0,2,[1 2]\n2024,2,3,2.0,1,[3 4]\n",
        b"1::2::3.5::1600000001\n2::3::4::1600000002\n3::1::5::1600000003\n",
        b'Title\nsrc,dst,time,w\n"a",b,1600000001.5,1\n# c\nb,"c""d",1600000002,"2\n"\n',
        b"src;dst;time;w\na;b;13.01.2024 10:00;1,5\nb;c;14.01.2024 11:00;2,5\n",
        b"src dst time w\na b 2024-01-13 10:00:00 1\nb c 2024-01-14 11:00:00 2\n",
        b"% bip\n1 2 1 1600000001\n2 3 1 1600000002\n",
        b'src\tdst\ttime\tw\na\tb\t"Jan 5, 2024 1:00 PM EST"\t1\n',
        b'{"src": 1, "dst": "b", "t": 1.5, "w": [1, 2]}\n{"src": 2, "dst": "c", "t": 2, "w": [3, 4]}\n',
        gzip.compress("src,dst,time,w\na,b,1,1\n".encode("utf-16"), mtime=0),
        parquet.getvalue(),
    ]


def test_damaged_files_are_read_or_refused_by_name(read):
    originals, outcomes = samples(), set()
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        data = bytearray(rng.choice(originals))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 1, 3, 20])] = rng.choice([b"", *PIECES])
        try:
            found = read(bytes(data), features=rng.choice([None, ["w"]]), skip_bad_rows=rng.random() < 0.5)
        except UserError:
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(f"seed {seed}: {bytes(data)!r}") from error
        else:
            assert all(src and dst and isinstance(t, int) for src, dst, t in found.rows), seed
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_whatever_pythons_csv_module_writes_is_read_back(read, monkeypatch):
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        monkeypatch.setattr(files, "BLOCK_CHARACTERS", rng.choice([60, 1000]))

        def text(letters, rng=rng):
            return "".join(rng.choices(letters, k=rng.randint(0, 6)))

        ids = [(text("ab01é,;|\t \"'\\") + "x").strip() for _ in range(5)]
        rows = [(rng.choice(ids), rng.choice(ids), rng.randint(0, 10**6)) for _ in range(rng.randint(1, 8))]
        out = io.StringIO()
        writer = csv.writer(
            out, delimiter=rng.choice(",;\t|"), quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        )
        writer.writerow(["src", "note", "dst", "time"])
        writer.writerows((src, text('a,;\t "\n\r#'), dst, t) for src, dst, t in rows)
        try:
            assert read(out.getvalue()).rows == rows
        except Exception as error:
            raise AssertionError(f"seed {seed}: {out.getvalue()!r}") from error
