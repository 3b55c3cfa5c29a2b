"""The LU factors of a generator: quick ones in double precision, and precise ones that keep every slow rate."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .. import _core
from .._checks import Reals
from .._model.job import memory_limit
from .generator import Generator
from .limits import CALL, ENTRY, OPERATION, Unstable, budget, require_memory
from .liouville import Sparse
from .transfer import Indices

#: Nominal seconds for an operation in double-double arithmetic, and bytes for an entry of the precise factors.
_PRECISE_OPERATION, _PRECISE_BYTES = 1.5e-8, 40
#: SuperLU keeps a value and an index for each entry, and enlarges its arrays by half at a time.
_QUICK_BYTES = 16
#: A leak is multiplied by 2^(256 × this) to stand for the limit of none. No barrier is crossed as slowly.
_VANISHING = -(2**36)


class Plan(NamedTuple):
    """An order of elimination that keeps the factors sparse, with their size, which is known before they are made."""

    places: Indices  #: the step at which each unknown is eliminated
    entries: float
    operations: float

    @property
    def seconds(self) -> float:
        """The nominal seconds for the quick factorisation."""
        return 20 * CALL + 20 * ENTRY * self.entries + 4 * OPERATION * self.operations

    @property
    def solving(self) -> float:
        return CALL + ENTRY * self.entries

    @property
    def precise_seconds(self) -> float:
        """The nominal seconds for the precise factorisation, or ∞ if two sets of factors would not fit into memory."""
        if 2 * _PRECISE_BYTES * self.entries > memory_limit():
            return math.inf
        return _PRECISE_OPERATION * (self.operations + 10 * self.entries)


def plan_for(matrix: Sparse) -> Plan:
    size, pattern = matrix.shape[0], sparse.csr_array(matrix != 0) + sparse.eye_array(matrix.shape[0], dtype=bool)
    budget().spend(20 * CALL + 50 * ENTRY * (pattern.nnz + 10 * size), f"ordering {size:,} unknowns")
    most = 2 * memory_limit() / _QUICK_BYTES
    places, entries, operations = _core.plan_elimination(pattern.indptr, pattern.indices, most)
    return Plan(np.array(places), entries, operations)


def fastest_rate(matrix: Sparse) -> float:
    """A bound on the moduli of the eigenvalues."""
    return float(abs(matrix).sum(axis=0).max())


class Factors:
    """The LU factors of diag(leaks) − matrix, by SuperLU. Rounding changes each rate by about 10⁻¹⁶ of the fastest."""

    def __init__(self, matrix: Sparse, leaks: complex | Reals, plan: Plan) -> None:
        size, self._plan, self._order = matrix.shape[0], plan, np.argsort(plan.places)
        what, words = f"factorising the generator for {size:,} unknowns", 1 + np.iscomplexobj(leaks)
        require_memory(words * _QUICK_BYTES * (plan.entries + 4 * matrix.nnz), what)
        shifted = sparse.csr_array(sparse.diags_array(leaks * np.ones(size)) - matrix)
        shifted = sparse.csc_array(shifted[self._order])[:, self._order]
        budget().spend(words**2 * plan.seconds, what)
        try:
            # A generator's diagonal is mostly large enough to keep the order.
            self._lu = linalg.splu(shifted, "NATURAL", 1e-3, options={"SymmetricMode": True})
        except RuntimeError:
            raise Unstable("ripples on the grid make the generator singular; use simulate") from None

    def solve(self, source: Any, transposed: bool = False) -> Any:
        budget().spend(self._plan.solving, "solving the linear equations")
        return self._lu.solve(source[self._order], "T" if transposed else "N")[self._plan.places]


class Precise:
    """A generator whose entries have about 30 digits. `is_perturbed` is as in `Generator.exact_entries`."""

    def __init__(self, generator: Generator, plan: Plan, is_perturbed: bool) -> None:
        rows, columns, left, right = generator.exact_entries(is_perturbed)
        by_column = np.argsort(columns := plan.places[columns], kind="stable")
        starts = np.searchsorted(columns[by_column], np.arange(generator.size + 1))
        self.plan, self.order = plan, np.argsort(plan.places)
        self.is_population: list[bool] = (generator.trace[self.order] > 0).tolist()
        self.entries = (starts, plan.places[rows[by_column]], left[by_column], right[by_column])


class PreciseFactors:
    """The LU factors of diag(leaks) − generator, by an elimination that conserves probability exactly.

    With no `leaks`, `solve` gives the limit of s (s − generator)⁻¹ for s → 0, which takes a start to its steady state.
    """

    def __init__(self, matrix: Precise, leaks: float | Reals | None) -> None:
        self._plan, self._order, self._block = matrix.plan, matrix.order, _VANISHING if leaks is None else 0
        rates = np.ones(len(self._order)) * (1 if leaks is None else leaks)
        what = f"resolving the slow modes of {len(rates):,} unknowns"
        budget().expect(self._plan.precise_seconds, what)

        def report(operations: int) -> None:
            budget().spend(_PRECISE_OPERATION * operations, what)

        starts, rows, left, right = matrix.entries
        leaking = rates[self._order]
        self._lu = _core.Elimination(starts, rows, left, right, matrix.is_population, leaking, self._block, report)
        self.is_singular = self._lu.is_singular

    def solve(self, source: Reals) -> Reals:
        budget().spend(CALL + _PRECISE_OPERATION * self._plan.entries, "solving the linear equations")
        return np.asarray(self._lu.solve(source[self._order], self._block)[self._plan.places])

    @property
    def null_modes(self) -> int:
        """Their number, for a generator with no leaks. Each puts the vanishing leak into the determinant once."""
        return round(self._lu.determinant[1] / (256 * _VANISHING))

    def differs_by(self, other: "PreciseFactors") -> float:
        """The relative difference of the determinants, which is the sum of those of all the eigenvalues."""
        if self.is_singular or other.is_singular:
            return math.inf
        (own, own_exponent), (theirs, their_exponent) = self._lu.determinant, other._lu.determinant
        return abs(math.log(abs(own / theirs)) + math.log(2) * (own_exponent - their_exponent))
