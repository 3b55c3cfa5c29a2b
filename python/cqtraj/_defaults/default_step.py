"""Chooses the splitting step from a model's own rates, at the points that trajectories visit."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import InputError
from .._model.methods import Splitting
from .._model.model import Model
from .._model.state import State
from .pilot import visited_points

#: The step times the sum of the rates. The error of a mean is then a few times 10⁻⁴ of its scale, or less.
_FRACTION = 0.1
_FEWEST_STEPS = 50
_MOST_STEPS = 2e7


def _values(expressions: Sequence[_core.Expr], times: Reals, points: Reals) -> Reals:
    """[point, expression]"""
    function = _core.Function(expressions, points.shape[1])
    return np.nan_to_num([function(time, z) for time, z in zip(times, points, strict=True)], posinf=0, neginf=0)


def _norms(operator: list[tuple[_core.Expr, _core.Matrix]], times: Reals, points: Reals) -> Reals:
    sizes = abs(_values([coefficient for coefficient, _ in operator], times, points))
    return np.asarray(sizes @ np.array([matrix.norm_bound() for _, matrix in operator]))


def _gradients(expressions: Sequence[_core.Expr], times: Reals, points: Reals) -> Reals:
    """[point, expression, variable]"""
    size = points.shape[1]
    return _values([e.derivative(i) for e in expressions for i in range(size)], times, points).reshape(
        len(times), len(expressions), size
    )


def _stretching(field: Sequence[_core.Expr], times: Reals, points: Reals) -> Reals:
    """The largest eigenvalue of a field's Jacobian, which does not depend on units."""
    return np.asarray(abs(np.linalg.eigvals(_gradients(field, times, points))).max(axis=1, initial=0))


def _monitor_expressions(model: _core.Model) -> list[_core.Expr]:
    return [
        e
        for monitor in model.monitors
        for e in (*monitor.gain(len(model.velocity)), *(coefficient for coefficient, _ in monitor.operator))
    ]


def _state_rate(model: _core.Model, times: Reals, points: Reals) -> float:
    """The fastest that the state changes, on typical points. The splitting's error grows with it."""
    rates = (
        _norms(model.hamiltonian, times, points)
        + _norms(model.decay, times, points)
        + _stretching(model.velocity, times, points)
    )
    # How fast the flow and the noise carry z across the features of the functions that depend on it.
    monitored = _monitor_expressions(model)
    functions = [*monitored, *model.velocity, *(coefficient for coefficient, _ in model.hamiltonian + model.decay)]
    values = _values(functions, times, points)
    spans = np.maximum(np.ptp(values, axis=0), abs(values).max(axis=0))
    slopes = _gradients(functions, times, points) / np.where(spans > 0, spans, np.inf)[:, None]
    rates += abs(np.einsum("pfi,pi->pf", slopes[:, : len(monitored)], _values(model.velocity, times, points))).max(
        axis=1, initial=0
    )
    for monitor in model.monitors:
        rates += (
            4 * _norms(monitor.operator, times, points) ** 2
            + _stretching(monitor.gain(points.shape[1]), times, points) ** 2
        )
        rates += (np.einsum("pfi,pi->pf", slopes, _values(monitor.gain(points.shape[1]), times, points)) ** 2).max(
            axis=1, initial=0
        )
    return float(np.sqrt(np.mean(rates**2)))


def _pulse_rate(model: _core.Model, start: float, end: float, point: Reals) -> float:
    """The step must also resolve the monitors' own pulses, which the pilot's times may miss."""
    expressions = _monitor_expressions(model)
    turns, edges = _core.landmarks(expressions, start, end)
    span, rate = end - start, 0.0
    gaps = span * 0.5 ** np.arange(2, 30)
    for turn in turns[:: max(1, len(turns) // 50)]:
        reach = min(abs(turn - edge) for edge in (*edges, start, end))
        times = np.concatenate([turn - gaps[gaps < reach], [turn], (turn + gaps[gaps < reach])[::-1]])
        values = _values(expressions, times, np.tile(point, (len(times), 1)))
        sizes = abs(values).max(axis=0)
        slopes = (
            abs(np.diff(values, axis=0))
            / np.maximum(np.diff(times), 1e-300)[:, None]
            / np.where(sizes > 0, sizes, np.inf)
        )
        rate = max(rate, slopes.max(initial=0))
    return rate


def _round_down(step: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that machines that round differently choose the same step."""
    exponent = math.floor(math.log10(step) + 1e-9)
    return max(value for digit in (1, 2, 5) if (value := float(f"{digit}e{exponent}")) <= step * (1 + 1e-8))


def with_default_step(method: Splitting, model: Model, initial: State, times: Reals) -> Splitting:
    span = float(times[-1] - times[0])
    step = _round_down((span or 1) / _FEWEST_STEPS)
    if not span or not model._compiled.monitors:
        return Splitting(step, between=method.between)
    # Uneven, so that they do not keep in step with a periodic drive.
    visits = np.unique(times[0] + span * np.r_[0, (np.arange(1, 17) - np.sqrt(np.arange(2, 18) + 0.5) % 1) / 16])
    pilot_step = step
    while span <= _MOST_STEPS * pilot_step:
        visited = visited_points(model, initial, visits, Splitting(pilot_step, between=method.between), 16)
        points = visited.reshape(16 * len(visits), len(model.names))
        rate = _state_rate(model._compiled, np.tile(visits, 16), points)
        # A pilot with far too long a step goes to the wrong places, and the rates there mean little.
        if rate * pilot_step <= 10 * _FRACTION:
            rate += _pulse_rate(model._compiled, times[0], times[-1], points[-1])
            if rate * span <= _FRACTION * _MOST_STEPS:
                return Splitting(min(step, _round_down(_FRACTION / rate)) if rate else step, between=method.between)
            break
        pilot_step /= 8
    raise InputError(
        f"the model's rates would need more than {_MOST_STEPS:g} splitting steps; give method=Splitting(dt)"
    )
