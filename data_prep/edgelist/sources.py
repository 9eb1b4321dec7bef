"""Opening an input by what it holds, whatever its name."""

import os
from collections.abc import Iterable
from typing import Any

from data_prep.edgelist.delimited import DelimitedTable, first_lines
from data_prep.edgelist.files import File, TextFile
from data_prep.edgelist.jsonl import JsonLinesTable, is_json
from data_prep.edgelist.layout import Expected
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import InputTable, spelling
from data_prep.edgelist.typed import MemoryTable, ParquetTable


def open_table(
    source: Any,
    options: ReadOptions,
    *,
    columns: int = 3,
    names: Iterable[str] = (),
    usual_encoding: str | None = None,
) -> InputTable:
    """The input is to have at least `columns`. `names` mark a header, as do the usual ones and the flags'."""
    if not isinstance(source, str | os.PathLike):
        return MemoryTable(source)
    file = File.at(source)
    if file.starts_with(b"PAR1"):
        return ParquetTable(file)
    text = TextFile(file, options.encoding, usual_encoding)
    top = first_lines(text)
    if options.delimiter is None and is_json(top):
        return JsonLinesTable(text, top)
    given = [options.src, options.dst, options.time, *(options.features or ()), *names]
    known = {spelling(name) for name in given if name is not None} - {""}
    return DelimitedTable(text, top, options, Expected(columns, known))
