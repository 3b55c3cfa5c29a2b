"""The end of a motion that nothing random acts on. A grid would damp it, and so cannot be trusted with that."""

import math

import numpy as np

from .. import _core
from .._errors import SimulationError
from .._model.methods import Adaptive
from .._model.state import State
from .equation import Equation
from .limits import no_steady_state
from .pilot import LATE, Pilot, paths_of, pilot_over
from .start import distributions_of, values_of

#: The lengths of the parts of the path, over the inverse of the fastest rate. The last takes about a second.
_LENGTHS = 2.0 ** np.arange(20)
#: A path is taken to end at a stable point once it is this close, over the range that it has covered.
_CLOSE = 1e-4
#: The path is followed with both tolerances. Once the two are so far apart, either may end in the wrong well.
_TOLERANCES, _APART = (1e-9, 1e-11), 0.01


def _is_sharp(equation: Equation, initial: State, indices: list[int]) -> bool:
    given = distributions_of(equation.model, initial)
    return all(values is not None and len(values) == 1 for values in (values_of(given[index]) for index in indices))


def resting_point(equation: Equation, initial: State, moving: list[int]) -> dict[int, float]:
    """The stable point at which two or more `moving` variables end. It is empty if a grid has to decide."""
    model, count = equation.model, len(moving)
    is_flow = count > 1 and equation.deterministic(equation.kicks) >= {*moving}
    if not is_flow or equation.replaced or model._compiled.triggers or equation.depends_on_time:
        return {}
    velocities = [equation.velocities[index] for index in moving]
    jacobian = equation.field([velocity.derivative(index) for velocity in velocities for index in moving])
    is_linear = not (jacobian.reads or _core.inputs_read(velocities, True))
    # Unless the flow is linear, the tail of a spread start could end in another well.
    if not (is_linear or _is_sharp(equation, initial, moving)):
        return {}
    flow = model._replace(channels=(), hamiltonian=(), truncated=False)
    ends = [paths_of(flow, initial, np.zeros(1), Adaptive(), 1)[0, 0]] * len(_TOLERANCES)
    rate = abs(np.linalg.eigvals(np.nan_to_num(jacobian(0, ends[0][None])).reshape(count, count))).max() or 1
    size = np.zeros(count)
    for length in _LENGTHS / rate:
        try:
            starts = (initial._replace(classical=dict(zip(model.names, end.tolist(), strict=True))) for end in ends)
            times = np.linspace(0, length, 8)
            paths = [
                paths_of(flow, x, times, Adaptive(rtol), 1)[0] for x, rtol in zip(starts, _TOLERANCES, strict=True)
            ]
            ends, point = [path[-1] for path in paths], paths[-1][-1:].copy()
            # From close by, Newton's method converges in a few steps.
            for _ in range(6):
                slopes = jacobian(0, point).reshape(count, count)
                point[0, moving] -= (step := np.linalg.solve(slopes, equation.velocity(0, point)[0, moving]))
            rates = np.linalg.eigvals(slopes)
        except (SimulationError, np.linalg.LinAlgError):
            break
        # A variable that ends at zero shares the rounding of the others.
        least = 1e-4 * (abs(point[0, moving]) + abs(slopes) @ abs(point[0, moving]) / rate)
        size = np.maximum.reduce([size, np.ptp(paths[-1], axis=0)[moving], least])
        is_close = is_linear or (abs(point - ends)[:, moving] <= _CLOSE * size).all()
        # The path may only pass by a saddle.
        if is_close and (abs(step) <= 1e-10 * size).all() and rates.real.max() < -1e-13 * abs(rates).max():
            return dict(zip(moving, point[0, moving].tolist(), strict=True))
        if is_linear or (np.ptp(ends, axis=0)[moving] > _APART * size).any():
            break
    return {}


def check_comes_to_rest(equation: Equation, initial: State, pilot: Pilot, watched: list[int]) -> None:
    """Variables that nothing random acts on have to. The grid would damp their oscillation, and give its average."""
    if not (certain := [index for index in watched if index in equation.deterministic(equation.kicks)]):
        return
    if not _is_sharp(equation, initial, certain):
        # The mean over a spread start can be still while every path keeps moving.
        sharp = {equation.model.names[i]: float(pilot.mean[0, i] + 0.7 * pilot.spread[0, i]) for i in certain}
        whole = dict(zip(equation.model.names, distributions_of(equation.model, initial), strict=True)) | sharp
        pilot = pilot_over(equation, initial._replace(classical=whole), 0, math.inf, certain)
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
