"""CSV, TSV and space-separated text. Every line becomes a row, is counted as skipped, or is an error."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from data_prep.edgelist.files import MAX_LINE_CHARACTERS, UNDECODABLE, Lines, TextFile
from data_prep.edgelist.layout import COMMENT_MARKS, STAND_IN, Expected, find_layout
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.skipping import BadRows
from data_prep.edgelist.table import SPREADSHEET_ERROR, Column, InputTable, Remarks, mask, matches, quoted
from tncn_dist.errors import DataError

_INSIDE_QUOTES = r'(?:[^"]|"")*'
_SENTENCES = {
    "comments": "Skipped {:,} comment line(s) above the table.",
    "blank": "Skipped {:,} empty row(s).",
    "headers": "Skipped {:,} repeat(s) of the header.",
    "tags": "Read {:,} row(s) that begin with # or % as data; comments have a space after it.",
    "multiline": "{:,} row(s) span several lines inside quotes.",
}


def _record_starts(opens: np.ndarray, closers: np.ndarray) -> tuple[np.ndarray, int]:
    """The first line of each whole record, and the number of lines that those records take."""
    starts, end = np.ones(len(opens), bool), -1
    for start in np.flatnonzero(opens):
        if start > end:
            end = closers[np.searchsorted(closers, start, side="right")]
            if end == len(opens):
                return np.flatnonzero(starts[:start]), int(start)
            starts[start + 1 : end + 1] = False
    return np.flatnonzero(starts), len(opens)


class DelimitedTable(InputTable):
    def __init__(
        self, text: TextFile, top: list[tuple[int, str]], options: ReadOptions, expected: Expected
    ) -> None:
        super().__init__(text.file.label, "text")
        self.text, self.encoding = text, text.encoding
        self.check_width(max((line.count(mark) + 1 for _, line in top[:50] for mark in ",;\t"), default=0))
        self.layout = layout = find_layout(self.label, top, options, expected)
        self.check_width(layout.width)
        self.names, self.has_header, self.delimiter = layout.names, bool(layout.header), layout.delimiter
        self.sample = [[row[index] for row in layout.rows] for index in range(layout.width)]
        lines = (line.strip() for _, line in top)
        self.preamble = list(itertools.takewhile(lambda line: line.startswith(COMMENT_MARKS), lines))
        self.titles = [f"{self.label}, line {row.number} ({quoted(row.text)})" for row in layout.titles]
        self._mark = STAND_IN if len(layout.delimiter) > 1 else layout.delimiter
        # Pieces of patterns: what parts two cells, what pads one, and one cell.
        mark = r" \t" if self._mark == " " else re.escape(self._mark).replace("\\\t", r"\t")
        self._gap = f"[{mark}]+" if self._mark == " " else f"[{mark}]"
        self._blank = rf'^(?:[\s\pZ{mark}]|"")*$'
        self._cell = rf'(?: *"{_INSIDE_QUOTES}" *| *(?:[^" {mark}][^{mark}]*)?)'

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        counts: Counter[str] = Counter()
        remarks = Remarks(self)
        for block in self._records(counts):
            rows = block.where(~self._ignored(block, counts, remarks))
            if not len(rows):
                continue
            rows, cells = self._split(rows, sorted(set(indices)))
            if not len(rows):
                continue
            origin, lines = f"{self.label}, line", self._as_written(rows)
            columns = [Column(cells[i], self.names[i], origin, rows.numbers, lines) for i in indices]
            if rows.holds(UNDECODABLE):
                for column in columns:
                    shown = column.holding(pc.replace_substring(column.values, UNDECODABLE, "?"))
                    undecodable = mask(pc.match_substring(column.values, UNDECODABLE))
                    shown.refuse_input(undecodable, self.text.undecodable)
            yield columns
        remarks.report()
        self.counts = Counter({_SENTENCES[key]: count for key, count in counts.items() if count})

    def _as_written(self, rows: Lines) -> pa.Array:
        return (
            pc.replace_substring(rows.text, STAND_IN, self.delimiter) if self._mark == STAND_IN else rows.text
        )

    def _reject(self, rows: Lines, cause: str, problem: str) -> None:
        """Skip the rows, or raise for the first."""
        error = BadRows(f"{self.label}, line {rows.numbers[0]}: {problem}", cause, rows.numbers)
        self.skipped.add(error, f"{self.label}, line", self._as_written(rows).to_pylist())

    def _records(self, counts: Counter[str]) -> Iterator[Lines]:
        """The lines below the header, joined where a quoted cell holds a line break."""
        pending: Lines | None = None
        for lines in self.text.blocks():
            above = lines.numbers < self.layout.first_line
            if above.any():
                counts["comments"] += int(self._marked(lines.where(above)).sum())
                lines = lines.where(~above)
            if self._mark != self.delimiter:
                lines = Lines(pc.replace_substring(lines.text, self.delimiter, self._mark), lines.numbers)
            if pending is not None:
                text = pa.concat_arrays([pending.text, lines.text])
                lines, pending = Lines(text, np.concatenate([pending.numbers, lines.numbers])), None
            if len(lines) and lines.holds('"'):
                lines, pending = self._join_quoted(lines, counts, is_last=False)
            if len(lines):
                yield lines
        if pending is not None and len(lines := self._join_quoted(pending, counts, is_last=True)[0]):
            yield lines

    def _join_quoted(self, lines: Lines, counts: Counter[str], is_last: bool) -> tuple[Lines, Lines | None]:
        """Whole records, and the lines of a last one that is still open."""
        cells = f"(?:{self._cell}{self._gap})*"
        ends_open = f'^{cells} *"{_INSIDE_QUOTES}$'
        opens = matches(lines.text, ends_open)
        if opens.any():
            opens &= ~self._comments(lines)
        if not opens.any():
            return lines, None
        stays_open = matches(pc.binary_join_element_wise('"', lines.text, ""), ends_open)
        closers = np.append(np.flatnonzero(~stays_open), len(lines))
        each, rejected = np.arange(len(lines)), np.zeros(len(lines), bool)
        while True:  # Once more after each line that is skipped, since the quotes below it pair up anew.
            starts, whole = _record_starts(opens & ~rejected, closers)
            offsets = lines.offsets[np.append(starts, whole)]
            text = pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), lines.data)
            records, is_joined = Lines(text, lines.numbers[starts]), np.diff(starts, append=whole) > 1
            # Two stray quotes would swallow the rows between them, so a joined record must be well formed.
            stray = ~matches(records.where(is_joined).text, rf"^{cells}{self._cell}\n$")
            if stray.any():
                bad = starts[is_joined][stray.argmax()]
                problem = (
                    'does not close with its cell; put such a cell in quotes, and double the " inside it'
                )
            elif whole < len(lines) and (is_last or lines.data.size - offsets[-1] > MAX_LINE_CHARACTERS):
                bad, problem = (
                    whole,
                    'never closes; the file is cut short, or a " inside a cell needs doubling',
                )
            else:
                counts["multiline"] += int(is_joined.sum())
                return records.where(~rejected[starts]), lines.where(each >= whole) if whole < len(
                    lines
                ) else None
            self._reject(
                lines.where(each == bad), "a quote that is left open", f"a quote opens and {problem}"
            )
            rejected[bad] = True

    @staticmethod
    def _marked(lines: Lines) -> np.ndarray:
        return matches(lines.text, r'^[ \t]*"?[#%]')

    def _comments(self, lines: Lines) -> np.ndarray:
        comments = matches(lines.text, r'^[ \t]*[#%]|^"[#%] [^"]*"[,;\t]*\n')
        if self.layout.marks_may_be_ids and comments.any():
            gaps = pc.count_substring_regex(pc.utf8_trim(lines.text, " \n"), self._gap).to_numpy()
            wide = gaps + 1 == self.layout.width if self.delimiter == " " else gaps + 1 >= self.layout.width
            tagged = matches(lines.text, r"^ *[#%][^\s#%]") & wide
            if self.layout.width > 2:
                tagged &= matches(lines.text, r"\d")
            comments &= ~tagged
        return comments & ~matches(lines.text, f"^{SPREADSHEET_ERROR}") if comments.any() else comments

    def _ignored(self, lines: Lines, counts: Counter[str], remarks: Remarks) -> np.ndarray:
        """Marks comments, empty rows and repeats of the header. The first byte clears most lines."""
        header = self.layout.header
        starts = f' \t\n\u00a0\u3000#%"{self._mark}{header.text[:1] if header else ""}'
        suspect = np.isin(lines.first_bytes, [letter.encode()[0] for letter in starts])
        skipped = np.zeros(len(lines), bool)
        if suspect.any():
            some = lines.where(suspect)
            comments, blank = self._comments(some), matches(some.text, self._blank)
            headers = (
                mask(pc.equal(self._as_written(some), header.text + "\n"))
                if header
                else np.zeros(len(some), bool)
            )
            above = comments & (some.numbers < self.layout.first_row)
            counts["comments"] += int(above.sum())
            remarks.add(some.numbers[comments & ~above])
            counts["blank"] += int(blank.sum())
            counts["headers"] += int(headers.sum())
            counts["tags"] += int((matches(some.text, r"^ *[#%]") & ~comments & ~headers).sum())
            skipped[suspect] = comments | blank | headers
        return skipped

    def _split(self, rows: Lines, indices: list[int]) -> tuple[Lines, dict[int, pa.Array]]:
        """The rows that have the table's width, and their cells in the given columns."""
        width, delimiter, text = self.layout.width, self._mark, rows.text
        if delimiter == " " and not rows.holds('"'):
            lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(text))
            found = pc.list_value_length(lists).to_numpy()
            if (found != width).any():
                rows, lists = self._without_ragged(rows, found), lists.filter(found == width)
            flat = lists.flatten()
            cells = {i: flat.take(np.arange(i, len(flat), width)) for i in indices}
            return rows, {index: pc.utf8_trim_whitespace(own) for index, own in cells.items()}
        if delimiter == " ":
            cell = rf'("{_INSIDE_QUOTES}"|[^ \t]+)[ \t]+'
            text = pc.replace_substring_regex(pc.ascii_trim_whitespace(text), cell, "\\1\t")
            text, delimiter = pc.binary_join_element_wise(text, "\n", ""), "\t"
        elif rows.holds(f"{delimiter} ") and rows.holds(' "'):  # Arrow takes a quote after a space for text.
            text = pc.replace_substring_regex(text, f" *({self._cell}(?:{self._gap}|\n$))", r"\1")
        data = Lines(text, rows.numbers).data
        found = np.full(len(rows), width)

        def note(row: csv.InvalidRow) -> str:
            found[min(row.number, len(rows)) - 1] = row.actual_columns
            return "skip" if self.skipped.allowed else "error"

        keys = [str(index) for index in range(width)]
        wanted = [keys[index] for index in indices]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=keys, use_threads=False, block_size=data.size + 1),
                csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=note),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted, check_utf8=False
                ),
            )
        except pa.ArrowInvalid as error:
            self._without_ragged(rows, found)
            raise DataError(f"{self.label}, from line {rows.numbers[0]}: {error}") from None
        if table.num_rows != np.count_nonzero(found == width):
            raise DataError(
                f"{self.label}: the quotes in lines {rows.numbers[0]} to {rows.numbers[-1]} do not pair up"
            )
        cells = {index: pc.utf8_trim_whitespace(table[keys[index]].combine_chunks()) for index in indices}
        return self._without_ragged(rows, found), cells

    def _without_ragged(self, rows: Lines, found: np.ndarray) -> Lines:
        """`found` is the number of cells in each row."""
        width = self.layout.width
        kinds = [
            (found < width, "few", "is the file cut short?"),
            (found > width, "many", "does a cell need quotes?"),
        ]
        for bad, amount, guess in sorted(
            (kind for kind in kinds if kind[0].any()), key=lambda kind: kind[0].argmax()
        ):
            some = rows.where(bad)
            self._reject(
                some,
                f"too {amount} cells",
                f"{quoted(self._as_written(some)[0].as_py().strip())} has {found[bad][0]} cell(s) where the "
                f"table has {width}; {guess} Correct or remove the line, or pass --delimiter if it is not "
                f"{self.delimiter!r}",
            )
        return rows.where(found == width)
