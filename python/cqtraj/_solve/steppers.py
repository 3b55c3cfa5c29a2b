"""Ways to take a step of the linear equation d(state)/dt = generator × state."""

import math
import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import integrate, linalg, sparse

from .. import _core
from .._checks import Reals
from .equation import Power
from .factor import Factors, Plan, Precise, PreciseFactors, fastest_rate
from .generator import Generator
from .grid import quotient
from .limits import CALL, ENTRY, OPERATION, Unstable, budget, require_memory

EPSILON = float(np.finfo(float).eps)
_WHAT = "following the solution in time"
#: The highest order of a Taylor series. Its largest term is then some thousand times its sum, which costs few digits.
_ORDER = 30
#: In each step, a function of t is interpolated at these shares of the step.
_SHARES = (1 + chebyshev.chebpts2(16)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, len(_SHARES) - 1))
_POLYNOMIALS = [Chebyshev.basis(order, [0, 1]).convert(kind=Polynomial).coef for order in range(len(_SHARES))]
_TO_POWERS = np.array([np.pad(powers, (0, len(_SHARES) - len(powers))) for powers in _POLYNOMIALS])
#: The most vectors in a Krylov space.
KRYLOV_SIZE = 36


class Step(NamedTuple):
    end: float
    state_at: Callable[[float], Reals]  #: for any time within the step


class Stepper:
    """`error` adds up a bound on the weight that the steps have misplaced. `units` has the size of each moment."""

    #: Whether `error` is a true bound, and not an estimate.
    is_bounded = False

    def __init__(self, generator: Generator, tolerance: float, units: Reals) -> None:
        self.generator, self.tolerance, self.units, self.error = generator, tolerance, units, 0.0

    def weights(self, state: Reals) -> Reals:
        """The factors that make the entries of all moments comparable."""
        sizes = np.maximum(self.units, abs(state).reshape(len(self.units), -1).sum(axis=1))
        return np.repeat(1 / sizes, self.generator.size)

    def step(self, time: float, state: Reals, end: float) -> Step:
        """One step towards `end`, before which the generator is smooth."""
        raise NotImplementedError


class Taylor(Stepper):
    """The Taylor series of the solution, for a generator that is a sum of matrices times functions of t alone."""

    is_bounded = True

    def __init__(self, generator: Generator, tolerance: float, units: Reals, fastest: float, duration: float) -> None:
        super().__init__(generator, tolerance, units)
        matrix, self._sizes = generator.side_by_side(np.repeat(1 / units, generator.size))
        require_memory(24.0 * _ORDER * matrix.shape[0] + 36.0 * matrix.nnz, "the Taylor series of the solution")
        self._arrays = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
        self._product = ENTRY * (matrix.nnz + matrix.shape[0] * (2 + 4 * len(self._sizes)))
        self._length, self._duration = 4 / (fastest or 1 / duration), duration
        #: The sum of the errors of the series, and that of the squares of the independent roundings of the functions.
        self._truncation = self._noise = 0.0
        #: The nominal seconds for a unit of time. A step covers about ten times 1/fastest.
        self.pace = fastest / 10 * (5 * CALL + _ORDER * self._product)

    def _allowed(self, length: float) -> float:
        return max(self.tolerance * length / self._duration, 10 * EPSILON)

    def _interpolated(self, time: float, length: float, last: float) -> tuple[float, Reals]:
        """The length over which polynomials follow the functions of t, and their coefficients as [function, order]."""
        while len(self._sizes):
            budget().spend(2 * CALL, _WHAT)
            series = _TO_CHEBYSHEV @ self.generator.functions_at(np.minimum(time + length * _SHARES, last))
            # The time itself is rounded, which puts a floor under the coefficients.
            floor = 10 * EPSILON * (abs(series[0]) + abs(series[1:3]).sum(axis=0) * (1 + abs(time) / length))
            effects = length * (np.maximum(abs(series) - floor, 0) @ self._sizes)
            count = 1 + np.flatnonzero(effects > self._allowed(length)).max(initial=0)
            if count <= len(_SHARES) - 2 or time + length / 100 == time:
                self._noise += float(length * floor @ self._sizes) ** 2
                polynomials = np.zeros((1 + len(self._sizes), count))
                polynomials[0, 0], polynomials[1:] = 1, series[:count].T @ _TO_POWERS[:count, :count]
                return length, polynomials
            length *= 0.6
        return length, np.ones((1, 1))

    def step(self, time: float, state: Reals, end: float) -> Step:
        # A step in a function belongs to the piece that it starts.
        length, polynomials = self._interpolated(time, min(self._length, end - time), math.nextafter(end, time))
        weights, allowed = self.weights(state), self._allowed(length)
        terms = _core.taylor_series(*self._arrays, length * polynomials, state, weights, allowed, _ORDER)
        budget().spend(3 * CALL + len(terms) * self._product, _WHAT)
        sizes, orders = abs(terms) @ weights, np.arange(len(terms))
        # A series that has not converged still holds over a part of the step.
        share = min(1.0, (allowed / (sizes[-2:].max() or allowed)) ** (1 / max(len(terms) - 3, 1)))
        if not share > 0:
            raise Unstable(f"the solution on the grid blows up at t = {time:g}; use simulate")
        self._truncation += allowed * share + EPSILON * float(sizes @ share**orders)
        self.error = self._truncation + self._noise**0.5
        if length < end - time or share < 1:
            self._length = length * share * (1.5 if len(terms) < 0.7 * _ORDER else 1.1)
        reached = end if share * length == end - time else max(time + share * length, np.nextafter(time, end))
        return Step(reached, lambda at: ((at - time) / length) ** orders @ terms)


