"""The base of all channels, and the arguments that they share."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from .. import _core
from .._checks import as_sequence, as_text, choice
from .expression import Expression, ExpressionLike, as_expression, compile_expression, is_sympy
from .matrix import written_out
from .operator import Operator, as_operator, compile_operator, rank
from .parser import Scope
from .value import Value

Components: TypeAlias = Mapping[str, Expression]
ComponentsLike: TypeAlias = Mapping[Any, ExpressionLike] | None
Coefficients: TypeAlias = tuple[tuple[Expression, ...], ...]
#: The index of each classical variable.
Places: TypeAlias = Mapping[str, int]


def compile_components(components: Components, names: Places, scope: Scope, label: str) -> list[tuple[int, _core.Expr]]:
    return [
        (names[choice(name, names, label, "variable")], compile_expression(value, scope, f"{label}[{name!r}]"))
        for name, value in components.items()
    ]


def as_coefficients(value: Any, label: str) -> Coefficients:
    """A single expression is a matrix with one entry."""
    if rank(value) == 0:
        value = [[value]]
    value = written_out(value)
    value = value.toarray() if hasattr(value, "toarray") else value.full() if hasattr(value, "full") else value
    rows = as_sequence(value.tolist() if is_sympy(value) or hasattr(value, "dtype") else value, label)
    return tuple(
        tuple(as_expression(entry, f"{label}[{a}][{b}]") for b, entry in enumerate(as_sequence(row, f"{label}[{a}]")))
        for a, row in enumerate(rows)
    )


def compile_coefficients(matrix: Coefficients, scope: Scope, label: str) -> list[list[_core.Expr]]:
    return [
        [compile_expression(entry, scope, f"{label}[{a}][{b}]") for b, entry in enumerate(row)]
        for a, row in enumerate(matrix)
    ]


def as_operators(value: object) -> tuple[Operator, ...]:
    return tuple(as_operator(item, f"operators[{index}]") for index, item in enumerate(as_sequence(value, "operators")))


def compile_operators(operators: Sequence[Operator], scope: Scope, label: str) -> list[list[_core.Term]]:
    return [
        compile_operator(operator, scope, f"{label}.operators[{index}]") for index, operator in enumerate(operators)
    ]


class Channel(Value):
    """The base of all channels."""

    name: str | None

    def _set_name(self, name: str | None) -> None:
        self._set(name=None if name is None else as_text(name, "name"))

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        raise NotImplementedError
