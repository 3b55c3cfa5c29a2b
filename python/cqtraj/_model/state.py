"""The state that trajectories start from."""

import hashlib
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_mapping, as_real, as_reals, choice, frozen, resolve
from .._errors import InputError
from .expression import Expression, as_expression, compile_expression, is_sympy
from .matrix import Matrix, MatrixLike, as_matrix
from .parser import NAME, Scope
from .value import Argument, Value, argument, declarative

_Compiled: TypeAlias = float | _core.Normal | _core.Uniform | _core.Samples | _core.Choice
#: The arrays of all the Samples in use, by a hash of their contents. Results that were loaded from files, or sent by
#: other processes, then share one array with each other and with the caller's own state.
_SHARED_SAMPLES: WeakValueDictionary[bytes, _core.Samples] = WeakValueDictionary()
_ROW = (
    "the quantum state is a row of complex numbers, which could be a bra or the amplitudes of a ket; "
    "if it is a bra, give its adjoint, and if not, give a column or a flat list"
)


class Distribution(Value):
    """The base of the distributions that a classical variable can start with."""

    def _compile(self) -> _Compiled:
        raise NotImplementedError

    def __post_init__(self) -> None:
        _core.check_classical([self._compile()], ["a variable"])


@declarative
class Normal(Distribution):
    """A starting value with the density exp(−(x − mean)²/2std²), normalised.

    `mean` and `std` are plain numbers, not expressions.

    Example:
        >>> start = cq.State([1], {"x": cq.Normal(3, 0.5)})
        >>> cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=1e4, seed=1).mean["x"].round(1)
        array([3.])
    """

    mean: Argument[float] = argument(as_real)
    std: Argument[float] = argument(as_real)

    def _compile(self) -> _Compiled:
        return _core.Normal(self.mean, self.std)


@declarative
class Uniform(Distribution):
    """A starting value with the density 1/(high − low) between two bounds, which are plain numbers.

    Example:
        >>> start = cq.State([1], {"x": cq.Uniform(1, 2)})
        >>> cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=1e4, seed=1).mean["x"].round(1)
        array([1.5])
    """

    low: Argument[float] = argument(as_real)
    high: Argument[float] = argument(as_real)

    def _compile(self) -> _Compiled:
        return _core.Uniform(self.low, self.high)


class Samples(Distribution):
    """A starting value that is one of n equally likely `values`, which are plain numbers of shape (n,).

    A trajectory takes the same index into all the Samples of a state, so they can represent any joint distribution.

    Example:
        >>> start = cq.State([1], {"x": cq.Samples([1, 2]), "y": cq.Samples([10, 20])})
        >>> path = cq.trajectory(cq.Model(variables=["x", "y"]), start, [0], seed=1)
        >>> path.z["y"] / path.z["x"]
        array([10.])
    """

    values: Reals
    _compiled: _core.Samples

    def __init__(self, values: ArrayLike) -> None:
        given = as_reals(values, "Samples")
        compiled = _SHARED_SAMPLES.setdefault(hashlib.sha256(given.data).digest(), _core.Samples(given))
        self._set(values=frozen(compiled.values), _compiled=compiled)
        self.__post_init__()

    def _compile(self) -> _Compiled:
        return self._compiled


class Choice(Distribution):
    """A starting value that is one of n `values`. Unlike `Samples`, it is drawn independently of the other variables.

    Args:
        values: Plain numbers, of shape (n,).
        weights: Plain numbers, of shape (n,). The probabilities are proportional to them, and equal by default.

    Example:
        >>> start = cq.State([1], {"x": cq.Choice([0, 1], weights=[3, 7]), "y": cq.Choice([-1, 1])})
        >>> cq.simulate(cq.Model(variables=["x", "y"]), start, [0], ntraj=1e4, seed=1).mean["x"].round(1)
        array([0.7])
    """

    values: Reals
    weights: Reals
    _compiled: _core.Choice

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        self._set(values=as_reals(values, "the values of a Choice"))
        self._set(
            weights=as_reals(np.ones_like(self.values) if weights is None else weights, "the weights of a Choice")
        )
        self._set(_compiled=_core.Choice(self.values, self.weights))
        self.__post_init__()

    def _compile(self) -> _Compiled:
        return self._compiled


