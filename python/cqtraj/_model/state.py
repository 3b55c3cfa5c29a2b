"""The state that trajectories start from."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_mapping, as_real, as_reals, choice
from .._errors import InputError
from .matrix import Matrix, MatrixLike, as_matrix
from .value import Value

_Compiled: TypeAlias = float | _core.Normal | _core.Uniform | _core.Samples


class Distribution(Value):
    """The base of the distributions that a classical variable can start with."""

    def _compile(self) -> _Compiled:
        raise NotImplementedError

    def _check(self) -> None:
        _core.check_classical([self._compile()], ["a variable"])


class Normal(Distribution):
    """A Gaussian."""

    mean: float
    std: float

    def __init__(self, mean: float, std: float) -> None:
        self._set(mean=as_real(mean, "Normal mean"), std=as_real(std, "Normal std"))
        self._check()

    def _compile(self) -> _Compiled:
        return _core.Normal(self.mean, self.std)


class Uniform(Distribution):
    """Even between two bounds."""

    low: float
    high: float

    def __init__(self, low: float, high: float) -> None:
        self._set(low=as_real(low, "Uniform low"), high=as_real(high, "Uniform high"))
        self._check()

    def _compile(self) -> _Compiled:
        return _core.Uniform(self.low, self.high)


class Samples(Distribution):
    """Equally likely values. All the Samples of one state are drawn by the same row, which keeps correlations."""

    values: Reals

    def __init__(self, values: ArrayLike) -> None:
        self._set(values=as_reals(values, "Samples"))
        self._check()

    def _compile(self) -> _Compiled:
        return _core.Samples(self.values)


def _as_distribution(value: object, label: str) -> float | Distribution:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        raise InputError(f"{label} must be a number or a distribution; for a list of values, write Samples(values)")
    return as_real(value, label)


def _compile(value: float | Distribution) -> _Compiled:
    return value._compile() if isinstance(value, Distribution) else value


class State(Value):
    """A product of a quantum state and a classical distribution.

    `quantum` is a ket or a density matrix, and is normalised for you. `classical` gives each variable
    a number, `Normal(mean, std)`, `Uniform(low, high)` or `Samples(values)`.
    """

    quantum: Matrix
    classical: Mapping[str, float | Distribution]
    _compiled: _core.QuantumState

    def __init__(self, quantum: MatrixLike, classical: Mapping[Any, float | Distribution] | None = None) -> None:
        matrix = as_matrix(quantum, "the quantum state")
        if matrix.shape[0] == 1:
            matrix = Matrix(matrix.shape[::-1], matrix.columns, matrix.rows, matrix.values)
        self._set(quantum=matrix, classical=as_mapping(classical, "classical", _as_distribution))
        self._set(_compiled=_core.QuantumState(matrix._compile()))
        _core.check_classical([_compile(value) for value in self.classical.values()], list(self.classical))

    def _distributions(self, names: Collection[str]) -> list[_Compiled]:
        given = {choice(name, names, "the initial state", "variable"): value for name, value in self.classical.items()}
        if missing := [name for name in names if name not in given]:
            raise InputError(f"the initial state is missing a value for {', '.join(map(repr, missing))}")
        return [_compile(given[name]) for name in names]
