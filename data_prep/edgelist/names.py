"""The usual names of columns, and what the cells of a column look like."""

import re
from collections.abc import Iterable, Sequence

from data_prep.edgelist.table import spelling

ROLES = ("src", "dst", "time")
JODIE = ["userid", "itemid", "timestamp", "statelabel", "commaseparatedlistoffeatures"]
DYGLIB = ["u", "i", "ts", "label", "idx"]
FEATURE_LISTS = ("features", "msg")

_ENDING = "(node|user|account|address|vertex)?(id|idx|index|name)?"
_ITEM = "item|product|movie|page|song|track|book|article|video|business"
_PATTERNS = {
    "src": f"(src|source|from|sender|origin|caller|payer){_ENDING}|(user|customer)(id)?|u|head"
    "|(node|user|id|vertex)(id)?[1a]",
    "dst": f"(dst|dest|destination|target|tgt|to|receiver|recipient|callee|payee){_ENDING}|({_ITEM})(id)?"
    "|i|v|tail|(node|user|id|vertex)(id)?[2b]",
    "time": "(event|unix|epoch|block)?(t|ts|time|timestamp|datetime|date)(s|ms|us|ns|sec|seconds|utc|unix)?"
    "|day|epoch|when|(created|sent|occurred)(at|on|utc)?",
}
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"([a-z]+,? )?(\d{{1,4}}([-/.]) ?\d\d?\3 ?\d{{1,4}}(?![.\d])"
    rf"|\d\d?\w*\.?[- /]{_MONTH}\W+\d\d|{_MONTH}\.? +\d"
    r"|\d{8}t\d{4})",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?", re.IGNORECASE)
_ZONE = re.compile(r"[ap]m|z|utc|gmt|[a-z]{1,2}[sde]t|[-+](0\d|1[0-4]):?[034][05]", re.IGNORECASE)
_UNIX = re.compile(r"([3-9]\d{8}|[1-3]\d{9})(\d{3}){0,3}([.,]\d*)?|[1-3][.,]\d+[eE]\+0?9")


def role_of(name: str) -> str | None:
    """The role that a column of this name usually has."""
    plain = spelling(re.sub(r"\(.*\)$", "", name))
    return next((role for role in ROLES if re.fullmatch(_PATTERNS[role], plain)), None)


def is_clock_name(name: str) -> bool:
    """Whether a column of 10:30:00 under this name is a time of day, rather than a duration."""
    return bool(
        re.fullmatch("(event|start|local)?time(ofday|utc)?|clock|hour|(uhr)?zeit|heure|hora", spelling(name))
    )


def are_user_and_item(src: str, dst: str) -> bool:
    return bool(re.match("user|customer", spelling(src)) and re.fullmatch(f"({_ITEM})(id)?", spelling(dst)))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a time, and so hardly the name of a column."""
    return is_number(cell) or is_date(cell) or bool(_CLOCK.fullmatch(cell))


def _most(found: Iterable[object]) -> bool:
    """One bad cell must not change what a column is taken for: it is to be reported with its line."""
    flags = [bool(one) for one in found]
    return 2 * sum(flags) > len(flags)


def are_values(cells: Sequence[str]) -> bool:
    return _most(map(is_value, cells))


def are_dates(cells: Sequence[str]) -> bool:
    return _most(map(is_date, cells))


def are_clocks(cells: Sequence[str]) -> bool:
    return _most(map(_CLOCK.fullmatch, cells))


def are_zones(cells: Sequence[str]) -> bool:
    """Whether the cells are what follows a time of day: AM or PM, or a zone."""
    return _most(map(_ZONE.fullmatch, cells))


def are_unix_times(cells: Sequence[str]) -> bool:
    return _most(map(_UNIX.fullmatch, cells))


def are_row_numbers(cells: Sequence[str]) -> bool:
    counts = [[str(start + row) for row in range(len(cells))] for start in (0, 1)]
    return len(cells) > 2 and list(cells) in counts
