"""What becomes of a bad row: an error, or with --skip-bad-rows a count and a line in a file."""

import csv
import io
import re
import tempfile
from collections import Counter
from collections.abc import Sequence
from typing import IO

import numpy as np

from tncn_dist.errors import DataError

HINT = "--skip-bad-rows leaves out such rows"


class BadRows(DataError):
    """A fault that leaving out some rows would cure. The message is about the first of them."""

    def __init__(self, message: str, cause: str = "", places: Sequence[int] | np.ndarray = ()) -> None:
        super().__init__(message)
        self.cause, self.places = cause, places


class SkippedRows:
    """The bad rows of the latest pass over an input."""

    def __init__(self) -> None:
        self.allowed: bool | None = None  #: None for an input to which the flag does not apply.
        self.restart()

    def restart(self, with_file: bool = False) -> None:
        self.causes: Counter[str] = Counter()
        self.first: dict[str, str] = {}  #: The place of the first row of each cause.
        #: The rows as CSV, in a temporary file.
        self.file: IO[bytes] | None = tempfile.TemporaryFile() if with_file else None  # noqa: SIM115
        if self.file:
            self.file.write(b"input,line,cause,row\n")
        self._error = ""
        self._pending: list[tuple[int, str, str, str]] = []

    def add(self, error: BadRows, origin: str, texts: Sequence[str]) -> None:
        """Raises the error, unless rows may be skipped. `texts` are the rows at the error's places."""
        if not self.allowed:
            raise DataError(str(error) if self.allowed is None else f"{error} ({HINT})") from None
        self._error = self._error or str(error)
        self.causes[error.cause] += len(texts)
        self.first.setdefault(error.cause, f"{origin} {error.places[0]}")
        if self.file:
            label = origin.rpartition(", ")[0]
            rows = zip(error.places, texts, strict=True)
            self._pending += [(int(place), label, error.cause, text.rstrip("\n")) for place, text in rows]

    def flush(self) -> None:
        """Write the rows that were added since the last call, in the order of the input."""
        if self.file and self._pending:
            order = {label: rank for rank, label in enumerate(dict.fromkeys(row[1] for row in self._pending))}
            text = io.StringIO()
            csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
                (_no_formula(label), place, cause, _no_formula(row))
                for place, label, cause, row in sorted(self._pending, key=lambda r: (order[r[1]], r[0]))
            )
            self.file.write(text.getvalue().encode(errors="replace"))
            self._pending.clear()

    def check_share(self, label: str, kept: int) -> None:
        if (count := self.causes.total()) > kept:
            raise DataError(
                f"{label}: --skip-bad-rows would leave out {count:,} of {count + kept:,} rows, which is most "
                f"of them: check the columns and the other flags. Causes: {self.by_cause()}. The first: "
                f"{self._error}"
            )

    def report(self) -> str:
        return f"Skipped {self.causes.total():,} bad row(s): {self.by_cause()}."

    def by_cause(self) -> str:
        return "; ".join(
            f"{count:,} with {cause} (first at {self.first[cause]})"
            for cause, count in self.causes.most_common()
        )


def _no_formula(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run."""
    return f"'{cell}" if re.match(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]", cell) else cell
