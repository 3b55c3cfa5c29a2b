"""Common operators and states, as sparse matrices that know their subsystems.

Levels count from 0. For a spin, level 0 points up, so `sigma_minus` takes level 0 to level 1, whereas `destroy(2)`
takes level 1 to level 0.

All arguments are plain numbers, and none may be an expression or a parameter of a model. To let an operator depend on a
parameter, give it a coefficient, as in `hamiltonian=[("g", sigma_x)]`.
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod, sqrt
from operator import and_

import numpy as np
from scipy import special

from . import _core
from ._checks import Reals, as_count, as_number, as_real, as_sequence
from ._errors import InputError
from ._model.algebra import Op
from ._model.matrix import Matrix, MatrixLike, band_matrix

__all__ = [
    "Op",
    "basis",
    "coherent",
    "create",
    "destroy",
    "identity",
    "momentum",
    "number",
    "on_site",
    "position",
    "projector",
    "sigma_minus",
    "sigma_plus",
    "sigma_x",
    "sigma_y",
    "sigma_z",
    "spin_minus",
    "spin_plus",
    "spin_x",
    "spin_y",
    "spin_z",
    "tensor",
    "thermal",
    "transition",
]

#: σx = |0⟩⟨1| + |1⟩⟨0|.
sigma_x = Op([[0, 1], [1, 0]])
#: σy = −i|0⟩⟨1| + i|1⟩⟨0|.
sigma_y = Op([[0, -1j], [1j, 0]])
#: σz = |0⟩⟨0| − |1⟩⟨1|.
sigma_z = Op([[1, 0], [0, -1]])
#: σ₊ = |0⟩⟨1|, which raises the spin.
sigma_plus = Op([[0, 1], [0, 0]])
#: σ₋ = |1⟩⟨0|, which lowers the spin.
sigma_minus = sigma_plus.T


def _levels(n: int) -> int:
    return as_count(n, "the number of levels", 1, _core.MAX_DIMENSION)


def _level(i: int, n: int) -> int:
    return as_count(i, "the level", 0, _levels(n) - 1)


def identity(n: int) -> Op:
    """The n × n identity.

    Example:
        >>> np.asarray(cq.ops.identity(2)).real
        array([[1., 0.],
               [0., 1.]])
    """
    return Op(band_matrix(np.ones(_levels(n)), 0))


def destroy(n: int) -> Op:
    """The annihilation operator a, with a|k⟩ = √k |k − 1⟩, on n levels.

    Example:
        >>> np.diag(cq.ops.destroy(4), 1).real ** 2
        array([1., 2., 3.])
    """
    return Op(band_matrix(np.sqrt(np.arange(1, _levels(n))), 1))


def create(n: int) -> Op:
    """The creation operator a†, on n levels. It gives zero on the top level.

    Example:
        >>> np.asarray(cq.ops.create(3) @ cq.ops.basis(3, 0)).real.T
        array([[0., 1., 0.]])
    """
    return destroy(n).T


def number(n: int) -> Op:
    """The number operator a†a, on n levels.

    Example:
        >>> np.diag(cq.ops.number(3)).real
        array([0., 1., 2.])
    """
    return Op(band_matrix(np.arange(_levels(n)), 0))


def position(n: int) -> Op:
    """The position quadrature (a + a†)/√2, on n levels.

    Example:
        >>> np.diag(cq.ops.position(4) ** 2).real[:3]
        array([0.5, 1.5, 2.5])
    """
    return (destroy(n) + create(n)) / sqrt(2)


def momentum(n: int) -> Op:
    """The momentum quadrature i (a† − a)/√2, on n levels.

    Example:
        >>> x, p = cq.ops.position(4), cq.ops.momentum(4)
        >>> np.diag(x @ p - p @ x).imag  # [x, p] = i fails in the top level of a truncated space
        array([ 1.,  1.,  1., -3.])
    """
    return 1j * (create(n) - destroy(n)) / sqrt(2)


def basis(n: int, i: int) -> Op:
    """The ket |i⟩, of shape (n, 1).

    Example:
        >>> np.asarray(cq.ops.basis(3, 1)).real.T
        array([[0., 1., 0.]])
    """
    return Op(Matrix((_levels(n), 1), [_level(i, n)], [0], [1]))


def transition(n: int, i: int, j: int) -> Op:
    """The operator |i⟩⟨j|, which takes level j to level i, on n levels.

    Example:
        >>> np.array_equal(cq.ops.transition(2, 0, 1), cq.ops.sigma_plus)
        True
    """
    return Op(Matrix((_levels(n), _levels(n)), [_level(i, n)], [_level(j, n)], [1]))


def projector(n: int, i: int) -> Op:
    """The projector |i⟩⟨i|, on n levels.

    Example:
        >>> np.diag(cq.ops.projector(3, 1)).real
        array([0., 1., 0.])
    """
    return transition(n, i, i)


def _projections(j: float) -> Reals:
    size = as_real(j, "the spin j")
    return size - np.arange(
        as_count(2 * size + 1, f"for the spin j = {size:g}, 2j + 1", 1, _core.MAX_DIMENSION), dtype=float
    )


def spin_z(j: float) -> Op:
    """J_z = diag(j, j − 1, ..., −j), for a spin j = 0, 1/2, 1, ... and ħ = 1.

    Example:
        >>> np.diag(cq.ops.spin_z(1)).real
        array([ 1.,  0., -1.])
    """
    return Op(band_matrix(_projections(j), 0))


def spin_plus(j: float) -> Op:
    """The raising operator J₊, with J₊|m⟩ = √(j(j + 1) − m(m + 1)) |m + 1⟩, on 2j + 1 levels.

    Example:
        >>> np.diag(cq.ops.spin_plus(1), 1).real ** 2
        array([2., 2.])
    """
    m = _projections(j)
    return Op(band_matrix(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), 1))


def spin_minus(j: float) -> Op:
    """The lowering operator J₋, the adjoint of J₊.

    Example:
        >>> np.array_equal(cq.ops.spin_minus(1 / 2), cq.ops.sigma_minus)
        True
    """
    return spin_plus(j).T


def spin_x(j: float) -> Op:
    """J_x = (J₊ + J₋)/2, on 2j + 1 levels.

    Example:
        >>> np.array_equal(2 * cq.ops.spin_x(1 / 2), cq.ops.sigma_x)
        True
    """
    return (spin_plus(j) + spin_minus(j)) / 2


def spin_y(j: float) -> Op:
    """J_y = (J₊ − J₋)/2i, on 2j + 1 levels.

    Example:
        >>> np.array_equal(2 * cq.ops.spin_y(1 / 2), cq.ops.sigma_y)
        True
    """
    return (spin_plus(j) - spin_minus(j)) / 2j


def _check_fits(what: str, n: int, beyond: Callable[[int], float]) -> None:
    """`beyond(size)` is the probability that the untruncated state has outside the first `size` levels."""
    # Without a thousandth of its weight, a state's mean occupation is already up to 1% too small.
    if (lost := beyond(n)) > 1e-3:
        enough = bisect(range(2**62), False, key=lambda size: beyond(size) < 1e-6, lo=n)
        raise InputError(f"{what} does not fit {n} levels: {lost:.2g} of its weight lies beyond them; use {enough}")


def coherent(n: int, alpha: complex) -> Op:
    """The coherent state Σ αᵏ/√k! |k⟩, as a normalised ket of shape (n, 1).

    It raises `InputError` if the truncation to n levels would cut off more than 0.1% of the probability.

    Example:
        >>> ket = cq.ops.coherent(30, 2)
        >>> np.asarray(ket.dag() @ cq.ops.number(30) @ ket).real
        array([[4.]])
    """
    value, k = as_number(alpha, "alpha"), np.arange(_levels(n))
    mean = abs(value) * abs(value)
    _check_fits(f"the coherent state of alpha = {value:g}", len(k), lambda size: special.gammainc(size, mean))
    logarithm = special.xlogy(k, abs(value)) - special.gammaln(k + 1) / 2
    amplitudes = np.exp(logarithm - logarithm.max() + 1j * k * np.angle(value))
    return Op(amplitudes / np.linalg.norm(amplitudes))


def thermal(n: int, mean: float) -> Op:
    """The thermal state Σ [n̄/(n̄ + 1)]ᵏ |k⟩⟨k| of mean occupation n̄, as a normalised n × n density matrix.

    It raises `InputError` if the truncation to n levels would cut off more than 0.1% of the probability.

    Example:
        >>> np.diag(cq.ops.thermal(40, 1)).real[:3]
        array([0.5  , 0.25 , 0.125])
    """
    if (occupation := as_real(mean, "the mean occupation")) < 0:
        raise InputError(f"the mean occupation must not be negative, but is {occupation}")
    ratio = occupation / (occupation + 1)
    _check_fits(f"the thermal state of mean occupation {occupation:g}", _levels(n), lambda size: ratio**size)
    weights = ratio ** np.arange(_levels(n))
    return Op(band_matrix(weights / weights.sum(), 0))


def tensor(*factors: MatrixLike) -> Op:
    """The tensor product of some operators or kets, or of a list of them, in the order of `np.kron`.

    Example:
        >>> cq.ops.tensor(cq.ops.destroy(5), cq.ops.sigma_z).dims
        (5, 2)
    """
    given = factors[0] if len(factors) == 1 and isinstance(factors[0], list | tuple) else factors
    if not given:
        raise InputError("tensor needs at least one factor")
    return reduce(and_, map(Op, given))


def on_site(operator: MatrixLike, site: int, sites: int | Sequence[int]) -> Op:
    """The tensor product of an operator on one site with the identity on all the other sites.

    Args:
        operator: A square matrix.
        site: The index of its site, counted from 0.
        sites: A list with the dimension of each site, or the number of sites if all have the operator's dimension.

    Example:
        >>> cq.ops.on_site(cq.ops.sigma_z, 0, 3).shape
        (8, 8)
    """
    own = Op(operator)
    given = as_sequence(sites, "sites") if np.iterable(sites) else [own.shape[0]] * as_count(sites, "sites", 1, 64)
    dims = tuple(map(_levels, given))
    place = as_count(site, "site", 0, len(dims) - 1)
    if own.shape != (dims[place], dims[place]):
        raise InputError(f"the operator has shape {own.shape}, but site {place} has {dims[place]} levels")
    return Op(identity(prod(dims[:place])) & own & identity(prod(dims[place + 1 :])), dims)
