"""Sparse matrices that remember their subsystems."""

from __future__ import annotations

import numbers
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Complexes, as_number
from .._errors import InputError
from .matrix import MatrixLike, as_matrix, finest

MAX_ENTRIES = 10**8


def _product(left: Any, right: Any) -> Any:
    """Some rows at a time, so that one with too many entries is refused before it fills the memory."""
    terms = np.cumsum(np.append(0, np.diff(right.indptr)[left.indices]), dtype=np.int64)[left.indptr]
    most_entries = np.cumsum(np.minimum(np.diff(terms), right.shape[1]))
    # A block of rows has at most a tenth of the limit, and one row more.
    cuts = np.flatnonzero(np.diff(10 * most_entries // MAX_ENTRIES)) + 1
    blocks, entries = [], 0
    for start, stop in pairwise([0, *cuts, left.shape[0]]):
        blocks.append(left[start:stop] @ right)
        if (entries := entries + blocks[-1].nnz) > MAX_ENTRIES:
            raise InputError(f"the product has {entries} entries or more; the limit is {MAX_ENTRIES}")
    return sparse.vstack(blocks, format="csr")


class Op:
    """A sparse operator or ket that knows its subsystems, `dims`. `numpy.asarray` gives the dense matrix.

    `+`, `-` and `**` work as on paper, and a number in a sum stands for that multiple of the identity. `@` is the
    product, as is `*` between two of these, and `&` is the tensor product.

    Example:
        >>> a = cq.ops.destroy(10)
        >>> (a.dag() @ a + 0.5) & cq.ops.sigma_z
        <Op of shape (20, 20) and dims (10, 2), with 20 entries>
    """

    # NumPy then leaves its operators to those here.
    __array_ufunc__ = None

    def __init__(self, matrix: MatrixLike, dims: tuple[int, ...] = ()) -> None:
        entries = as_matrix(matrix, "the matrix")
        self._data = sparse.csr_array((entries.values, (entries.rows, entries.columns)), entries.shape)
        self._factors = dims or entries._factors

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._data.shape[0]), int(self._data.shape[1])

    @property
    def dims(self) -> tuple[int, ...]:
        return self._factors or (max(self.shape),)

    @property
    def T(self) -> Op:
        return Op(self._data.T, self._factors)

    def conj(self) -> Op:
        return Op(self._data.conj(), self._factors)

    def dag(self) -> Op:
        """The adjoint."""
        return self.conj().T

    def toarray(self) -> Complexes:
        return np.asarray(self._data.toarray())

    def tocoo(self) -> Any:
        """As a sparse array of SciPy's."""
        return self._data.tocoo(copy=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Complexes:
        return self.toarray()

    def __call__(self) -> Op:
        """`sigma_x()` is `sigma_x`, for those used to QuTiP."""
        return self

    def __add__(self, other: Any) -> Op:
        if isinstance(other, numbers.Number):
            if other and self.shape[0] != self.shape[1]:
                raise InputError("a number cannot be added to a ket")
            other = sparse.eye_array(*self.shape) * other
        right = Op(other)
        if right.shape != self.shape:
            raise InputError(f"cannot add matrices of shapes {self.shape} and {right.shape}")
        return Op(self._data + right._data, self._shared_factors(right))

    __radd__ = __add__

    def __neg__(self) -> Op:
        return self * -1

    def __sub__(self, other: Any) -> Op:
        return -(-self).__add__(other)

    def __rsub__(self, other: Any) -> Op:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Op:
        if isinstance(other, Op):
            return self @ other
        wanted = "a number (write @ for a product of matrices, and a term (coefficient, matrix) for an expression)"
        return Op(self._data * as_number(other, "the factor of a matrix", wanted), self._factors)

    __rmul__ = __mul__

    def __truediv__(self, other: complex) -> Op:
        return self * (1 / as_number(other, "the divisor of a matrix"))

    def __matmul__(self, other: Any) -> Op:
        right = Op(other)
        if self.shape[1] != right.shape[0]:
            raise InputError(f"cannot multiply matrices of shapes {self.shape} and {right.shape}")
        product = _product(self._data, right._data)
        return Op(product, self._shared_factors(right) if max(product.shape) == self.shape[1] else ())

    def __rmatmul__(self, other: Any) -> Op:
        return (Op(other).T if np.ndim(other) == 1 else Op(other)) @ self

    def __pow__(self, exponent: int) -> Op:
        if not isinstance(exponent, numbers.Integral) or exponent < 0 or self.shape[0] != self.shape[1]:
            raise InputError(
                f"a power needs a square matrix and a whole exponent from 0 on, but has {self.shape} and {exponent!r}"
            )
        power = sparse.eye_array(self.shape[0], format="csr")
        for bit in f"{exponent:b}":
            power = _product(power, power)
            power = _product(power, self._data) if bit == "1" else power
        return Op(power, self._factors)

    def __and__(self, other: Any) -> Op:
        right = Op(other)
        dim = self.shape[0] * right.shape[0]
        if dim > _core.MAX_DIMENSION or self._data.nnz * right._data.nnz > MAX_ENTRIES:
            raise InputError(
                f"the tensor product has dimension {dim} or more, and is too large; "
                f"the limit is {_core.MAX_DIMENSION}, with {MAX_ENTRIES} entries"
            )
        return Op(sparse.kron(self._data, right._data, format="coo"), (*self.dims, *right.dims))

    def __rand__(self, other: Any) -> Op:
        return Op(other) & self

    def __repr__(self) -> str:
        return f"<Op of shape {self.shape} and dims {self.dims}, with {self._data.nnz} entries>"

    def _shared_factors(self, other: Op) -> tuple[int, ...]:
        if not (self._factors and other._factors):
            return self._factors or other._factors
        if not (shared := finest([self._factors, other._factors])):
            raise InputError(f"the subsystems {self.dims} and {other.dims} do not match")
        return shared
