"""The rows and the numbers of a CSV file, and the separator that its first rows point to."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from .text import text_of

_REAL = r"(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?"
_VALUE = rf"[+-]?{_REAL}(?:[ij]|\ ?[+-]\ ?{_REAL}[ij])?"
#: Python puts a complex number in brackets. A real one in brackets is an accountant's negative, and does not match.
NUMBER = re.compile(rf"{_VALUE}|\({_VALUE}(?<=[ij])\)", re.IGNORECASE)
SPREADSHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A|NV)"
COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})#")
_NUMBERS_AND_COMMENT = re.compile(rf"\A([-+.,;|\s0-9deijDE()]*[0-9.j)]) *(?!{SPREADSHEET_ERROR})#.*")
DECLARATION = re.compile(r'\s*"?sep=([^"\n])"?[ ,;]*\n?', re.IGNORECASE)
#: Full-width characters, the typographic minus sign, and the mark that DOS puts at the end of a file.
_AS_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-"), 0x1A: None}


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: The places of the cells that are numbers.
    numbers: list[int]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def rows_of(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """Each row that is neither empty nor a comment. A space as the separator stands for any run of blanks."""
    start = 0  # the line on which the current row began, or 0 between rows

    def without_comments() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(lines, first_line):
            if start or not (COMMENT.match(line) or DECLARATION.fullmatch(line)):
                line = " ".join(line.split()) if separator == " " else line.rstrip(" \n")
                line = line if start else _NUMBERS_AND_COMMENT.sub(r"\1", line)
                start = start or number
                yield line + "\n"

    try:
        for written in csv.reader(without_comments(), delimiter=separator, skipinitialspace=True, strict=True):
            if any(cell.startswith("\n") for cell in written):
                raise csv.Error("a ditto mark would hide the next row")
            cells = [cell.translate(_AS_ASCII).strip() for cell in written]
            # A lone "" is how pandas and spreadsheets write a missing value in a single column.
            if any(cells) or written == [""]:
                yield Row(start, cells, [place for place, cell in enumerate(cells) if NUMBER.fullmatch(cell)])
            start = 0
    except csv.Error as error:
        raise csv.Error(f"line {start} opens a quote that is not closed at the end of a cell ({error})") from None


def first_rows(data: bytes, separator: str) -> Iterator[Row]:
    """More than the settings that an instrument writes above its data, but only a few rows of a large matrix."""
    numbers = 0
    for row in islice(rows_of(text_of(data), separator), 300):
        yield row
        if (numbers := numbers + len(row.numbers)) > 20_000:
            return


def find_separator(data: bytes) -> str:
    """The one that sets the most numbers apart. Only two count in a row, or cutting at decimal commas would win."""
    scores, words = dict.fromkeys(";\t| ,", 0), set[str]()
    for separator in (sign for sign in scores if sign == " " or sign.encode() in data):
        # What is wrong with a reading is reported only once it has been chosen.
        with contextlib.suppress(csv.Error):
            for row in (row for row in first_rows(data, separator) if len(row.cells) > 1 or separator == " "):
                # Commas and blanks are in numbers and notes too, so they have to do twice as well as the others.
                is_weak = separator in " ," or row.cells[0].endswith(",")
                scores[separator] += min(len(row.numbers), 2) * (1 if is_weak else 2)
                if separator == " " and row.numbers:
                    words.update(cell for cell in row.cells if not NUMBER.fullmatch(cell))
    if scores[","] and any("," in word for word in words):
        scores[" "] = 0
    if words and scores[" "] == scores[","] > max(map(scores.__getitem__, ";\t|")):
        raise csv.Error("its commas could be decimal ones or separators; write decimal points, or start with sep=,")
    return max(scores, key=scores.__getitem__)
