"""Operators in their standard form: a sum of (expression, matrix) terms."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._checks import shown
from .._errors import InputError
from .expression import Expression, as_expression, compile_expression, is_sympy
from .matrix import Matrix, as_matrix, is_qobj, written_out
from .parser import Scope
from .tracing import product
from .value import optional


class Term(NamedTuple):
    coefficient: Expression
    matrix: Matrix | None  #: None is the identity


Operator: TypeAlias = tuple[Term, ...]
#: A matrix, an expression (times the identity), or a list of (expression, matrix) terms.
OperatorLike: TypeAlias = Any


def rank(value: Any) -> int:
    """0 for an expression, 1 for a row, 2 for a matrix or for an operator that a model holds."""
    depth = 0
    while isinstance(value, list | tuple) and not _is_standard(value) and depth < 4:
        depth, value = depth + 1, value[0] if value else 0
    return depth + (2 if _is_standard(value) else len(getattr(value, "shape", ())))


def _is_standard(value: object) -> bool:
    return isinstance(value, tuple) and bool(value) and all(isinstance(item, Term) for item in value)


def _times(left: Expression, right: Expression) -> Expression:
    return product(left, right) if isinstance(left, str) or isinstance(right, str) else left * right


def _is_term(value: Any) -> bool:
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    return sorted(map(rank, value)) == [0, 2] or (value[1] is None and rank(value[0]) == 0)


def _square(value: Any, label: str) -> Matrix:
    matrix = as_matrix(value, label)
    if matrix.shape[0] != matrix.shape[1] or rank(value) != 2:
        raise InputError(f"{label} must be a square matrix, but has shape {matrix.shape[: rank(value)]}")
    return matrix


def _matrix_terms(value: Any, label: str) -> list[Term]:
    """A matrix may have expressions among its entries, and each of those is a term."""
    value = written_out(value)
    if is_sympy(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        value = value.tolist()
    rows = value if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value) else []
    if not any(isinstance(entry, str) or is_sympy(entry) or callable(entry) for row in rows for entry in row):
        return [Term(1.0, _square(value, label))]
    if any(len(row) != len(rows) for row in rows):
        raise InputError(
            f"{label} must be a square matrix or a list of (expression, matrix) terms, but is {shown(value)}"
        )
    places: dict[Expression, list[tuple[int, int]]] = {}
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            places.setdefault(as_expression(entry, f"{label}[{i}][{j}]"), []).append((i, j))
    shape = (len(rows), len(rows))
    return [
        Term(entry, Matrix(shape, [i for i, _ in at], [j for _, j in at], np.ones(len(at))))
        for entry, at in places.items()
    ]


def _term(value: Any, label: str) -> list[Term]:
    is_sampled = isinstance(value, list | tuple) and len(value) == 2 and is_qobj(value[0]) and rank(value[1]) == 1
    if is_sampled or type(value).__name__ == "QobjEvo":
        raise InputError(
            f"{label} depends on time in a way that only QuTiP can evaluate; write terms such as [H0, [H1, 'cos(t)']], "
            "or give sampled values as functions={'f': cq.Table(times, values)} with 'f(t)'"
        )
    if rank(value) == 0:
        return [Term(as_expression(value, label), None)]
    if _is_standard(value):
        return list(value)
    if not _is_term(value):
        return _matrix_terms(value, label)
    coefficient, matrix = value if rank(value[0]) == 0 else reversed(value)
    factor = as_expression(coefficient, label)
    terms = [Term(1.0, None)] if matrix is None else _term(matrix, label)
    return [Term(factor if inner == 1 else _times(factor, inner), part) for inner, part in terms]


def as_operator(value: OperatorLike, label: str) -> Operator:
    if (
        isinstance(value, list | tuple)
        and not _is_term(value)
        and (not value or any(_is_term(item) or rank(item) >= 2 for item in value))
    ):
        if any(rank(item) == 0 for item in value):
            raise InputError(f"{label} must be a list of (expression, matrix) terms, but is {shown(value)}")
        return tuple(term for index, item in enumerate(value) for term in _term(item, f"{label}[{index}]"))
    return tuple(_term(value, label))


as_operator_or_zero = optional(as_operator, otherwise=())


def compile_operator(operator: Operator, scope: Scope, label: str) -> list[_core.Term]:
    terms = []
    for index, (expression, matrix) in enumerate(operator):
        coefficient = compile_expression(expression, scope, label if len(operator) == 1 else f"{label}[{index}]")
        terms.append(_core.Term(coefficient) if matrix is None else _core.Term(coefficient, matrix._compile()))
    return terms
