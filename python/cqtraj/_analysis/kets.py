"""What the kets of one kept trajectory give."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Complexes, Reals, as_count
from .._errors import InputError
from .._model.expression import compile_expression
from .._model.matrix import Matrix
from .._model.operator import Operator
from .._model.parser import Scope
from .._results.trajectory import Trajectory
from .reconstruct import reconstruct


def _overlap(kept: Trajectory, matrix: Matrix | None, label: str, states: Complexes | None) -> NDArray[Any]:
    """In the given states, or else in the kets."""
    if matrix is None:
        return np.ones(len(kept.times))
    if matrix.shape[0] != kept.psi.shape[1]:
        raise InputError(f"{label} has shape {matrix.shape}, but the model's dimension is {kept.psi.shape[1]}")
    if states is not None:
        return np.asarray(states[:, matrix.columns, matrix.rows] @ matrix.values)
    return np.asarray((kept.psi[:, matrix.rows].conj() * kept.psi[:, matrix.columns]) @ matrix.values)


def _sum_of_terms(
    kept: Trajectory,
    operator: Operator,
    scope: Scope,
    columns: list[Reals],
    label: str,
    states: Complexes | None = None,
) -> NDArray[Any]:
    total = np.zeros(len(kept.times), dtype=complex)
    for coefficient, matrix in operator:
        value = compile_expression(coefficient, scope, label)
        parts = _core.Function([value, _core.apply("imag", [value])], len(columns)).along(
            kept.times, np.transpose(columns)
        )
        total += parts @ [1, 1j] * _overlap(kept, matrix, label, states)
    return total


def expectation_along(kept: Trajectory, operator: Operator, label: str) -> NDArray[Any]:
    """⟨operator⟩ at each output time. It is real if its imaginary part is mere rounding."""
    model = kept._job.model
    columns, values = list(kept.z.values()), dict(model._scope.values)
    terms = [compile_expression(coefficient, model._scope, label) for coefficient, _ in operator]
    estimated = _core.inputs_read([model._scope.values[name] for name in model.estimates], False)
    reads_estimates = {*_core.inputs_read(terms, False)} & {*estimated} - {*range(-1, len(columns))}
    states = reconstruct(model, kept._job.initial, kept.record) if reads_estimates else None
    for name, expected in {**model.expectations, **model.estimates}.items():
        known = _sum_of_terms(kept, expected, model._scope, columns, label, states if name in model.estimates else None)
        real, imaginary = (_core.Expr.variable(len(columns) + k) for k in (0, 1))
        is_real = abs(known.imag).max() <= 1e-12 * abs(known).max()
        values[name] = real if is_real else _core.apply("+", [real, _core.apply("*", [_core.Expr(1j), imaginary])])
        columns += [known.real, known.imag]
    total = _sum_of_terms(kept, operator, Scope(values, model._scope.tables), columns, label)
    return total.real if abs(total.imag).max() <= 1e-12 * abs(total).max() else total


def bloch_vectors(kept: Trajectory, subsystem: int | None) -> Reals:
    """⟨σx⟩, ⟨σy⟩ and ⟨σz⟩ of one qubit, as [time, 3]."""
    dims = kept._job.model.dims
    if subsystem is None and dims.count(2) != 1:
        raise InputError(f"the Bloch sphere shows one qubit, but the model's dims are {dims}; give dims and subsystem")
    place = dims.index(2) if subsystem is None else as_count(subsystem, "subsystem", 0, len(dims) - 1)
    if dims[place] != 2:
        raise InputError(f"subsystem {place} has {dims[place]} levels, and is no qubit")
    kets = kept.psi.reshape(len(kept.times), prod(dims[:place]), 2, -1)
    rho = np.einsum("taib,tajb->tij", kets, kets.conj())
    return np.column_stack([2 * rho[:, 1, 0].real, 2 * rho[:, 1, 0].imag, (rho[:, 0, 0] - rho[:, 1, 1]).real])
