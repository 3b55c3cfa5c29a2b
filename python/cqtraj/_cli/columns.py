"""Columns of numbers from a CSV file. docs/command-line.md states the rules, and what they leave open is refused."""

import cmath
import contextlib
import csv
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import as_count, choice, shown
from .._errors import InputError
from .ambiguities import ADVICE, decimal_mark, refuse_numbered_header, refuse_statistics
from .rows import COMMENT, DECLARATION, NUMBER, SPREADSHEET_ERROR, Row, find_separator, first_rows, rows_of
from .text import read_bytes, text_of

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 256 * 2**20

#: What programs and people write for a value that they lack.
_MISSING = re.compile(rf"{SPREADSHEET_ERROR}|[-–—?.*]*|NA|(?i:[+-]?(?:nan|inf)|n/a|null|none|missing|err|error)")
_AS_IN_PYTHON = str.maketrans(",dDiI", ".eejj", " ")


class Columns:
    """The table in a file. Its layout is found from the first rows, and then every row is held to that."""

    def __init__(self, path: Path, label: str) -> None:
        self.label = f"{label}: {path}"
        try:
            self._data = read_bytes(path, MAX_BYTES, "use a .npy file")
        except (OSError, InputError) as error:
            raise InputError(f"{label}: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        self._declared = DECLARATION.fullmatch(next(filter(str.strip, text_of(self._data)), ""))
        with self._naming():
            self._find_layout(self._declared[1] if self._declared else find_separator(self._data))

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except csv.Error as error:
            raise InputError(f"{self.label}: {error}") from None

    def _find_layout(self, separator: str) -> None:
        self._separator, first = separator, list(first_rows(self._data, separator))
        if not (rows := [row for row in first if row.numbers]):
            raise csv.Error("it has no row of numbers")
        # Of two shapes that are as common, the later one counts, since titles come first.
        self._cells, last = Counter((len(row.cells), row.numbers[-1]) for row in rows[::-1]).most_common(1)[0][0]
        counts = Counter(place for row in rows for place in row.numbers)
        #: The columns of numbers. The first may have many names of settings above it, or of statistics below.
        self._numeric = [
            place for place in range(last) if 2 * counts[place] >= len(rows) or (place == 0 and counts[0] > 1)
        ]
        self._numeric.append(last)
        start = next((index for index, row in enumerate(first) if not self._fault(row)), first.index(rows[0]))
        self._above, self._rows = first[:start], first[start:]
        # NumPy writes its header as a comment.
        comments = deque(filter(COMMENT.match, islice(text_of(self._data), first[start].line - 1)), maxlen=1)
        self._commented: list[Row] = []
        with contextlib.suppress(csv.Error):
            self._commented += rows_of((line.lstrip("# ") for line in comments), separator)
        #: The count of columns, without the notes at the end.
        self.width = max(row.numbers[-1] + 1 for row in self._rows if row.numbers)

    def _fault(self, row: Row, wanted: Sequence[int] = ()) -> str | None:
        """Why it is no row of the table. Notes at the end may come and go, and unwanted columns may lack values."""
        if len(row.cells) != self._cells and row.numbers[-1:] != self._numeric[-1:]:
            return f"line {row.line} has {len(row.cells)} values, but most have {self._cells}"
        for place in {*self._numeric, *wanted}.difference(row.numbers):
            if place in (self._numeric[0], *wanted) or not _MISSING.fullmatch(row.cell(place)):
                return f"line {row.line}: {shown(row.cell(place))} is not a finite number"
        return None

    def read(self, keys: Sequence[object]) -> NDArray[Any]:
        """As [column, row]. Each is given by its name, or by its place counted from 0."""
        with self._naming():
            return self._values(keys).T

    def array(self, key: object, may_be_matrix: bool) -> NDArray[Any]:
        """One column. Without a key, it is the only one, or else the whole table if that `may_be_matrix`."""
        if self._separator == "," and not self._declared:
            self._settle_lone_commas(key)
        if key is not None or self.width == 1:
            return np.ravel(self.read([key or 0]))
        if not may_be_matrix:
            raise InputError(f"{self.label} has {self.width} columns of numbers; name one with key")
        with self._naming():
            return self._values(range(self._numeric[0], self.width), may_be_square=True)

    def _settle_lone_commas(self, key: object) -> None:
        """Two columns of whole numbers look like one with decimal commas. Its name, or a row without a comma, tells."""
        rows = [row for row in (*self._above, *self._rows) if row.numbers]
        names = [row.cells for row in (*self._commented, *self._above) if not row.numbers]
        if any(len(cells) == 2 for cells in names) or not all(NUMBER.fullmatch(",".join(row.cells)) for row in rows):
            return
        if [key] in names or (key is None and any(len(row.cells) == 1 for row in rows)):
            self._find_layout(";")
        elif isinstance(key, int) and (names or any(re.match("0[0-9]", row.cell(1)) for row in rows)):
            raise InputError(
                f"{self.label}: from line {rows[0].line} on, the commas could be decimal ones or separators; "
                "start the file with the line sep=; or sep=, to say which"
            )

    def _places_of(self, keys: Sequence[object]) -> list[int]:
        """Also settles which rows are above the data."""
        names = [key for key in keys if isinstance(key, str)]
        # The row that has the names is the header, even if they are numbers.
        if names and names[0] in self._rows[0].cells and len(self._rows) > 1 and not self._above:
            self._above.append(self._rows.pop(0))
        widths = {width for row in self._rows for width in _widths(row)}
        headers = [row for row in (*self._commented, *self._above) if _widths(row) & widths]
        header = next((row for row in headers if names and names[0] in row.cells), None)
        self._refuse_data_above(header)
        if names and not headers:
            raise csv.Error(f"it has no header as wide as its rows, so give {names[0]!r} by its number, counted from 0")
        cells = (header or headers[-1]).cells if names else []
        if header is None:
            # The header may be in another case altogether. Beside an exact name, T is not taken for t.
            cells = [next((name for name in names if name.casefold() == cell.casefold()), cell) for cell in cells]
        if twice := [name for name in names if cells.count(name) > 1]:
            raise csv.Error(f"it has two columns named {twice[0]!r}; give one by its number, counted from 0")
        return [
            cells.index(choice(key, cells, self.label, "column"))
            if isinstance(key, str)
            else as_count(key, f"{self.label}: the column", 0, max(widths) - 1)
            for key in keys
        ]

    def _refuse_data_above(self, header: Row | None) -> None:
        """Below the last row of names or units, a row that is no title could be data with a missing value."""
        for row in self._above[::-1]:
            if self._cells not in (1, len(row.cells)) and 0 not in row.numbers:
                continue
            cells = [row.cell(place) for place in self._numeric]
            # Dashes across several columns are a rule under the header, or stand for no unit.
            is_missing = all(map(_MISSING.fullmatch, cells)) and (len(cells) == 1 or re.search(r"\w", "".join(cells)))
            # Below the name of a single column, nothing else would show that "about 1.5" is a value.
            is_mistyped = len(cells) == 1 and row is not self._above[0] and re.search(r"\b[0-9]", " ".join(row.cells))
            if row is header or not (is_missing or is_mistyped or any(map(NUMBER.fullmatch, cells))):
                return
            raise csv.Error(f"{self._fault(row)}. If that line is a header or a setting, start it with #")

    def _lines(self) -> Iterator[str]:
        return islice(text_of(self._data), self._rows[0].line - 1, None)

    def _values(self, keys: Sequence[object], may_be_square: bool = False) -> NDArray[Any]:
        """As [row, wanted column]."""
        wanted, is_named = self._places_of(keys), any(isinstance(key, str) for key in keys)
        places, first_line = sorted({*wanted, *self._numeric}), self._rows[0].line
        if (values := self._plain_values(places, wanted)) is None:
            values = np.fromiter(self._checked_values(places, wanted), complex).reshape(-1, len(places))
            values = values if values.imag.any() else values.real
            decimal_mark(rows_of(self._lines(), self._separator, first_line), wanted, self._separator)
        if not (may_be_square and len(values) == len(wanted)):
            if not (self._above or is_named):
                refuse_numbered_header(self._rows)
            refuse_statistics(values, self._last_rows(), self._rows)
        return values[:, [places.index(place) for place in wanted]]

    def _last_rows(self) -> list[Row]:
        """Twelve lines hold the statistics that a spreadsheet adds, with empty lines between them."""
        text = text_of(self._data).read().rstrip(" \t\n,;|")
        count = text.count("\n") + 1
        lines = text.rsplit("\n", 12)[-min(12, count + 1 - self._rows[0].line) :]
        is_cut_in_quotes = sum(line.count('"') for line in lines) % 2
        return [] if is_cut_in_quotes else list(rows_of(lines, self._separator, count + 1 - len(lines)))

    def _plain_values(self, places: list[int], wanted: list[int]) -> NDArray[Any] | None:
        """The quick way, with NumPy's parser, for full rows of finite numbers and one-line notes; else None."""
        with contextlib.suppress(csv.Error, ValueError):
            mark, empty_row = decimal_mark(self._rows, places, self._separator), self._separator * (self._cells - 1)
            lines: Iterator[str] = filter(f"{empty_row}\n".__ne__, self._lines())
            if (
                (mark is None and self._separator == ";" and b"." in self._data)
                or (
                    b"#" in self._data
                    and any(re.search(SPREADSHEET_ERROR, line) for line in self._lines() if "#" in line)
                )
                or (b'"' in self._data and any(line.count('"') % 2 for line in self._lines()))
            ):
                return None
            if mark == ",":
                # A point among decimal commas has to make the parser fail.
                lines = (line.replace(".", "?").replace(",", ".") for line in lines)
            kind = complex if any("j" in self._rows[0].cell(place) for place in places) else float
            fields = np.dtype([(str(place), kind if place in places else "U1") for place in range(self._cells)])
            table = np.loadtxt(lines, fields, delimiter=self._separator.strip(" ") or None, quotechar='"', ndmin=1)
            values = np.array([table[str(place)] for place in places]).T
            return values if all(np.isfinite(table[str(place)]).all() for place in (places[0], *wanted)) else None
        return None

    def _checked_values(self, places: list[int], wanted: list[int]) -> Iterator[complex]:
        """Row by row. A missing value in a column that is not wanted is NaN."""
        for row in rows_of(self._lines(), self._separator, self._rows[0].line):
            if fault := self._fault(row, wanted):
                raise csv.Error(f"{fault}; mend or {ADVICE}")
            numbers = {place: complex(row.cells[place].translate(_AS_IN_PYTHON)) for place in row.numbers}
            if too_large := [place for place in wanted if not cmath.isfinite(numbers[place])]:
                raise csv.Error(f"line {row.line}: {shown(row.cells[too_large[0]])} is not a finite number")
            yield from (numbers.get(place, np.nan) for place in places)


def _widths(row: Row) -> set[int]:
    """With and without the empty cells at its end."""
    return {len(row.cells), max((place for place, cell in enumerate(row.cells, 1) if cell), default=0)}
