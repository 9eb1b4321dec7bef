"""Text files as people and programs save them: the same events, or a message that names the cause."""

import bz2
import gzip
import json
import lzma
import os
import subprocess
import sys

import pyarrow as pa
import pytest

from data_prep.edgelist import files
from data_prep.edgelist.options import ReadOptions
from tncn_dist.errors import DataError, UserError

T = 1_600_000_001
ROWS = [("ann", "Zoë", T), ("NA", "null", T + 7), ("007", "0x1f", T + 5), ("7", "ann", T + 60)]


def lines(form, header="", rows=ROWS):
    return header + "".join(form.format(*row) + "\n" for row in rows)


BODY = lines("{},{},{}")
CLEAN = "src,dst,time\n" + BODY
JSONL = "".join(json.dumps(dict(zip(("src", "dst", "t"), row, strict=True))) + "\n" for row in ROWS)

SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "double colons": BODY.replace(",", "::"),
    "double colons and joined files": CLEAN.replace(",", "::").replace("\nNA", "\nsrc::dst::time\nNA"),
    "json array": f"[{JSONL.strip().replace(chr(10), ',')}]",
    "indented json array": json.dumps([json.loads(line) for line in JSONL.splitlines()], indent=2),
    "spaces": BODY.replace(",", " "),
    "aligned": lines("  {:<6} {:<6}\t{}  "),
    "space then tab": lines("{} {}\t{}"),
    "snap": lines("{}\t{}\t{}", "# Directed graph, 4 edges\n# FromNodeId\tToNodeId\tTime\n"),
    "commented header": lines("{2},{1},{0}", "#time,dst,src\n"),
    "konect": lines("{} {} 1 {}", "% asym positive\n% 4 6 6\n"),
    "other names": lines("{2},{1},{0}", "Time Stamp,TARGET,Source_ID\n"),
    "index column": lines("0,{},{},{}", ",from,to,ts\n"),
    "r table": '"src" "dst" "time"\n'
    + lines('"{3}" "{0}" "{1}" {2}', rows=[(*r, i + 1) for i, r in enumerate(ROWS)]),
    "quoted": lines('"{}","{}","{}"', '"src","dst","time"\n'),
    "padded quotes": lines('"{}" , "{}", {}', '"src", "dst", "time"\n'),
    "padded": CLEAN.replace(",", " ,\u00a0"),
    "trailing commas": lines("{},{},{},,", "src,dst,time\n"),
    "title": "Messages, by day\nExported on Monday\n\n" + CLEAN,
    "padded title": "Messages,,\n,,\n" + CLEAN,
    "dated title": "Exported,2024-01-01,\n" + CLEAN,
    "title of three words": "Our message log\n" + CLEAN.replace(",", " "),
    "title without header": "Messages of last week\n" + BODY,
    "excel separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", '\n\n,,\n \n"","",""\n'),
    "comments": CLEAN.replace("\n", '\n# a, "b, c\n'),
    "joined files": "\ufeffsrc,dst,time\n".join(
        ["", lines("{},{},{}", rows=ROWS[:2]), lines("{},{},{}", rows=ROWS[2:])]
    ),
    "line breaks in a cell": lines('{},{},"one\n\n# two, ""2""\nthree",{}', "src,dst,text,time\n"),
    "stray quote": lines('{},{},5" disk,{}', "src,dst,text,time\n"),
    "separate accents": CLEAN.replace("ë", "e\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "bad bytes in an unused column": lines("{},{},{},?", "src,dst,time,note\n")
    .encode()
    .replace(b"?", b"\xe9"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "json lines": JSONL,
    "json lines of mixed types": JSONL.replace('"7"', "7").replace(str(T), f'"{T}"') + "\n",
    "json lines in utf-16": gzip.compress(JSONL.encode("utf-16")),
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_same_events(read, name):
    assert read(SAME[name]).rows == ROWS


@pytest.mark.parametrize(
    "name",
    ["line breaks in a cell", "comments", "title", "crlf", "utf-16", "json lines", "indented json array"],
)
def test_block_boundaries_change_nothing(read, small_blocks, name):
    assert read(SAME[name]).rows == ROWS


REFUSED = {
    "short row": (CLEAN + "a,b\n" + BODY, r"line 6: 'a,b' has 2 cell"),
    "long row": (CLEAN + f"a,b,c,{T}\n", r"line 6: .* has 4 cell"),
    "short row of blanks": (BODY.replace(",", " ") + "a b\n", "line 5: 'a b' has 2 cell"),
    "short first row": ("ann,bob\n" + BODY, "line 1: 'ann,bob' has 2 cell"),
    "bad time in the first row": ("ann,bob,soon\n" + BODY, "line 1: 'soon'"),
    "empty id": ("# c\n\n" + CLEAN + f",b,{T}\n", "line 8: an empty cell in column 'src'"),
    "empty time": (CLEAN + "a,b,\n", "line 6: an empty cell in column 'time'"),
    "total row": (CLEAN + "Total,,\n", "line 6"),
    "hex time": (CLEAN + "a,b,0x1f\n", "line 6: '0x1f'"),
    "cut in a time": (CLEAN[:-2], "line 5: .* cut short"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    "cut json": (JSONL[:-9], "line 4"),
    "open quote": (CLEAN + f'"a,b,{T}\n' + BODY, "line 6: a quote opens"),
    "two stray quotes": (lines('{},{},{},"x', "src,dst,time,text\n") + BODY, "line 2"),
    "legacy encoding": (CLEAN.encode("cp1252"), "line 2: .* --encoding"),
    "legacy json": (JSONL.replace("\\u00eb", "ë").encode("cp1252"), "line 1: .* --encoding"),
    "two time columns": (
        lines("{0},{1},{2},1500000000", "src,dst,time,timestamp\n"),
        "--time could be time or timestamp",
    ),
    "two unnamed time columns": (lines("{0},{1},{2},1500000000"), "--time"),
    "no evident time column": ("1 2 3 4\n2 3 4 5\n", "--time"),
    "time first or a long id": (lines("{2},5,6"), "--time"),
    "unknown names": (lines("{},{},{}", "von,an,time\n"), "--src could be von or an"),
    "konect without times": ("% sym weighted\n1 2 5\n2 3 1\n", "KONECT network without times"),
    "numbered header": ("0,1,2\n" + BODY, "--no-header"),
    "rounded id": (CLEAN + f"1.23457E+15,b,{T}\n", "line 6: .* spreadsheet"),
    "spreadsheet error": ("1,2,3\n#N/A,2,4\n2,3,5\n", "line 2: '#N/A' .* spreadsheet's error"),
    "missing key": (JSONL + '{"src": "a", "t": 1600000002}\n', "line 5: an empty cell in column 'dst'"),
    "repeated key": (JSONL + '{"src": "a", "src": "b"}\n', "line 5: .* twice"),
    "cut json array": (f"[{JSONL.strip().replace(chr(10), ',')}", "object 5: the JSON array is cut short"),
    "fenced json array": ('```json\n[{"src": 1}]\n```\n', "line 1: .* code fence"),
    "empty": ("", "no rows"),
    "workbook": (b"PK\x03\x04rest", "workbook that is cut short"),
    "binary": (bytes(range(256)), "zero byte"),
    "long line": (CLEAN + "a" * (files.MAX_LINE_CHARACTERS + 1), "line 6: longer than the limit"),
    "many columns": ("1," * 10_001, "the limit is 10,000"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_faults_are_named(read, name):
    content, message = REFUSED[name]
    with pytest.raises(DataError, match=message):
        read(content)


def test_line_numbers_hold_across_blocks_and_quoted_line_breaks(read, small_blocks):
    with pytest.raises(DataError, match="line 18: 'x'"):
        read(SAME["line breaks in a cell"] + "a,b,c,x\n")


def test_flags_settle_what_was_refused(read):
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").rows == ROWS
    assert read(REFUSED["unknown names"][0], src="VON", dst=2).rows == ROWS
    assert read(REFUSED["two time columns"][0], time="time").rows == ROWS
    assert read("1 2 3 4\n2 3 4 5\n", time="4").rows == [("1", "2", 4), ("2", "3", 5)]
    assert read(CLEAN.replace(",", ":"), delimiter=":").rows == ROWS
    assert read("7,8,9\n" + BODY, header=True, src=1, dst=2, time=3).rows == ROWS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"src": "sender"}, "no such column.*'src', 'dst', 'time'"),
        ({"src": 0}, "count from 1"),
        ({"src": 1, "dst": 1}, "different columns"),
        ({"features": "src"}, "used twice"),
        ({"encoding": "hex"}, "--encoding"),
        ({"delimiter": "ab"}, "--delimiter"),
        ({"time_format": "hours"}, "--time-format"),
        ({"time_format": "%Q"}, "--time-format"),
    ],
)
def test_mistaken_flags(read, options, message):
    with pytest.raises(UserError, match=message):
        read(CLEAN, **options)


def test_everything_skipped_is_reported(read):
    found = read("Report\n" + lines("{},{},{},1", "src,dst,time,weight\n# note\n\n"))
    assert all(part in found.notes for part in ("1 empty", "not used: 'weight'"))
    title, comment = found.stream.left_out
    assert "line 1 ('Report'): a title" in title and "line 3: a comment" in comment


def test_ids_that_begin_with_a_comment_mark_are_kept(read):
    found = read(CLEAN + f"#python,ann,{T}\n# ann,bob,{T}\n")
    assert found.rows == [*ROWS, ("#python", "ann", T)]
    assert read("#a b 1\n#c d 2\n").rows == [("#a", "b", 1), ("#c", "d", 2)]
    assert read("1,2,3\n#4,5,6\n7,8,9\n").t == [3, 9]


def test_ids_that_look_like_column_names_are_not_a_header(read):
    assert read("user1,user2,5\nuser2,user3,6\n").t == [5, 6]
    assert read("u,v,5\nv,u,6\n").t == [5, 6]


def test_ids_written_as_floats_meet_their_integers(read):
    found = read("1,2.0,5\n2,1.000000000000000000e+00,6\n")
    assert found.rows == [("1", "2", 5), ("2", "1", 6)] and "7.0" in found.notes
    assert read("1;1.000;5\n").rows == [("1", "1.000", 5)]
    assert read("1.0,a,5\n1.1,a,6\n1,a,7\n").rows == [("1.0", "a", 5), ("1.1", "a", 6), ("1", "a", 7)]


def test_a_word_among_numeric_ids_is_kept_and_reported(read):
    found = read("1,2,3\nNaN,2,4\n2,3,5\n")
    assert found.rows[1] == ("NaN", "2", 4) and "line 2: 'NaN'" in found.notes


def test_long_json_ids_keep_every_digit(read):
    assert read(f'{{"src": {2**70}, "dst": {2**60 + 1}, "t": 1}}').rows == [(str(2**70), str(2**60 + 1), 1)]


def test_bipartite_by_flag_or_header(read):
    assert not read(CLEAN).stream.bipartite
    assert read(CLEAN, bipartite=True).stream.bipartite
    assert read("% bip unweighted\n1 1 1 5\n").stream.bipartite
    assert read("userId,movieId,rating,timestamp\n1,1,4.5,5\n").stream.bipartite
    assert not read("user,item,time\n1,1,5\n", bipartite=False).stream.bipartite


def test_a_file_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(files, "FREE_BYTES", 1000)
    with pytest.raises(DataError, match="unpacks to over"):
        read(bz2.compress(b"1,2,3\n" * 50_000))


def test_paths_that_are_not_files(read, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, message in (
        (tmp_path, "no file to read"),
        (tmp_path / "no", "not exist"),
        (tmp_path / "pipe", "pipe or"),
    ):
        with pytest.raises(DataError, match=message):
            read(path)


def test_flags_import_nothing_heavy_and_mirror_the_options(pytestconfig):
    script = (
        "import argparse, sys; from data_prep.edgelist import flags; parser = argparse.ArgumentParser();"
        "flags.add_arguments(parser); parser.format_help();"
        "assert not {'numpy', 'pyarrow', 'pandas', 'torch'} & set(sys.modules);"
        "print(flags.options_from(parser.parse_args('--no-header --features a b --delimiter tab'.split())))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=pytestconfig.rootpath)
    assert printed.strip() == repr(ReadOptions(header=False, features=["a", "b"], delimiter="\t"))
