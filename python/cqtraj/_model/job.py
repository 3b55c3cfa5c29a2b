"""Everything about a run except which trajectories it takes."""

import os
from collections.abc import Mapping
from functools import cached_property

from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_count, as_flag, as_instance, as_mapping, as_positive, as_reals, choice
from .._errors import InputError
from .expression import compile_expression
from .matrix import Matrix, check_subsystems
from .methods import Method, as_method
from .model import Model
from .operator import Operator, OperatorLike, Term, as_operator, compile_operator
from .requests import Conditional, Density
from .state import State
from .value import Value

_MEMORY_VARIABLE = "CQTRAJ_MEMORY_LIMIT_GIB"


def memory_limit() -> float:
    """In bytes, for a result and for the working arrays of each thread."""
    text = os.environ.get(_MEMORY_VARIABLE, "4")
    try:
        return as_positive(float(text), _MEMORY_VARIABLE) * 2**30
    except ValueError:
        raise InputError(f"{_MEMORY_VARIABLE} must be a positive number, but is {text!r}") from None


def as_times(times: ArrayLike) -> Reals:
    checked = as_reals(times, "times")
    _core.check_times(checked)
    return checked


class Job(Value):
    """Its method has its step, and its densities their edges."""

    model: Model
    initial: State
    times: Reals
    method: Method
    observables: Mapping[str, Operator]
    densities: Mapping[str, Density]
    conditionals: Mapping[str, Conditional]
    store_rho: bool
    keep: int
    keep_from: int

    def __init__(
        self,
        model: Model,
        initial: State,
        times: ArrayLike,
        method: Method,
        observables: Mapping[str, OperatorLike] | None = None,
        densities: Mapping[str, Density] | None = None,
        conditionals: Mapping[str, Conditional] | None = None,
        store_rho: bool = False,
        keep: int = 0,
        keep_from: int = 0,
    ) -> None:
        self._set(
            model=as_instance(model, Model, "model"),
            initial=as_instance(initial, State, "initial"),
            times=as_times(times),
            method=as_method(method),
            observables=as_mapping(observables, "observables", as_operator),
            densities=as_mapping(densities, "densities", lambda item, label: as_instance(item, Density, label)),
            conditionals=as_mapping(
                conditionals, "conditionals", lambda item, label: as_instance(item, Conditional, label)
            ),
            store_rho=as_flag(store_rho, "store_rho"),
            keep=as_count(keep, "keep"),
            keep_from=as_count(keep_from, "first"),
        )

    def replace(self, **changes: object) -> "Job":
        return Job(**{**self._fields(), **changes})

    def edges(self, density: str) -> dict[str, Reals]:
        return {name: as_reals(edges, "bins") for name, edges in self.densities[density].bins.items()}

    @cached_property
    def simulation(self) -> _core.Simulation:
        check_subsystems(self)
        model, scope = self.model, self.model._scope
        request = _core.Request(self.store_rho, self.keep_from, self.keep, memory_limit())
        for name, operator in self.observables.items():
            request.observable(name, compile_operator(operator, scope, f"observables[{name!r}]"))
        for name, density in self.densities.items():
            label = f"densities[{name!r}]"
            axes = [
                (model.names.index(choice(variable, model.names, f"{label}.bins", "variable")), edges)
                for variable, edges in self.edges(name).items()
            ]
            request.density(name, compile_operator(density.operator, scope, f"{label}.operator"), axes)
        for name, conditional in self.conditionals.items():
            label = f"conditionals[{name!r}]"
            on = compile_operator(self._weight_of(conditional, label), scope, f"{label}.on")
            request.conditional(name, compile_expression(conditional.value, scope, f"{label}.value"), on)
        try:
            return model._plan(self.initial, self.times, self.method, request)
        except InputError as error:
            raise InputError(
                f"{error} (set by {_MEMORY_VARIABLE})" if "GiB of memory" in str(error) else str(error)
            ) from None

    def _weight_of(self, conditional: Conditional, label: str) -> Operator:
        if conditional.on is not None:
            return conditional.on
        dim = self.model.dim
        level = as_count(conditional.level, f"{label}.level", 0, dim - 1)
        return (Term(1.0, Matrix((dim, dim), [level], [level], [1])),)
