"""Cells that hold several ids, such as the recipients of a mail. Each id makes an event of its own.

A comma may as well be part of an id, as in "Paris, TX". So a column is split only where the pieces behave
like ids: they are addresses, they also stand alone in a cell, or they occur in any position.
"""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_prep.arrays import offsets_of
from data_prep.edgelist import looks
from data_prep.edgelist.numbers import is_one_number
from data_prep.edgelist.table import SAMPLE_ROWS, Column, InputTable, is_list, quoted

#: Events that one chunk may gain where both its sources and its destinations are lists.
MAX_PRODUCT = 1 << 22
_MARKS = ";|,"


def _verdict(cells: Collection[str], alone: Collection[str], mark: str) -> bool | None:
    """Whether the mark parts ids in these distinct cells. None says that it may."""
    marked = [cell for cell in cells if mark in cell and not re.fullmatch(r"[0-9]+,0+", cell)]
    lists = [found for cell in marked if len(found := looks.items(cell, mark)) > 1]
    pieces = {piece for found in lists for piece in found}
    if not lists:
        return False
    # Cells count, not distinct pieces: the one word in "Support <a@b.org>" stands beside many addresses.
    if 2 * sum(all(re.search("@|^#", piece) for piece in found) for found in lists) > len(lists):
        return True
    known = sum(all(piece in alone for piece in found) for found in lists)
    moving = {found[0] for found in lists} & {piece for found in lists for piece in found[1:]}
    lengths = {len(looks.items(cell, mark)) for cell in cells}
    is_evident = 2 * known > len(lists) or (len(moving) >= 5 and 2 * len(moving) > len(pieces))
    if mark == " " and not all(piece.isdigit() for piece in pieces):  # Words move about in any text.
        is_evident = 5 * known > 4 * len(lists)
    recur = sum(map(len, lists)) > len(pieces)  # London and Ontario may each stand alone by chance.
    if is_evident and recur and len(lists) >= 3 and len(lengths) > 1 and not all(map(is_one_number, marked)):
        return True
    is_ragged = len(lengths) > 2 and (mark in ";|" or (mark == "," and len(moving) > 1))
    return None if is_evident or is_ragged or (mark == "," and looks.are_bracketed(marked)) else False


def _are_points(cells: Collection[str]) -> bool:
    """Whether all cells list as many numbers, as coordinates do."""
    lists = [looks.items(cell, ",") for cell in cells]
    return len(set(map(len, lists))) == 1 and all(looks.is_number(cell[1:-1].split(",")[0]) for cell in cells)


class IdLists:
    """Splits the cells of one column. Its `mark` is settled by the first cells that have one."""

    def __init__(self, table: InputTable, index: int, other: int, mark: str | None) -> None:
        """`other` is the column of the events' other end. An empty `mark` keeps all cells whole."""
        self.mark, self._table, self._name = mark, table, table.names[index]
        self._alone = {*table.sample[index], *table.sample[other]}
        cells = set(table.sample[index]) - {""}
        if mark is None and index not in table.lists:
            are_lists = looks.are_bracketed(list(cells)) and any(re.search("[,'\"]", cell) for cell in cells)
            if are_lists and any(re.match(r"""\{ *["'][^"']*["'] *:""", cell) for cell in cells):
                self.mark = ""  # An object is one thing.
            elif are_lists and not _are_points(cells):
                self.mark = ","
            else:
                self._settle(cells, _MARKS + " ")

    def _settle(self, cells: Collection[str], marks: Iterable[str]) -> None:
        verdicts = {mark: _verdict(cells, self._alone, mark) for mark in marks}
        self.mark = next((mark for mark, verdict in verdicts.items() if verdict), None)
        if self.mark is None and any(mark in cell for mark in _MARKS for cell in cells):
            self.mark = ""
        if self.mark:
            pieces = {piece for cell in cells for piece in looks.items(cell, self.mark)}
            for mark in (mark for mark in _MARKS if _verdict(pieces, self._alone, mark)):
                self._table.doubts[f"lists {self._name}"] = (
                    f"Column {quoted(self._name)} was split at {self.mark!r} alone, but {mark!r} seems to "
                    "part ids in it too. If so, write all its lists with one mark."
                )
        elif doubted := [mark for mark, verdict in verdicts.items() if verdict is None]:
            example = min(cell for cell in cells if len(looks.items(cell, doubted[0])) > 1)
            flag = "space" if doubted[0] == " " else repr(doubted[0])
            self._table.doubts[f"lists {self._name}"] = (
                f"Cells such as {quoted(example)} in column {quoted(self._name)} were each taken for one id. "
                f"If they hold several, pass --id-separator {flag}; --id-separator none confirms it."
            )

    def split(self, column: Column) -> tuple[Column, np.ndarray | None]:
        """A cell for each id, and how many each row has. That is None where no cell is a list."""
        lists = column.values
        if column.is_text and self.mark is None and _holds_any(lists, _MARKS):
            cells = pc.unique(lists.drop_null())
            self._alone.update(cells.to_pylist())
            marked = cells.filter(pc.match_substring_regex(cells, f"[{_MARKS}]"))
            self._settle({*marked[:SAMPLE_ROWS].to_pylist(), *cells[:SAMPLE_ROWS].to_pylist()}, _MARKS)
        if not (is_list(lists.type) or (column.is_text and self.mark)):
            return column, None
        column.require("a node id")
        if column.is_text:
            encoded = lists.dictionary_encode()
            found = [
                list(dict.fromkeys(looks.items(cell, self.mark or "")))
                for cell in encoded.dictionary.to_pylist()
            ]
            lists = pa.array(found, pa.list_(pa.string())).take(encoded.indices)
        counts = pc.list_value_length(lists).to_numpy().astype(np.int64)
        column.refuse(counts == 0, "is a list without a node id: fill it in or remove the row")
        if counts.max() > 1:
            self._table.notes[f"lists {self._name}"] = (
                f"Cells of column {quoted(self._name)} hold several ids, and each made an event"
                + ("; --id-separator none keeps them whole." if column.is_text else ".")
            )
        return column.items(lists, counts), counts


def _holds_any(text: pa.Array, marks: str) -> bool:
    """Searching the bytes of all cells at once is far faster than searching each."""
    _, offsets, data = text.buffers()
    start, stop = np.frombuffer(offsets, np.int32)[[text.offset, text.offset + len(text)]]
    content = data[start:stop].to_pybytes() if stop > start else b""
    return any(mark in content for mark in marks.encode())


def pairs_of(
    column: Column, counts: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every source of a row with every destination: the row, and the places of the two among all ids."""
    sources, destinations = (np.ones(len(column.places), np.int64) if own is None else own for own in counts)
    events = sources * destinations
    if events.sum() > sources.sum() + destinations.sum() + MAX_PRODUCT:
        column.refuse_input(events == events.max(), "has too many sources and destinations to pair them all")
    rows = np.arange(len(events)).repeat(events)
    first, second = np.divmod(np.arange(len(rows)) - offsets_of(events)[rows], destinations[rows])
    return rows, offsets_of(sources)[rows] + first, offsets_of(destinations)[rows] + second
