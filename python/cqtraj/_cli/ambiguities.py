"""The refusals of CSV files that could be read in two ways. Each raises csv.Error, which names the line."""

import csv
import re
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from .._checks import Reals, shown
from .rows import NUMBER, SPREADSHEET_ERROR, Row

ADVICE = "remove that line, or start it with #"

#: What programs and people write for a value that they lack.
_MISSING = re.compile(rf"{SPREADSHEET_ERROR}|[-–—?.*]*|NA|(?i:[+-]?(?:nan|inf)|n/a|null|none|missing|err|error)")
_UNIT = re.compile(r"[(\[]\D*[)\]]|[fpnuµμmckMGT]?(?:s|Hz|V|A|m|K|T|W|J|eV|rad)")
#: 1,234 is a thousand and more in some countries, and little more than one in others.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_STATISTICS = (np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1))


def check_first_rows(rows: Sequence[Row], start: int, header: Row | None, first: int, cells: int) -> None:
    """The last row above the data has to hold names or units. Any other could be data with a missing value."""
    for index in reversed(range(start)):
        row, is_lone = rows[index], cells == 1
        if not is_lone and len(row.cells) != cells and 0 not in row.numbers:
            continue
        own = [row.cell(place) for place in rows[start].numbers]
        # Dashes across several columns are a rule under the header, or stand for no unit.
        is_missing = all(map(_MISSING.fullmatch, own)) and (is_lone or re.search(r"\w", "".join(own)))
        # In a single column, any word under a name may stand for a value. A title has several words, or stands apart.
        name = rows[index - 1]
        is_next = name.line + 1 == row.line and not _MISSING.fullmatch(name.cells[0])
        is_word = is_next and re.fullmatch(r"[^\s(\[]+ ?([(\[].*)?", " ".join(name.cells))
        is_under_name = is_lone and index and (is_word or header in rows[:index] or row.numbers)
        is_doubted = is_missing or any(map(NUMBER.fullmatch, own)) or (is_under_name and not _UNIT.fullmatch(own[0]))
        if row is header or not is_doubted:
            return
        text = shown(next((cell for cell in own if not NUMBER.fullmatch(cell)), own[0]))
        raise csv.Error(
            f"line {row.line}: {text} is not a finite number. Mend it or, if that line is a setting or a unit, "
            "start it with #. A header that looks like data needs the name of a column as the key"
        )


def check_headerless(rows: Sequence[Row]) -> None:
    """Of a table that starts with its data. The first row may be a setting, or the default header of pandas."""
    first, rest = rows[0], rows[1:]
    labels = [re.sub(r"[0-9]+", "0", row.cells[0]) for row in rows]
    if rest and first.numbers == [1] and labels[0] not in labels[1:]:
        raise csv.Error(f"line {first.line} could be data, or a setting; put a row of names above the data")
    if rest and first.cells == [str(place) for place in range(len(first.cells))]:
        # pandas writes a column as whole numbers, or else all with a point.
        kinds = [{row.cell(place).lstrip("+-").isdecimal() for row in rest} for place in first.numbers]
        counts_up = kinds[0] == {True} and all(int(a.cells[0]) < int(b.cells[0]) for a, b in pairwise(rows))
        if {True, False} not in kinds and not counts_up:
            raise csv.Error(
                f"line {first.line} could be data, or the header that pandas writes; "
                f"if it is data, write its 0 as 0.0, and if not, {ADVICE}"
            )


def decimal_mark(rows: Iterable[Row], wanted: Sequence[int], separator: str) -> str | None:
    """Of the wanted columns, if they have one. Any number of the rows may show that it does not group thousands."""
    first, proven = dict[str, tuple[int, str]](), set[str]()
    for row in rows:
        for place in row.numbers:
            mark = "," if "," in (cell := row.cells[place]) else "." if "." in cell else ""
            if place in wanted:
                first.setdefault(mark, (row.line, cell))
            if not _GROUPED.fullmatch(cell):
                proven.update(mark or ",." * (len(cell.lstrip("+-")) > 3))
    # Points group thousands only where spreadsheets separate by semicolons, and then beside smaller whole numbers.
    doubted = {*(",." if first.pop("", None) and separator == ";" else ",")} - proven
    if len(first) > 1:
        line = max(first.values())[0]
        raise csv.Error(f"line {line}: {first['.'][1]!r} has a point, but {first[','][1]!r} has a comma")
    for mark in doubted & first.keys():
        raise csv.Error(
            f"line {first[mark][0]}: the {mark!r} in {first[mark][1]!r} could be a decimal one or group thousands; "
            "write no grouping, and one number with more than three decimals"
        )
    return next(iter(first), None)


def check_last_rows(values: Reals, rows: Sequence[Row], first: int) -> None:
    """One may hold the sums of the `values` above it or, beside a new label, other statistics."""
    labels = [" ".join(row.cells[:first]) for row in rows]
    # Fewer than four values match by chance.
    for back in range(1, min(1 + len(rows), values.shape[1] - max(1, 3 // len(values)))):
        above, own, label = values[:, :-back], values[:, -back], labels[-back]
        has_label = re.fullmatch(r"\D*[^\W\d]\D*", label) and label not in labels[:-back]
        # So does the next point of an even grid, such as 0, 1, 2 and 3.
        is_next = np.isclose(own[0], 2 * above[0, -1] - above[0, -2], 1e-9, 0)
        if is_next and (above.shape[1] > 2 or not has_label):
            break
        # A spreadsheet may show a statistic with three digits. Without a label, only an exact sum is telling.
        statistics, tolerance = (_STATISTICS, 2e-3) if has_label else (_STATISTICS[:1], 1e-9)
        matches = [np.isclose(own, statistic(above, axis=1), tolerance, 0) for statistic in statistics]
        if np.any(matches, axis=0).all() and own.any() and np.ptp(above, axis=1).any():
            raise csv.Error(f"line {rows[-back].line} is the total of the rows above it, or a statistic; {ADVICE}")
        if not has_label:
            break
