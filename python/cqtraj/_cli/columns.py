"""Columns of numbers from a CSV file, however a spreadsheet or an instrument saved it."""

import cmath
import contextlib
import csv
import re
from array import array
from collections import deque
from collections.abc import Iterator
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import as_count, choice, shown
from .._errors import InputError
from .rows import COMMENT, NUMBER, Shape, bare, is_number, rows_of, survey
from .text import lines_of, read_bytes

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 256 * 2**20

#: 1,234 is a thousand and more in some countries, and little more than one in others.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_AS_IN_PYTHON = str.maketrans(",dDiI", ".eejj")
#: A header is among so many rows above the numbers: names, units, and a few lines of settings.
_HEADER_ROWS = 100
_TOTAL = re.compile(r"(?:grand |sub)?total|sum|gesamt|Σ", re.IGNORECASE)
#: A spreadsheet adds up more digits than it saves.
_ROUNDING = 1e-3


class _Marks:
    """The points and commas of one column, each of which may be a decimal one or group thousands."""

    def __init__(self) -> None:
        #: The first line and cell by their mark, if any, and by whether that could group.
        self._first: dict[tuple[str, bool], tuple[int, str]] = {}
        #: A number from any column in which the mark can only be a decimal one.
        self._decimal: dict[str, str] = {}

    def note(self, line: int, cell: str, row: list[str]) -> None:
        own = "," if "," in cell else "." if "." in cell else ""
        self._first.setdefault((own, bool(_GROUPED.fullmatch(cell))), (line, cell))
        for mark in ",.":
            for other in () if mark in self._decimal else row:
                if mark in other and NUMBER.fullmatch(bare(other)) and not _GROUPED.fullmatch(bare(other)):
                    self._decimal[mark] = other

    def refuse_grouping(self, by_spreadsheet: bool) -> None:
        """Points group only where commas are decimal, and there a spreadsheet separates by semicolons or tabs."""
        for mark in ",." if by_spreadsheet and ("", False) in self._first else ",":
            if not self._decimal.keys() & {mark, ","} and (found := self._first.get((mark, True))):
                raise csv.Error(
                    f"line {found[0]}: the {mark!r} in {found[1]!r} could be a decimal one or group thousands; "
                    "write no grouping, and a decimal point with more than three digits after it"
                )
        has_commas = any(mark == "," for mark, _ in self._first)
        found = self._first.get((".", True)) or (self._first.get((".", False)) if has_commas else None)
        if found and (comma := self._decimal.get(",")):
            raise csv.Error(f"line {found[0]}: {found[1]!r} has a point, but {comma!r} has a comma; write only one")


class Columns:
    """The rows from the first that starts with numbers on. A row of their width before them names them."""

    def __init__(self, path: Path, label: str, may_be_one: bool = False) -> None:
        """With `may_be_one`, rows such as 0 and 0,5 are one column with decimal commas, and not two with gaps."""
        self.label = f"{label}: {path}"
        try:
            self._data = read_bytes(path, MAX_BYTES, "use a .npy file")
        except (OSError, InputError) as error:
            raise InputError(f"{label}: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        with self._naming():
            self._separator, shapes = survey(self._data, may_be_one)
            if not shapes:
                raise csv.Error("it has no row of numbers")
            self._usual = max(shapes, key=lambda shape: (shapes[shape], shape.numbers))
            self._start, above = self._find_start()
        # A title may hold a number too.
        table = [shape for shape in shapes if shape.numbers >= min(2, self._usual.numbers)]
        #: Without the notes at the end.
        self.width = max(shape.extent for shape in table)
        self._filled, lengths = max(shape.filled for shape in table), {shape.cells for shape in table}
        self._headers = [
            cells for cells in above if len(cells) in lengths or Shape.of(cells).filled in (*lengths, self._filled)
        ]

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except csv.Error as error:
            raise InputError(f"{self.label}: {error}") from None

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        return rows_of(lines_of(self._data), self._separator)

    def _find_start(self) -> tuple[int, list[list[str]]]:
        """The first line of numbers, and the rows above it. One with a bad or missing value is no header."""
        above: deque[list[str]] = deque(maxlen=_HEADER_ROWS)
        start = 0
        for line, cells in self._rows():
            shape = Shape.of(cells)
            has_no_text = shape.numbers == sum(map(bool, cells))
            if shape.numbers > 1 or shape[2:4] == self._usual[2:4] or is_number(cells[0]) or has_no_text:
                start = start or line
                break
            start = (start or line) if shape.numbers and self._fits(shape) else 0
            above.append(cells)
        # NumPy writes its header as a comment.
        comments = deque(filter(COMMENT.match, islice(lines_of(self._data), start - 1)), maxlen=1)
        with contextlib.suppress(csv.Error):
            named = rows_of((line.lstrip("# ") for line in comments), self._separator)
            return start, [*(cells for _, cells in named if not any(map(is_number, cells))), *above]
        return start, list(above)

    def _fits(self, shape: Shape) -> bool:
        """Notes at the end may come and go. Any other change of length would shift the columns."""
        return shape.cells == self._usual.cells or shape.extent == self._usual.extent

    def column(self, key: object) -> NDArray[Any]:
        """By its name, or its place counted from 0."""
        if key is None and self.width > 1:
            raise InputError(f"{self.label} has {self.width} columns of numbers; name one with key")
        place = (
            self._place_of(key)
            if isinstance(key, str)
            else as_count(key or 0, f"{self.label}: the column", 0, self._filled - 1)
        )
        real, imaginary = array("d"), array("d")
        with self._naming():
            for value in self._values(place):
                if value.imag or imaginary:
                    imaginary.extend([0] * (len(real) - len(imaginary)) + [value.imag])
                real.append(value.real)
        return np.asarray(real) + 1j * np.asarray(imaginary) if imaginary else np.asarray(real)

    def _values(self, place: int) -> Iterator[complex]:
        marks, total = _Marks(), 0j
        for line, cells in dropwhile(lambda row: row[0] < self._start, self._rows()):
            if len(cells) != self._usual.cells and not self._fits(Shape.of(cells)):
                raise csv.Error(f"line {line} has {len(cells)} values, but most have {self._usual.cells}")
            written = cells[place] if place < len(cells) else ""
            cell = written if NUMBER.fullmatch(written) else bare(written)
            is_plain = NUMBER.fullmatch(cell) and cell[-1] not in "nNfF"
            if not is_plain or not cmath.isfinite(value := complex(cell.translate(_AS_IN_PYTHON))):
                raise csv.Error(f"line {line}: {shown(written)} is not a finite number")
            if total and cmath.isclose(value, total, rel_tol=_ROUNDING) and any(map(_TOTAL.match, cells)):
                raise csv.Error(f"line {line} is the total of the rows above it; remove it, or start it with #")
            marks.note(line, cell, cells)
            total += value
            yield value
        marks.refuse_grouping(by_spreadsheet=self._separator in ";\t")

    def _place_of(self, name: str) -> int:
        if not self._headers:
            raise InputError(
                f"{self.label} has no header as wide as its rows, "
                f"so give the column {name!r} by its number, counted from 0"
            )
        header = next((cells for cells in self._headers if name in cells), self._headers[-1])
        if header.count(name) > 1:
            raise InputError(f"{self.label} has two columns named {name!r}; give one by its number, counted from 0")
        return header.index(choice(name, header, self.label, "column"))
