"""Any model of one pair (q, p): Fourier collocation on a periodic grid, and classical Runge–Kutta steps in time."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Jump(NamedTuple):
    """Takes p to scale * p + offset + x, where a random x has the characteristic function `noise`.

    The operator is [row, column] or [q, row, column]. The rate, scale and offset are each a number or [q].
    """

    operator: np.ndarray
    rate: np.ndarray | float = 1
    scale: np.ndarray | float = 1
    offset: np.ndarray | float = 0
    noise: Callable | None = None


class Monitor(NamedTuple):
    """Measures a constant operator with efficiency 1, and drives p with the record times `gain`."""

    operator: np.ndarray
    gain: float


def fourier_matrix(points, multiplier):
    """The real map that multiplies each wave exp(ikx) by multiplier(k)."""
    factors = multiplier(2 * np.pi * np.fft.fftfreq(len(points), points[1] - points[0]))
    return np.fft.ifft(factors[:, None] * np.fft.fft(np.eye(len(points)), axis=0), axis=0).real


def interpolation_matrix(points, targets):
    """Trigonometric, for an odd number of points, and zero beyond them."""
    phases = 2 * np.pi * (targets[..., None] - points) / (len(points) * (points[1] - points[0]))
    kernel = np.sinc(len(points) * phases / (2 * np.pi)) / np.sinc(phases / (2 * np.pi))
    return np.where(abs(targets[..., None]) <= points[-1], kernel, 0)


def kick_matrix(grid, jump):
    """What a jump does to a density in p, as [q, p after, p before]. The first axis may have length 1."""
    scale, offset = np.reshape(jump.scale, (-1, 1)), np.reshape(jump.offset, (-1, 1))
    moved = interpolation_matrix(grid, (grid - offset) / scale) / scale[..., None]
    return moved if jump.noise is None else fourier_matrix(grid, lambda k: jump.noise(-k)) @ moved


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2).copy()


def times_right(state, matrix):
    if matrix.ndim == state.ndim:
        return state @ matrix
    # One tall product for each q is much faster than a small one at each point.
    return (state.reshape(len(state), -1, state.shape[-1]) @ matrix).reshape(state.shape)


def sandwich(operator, state):
    """L ρ L†, for a Hermitian ρ."""
    return times_right(adjoint(times_right(state, adjoint(operator))), adjoint(operator))


def along_q(matrix, state):
    return (matrix @ state.reshape(len(state), -1).view(float)).view(complex).reshape(state.shape)


def along_p(matrix, state):
    return (matrix @ state.reshape(*state.shape[:2], -1).view(float)).view(complex).reshape(state.shape)


def master_equation(grid, velocity, hamiltonian, channels, monitors):
    """∂ρ/∂t, as a function of t and ρ."""
    slope, curvature = fourier_matrix(grid, lambda k: 1j * k), fourier_matrix(grid, lambda k: -(k**2))
    q_speed, p_speed = (component[..., None, None] for component in velocity)
    jumps = [Jump(*channel) for channel in channels]
    kicks = [(np.sqrt(np.reshape(jump.rate, (-1, 1, 1))) * jump.operator, kick_matrix(grid, jump)) for jump in jumps]
    decay = sum(adjoint(operator) @ operator for operator, _ in [*kicks, *monitors])

    def change(t, state):
        energy = hamiltonian(t) if callable(hamiltonian) else hamiltonian
        # ρ is Hermitian, so the terms that act on it from the left are the adjoint of these.
        from_right = times_right(state, 1j * energy) - times_right(state, decay / 2)
        total = -along_q(slope, q_speed * state) - along_p(slope, p_speed * state)
        for operator, kick in kicks:
            total += along_p(kick, sandwich(operator, state))
        for operator, gain in monitors:
            from_right -= along_p(gain * slope, times_right(state, adjoint(operator)))
            total += sandwich(operator, state) + along_p(gain**2 / 2 * curvature, state)
        return total + from_right + adjoint(from_right)

    return change


def runge_kutta_step(change, t, state, step):
    first = change(t, state)
    second = change(t + step / 2, state + step / 2 * first)
    third = change(t + step / 2, state + step / 2 * second)
    fourth = change(t + step, state + step * third)
    return state + step / 6 * (first + 2 * (second + third) + fourth)


def solve(grid, rho, velocity, hamiltonian, channels, times, step, monitors=()):
    """ρ at each time, from ρ as [q, p, row, column]. Both axes have `grid`: an odd number of points, centred on 0.

    The Hamiltonian is [q, row, column] or [q, p, row, column], or a function of t that gives either. A channel has the
    fields of `Jump`, and there must be a channel or a monitor. `step` is adjusted to fit between the times.
    """
    change, states = master_equation(grid, velocity, hamiltonian, channels, monitors), [rho]
    for start, stop in pairwise(times):
        count = max(1, round((stop - start) / step))
        for t in np.linspace(start, stop, count, endpoint=False):
            rho = runge_kutta_step(change, t, rho, (stop - start) / count)
        states.append(rho)
    return np.array(states)
