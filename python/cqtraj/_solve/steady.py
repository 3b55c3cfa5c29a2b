"""The state at t → ∞, and the cumulants of the counters in it."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._checks import Reals
from .factor import cost_of_factors, factorised
from .generator import Generator
from .limits import require_memory

#: The rates 1/step of the implicit steps, over the fastest rate of the generator. Rounding grows as they shrink, so a
#: smaller one is tried only for a model that has not settled.
_SLOWNESS = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
_STEPS = 25
#: Up to so many unknowns, all the eigenvalues take under a second.
_LARGEST_DENSE = 600
ORDERS = 4


class Steady:
    """Takes implicit Euler steps that are far longer than any of the model's times, with one factorisation.

    They keep all that is conserved, so the start picks the state if there are several.
    """

    def __init__(self, generator: Generator, level: int) -> None:
        self._generator, size = generator, generator.size
        self._matrix = generator.by_power.get((), sparse.csr_array((size, size)))
        self._fastest = abs(self._matrix).sum(axis=0).max() or 1.0
        require_memory(16 * cost_of_factors(self._matrix).entries, f"factorising the generator for {size:,} unknowns")
        self.state: Reals = generator.start[0]
        # Where nothing is random, weight leaves a well only by the grid's ripples, which there is no waiting for.
        for slowness in _SLOWNESS if generator.equation.is_random else _SLOWNESS[:1]:
            # Each grid has a step of its own, so that their difference shows what the step leaves.
            self._factors: Any = factorised(
                slowness / (1 + level) * self._fastest * sparse.eye_array(size) - self._matrix
            )
            rounding, changes = float(np.finfo(float).eps) * (1 + level) / slowness, []
            for _ in range(_STEPS):
                after = self.state + self._factors.solve(self._matrix @ self.state)
                after /= generator.trace @ after
                changes.append(float(abs(after - self.state).sum()))
                self.state = after
                if len(changes) > 2 and changes[-1] < min(5 * rounding, 1e-6):
                    break
            # Rounding goes into the slowest mode, and stays there as long as that takes to decay.
            lasting = 1 if slowness == _SLOWNESS[0] else min(1, changes[1] / (changes[0] or 1))
            #: A bound on the weight that is still in the wrong place.
            self.unsettled = 3 * changes[-1] + rounding * lasting
            if len(changes) < _STEPS:
                return

    def oscillates(self) -> bool:
        """Whether a part of the start turns for ever. The steps damp that, and give its average over time."""
        if self._generator.size > _LARGEST_DENSE:
            # Then only the plainest case is found: a ρ that moves, and keeps its purity.
            weights = sparse.diags_array(2 - self._generator.trace) @ self._matrix
            is_unitary = abs(weights + weights.T).max() < 1e-12 * self._fastest
            return bool(is_unitary and abs(self.state - self._generator.start[0]).max() > 1e-6)
        rates, left = linalg.eig(self._matrix.toarray() / self._fastest, left=True, right=False)
        turning = (rates.real > -1e-13) & (abs(rates.imag) > 1e-7)
        return bool((abs(self._generator.start[0] @ left[:, turning]) > 1e-7).any())

    def cumulants(self, counter: int) -> Reals:
        """By perturbation theory in the counting field, for the eigenvalue that starts from zero."""
        generator, zero = self._generator, 0 * self._matrix
        terms = [generator.by_power.get((counter,) * order, zero) for order in range(ORDERS + 1)]
        states, rates, found = [self.state], [0.0], np.full(ORDERS, np.nan)
        for order in range(1, ORDERS + 1):
            parts = [(terms[k], states[order - k]) for k in range(1, order + 1)]
            source = sum(term @ state for term, state in parts)
            rates.append(generator.trace @ source)
            found[order - 1] = math.factorial(order) * rates[order]
            if order == ORDERS:
                break
            source = source - sum(rates[k] * states[order - k] for k in range(1, order + 1))
            size = sum(abs(term).sum(axis=0).max() * abs(state).sum() for term, state in parts)
            correction = np.zeros(generator.size)
            for step in range(_STEPS):
                correction += self._factors.solve(source + self._matrix @ correction)
                correction -= self.state * (generator.trace @ correction)
                residual = abs(source + self._matrix @ correction).sum()
                if step > 1 and residual <= 1e-12 * size:
                    break
            if residual > 1e-6 * size:
                # Steady states with different currents are mixed, so the next cumulant grows faster than t.
                found[order] = np.inf
                break
            states.append(correction)
        return found
