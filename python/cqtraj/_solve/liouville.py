"""Hermitian matrices as real vectors, and the maps between them as real sparse matrices.

Element d·i + j is Re ρ[i, j] on and above the diagonal, and Im ρ[i, j] below it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .. import _core
from .functions import product
from .limits import require_memory

Sparse: TypeAlias = Any
#: Σ real function × matrix.
Parts: TypeAlias = list[tuple[_core.Expr, Sparse]]

#: Of an entry of a sparse matrix while that is being built: its complex value, its indices, and a copy.
BYTES_PER_ENTRY = 48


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
        both = sparse.kron(left, right.conj(), "csr") + sparse.kron(right, left.conj(), "csr")
        real = sparse.csr_array((self.pack @ both @ self.unpack).real, copy=True)
        real.eliminate_zeros()
        return real

    def commutator(self, matrix: Sparse) -> Sparse:
        """ρ → −i[H, ρ], for the Hermitian part H of a matrix."""
        return self.sandwich(-0.5j * (matrix + matrix.conj().T))

    def dissipator(self, operator: Parts) -> Iterator[tuple[_core.Expr, Sparse, Sparse]]:
        """The parts of LρL† and of −½{L†L, ρ}, with the function that they share."""
        for index, (first, left) in enumerate(operator):
            for second, right in operator[: index + 1]:
                share, square = 0.5 if left is right else 1.0, right.conj().T @ left
                loss = self.sandwich(-0.5 * share * (square + square.conj().T))
                yield product(first, second), self.sandwich(share * left, right), loss

    def traces(self, matrix: Sparse) -> Any:
        """The row that gives Tr[matrix ρ] from the elements."""
        return sparse.csr_array(sparse.coo_array(matrix.T).reshape((1, self.dim**2))) @ self.unpack