class Exponential(Stepper):
    """The dense exponential of a constant generator. Each step goes all the way to its end."""

    def __init__(self, generator: Generator, tolerance: float, units: Reals) -> None:
        super().__init__(generator, tolerance, units)
        self._weights = np.repeat(1 / units, generator.size)
        self._matrix = self._weights[:, None] * generator.matrix(0).toarray() / self._weights
        self._fastest, self._propagator = fastest_rate(generator.by_power[()]), lru_cache(2)(self._computed)

    @staticmethod
    def seconds(size: int, turns: float) -> float:
        """The nominal seconds for one propagator, over so many times the inverse of the fastest rate."""
        return (8 + math.log2(1 + turns)) * (CALL + 2 * OPERATION * size**3)

    def _computed(self, gap: float) -> Any:
        budget().spend(self.seconds(len(self._matrix), gap * self._fastest), _WHAT)
        # SciPy squares from a longer step, whose rounding is up to twenty times larger over many turns.
        parts = 2 ** math.ceil(math.log2(max(1, gap * self._fastest)))
        return np.linalg.matrix_power(linalg.expm(gap / parts * self._matrix), parts)

    def step(self, time: float, state: Reals, end: float) -> Step:
        # Even gaps differ by the rounding of the times, which is not worth a propagator. An Euler step adds the rest.
        gap = float(f"{end - time:.11g}")
        gap = gap if abs(end - time - gap) * self._fastest < 1e-7 else end - time
        after = self._propagator(gap) @ (self._weights * state)
        after += (end - time - gap) * (self._matrix @ after)
        budget().spend(CALL + ENTRY / 2 * self._matrix.size, _WHAT)
        self.error += EPSILON * (25 + 2 * gap * self._fastest)
        return Step(end, lambda _: after / self._weights)


