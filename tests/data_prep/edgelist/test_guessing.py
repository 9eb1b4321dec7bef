"""Columns and sides are guessed rightly, or the user is told which flag settles them.

TNCN_GUESS_ROUNDS sets the number of random streams; `pytest -s` prints the share of each outcome.
"""

import os
import random
import shlex
from collections import Counter

import pytest

from data_prep.__main__ import main
from data_prep.edgelist.model_input import read_events
from data_prep.prepare import prepare
from tests.data_prep.edgelist import lookalikes
from tests.data_prep.edgelist.lookalikes import LAYOUTS
from tncn_dist.data.shards import Shards
from tncn_dist.errors import UserError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
ROUNDS = int(os.environ.get("TNCN_GUESS_ROUNDS", "60"))


def prepared(path, **options):
    """The events as (source, destination, seconds since the first), and the manifest."""
    manifest, folder = prepare(path, path.parent / "out", overwrite=True, negatives=1, **options)
    shards = Shards(folder.uri)
    events, ids = next(shards.events(range(manifest.num_events), 10**6)), shards.nodes()["id"].to_pylist()
    return sorted(
        (ids[u], ids[v], t) for u, v, t in zip(events.src, events.dst, events.t, strict=True)
    ), manifest


def shape(rows):
    """Equal for events that differ only in the names of their nodes. No two events share a time."""
    numbers = {}
    ordered = sorted(rows, key=lambda row: row[2])
    return [
        (*(numbers.setdefault(node, len(numbers)) for node in (u, v)), t - ordered[0][2])
        for u, v, t in ordered
    ]


def with_sides(rows, are_two):
    return [(u, (v, "other side") if are_two else v, t) for u, v, t in rows]


