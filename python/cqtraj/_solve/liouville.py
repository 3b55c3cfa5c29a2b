"""Hermitian matrices as real vectors, and the core's superoperators as real sparse matrices on those.

Element d·i + j is Re ρ[i, j] on and above the diagonal, and Im ρ[i, j] below it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Reals
from .functions import product
from .limits import CALL, ENTRY, budget, out_of_reach, require_memory

Sparse: TypeAlias = Any
#: Σ real function × matrix.
Parts: TypeAlias = list[tuple[_core.Expr, Sparse]]
#: For an operator A, the maps −i[A, ρ], AρA†, −½{A†A, ρ} and Aρ + ρA†.
MapKind: TypeAlias = Literal["commutator", "gain", "loss", "signal"]

#: For an entry of a sparse matrix under construction: its complex value, its indices, and a copy.
BYTES_PER_ENTRY = 48

#: The most levels for which symmetries are looked for, with dense algebra on their d² elements.
_LARGEST_COMMUTANT = 16
#: The digits of a slice of a matrix. Sums of up to 2¹¹ products of two such numbers are exact in double precision.
_BITS = 21
#: Variables that no model has. Each labels one slice, so that the core does not add up the slices' products.
_SLICE_LABELS = (-2, -3, -4)


def perturbed(values: Reals) -> Reals:
    """The values, changed by a few rounding errors. Like rounding, the change is the same for equal digits."""
    digits = np.frexp(abs(values))[0].view(np.uint64)
    # Fibonacci hashing spreads the digits evenly over [0, 1).
    shares = (digits * np.uint64(0x9E3779B97F4A7C15) + np.uint64(2**62)) / 2.0**64
    return np.asarray(values * (1 + 2e-15 * (shares - 0.5)))


def _slices(matrix: Sparse, is_perturbed: bool) -> Iterator[tuple[int, Sparse]]:
    """Labelled matrices that add up to this one. The entries of all but the last have few binary digits."""
    rest = np.array(matrix.data, dtype=complex).view(float)
    rest = perturbed(rest) if is_perturbed else rest
    unit = 2.0 ** np.frexp(abs(rest).max(initial=0))[1]
    for label in _SLICE_LABELS:
        unit /= 2**_BITS
        part = rest if label == _SLICE_LABELS[-1] else np.round(rest / unit) * unit
        rest = rest - part
        yield label, sparse.csr_array((part.view(complex), matrix.indices, matrix.indptr), matrix.shape)


def parts_of(operator: Sequence[tuple[_core.Expr, _core.Matrix]], dim: int) -> Parts:
    entries = ((factor, *matrix.entries()) for factor, matrix in operator)
    return [(f, sparse.csr_array((values, (rows, columns)), (dim, dim))) for f, rows, columns, values in entries]


def adjoint_times(operator: Parts) -> Parts:
    """A†A, for an operator A whose functions may be complex."""
    return [(product(_core.apply("conj", [f]), g), a.conj().T @ b) for f, a in operator for g, b in operator]


class Liouville:
    """The space of the density matrices of one dimension."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        require_memory(4 * BYTES_PER_ENTRY * float(dim) ** 2, f"a density matrix of dimension {dim}")
        if dim**2 > _core.MAX_DIMENSION:
            raise out_of_reach(f"a density matrix of dimension {dim} has over {_core.MAX_DIMENSION:,} elements")
        self.identity = sparse.eye_array(dim**2, format="csr")
        row, column = np.divmod(np.arange(dim**2), dim)
        self.is_population = row == column
        transposed = self.identity[column * dim + row]
        own = sparse.diags_array(np.where(row > column, 1j, 1), format="csr")
        #: From the real elements to the entries of ρ, row by row.
        self.unpack = sparse.csr_array(own + transposed @ own.conj() @ sparse.diags_array(1.0 * (row != column)))
        #: And back, once the real part is taken.
        self.pack = own.conj()

    def maps(self, kind: MapKind, operator: Parts) -> Parts:
        """One term of the master equation, from the operator that it belongs to."""
        count, what = sum(matrix.nnz for _, matrix in operator), f"the generator for dimension {self.dim}"
        entries = float(count) * (count if kind == "gain" else self.dim)
        require_memory(4 * BYTES_PER_ENTRY * entries, what)
        budget().spend(30 * CALL * len(operator) + 100 * ENTRY * entries, what)
        listed = ((factor, matrix.sorted_indices().tocoo()) for factor, matrix in operator)
        given = [(factor, _core.Matrix(self.dim, self.dim, m.row, m.col, m.data)) for factor, m in listed]
        found = parts_of(_core.superoperator(kind, given, self.dim), self.dim**2)
        return [(factor, self.real(self.pack @ matrix @ self.unpack)) for factor, matrix in found]

    def exact_maps(self, kind: MapKind, operator: Parts, is_perturbed: bool) -> Parts:
        """Like `maps`, but in more parts, whose sum has about 29 digits. That is enough to keep a dark state dark."""
        sliced = [
            (product(factor, _core.Expr.variable(label)), piece)
            for factor, matrix in operator
            for label, piece in _slices(matrix, is_perturbed)
            if piece.data.any()
        ]
        ones = dict.fromkeys(_SLICE_LABELS, _core.Expr(1))
        return [(_core.substituted([factor], ones)[0], matrix) for factor, matrix in self.maps(kind, sliced)]

    def constant_map(self, kind: MapKind, matrix: Sparse) -> Sparse:
        return sum((part for _, part in self.maps(kind, [(_core.Expr(1), matrix)])), 0 * self.identity)

    @staticmethod
    def real(matrix: Sparse) -> Sparse:
        """The real part, without stored zeros."""
        part = sparse.csr_array(matrix.real, copy=True)
        part.eliminate_zeros()
        return part

    def commutant(self, operators: Sequence[Sparse]) -> Reals:
        """The rows that give the means of the Hermitian matrices which commute with all the operators.

        Only the trace is returned where the search would be slow, or could overlook an operator's smallest entries.
        """
        sizes = [abs(operator.data[operator.data != 0]) for operator in operators]
        if not 1 < self.dim <= _LARGEST_COMMUTANT or any(x.size and x.min() < 1e-9 * x.max() for x in sizes):
            return np.array([self.is_population], dtype=float)
        scaled = [unit * m / x.max() for m, x in zip(operators, sizes, strict=True) if x.size for unit in (0.5, 0.5j)]
        maps = [self.constant_map("commutator", half + half.conj().T) for half in scaled]
        together = sparse.hstack([0 * self.identity, *maps], "csr")
        rows = np.linalg.eigh((together @ together.T).toarray())[1].T
        return np.vstack([self.is_population, rows[abs(rows @ together).max(axis=1) < 1e-13]])

    def traces(self, matrix: Sparse) -> Any:
        """The row that gives Tr[matrix ρ] from the elements."""
        return sparse.csr_array(sparse.coo_array(matrix.T).reshape((1, self.dim**2))) @ self.unpack
