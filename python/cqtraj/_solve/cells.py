"""ρ in each cell of the grid, and its error from a comparison with other grids."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._checks import Reals
from .answer import Answer
from .axis import Cells
from .functions import summing
from .transfer import Indices

#: So many numbers are compared at once.
_CHUNK = 1_000_000
#: No cell's error is below this share of the largest, since a difference can be small by chance.
_FLOOR = 0.02


class CellErrors(NamedTuple):
    unknowns: Reals  #: [time, unknown]: the error in the unknown's element of ρ, in its cell
    marginals: dict[int, Reals]  #: [time, cell]


def cell_along(answer: Answer, index: int) -> Indices:
    """The cell of each unknown. What lies on a wall is shown in the cell beyond it, if there is one."""
    axis, own = answer.grid.axes[index], answer.grid.index_along(index)[answer.cloud.node]
    is_wide = np.diff(axis.edges) > 0
    cells = np.cumsum(is_wide)[own] - 1 + (~is_wide[own] & (own >= axis.live.stop))
    return np.asarray(cells.clip(0, is_wide.sum() - 1))


def _dense(weights: Reals, places: Sequence[Indices], shape: Sequence[int]) -> Reals:
    """As [time, *shape], from [time, unknown]."""
    return np.reshape(weights @ summing(np.ravel_multi_index(places, shape), math.prod(shape)), (-1, *shape))


def _integrated(source: Answer, target: Answer, elements: Indices, when: slice) -> Reals:
    """The source's ρ over each of the target's cells, as [time, *cells, element]."""
    grid, cloud = source.grid, source.cloud
    places = [*(grid.index_along(index)[cloud.node] for index in grid.axes), np.searchsorted(elements, cloud.element)]
    weights = _dense(cloud.moments[()][when], places, (*grid.shape[1:], len(elements)))
    for place, (index, axis) in enumerate(grid.axes.items(), 1):
        totals = axis.below(np.moveaxis(weights, place, 0), target.grid.axes[index].shown_edges())
        weights = np.moveaxis(np.diff(totals, axis=0), 0, place)
    return weights


def _envelope(error: Reals, is_continuous: Sequence[bool]) -> Reals:
    """Ripples pass through zero, so each cell gets the largest error among its neighbours."""
    error = ndimage.maximum_filter(error, (1, *(5 if flag else 1 for flag in is_continuous)))
    return np.asarray(np.maximum(error, _FLOOR * error.max(axis=tuple(range(1, error.ndim)), keepdims=True)))


def cell_errors(answer: Answer, others: Sequence[tuple[Answer, float]], slack: float) -> CellErrors:
    """Each other answer comes with the factor by which its difference is taken. `slack` is added everywhere."""
    axes, cloud, weights = answer.grid.axes, answer.cloud, answer.in_cells
    elements = np.unique(np.concatenate([cloud.element, *(other.cloud.element for other, _ in others)]))
    places = [*(cell_along(answer, index) for index in axes), np.searchsorted(elements, cloud.element)]
    shape = (*(len(axis.shown_edges()) - 1 for axis in axes.values()), len(elements))
    is_population = np.isin(elements, cloud.element[answer.trace > 0])
    is_continuous = [isinstance(axis, Cells) for axis in axes.values()]
    marginals = {index: np.empty((len(weights), size)) for index, size in zip(axes, shape, strict=False)}
    found = CellErrors(np.empty(weights.shape), marginals)
    cells, count = np.ravel_multi_index(places, shape), 1 + _CHUNK // math.prod(shape)
    for when in (slice(first, first + count) for first in range(0, len(weights), count)):
        shown, own = _dense(weights[when], places, shape), _integrated(answer, answer, elements, when)
        # The weight at a point differs a little from the integral over its cell.
        changes = [shown - own]
        changes += [factor * (own - _integrated(other, answer, elements, when)) for other, factor in others]
        if when.start == 0 and answer.is_start_exact:
            for change in changes:
                change[0] = 0
        error = _envelope(np.abs(changes).sum(axis=0), [*is_continuous, False]) + slack
        found.unknowns[when] = np.maximum(error, -shown * is_population).reshape(len(shown), -1)[:, cells]
        for place, index in enumerate(axes):
            rest = tuple(1 + other for other in range(len(axes)) if other != place)
            marginal, *parts = ((array @ is_population).sum(axis=rest) for array in (shown, *changes))
            error = _envelope(np.abs(parts).sum(axis=0), is_continuous[place : place + 1]) + slack
            found.marginals[index][when] = np.maximum(error, -marginal)
    return found
