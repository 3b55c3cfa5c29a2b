"""Columns of numbers from a CSV file. docs/command-line.md states the rules, and what they leave open is refused."""

import cmath
import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals, as_count, choice, shown
from .._errors import InputError, naming
from .rows import NUMBER, SPREADSHEET_ERROR, Row, cleaned, decimal_mark, find_separator, first_rows, lines_of, rows_of
from .text import read_bytes, text_of

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 256 * 2**20

_DECLARATION = re.compile(r'\s*"?sep=([^"\n])"?[ ,;]*$', re.IGNORECASE | re.MULTILINE)
#: What programs and people write for a value that they lack.
_MISSING = re.compile(rf"#{SPREADSHEET_ERROR}|[-–—?.*]*|NA|(?i:[+-]?(?:nan|inf)|n/a|null|none|missing|err|error)")
_UNIT = re.compile(r"[(\[]\D*[)\]]|[fpnuµμmckMGT]?(?:s|Hz|V|A|m|K|T|W|J|eV|rad)")
_STATISTICS = (np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1))
_AS_IN_PYTHON = str.maketrans(",dDiI", ".eejj", " ")
_ADVICE = "if that line holds no data, start it with #"


class Columns:
    """The table in a file. Its layout is found from the first rows, and then every row is held to that."""

    def __init__(self, path: Path, label: str) -> None:
        self.label = f"{label}: {path}"
        with naming(self.label):
            self._raw = read_bytes(path, MAX_BYTES, "use a .npy file")
            text = text_of(self._raw).read()
            self._declared = declared[1] if (declared := _DECLARATION.match(text)) else None
            self._data = cleaned("\n" * declared[0].count("\n") + text[declared.end() :] if declared else text)
            self._find_layout(self._declared or find_separator(self._data))

    def _find_layout(self, separator: str) -> None:
        #: The first rows of the file. The header is one of them.
        self._separator, self.head = separator, list(first_rows(self._data, separator))
        if not (rows := [row for row in self.head if row.numbers]):
            raise InputError("it has no row of numbers")
        # NumPy writes its header as a comment.
        comments = [line for line in islice(text_of(self._raw), rows[0].line - 1) if line.lstrip().startswith("#")]
        with contextlib.suppress(InputError):
            commented = rows_of(cleaned("".join(comments[-1:]).lstrip("# ")), separator)
            self.head[:0] = [Row(-1, row.cells, []) for row in commented]
        # Of two shapes that are as common, the later one counts, since titles come first.
        self._cells, self._last = Counter((len(r.cells), r.numbers[-1]) for r in rows[::-1]).most_common(1)[0][0]
        counts = Counter(column for row in rows for column in row.numbers)
        #: The first column of numbers. Column 0 may have many names of settings above it, or of statistics below.
        self._first = min(c for c, n in counts.items() if 2 * n >= len(rows) or (c == 0 and n > 1) or c == self._last)
        #: The count of columns, without the notes at the end.
        self.width = max((row.numbers[-1] for row in rows if self._fits(row)), default=self._last) + 1

    def _fits(self, row: Row) -> bool:
        """Whether a row has the shape of data. Notes at its end may come and go."""
        return self._first in row.numbers and (len(row.cells) == self._cells or row.numbers[-1] == self._last)

    def array(self, key: object, may_be_matrix: bool) -> NDArray[Any]:
        """One column. Without a key, it is the only one, or else the whole table if that `may_be_matrix`."""
        # Two columns of whole numbers look like one with decimal commas. The names, or a row without a comma, tell.
        lines = {row.line: ",".join(row.cells) for row in self.head if row.numbers}
        names = [row.cells for row in self.head if not row.numbers]
        is_open = self._separator == "," and not self._declared and all(len(cells) != 2 for cells in names)
        if is_open and all(map(NUMBER.fullmatch, lines.values())):
            if [key] in names or (key is None and any("," not in line for line in lines.values())):
                self._find_layout(";")
            elif key == 0 or (key is None and not may_be_matrix):
                raise InputError(
                    f"{self.label}: from line {min(lines)} on, the commas could be decimal ones or separators; "
                    "start the file with the line sep=; for one column, or with sep=, for two"
                )
        if key is not None or self.width == 1:
            return np.ravel(self.read([key or 0]))
        if not may_be_matrix:
            raise InputError(f"{self.label} has {self.width} columns of numbers; name one with key")
        return self.read(range(self._first, self.width), may_be_square=True).T

    def read(self, keys: Sequence[object], may_be_square: bool = False) -> NDArray[Any]:
        """As [key, row]. A key is the name of a column, or its number counted from 0."""
        with naming(self.label):
            above, rows, wanted = self._locate(keys)
            # A summary has a label, or nothing, in the first column of numbers, so that column is always read.
            columns, body = sorted({self._first, *wanted}), partial(rows_of, self._data, self._separator, rows[0].line)
            try:
                values = self._by_numpy(rows, columns)
            except ValueError:
                values = np.fromiter(self._row_by_row(body(), columns), complex).reshape(-1, len(columns)).T
                decimal_mark(body(), wanted, self._separator)
            if not (may_be_square and values.shape[1] == len(wanted)):
                self._refuse_summary(values.real, rows[0].line)
                if not above and len(rows) > 1:
                    _refuse_hidden_header(rows)
        values = values[[columns.index(column) for column in wanted]]
        return values if values.imag.any() else values.real

    def _locate(self, keys: Sequence[object]) -> tuple[list[Row], list[Row], list[int]]:
        """The rows above the data, the first rows of data, and the column of each key."""
        rows, names = self.head, [key for key in keys if isinstance(key, str)]
        data = [index for index, row in enumerate(rows) if self._fits(row)] or [len(rows) - 1]
        widths = {width for index in data for width in rows[index].widths}
        # Where rows start with labels, settings look like data. The row that has the names ends the settings.
        end = len(rows) - 1 if self._first and not any(map(NUMBER.fullmatch, names)) else data[0] + 1
        as_wide = [row for row in rows[:end] if row.widths & widths]
        header = next((row for row in as_wide if names and names[0] in row.cells), None)
        start = next((index for index in data if header not in rows[index:]), len(rows) - 1)
        above = [row for row in rows[:start] if row.line > 0 or row is header]
        self._refuse_gap(above, header, rows[start])
        cells = header.cells if header else next((row.cells for row in as_wide[::-1] if not self._fits(row)), [])
        if names and not cells:
            raise InputError(f"it has no header as wide as its rows; give {names[0]!r} by its number, counted from 0")
        if header is None:
            # The header may be in another case altogether. Beside an exact name, T is not taken for t.
            cells = [next((name for name in names if name.casefold() == cell.casefold()), cell) for cell in cells]
        if twice := [name for name in names if cells.count(name) > 1]:
            raise InputError(f"it has two columns named {twice[0]!r}; give one by its number, counted from 0")
        number = partial(as_count, label="the column", most=max(widths) - 1)
        columns = [cells.index(choice(k, cells, "the header", "column")) if k in names else number(k) for k in keys]
        return above, rows[start:], columns

    def _refuse_gap(self, above: list[Row], header: Row | None, first: Row) -> None:
        """The last row above the data has to hold names or units. Any other could be data with a missing value."""
        above = [row for row in above if self._cells in (1, len(row.cells)) or 0 in row.numbers]
        if not above or (row := above[-1]) is header:
            return
        own = [row.cell(column) for column in first.numbers]
        # Dashes across several columns are a rule under the header, or stand for no unit.
        is_missing = all(map(_MISSING.fullmatch, own)) and (self._cells == 1 or re.search(r"\w", "".join(own)))
        # In a single column, any word right under the name may stand for a value.
        names = [other.line for other in above if not _MISSING.fullmatch(other.cells[0])]
        is_under_name = self._cells == 1 and (header or row.line - 1 in names)
        if is_missing or any(map(NUMBER.fullmatch, own)) or (is_under_name and not _UNIT.fullmatch(own[0])):
            text = shown(next((cell for cell in own if not NUMBER.fullmatch(cell)), own[0]))
            cure = "if it is the header, give the name of a column as the key"
            raise InputError(f"line {row.line}: {text} is not a finite number; {_ADVICE}, and {cure}")

    def _by_numpy(self, rows: list[Row], columns: list[int]) -> NDArray[Any]:
        """The quick way. It raises ValueError for all that `_row_by_row` has to judge."""
        separator, data, count = self._separator, self._data, self._cells
        mark, signs = decimal_mark(rows, columns, separator), np.frombuffer(data, np.uint8)
        if b'"' in data and (in_quotes := np.logical_xor.accumulate(signs == ord('"')))[signs == ord("\n")].any():
            raise ValueError("NumPy would not notice a quote that is left open")
        # A mark that the first rows have not shown to be the decimal one has to make the parser fail.
        if mark == "," or (separator == ";" and not mark):
            data = data.translate(bytes.maketrans(b".,", b"?." if mark else b"??"))
        if mark == separator:
            data = np.where(in_quotes, np.frombuffer(data, np.uint8), signs).tobytes()
        if any(len(row.cells) != count for row in rows):
            data, count = re.sub(re.escape(separator.encode()) + rb'[^0-9"\n]*\n', b"\n", data), self._last + 1
        kind = complex if any("j" in rows[0].cell(column) for column in columns) else float
        fields = np.dtype([(str(column), kind if column in columns else "U1") for column in range(count)])
        filled = filter((separator * (count - 1) + "\n").__ne__, lines_of(data, rows[0].line))
        table = np.loadtxt(filled, fields, None, separator.strip(" ") or None, quotechar='"', ndmin=1)
        return np.asarray_chkfinite([table[str(column)] for column in columns])

    def _row_by_row(self, rows: Iterator[Row], columns: list[int]) -> Iterator[complex]:
        for row in rows:
            if len(row.cells) != self._cells and row.numbers[-1:] != [self._last]:
                raise InputError(f"line {row.line} has {len(row.cells)} values, but most have {self._cells}")
            for cell in map(row.cell, columns):
                if not (NUMBER.fullmatch(cell) and cmath.isfinite(value := complex(cell.translate(_AS_IN_PYTHON)))):
                    raise InputError(f"line {row.line}: {shown(cell)} is not a finite number; {_ADVICE}")
                yield value

    def _refuse_summary(self, values: Reals, first_line: int) -> None:
        """One of the last rows may hold the sums of the `values` above it or, beside a new label, other statistics."""
        rows, last_line = list[Row](), self._data.rstrip(b" \t\n,;|").count(b"\n") + 1
        # The last twelve lines may start within a cell of several lines.
        with contextlib.suppress(InputError):
            rows = list(rows_of(self._data, self._separator, max(first_line, last_line - 11)))
        labels = [" ".join(row.cells[: self._first]) for row in rows]
        # Fewer than four values match by chance.
        for back in range(1, min(1 + len(rows), values.shape[1] - max(1, 3 // len(values)))):
            above, own, label = values[:, :-back], values[:, -back], labels[-back]
            has_label = re.fullmatch(r"\D*[^\W\d]\D*", label) and label not in labels[:-back]
            # So does the next point of an even grid, such as 0, 1, 2 and 3.
            if np.isclose(own[0], 2 * above[0, -1] - above[0, -2], 1e-9, 0) and (above.shape[1] > 2 or not has_label):
                break
            # A spreadsheet may show a statistic with three digits. Without a label, only an exact sum is telling.
            statistics, tolerance = (_STATISTICS, 2e-3) if has_label else (_STATISTICS[:1], 1e-9)
            matches = [np.isclose(own, statistic(above, axis=1), tolerance, 0) for statistic in statistics]
            if np.any(matches, axis=0).all() and own.any() and np.ptp(above, axis=1).any():
                raise InputError(f"line {rows[-back].line} is the total of the rows above it, or a summary; {_ADVICE}")
            if not has_label:
                break


def _refuse_hidden_header(rows: Sequence[Row]) -> None:
    """The first row of a table without names may be a setting, or the default header of pandas."""
    first, labels = rows[0], [re.sub(r"[0-9]+", "0", row.cells[0]) for row in rows]
    if first.numbers == [1] and labels[0] not in labels[1:]:
        raise InputError(f"line {first.line} could be data, or a setting; put a row of names above the data")
    if first.cells == [str(column) for column in range(len(first.cells))]:
        # pandas writes a column as whole numbers, or else all with a point.
        kinds = [{row.cell(column).lstrip("+-").isdecimal() for row in rows[1:]} for column in first.numbers]
        counts_up = kinds[0] == {True} and all(int(a.cells[0]) < int(b.cells[0]) for a, b in pairwise(rows))
        if {True, False} not in kinds and not counts_up:
            cure = f"{_ADVICE}, and otherwise write its 0 as 0.0"
            raise InputError(f"line {first.line} could be data, or the header that pandas writes; {cure}")
