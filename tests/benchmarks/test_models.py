import numpy as np
import pytest

from benchmarks import models, next_link, streams
from tests.support import random_events
from tncn_dist import UserError
from tncn_dist.data.shards import Shards


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Made-up events in the forms of three of the public files."""
    folder, events = tmp_path_factory.mktemp("downloads"), random_events(0, 700, 90)
    rows = np.stack([events.src, events.dst, events.t], 1)
    np.savetxt(folder / "CollegeMsg.txt.gz", rows[::-1], "%d")
    np.savetxt(folder / "ml_enron.csv", rows, "%d", ",", header="u,i,ts", comments="")
    np.savetxt(folder / "wikipedia.csv", np.c_[rows, rows], "%.1f", ",", header="user,item,time,label,rest")
    streams.main(["--downloads", str(folder), "--out", str(folder / "streams")])
    return folder / "streams"


@pytest.mark.parametrize("name", ["college", "enron", "wikipedia"])
def test_negatives_follow_tgbs_rule(built, name):
    shards = Shards(built / name)
    (train,), (test,) = (shards.events(shards.manifest.split(split), 1000) for split in ("train", "test"))
    (negatives,) = shards.negatives(shards.manifest.split("test"), 1000)
    for src, t, drawn in zip(test.src, test.t, negatives.to_pylist(), strict=True):
        true, past = set(test.dst[(test.src == src) & (test.t == t)]), set(train.dst[train.src == src])
        assert len(set(drawn)) == 20 and not true & set(drawn)
        assert len(past & set(drawn)) == min(10, len(past - true))


def test_a_folder_without_the_files_is_refused(tmp_path):
    with pytest.raises(UserError, match="none of the files"):
        streams.main(["--downloads", str(tmp_path), "--out", str(tmp_path)])


@pytest.mark.slow
@pytest.mark.sample
def test_the_table_has_a_row_for_every_model(built, tmp_path, capsys):
    models.main(["--streams", str(built), "--out", str(tmp_path)])
    _, _, *rows = (line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines())
    assert [row[0].strip() for row in rows] == [*models.RULES, *models.TRAINED]
    assert all(0 < float(row[column]) <= 1 for row in rows for column in (1, 4))


def test_the_next_link_table_has_the_rule_and_the_model_for_each_stream(built, capsys):
    next_link.main(["--downloads", str(built.parent), "--streams", "wikipedia", "--queries", "50"])
    title, queries, *figures = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert (title, queries.split(" / ")[0]) == ("Wikipedia", "50")
    assert [0 < float(figure) <= 1 for both in figures for figure in both.split(" / ")] == [True] * 4
