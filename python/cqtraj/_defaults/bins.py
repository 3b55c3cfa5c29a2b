"""Bins that fit a run, and do not split the points of a lattice."""

import math

import numpy as np

from .._checks import Reals

_MOST_LATTICE_POINTS = 10**4


def _lattice_spacing(values: Reals) -> float | None:
    """The step that all the distances between the sorted values are multiples of, if there is one."""
    width = values[-1] - values[0]
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-9 * width + 1e-13 * abs(values).max()]
    if not gaps.size:
        return None
    spacing = float(gaps.min())
    while spacing * _MOST_LATTICE_POINTS > width:
        spacing = width / round(width / spacing) if abs(width / spacing - round(width / spacing)) < 1e-3 else spacing
        remainders = abs(gaps - spacing * np.round(gaps / spacing))
        if remainders.max() < 1e-5 * spacing:
            return float(f"{spacing:.9g}")
        spacing = float(remainders[remainders >= 1e-5 * spacing].min())
    return None


def fit_edges(samples: Reals, bins: int) -> Reals:
    """About `bins` even bins around the samples, with room for the tails that a longer run will reach."""
    values = np.unique(samples)
    low, high = float(values[0]), float(values[-1])
    if high - low <= 1e-12 * abs(high):
        return np.array([low - (abs(low) or 1) / 2, low + (abs(low) or 1) / 2])
    # The sample ends at the same value each time where a variable has a hard limit, and needs no room there.
    room = [
        0 if np.isclose(samples, end, rtol=0, atol=1e-9 * (high - low)).sum() > 20 else (high - low) / 3
        for end in (low, high)
    ]
    start, stop = low - room[0], high + room[1]
    if spacing := _lattice_spacing(values):
        origin = float(f"{low:.12g}")
        first, last = round((start - low) / spacing) - 1, round((stop - low) / spacing) + 1
        points_per_bin = math.ceil((last - first + 1) / bins)
        return origin + spacing * (np.arange(first, last + points_per_bin + 1, points_per_bin) - 0.5)
    # Round numbers, so that machines that round differently choose the same edges.
    width = float(f"{(stop - start) / bins:.2g}")
    return width * (np.arange(math.floor(start / width + 0.5), math.floor(stop / width + 0.5) + 2) - 0.5)
