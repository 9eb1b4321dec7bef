"""HTML from parts. A string is text, and is escaped, unless it is `Html`."""

import html
from collections.abc import Iterable, Sequence

MISSING = "\N{EN DASH}"


class Html(str):
    """Markup that this package has built."""


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *children: str, **attributes: object) -> Html:
    """An attribute `class_` becomes `class`, `text_anchor` becomes `text-anchor`, and None is left out."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(_plain(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{listed}>{join(children)}</{name}>")


def _plain(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def table(head: Sequence[str], rows: Iterable[Sequence[str]], kind: str | None = None) -> Html:
    """The first cell of each row names it."""
    body = (
        tag("tr", tag("th", label, scope="row"), *(tag("td", cell) for cell in cells))
        for label, *cells in rows
    )
    header = tag("thead", tag("tr", *(tag("th", cell, scope="col") for cell in head)))
    return tag("div", tag("table", header, tag("tbody", *body), class_=kind), class_="scroll")


def figure(title: str, terms: str, *content: str, wide: bool = True) -> Html:
    caption = tag("figcaption", tag("h3", title), tag("p", terms))
    return tag("figure", caption, *content, class_="wide" if wide else None)


def keyed(label: str, colour: str, dashed: bool = False) -> Html:
    """A label with the mark that stands for it in the charts."""
    mark = tag("i", class_="dashed" if dashed else None, style=f"color:{colour}")
    return tag("span", mark, tag("span", label), class_="key")


def verdicts(found: Iterable[tuple[bool, str]]) -> Html:
    """Sentences, each with whether it is a warning."""
    return join(tag("p", text, class_="warning" if warns else "verdict") for warns, text in found)


def note(text: str) -> Html:
    return tag("p", text, class_="note")
