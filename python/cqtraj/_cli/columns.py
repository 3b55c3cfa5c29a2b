"""Columns of numbers from a CSV file. docs/command-line.md states the rules, and what they leave open is refused."""

import cmath
import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import as_count, choice, shown
from .._errors import InputError
from .ambiguities import ADVICE, check_first_rows, check_headerless, check_last_rows, decimal_mark
from .rows import NUMBER, Row, cleaned, find_separator, first_rows, last_rows, lines_of, rows_of
from .text import read_bytes, text_of

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 256 * 2**20

_DECLARATION = re.compile(r'\s*"?sep=([^"\n])"?[ ,;]*$', re.IGNORECASE | re.MULTILINE)
_AS_IN_PYTHON = str.maketrans(",dDiI", ".eejj", " ")


class Columns:
    """The table in a file. Its layout is found from the first rows, and then every row is held to that."""

    def __init__(self, path: Path, label: str) -> None:
        self.label = f"{label}: {path}"
        try:
            self._raw = read_bytes(path, MAX_BYTES, "use a .npy file")
        except (OSError, InputError) as error:
            raise InputError(f"{label}: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        text = text_of(self._raw).read()
        self._declared = declared[1] if (declared := _DECLARATION.match(text)) else None
        self._data = cleaned("\n" * declared[0].count("\n") + text[declared.end() :] if declared else text)
        with self._naming():
            self._find_layout(self._declared or find_separator(self._data))

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except csv.Error as error:
            raise InputError(f"{self.label}: {error}") from None

    def _find_layout(self, separator: str) -> None:
        self._separator, self._rows = separator, list(first_rows(self._data, separator))
        if not (rows := [row for row in self._rows if row.numbers]):
            raise csv.Error("it has no row of numbers")
        # Of two shapes that are as common, the later one counts, since titles come first.
        self._cells, self._last = Counter((len(r.cells), r.numbers[-1]) for r in rows[::-1]).most_common(1)[0][0]
        counts = Counter(place for row in rows for place in row.numbers)
        #: The first column of numbers. Column 0 may have many names of settings above it, or of statistics below.
        self._first = min(p for p, n in counts.items() if 2 * n >= len(rows) or (p == 0 and n > 1) or p == self._last)
        #: The count of columns, without the notes at the end.
        self.width = max((row.numbers[-1] for row in rows if self._is_data(row)), default=self._last) + 1

    def _is_data(self, row: Row) -> bool:
        return self._first in row.numbers and (len(row.cells) == self._cells or row.numbers[-1] == self._last)

    def read(self, keys: Sequence[object]) -> NDArray[Any]:
        """As [column, row]. Each is given by its name, or by its place counted from 0."""
        with self._naming():
            return self._values(keys)

    def array(self, key: object, may_be_matrix: bool) -> NDArray[Any]:
        """One column. Without a key, it is the only one, or else the whole table if that `may_be_matrix`."""
        with self._naming():
            if self._separator == "," and not self._declared and key != 1:
                self._settle_lone_commas(key, may_be_matrix)
            if key is not None or self.width == 1:
                return np.ravel(self._values([key or 0]))
            if not may_be_matrix:
                raise InputError(f"{self.label} has {self.width} columns of numbers; name one with key")
            return self._values(range(self._first, self.width), may_be_square=True).T

    def leading_rows(self) -> list[Row]:
        """The first rows of the file, after the comment above its first numbers. Any of them may be the header."""
        return [*self._commented(next(row for row in self._rows if row.numbers)), *self._rows]

    def _settle_lone_commas(self, key: object, may_be_matrix: bool) -> None:
        """Two columns of whole numbers look like one with decimal commas. Its name, or a row without a comma, tells."""
        rows = [row for row in self._rows if row.numbers]
        names = [row.cells for row in self.leading_rows() if not row.numbers]
        if any(len(cells) == 2 for cells in names) or not all(NUMBER.fullmatch(",".join(row.cells)) for row in rows):
            return
        if [key] in names or (key is None and any(len(row.cells) == 1 for row in rows)):
            self._find_layout(";")
        elif key == 0 or (key is None and not may_be_matrix):
            raise csv.Error(
                f"from line {rows[0].line} on, the commas could be decimal ones or separators; "
                "start the file with the line sep=; for one column, or with sep=, for two"
            )

    def _commented(self, first: Row) -> list[Row]:
        """The last comment above a row, since NumPy writes its header as one."""
        comments = [line for line in islice(text_of(self._raw), first.line - 1) if line.lstrip().startswith("#")]
        with contextlib.suppress(csv.Error):
            return list(rows_of(cleaned("".join(comments[-1:]).lstrip("# ")), self._separator))
        return []

    def _locate(self, keys: Sequence[object]) -> tuple[int, list[int]]:
        """The index of the first row of data, and the place of each key."""
        rows, names = self._rows, [key for key in keys if isinstance(key, str)]
        data = [index for index, row in enumerate(rows) if self._is_data(row)] or [len(rows) - 1]
        widths = {width for index in data for width in _widths(rows[index])}
        # Where rows start with labels, settings look like data. The row that has the names ends the settings.
        end = len(rows) - 1 if self._first and not any(map(NUMBER.fullmatch, names)) else data[0] + 1
        candidates = [row for row in (*self._commented(rows[data[0]]), *rows[:end]) if _widths(row) & widths]
        header = next((row for row in candidates if names and names[0] in row.cells), None)
        start = next((index for index in data if header not in rows[index:]), len(rows) - 1)
        headers = [header] if header else [row for row in candidates if not self._is_data(row)]
        check_first_rows(rows, start, header, self._first, self._cells)
        if names and not headers:
            raise csv.Error(f"it has no header as wide as its rows, so give {names[0]!r} by its number, counted from 0")
        cells = headers[-1].cells if names else []
        if header is None:
            # The header may be in another case altogether. Beside an exact name, T is not taken for t.
            cells = [next((name for name in names if name.casefold() == cell.casefold()), cell) for cell in cells]
        if twice := [name for name in names if cells.count(name) > 1]:
            raise csv.Error(f"it has two columns named {twice[0]!r}; give one by its number, counted from 0")
        return start, [
            cells.index(choice(key, cells, self.label, "column"))
            if isinstance(key, str)
            else as_count(key, f"{self.label}: the column", 0, max(widths) - 1)
            for key in keys
        ]

    def _values(self, keys: Sequence[object], may_be_square: bool = False) -> NDArray[Any]:
        """As [key, row]."""
        start, wanted = self._locate(keys)
        # A summary has a label, or nothing, in the first column of numbers, so that column is always read.
        places, rows = sorted({self._first, *wanted}), self._rows[start:]
        try:
            values = self._by_numpy(rows, places)
        except (csv.Error, ValueError):
            each = self._row_by_row(rows_of(self._data, self._separator, rows[0].line), places)
            values = np.fromiter(each, complex).reshape(-1, len(places)).T
            decimal_mark(rows_of(self._data, self._separator, rows[0].line), wanted, self._separator)
        if not (may_be_square and values.shape[1] == len(wanted)):
            check_last_rows(values.real, last_rows(self._data, self._separator, rows[0].line), self._first)
            if not (start or any(isinstance(key, str) for key in keys)):
                check_headerless(rows)
        values = values[[places.index(place) for place in wanted]]
        return values if values.imag.any() else values.real

    def _by_numpy(self, rows: list[Row], places: list[int]) -> NDArray[Any]:
        """The quick way. It raises ValueError for all that `_row_by_row` has to judge."""
        separator, data, count = self._separator, self._data, self._cells
        mark, between = decimal_mark(rows, places, separator), re.escape(separator.encode())
        # A mark that the first rows have not shown to be the decimal one has to make the parser fail.
        if separator != "," and (mark == "," or (separator == ";" and not mark)):
            data = data.translate(bytes.maketrans(b".,", b"?." if mark else b"??"))
        if any(len(row.cells) != count for row in rows):
            data, count = re.sub(between + rb'[^0-9"\n]*\n', b"\n", data), self._last + 1
        if b'"' in data and any(line.count('"') % 2 for line in lines_of(data, rows[0].line)):
            raise ValueError("NumPy would not notice a quote that is left open")
        kind = complex if any("j" in rows[0].cell(place) for place in places) else float
        fields = np.dtype([(str(place), kind if place in places else "U1") for place in range(count)])
        filled = filter((separator * (count - 1) + "\n").__ne__, lines_of(data, rows[0].line))
        table = np.loadtxt(filled, fields, None, separator.strip(" ") or None, quotechar='"', ndmin=1)
        return np.asarray_chkfinite([table[str(place)] for place in places])

    def _row_by_row(self, rows: Iterator[Row], places: list[int]) -> Iterator[complex]:
        for row in rows:
            # Notes at the end may come and go. Any other change of length would shift the columns.
            if len(row.cells) != self._cells and row.numbers[-1:] != [self._last]:
                raise csv.Error(f"line {row.line} has {len(row.cells)} values, but most have {self._cells}")
            for cell in map(row.cell, places):
                if not (NUMBER.fullmatch(cell) and cmath.isfinite(value := complex(cell.translate(_AS_IN_PYTHON)))):
                    raise csv.Error(f"line {row.line}: {shown(cell)} is not a finite number; mend or {ADVICE}")
                yield value


def _widths(row: Row) -> set[int]:
    """With and without the empty cells at its end."""
    return {len(row.cells), max((place for place, cell in enumerate(row.cells, 1) if cell), default=0)}
