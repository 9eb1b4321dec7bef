"""Seeded fuzzing. TNCN_FUZZ_ROUNDS sets the number of files for each test."""

import csv
import gzip
import io
import os
import random
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from data_prep.edgelist import files
from data_prep.prepare import prepare
from tests.data_prep.support import read_shards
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
        b'from,to,day,at,w,split\na@x,"b@x; c@x",20240102,7h49,($1.50),train\nb@x,a@x,20240103,8h00,,test\n',
        b'{"user": {"id": 1}, "to": ["a", "b"], "t": 1, "w": ["x", "y"]}\n'
        b'{"user": {"id": 2}, "to": "c", "t": 2}\n',
        b'1.2.3.4 - [03/Mar/2025:07:42:17 +0000] "GET /a" 200\n'
        b'1.2.3.5 - [03/Mar/2025:08:00:59 +0000] "GET /b" 200\n',
        b"src,dst,Date,Time,w\na,b,250303,064924,x|y\nb,c,250304,071746,3 17\n",
    ]


def damaged(content, rng):
    data = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 1, 3, 20])] = rng.choice([b"", *PIECES])
    return bytes(data)


def test_damaged_files_are_read_or_refused_by_name(read):
    originals, outcomes = samples(), set()
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        data = damaged(rng.choice(originals), rng)
        try:
            found = read(data, features=rng.choice([None, ["w"]]), skip_bad_rows=rng.random() < 0.5)
        except UserError:
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(f"seed {seed}: {data!r}") from error
        else:
            assert all(src and dst and isinstance(t, int) for src, dst, t in found.rows), seed
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
def test_damaged_attributes_and_negatives_are_read_or_refused_by_name(write, tmp_path):
    events = "".join(f"u{t % 3},i{t % 5},{t},{'$1.5' if t % 4 else ''},a|b{t % 2}\n" for t in range(12))
    originals = {
        "source": f"src,dst,time,w,k\n{events}",
        "destination_features": 'dst,size,tags,v\ni0,1,3 17,"[1, 2]"\ni1,,4,\ni9,2.5,4 5 6,"[3, 4]"\n',
        "negatives_from": "src,dst,time,neg\n"
        + "".join(f"u{t % 3},i{t % 5},{t},i9 i{(t + 1) % 5}\n" for t in range(12)),
    }
    outcomes = set()
    for seed in range(ROUNDS // 2):
        rng, contents = random.Random(seed), {key: text.encode() for key, text in originals.items()}
        key = rng.choice(list(contents))
        contents[key] = damaged(contents[key], rng)
        paths = {key: write(content, key) for key, content in contents.items()}
        try:
            _, folder = prepare(out=tmp_path / "out", overwrite=True, features=["w", "k"], **paths)
        except UserError:
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(f"seed {seed}: {contents[key]!r}") from error
        else:
            shards = read_shards(folder.uri)
            assert np.isfinite(shards.features).all() and np.isfinite(shards.node_features).all(), seed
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