class Krylov(Stepper):
    """Shift-and-invert Arnoldi, for a constant generator however stiff.

    The state is followed in the span of (s − generator)⁻ᵏ state, where s is ten times the inverse of the step.
    """

    def __init__(self, generator: Generator, tolerance: float, units: Reals, plan: Plan, is_perturbed: bool) -> None:
        super().__init__(generator, tolerance, units)
        self._matrix, self._plan, self._is_perturbed = generator.by_power[()], plan, is_perturbed
        self._fastest, self._length = fastest_rate(self._matrix), math.nan
        self._factors: Factors | PreciseFactors | None = None
        self._precise: Precise | None = None

    def _factorise(self, length: float) -> None:
        """Over a long step, the rounding of the quick factors would make up or lose more weight than is allowed."""
        self._length, self._factors = length, None
        is_rough = EPSILON * self._fastest * length > 10 * self.tolerance
        if self._precise is None and is_rough and self._plan.precise_seconds < budget().timeout / 100:
            self._precise = Precise(self.generator, self._plan, self._is_perturbed)
        if self._precise is None:
            self._factors = Factors(self._matrix, 10 / length, self._plan)
        else:
            self._factors = PreciseFactors(self._precise, 10 / length)

    def _solve(self, source: Reals) -> Reals:
        """Each moment is fed by the lower ones, so the factors for the weights alone serve for all."""
        assert self._factors is not None
        powers, terms, found = self.generator.grid.powers, self.generator.by_power, dict[Power, Reals]()
        for power, part in sorted(zip(powers, source.reshape(len(powers), -1), strict=True), key=lambda x: len(x[0])):
            fed = (terms[rest] @ lower for key, lower in found.items() if (rest := quotient(power, key)) in terms)
            found[power] = self._factors.solve(sum(fed, part))
        return np.concatenate([found[power] for power in powers])

    @staticmethod
    def _propagator(hessenberg: Reals) -> tuple[Callable[[float], Any], float]:
        """The propagator in the Krylov space over a share of the step, and its relative error from rounding."""
        # For a triangular matrix, expm keeps the slow eigenvalues exact beside very fast ones.
        triangle, basis = linalg.schur(hessenberg, "complex")
        if not triangle.diagonal().all():
            return lambda _: np.full(hessenberg.shape, np.nan), math.inf
        rates = np.triu(10 * (np.eye(len(triangle)) - np.linalg.inv(triangle)))
        own = rates.diagonal()
        # Inverting magnifies the rounding of a fast rate. That is harmless if it decays, but not if it oscillates.
        rounding = 10 * EPSILON / abs(triangle.diagonal()) ** 2
        error = float(abs(basis[0]) @ (np.minimum(rounding, 1) * np.exp(np.minimum(own.real + rounding, 0) / 16)))
        # Rounding decides the sign of a very fast rate.
        np.fill_diagonal(rates, np.where(own.real > 1e6, -own.conj(), own))

        def propagator(share: float) -> Any:
            budget().spend(20 * CALL, _WHAT)
            return (basis @ linalg.expm(share * rates) @ basis.conj().T).real

        return propagator, error

    def attempt(self, time: float, state: Reals, end: float, length: float) -> Step | None:
        """A step of this length, unless that is too long, or passes the end."""
        if length != self._length:
            self._factorise(length)
        weights, share = self.weights(state), min(1, (end - time) / length)
        basis, hessenberg = np.zeros((KRYLOV_SIZE + 1, len(state))), np.zeros((KRYLOV_SIZE + 1, KRYLOV_SIZE))
        norm, before = np.linalg.norm(weights * state), np.zeros((3, KRYLOV_SIZE))
        basis[0] = weights * state / norm
        for size in range(1, KRYLOV_SIZE + 1):
            budget().spend(8 * CALL + 2 * ENTRY * size * len(state), _WHAT)
            vector = 10 / length * weights * self._solve(basis[size - 1] / weights)
            for _ in range(2):
                hessenberg[:size, size - 1] += (overlaps := basis[:size] @ vector)
                vector -= overlaps @ basis[:size]
            is_complete = norm * abs(vector).sum() < 100 * EPSILON or size == len(state)
            hessenberg[size, size - 1] = np.linalg.norm(vector)
            basis[size] = vector / (hessenberg[size, size - 1] or 1)
            if size % 3 and not is_complete:
                continue
            # Three times within the step have to agree with what the smaller space gave.
            (propagator, error), now = self._propagator(hessenberg[:size, :size]), np.zeros(before.shape)
            short = propagator(share / 16)
            now[:, :size] = [np.linalg.matrix_power(short, power)[:, 0] for power in (1, 4, 16)]
            change = 0 * now.sum() if is_complete else norm * abs((now - before)[:, :size] @ basis[:size]).sum(1).max()
            if (change := change + error) < max(self.tolerance, 1e3 * EPSILON):
                self.error += change + EPSILON * (size + self._fastest * length * share * (self._precise is None))
                return Step(
                    end if share < 1 else min(time + length, end),
                    lambda at: norm * propagator((at - time) / length)[:, 0] @ basis[:size] / weights,  # noqa: B023
                )
            if is_complete:
                break
            before = now
        return None


