"""Line charts and bars as inline SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tncn_dist.report.markup import MISSING, Html, join, keyed, tag

WIDTH, HEIGHT = 520, 250
LEFT, RIGHT, TOP, BOTTOM = 52.0, 502.0, 10.0, 208.0
MOST_MARKERS = 40


@dataclass(frozen=True)
class Line:
    label: str
    colour: str
    points: Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Level:
    """A value that is drawn across the whole chart."""

    label: str
    colour: str
    value: float


def ticks(low: float, high: float, least_step: float = 0) -> list[float]:
    """About five round values, of which the first and the last enclose the range."""
    if high - low <= 1e-9 * abs(high):
        margin = abs(high) / 20 or 1
        low, high = max(low - margin, 0), high + margin
    power = 10 ** math.floor(math.log10((high - low) / 5))
    step = max(next(f * power for f in (1, 2, 5, 10) if (high - low) / (f * power) <= 6), least_step)
    return [n * step for n in range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)]


def _labels(marks: list[float]) -> list[str]:
    step = marks[1] - marks[0]
    if step >= 1000:
        unit, suffix = (1e6, "M") if marks[-1] >= 1e6 else (1e3, "k")
        return [f"{mark / unit:g}{suffix}" if mark else "0" for mark in marks]
    return [f"{mark:,.{max(-math.floor(math.log10(step) + 1e-6), 0)}f}" for mark in marks]


def line_chart(
    lines: Sequence[Line], title: str, x_label: str, levels: Sequence[Level] = (), from_zero: bool = False
) -> Html:
    """Every line needs a point. Where all x are integers, so are the ticks."""
    xs, ys = zip(*(point for line in lines for point in line.points), strict=True)
    ys = (*ys, *(level.value for level in levels), *[0] * from_zero)
    is_counted = all(isinstance(x, int) for x in xs)
    across = ticks(min(xs) if is_counted else 0, max(xs), least_step=int(is_counted))
    up = ticks(min(ys), max(ys))

    def x_of(value: float) -> float:
        return LEFT + (RIGHT - LEFT) * (value - across[0]) / (across[-1] - across[0])

    def y_of(value: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (value - up[0]) / (up[-1] - up[0])

    def rule(value: float, *children: str, **attributes: str) -> Html:
        return tag("line", *children, x1=LEFT, x2=RIGHT, y1=y_of(value), y2=y_of(value), **attributes)

    parts = [tag("text", x_label, x=(LEFT + RIGHT) / 2, y=HEIGHT - 6, text_anchor="middle")]
    for mark, label in zip(up, _labels(up), strict=True):
        parts += [
            rule(mark, class_="grid"),
            tag("text", label, x=LEFT - 8, y=y_of(mark) + 4, text_anchor="end"),
        ]
    for mark, label in zip(across, _labels(across), strict=True):
        parts.append(tag("text", label, x=x_of(mark), y=BOTTOM + 18, text_anchor="middle"))
    for level in levels:
        hint = tag("title", f"{level.label}: {level.value:.4f}")
        parts.append(rule(level.value, hint, class_="level", style=f"color:{level.colour}"))
    for line in lines:
        path = " ".join(f"{x_of(x):.1f},{y_of(y):.1f}" for x, y in line.points)
        markers = (
            tag("circle", tag("title", f"{line.label}: {y:,.{4 * (y < 100)}f}"), cx=x_of(x), cy=y_of(y), r=3)
            for x, y in (line.points if len(line.points) <= MOST_MARKERS else ())
        )
        parts.append(tag("g", tag("polyline", points=path), *markers, style=f"color:{line.colour}"))
    chart = tag("svg", *parts, viewBox=f"0 0 {WIDTH} {HEIGHT}", role="img", aria_label=title, class_="chart")
    keys = [keyed(line.label, line.colour) for line in lines]
    return join([chart, legend([*keys, *(keyed(level.label, level.colour, True) for level in levels)])])


def legend(keys: Sequence[Html]) -> Html:
    return tag("div", *keys, class_="legend")


def bar(pieces: Sequence[tuple[float, str, str]], height: int = 6) -> Html:
    """Pieces side by side, each a share of the full width with its colour and its hint."""
    shapes, left = [], 0.0
    for share, colour, hint in pieces:
        place = {"x": f"{left:.2%}", "width": f"{max(share, 0):.2%}", "height": height}
        shapes.append(tag("rect", tag("title", hint), **place, style=f"fill:{colour}"))
        left += max(share, 0)
    return tag("svg", *shapes, height=height, class_="bar")


def score_cell(value: float | None, best: float, colour: str) -> str:
    """A figure with its bar, in bold if it is the best of its column."""
    if value is None:
        return MISSING
    text = f"{value:.4f}"
    return join([tag("b", text) if value == best else text, bar([(value, colour, text)])])
