"""The rows of a CSV file, and the separator that the whole of it points to. Rows are streamed, never held."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from .text import lines_of

_REAL = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?"
NUMBER = re.compile(rf"[+-]?{_REAL}(?:[ij]|[+-]{_REAL}[ij])?|[+-]?(?:nan|inf)", re.IGNORECASE)
#: But not a spreadsheet's error, such as #DIV/0! or #N/A.
_HASH = r"#(?![A-Z/0]+[!?]|N/A)"
COMMENT = re.compile(rf"\s*{_HASH}")
_QUOTED_OR_HASH = re.compile(rf'"[^"]*"?|({_HASH})')
#: In one line, so that a line full of them does not take quadratic time.
_MOST_HASHES = 20
#: Full-width characters, and the minus sign.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_DECLARATION = re.compile(r'\s*"?sep=([^"\n])"?[ ,;]*\n?', re.IGNORECASE)


def bare(cell: str) -> str:
    text = re.sub(r" ?([+-]) ?", r"\1", " ".join(cell.translate(_PLAIN).strip("'").split()))
    # Python puts a complex number in brackets, but an accountant puts a negative one there.
    return text[1:-1].strip() if text.startswith("(") and text.endswith(("j)", "i)")) else text


def is_number(cell: str) -> bool:
    """A comma at either end is more likely a separator."""
    return bool(NUMBER.fullmatch(cell) or NUMBER.fullmatch(bare(cell))) and cell.strip(",") == cell


class Shape(NamedTuple):
    cells: int
    filled: int  #: the cells up to the last that is not empty
    extent: int  #: the cells up to the last number
    numbers: int
    has_comma_in_text: bool

    @classmethod
    def of(cls, cells: list[str]) -> "Shape":
        filled, extent, numbers, has_comma = 0, 0, 0, False
        for place, cell in enumerate(cells, 1):
            if is_number(cell):
                filled, extent, numbers = place, place, numbers + 1
            elif cell:
                filled, has_comma = place, has_comma or "," in cell
        return cls(len(cells), filled, extent, numbers, has_comma)


def _uncommented(line: str, separator: str) -> str:
    """A comment follows a number, or has blanks around its hash. A note such as shot # 2 before the numbers is none."""
    hashes = (match.start() for match in _QUOTED_OR_HASH.finditer(line) if match[1])
    for place in islice(hashes, _MOST_HASHES):
        before, after = (
            [is_number(cell.strip(' \t\n"')) for cell in part.strip(" ").split(separator)]
            for part in (line[:place], line[place:])
        )
        stands_apart = line[place - 1 : place + 2].split() == ["#"]
        if before[-1] or (stands_apart and (any(before) or not any(after))):
            return line[:place]
    return line


def rows_of(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is neither empty nor a comment, with the number of its first line. A space is any blank."""
    first, is_unclosed = 0, False

    def without_comments() -> Iterator[str]:
        nonlocal first, is_unclosed
        for number, line in enumerate(lines, 1):
            if first:
                # The parser asks for more within a row, so a quote is open. A stray one would swallow whole rows.
                before, quote, after = line.replace('""', "").partition('"')
                closes = not before.endswith(separator.strip() or "\n") and after[:1] in f"{separator} \t\n"
                is_unclosed |= bool(quote) and not closes
                yield _uncommented(f'"{line}', separator)[1:]
            elif line.strip(' \t\n,;|"') and not COMMENT.match(line) and not _DECLARATION.fullmatch(line):
                first, line = number, " ".join(line.split()) if separator == " " else line
                yield _uncommented(line, separator) if "#" in line else line
        is_unclosed |= bool(first)

    for cells in csv.reader(without_comments(), delimiter=separator, skipinitialspace=True):
        yield first, [cell.strip() for cell in cells]
        if is_unclosed:
            raise csv.Error(f"line {first} opens a quote that is not closed")
        first = 0


def _shapes(data: bytes, separator: str) -> Counter[Shape]:
    """Of the rows that have numbers. What is wrong with a reading is reported only once it has been chosen."""
    found: Counter[Shape] = Counter()
    with contextlib.suppress(csv.Error):
        found.update(shape for _, cells in rows_of(lines_of(data), separator) if (shape := Shape.of(cells)).numbers)
    return found


def _support(shapes: Counter[Shape]) -> int:
    """The numbers that a separator sets apart. Only two count in a row, or else cutting at decimal commas would win."""
    return sum(min(shape.numbers, 2) * count for shape, count in shapes.items() if shape.cells > 1)


def survey(data: bytes, may_be_one_column: bool) -> tuple[str, Counter[Shape]]:
    """The separator, and the shapes of the rows under it."""
    for line in lines_of(data):
        if declared := _DECLARATION.fullmatch(line):
            return declared[1], _shapes(data, declared[1])
        if line.strip():
            break
    readings = {sign: _shapes(data, sign) if sign.encode() in data else Counter() for sign in ";\t|,"}
    # Commas and blanks are in numbers and notes too, so they have to do twice as well as another sign that works.
    works = {sign for sign in ";\t|" if any(shape.numbers > 1 for shape in readings[sign])}
    best = max(readings, key=lambda sign: _support(readings[sign]) * (2 if sign in works else 1))
    shapes, support = readings[best], _support(readings[best])
    spaced = _shapes(data, " ") if b" " in data or b"\t" in data or not support else Counter()
    lead = _support(spaced) - support * (1 if best == "," else 2)
    if not support or lead > 0:
        return " ", spaced
    if best == "," and not lead and not any(shape.has_comma_in_text for shape in spaced):
        if any(shape.numbers < shape.cells for shape in spaced):
            raise csv.Error("its commas could be decimal ones or separators; write decimal points, or start with sep=,")
        return " ", spaced
    if best == "," and may_be_one_column and {shape[:4] for shape in shapes} == {(1, 1, 1, 1), (2, 2, 2, 2)}:
        return " ", _shapes(data, " ")
    return best, shapes
