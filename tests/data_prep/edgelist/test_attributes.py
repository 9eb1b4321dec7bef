"""Categories, tags, amounts and gaps become features by what the training split holds, and no more."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from data_prep.__main__ import main
from data_prep.edgelist.model_input import read_events
from data_prep.edgelist.options import ReadOptions
from data_prep.prepare import prepare
from tests.data_prep.support import read_shards
from tncn_dist.errors import DataError, UserError

pytestmark = pytest.mark.filterwarnings("ignore::tncn_dist.errors.InputWarning")
INPUTS = Path(__file__).parents[1] / "inputs"
SHOP, USERS, ITEMS = (
    INPUTS / f"shop-{name}.csv" for name in ("for-features", "user-features", "item-features")
)


@pytest.fixture
def shards(tmp_path):
    def shards(source, out="out", **options):
        return read_shards(prepare(source, tmp_path / out, overwrite=True, **options)[1].uri)

    return shards


def events(**attributes):
    """Of 100 events, the first 70 are for training."""
    count = np.arange(len(next(iter(attributes.values()))))
    return pd.DataFrame({"src": count % 7, "dst": count % 11, "time": count, **attributes})


def test_payments_with_gaps_signs_and_a_kind(shards):
    path = INPUTS / "amount-gaps-and-signs.csv"
    found, frame = shards(path, features=["with_gaps", "with_sign", "kind"]), pd.read_csv(path)
    expected = [
        frame.with_gaps.fillna(frame.with_gaps[: found.manifest.train_end].mean()),
        frame.with_gaps.isna(),
        frame.with_sign.str.lstrip("$").astype(float),
        *(frame.kind == kind for kind in ("card", "cash", "wire")),
    ]
    np.testing.assert_allclose(found.features, np.array(expected, float).T, rtol=1e-6)
    assert (found.manifest.num_events, found.manifest.num_nodes, found.manifest.format_version) == (
        120,
        15,
        3,
    )
    assert not found.manifest.summary["warnings"]


def test_later_events_do_not_change_the_encoding_or_the_training_features(shards):
    rng = np.random.default_rng(0)
    frame = events(
        w=rng.normal(size=100), kind=rng.choice(list("abc"), 100), many=[f"m{i % 50}" for i in range(100)]
    )
    other = frame.copy()
    other.loc[70:, "w"], other.loc[70:, "kind"], other.loc[70:, "many"] = [np.nan, 1e6] * 15, "new", "m49"
    frame.loc[99, "w"] = np.nan
    one, two = (shards(some[::-1], features=["w", "kind", "many"]) for some in (frame, other))
    assert one.manifest.source["features"] == two.manifest.source["features"]
    np.testing.assert_array_equal(one.features[:70], two.features[:70])
    np.testing.assert_allclose(two.features[70, :4], [frame.w[:70].mean(), 0, 0, 0], rtol=1e-5)


SETS = [["a"], ["a", "b"], [], ["c", "b", "a"], ["c"]] * 20
NUMBERED = [[{"a": 3, "b": 47, "c": 520}[tag] for tag in tags] for tags in SETS]


@pytest.mark.parametrize(
    "cells",
    [
        *([mark.join(tags) for tags in SETS] for mark in ("|", "; ", ",")),
        *([mark.join(map(str, tags)) for tags in NUMBERED] for mark in " ,|"),
        *(list(map(str, sets)) for sets in (SETS, NUMBERED)),
        SETS,
        NUMBERED,
    ],
)
def test_sets_of_tags(shards, write, cells):
    frame = events(tags=cells)
    for source in (frame, write(frame.to_json(orient="records", lines=True))):
        assert shards(source, features="tags").features.tolist() == [
            [tag in own for tag in "abc"] for own in SETS
        ]


def test_numbers_are_categories_only_if_declared(shards):
    frame = events(kind=[7, 3, 3, 10] * 25, pair=["1 2", "2 3"] * 50)
    assert shards(frame, features=["kind", "pair"]).features[:2].tolist() == [[7, 1, 2], [3, 2, 3]]
    for options in ({"features": ["kind", "pair"]}, {}):
        found = shards(frame, categories=["kind", "pair"], **options)
        assert found.features[:2].tolist() == [[0, 0, 1, 1, 1, 0], [0, 1, 0, 0, 1, 1]]
    with pytest.raises(UserError, match=r"--categories knd: .* no such column"):
        shards(frame, categories="knd")
    with pytest.raises(DataError, match=r"row 4: 'x1' .* --categories kind"):
        shards(events(kind=["1", "2", "3", "x1"] * 25), features="kind")


def test_one_category_however_it_was_typed(shards):
    kinds = ["cash", "CASH", "Cash.", "\uff43\uff41\uff53\uff48", "card"]
    assert shards(events(kind=kinds * 20), features="kind").features[:5].tolist() == [[0, 1]] * 4 + [[1, 0]]


def test_thousands_of_categories_stay_apart_in_few_features(shards):
    kinds = np.random.default_rng(0).integers(3000, size=8000)
    kinds[::4] = 5
    found = shards(events(kind=kinds), categories="kind", negatives=1)
    assert found.manifest.edge_dim == 32 and len(str(found.manifest.source)) < 2000
    vectors = {(kind, row.tobytes()) for kind, row in zip(kinds, found.features, strict=True)}
    assert len(vectors) == len(set(kinds))  # Equal categories have equal features.
    assert len({row for _, row in vectors}) > 0.95 * len(vectors)
    np.testing.assert_allclose(np.linalg.norm(found.features, axis=1), 1, rtol=1e-6)
    assert (found.features[:, found.features[0].argmax()] == 1).tolist() == (kinds == 5).tolist()


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        ([f"{i % 40} kg" for i in range(100)], "--categories w confirms"),
        (["$1.50", "2.50 \u20ac"] * 50, "in $ and \u20ac"),
    ],
)
def test_units_that_would_be_misread_are_warned_of(shards, cells, warning):
    assert warning in " ".join(shards(events(w=cells), features="w").manifest.summary["warnings"])


def test_newer_events_are_encoded_as_the_stored_ones(shards, write):
    frame = events(
        w=["$1.50", "", "$2.50", "$2"] * 25, kind=[1, 2] * 50, tags=["a|b", "b"] * 50, v=["[1, 2]", ""] * 50
    )
    found = shards(write(frame.to_csv(index=False)), features=["w", "kind", "tags", "v"], categories="kind")
    for source in (frame, *(write(frame[i : i + 1].to_csv(index=False), f"{i}.csv") for i in range(2))):
        table = read_events(source, found.manifest)
        assert table["features"].to_pylist() == found.features[table["t"].to_numpy()].tolist()
    newer = pa.table(
        {
            "src": [1],
            "dst": [2],
            "time": [200],
            "tags": [["new", "a"]],
            "kind": [2.0],
            "w": [4],
            "v": [[5, 6]],
        }
    )
    assert read_events(newer, found.manifest)["features"].to_pylist() == [[4, 0, 0, 1, 1, 0, 5, 6, 0]]
    with pytest.raises(DataError, match="made from 4 column"):
        read_events(newer, found.manifest, ReadOptions(features="w"))
    with pytest.raises(DataError, match="in that order"):
        read_events(newer, found.manifest, ReadOptions(features=["w", "tags", "kind", "v"]))


def test_a_gap_in_newer_numbers_gets_the_training_mean(shards, write):
    manifest = shards(events(w=np.arange(100.0)), features="w").manifest
    assert manifest.format_version == 1
    assert read_events(write("src,dst,time,w\n1,2,200,\n"), manifest)["features"].to_pylist() == [[34.5]]


def by_side(found):
    first, rows = found.manifest.num_sources, list(zip(found.ids, found.node_features.tolist(), strict=True))
    return dict(rows[:first]), dict(rows[first:])


def test_each_side_has_its_own_table_and_rows_without_events_are_nodes(shards, tmp_path, capsys):
    flags = ["--source-features", str(USERS), "--destination-features", str(ITEMS)]
    assert main(["--input", str(SHOP), "--out", str(tmp_path / "both"), *flags]) == 0
    assert "50 (20 sources, 30 destinations), and 2 more" in capsys.readouterr().out
    found, bare = read_shards(tmp_path / "both"), shards(SHOP)
    users, items = by_side(found)
    assert users == {str(n): [20 + n, 0, 0] for n in range(1, 21)}
    assert items == {str(n): [0, n % 4, np.float32(n / 10)] for n in range(1, 33)}
    assert found.negatives == bare.negatives and found.dst.tolist() == bare.dst.tolist()
    assert by_side(shards(SHOP, destination_features=ITEMS, destination_columns="f1"))[1]["7"] == [3]


def test_sources_without_events_move_no_event_to_another_node(shards):
    users = pd.DataFrame({"user_id": range(25, 0, -1), "age": range(25)})
    found, bare = shards(SHOP, source_features=users), shards(SHOP)
    assert found.manifest.num_sources == 25
    for pick in (lambda one: one.src, lambda one: one.dst, lambda one: np.concatenate(one.negatives)):
        assert np.take(found.ids, pick(found)).tolist() == np.take(bare.ids, pick(bare)).tolist()


def test_one_table_for_two_sides_is_warned_of_and_a_second_is_refused(shards, tmp_path, capsys):
    summary = shards(SHOP, node_features=ITEMS).manifest.summary
    assert "--destination-features" in summary["warnings"][0] and "2 row(s)" in summary["left_out"][0]
    with pytest.raises(SystemExit):
        main(
            [
                "--input",
                str(SHOP),
                "--out",
                str(tmp_path / "a"),
                *(f"--node-features={f}" for f in (ITEMS, USERS)),
            ]
        )
    assert "given twice: --source-features" in capsys.readouterr().err


def test_a_catalogue_is_encoded_by_the_items_of_the_training_split(shards, write):
    frame = pd.DataFrame(
        {"who": np.arange(100) % 7, "what": [f"p{i % 40}" for i in range(70)] + ["late", "bare"] * 15}
    )
    rows = [f"Title {i},{'toy' if i % 2 else 'toy|book'},p{i},{10 * (i % 2)}\n" for i in range(40)]
    catalogue = write("name,genres,sku,price\n" + "".join(rows) + "Last,film,late,900\nUnsold,book,idle,\n")
    found = shards(frame.assign(time=range(100)), src="who", dst="what", destination_features=catalogue)
    items = by_side(found)[1]
    expected = {"p0": [1, 1, 0], "p1": [0, 1, 10], "late": [0, 0, 900], "idle": [1, 0, 5], "bare": [0, 0, 5]}
    assert {name: items[name] for name in expected} == expected
    assert "'name' of" in found.manifest.summary["left_out"][0]


@pytest.mark.parametrize("row", ["{0},{1}", "{0}::Film no{0} (1999)::{1}", "{0}\tFilm, no {0}\t{1}"])
def test_marks_in_tags_and_titles_are_not_taken_for_the_delimiter(shards, write, row):
    rows = (row.format(n, "a|b" if n % 4 else "b") + "\n" for n in range(1, 33))
    items = by_side(shards(SHOP, destination_features=write("".join(rows))))[1]
    assert (items["3"], items["4"]) == ([1, 1], [0, 1])


def test_thousands_of_brands_are_no_names(shards):
    rng = np.random.default_rng(0)
    brands, tags = rng.integers(5000, size=2000), rng.integers(5000, size=(2000, 5))
    items = pd.DataFrame(
        {
            "id": range(2000),
            "brand": [f"b{n}" for n in brands],
            "tags": ["|".join(f"t{n}" for n in own) for own in tags],
        }
    )
    summary = shards(events(brand=items.brand), features="brand", destination_features=items).manifest.summary
    assert not summary["left_out"] and not summary["warnings"]


def test_a_matrix_or_a_table_of_words_serves_one_side(shards, write):
    np.save(buffer := io.BytesIO(), np.arange(21.0))
    words = write(
        "number,colour\n" + "".join(f"{n},{('red', 'blue')[n % 2]}\n" for n in range(1, 31)), "items"
    )
    users, items = by_side(shards(SHOP, source_features=write(buffer.getvalue()), destination_features=words))
    assert (users["7"], items["7"], len(items)) == ([7, 0, 0], [0, 1, 0], 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_columns": "age"}, "goes with --source-features"),
        ({"source_features": USERS, "source_columns": "height"}, "no such column"),
        ({"source_features": USERS, "source_columns": "user_id"}, "holds the ids"),
        (
            {"source_features": pd.DataFrame({"id": ["x"], "age": [1]})},
            "no id of the frame, such as 'x', is a source",
        ),
        ({"features_like": INPUTS}, "neither shards nor a run"),
    ],
)
def test_mistakes(shards, options, message):
    with pytest.raises(UserError, match=message):
        shards(SHOP, **options)


def test_features_like_keeps_the_encoding_of_other_shards(shards, tmp_path):
    kinds = ["b", "c"] * 50 + ["a", "c"] * 50
    items = pd.DataFrame({"id": range(12), "size": list("xyz") * 4})
    first = shards(events(kind=kinds[:100]), "first", features="kind", destination_features=items[:5])
    longer = shards(events(kind=kinds), features_like=tmp_path / "first", destination_features=items)
    assert longer.features[98:102].tolist() == [[1, 0], [0, 1], [0, 0], [0, 1]]
    assert all(
        longer.manifest.source[key] == first.manifest.source[key] for key in ("features", "node_tables")
    )
    assert by_side(longer)[1]["10"] == [0, 1, 0]
    shorter = shards(events(kind=kinds[:80]), features_like=tmp_path / "first", destination_features=items)
    assert not longer.manifest.summary["warnings"] and "flatter" in shorter.manifest.summary["warnings"][0]
    with pytest.raises(UserError, match="--destination-features: give it too"):
        shards(events(kind=kinds), features_like=tmp_path / "first")
