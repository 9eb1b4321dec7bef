"""CSV, TSV and space-separated text. Every line becomes a row, is counted as skipped, or is an error."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from data_prep.edgelist.files import MAX_LINE_CHARACTERS, UNDECODABLE, Lines, TextFile
from data_prep.edgelist.layout import COMMENT_MARKS, Expected, find_layout
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import SPREADSHEET_ERROR, Column, InputTable, mask, matches, quoted
from tncn_dist.errors import DataError

_INSIDE_QUOTES = r'(?:[^"]|"")*'


def first_lines(text: TextFile, count: int = 2000) -> list[tuple[int, str]]:
    """The first lines that are not blank, with their numbers."""
    found: list[tuple[int, str]] = []
    for lines in text.blocks():
        filled = np.flatnonzero(~mask(pc.utf8_is_space(lines.text)))[: count - len(found)]
        found += zip(lines.numbers[filled].tolist(), lines.text.take(filled).to_pylist(), strict=True)
        if len(found) >= count // 10:
            break
    return found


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
        if layout.titles:
            self.notes["titles"] = (
                f"Skipped {len(layout.titles)} title line(s) above the table, from "
                f"{quoted(layout.titles[0].text)}."
            )
        # Pieces of patterns: what parts two cells, what pads one, and one cell.
        mark = r" \t" if layout.delimiter == " " else re.escape(layout.delimiter).replace("\\\t", r"\t")
        self._gap = f"[{mark}]+" if layout.delimiter == " " else f"[{mark}]"
        self._blank = rf'^(?:[\s\pZ{mark}]|"")*$'
        self._cell = rf'(?: *"{_INSIDE_QUOTES}" *| *(?:[^" {mark}][^{mark}]*)?)'

    def chunks(self, indices: Sequence[int]) -> Iterator[list[Column]]:
        counts = dict.fromkeys(("comments", "blank", "headers", "tags", "multiline"), 0)
        for block in self._records(counts):
            rows = block.where(~self._skipped(block, counts))
            if not len(rows):
                continue
            cells = self._split(rows, sorted(set(indices)))
            origin = f"{self.label}, line"
            columns = [Column(cells[index], self.names[index], origin, rows.numbers) for index in indices]
            if rows.holds(UNDECODABLE):
                for column in columns:
                    shown = column.holding(pc.replace_substring(column.values, UNDECODABLE, "?"))
                    shown.refuse(mask(pc.match_substring(column.values, UNDECODABLE)), self.text.undecodable)
            yield columns
        sentences = {
            "comments": "Skipped {:,} comment line(s).",
            "blank": "Skipped {:,} empty row(s).",
            "headers": "Skipped {:,} repeat(s) of the header.",
            "tags": "Read {:,} row(s) that begin with # or % as data; comments have a space after it.",
            "multiline": "{:,} row(s) span several lines inside quotes.",
        }
        self.notes.update({key: sentences[key].format(count) for key, count in counts.items() if count})

    def _records(self, counts: dict[str, int]) -> Iterator[Lines]:
        """The lines below the header, joined where a quoted cell holds a line break."""
        pending: Lines | None = None
        for lines in self.text.blocks():
            above = lines.numbers < self.layout.first_line
            if above.any():
                counts["comments"] += int(self._marked(lines.where(above)).sum())
                lines = lines.where(~above)
            if pending is not None:
                text = pa.concat_arrays([pending.text, lines.text])
                lines, pending = Lines(text, np.concatenate([pending.numbers, lines.numbers])), None
            if len(lines) and lines.holds('"'):
                lines, pending = self._join_quoted(lines, counts)
            if pending is not None and pending.data.size > MAX_LINE_CHARACTERS:
                break
            if len(lines):
                yield lines
        if pending is not None:
            raise DataError(
                f"{self.label}, line {pending.numbers[0]}: a quote opens and never closes; the file is cut "
                'short, or a " inside a cell needs doubling'
            )

    def _join_quoted(self, lines: Lines, counts: dict[str, int]) -> tuple[Lines, Lines | None]:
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
        starts = np.ones(len(lines), bool)
        end, pending = -1, None
        for start in np.flatnonzero(opens):
            if start > end:
                end = closers[np.searchsorted(closers, start, side="right")]
                starts[start + 1 : end + 1] = False
                if end == len(lines):
                    whole = np.arange(len(lines)) < start
                    pending = lines.where(~whole)
                    lines, starts = lines.where(whole), starts[:start]
                    break
        if not len(lines):
            return lines, pending
        offsets = lines.offsets[np.append(starts, True)]
        text = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), lines.data)
        records = Lines(text, lines.numbers[starts])
        # Two stray quotes would swallow the rows between them, so a joined record must be well formed.
        joined = records.where(np.diff(np.flatnonzero(np.append(starts, True))) > 1)
        stray = ~matches(joined.text, rf"^{cells}{self._cell}\n$")
        if stray.any():
            raise DataError(
                f"{self.label}, line {joined.numbers[stray.argmax()]}: a quote opens and does not close with "
                'its cell; put such a cell in quotes, and double the " inside it'
            )
        counts["multiline"] += len(joined)
        return records, pending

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

    def _skipped(self, lines: Lines, counts: dict[str, int]) -> np.ndarray:
        """Marks comments, empty rows and repeats of the header. The first byte clears most lines."""
        header = self.layout.header
        starts = f' \t\n\u00a0\u3000#%"{self.delimiter}{header.text[:1] if header else ""}'
        suspect = np.isin(lines.first_bytes, [letter.encode()[0] for letter in starts])
        skipped = np.zeros(len(lines), bool)
        if suspect.any():
            some = lines.where(suspect)
            comments, blank = self._comments(some), matches(some.text, self._blank)
            headers = mask(pc.equal(some.text, header.text + "\n")) if header else np.zeros(len(some), bool)
            counts["comments"] += int(comments.sum())
            counts["blank"] += int(blank.sum())
            counts["headers"] += int(headers.sum())
            counts["tags"] += int((matches(some.text, r"^ *[#%]") & ~comments & ~headers).sum())
            skipped[suspect] = comments | blank | headers
        return skipped

    def _split(self, rows: Lines, indices: list[int]) -> dict[int, pa.Array]:
        width, delimiter, text = self.layout.width, self.layout.delimiter, rows.text
        if delimiter == " " and not rows.holds('"'):
            lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(text))
            found = pc.list_value_length(lists).to_numpy()
            if (found != width).any():
                row = int((found != width).argmax())
                raise self._ragged(rows, row, found[row])
            flat = lists.flatten()
            return {i: pc.utf8_trim_whitespace(flat.take(np.arange(i, len(flat), width))) for i in indices}
        if delimiter == " ":
            cell = rf'("{_INSIDE_QUOTES}"|[^ \t]+)[ \t]+'
            text = pc.replace_substring_regex(pc.ascii_trim_whitespace(text), cell, "\\1\t")
            text, delimiter = pc.binary_join_element_wise(text, "\n", ""), "\t"
        elif rows.holds(f"{delimiter} ") and rows.holds(' "'):  # Arrow takes a quote after a space for text.
            text = pc.replace_substring_regex(text, f" *({self._cell}(?:{self._gap}|\n$))", r"\1")
        data = Lines(text, rows.numbers).data
        ragged: list[csv.InvalidRow] = []

        def stop(row: csv.InvalidRow) -> str:
            ragged.append(row)
            return "error"

        keys = [str(index) for index in range(width)]
        wanted = [keys[index] for index in indices]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=keys, use_threads=False, block_size=data.size + 1),
                csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=stop),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted, check_utf8=False
                ),
            )
        except pa.ArrowInvalid as error:
            if ragged:
                raise self._ragged(
                    rows, min(ragged[0].number, len(rows)) - 1, ragged[0].actual_columns
                ) from None
            raise DataError(f"{self.label}, from line {rows.numbers[0]}: {error}") from None
        if table.num_rows != len(rows):
            raise DataError(
                f"{self.label}: the quotes in lines {rows.numbers[0]} to {rows.numbers[-1]} do not pair up"
            )
        return {index: pc.utf8_trim_whitespace(table[keys[index]].combine_chunks()) for index in indices}

    def _ragged(self, rows: Lines, row: int, found: int) -> DataError:
        cause = "is the file cut short?" if found < self.layout.width else "does a cell need quotes?"
        return DataError(
            f"{self.label}, line {rows.numbers[row]}: {quoted(rows.text[row].as_py().strip())} has {found} "
            f"cell(s) where the table has {self.layout.width}; {cause} Correct or remove the line, or pass "
            f"--delimiter if it is not {self.delimiter!r}"
        )
