"""A few trajectories, which show roughly where the weight goes."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from .._checks import Reals
from .._defaults.prepare import prepare
from .._errors import SimulationError
from .._model.channels import Trigger
from .._model.methods import Adaptive, Method, Splitting
from .._model.model import Model
from .._model.state import State
from .._model.trial_paths import sampled_paths
from .equation import Equation
from .functions import finite
from .limits import budget

_TRAJECTORIES = 256
#: The most nominal seconds for one run. A longer one is cut short, and the grids then find the rest of the range.
_SECONDS = 1.0
#: Nominal seconds for one trajectory over 1/(its fastest rate), and the further ones for each entry of an operator.
_STEP, _ENTRY = 3e-7, 4e-9
#: The output times, as shares of the run. They are uneven, so that no oscillation is always seen at one phase.
_TIMES = np.linspace(0, 1, 48) ** 1.5
#: The later part of a run, in which the variables should have settled, starts at this index.
LATE = int(np.searchsorted(_TIMES, 0.4))


class Pilot(NamedTuple):
    mean: Reals  #: [time, variable]
    spread: Reals
    duration: float
    rate: float = 0  #: about the fastest rate of the model where the trajectories went


def paths_of(model: Model, initial: State, times: Reals, method: Method, count: int) -> Reals:
    """The classical variables on `count` trial paths, as [trajectory, time, variable]."""
    budget().spend(0, "the pilot run")
    job = prepare(model, initial, times, method, check=False)
    paths = sampled_paths(job, times, count, model.names)
    return np.stack([paths[name] for name in model.names], axis=-1)


def _sampled(model: Model, initial: State, start: float, duration: float, step: float | None) -> Pilot:
    method = (Splitting(step) if step else Splitting(rtol=0.03)) if model._compiled.monitors else Adaptive(1e-4)
    paths = paths_of(model, initial, np.unique(start + duration * _TIMES), method, _TRAJECTORIES)
    # Taken from the first path, the spread of equal paths is exactly zero.
    return Pilot(paths[0] + (paths - paths[0]).mean(axis=0), (paths - paths[0]).std(axis=0), duration)


def _run(model: Model, initial: State, start: float, duration: float, rate: float) -> Pilot:
    # A fixed step under noise makes the work known in advance. Measured steps are for where that fails.
    if model._compiled.monitors and duration:
        with contextlib.suppress(SimulationError):
            return _sampled(model, initial, start, duration, duration / max(200, 5 * rate * duration))
    try:
        return _sampled(model, initial, start, duration, None)
    except SimulationError as error:
        failure = SimulationError(f"in the pilot run that finds the range of the grid, {error}")
    # A path may fire without end at a wall, where a density only piles up.
    free = [channel for channel in model.channels if not isinstance(channel, Trigger)]
    if len(free) == len(model.channels):
        raise failure
    try:
        return _sampled(model._replace(channels=free), initial, start, duration, None)
    except SimulationError:
        raise failure from None


def _fastest_rate(equation: Equation, times: Reals, mean: Reals, spread: Reals) -> float:
    """A guess, from the rates of the jumps and of ρ and from the slopes of the drift, around some points."""
    count, points = equation.variables, np.vstack([mean - 2 * spread, mean, mean + 2 * spread]).reshape(-1, len(mean.T))
    # A rate that is zero at the start may be large after one jump.
    landings = [kick(times[0], points, np.full((len(points), len(kick.laws)), 0.6)) for kick in equation.kicks]
    points = np.vstack([points, *landings])
    slopes = equation.field([v.derivative(index) for v in equation.velocities for index in range(count)])
    sizes = np.array([abs(term.action).max() * (term.movement == ()) for term in equation.terms])
    rates = [0.0]
    for time in times if equation.depends_on_time else times[:1]:
        values, jacobians = finite(equation.coefficients(time, points)), finite(slopes(time, points))
        rates += [(abs(values) @ sizes).max(), abs(np.linalg.eigvals(jacobians.reshape(-1, count, count))).max()]
    return float(max(rates))


def _is_moving(pilot: Pilot, watched: list[int]) -> Reals:
    mean, spread = pilot.mean[LATE:, watched], pilot.spread[LATE:, watched]
    # Six standard errors of so few trajectories.
    allowed = 0.6 * spread[0] + 1e-3 * np.ptp(pilot.mean[:, watched], axis=0)
    return np.asarray(np.ptp(mean, axis=0) + np.ptp(spread, axis=0) > allowed)


def pilot_over(equation: Equation, initial: State, start: float, duration: float, watched: list[int]) -> Pilot:
    """Runs for longer and longer, as far as that is cheap. With no end, it runs until the watched variables settle."""
    model = equation.model
    if not model.names:
        return Pilot(np.zeros((1, 0)), np.zeros((1, 0)), min(duration, 1))
    entries = sum(matrix.nnz for parts in (equation.hamiltonian, *equation.collapses) for _, matrix in parts)
    most = _SECONDS / (_TRAJECTORIES * (_STEP + _ENTRY * entries))
    pilot, times = _run(model, initial, start, 0, 0), start + np.nan_to_num(duration, posinf=0) * _TIMES[::6]
    rate = _fastest_rate(equation, times, pilot.mean, pilot.spread)
    length = min(duration, 10 / rate if rate else 10 if duration == math.inf else duration)
    try:
        pilot = _run(model, initial, start, length, rate)
    except SimulationError:
        if duration < math.inf:
            raise
        # The guess may be wrong by the model's units.
        pilot = _run(model, initial, start, length := 1e-6 * length, rate)
    for _ in range(3 if duration == math.inf else 8):
        if length == duration or (duration == math.inf and not _is_moving(pilot, watched).any()):
            break
        before, rate = (_fastest_rate(equation, times, pilot.mean[k], pilot.spread[k]) for k in (LATE, -1))
        # The rates may go on growing exponentially, as those of a population do.
        growth, factors = np.float64(max(rate / (before or rate or 1), 1)), (2, 6) + (30, 200) * (duration < math.inf)
        longer = [min(factor * length, duration) for factor in factors]
        if not (cheap := [x for x in longer if x * rate * growth ** ((x / length - 1) / 0.6) < most]):
            break
        pilot = _run(model, initial, start, length := cheap[-1], rate)
    return pilot._replace(rate=rate)
