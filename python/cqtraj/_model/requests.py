"""What a run can report, beside plain observables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_count, as_mapping, as_reals, choice
from .._errors import InputError
from .expression import Expression, ExpressionLike, as_expression, compile_expression
from .matrix import Matrix
from .model import Model
from .operator import Operator, OperatorLike, Term, as_operator, compile_operator
from .value import Value


def _as_bins(value: Any, label: str) -> Reals | int:
    return as_count(value, label, 1, 10**6) if isinstance(value, int | float | np.number) else as_reals(value, label)


class Density(Value):
    """∫ Tr[operator ρ(z)] dz over each bin of one or more classical variables.

    `bins` gives each variable its edges, or a number: then `fit_bins` chooses about so many to fit the run.
    A bin holds its lower edge, and the last one both. The operator 1 gives the classical distribution.
    """

    operator: Operator
    bins: Mapping[str, Reals | int]

    def __init__(self, operator: OperatorLike, bins: Mapping[Any, ArrayLike | int]) -> None:
        self._set(operator=as_operator(operator, "operator"), bins=as_mapping(bins, "bins", _as_bins))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Density) and list(self.bins) == list(other.bins) and super().__eq__(other)

    __hash__ = Value.__hash__

    def _edges(self) -> dict[str, Reals]:
        """Once they have been fitted."""
        return {name: as_reals(edges, "bins") for name, edges in self.bins.items()}

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        label = f"densities[{name!r}]"
        axes = [
            (model._places[choice(variable, model._places, f"{label}.bins", "variable")], edges)
            for variable, edges in self._edges().items()
        ]
        request.density(name, compile_operator(self.operator, model._scope, f"{label}.operator"), axes)


class Conditional(Value):
    """The moments of a classical expression, given a quantum `level` or any positive operator `on`.

    The mean is ∫ value(z) Tr[on ρ(z)] dz / ∫ Tr[on ρ(z)] dz.
    """

    value: Expression
    level: int | None
    on: Operator | None

    def __init__(self, value: ExpressionLike, *, level: int | None = None, on: OperatorLike = None) -> None:
        if (level is None) == (on is None):
            raise InputError("a Conditional needs either level or on")
        self._set(
            value=as_expression(value, "value"),
            level=None if level is None else as_count(level, "level"),
            on=None if on is None else as_operator(on, "on"),
        )

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        label, on = f"conditionals[{name!r}]", self.on
        if on is None:
            level = as_count(self.level, f"{label}.level", 0, model.dim - 1)
            on = (Term(1.0, Matrix((model.dim, model.dim), [level], [level], [1])),)
        weight = compile_operator(on, model._scope, f"{label}.on")
        request.conditional(name, compile_expression(self.value, model._scope, f"{label}.value"), weight)
