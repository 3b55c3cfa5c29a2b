"""Matrices from any library, in one sparse form."""

from itertools import accumulate, pairwise
from math import isqrt, prod
from operator import mul
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._checks import Complexes, as_count, as_numeric_array, as_sequence, frozen
from .._errors import InputError
from .value import Value, found_in

#: A NumPy array, a nested list, a SciPy sparse matrix or a qutip.Qobj.
MatrixLike: TypeAlias = Any

SUPEROPERATOR = (
    "a superoperator, such as a Liouvillian, which acts on density matrices. A model takes operators that act on "
    "kets: give H as the hamiltonian, and each collapse operator c as channels=[cq.Jump(c)]"
)


def as_dimension(value: object, label: str) -> int:
    return as_count(value, label, 1, _core.MAX_DIMENSION)


class Matrix(Value):
    """The entries that are not zero, by rows. `numpy.asarray` gives the dense matrix."""

    shape: tuple[int, int]
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: Complexes
    #: The dimensions of the subsystems, if it was made as a tensor product. They are not stored with it.
    _factors: tuple[int, ...] = ()
    #: Whether those are all the subsystems, as in a Qobj. In a mere product, a factor may hold several.
    _has_all_factors = False
    #: Of a Qobj with restricted excitations, whose own dims multiply to more than its size.
    _restriction: "Restriction | None" = None

    def __init__(self, shape: tuple[int, ...], rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        height, width = (as_dimension(size, "a matrix's dimension") for size in as_sequence(shape, "shape"))
        row, column = np.asarray(rows, dtype=np.int64), np.asarray(columns, dtype=np.int64)
        if ((row < 0) | (row >= height) | (column < 0) | (column >= width)).any():
            raise InputError(f"a matrix of shape {(height, width)} has an entry outside it")
        places, slots = np.unique(row * width + column, return_inverse=True)
        # Starting from +0 also removes negative zeros, so that equal matrices have equal bytes.
        sums = np.zeros(len(places), dtype=complex)
        with np.errstate(invalid="ignore", over="ignore"):
            np.add.at(sums, slots, np.asarray(values, dtype=complex))
        row, column = np.divmod(places[sums != 0], width)
        self._set(
            shape=(height, width),
            rows=frozen(row.astype(np.int32)),
            columns=frozen(column.astype(np.int32)),
            values=frozen(sums[sums != 0]),
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Complexes:
        dense = np.zeros(self.shape, dtype=complex)
        dense[self.rows, self.columns] = self.values
        return dense

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} matrix with {len(self.values)} entries>"

    def _transposed(self) -> "Matrix":
        return Matrix(self.shape[::-1], self.columns, self.rows, self.values)

    def _compile(self) -> _core.Matrix:
        return _core.Matrix(*self.shape, self.rows, self.columns, self.values)


class Restriction(NamedTuple):
    dims: tuple[int, ...]
    #: The levels at which the space is cut off.
    top: tuple[int, ...]
    #: The most levels that one mode can reach.
    longest_ladder: int

    def is_raised_by(self, matrix: Matrix) -> bool:
        """Whether it leads to the top from below. If no operator does, the excitations never meet their limit."""
        return bool((np.isin(matrix.rows, self.top) & ~np.isin(matrix.columns, self.top)).any())


def _note_subsystems(matrix: Matrix, qobj: Any) -> None:
    factors = tuple(qobj.dims[0])
    if prod(factors) != matrix.shape[0]:
        # Modes that share a limit on their excitations are one subsystem. Only QuTiP's private spaces say which.
        spaces = getattr(qobj._dims[0], "spaces", [qobj._dims[0]])
        is_top = np.zeros([space.size for space in spaces], dtype=bool)
        longest = 0
        for axis, space in enumerate(spaces):
            states = np.array(list(getattr(space, "state2idx", np.arange(space.size)[:, None])))
            longest = max(longest, int(states.max()) + 1)
            sizes = np.array(getattr(space, "dims", [space.size]))
            is_full = states.sum(axis=1) == getattr(space, "n_excitations", -1)
            np.moveaxis(is_top, axis, 0)[is_full | ((states == sizes - 1) & (sizes > 2)).any(axis=1)] = True
        matrix._set(_restriction=Restriction(factors, tuple(np.flatnonzero(is_top).tolist()), longest))
        factors = is_top.shape
    matrix._set(_factors=factors if len(factors) > 1 else (), _has_all_factors=True)


def restriction_of(description: Value) -> Restriction | None:
    found = {matrix._restriction: path[1:] for path, matrix in found_in(description, Matrix) if matrix._restriction}
    if len(found) > 1:
        raise InputError(f"{' and '.join(list(found.values())[:2])} have their excitations restricted differently")
    return next(iter(found), None)


def band_matrix(values: NDArray[Any], offset: int) -> Matrix:
    """A matrix with one diagonal, which lies above the main one if the offset is positive."""
    index, dim = np.arange(len(values)), len(values) + abs(offset)
    return Matrix((dim, dim), index + max(-offset, 0), index + max(offset, 0), values)


def is_superoperator(matrix: Matrix, may_be_hermitian: bool) -> bool:
    """Whether it keeps the trace and the Hermiticity of a stacked density matrix, as a Liouvillian L or iL does."""
    if (dim := isqrt(matrix.shape[0])) ** 2 != matrix.shape[0] or not len(matrix.values):
        return False
    rows, columns, values = matrix.rows, matrix.columns, matrix.values

    def vanishes(*parts: tuple[Any, Any, Any]) -> bool:
        """Of the sum of matrices that are given by their entries, up to the rounding of single precision."""
        total = Matrix(matrix.shape, *map(np.concatenate, zip(*parts, strict=True)))
        return bool(abs(total.values).max(initial=0) < 1e-6 * abs(values).max())

    own, in_trace = (rows, columns, values), rows % (dim + 1) == 0
    transposed = [index % dim * dim + index // dim for index in (rows, columns)]
    return (
        vanishes((0 * rows[in_trace], columns[in_trace], values[in_trace]))
        and any(vanishes(own, (transposed[0], transposed[1], sign * values.conj())) for sign in (1, -1))
        and (may_be_hermitian or not vanishes(own, (columns, rows, -values.conj())))
    )


def is_qobj(value: object) -> bool:
    return hasattr(value, "dims") and hasattr(value, "data_as")


def written_out(value: Any) -> Any:
    """A SymPy expression of matrices, such as a KroneckerProduct, with its entries. Anything else stays as it is."""
    return value.doit().as_explicit() if hasattr(value, "as_explicit") and not hasattr(value, "tolist") else value


def as_matrix(value: MatrixLike, label: str) -> Matrix:
    """A copy. A vector becomes a column."""
    if isinstance(value, Matrix):
        return value
    if is_qobj(value):
        if value.type == "super":
            raise InputError(f"{label} is {SUPEROPERATOR}")
        if value.type not in ("oper", "ket", "scalar"):
            raise InputError(f"{label} is a Qobj of type {value.type!r}, but must be an operator or a ket")
        # QuTiP's own conversions drop entries below 1e-14.
        matrix = as_matrix(value.data.as_scipy() if hasattr(value.data, "as_scipy") else value.full(), label)
        _note_subsystems(matrix, value)
        return matrix
    value = written_out(value)
    sparse = hasattr(value, "tocoo")
    array: Any = value.tocoo() if sparse else as_numeric_array(value, label)
    if array.ndim not in (1, 2) or 0 in array.shape:
        raise InputError(f"{label} must be a matrix or a vector with at least one entry, but has shape {array.shape}")
    if max(array.shape) > _core.MAX_DIMENSION:
        raise InputError(f"{label} has shape {array.shape}; the limit on the dimension is {_core.MAX_DIMENSION}")
    array = array.reshape((-1, 1)) if array.ndim == 1 else array
    if sparse:
        entries = array.tocoo()
        rows, columns, values = entries.row, entries.col, entries.data
    else:
        rows, columns = np.divmod(np.flatnonzero(array != 0), array.shape[1])
        values = array[rows, columns]
    broken = np.flatnonzero(~np.isfinite(values))
    if broken.size:
        raise InputError(f"{label} is not finite: entry ({rows[broken[0]]}, {columns[broken[0]]}) is NaN or infinite")
    matrix = Matrix(array.shape, rows, columns, values)
    matrix._set(_factors=getattr(value, "_factors", ()))
    return matrix


def subsystems_of(description: Value, given: tuple[int, ...]) -> tuple[int, ...]:
    """Those given, or else the finest that its tensor products agree on; none if they do not.

    It refuses Qobjs of one size whose subsystems come in different orders, as QuTiP does.
    """
    restriction_of(description)
    products = [(path[1:], matrix) for path, matrix in found_in(description, Matrix) if matrix._factors]
    found = {matrix._factors: path for path, matrix in products if matrix._has_all_factors}
    if len(found) > 1:
        (one, here), (other, there) = list(found.items())[:2]
        raise InputError(f"{here} has the Qobj dims {list(one)}, but {there} has {list(other)}")
    for factors, path in found.items():
        if len(given) > 1 and not finest([given, factors]):
            raise InputError(f"{path} has the Qobj dims {list(factors)}, but the model's dims are {list(given)}")
    return given or finest([matrix._factors for _, matrix in products])


def finest(factorings: list[tuple[int, ...]]) -> tuple[int, ...]:
    cuts = sorted({1, *(cut for factors in factorings for cut in accumulate(factors, mul))})
    steps = [divmod(later, earlier) for earlier, later in pairwise(cuts)]
    return () if any(rest for _, rest in steps) else tuple(size for size, _ in steps)
