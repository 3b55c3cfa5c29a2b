"""A few trajectories, which show roughly where the weight goes."""

from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Reals
from .._defaults.prepare import prepare
from .._errors import SimulationError
from .._model.channels import Trigger
from .._model.methods import Adaptive, Splitting
from .._model.model import Model
from .._model.state import State
from .._results.result import Result
from .._results.sums import read_sums
from .equation import Equation
from .functions import Field
from .limits import no_steady_state

_SEED, _TRAJECTORIES = 0x67726964, 256
#: A pilot that takes longer is run again over a shorter time. The grids then find the rest of the range.
_SECONDS = 3.0
#: Uneven, so that no oscillation is always seen at one phase, and closer together at the start.
_TIMES = np.linspace(0, 1, 48) ** 1.5


class Pilot(NamedTuple):
    mean: Reals  #: [time, variable]
    spread: Reals
    duration: float


def _sampled(model: Model, initial: State, start: float, duration: float) -> Pilot:
    method = Splitting(rtol=0.03) if model._compiled.monitors else Adaptive(1e-4)
    job = prepare(model, initial, np.unique(start + duration * _TIMES), method, check=False)
    run = _core.Run(job.simulation, _SEED, 0, _TRAJECTORIES, 1)
    if not run.wait(_SECONDS):
        run.stop()
        return _sampled(model, initial, start, duration / 30)
    run.rethrow()
    result = Result(job, read_sums(job, _SEED, run.snapshot()), ())
    mean, var = (np.array([values[name] for name in model.names]).T for values in (result.mean, result.var))
    return Pilot(mean, np.sqrt(var), duration)


def pilot_over(model: Model, initial: State, start: float, duration: float) -> Pilot:
    if not model.names:
        return Pilot(np.zeros((1, 0)), np.zeros((1, 0)), duration)
    try:
        return _sampled(model, initial, start, duration)
    except SimulationError as error:
        failure = SimulationError(f"in the pilot run that finds the range of the grid, {error}")
    # A path may fire without end at a wall, where a density only piles up.
    free = [channel for channel in model.channels if not isinstance(channel, Trigger)]
    if len(free) == len(model.channels):
        raise failure
    try:
        return _sampled(model._replace(channels=free), initial, start, duration)
    except SimulationError:
        raise failure from None


def _fastest_rate(equation: Equation, point: Reals) -> float:
    """A guess, from the quantum rates and the slopes of the drift at one point."""
    core, count = equation.model._compiled, equation.variables
    values = equation.coefficients(0, point[None])[0]
    rates = [
        abs(value) * abs(term.action).max()
        for value, term in zip(values, equation.terms, strict=True)
        if term.movement == ()
    ]
    slopes = Field([v.derivative(index) for v in core.velocity for index in range(count)], count)(0, point[None])
    rates += list(abs(np.linalg.eigvals(np.nan_to_num(slopes.reshape(count, count), posinf=0, neginf=0))))
    return float(np.nan_to_num(rates, posinf=0).max(initial=0)) or 1.0


def pilot_until_settled(equation: Equation, initial: State, watched: list[int]) -> Pilot:
    """Runs for longer and longer, until the watched variables keep their means and spreads."""
    model = equation.model
    if not model.names:
        return pilot_over(model, initial, 0, 1)
    duration = 10 / _fastest_rate(equation, pilot_over(model, initial, 0, 0).mean[0])
    for rounds_left in (3, 2, 1, 0):
        try:
            pilot = pilot_over(model, initial, 0, duration)
        except SimulationError:
            if rounds_left < 3:
                raise
            # The guess may be wrong by the model's units.
            pilot = pilot_over(model, initial, 0, 1e-6 * duration)
        half = np.searchsorted(_TIMES, 0.4)
        mean, spread = pilot.mean[half:, watched], pilot.spread[half:, watched]
        whole = np.ptp(pilot.mean[:, watched], axis=0)
        # Six standard errors of so few trajectories.
        is_moving = np.ptp(mean, axis=0) + np.ptp(spread, axis=0) > 0.6 * spread[0] + 1e-3 * whole
        if pilot.duration < duration or not is_moving.any():
            return pilot
        duration *= 6
    if not equation.is_random and any(is_moving & (np.ptp(mean, axis=0) > whole / 2)):
        raise no_steady_state("z keeps moving, and nothing random acts on it")
    return pilot
