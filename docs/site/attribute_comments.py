"""Lets the reference show the `#:` comments that give attributes their meanings and shapes."""

from itertools import takewhile
from typing import Any

import griffe


class AttributeComments(griffe.Extension):
    """Makes a docstring of the comment at the end of an attribute's line, or else of those above it."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if attr.docstring or not attr.lineno or not attr.endlineno:
            return
        lines = attr.module.lines
        comment = lines[attr.endlineno - 1].partition("  #: ")[2]
        if not comment:
            upwards = map(str.strip, reversed(lines[: attr.lineno - 1]))
            above = [line[2:].strip() for line in takewhile(lambda line: line.startswith("#:"), upwards)]
            comment = " ".join(reversed(above))
        if comment:
            attr.docstring = griffe.Docstring(comment, parent=attr)
