"""A deterministic solution of the hybrid master equation on a periodic grid in (q, p). It uses none of cqtraj."""

import numpy as np


def derivative_matrix(points):
    waves = 2j * np.pi * np.fft.fftfreq(len(points), points[1] - points[0])
    return np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(len(points)), axis=0), axis=0).real


def interpolation_matrix(points, targets):
    """Trigonometric, for an odd number of points, and zero beyond them."""
    phases = 2 * np.pi * (targets[..., None] - points) / (len(points) * (points[1] - points[0]))
    kernel = np.sinc(len(points) * phases / (2 * np.pi)) / np.sinc(phases / (2 * np.pi))
    return np.where(abs(targets[..., None]) <= points[-1], kernel, 0)


def solve(grid, rho, velocity, hamiltonian, channels, times, step):
    """ρ is [q, p, row, column], and the Hamiltonian [q, row, column].

    A channel is (operator, rate[q], scale[q], offset[q]), and takes p to scale * p + offset.
    """
    slope, size = derivative_matrix(grid), len(grid)
    effective = hamiltonian - 0.5j * sum(rate[:, None, None] * (op.conj().T @ op) for op, rate, *_ in channels)
    kicks = [
        (op, (rate / scale)[:, None, None] * interpolation_matrix(grid, (grid - offset[:, None]) / scale[:, None]))
        for op, rate, scale, offset in channels
    ]

    def along_p(matrix, state):
        return (matrix @ state.reshape(size, size, -1).view(float)).view(complex).reshape(state.shape)

    def times_right(state, matrix):
        return (state.reshape(size, -1, state.shape[-1]) @ matrix).reshape(state.shape)

    def adjoint(state):
        return state.conj().swapaxes(-1, -2).copy()

    def change(state):
        half = 1j * times_right(state, adjoint(effective))
        total = (
            half
            + adjoint(half)
            - np.tensordot(slope, velocity[0][..., None, None] * state, 1)
            - along_p(slope, velocity[1][..., None, None] * state)
        )
        return total + sum(
            along_p(kick, times_right(adjoint(times_right(state, op.conj().T)), op.conj().T)) for op, kick in kicks
        )

    states = [rho]
    for gap in np.diff(times):
        for _ in range(round(gap / step)):
            # The fourth-order Taylor step, which for a linear equation is the Runge-Kutta step.
            term = rho
            for order in (4, 3, 2, 1):
                term = rho + step / order * change(term)
            rho = term
        states.append(rho)
    return np.array(states)