@pytest.mark.parametrize("name", LAYOUTS)
def test_public_layouts(write, name):
    layout = LAYOUTS[name]
    text, rows = lookalikes.text_of(layout)
    try:
        found, manifest = prepared(write(text))
        said = " ".join(manifest.summary["warnings"])
    except UserError as error:
        said = str(error)
    if layout.flags:
        assert all(flag in said for flag in layout.flags.split())
        return
    assert not said
    assert (manifest.num_sources is not None) == (layout.graph == "two")
    start = min(t for _, _, t in rows) // layout.step

    def number(node):
        return int(node, 16) if node.startswith("0x") else int("".join(filter(str.isdigit, node)))

    expected = sorted((u, v, (t // layout.step - start) * layout.step) for u, v, t in rows)
    assert sorted((number(u), number(v), t) for u, v, t in found) == expected


NAMES = {
    "one": [
        "src dst",
        "from to",
        "sender_id receiver_id",
        "start_station end_station",
        "user friend",
        "von an",
    ],
    "two": ["user item", "userID artistID", "customer shop", "src dst", "user_id gadget_id", "wer was"],
}
EXTRAS = {
    "r": "rating",
    "bit": "label",
    "signed": "delta",
    "k": "count",
    "x": "lat",
    "y": "amount",
    "n": "row",
}


def random_stream(rng):
    """A file, its events, whether it has two sides, and the flags that say all of that."""
    graph, order = rng.choice(["one", "two"]), rng.choice(["time", "time", "none", "source"])
    rows = lookalikes.events(
        rng,
        graph,
        rng.choice([100, 200, 600]),
        rng.choice([15, 40, 200]),
        order,
        *(rng.random() < 0.3 for _ in range(2)),
    )
    prefixes = rng.choice([("", ""), ("", ""), ("n", "n") if graph == "one" else ("u", "p")])
    time = rng.choice(["{t}", "{t}", "{ticks}", "{d:%Y-%m-%dT%H:%M:%S}"])
    heads = [*rng.choice(NAMES[graph]).split(), rng.choice(["time", "timestamp", "booked"])]
    columns = list(zip(heads, [prefixes[0] + "{u}", prefixes[1] + "{v}", time], strict=True))
    for place, key in enumerate(rng.sample(list(EXTRAS), rng.randint(0, 3))):
        columns.append((rng.choice([EXTRAS[key], f"f{place}"]), f"{{{key}}}"))
    places = rng.sample(range(len(columns)), len(columns))
    heads, cells = zip(*(columns[place] for place in places), strict=True)
    has_header, mark = rng.random() < 0.5, rng.choice(", \t")
    lines = [
        mark.join(cells).format(**lookalikes.fields(rng, number, *row)) for number, row in enumerate(rows)
    ]
    flags = {role: places.index(place) + 1 for place, role in enumerate(("src", "dst", "time"))}
    text = "\n".join([mark.join(heads)] * has_header + lines)
    return text, with_sides(rows, graph == "two"), flags | {"bipartite": graph == "two"}


def outcome(path, rows, flags):
    try:
        found, manifest = prepared(path)
    except UserError as error:
        assert any(f"--{flag}" in str(error) for flag in flags), error
        return "refused"
    layout, are_two = manifest.source["layout"], manifest.num_sources is not None
    wrong = [role for role in ("src", "dst", "time") if layout[role] != [flags[role] - 1]]
    warnings, notes = (" ".join(manifest.summary[kind]) for kind in ("warnings", "notes"))
    if not wrong and are_two == flags["bipartite"]:
        assert shape(with_sides(found, are_two)) == shape(rows)
        return "right, with a warning" if warnings else "right"
    # Without a header, nothing tells a source from a destination.
    is_reversed = (layout["src"], layout["dst"]) == ([flags["dst"] - 1], [flags["src"] - 1])
    if is_reversed and not layout["names"] and "--src and --dst" in notes + warnings:
        if are_two == flags["bipartite"] and "time" not in wrong:
            return "reversed, with a note"
        wrong = [role for role in wrong if role == "time"]
    settling = [f"--{role}" for role in wrong] or ["--bipartite"]
    if any(flag in warnings for flag in settling):
        return "wrong, with a warning"
    return "wrong, with a note" if any(flag in notes for flag in settling) else "wrong in silence"


def test_no_stream_is_misread_in_silence(write):
    outcomes = {}
    for seed in range(ROUNDS):
        text, rows, flags = random_stream(random.Random(seed))
        path = write(text)
        outcomes[seed] = outcome(path, rows, flags)
        if outcomes[seed] != "right":
            found, manifest = prepared(path, **flags)
            assert shape(with_sides(found, flags["bipartite"])) == shape(rows), seed
            assert not manifest.summary["warnings"], seed
    counts = Counter(outcomes.values())
    print(*(f"\n{count / ROUNDS:6.1%} {name}" for name, count in counts.most_common()))
    assert [
        seed for seed, name in outcomes.items() if name in ("wrong in silence", "wrong, with a note")
    ] == []
    assert counts["right"] > counts["refused"]


def test_one_message_shows_the_columns_and_every_candidate_works(write, capsys, tmp_path):
    rows = lookalikes.events(random.Random(0), "one", 60)
    lines = (f"{u},{v},{t % 977},{t % 7919},10.0.{u}.1,1.5\n" for u, v, t in rows)
    given = [
        "--input",
        str(write("it's,$(an),eins,zwei,drei,w\n" + "".join(lines))),
        "--out",
        str(tmp_path / "out"),
    ]
    assert main([*given, "--features", "w"]) == 2
    message = capsys.readouterr().err
    assert "--src, --dst, --time" in message and "tncn prepare" not in message
    sources = list(dict.fromkeys(u for u, _, _ in rows))
    expected = ["1", '"it\'s"', str(len(sources)), *(f"'{u}'," for u in sources[:2]), f"'{sources[2]}'"]
    assert expected in [line.split() for line in message.splitlines()]
    offered = shlex.split(next(line for line in message.splitlines() if line.startswith("--time could")))[
        3::2
    ]
    assert sorted(offered) == ["1", "2", "eins", "zwei"]  # The addresses look like numbers, and are none.
    for time in offered:
        nodes = [column for column in ("1", "2", "5") if column != time]
        assert main([*given, "--overwrite", "--time", time, "--src", nodes[0], "--dst", nodes[1]]) == 0


def test_skipping_is_not_advised_where_it_would_be_refused(read):
    with pytest.raises(UserError, match="line 2") as caught:
        read("src,dst,time\n" + "a,b,soon\n" * 20)
    assert "--skip-bad-rows" not in str(caught.value)


@pytest.mark.parametrize(
    ("header", "row", "options", "columns"),
    [
        ("", "0704.{u:04},0704.{v:04},{r},{t}", {}, [0, 1, 3]),
        ("", "{u},{v}.5,{k},{t}", {}, [0, 1, 3]),
        ("", "{u},{n},{k},{t}", {}, [0, 1, 3]),
        ("", "{u},{v},{t},{y}", {"features": [3]}, [0, 1, 2]),
        ("json\tsrc\tdst\ttime", '{{"a": {k}}}\t{u}\t{v}\t{t}', {}, [1, 2, 3]),
        ("src,dst,time,born", "{u},{v},{d:%Y#%j},2001-01-01", {"time_format": "%Y#%j"}, [0, 1, 2]),
        ("src,dst,year,month,dom,sold", "{u},{v},{d.year},{d.month},{d.day},{d}", {}, [0, 1, 5]),
        ("product,item,time", "{u},{v},{t}", {"src": 1}, [0, 1, 2]),
    ],
)
def test_odd_but_sound_files_keep_the_usual_reading(read, header, row, options, columns):
    stream = read(lookalikes.text_of(lookalikes.Layout(header, row))[0], **options).stream
    assert [stream.source["layout"][role] for role in ("src", "dst", "time")] == [[i] for i in columns]
    assert not stream.bipartite


@pytest.mark.parametrize("header", ["", "year,month,day,src,dst"])
def test_newer_events_have_their_time_in_the_same_columns(write, header):
    text, _ = lookalikes.text_of(lookalikes.Layout(header, "{d.year},{d.month},{d.day},a{u},a{v}"))
    manifest = prepared(write(text))[1]
    assert read_events(write("2021,3,4,a1,a2"), manifest)["t"].to_pylist() == [1614816000]


def test_names_of_two_kinds_are_doubted_where_pairs_are_answered(write):
    rows = lookalikes.events(random.Random(0), "one", nodes=200)
    path = write("user,page,time\n" + "".join(f"{u},{v},{t}\n" for u, v, t in rows))
    assert "--no-bipartite" in prepared(path)[1].summary["warnings"][0]


@pytest.mark.parametrize(
    ("header", "cells", "columns"),
    [
        ("year,month,day,hour,minute", "2021,3,4,0,6", None),
        ("Day,Month,Year,time", "4,Mar,2021,00:06", None),
        ("a,b,c,d,e", "2021.0,3.0,4.0,0.0,6.0", ["a", "b", "c", "d", "e"]),
        ("day,month,year,dep", "4,3,2021,6", None),
        ("year,month,day,dep", "2021,3,4,0006", ["year,month,day,dep"]),
        ("date,dep", "2021-03-04,00:06", ["date", "dep"]),
        ("date,hour,min", "20210304,0,6", ["date", "hour", "min"]),
    ],
)
def test_a_time_in_several_columns(read, header, cells, columns):
    found = read(f"src,dst,{header}\nx,y,{cells}\n", time=columns)
    assert found.t == [1614816000 if header.startswith("day,") else 1614816360]
