"""Follows a state through time, with whichever of SciPy's integrators will be quickest."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, sparse

from .._checks import Reals
from .._errors import SimulationError
from .._model.job import memory_limit
from .axis import REACH, Cells
from .equation import Equation, Trigger
from .factor import cost_of_factors, factorised
from .functions import TIME, pieces_along
from .generator import Generator
from .liouville import Sparse

#: Rough seconds for a call from Python, for an entry of a sparse matrix, and for an operation of dense algebra.
_CALL, _ENTRY, _OPERATION = 2e-5, 2e-9, 4e-11
#: About what Radau's method takes for a relaxation, however stiff that is.
_IMPLICIT_STEPS = 120


class Timeline(NamedTuple):
    cuts: Reals  #: no step passes over one of these, so none misses a pulse
    firings: dict[float, list[Trigger]]


def timeline_of(equation: Equation, start: float, end: float, probes: Reals) -> Timeline:
    field, firings = equation.functions(), dict[float, list[Trigger]]()
    # Pieces in which all is resolved at one point do for the others too, unless a step's time depends on z.
    pieces = [pieces_along(field, start, point, TIME, start, end) for point in equation.with_draws(probes)]
    cuts = [start, end, *max((found.cuts for found in pieces), key=len), *(t for found in pieces for t in found.steps)]
    for trigger in equation.timed:
        turns = pieces_along(trigger.when, start, probes[0], TIME, start, end)
        for time in (start, *turns.steps, *turns.spikes):
            if trigger.when(time, probes[:1])[0, 0] > 0:
                firings.setdefault(time, []).append(trigger)
    return Timeline(np.unique([*cuts, *firings]), firings)


def _stiff_part(generator: Generator, matrix: Sparse, duration: float) -> Sparse:
    """Without the weak links between distant cells, which jumps make, and which would fill its factors."""
    entries, is_near = matrix.tocoo(), np.ones(matrix.nnz, dtype=bool)
    for index, axis in generator.grid.axes.items():
        if isinstance(axis, Cells):
            cell = np.tile(generator.grid.index_along(index)[generator.node], len(generator.grid.powers))
            is_near &= abs(cell[entries.row] - cell[entries.col]) <= REACH
    kept = is_near | (abs(entries.data) * duration > _IMPLICIT_STEPS / 10)
    return sparse.csc_array((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)


def _method(generator: Generator, timeline: Timeline, times: Reals) -> tuple[str, Any]:
    """With the Jacobian, if it is implicit. Newton's iteration needs only the stiff part of that to be right."""
    middles, duration = (timeline.cuts[1:] + timeline.cuts[:-1]) / 2, times[-1] - times[0]
    matrices = [generator.matrix(time) for time in middles[:: 1 + len(middles) // 5]]
    size, own = matrices[0].shape[0], slice(generator.size)
    product = _CALL * (5 - 4 * generator.is_constant) + _ENTRY * (matrices[0].nnz + 6 * size)

    def reach(matrix: Sparse) -> float:
        return float(duration * abs(matrix[own, own]).sum(axis=0).max())

    def implicit(jacobian: Sparse, steps: float) -> float:
        factors = cost_of_factors(jacobian)
        step = 30 * _CALL + 10 * product + 20 * _ENTRY * factors.entries
        factorisation = 100 * _CALL + 100 * _ENTRY * factors.entries + 20 * _OPERATION * factors.operations
        is_small = 100 * factors.entries < memory_limit()
        return (steps + 10 * len(middles)) * (step + factorisation / 3) if is_small else math.inf

    # An explicit method needs about two products with the matrix for each unit of its fastest rate × time.
    fastest = float(np.median([reach(matrix) for matrix in matrices]))
    options: list[tuple[float, str, Any]] = [(2 * fastest * product, "explicit", None)]
    if options[0][0] > 0.02:
        gaps = len({float(f"{gap:.12g}") for gap in np.diff(np.union1d(times, timeline.cuts))})
        if generator.is_constant and 100 * size**2 < memory_limit():
            options.append((gaps * (8 + math.log2(1 + fastest)) * (_CALL + _OPERATION * size**3), "exponential", None))
        stiff = _stiff_part(generator, matrices[0], duration)
        rest = max(reach(matrix - stiff) for matrix in matrices)
        options.append((implicit(stiff, _IMPLICIT_STEPS + rest), "implicit", stiff))
        if rest > _IMPLICIT_STEPS:
            whole = matrices[0] if generator.is_constant else None
            options.append(
                (implicit(matrices[0], _IMPLICIT_STEPS * (3 - 2 * generator.is_constant)), "implicit", whole)
            )
    return min(options, key=lambda option: option[0])[1:]


class Unstable(SimulationError):
    """The differences make ripples grow on this grid."""


def _check_growth(weights: Reals, time: float) -> None:
    if not abs(weights).max() < 1e3:
        raise Unstable(f"the solution on the grid blows up at t = {time:g}; use simulate")


def evolve(
    generator: Generator,
    timeline: Timeline,
    times: Reals,
    tolerance: float,
    units: Reals,
    show: Callable[[float], None],
) -> Iterator[Reals]:
    """The flattened state at each time but the first. `units` has the size of each moment of the counters."""
    if len(times) < 2:
        return
    (method, fixed), state = _method(generator, timeline, times), generator.start.ravel()
    # SciPy bounds the mean square of the errors, and this makes that about a bound on their sum.
    atol = np.repeat(tolerance * units / generator.size, generator.size)

    @lru_cache(2)
    def propagator(gap: float) -> Any:
        return linalg.expm(gap * generator.matrix(times[0]).toarray())

    for start, end in zip(timeline.cuts[:-1], timeline.cuts[1:], strict=True):
        for trigger in timeline.firings.get(start, ()):
            state = generator.fire(trigger, start, state)
        wanted = list(times[(times > start) & (times <= end)])
        if method == "exponential":
            stops = np.unique([start, *wanted, end])
            for time, gap in zip(stops[1:], np.diff(stops), strict=True):
                state = propagator(float(f"{gap:.12g}")) @ state
                _check_growth(state[: generator.size], time)
                show(time)
                yield from [state] * (time in wanted)
            continue
        # A step in a function belongs to the piece that it starts.
        last = np.nextafter(end, start)
        arguments = (lambda t, y, last=last: generator.rate(min(t, last), y), start, state, end)
        if method == "explicit":
            stepper = integrate.DOP853(*arguments, rtol=tolerance, atol=atol)
        else:
            jacobian = fixed if fixed is not None else lambda t, _, last=last: generator.matrix(min(t, last))
            stepper = integrate.Radau(*arguments, rtol=100 * tolerance, atol=100 * atol, jac=jacobian)
            # Its own ordering fills the factors several times as much.
            stepper.lu = factorised
        while stepper.status == "running":
            stepper.step()
            _check_growth(stepper.y[: generator.size] if stepper.status != "failed" else np.array(np.nan), stepper.t)
            show(stepper.t)
            between = stepper.dense_output() if wanted and wanted[0] < stepper.t else None
            while wanted and wanted[0] <= stepper.t:
                time = wanted.pop(0)
                yield between(time) if between else stepper.y
        state = stepper.y
