"""The shape of a text table, found from its first lines: delimiter, width, title and header."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from data_prep.edgelist import looks, names
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import SAMPLE_ROWS, NoRows, quoted, spelling
from tncn_dist.errors import DataError

COMMENT_MARKS = ("#", "%")
#: In order of preference: a comma may be a decimal mark, and a space part of a date. " " is any blanks.
_DELIMITERS = ("\t", ";", "|", ",", " ", "::")
#: Takes the place of a delimiter of several characters, as the parsers know only single ones.
STAND_IN = "\x01"
_MAX_TITLE_LINES = 30


@dataclass(frozen=True)
class Expected:
    """What the caller knows of a table before it is read."""

    columns: int = 3  #: At least.
    names: Collection[str] = ()  #: Spellings of names that mark a header, beside the usual ones.
    rows: int = SAMPLE_ROWS  #: How many to look at.
    delimiter: str | None = None  #: That of an earlier part, which is tried first.
    of_nodes: bool = False  #: Whether it has a row for each node. Such a table may hold only words.


@dataclass(frozen=True)
class Row:
    number: int  #: Of its first line.
    text: str
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    header: Row | None
    names: list[str]
    first_line: int  #: No line above this one is data.
    first_row: int  #: The line of the header, or without one of the first row.
    titles: list[Row]
    rows: list[list[str]]  #: The first rows of data.
    #: Whether a line that begins with a comment mark may be a row: so it is where ids are text, like #python.
    marks_may_be_ids: bool


def _split(lines: list[tuple[int, str]], delimiter: str, comments: Collection[int] = ()) -> list[Row]:
    """The rows that are not empty. This reading is lenient: the strict one comes with the whole file.

    The lines numbered in `comments` are skipped, unless they are inside a quoted cell.
    """
    texts = [re.sub(r"[ \t]+", " ", text.strip()) + "\n" if delimiter == " " else text for _, text in lines]
    if len(delimiter) > 1:
        texts, delimiter = [text.replace(delimiter, STAND_IN) for text in texts], STAND_IN
    rows: list[Row] = []
    start = 0
    while start < len(lines) and len(rows) < SAMPLE_ROWS:
        if lines[start][0] in comments:
            start += 1
            continue
        reader = csv.reader(texts[start:], delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:  # A cell beyond the module's limit.
            cells = texts[start].strip().split(delimiter)
        if any(cells):
            rows.append(Row(lines[start][0], lines[start][1].rstrip("\n"), cells))
        start += reader.line_num
    return rows


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, and the share of rows that have it; later rows win a tie."""
    if not rows:
        return 0, 0.0
    width, count = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0]
    return width, count / len(rows)


def _choose_delimiter(lines: list[tuple[int, str]], comments: Collection[int], expected: Expected) -> str:
    def merit(delimiter: str) -> tuple[bool, bool, bool, float]:
        rows = _split(lines[: 60 + len(comments)], delimiter, comments)
        width, share = _usual_width(rows)
        regular = width > 1 and share >= 0.5
        # "1 2<tab>3" splits evenly at the tab too, but into too few columns.
        enough = regular and width >= expected.columns
        headed = any(
            _named_roles(row.cells, expected.names) >= 2 + any(map(looks.is_value, row.cells))
            and len(row.cells) == width
            for row in rows[:5]
        )
        timed = expected.columns < 3 or any(looks.is_value(cell) for row in rows[-5:] for cell in row.cells)
        return enough and (headed or timed), enough and headed, regular, 0 if regular else share * (width > 1)

    if expected.delimiter and all(merit(expected.delimiter)[:3]):
        return expected.delimiter

    def merit_for_nodes(delimiter: str) -> tuple[object, ...]:
        """Tags and titles hold marks of their own. The delimiter is the most regular one, and ends the id."""
        _, share = _usual_width(_split(lines[: 60 + len(comments)], delimiter, comments))
        first = (lines[-1][1] + delimiter).index(delimiter)
        return *merit(delimiter)[:3], delimiter != " ", round(share, 1), delimiter == "\t", -first

    return max(_DELIMITERS, key=merit_for_nodes if expected.of_nodes else merit)


