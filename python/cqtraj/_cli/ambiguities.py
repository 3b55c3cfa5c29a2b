"""The refusals of CSV files that could be read in two ways. Each raises csv.Error, which names the line."""

import csv
import re
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .rows import Row

ADVICE = "remove that line, or start it with #"

_WHOLE = re.compile(r"[+-]?([0-9]+)")
#: 1,234 is a thousand and more in some countries, and little more than one in others.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_STATISTICS = (np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1))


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
        raise csv.Error(
            f"line {max(first.values())[0]}: {first['.'][1]!r} has a point, but {first[','][1]!r} has a comma"
        )
    for mark in doubted & first.keys():
        raise csv.Error(
            f"line {first[mark][0]}: the {mark!r} in {first[mark][1]!r} could be a decimal one or group thousands; "
            "write no grouping, and one number with more than three decimals"
        )
    return next(iter(first), None)


def refuse_numbered_header(rows: Sequence[Row]) -> None:
    """pandas names columns 0, 1, ... by default. It writes a column as whole numbers, or else all with a point."""
    first, rest = rows[0], rows[1:]
    if rest and first.cells == [str(place) for place in range(len(first.cells))]:
        kinds = [{bool(_WHOLE.fullmatch(row.cell(place))) for row in rest} for place in first.numbers]
        counts_up = kinds[0] == {True} and all(float(a.cells[0]) < float(b.cells[0]) for a, b in pairwise(rows))
        if {True, False} not in kinds and not counts_up:
            raise csv.Error(
                f"line {first.line} could be data, or the header that pandas writes; "
                f"if it is data, write its 0 as 0.0, and if not, {ADVICE}"
            )


def refuse_statistics(values: NDArray[Any], last_rows: Sequence[Row], first_rows: Sequence[Row]) -> None:
    """One of the last rows may hold the sums of the columns above it or, beside a new label, other statistics."""
    for back, row in enumerate(reversed(last_rows), 1):
        above, own = values[:-back].real, values[-back:][0].real
        # Fewer values than this match by chance.
        if above.size < 4 or len(above) < 2:
            return
        earlier = {cell for other in (*first_rows, *last_rows) if other.line < row.line for cell in other.cells}
        has_label = any(re.fullmatch(r"\D*[^\W\d]\D*", cell) for cell in {*row.cells[: row.numbers[0]]} - earlier)
        # So does an even grid, such as 0, 1, 2 and 3.
        if (len(own) == 1 or not has_label) and np.isclose(own[0], 2 * above[-1, 0] - above[-2, 0], 1e-9, 0):
            return
        # A spreadsheet may show a statistic with three digits. Without a label, only an exact sum is telling.
        statistics, tolerance = (_STATISTICS, 2e-3) if has_label else (_STATISTICS[:1], 1e-9)
        matches = [np.isclose(own, statistic(above, axis=0), tolerance, 0) for statistic in statistics]
        if (
            (np.any(matches, axis=0) | np.isnan(own + above.sum(axis=0))).all()
            and own.any()
            and np.ptp(above, axis=0).any()
        ):
            raise csv.Error(f"line {row.line} is the total of the rows above it, or another statistic; {ADVICE}")
        if not has_label:
            return
