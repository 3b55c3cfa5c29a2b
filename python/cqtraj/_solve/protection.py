"""Whether the slow modes of a generator have a reason to be conserved exactly."""

from typing import NamedTuple

import numpy as np

from .factor import Factors, Plan
from .generator import Generator
from .liouville import Sparse


class Protection(NamedTuple):
    is_dark: list[bool]  #: for each jump operator, whether it acts as a number on all the slow states
    is_kept: list[bool]  #: and whether its dissipator leaves the slowly changing quantities as they are
    is_kept_by_hamiltonian: bool

    @property
    def is_certain(self) -> bool:
        return all(self.is_dark) or (all(self.is_kept) and self.is_kept_by_hamiltonian)

    @property
    def is_possible(self) -> bool:
        """False if some channel tells the slow states apart and mixes them, as photon loss does to a cat."""
        return all(dark or kept for dark, kept in zip(self.is_dark, self.is_kept, strict=True))


def protection_of(generator: Generator, plan: Plan, rate: float) -> Protection:
    """The protection of the modes that are slower than `rate`."""
    equation, element, random = generator.equation, generator.element, np.random.default_rng(0)
    space, factors = equation.space, Factors(generator.by_power[()], rate, plan)
    # Inverse iteration leaves a random mixture of the slow states, and one of the slowly changing quantities.
    state, conserved = generator.trace * random.random(len(element)), random.random(len(element))
    for _ in range(6):
        state, conserved = rate * factors.solve(state), rate * factors.solve(conserved, transposed=True)
    rho, row = np.bincount(element, state / (generator.trace @ state), space.dim**2), np.zeros(space.dim**2)
    row[element] = conserved
    at_top = abs(rho[:: space.dim + 1][equation.model._compiled.top_levels]).sum()

    # The factors give these vectors to about six digits, and the cut of an oscillator spoils its top levels.
    def is_dark(jump: Sparse) -> bool:
        mean, square = ((space.traces(operator) @ rho)[0] for operator in (jump, jump.conj().T @ jump))
        return bool(abs(square - abs(mean) ** 2) < 1e-5 * abs(square) + 1e-12 + 10 * at_top)

    def keeps(action: Sparse) -> bool:
        return bool(abs(row @ action)[element].max() <= 1e-4 * abs(row).max() * abs(action).max())

    jumps = [m / abs(m).max() for parts in equation.collapses for factor, m in parts if factor.constant != 0]
    return Protection(
        [is_dark(jump) for jump in jumps],
        [keeps(space.constant_map("gain", jump) + space.constant_map("loss", jump)) for jump in jumps],
        all(keeps(space.constant_map("commutator", matrix)) for _, matrix in equation.hamiltonian),
    )
