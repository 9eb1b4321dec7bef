"""Edge and node features: from columns, JODIE's and DyGLib's files, and a file of nodes."""

import numpy as np
import pytest

from tncn_dist.errors import DataError

EDGES = "src,dst,time\na,b,1\nb,c,2\n"
JODIE = "user_id,item_id,timestamp,state_label,comma_separated_list_of_features\n"
JODIE += "0,0,0.0,0,.5,-1\n1,0,36.0,1,2,3e2\n"
DYGLIB = ",u,i,ts,label,idx\n0,1,3,0.0,0,2\n1,2,3,36.0,0,1\n"


def rows_by_id(found):
    (nodes,) = found.stream.node_tables
    return dict(zip(nodes.ids.to_pylist(), nodes.rows.tolist(), strict=True))


def table(values, delimiter="\t"):
    return ("src|dst|time|w\n" + "".join(f"a|b|{t}|{v}\n" for t, v in enumerate(values))).replace(
        "|", delimiter
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table(["1.5", "-2", "1e3"]), [1.5, -2, 1000]),
        (table(["1,5", "\u22122", "1.000,25"], ";"), [1.5, -2, 1000.25]),
        (table(['"1,5"', '"1,250"'], ","), [1.5, 1.25]),
        (table(["1,234.5", "1,250"]), [1234.5, 1250]),
        (table(["1 234,5"]), [1234.5]),
        (table(["1.250"]), [1.25]),
        (table(["1.250", "0.5"], ";"), [1.25, 0.5]),
        (table(["TRUE", "false"]), [1, 0]),
        (table(["$1,250.50", "-$2", "$-3", "($4.25)", "US$ 5", "6.00-"]), [1250.5, -2, -3, -4.25, 5, -6]),
        (table(["1.250,50 \u20ac", "2,00\u00a0EUR", "EUR 3"], ";"), [1250.5, 2, 3]),
        (table(["50%", "12.5 %", "\uff12\uff19"]), [0.5, 0.125, 29]),
    ],
)
def test_numbers_in_any_spelling(read, content, expected):
    assert read(content, features=["w"]).features == [[value] for value in expected]


@pytest.mark.parametrize("value", ["inf", "1e39", "5 kg", "$", "$1,5", "1,5"])
def test_bad_features_name_their_line(read, value):
    with pytest.raises(DataError, match=r"line 4: .* column 'w'"):
        read(table(["0.5", "1.5", value, "2.5"]), features=["w"], decimal=".")


@pytest.mark.parametrize("content", [table(["1,250"]), table(["1.250"], ";")])
def test_a_mark_that_may_part_thousands_is_not_guessed(read, content):
    with pytest.raises(DataError, match="--decimal"):
        read(content, features=["w"])
    assert {read(content, features="w", decimal=mark).features[0][0] for mark in ".,"} == {1.25, 1250}


def test_columns_are_features_only_when_named(read):
    content = "src,dst,time,a,b\nx,y,1,2,3\n"
    assert read(content).features is None
    assert read(content, features=["b", 4]).features == read(content, features=["b,a"]).features == [[3, 2]]


def test_a_padded_list_as_numpy_prints_it(read):
    assert read(table(["[" + "  1" * 60 + "  2.5]"]), features="w").features == [[1] * 60 + [2.5]]


def test_json_lists(read):
    content = '{"src": 1, "dst": 2, "t": 3, "features": [1, 2.5]}\n'
    assert read(content).features == [[1, 2.5]]
    with pytest.raises(DataError, match=r"line 2: .* 2 numbers"):
        read(content + content.replace("1, 2.5", "1"))
    with pytest.raises(DataError, match="line 2"):
        read(content + content.replace("2.5", "null"))


def test_jodie(read):
    found = read(JODIE)
    assert found.rows == [("0", "0", 0), ("1", "0", 36)]
    assert found.features == [[0.5, -1], [2, 300]] and found.stream.bipartite
    assert read(JODIE, features=[]).features is None


def test_dyglib_features_follow_idx_and_node_ids(read, write, tmp_path):
    path = write(DYGLIB, "ml_toy.csv")
    assert read(path).features is None
    np.save(tmp_path / "ml_toy.npy", [[0, 0], [1, 2], [3, 4]])
    np.save(tmp_path / "ml_toy_node.npy", [[0], [10], [20], [30]])
    found = read(path)
    assert found.rows == [("1", "3", 0), ("2", "3", 36)] and not found.stream.bipartite
    assert found.features == [[3, 4], [1, 2]]
    assert rows_by_id(found) == {"1": [10], "2": [20], "3": [30]}
    np.save(tmp_path / "ml_toy_node.npy", np.zeros((4, 172)))
    assert not read(path).stream.node_tables


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((2, 2)), "line 2: .* not a row"),
        ([0, np.nan, 1], "row 1 .* NaN"),
        ([{}, {}, {}], "not a matrix"),
    ],
)
def test_bad_dyglib_matrices(read, write, tmp_path, matrix, message):
    np.save(tmp_path / "ml_toy.npy", matrix)
    with pytest.raises(DataError, match=message):
        read(write(DYGLIB, "ml_toy.csv"))


@pytest.mark.parametrize(
    "content",
    [
        "id,x,y\n007,1,2.5\nNA,3,4\n",
        "name,x,y\n007,1,2.5\nNA,3,4\n",
        "x;Node;y\n1;007;2,5\n3;NA;4\n",
        "007 1 2.5\nNA 3 4\n",
        '{"id": "007", "v": [1, 2.5]}\n{"id": "NA", "v": [3, 4]}\n',
    ],
)
def test_node_features(read, write, content):
    assert rows_by_id(read(EDGES, node_features=write(content, "nodes"))) == {"007": [1, 2.5], "NA": [3, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x\na,1\nb,2\na,3\n", "line 4: 'a'"),
        ("id,x\na,1\nb,red\n", "line 3: 'red'"),
        ("id\na\n", "numbers"),
    ],
)
def test_bad_node_features(read, write, content, message):
    with pytest.raises(DataError, match=message):
        read(EDGES, node_features=write(content, "nodes"))


@pytest.mark.parametrize("cell", ["1.5,2,-3e2", "[1.5, 2, -3e2]", "1.5 2 -300", "{1.5,2,-300}", "1.5;2;-300"])
def test_a_list_in_a_cell(read, cell):
    assert read(table([cell] * 2), features="w").features == [[1.5, 2, -300]] * 2
    with pytest.raises(DataError, match=r"line 4: .* 3 numbers"):
        read(table([cell, cell, "1"]), features="w")
