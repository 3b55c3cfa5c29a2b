"""Hermitian matrices as real vectors, and the maps between them as real sparse matrices.

Element d·i + j is Re ρ[i, j] on and above the diagonal, and Im ρ[i, j] below it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Reals
from .functions import product
from .limits import CALL, ENTRY, budget, require_memory

Sparse: TypeAlias = Any
#: Σ real function × matrix.
Parts: TypeAlias = list[tuple[_core.Expr, Sparse]]

#: Of an entry of a sparse matrix while that is being built: its complex value, its indices, and a copy.
BYTES_PER_ENTRY = 48

#: The most levels for which symmetries are looked for, with dense algebra on their d² elements.
_LARGEST_COMMUTANT = 16
#: Of each slice of a matrix. Sums of up to 2¹¹ products of two such numbers are exact in double precision.
_BITS = 21


def jittered(values: Reals) -> Reals:
    """Changed by a few times their rounding. Like rounding, the change is the same for equal digits."""
    digits = np.frexp(abs(values))[0].view(np.uint64)
    # Fibonacci hashing spreads the digits evenly over [0, 1).
    shares = (digits * np.uint64(0x9E3779B97F4A7C15) + np.uint64(2**62)) / 2.0**64
    return np.asarray(values * (1 + 2e-15 * (shares - 0.5)))


def _slices(matrix: Sparse, is_jittered: bool) -> Iterator[Sparse]:
    """Up to three matrices that add up to it. The entries of the first two are short multiples of a power of two."""
    rest = np.array(matrix.data, dtype=complex).view(float)
    rest = jittered(rest) if is_jittered else rest
    unit = 2.0 ** np.frexp(abs(rest).max(initial=0))[1]
    for count in (1, 2, 3):
        unit /= 2**_BITS
        part = rest if count == 3 else np.round(rest / unit) * unit
        rest = rest - part
        if part.any():
            yield sparse.csr_array((part.view(complex), matrix.indices, matrix.indptr), matrix.shape)


class Action:
    """A map of ρ that is real-linear in each of some operators."""

    def __init__(self, function: Callable[..., Sparse], *operators: Sparse) -> None:
        self._function, self._operators = function, operators

    @cached_property
    def matrix(self) -> Sparse:
        return self._function(*self._operators)

    def exactly(self, is_jittered: bool) -> tuple[Sparse, Sparse]:
        """The matrix and its rounding error. Their sum has about 29 digits, enough to keep a dark state dark."""
        high = low = 0 * self.matrix
        for slices in itertools.product(*(list(_slices(operator, is_jittered)) for operator in self._operators)):
            part = self._function(*slices)
            # Knuth's error-free sum.
            share = (total := high + part) - high
            high, low = total, low + ((high - (total - share)) + (part - share))
        return high, low


def parts_of(operator: Sequence[tuple[_core.Expr, _core.Matrix]], dim: int) -> Parts:
    entries = ((coefficient, *matrix.entries()) for coefficient, matrix in operator)
    return [
        (factor, sparse.csr_array((values, (rows, columns)), (dim, dim))) for factor, rows, columns, values in entries
    ]


class Liouville:
    def __init__(self, dim: int) -> None:
        self.dim = dim
        require_memory(4 * BYTES_PER_ENTRY * float(dim) ** 2, f"a density matrix of dimension {dim}")
        self._one = sparse.eye_array(dim, format="csr")
        self.identity = sparse.eye_array(dim**2, format="csr")
        self.unchanged = Action(lambda: self.identity)
        row, column = np.divmod(np.arange(dim**2), dim)
        self.is_population = row == column
        transposed = self.identity[column * dim + row]
        own = sparse.diags_array(np.where(row > column, 1j, 1))
        #: From the real elements to the entries of ρ, row by row.
        self.unpack = sparse.csr_array(own + transposed @ own.conj() @ sparse.diags_array(1.0 * (row != column)))
        #: And back, once the real part is taken.
        self.pack = own.conj()

    def sandwich(self, left: Sparse, right: Sparse | None = None) -> Sparse:
        """ρ → left ρ right† + its adjoint."""
        right = self._one if right is None else right
        require_memory(4.0 * BYTES_PER_ENTRY * left.nnz * right.nnz, f"the generator for dimension {self.dim}")
        budget().spend(30 * CALL + 100 * ENTRY * left.nnz * right.nnz, f"the generator for dimension {self.dim}")
        both = sparse.kron(left, right.conj(), "csr") + sparse.kron(right, left.conj(), "csr")
        real = sparse.csr_array((self.pack @ both @ self.unpack).real, copy=True)
        real.eliminate_zeros()
        return real

    def commutator(self, matrix: Sparse) -> Action:
        """ρ → −i[H, ρ], for the Hermitian part H of a matrix."""
        return Action(lambda part: self.sandwich(-0.5j * (part + part.conj().T)), matrix)

    def dissipator(self, operator: Parts) -> Iterator[tuple[_core.Expr, Action, Action]]:
        """The parts of LρL† and of −½{L†L, ρ}, with the function that they share."""

        def gain(share: float, left: Sparse, right: Sparse) -> Sparse:
            return self.sandwich(share * left, right)

        def loss(share: float, left: Sparse, right: Sparse) -> Sparse:
            square = right.conj().T @ left
            return self.sandwich(-0.5 * share * (square + square.conj().T))

        for index, (first, left) in enumerate(operator):
            for second, right in operator[: index + 1]:
                share = 0.5 if left is right else 1.0
                actions = (Action(partial(function, share), left, right) for function in (gain, loss))
                yield product(first, second), next(actions), next(actions)

    def commutant(self, operators: Sequence[Sparse]) -> Reals:
        """The rows that give the means of the Hermitian matrices which commute with all the operators.

        Only the trace is returned where the search would be slow, or could overlook an operator's smallest entries.
        """
        sizes = [abs(operator.data[operator.data != 0]) for operator in operators]
        if not 1 < self.dim <= _LARGEST_COMMUTANT or any(x.size and x.min() < 1e-9 * x.max() for x in sizes):
            return np.array([self.is_population], dtype=float)
        scaled = [operator / x.max() for operator, x in zip(operators, sizes, strict=True) if x.size]
        maps = [self.commutator(unit * operator).matrix for operator in scaled for unit in (1, 1j)]
        together = sparse.hstack([0 * self.identity, *maps], "csr")
        rows = np.linalg.eigh((together @ together.T).toarray())[1].T
        return np.vstack([self.is_population, rows[abs(rows @ together).max(axis=1) < 1e-13]])

    def traces(self, matrix: Sparse) -> Any:
        """The row that gives Tr[matrix ρ] from the elements."""
        return sparse.csr_array(sparse.coo_array(matrix.T).reshape((1, self.dim**2))) @ self.unpack
