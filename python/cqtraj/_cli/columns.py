"""Columns of numbers from a CSV file, however a spreadsheet or an instrument saved it."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import as_count, choice, shown
from .._errors import InputError
from .text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES = 256 * 2**20

_REAL = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:[ij]|[+-]{_REAL}[ij])?|[+-]?(?:nan|inf)", re.IGNORECASE)
#: 1,234 is a thousand and more in some countries, and little more than one in others.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
#: But not a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")
#: Full-width characters, and the minus sign.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _bare(cell: str) -> str:
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.translate(_PLAIN).strip().strip("'"))
    # Python puts a complex number in brackets, but an accountant puts a negative one there.
    return text[1:-1].strip() if text.startswith("(") and text.endswith(("j)", "i)")) else text


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def _rows(text: str) -> list[_Row]:
    """The separator is the first kind that the last line has, since commas may be decimal ones."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    lines = lines[bool(declared) :]
    last = next((line.strip() for _, line in reversed(lines) if not _COMMENT.match(line)), "")
    has_decimal_commas = len(last.split()) > 1 and all(re.fullmatch(r"[^,]+(,[^,]+)?", word) for word in last.split())
    separator = (
        declared[1]
        if declared
        else next((sign for sign in ";\t|" + "," * (not has_decimal_commas) if sign in last), None)
    )

    def cells_of(line: str) -> list[str]:
        line = line.strip(" ") if separator else " ".join(line.split())
        found = [cell.strip() for cell in next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))]
        while found and not found[-1]:
            found.pop()
        return found

    # NumPy writes its header as a comment.
    first = next((k for k, (_, line) in enumerate(lines) if not _COMMENT.match(line)), 0)
    header = [
        _Row(number, [cell or "#" for cell in cells_of(line.lstrip("# "))])
        for number, line in lines[max(first - 1, 0) : first]
    ]
    header = [row for row in header if not any(map(_is_number, row.cells))]
    return header + [
        _Row(number, cells_of(line.partition(" #")[0])) for number, line in lines if not _COMMENT.match(line)
    ]


class Columns:
    """The rows from the first that starts with numbers on. The nearest row of their width before them names them."""

    def __init__(self, path: Path, label: str) -> None:
        self.label = f"{label}: {path}"
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
            rows = _rows(decode(data)) if len(data) <= MAX_BYTES else []
        except (OSError, csv.Error) as error:
            raise InputError(f"{label}: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        if len(data) > MAX_BYTES:
            raise InputError(f"{self.label} is larger than the limit of {MAX_BYTES // 2**20} MiB; use a .npy file")
        # A title may hold a number too, so it takes two, unless there is only one column.
        least = min(2, len(rows[-1].cells)) if rows else 1
        start = next((k for k, row in enumerate(rows) if self._has_numbers(row, least)), None)
        if start is None:
            raise InputError(f"{self.label} has no row of numbers")
        # Just before the others, a row of their width with any number in it is one of them, and so an error.
        while start and len(rows[start - 1].cells) == len(rows[start].cells) and self._has_numbers(rows[start - 1], 1):
            start -= 1
        self.rows, self.width = rows[start:], len(rows[start].cells)
        self.headers = [row.cells for row in rows[:start] if len(row.cells) == self.width]
        if strange := [row for row in self.rows if len(row.cells) != self.width]:
            raise InputError(
                f"{self.label}, line {strange[0].line}: there are {len(strange[0].cells)} values, "
                f"but line {self.rows[0].line} has {self.width}"
            )

    @staticmethod
    def _has_numbers(row: _Row, least: int) -> bool:
        """A first row with one bad or missing value is an error, and not a header."""
        count = sum(map(_is_number, row.cells))
        return count >= least or (count > 0 and (_is_number(row.cells[0]) or count == sum(map(bool, row.cells))))

    def column(self, key: object) -> NDArray[Any]:
        """By its name, or its place counted from 0."""
        if key is None and self.width > 1:
            raise InputError(f"{self.label} has {self.width} columns; name one with key")
        place = (
            self._place_of(key)
            if isinstance(key, str)
            else as_count(key or 0, f"{self.label}: the column", 0, self.width - 1)
        )
        cells = [_bare(row.cells[place]) for row in self.rows]
        for row, cell in zip(self.rows, cells, strict=True):
            if not _NUMBER.fullmatch(cell) or cell[-1] in "nNfF":
                raise InputError(f"{self.label}, line {row.line}: {shown(row.cells[place])} is not a finite number")
        self._refuse_grouping(cells)
        values = np.array(
            [complex(cell.lower().replace(",", ".").replace("d", "e").replace("i", "j")) for cell in cells]
        )
        return values if values.imag.any() else values.real

    def _place_of(self, name: str) -> int:
        if not self.headers:
            raise InputError(f"{self.label} has no header, so give the column {name!r} by its number, counted from 0")
        header = next((cells for cells in self.headers if name in cells), self.headers[-1])
        if header.count(name) > 1:
            raise InputError(f"{self.label} has two columns named {name!r}; give one by its number, counted from 0")
        return header.index(choice(name, header, self.label, "column"))

    def _refuse_grouping(self, cells: list[str]) -> None:
        commas = [_bare(cell) for row in self.rows for cell in row.cells if "," in cell and _is_number(cell)]
        for row, cell in zip(self.rows, cells, strict=True):
            if "," in cell and all(_GROUPED.fullmatch(other) for other in commas):
                raise InputError(
                    f"{self.label}, line {row.line}: the comma in {cell!r} could be a decimal one "
                    "or group thousands; write a decimal point, and no grouping"
                )
            if commas and "." in cell:
                raise InputError(
                    f"{self.label}, line {row.line}: {cell!r} has a point, but {commas[0]!r} has a comma; "
                    "write decimal points, and no grouping"
                )
