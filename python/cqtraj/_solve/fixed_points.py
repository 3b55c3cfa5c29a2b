"""Where the mean drifts of several variables all vanish. Each far well of a steady state is near such a point."""

import numpy as np

from .._checks import Reals
from .equation import Equation
from .functions import finite
from .kick import Kick
from .limits import CALL, OPERATION, budget
from .transfer import Mover

_STARTS, _ITERATIONS = 200, 40
#: Up to so many levels, ρ settles anew at each point.
_MOST_LEVELS = 4


def _mean_drift(equation: Equation, mover: Mover, rho: Reals, points: Reals) -> Reals:
    """The mean velocity, jumps included, as [point, variable]. `rho` has the real elements of a quantum state."""
    values, count, size = np.nan_to_num(equation.coefficients(0, points)), len(points), len(rho)
    budget().spend(len(values.T) * (5 * CALL + 100 * OPERATION * count * min(size, 256) ** 2), "looking for wells")
    states = np.broadcast_to(rho, (count, size))
    if 1 < equation.model.dim <= _MOST_LEVELS:
        is_local = np.array([isinstance(term.movement, Kick) or not term.movement for term in equation.terms])
        local = np.tensordot(values * is_local, np.array([term.action.toarray() for term in equation.terms]), 1)
        # A small leak keeps the equations regular if something is conserved.
        local /= 1e-9 * abs(local).max(axis=(1, 2), keepdims=True) + 1e-300
        states = np.linalg.solve(np.eye(size) - np.nan_to_num(local), states[:, :, None])[:, :, 0]
    drift = np.zeros(points.shape)
    for value, term in zip(values.T, equation.terms, strict=True):
        shifts = np.zeros(points.shape)
        if isinstance(term.movement, Kick):
            moved = mover.kicked(mover.at_rest(np.arange(count), points), term.movement, 0)
            np.add.at(shifts, moved.sources, moved.weights[:, None] * (moved.points - points[moved.sources]))
        elif len(term.movement) == 1 and term.movement[0][1] != "second":
            shifts[:, term.movement[0][0]] = 1
        if shifts.any():
            drift += shifts * (value * (states @ (equation.space.is_population @ term.action)))[:, None]
    return drift


def fixed_points(equation: Equation, mover: Mover, rho: Reals, middle: Reals, widths: dict[int, float]) -> Reals:
    """The zeros of the mean drift, by Newton's method from scattered starts. Variables without `widths` stay put."""
    free, units, random = list(widths), np.array(list(widths.values())), np.random.default_rng(0)
    shape = (_STARTS, len(free))
    # An amount that is large in one well is often nearly zero in another.
    near_zero = middle[free] * 10 ** random.uniform(-3, 0, shape)
    scattered = middle[free] + units * random.choice([-1, 1], shape) * 10 ** random.uniform(-1, 4, shape)
    points, roots = np.tile(middle, (_STARTS, 1)), [np.zeros((0, len(middle)))]
    points[:, free] = np.where(random.random(shape) < 0.3, near_zero, scattered)
    for _ in range(_ITERATIONS):
        sizes = units + abs(points[:, free] - middle[free])
        trials = np.tile(points, (1 + len(free), 1, 1))
        for place, index in enumerate(free):
            trials[1 + place, :, index] += 1e-6 * sizes[:, place]
        drifts = _mean_drift(equation, mover, rho, trials.reshape(-1, len(middle))).reshape(trials.shape)[:, :, free]
        jacobians = np.moveaxis(drifts[1:] - drifts[0], 0, 2) / 1e-6
        scales = abs(jacobians).max(axis=2) + 1e-300
        jacobians = finite(jacobians / scales[:, :, None])
        is_regular = abs(np.linalg.det(jacobians)) > 1e-9
        steps = np.linalg.solve(jacobians[is_regular], (-drifts[0] / scales)[is_regular, :, None])[:, :, 0]
        points, lengths = points[is_regular], abs(steps).max(axis=1)
        points[:, free] += sizes[is_regular] * steps / np.maximum(lengths, 1)[:, None]
        roots.append(points[lengths < 1e-6])
        if not len(points := points[lengths >= 1e-6]):
            break
    found = np.vstack(roots)
    return found[~equation.is_faulty(0, found)] if len(found) else found
