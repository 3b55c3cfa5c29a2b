"""The state at t → ∞ as a null vector of the generator, and the cumulants of the counters in it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._checks import Reals
from .equation import Power
from .factor import Factors, Plan, Precise, PreciseFactors, fastest_rate, plan_for
from .generator import Generator
from .limits import budget, unresolved
from .liouville import Sparse, perturbed
from .protection import protection_of
from .transfer import Indices

ORDERS = 4
#: The shift s of the quick factors of s − generator, over the fastest rate. Each solve damps the modes that are faster.
_SHIFT = 1e-10
#: The shift where only the grid's ripples join the wells, so that there is nothing slow to wait for.
_SHIFT_OF_A_FLOW = 1e-6
#: The shifts of the precise factors that are tried in turn if some modes are conserved up to rounding.
_PRECISE_SHIFTS = (1e-21, 1e-14, 1e-7)
_STEPS = 40
#: Tunnelling across so few levels cannot be as slow as the rounding, unless the model has such a small number itself.
_FEW_LEVELS = 16

#: Solves generator × y = −source for a traceless y. Gives None if the source feeds a conserved quantity by more than
#: the rounding of its second argument.
Inverse = Callable[[Reals, float], Reals | None]


class Limit(NamedTuple):
    state: Reals
    cumulants: dict[int, Reals]


def closed_classes(matrix: Sparse, trace: Reals) -> Indices:
    """A label for each population that weight keeps returning to, and -1 for the others, which end up empty.

    A coherence has the label of the populations that it is tied to both ways, or else -1.
    """
    links = sparse.coo_array(matrix != 0)
    count, labels = csgraph.connected_components(links, connection="strong")
    has_weight, is_open = np.bincount(labels, trace, count) > 0, np.zeros(count, dtype=bool)
    source, target = labels[links.col], labels[links.row]
    is_open[source[(source != target) & has_weight[target]]] = True
    return np.where((has_weight & ~is_open)[labels], labels, -1)


def _cumulants(terms: Sequence[Sparse], trace: Reals, state: Reals, inverse: Inverse | None) -> Reals:
    """The rates of the cumulants, by perturbation theory in the counting field χ for the leading eigenvalue.

    terms[k] is the coefficient of χ^(k + 1) in the generator. Without an `inverse`, only the current is known.
    """
    states, rates, found = [state], [], np.full(ORDERS, np.nan)
    for order in range(1, ORDERS + 1):
        parts = list(zip(terms, states[::-1], strict=False))
        source = sum(term @ part for term, part in parts)
        rates.append(trace @ source)
        found[order - 1] = math.factorial(order) * rates[-1]
        if order == ORDERS or inverse is None:
            break
        source = source - sum(rate * part for rate, part in zip(rates, states[::-1], strict=True))
        source -= state * (trace @ source)
        sizes: Any = sum(
            abs(term) @ abs(part) + abs(rate * part) for (term, part), rate in zip(parts, rates, strict=True)
        )
        # A slow mode would multiply the rounding of a source that vanishes, as that of a clock does.
        correction = inverse(source * (abs(source) > 1e-13 * sizes).any(), sizes.sum())
        if correction is None:
            # Steady states with different currents are mixed, so the next cumulant grows faster than t.
            found[order] = np.inf
            break
        states.append(correction)
    return found


def _perturbed(matrix: Sparse) -> Sparse:
    return sparse.csr_array((perturbed(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


class Steady:
    """`limit` is the steady state. `perturbed` is that for entries changed in their last digit, to measure rounding.

    `is_flow` says that nothing random joins the model's wells, and `has_barrier` that the way between them is too
    slow for double precision. The quick factors are used alone only if they reach `tolerance`. The factors of a
    steady state `near` this one serve again if both are unique, since the iteration corrects for the difference.
    """

    def __init__(
        self,
        generator: Generator,
        counters: Sequence[int],
        tolerance: float,
        is_flow: bool,
        has_barrier: bool,
        near: "Steady | None",
    ) -> None:
        self._generator, self._counters, self._has_barrier = generator, counters, has_barrier
        self._matrix, self._trace, self._is_flow = generator.by_power[()], generator.trace, is_flow
        self._classes = closed_classes(self._matrix, self._trace)
        self.is_recurrent = (self._classes >= 0) & (self._trace > 0)
        is_shared = near is not None and near.is_unique and near._is_quick and near._has_unknowns_of(self)
        self.fastest = fastest_rate(self._matrix) or 1.0
        self.plan: Plan = near.plan if near and is_shared else plan_for(self._matrix)
        what = f"the steady state of {generator.size:,} unknowns"
        budget().expect(self.plan.seconds + _STEPS * (1 + len(counters)) * self.plan.solving, what)
        shift = self.fastest * (_SHIFT_OF_A_FLOW if is_flow else _SHIFT)
        self._factors: Factors = near._factors if near and is_shared else Factors(self._matrix, shift, self.plan)
        #: Borrowed factors magnify rounding along their own steady state, so each step removes that part.
        self._borrowed: Reals | None = near.limit.state if near and is_shared else None
        #: Whether it is shown that no start among these unknowns has another limit, and if by the quick factors.
        self.is_unique: bool = False
        self._is_quick: bool = False
        #: A bound on the weight that was still on its way when the iteration ended.
        self.unsettled = 0.0
        #: Whether a mode that is too slow for the quick factors has changed the answer.
        self.has_slow_tail = False
        self._precise_matrix: Precise | None = None
        self.limit: Limit
        self.limit, self.perturbed = (self._quick(is_perturbed) for is_perturbed in (False, True))
        if is_flow:
            # Nothing shows how slowly the last of the weight moves, so it may have far to go.
            self.unsettled *= 1e3
            return
        has_slow_modes = self._has_slow_modes(_SHIFT * self.fastest)
        # Both copies share the rounding of the factors, which decides how several classes share the weight.
        is_one_class = np.ptp(self._classes[self.is_recurrent]) == 0
        if is_one_class and not has_slow_modes and self.rounding + self.unsettled < tolerance:
            self._is_quick = True
            self.is_unique = np.linalg.matrix_rank(generator.equation.symmetries) == 1
            return
        # With one level, only the trace is conserved, and the elimination keeps that exactly.
        copies = (False, True) if generator.equation.model.dim > 1 or counters else (False,)
        seconds = len(copies) * (1 + bool(counters)) * self.plan.precise_seconds
        if seconds < (budget().left if has_slow_modes else budget().timeout / 10):
            early = self.limit.state
            is_resolved = self._precise([Precise(generator, self.plan, is_perturbed) for is_perturbed in copies])
            if not is_resolved or self.rounding > 100 * tolerance:
                is_resolved |= self._extrapolate(tolerance, is_resolved)
            if not is_resolved:
                raise unresolved("its slowest rate cannot be told from the rounding of its fastest")
            self.has_slow_tail = bool(abs(self.limit.state - early).sum() > 1e-4)
        elif has_slow_modes:
            needs = "more time than the timeout leaves" if seconds < math.inf else "too much memory"
            raise unresolved(
                f"it has a mode that is over {1 / _SHIFT:.0e} times slower than its fastest, and resolving that among "
                f"{generator.size:,} unknowns needs {needs}"
            )

    @property
    def rounding(self) -> float:
        """The probability that the perturbation of the entries moves."""
        return float(abs(self.limit.state - self.perturbed.state).sum())

    def relaxation(self) -> Reals | None:
        """The integral over all time of the state less its limit. Its size is about the time that relaxing takes."""
        state, exact = self.limit.state, self._precise_matrix
        inverse = self._pinned_inverse(exact, state) if exact else self._quick_inverse(self._matrix, state)
        return inverse(self._generator.start[0] - state, math.inf) if inverse else None

    def _has_unknowns_of(self, other: "Steady") -> bool:
        own, theirs = ((x._generator.node, x._generator.element, x.is_recurrent) for x in (self, other))
        return all(map(np.array_equal, own, theirs))

    def _limit(self, state: Reals, terms: Mapping[Power, Sparse], inverse: Inverse | None) -> Limit:
        zero, found = sparse.csr_array(self._matrix.shape), {}
        for counter in self._counters:
            own = [terms.get((counter,) * order, zero) for order in range(1, ORDERS + 1)]
            found[counter] = _cumulants(own, self._trace, state, inverse)
        return Limit(state, found)

    def _terms(self, is_perturbed: bool) -> Mapping[Power, Sparse]:
        terms = self._generator.by_power
        return {power: _perturbed(term) for power, term in terms.items()} if is_perturbed else terms

    def _quick(self, is_perturbed: bool) -> Limit:
        """The limit by inverse iteration, which keeps what is conserved. So the start picks among several states."""
        terms, state, change = self._terms(is_perturbed), self._generator.start[0], math.inf

        def improved(state: Reals) -> Reals:
            step = self._factors.solve(terms[()] @ state)
            state = state + (step if self._borrowed is None else step - self._borrowed * (self._trace @ step))
            return np.asarray(state / (self._trace @ state))

        for step in range(_STEPS):
            before, last = state, change
            state = improved(state)
            change = float(abs(state - before).sum())
            if step > 1 and (change < 1e-15 or change > 0.8 * last):
                break
        # What is left of the start has to fall below the smallest weights too, since a current may depend on those.
        for _ in range(2 * step if change < 1e-13 else 0):
            state = improved(state)
        # In a flow, the ripples of the grid make a well look transient.
        is_transient = (self._trace > 0) & ~self.is_recurrent & (not self._is_flow)
        self.unsettled = max(self.unsettled, 3 * change, float(abs(state[is_transient]).sum()))
        state[is_transient] = 0
        return self._limit(state, terms, self._quick_inverse(terms[()], state))

    def _quick_inverse(self, matrix: Sparse, state: Reals) -> Inverse:
        def inverse(source: Reals, size: float) -> Reals | None:
            found, change = np.zeros(len(state)), math.inf
            for _ in range(_STEPS):
                step, last = self._factors.solve(source + matrix @ found), change
                step -= (state if self._borrowed is None else self._borrowed) * (self._trace @ step)
                found, change = found + step, abs(step).sum()
                if change > 0.8 * last or change <= 1e-15 * abs(found).sum():
                    break
            # What feeds a conserved quantity adds as much again in each step. Rounding does too, but far less.
            return None if change * _SHIFT * self.fastest > 1e-8 * size and change > 1e-3 * abs(found).sum() else found

        return inverse

    def _has_slow_modes(self, shift: float) -> bool:
        """Whether the quick factors see more null modes than the closed classes and the symmetries explain.

        Two random vectors have to die out: one that has none of those conserved quantities, and one on the transient
        states.
        """
        random, size, classes = np.random.default_rng(0), len(self._trace), self._classes[self.is_recurrent]
        is_transient = (self._trace > 0) & ~self.is_recurrent
        probes = np.stack([random.standard_normal(size) * ~is_transient, random.random(size) * is_transient], axis=1)
        counts = np.bincount(classes)[classes]

        def without_classes(vector: Reals) -> Reals:
            own, rest = vector[self.is_recurrent], vector * ~is_transient
            rest[self.is_recurrent] = own - np.bincount(classes, own)[classes] / counts
            return np.asarray(rest)

        symmetries = np.array(
            [without_classes(x[self._generator.element]) for x in self._generator.equation.symmetries]
        )
        basis, lengths, _ = np.linalg.svd(symmetries.T, full_matrices=False)
        basis = basis[:, lengths > 1e-6]
        for step in range(_STEPS):
            probes[:, 0] = without_classes(probes[:, 0] - basis @ (probes[:, 0] @ basis))
            if (left := abs(probes[:, 0]).sum() + abs(probes[is_transient, 1]).sum()) < 1e-10:
                return False
            probes = shift * self._factors.solve(probes)
            if abs(probes[:, 0]).sum() + abs(probes[is_transient, 1]).sum() > 0.9 * left and step > 3:
                break
        return True

    def _precise(self, matrices: Sequence[Precise]) -> bool:
        """Finds the limit with the precise factors. Returns whether they have resolved the slow modes."""
        factors = [PreciseFactors(matrix, None) for matrix in matrices]
        self.unsettled, limits = 0.0, []
        # An eigenvalue that is only rounding differs wholly after the perturbation.
        if factors[0].differs_by(factors[-1]) > 1e-4:
            factors.clear()
            return self._degenerate(matrices)
        self.is_unique, self._precise_matrix = factors[0].null_modes == 1, matrices[0]
        for is_perturbed, matrix in enumerate(matrices):
            state = factors.pop(0).solve(self._generator.start[0])
            inverse = self._pinned_inverse(matrix, state) if self._counters else None
            limits.append(self._limit(state, self._terms(bool(is_perturbed)), inverse))
        self.limit, self.perturbed = limits[0], limits[-1]
        return True

    def _extrapolate(self, tolerance: float, has_cumulants: bool) -> bool:
        """For channels that the rounding of far faster ones drowns, as it does in a basis that mixes the two.

        The limit is then nearly linear in a common factor of the slow rates. It is found with those rates raised well
        above the rounding, and extrapolated back. Returns whether that gave a better limit.
        """
        generator, rates = self._generator, self._generator.channel_rates()
        scales = np.unique([*rates[rates > 0], self.fastest])
        # Tunnelling and barriers make slow rates that no factor would raise.
        if len(scales) < 2 or self._has_barrier or generator.equation.model.dim > _FEW_LEVELS:
            return False
        slow, fast = scales[np.diff(np.log(scales)).argmax() :][:2]
        # This balances the rounding, which falls as 1/rate, against the error of the line, which grows as rate².
        factor = (1e-16 * self.fastest * fast**2) ** (1 / 3) / slow
        if factor < 10:
            return False
        speedups, raised = generator.equation.variation.speedups, []
        for multiple in (1, 2, 4):
            further = {k: speedups.get(k, 1) * multiple * factor for k, rate in enumerate(rates) if rate <= slow}
            varied = generator.varied(speedups={**speedups, **further})
            raised.append(Steady(varied, (), tolerance, False, False, None))
        first, second, third = raised
        states = [
            first.limit.state + (first.limit.state - second.limit.state) * (1 - 1 / factor),
            second.perturbed.state + (second.perturbed.state - third.perturbed.state) * (1 - 0.5 / factor),
        ]
        if abs(states[0] - states[1]).sum() > (self.rounding if has_cumulants else 1e-3):
            return False
        limits = [self._limit(state, self._terms(bool(k)), None) for k, state in enumerate(states)]
        # The higher cumulants depend on the slow rates themselves.
        for new, old in zip(limits, (self.limit, self.perturbed), strict=True) if has_cumulants else ():
            for counter in self._counters:
                new.cumulants[counter][1:] = old.cumulants[counter][1:]
        self.limit, self.perturbed = limits
        self.unsettled, self.is_unique = 3 * max(each.unsettled for each in raised), first.is_unique
        return True

    def _pinned_inverse(self, matrix: Precise, state: Reals) -> Inverse | None:
        """A leak at the fullest population of each closed class makes the generator regular, and takes no weight."""
        by_weight = np.flatnonzero(self.is_recurrent)[np.argsort(-state[self.is_recurrent])]
        leaks = np.zeros(len(state))
        leaks[by_weight[np.unique(self._classes[by_weight], return_index=True)[1]]] = self.fastest
        factors = PreciseFactors(matrix, leaks)

        def inverse(source: Reals, size: float) -> Reals | None:
            if abs(np.bincount(self._classes[self.is_recurrent], source[self.is_recurrent])).sum() > 1e-10 * size:
                return None
            found = factors.solve(source)
            return np.asarray(found - state * (self._trace @ found))

        return None if factors.is_singular else inverse

    def _degenerate(self, matrices: Sequence[Precise]) -> bool:
        """Some modes have no rate beyond rounding, though the graph does not show why. They count as conserved.

        That happens with a symmetry that the basis hides. The shift has to lie above the rounding, and below all rates.
        """
        for share in _PRECISE_SHIFTS:
            factors = [PreciseFactors(matrix, share * self.fastest) for matrix in matrices]
            if factors[0].differs_by(factors[-1]) < 1e-8:
                break
        shift, states = share * self.fastest, np.tile(self._generator.start[0], (len(factors), 1))
        could_hide_a_rate = self._has_barrier or self._generator.weakest_rate() < 1e-6 * shift
        for _ in range(0 if could_hide_a_rate or any(each.is_singular for each in factors) else _STEPS):
            before, states = states, np.array([shift * f.solve(x) for f, x in zip(factors, states, strict=True)])
            changes = states - before
            # The two copies may share the rounding of the result, and that of the elimination.
            change, shared = float(abs(changes[0]).sum()), (1e-15 + 1e-31 / share) * float(abs(states[0]).sum())
            self.unsettled = change + shared
            if change <= 10 * abs(changes[0] - changes[-1]).sum() + shared:
                break
        else:
            return False
        is_large = self._generator.equation.model.dim > _FEW_LEVELS
        if is_large and not protection_of(self._generator, self.plan, _SHIFT * self.fastest).is_certain:
            raise unresolved(
                "one of its modes has no rate beyond rounding, though it is neither dark nor kept by a symmetry. "
                "It may tunnel between two wells too slowly to resolve"
            )
        # The quick factors serve for the cumulants, unless they have missed a slow mode.
        is_quick = abs(states[0] - self.limit.state).sum() < 1e-4
        self.limit, self.perturbed = (
            self._limit(state, terms, self._quick_inverse(terms[()], state) if is_quick else None)
            for state, terms in ((states[0], self._terms(False)), (states[-1], self._terms(True)))
        )
        return True
