"""Where a motion without noise comes to rest. A grid adds damping of its own, so one path is followed instead."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import SimulationError
from .._model.channels import Trigger
from .._model.methods import Adaptive
from .._model.state import State
from .equation import Equation
from .functions import Field, finite
from .limits import no_steady_state
from .pilot import LATE, Pilot, paths_of, pilot_over
from .start import single_values, starting_at

#: The path is followed for these times in turn, over the inverse of the fastest rate. The last takes about a second.
_LENGTHS = 4.0 ** np.arange(11)
#: A path is taken to end at a stable point once it is this close, over the range that it has covered.
_CLOSE = 1e-4
#: On a line of fixed points, the path alone decides where it ends.
_CLOSE_TO_A_LINE = 1e-9
#: A rate below this share of the fastest cannot be told from zero.
_NEUTRAL = 1e-13
#: The path is followed with both tolerances. Once the two are so far apart, either may end in the wrong well.
_TOLERANCES, _APART = (1e-9, 1e-11), 0.01


class Rest(NamedTuple):
    values: Mapping[int, float]  #: by the index of the variable
    #: On a line of fixed points, a point that is as far away as the error of the path,
    neighbour: Mapping[int, float] = {}
    distance: float = 0  #: and that distance, over the range that the variables have covered


def _fixed_point_near(
    velocity: Field, jacobian: Field, moving: list[int], end: Reals, size: Reals
) -> tuple[Reals, int]:
    """A stable fixed point by Newton's method, or else NaN, and the rank of the Jacobian. `size` has the units.

    The point may lie on a line or surface of fixed points, as the end of an epidemic does. The steps then leave out the
    directions along that surface, in which the Jacobian vanishes.
    """
    point, count = end[None].copy(), len(moving)
    for _ in range(8):
        slopes = finite(jacobian(0, point).reshape(count, count) * size / size[:, None])
        speeds = velocity(0, point)[0, moving] / size
        step, _, rank, _ = np.linalg.lstsq(slopes, finite(speeds), rcond=_NEUTRAL)
        point[0, moving] -= size * step
    point[0, moving] *= abs(point[0, moving]) > 1e-20 * size
    # A very slow motion has a neutral direction too, but its speed is more than the rounding of its own terms.
    is_still = abs(speeds) <= 1e-13 * abs(slopes) @ (abs(point[0, moving]) / size + (1 if rank == count else 1e-30))
    # The path may only pass by a saddle.
    rates = np.linalg.eigvals(slopes)
    is_stable = np.count_nonzero(rates.real < -_NEUTRAL * abs(rates).max()) == rank
    return point[0] * (1 if is_still.all() and is_stable and abs(step).max() <= 1e-10 else np.nan), int(rank)


def resting_point(equation: Equation, initial: State, moving: list[int]) -> Rest:
    """Where two or more `moving` variables end, with those that follow from them. Empty if a grid has to decide."""
    model, count = equation.model, len(moving)
    is_flow = count > 1 and equation.deterministic(equation.kicks) >= {*moving}
    if not is_flow or equation.depends_on_time:
        return Rest({})
    velocities = [equation.velocities[index] for index in moving]
    jacobian = equation.field([velocity.derivative(index) for velocity in velocities for index in moving])
    triggers = [channel for channel in model.channels if isinstance(channel, Trigger)]
    flow = model._replace(channels=triggers, hamiltonian=(), truncated=False)
    start = paths_of(flow, initial, np.zeros(1), Adaptive(), 1)[0]
    rates = abs(np.linalg.eigvals(finite(jacobian(0, start)).reshape(count, count)))
    # A linear flow with one fixed point takes every start there. In any other, a spread start may end in many places.
    is_global = (
        not (triggers or jacobian.reads or _core.inputs_read(velocities, True)) and rates.min() > _NEUTRAL * rates.max()
    )
    if not (is_global or single_values(model, initial).keys() >= {*moving}):
        return Rest({})
    size, rate, indices = np.zeros(count), rates.max() or 1, [*moving, *equation.replaced]

    def values_at(point: Reals) -> dict[int, float]:
        values = equation.field([_core.Expr.variable(index) for index in indices])(0, point[None])[0]
        return dict(zip(indices, values.tolist(), strict=True))

    for length in _LENGTHS / rate:
        try:
            paths = [paths_of(flow, initial, np.linspace(0, length, 8), Adaptive(rtol), 1)[0] for rtol in _TOLERANCES]
        except SimulationError:
            break
        ends, slopes = [path[-1] for path in paths], finite(jacobian(0, paths[-1][-1:])).reshape(count, count)
        # A variable that ends at zero shares the rounding of the others.
        least = 1e-4 * (abs(ends[-1][moving]) + abs(slopes) @ abs(ends[-1][moving]) / rate) + 1e-100
        size = np.maximum.reduce([size, np.ptp(paths[-1], axis=0)[moving], least])
        point, rank = _fixed_point_near(equation.velocity, jacobian, moving, ends[-1], size)
        distance, apart = ((abs(x - ends[-1])[moving] / size).max() for x in (point, ends[0]))
        is_apart = apart > _APART and not is_global
        if distance <= (math.inf if is_global else _CLOSE if rank == count else _CLOSE_TO_A_LINE) and not is_apart:
            # A trigger close by may have stopped the path, or may yet fire.
            nearby = np.tile(point, (64, 1))
            nearby[:, moving] += 100 * _CLOSE * size * np.random.default_rng(0).uniform(-1, 1, (64, count))
            if any(trigger.when(0, nearby).any() for trigger in equation.triggers):
                break
            # Newton's method removes the error of the path, except along a line of fixed points.
            if rank == count:
                return Rest(values_at(point))
            moved, error = point.copy(), apart + _CLOSE_TO_A_LINE
            # Towards the start, where the model is known to be defined.
            moved[moving] += np.copysign(error * size, (start[0] - point)[moving]) * np.random.default_rng(0).uniform(
                1, 3, count
            )
            return Rest(values_at(point), values_at(moved), error)
        if is_global or is_apart:
            break
    return Rest({})


def check_comes_to_rest(equation: Equation, initial: State, pilot: Pilot, watched: list[int]) -> None:
    """Refuses a lasting oscillation of variables without noise. The grid would damp it, and give its average."""
    if not (certain := [index for index in watched if index in equation.deterministic(equation.kicks)]):
        return
    if {*certain} - single_values(equation.model, initial).keys():
        # The mean over a spread start can be still while every path keeps moving.
        sharp = {index: float(pilot.mean[0, index] + 0.7 * pilot.spread[0, index]) for index in certain}
        pilot = pilot_over(equation, starting_at(equation.model, initial, sharp), 0, math.inf, certain)
    # By Bendixson's criterion, a flow in a plane has no cycle where it shrinks all areas.
    box = np.random.default_rng(0).uniform(pilot.mean.min(axis=0), pilot.mean.max(axis=0), (1000, equation.variables))
    slopes = equation.field([equation.velocities[index].derivative(index) for index in certain])(0, box)
    if not equation.triggers and (slopes.sum(axis=1) < -1e-12 * abs(slopes).sum(axis=1)).all():
        return
    late = pilot.mean[LATE:, certain]
    turns_back = abs(np.diff(late, axis=0)).sum(axis=0) > 1.5 * np.ptp(late, axis=0)
    # An oscillation that shrinks will end.
    first, second = (np.ptp(half, axis=0) for half in np.array_split(late, 2))
    is_large = np.ptp(late, axis=0) > 1e-3 * np.ptp(pilot.mean[:, certain], axis=0)
    if (restless := turns_back & is_large & (second > 0.5 * first)).any():
        name = equation.model.names[certain[int(restless.argmax())]]
        raise no_steady_state(f"{name!r} keeps moving, and nothing random acts on it")
