"""The rows and the numbers of a CSV file, and the separator that its first rows point to."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

_REAL = r"(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?"
_VALUE = rf"[+-]?{_REAL}(?:[ij]|\ ?[+-]\ ?{_REAL}[ij])?"
#: Python puts a complex number in brackets. A real one in brackets is an accountant's negative, and does not match.
NUMBER = re.compile(rf"{_VALUE}|\({_VALUE}(?<=[ij])\)", re.IGNORECASE)
SPREADSHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A|NV)"
#: A line with an odd number of quotes is no comment, since it may be the end of a cell of several lines.
_COMMENT = re.compile(rf'#(?!{SPREADSHEET_ERROR[1:]})[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+(?=\n)')
_BEFORE_COMMENT = re.compile(r"(?:[-+.,;|\s0-9deijDE()]*[0-9.j)] *|\s*)")
#: Full-width characters, the typographic minus sign, the no-break space, and the mark that ends a file under DOS.
_AS_ASCII = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)} | {"−": "-", "\xa0": " ", "\x1a": ""}


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: The places of the cells that are numbers.
    numbers: list[int]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def cleaned(text: str) -> bytes:
    """Without comments, and with plain digits and signs. Every line keeps its number."""

    def unless_in_a_note(found: re.Match[str]) -> str:
        start = found.string.rfind("\n", 0, found.start()) + 1
        return "" if _BEFORE_COMMENT.fullmatch(found.string, start, found.start()) else found[0]

    # For a long text, that is far quicker than `translate`.
    for character, plain in _AS_ASCII.items():
        text = text.replace(character, plain)
    text = _COMMENT.sub(unless_in_a_note, text + "\n")
    # A lone "" is how pandas and spreadsheets write a missing value in a single column. It is not an empty row.
    return text.replace('\n""\n', "\nNA\n").encode()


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
                yield Row(line, cells, [place for place, cell in enumerate(cells) if NUMBER.fullmatch(cell)])
            line = first_line + source.line_num
    except csv.Error as error:
        raise csv.Error(f"line {line} opens a quote that is not closed at the end of a cell ({error})") from None


def last_rows(data: bytes, separator: str, first_line: int) -> list[Row]:
    """From twelve lines, which hold the statistics that a spreadsheet adds, with empty lines between them."""
    data = data.rstrip(b" \t\n,;|")
    # A cell of several lines may have been cut in two.
    with contextlib.suppress(csv.Error):
        return list(rows_of(data, separator, max(first_line, data.count(b"\n") - 10)))
    return []


def first_rows(data: bytes, separator: str) -> Iterator[Row]:
    """More than the settings that an instrument writes above its data, but only a few rows of a large matrix."""
    numbers = 0
    for row in islice(rows_of(data, separator), 300):
        yield row
        if (numbers := numbers + len(row.numbers)) > 5000:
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
