import re

import pytest

from tncn_dist.report.charts import BOTTOM, LEFT, RIGHT, TOP, Line, line_chart, ticks


@pytest.mark.parametrize(("low", "high"), [(0, 0), (0.5, 0.5), (1, 1), (0.6391, 0.6402), (0, 3.2e6), (1, 50)])
def test_ticks_are_few_and_enclose_the_range(low, high):
    marks = ticks(low, high)
    assert 2 <= len(marks) <= 8 and marks[0] <= low + 1e-9 and marks[-1] >= high - 1e-9


def test_points_are_drawn_to_scale():
    chart = line_chart([Line("a", "red", [(1, 0.0), (2, 0.25), (3, 1.0)])], "title", "epoch")
    points = [tuple(map(float, p.split(","))) for p in re.search('points="(.*?)"', chart)[1].split()]
    assert points == [(LEFT, BOTTOM), ((LEFT + RIGHT) / 2, BOTTOM - (BOTTOM - TOP) / 4), (RIGHT, TOP)]