class RungeKutta(Stepper):
    """SciPy's DOP853 for any generator, or its Radau method if a `plan` gives the cost of its factors."""

    def __init__(self, generator: Generator, tolerance: float, units: Reals, product: float, plan: Plan | None) -> None:
        super().__init__(generator, tolerance, units)
        self._product, self._plan, self.error = product, plan, 10 * tolerance
        self._solver: Any = None
        self._rates = np.zeros(0)
        self._release: Callable[[], object] = lambda: None

    def _start(self, time: float, state: Reals, end: float) -> Any:
        # SciPy bounds the mean square of the errors, and this makes that about a bound on their sum.
        atol = np.repeat(self.tolerance * self.units / self.generator.size, self.generator.size)
        if self._plan and not self._rates.size:
            self._rates = abs(self.generator.matrix(time).diagonal()[: self.generator.size])
        # A step in a function belongs to the piece that it starts.
        last, generator = np.nextafter(end, time), self.generator
        arguments = (lambda t, y: generator.rate(min(t, last), y), time, state, end)
        if self._plan is None:
            return integrate.DOP853(*arguments, rtol=self.tolerance, atol=atol)

        def jacobian(at: float, _: Reals) -> Any:
            return sparse.csc_array(generator.matrix(min(at, last)))

        # Radau's estimate of the error is of third order, and far above the error of its fifth-order steps.
        return integrate.Radau(*arguments, rtol=100 * self.tolerance, atol=100 * atol, jac=jacobian)

    def step(self, time: float, state: Reals, end: float) -> Step:
        if self._solver is None or self._solver.t_bound != end:
            self._solver = self._start(time, state, end)
            # SciPy's solver refers to itself. Its factors must not wait for a collection in another thread.
            self._release()
            self._release = weakref.finalize(self, vars(self._solver).clear)
        solver, cost = self._solver, self._plan or Plan(np.zeros(0, dtype=int), 0, 0)
        products, factorisations = solver.nfev, solver.nlu
        solver.step()
        products, factorisations = solver.nfev - products, solver.nlu - factorisations
        # There is about one solve for two products, and a real and a complex factorisation count as one.
        seconds = products * (self._product + cost.solving / 2) + factorisations * cost.seconds / 2
        budget().spend(10 * CALL + seconds, _WHAT)
        # Rounding makes up or loses this much weight, which matters over the time that a high barrier takes.
        self.error += EPSILON * (solver.t - time) * float(self._rates @ abs(state[: len(self._rates)]))
        # SciPy takes no step of under ten roundings of the time, and nothing happens in one.
        if solver.status == "failed" and end - solver.t > 100 * np.spacing(abs(end)):
            raise Unstable(f"the solution on the grid blows up at t = {solver.t:g}; use simulate")
        if solver.status == "failed":
            return Step(end, lambda _: solver.y)
        between = lru_cache(solver.dense_output)
        return Step(solver.t, lambda at: solver.y if at == solver.t else between()(at))
