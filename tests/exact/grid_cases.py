"""The qubit models whose moments do not close. Each takes a `Grid`."""

from typing import NamedTuple

import numpy as np

from .observables import named_means
from .operators import LOWER, RAISE, SX, SY, SZ, projector
from .phase_space_solver import Jump, Monitor, solve


class Grid(NamedTuple):
    """An odd number of `points` from −`reach` to `reach`, in both q and p, and the `step` in time."""

    reach: float
    points: int
    step: float

    @property
    def axis(self):
        return np.linspace(-self.reach, self.reach, self.points)

    @property
    def mesh(self):
        return np.meshgrid(self.axis, self.axis, indexing="ij")


def means_from_cloud(grid, ket, force, hamiltonian, times, jumps=(), monitors=()):
    """A particle of unit mass, which starts with q and p normal about 0."""
    q, p = grid.mesh
    spread = 0.5
    cloud = np.exp(-(q**2 + p**2) / (2 * spread**2))
    start = np.multiply.outer(cloud / cloud.sum(), projector(ket))
    states = solve(grid.axis, start, (p, force(q)), hamiltonian, jumps, times, grid.step, monitors)

    def mean(monomial, matrix):
        return np.einsum("qp,ij,tqpji->t", q ** monomial.count("q") * p ** monomial.count("p"), matrix, states)

    return named_means(mean, 2, ["u0", "q_u0", "p_u0", "c", "q_sy"])


def anharmonic(grid):
    jumps = [Jump(RAISE, 1 + np.cos(grid.axis) / 2, offset=-0.3), Jump(LOWER, 0.4, offset=0.3)]
    hamiltonian = np.multiply.outer(grid.axis, SZ) + 0.75 * SX
    return means_from_cloud(grid, [1, 0], lambda q: -q - q**3 / 5, hamiltonian, np.linspace(0, 4, 5), jumps)


def recoil(grid):
    scatter = 0.4j * SZ + np.multiply.outer(0.7 * np.cos(grid.axis), RAISE)
    jumps = [
        Jump(LOWER, 1.2, noise=lambda k: np.sinc(0.6 * k / np.pi)),  # uniform between ±0.6
        Jump(scatter, offset=0.2, noise=lambda k: np.exp(-((0.15 * k) ** 2) / 2)),
    ]
    doppler = np.multiply.outer(0.3 * grid.axis, SZ)

    def hamiltonian(t):
        wave = np.multiply.outer(np.cos(grid.axis - t), SX) + np.multiply.outer(np.sin(grid.axis - t), SY)
        return 0.8 * wave[:, None] + doppler

    return means_from_cloud(grid, [1, 0], np.negative, hamiltonian, np.linspace(0, 3, 4), jumps)


def monitored(grid):
    hamiltonian = np.multiply.outer(0.6 * grid.axis, SZ) + 0.5 * SX
    monitors = [Monitor(0.6 * SZ, gain=-0.5)]
    return means_from_cloud(grid, [1, 1], np.negative, hamiltonian, np.linspace(0, 3, 4), monitors=monitors)