def _named_roles(cells: list[str], known: Collection[str]) -> int:
    return sum(
        not looks.is_value(cell) and (spelling(cell) in known or names.role_of(cell) is not None)
        for cell in cells
    )


def _is_named_header(cells: list[str], known: Collection[str]) -> bool:
    """Whether the row has usual column names. Beside a time, "u" and "user1" are more likely ids."""
    named = _named_roles(cells, known)
    if any(map(looks.is_value, cells)):
        return named >= 3
    if len(cells) == 2 and all(re.search(r"\d", cell) and spelling(cell) not in known for cell in cells):
        return False
    return named >= min(2, len(cells)) or (all(cells) and any(spelling(cell) in known for cell in cells))


def _differs_like_a_header(first: Row, body: list[Row]) -> bool:
    """Whether the row has words above every column of numbers or times, and is not made of the ids below."""
    columns = list(zip(*(row.cells for row in body), strict=True))
    if len(first.cells) != len(columns):
        return False
    above_values = [cell for cell, below in zip(first.cells, columns, strict=True) if looks.are_values(below)]
    if not any(above_values) or any(map(looks.is_value, above_values)):
        return False
    # One name may occur below by chance. An event with a bad time has an id of its own column.
    seen = [
        (cell, below)
        for cell, below in zip(first.cells, columns, strict=True)
        if cell and any(cell in c for c in columns)
    ]
    if len(seen) == 1:
        return (
            seen[0][0] not in seen[0][1]
            or sum(map(bool, above_values)) > 1
            or any(map(names.tells_time, above_values))
        )
    return not seen


def _names_categories(first: Row, body: list[Row]) -> bool:
    """Whether the row has only words, and above each column of recurring values one that never recurs."""
    columns = [set(cells) for cells in zip(*(row.cells for row in body), strict=True)]
    above = [
        cell in own for cell, own in zip(first.cells, columns, strict=False) if 2 * len(own) <= len(body)
    ]
    return bool(above) and not any(above) and not re.search(r"\d", first.cells[0])


def _commented_header(
    comments: list[tuple[int, str]], delimiter: str, width: int, known: Collection[str]
) -> Row | None:
    """A header such as SNAP's "# FromNodeId ToNodeId Time"."""
    for number, text in reversed(comments):
        for row in _split([(number, text.lstrip().lstrip("#% \t"))], delimiter):
            if len(row.cells) == width and _named_roles(row.cells, known) >= min(3, width):
                return row
    return None


def _column_names(label: str, header: Row, rows: list[list[str]], width: int, delimiter: str) -> list[str]:
    """One name a column, where the header has another number of cells than the rows for a known reason."""
    given = header.cells
    columns = list(zip(*rows, strict=True))
    if [spelling(cell) for cell in given] == names.JODIE and width > 4:
        return [*given[:4], *(f"feature_{index}" for index in range(width - 4))]
    if len(given) >= width and not any(given[width:]):
        return given[:width]
    if len(given) < width:
        if not any(cell for column in columns[len(given) :] for cell in column):
            return given + [""] * (width - len(given))
        if len(given) == width - 1 and looks.are_row_numbers(columns[0]):  # As R writes them.
            return ["", *given]
        clock = next((index for index, column in enumerate(columns) if looks.are_clocks(column)), None)
        if delimiter == " " and clock and looks.are_dates(columns[clock - 1]):
            extra = width - len(given)
            if all(looks.are_zones(column) for column in columns[clock + 1 : clock + extra]):
                return [*given[:clock], *[""] * extra, *given[clock:]]
    raise DataError(
        f"{label}, line {header.number}: the header has {len(given)} names, but the rows below have {width} "
        f"cells when split at {delimiter!r}; correct the header, quote cells that hold {delimiter!r}, or "
        "pass --delimiter"
    )


