"""The command-line form of `ReadOptions`."""

import argparse
import dataclasses
from typing import Any

from data_prep.edgelist.options import NODE_TABLES, ReadOptions


class Once(argparse.Action):
    """Stores a value. Where argparse would let a second one replace it, that is an error."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: Any, value: Any, flag: str | None = None
    ) -> None:
        if getattr(args, self.dest) is not None:
            sides = ": --source-features and --destination-features give each side its own table"
            parser.error(f"{flag} is given twice{sides * (self.dest == 'node_features')}")
        setattr(args, self.dest, value)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading your own file",
        "Needed only where the file leaves it open. COL is a column's name, or its number counted from 1.",
    )
    add = group.add_argument
    switch = argparse.BooleanOptionalAction
    add("--src", metavar="COL", help="column of sources")
    add("--dst", metavar="COL", help="column of destinations")
    add("--time", metavar="COL", nargs="+", help="column of times, or several, such as: year month day")
    add("--bipartite", action=switch, help="source 7 and destination 7 are different nodes")
    add(
        "--time-format",
        metavar="FORMAT",
        help="unit (s, ms, us, ns, ticks), order of dates (dmy, mdy, ymd), serial or a strptime pattern",
    )
    add("--header", action=switch, help="the first row names the columns")
    add("--delimiter", metavar="CHAR", help="such as ; or ::, or tab or space")
    add(
        "--id-separator", metavar="CHAR", help="what parts several ids in a cell, such as ; or space, or none"
    )
    add("--decimal", metavar="CHAR", help="decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1252 or shift_jis (default: UTF-8, UTF-16 or UTF-32)")
    add("--skip-bad-rows", action="store_true", default=None, help="leave out bad rows, and list them")

    add = parser.add_argument_group("attributes: numbers, amounts, categories or sets of tags").add_argument
    several: dict[str, Any] = {"metavar": "COL", "action": "extend"}
    add("--features", nargs="*", help="columns that describe each event", **several)
    add("--categories", nargs="+", help="columns whose numbers are names, such as a type", **several)
    for word in NODE_TABLES.values():
        add(
            f"--{word}-features",
            metavar="FILE",
            action=Once,
            help=f"table with a row for each {word}, or a .npy matrix",
        )
        add(f"--{word}-columns", nargs="+", help="the columns to read of it (default: all)", **several)


def options_from(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)})
