"""The rows of a CSV file, with their separator and their decimal mark."""

import contextlib
import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from .._errors import InputError

_REAL = r"(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?"
_VALUE = rf"[+-]?{_REAL}(?:[ij]|\ ?[+-]\ ?{_REAL}[ij])?"
#: Python puts a complex number in brackets. A real one in brackets is an accountant's negative, and does not match.
NUMBER = re.compile(rf"{_VALUE}|\({_VALUE}(?<=[ij])\)", re.IGNORECASE)
SPREADSHEET_ERROR = r"(?:[A-Z/0]+[!?]|N/A|NV)"
#: A line with an odd number of quotes is no comment, since it may be the end of a cell of several lines.
_COMMENT = re.compile(rf'#(?!{SPREADSHEET_ERROR})[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+(?=\n)')
_BEFORE_COMMENT = re.compile(r"[-+.,;|\s0-9deijDE()]*[0-9.j)] *|\s*")
#: 1,234 is a thousand and more in some countries, and little more than one in others.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
#: Full-width characters, the typographic minus sign, the no-break space, and the mark that ends a file under DOS.
_AS_ASCII = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)} | {"−": "-", "\xa0": " ", "\x1a": ""}


class Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: list[int]  #: the columns whose cells are numbers

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def widths(self) -> set[int]:
        """The count of cells, with and without the empty ones at the end."""
        return {len(self.cells), max(count for count, cell in enumerate(self.cells, 1) if cell)}


def cleaned(text: str) -> bytes:
    """The text without comments, and with plain digits and signs. Every line keeps its number."""

    def unless_in_a_note(found: re.Match[str]) -> str:
        start = found.string.rfind("\n", 0, found.start()) + 1
        return "" if _BEFORE_COMMENT.fullmatch(found.string, start, found.start()) else found[0]

    for character, plain in _AS_ASCII.items():
        text = text.replace(character, plain)
    # A lone "" is how pandas and spreadsheets write a missing value in a single column. It is not an empty row.
    return _COMMENT.sub(unless_in_a_note, text + "\n").replace('\n""\n', "\nNA\n").encode()


def lines_of(data: bytes, first_line: int) -> Iterator[str]:
    return islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), first_line - 1, None)


def rows_of(data: bytes, separator: str, first_line: int = 1) -> Iterator[Row]:
    """Each row that is not empty. A space as the separator stands for any run of blanks."""
    line, texts = first_line, lines_of(data, first_line)
    lines = ((" ".join(text.split()) if separator == " " else text.rstrip(" \n")) + "\n" for text in texts)
    source = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for written in source:
            if any(cell.startswith("\n") for cell in written):
                raise csv.Error("a ditto mark would hide the next row")
            if any(cells := [cell.strip() for cell in written]):
                yield Row(line, cells, [column for column, cell in enumerate(cells) if NUMBER.fullmatch(cell)])
            line = first_line + source.line_num
    except csv.Error as error:
        raise InputError(f"line {line} opens a quote that is not closed at the end of a cell ({error})") from None


def first_rows(data: bytes, separator: str) -> Iterator[Row]:
    """More than the settings that an instrument writes above its data, but only a few rows of a large matrix."""
    numbers = 0
    for row in islice(rows_of(data, separator), 300):
        yield row
        if (numbers := numbers + len(row.numbers)) > 5000:
            return


def find_separator(data: bytes) -> str:
    """The sign that sets the most numbers apart. Only two count in a row, or cutting at decimal commas would win."""
    scores, words = dict.fromkeys(";\t| ,", 0), set[str]()
    for sign in (sign for sign in scores if sign == " " or sign.encode() in data):
        # What is wrong with a reading is reported only once it has been chosen.
        with contextlib.suppress(InputError):
            for row in (row for row in first_rows(data, sign) if row.numbers and (len(row.cells) > 1 or sign == " ")):
                # Commas and blanks are in numbers and notes too, so they have to do twice as well as the others.
                scores[sign] += min(len(row.numbers), 2) * (1 if sign in " ," or row.cells[0].endswith(",") else 2)
                words.update(cell for cell in row.cells if sign == " " and not NUMBER.fullmatch(cell))
    if scores[","] and any("," in word for word in words):
        del scores[" "]
    elif words and scores[" "] == scores[","] == max(scores.values()):
        raise InputError("its commas could be decimal ones or separators; write decimal points, or start with sep=,")
    return max(scores, key=scores.__getitem__)


def decimal_mark(rows: Iterable[Row], columns: Collection[int], separator: str) -> str | None:
    """The mark in these columns, if any. Some number, in any column, has to show that it does not group thousands."""
    first, proven = dict[str, str](), set[str]()
    for line, column, cell in ((row.line, column, row.cells[column]) for row in rows for column in row.numbers):
        mark = "," if "," in cell else "." if "." in cell else ""
        if column in columns and mark not in first:
            first[mark] = f"line {line}: the {mark!r} in {cell!r}"
        if not _GROUPED.fullmatch(cell):
            proven.add(mark)
    # Points group thousands only where spreadsheets separate by semicolons, and then beside smaller whole numbers.
    doubted = {",", "."} if first.pop("", None) and separator == ";" else {","}
    if len(first) > 1:
        raise InputError(f"it has two decimal marks ({first['.']}, and {first[',']}); write only one")
    for mark in first.keys() & doubted - proven:
        raise InputError(f"{first[mark]} could be a decimal one or group thousands; write one number with 4 decimals")
    return next(iter(first), None)
