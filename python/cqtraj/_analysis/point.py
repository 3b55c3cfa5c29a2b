"""A model's parts as functions of a classical point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Reals, as_instance, as_mapping, as_real, choice
from .._errors import InputError
from .._model.model import Model
from .._solve.liouville import parts_of

#: Operators up to this dimension are dense here, where SciPy's sparse products would cost more than the arithmetic.
_LARGEST_DENSE = 32


class OperatorFunction:
    """An operator's matrix at each point."""

    def __init__(self, model: Model, parts: Sequence[tuple[_core.Expr, _core.Matrix]]) -> None:
        self.expressions = [coefficient for coefficient, _ in parts]
        self.coefficients = _core.Function(self.expressions, len(model.names))
        self.matrices = [matrix for _, matrix in parts_of(parts, model.dim)]
        self._zero = sparse.csr_array((model.dim, model.dim), dtype=complex)
        if model.dim <= _LARGEST_DENSE:
            self.matrices, self._zero = [matrix.toarray() for matrix in self.matrices], self._zero.toarray()

    def __call__(self, time: float, z: Reals) -> Any:
        terms = [value * matrix for value, matrix in zip(self.coefficients(time, z), self.matrices, strict=True)]
        return sum(terms[1:], terms[0]) if terms else self._zero


def as_linear(model: object) -> Model:
    checked = as_instance(model, Model, "model")
    if not checked._compiled.is_linear:
        raise InputError(
            "this needs dynamics that are linear in the state, but an estimate or an expectation value acts"
        )
    return checked


def as_point(model: Model, at: Mapping[str, float] | None) -> tuple[float, Reals]:
    """The time, which is 0 unless `at` has "t", and z."""
    names = [*as_linear(model).names, "t"]
    given = {choice(name, names, "at", "variable"): value for name, value in as_mapping(at, "at", as_real).items()}
    if missing := [name for name in model.names if name not in given]:
        raise InputError(f"at is missing a value for {', '.join(map(repr, missing))}")
    time, z = given.get("t", 0.0), np.array([given[name] for name in model.names])
    if fault := model._compiled.fault_at(time, z):
        raise InputError(f"at this point, {fault}")
    return time, z


def values_at(expressions: Sequence[_core.Expr], time: float, z: Reals, label: str) -> Reals:
    values = _core.Function(expressions, len(z))(time, z)
    if not np.isfinite(values).all():
        raise InputError(f"{label} is not finite at this point")
    return values