def _as_distribution(value: object, label: str) -> float | Distribution:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, str):
        raise InputError(
            f"{label} is the text {value!r}, but a starting value must be a plain number or a distribution"
        )
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        raise InputError(
            f"{label} must be a number or a distribution; for a list of values, write Samples(values) or Choice(values)"
        )
    return as_real(value, label)


def _compile(value: float | Distribution) -> _Compiled:
    return value._compile() if isinstance(value, Distribution) else value


def _as_quantum(value: Any) -> Matrix | tuple[Expression, ...]:
    entries = list(value) if is_sympy(value) and 1 in getattr(value, "shape", ()) else value
    if isinstance(entries, list | tuple) and any(
        isinstance(entry, str) or callable(entry) or getattr(entry, "free_symbols", None) for entry in entries
    ):
        if is_sympy(value) and value.shape[1] > 1 and re.search(r"\bI\b|conjugate", str(value)):
            raise InputError(_ROW)
        return tuple(as_expression(entry, f"the quantum state[{i}]") for i, entry in enumerate(entries))
    rows = [row for row in entries if isinstance(row, list | tuple)] if isinstance(entries, list | tuple) else []
    if any(isinstance(entry, str) for row in rows for entry in row):
        raise InputError("the quantum state may hold expressions only if it is a ket, given as a flat list")
    matrix = as_matrix(value, "the quantum state")
    if matrix.shape[0] == 1 < matrix.shape[1] and matrix.values.imag.any():
        raise InputError(_ROW)
    return matrix._transposed() if matrix.shape[0] == 1 else matrix


class State(Value):
    """The state that a run starts from: ρ(z) = P(z) ρ_Q, or P(z) times the projector on a ket ψ(z).

    Args:
        quantum: A ket of shape (d,) or a density matrix of shape (d, d), which is normalised for you. The entries of a
            ket may be expressions in the starting z and the parameters. A density matrix holds plain numbers.
        classical: `{variable: value}` for every variable. A value is a plain number, a `Normal`, a `Uniform`, a
            `Choice` or `Samples`, and cannot name a parameter. To vary a starting value, use `sweep`.

    Example:
        >>> start = cq.State(["cos(q)", "sin(q)"], {"q": np.pi / 3})
        >>> path = cq.trajectory(cq.Model(variables=["q"], dim=2), start, [0], seed=1)
        >>> abs(path.psi) ** 2
        array([[0.25, 0.75]])
    """

    quantum: Matrix | tuple[Expression, ...]
    classical: Mapping[str, float | Distribution]
    #: None for a ket of expressions, which only a model can read.
    _compiled: _core.QuantumState | None

    def __init__(self, quantum: MatrixLike, classical: Mapping[Any, float | Distribution] | None = None) -> None:
        self._set(quantum=_as_quantum(quantum), classical=as_mapping(classical, "classical", _as_distribution))
        self._set(_compiled=_core.QuantumState(self.quantum._compile()) if isinstance(self.quantum, Matrix) else None)
        _core.check_classical([_compile(value) for value in self.classical.values()], list(self.classical))

    def _amplitudes(self, scope: Scope) -> list[_core.Expr]:
        assert isinstance(self.quantum, tuple)
        used = {resolve(name, scope.values) for entry in self.quantum for name in NAME.findall(str(entry))}
        for name, value in scope.values.items():
            if name in used and name not in (*scope.places, "t") and not value.is_fixed:
                raise InputError(
                    f"the quantum state uses {name!r}, which is an expectation value in that very state; "
                    "a starting ket may depend only on the classical variables and the parameters"
                )
        return [compile_expression(entry, scope, f"the quantum state[{i}]") for i, entry in enumerate(self.quantum)]

    def _quantum_in(self, scope: Scope) -> _core.QuantumState:
        return self._compiled or _core.QuantumState(self._amplitudes(scope))

    def _distributions(self, names: Collection[str]) -> list[_Compiled]:
        given = {choice(name, names, "the initial state", "variable"): value for name, value in self.classical.items()}
        if missing := [name for name in names if name not in given]:
            raise InputError(f"the initial state is missing a value for {', '.join(map(repr, missing))}")
        return [_compile(given[name]) for name in names]
