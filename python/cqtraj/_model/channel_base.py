"""The base of all channels, and the kinds of arguments that they share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

from .. import _core
from .._checks import as_sequence, as_text, choice
from .._errors import InputError
from .expression import Expression, as_expression, compile_expression, is_sympy
from .matrix import written_out
from .operator import as_operator, as_operator_or_zero, compile_operator, rank
from .parser import Scope
from .value import Argument, Value, argument, declarative, list_of, mapping_of, optional

#: A vector in the space of the classical variables, by the name of each variable.
Components: TypeAlias = Mapping[str, Expression]
#: A matrix of expressions.
Coefficients: TypeAlias = tuple[tuple[Expression, ...], ...]
#: Turns an argument into the core's form. The last argument is its name for messages.
_Compiler: TypeAlias = Callable[[Any, Scope, str], Any]

as_components, as_operators = mapping_of(as_expression), list_of(as_operator)


def as_coefficients(value: Any, label: str) -> Coefficients:
    """A single expression is a matrix with one entry."""
    if rank(value) == 0:
        value = [[value]]
    value = written_out(value)
    value = value.toarray() if hasattr(value, "toarray") else value.full() if hasattr(value, "full") else value
    rows = value.tolist() if is_sympy(value) or hasattr(value, "dtype") else value
    return list_of(list_of(as_expression))(rows, label)


def as_variables(value: object, label: str) -> tuple[str, ...]:
    names = tuple(as_text(item, label) for item in as_sequence(value, label))
    if len(set(names)) < len(names):
        raise InputError(f"{label} has a name twice")
    return names


def _indices(names: Sequence[str], scope: Scope, label: str) -> list[int]:
    return [scope.places[choice(name, scope.places, label, "variable")] for name in names]


def compile_components(components: Components, scope: Scope, label: str) -> list[tuple[int, _core.Expr]]:
    values = (compile_expression(value, scope, f"{label}[{name!r}]") for name, value in components.items())
    return list(zip(_indices(list(components), scope, label), values, strict=True))


def _each(compile_item: _Compiler) -> _Compiler:
    return lambda items, scope, label: [compile_item(item, scope, f"{label}[{i}]") for i, item in enumerate(items)]


#: The compiler of each kind of argument, by the converter that it is declared with.
_COMPILERS: dict[object, _Compiler] = {
    as_expression: compile_expression,
    as_components: compile_components,
    as_coefficients: _each(_each(compile_expression)),
    as_operator: compile_operator,
    as_operator_or_zero: compile_operator,
    as_operators: _each(compile_operator),
    as_variables: _indices,
}


@declarative
class Channel(Value):
    """The base of all channels."""

    #: The method of the core's ModelBuilder that takes the channel's arguments, in the order of their declaration.
    _builder_method: ClassVar[str]

    name: Argument[str | None] = argument(optional(as_text), default=None, kw_only=True)

    def _compile_argument(self, name: str, scope: Scope, label: str) -> Any:
        return _COMPILERS[self._converters[name]](getattr(self, name), scope, f"{label}.{name}")

    def _add_to(self, builder: _core.ModelBuilder, scope: Scope, label: str) -> None:
        arguments = (self._compile_argument(name, scope, label) for name in self._arguments if name != "name")
        getattr(builder, self._builder_method)(*arguments)