def find_layout(label: str, lines: list[tuple[int, str]], options: ReadOptions, expected: Expected) -> Layout:
    """`lines` are the first that are not blank, with their numbers."""
    known = expected.names
    comments = [line for line in lines if line[1].lstrip().startswith(COMMENT_MARKS)]
    tagged = [line for line in comments if re.match(r"[#%][^\s#%].*\d", line[1])]
    skipped = {number for number, _ in comments}
    if len(lines) - len(comments) < min(2, len(tagged)):  # Every source is a tag.
        skipped -= {number for number, _ in tagged}
    if len(skipped) == len(lines):
        raise NoRows(f"{label} holds no rows" + (", only comments" if comments else ""))
    lines = lines[: expected.rows + _MAX_TITLE_LINES + len(skipped)]
    delimiter = options.delimiter or _choose_delimiter(lines, skipped, expected)
    rows = _split(lines, delimiter, skipped)
    if not rows:
        raise NoRows(f"{label} holds only empty rows")

    header = None
    top = rows[:_MAX_TITLE_LINES]
    width, _ = _usual_width(rows)
    if options.header is not False:
        for row in top:
            # A title such as "Messages from user to user" has usual names too, but another shape.
            plausible = len(row.cells) <= width if delimiter == " " else len(row.cells) >= min(2, width)
            if plausible and _is_named_header(row.cells, known):
                header = row
                break
            filled = sum(map(bool, row.cells)) >= expected.columns
            if (
                len(row.cells) == width
                and filled
                and (expected.columns < 3 or any(map(looks.is_value, row.cells)))
            ):
                break  # The data has begun.
    if header:
        start = rows.index(header)
        below = rows[start + 1 :]
        fits = not below or any(len(row.cells) == len(header.cells) for row in below)
        width = len(header.cells) if fits else _usual_width(below)[0]
    else:
        start = next((index for index, row in enumerate(top) if not _is_title(row, rows, width)), 0)
        first, body = rows[start], [row for row in rows[start + 1 :] if len(row.cells) == width]
        differs = _differs_like_a_header(first, body[:199]) or (
            expected.of_nodes and _names_categories(first, body)
        )
        if options.header or (options.header is None and differs):
            header = first
    titles, data = rows[:start], rows[start + bool(header) :]
    first_line = rows[start].number + 1 if header else titles[-1].number + 1 if titles else 1
    if header is None and options.header is None:
        above = [line for line in comments if line[0] < data[0].number]
        header = _commented_header(above, delimiter, width, known)
        first_line = max(first_line, header.number + 1) if header else first_line
    sample = [
        row.cells for row in data if len(row.cells) == width and not (header and row.text == header.text)
    ]
    if header is None and options.header is None and _is_pandas_header(sample):
        raise DataError(
            f"{label}, line {data[0].number}: {quoted(data[0].text)} may be an event or the numbers of the "
            "columns: pass --no-header, or remove the line"
        )
    numbered = [str(index + 1) for index in range(width)]
    return Layout(
        delimiter=delimiter,
        width=width,
        header=header,
        names=_column_names(label, header, sample, width, delimiter) if header else numbered,
        first_line=first_line,
        first_row=rows[start].number,
        titles=titles,
        rows=sample,
        marks_may_be_ids=not looks.are_values([cells[0] for cells in sample]),
    )


def _is_pandas_header(rows: list[list[str]]) -> bool:
    """Whether a first row 0,1,2 stands above times or ids of quite another kind."""
    if len(rows) < 2 or rows[0] != [str(index) for index in range(len(rows[0]))]:
        return False
    columns = zip(*rows[1:], strict=True)
    return any(looks.are_unix_times(c) or looks.are_dates(c) or not looks.are_values(c) for c in columns)


def _is_title(row: Row, rows: list[Row], width: int) -> bool:
    """Whether a row at the top is a caption, rather than a header or an event with cells missing."""
    filled = [cell for cell in row.cells if cell]
    if width < 2 or (len(row.cells) == width and len(filled) > (1 if width < 4 else 2)):
        return False
    if looks.is_value(filled[0]):
        return False
    ids = {cell for other in rows if other is not row and len(other.cells) == width for cell in other.cells}
    return filled[0] not in ids and (len(filled) != 2 or filled[1] not in ids)
