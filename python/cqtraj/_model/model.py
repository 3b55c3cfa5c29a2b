"""A hybrid model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field
from functools import partial
from types import MappingProxyType
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _core, _llvm
from .._checks import as_count, as_instance, as_mapping, as_number, as_reals, as_sequence, choice, shown
from .._errors import InputError, SimulationError
from .channel_base import Channel, Components, as_components, compile_components
from .deadline import check_deadline
from .expression import Expression, as_expression, as_name, compile_expression
from .gradient import as_parameters, describe, gap_of
from .matrix import SUPEROPERATOR, Matrix, Restriction, as_dimension, is_superoperator, restriction_of, subsystems_of
from .methods import Adaptive, Method, Splitting, as_method
from .operator import Operator, OperatorLike, as_operator, as_operator_or_zero, compile_operator
from .oscillators import FEWEST_LEVELS, Oscillator, check_state_fits, levels_at_cut_of_motion, oscillators_in
from .parser import Scope
from .state import State
from .table import Table
from .tracing import Traced, bound
from .value import Argument, T, Value, argument, declarative, found_in, instance_of, list_of, mapping_of, optional

#: A Qobj's restriction of its excitations is not stored with the matrix. So a model that is watched by default keeps
#: the levels that it has recognised from one, as `truncated={_RECOGNISED: levels}`.
_RECOGNISED = "recognised"
_Truncated: TypeAlias = tuple[int, ...] | Mapping[str, tuple[int, ...]] | None


def _as_pair(value: object, label: str) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{label} must be two names, as in pairs=[('q', 'p')], but is {shown(value)}")
    return as_name(value[0], label), as_name(value[1], label)


def _as_channel(value: object, label: str) -> Channel:
    if not isinstance(value, Channel):
        raise InputError(f"{label} must be a channel, such as Jump(operator), but is {shown(value)}")
    return value


def _as_levels(value: object, label: str) -> _Truncated:
    if isinstance(value, bool | np.bool_):
        return (-1,) if value else ()
    as_levels = list_of(partial(as_count, least=-_core.MAX_DIMENSION, most=_core.MAX_DIMENSION))
    is_recognised = isinstance(value, Mapping) and value.keys() == {_RECOGNISED}
    return as_mapping(value, label, as_levels) if is_recognised else as_levels(value, label)


def _as_dims(value: object, label: str) -> tuple[int, ...]:
    sizes = as_sequence(value, label)
    # QuTiP gives the dimensions of the rows and of the columns.
    if len(sizes) == 2 and isinstance(sizes[0], list | tuple) and sizes[0] == sizes[1]:
        sizes = tuple(sizes[0])
    return tuple(as_dimension(size, label) for size in sizes)


@declarative
class Model(Value):
    """∂ρ/∂t = −i[H, ρ] − ∂·(vρ) + the terms of its channels, for a hybrid state ρ(z, t) and ħ = 1.

    Here z stands for the classical variables, and v for their velocity. An expression, such as `"g*q*cos(t)"`, may use
    z, the time t and the parameters; a plain number is an expression too. An operator is a matrix of numbers, or a
    list of `(expression, matrix)` terms that are summed. The expressions of those terms are its coefficients.

    Args:
        pairs: Canonical pairs of classical variables, such as `[("q", "p")]`.
        variables: Classical variables without a partner, such as a counter.
        params: `{name: number}`, the parameters. Their values are plain numbers, not expressions.
        classical_hamiltonian: H_C, an expression in z, t and the parameters. Its Hamiltonian flow is part of v.
        drift: The rest of v, as `{variable: expression}`, in z, t and the parameters.
        hamiltonian: The operator H(z, t), of shape (d, d). Its coefficients may be expressions in z, t and the
            parameters. The sum of its terms must be Hermitian, but a single term need not be.
        channels: Any of `Jump`, `Coupling`, `CorrelatedJumps`, `Trigger`, `Monitor`, `Heterodyne`, `Noise`,
            `Diffusion`, `BackReaction` and `MeanField`.
        expectations: `{name: operator}`. In the model's expressions, the name stands for ⟨operator⟩ in the trajectory's
            own ket. The operator's coefficients may use z, t and the parameters, but no other expectation.
        estimates: `{name: operator}`. Like `expectations`, but ⟨operator⟩ is taken in the state conditioned on the
            classical record, which is all that a controller can know.
        functions: `{name: Table}`, tabulated functions that expressions can call by name.
        dim: The dimension d of the Hilbert space, which is needed only if the model has no matrix.
        dims: The dimension of each subsystem, such as `(20, 2)`. Tensor products and Qobjs supply theirs.
        truncated: How to check the truncation of the Hilbert space. By default, an oscillator of six or more levels is
            recognised from its operators, and a run fails if its top levels hold more than 1% of the population.
            False turns the check off. True checks the top level of each subsystem that is larger than a qubit, and a
            list checks the listed levels; in these two cases, population there gives a `TruncationWarning`.
        observables: Named operators to keep with the model, for `simulate(..., observables=model.observables)`.

    Example:
        >>> model = cq.Model(pairs=[("q", "p")], params={"g": 1}, hamiltonian=[("g*q", cq.ops.sigma_z)])
        >>> model.with_params(g=2)
        <Model: dimension 2; variables: q, p; channels: none; g=2>
        >>> model.explain().split(".")[0]
        'path: diagonal'
    """

    _: KW_ONLY
    pairs: Argument[tuple[tuple[str, str], ...]] = argument(list_of(_as_pair), default=())
    variables: Argument[tuple[str, ...]] = argument(list_of(as_name), default=())
    params: Argument[Mapping[str, float | complex]] = argument(mapping_of(as_number), default=None)
    classical_hamiltonian: Argument[Expression] = argument(optional(as_expression, otherwise=0.0), default=0)
    drift: Argument[Components] = argument(as_components, default=None)
    hamiltonian: Argument[Operator] = argument(as_operator_or_zero, default=())
    channels: Argument[tuple[Channel, ...]] = argument(list_of(_as_channel), default=())
    expectations: Argument[Mapping[str, Operator]] = argument(mapping_of(as_operator), default=None)
    estimates: Argument[Mapping[str, Operator]] = argument(mapping_of(as_operator), default=None)
    functions: Argument[Mapping[str, Table]] = argument(mapping_of(instance_of(Table)), default=None)
    dim: Argument[int] = argument(optional(as_dimension), default=None)
    dims: Argument[tuple[int, ...]] = argument(optional(_as_dims, otherwise=()), default=())
    truncated: Argument[_Truncated] = argument(optional(_as_levels), default=None)
    observables: Argument[Mapping[str, Operator]] = argument(mapping_of(as_operator), default=None)
    #: Every classical variable: the pairs, and then the others.
    names: tuple[str, ...] = field(init=False)
    _scope: Scope = field(init=False)
    _compiled: _core.Model = field(init=False)
    #: The truncated oscillators that were recognised. There are none if the caller gave `truncated`.
    _oscillators: tuple[Oscillator, ...] = field(init=False)
    #: The levels whose population is watched.
    _top_levels: tuple[int, ...] = field(init=False)
    #: The parameters that stay symbols in the compiled expressions, in order. All others are replaced by their values.
    _open: tuple[str, ...] = field(init=False, default=())
    _incidental = ("dims", "truncated")

    def __post_init__(self) -> None:
        self._set(names=(*(name for pair in self.pairs for name in pair), *self.variables))
        if any(found_in(self, Traced)):
            self._set(**self._bound(self._fields()))
            self._set(functions=self._tables_with_those_of(self))
        self._set(_scope=self._declare())
        if restriction := restriction_of(self):
            self._set(dims=() if self.dims == restriction.dims else self.dims)
        self._set(dims=subsystems_of(self, self.dims))
        self._find_top_levels(restriction)
        self._compile()
        self._set(dim=self._compiled.dim, dims=self.dims or (self._compiled.dim,))

    def with_params(self, /, **values: complex) -> Model:
        """The same model, with new values for some of its parameters."""
        changed = {choice(name, self.params, "with_params", "parameter"): value for name, value in values.items()}
        return self._compiled_with(params=as_mapping({**self.params, **changed}, "params", as_number))

    def explain(
        self,
        initial: State | None = None,
        times: ArrayLike = (0.0, 1.0),
        method: Method | None = None,
        *,
        gradient: Sequence[str] | None = None,
        observables: Mapping[str, OperatorLike] | None = None,
    ) -> str:
        """Describes which algorithm (the "path") the engine uses for this model, and what prevents a faster one.

        Some shortcuts depend on the initial state and the times. The default state is the first level. Under noise,
        giving a state also starts a short pilot run, so that the text can name the floating-point precision of a run.

        With `gradient` and `observables`, as for `simulate`, it also says how each derivative would be estimated. A
        pilot run may still find that the tangent estimator is unsuitable; `Result.explain` says what was used.
        """
        schedule = _core.StepSchedule() if initial is None else None
        if initial is None:
            initial = State(np.eye(1, self.dim)[0], dict.fromkeys(self.names, 0))
        if method is None:
            method = Splitting() if self._compiled.monitors else Adaptive()
        request = _core.Request(False, 0, 0, np.inf, False, False)
        plan = partial(self._plan, initial, as_reals(times, "times"), as_method(method), request)
        try:
            lines = [plan(schedule).explain()]
        except SimulationError as error:
            lines = [plan(_core.StepSchedule()).explain(), f"The pilot run fails: {error}"]
        if obstacle := _llvm.obstacle():
            lines.append(f"LLVM is not available, so nothing is really compiled, and runs are slower: {obstacle}")
        operators = as_mapping(observables, "observables", as_operator)
        gaps = {name: gap_of(name, self, initial, operators) for name in as_parameters(gradient, self)}
        return "\n".join([*lines, *(describe(name, gap) for name, gap in gaps.items())])

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(type(c).__name__ for c in self.channels).items())
        params = ", ".join(f"{name}={value:g}" for name, value in self.params.items())
        parts = [
            f"dimension {self.dim}",
            f"variables: {', '.join(self.names) or 'none'}",
            f"channels: {kinds or 'none'}",
        ]
        return f"<Model: {'; '.join([*parts, params] if params else parts)}>"

    @property
    def _places(self) -> Mapping[str, int]:
        """The index of each of `names`."""
        return self._scope.places

    @property
    def _stops_at_top(self) -> bool:
        """A caller who names the levels to watch has asked for a warning instead."""
        return not isinstance(self.truncated, tuple)

    def _opened(self, names: Sequence[str]) -> Model:
        """The same model with some real parameters as leaves, to differentiate by them or to plan for all values."""
        if any(self.params[name].imag for name in names):
            raise InputError(f"the parameters {', '.join(names)} must be real")
        return self._compiled_with(_open=tuple(names))

    def _compiled_with(self, **changes: object) -> Model:
        # The rest is in standard form already. Reading it again would be half the time, in a fit or a sweep.
        other = Model.__new__(Model)
        other._set(**self._fields(), names=self.names)
        other._set(_oscillators=self._oscillators, _top_levels=self._top_levels, **changes)
        other._set(_scope=other._declare())
        other._compile()
        return other

    def _find_top_levels(self, restriction: Restriction | None) -> None:
        acting = [matrix for _, matrix in found_in((self.hamiltonian, self.channels), Matrix)]
        # The builder refuses a matrix of another shape.
        acting = [matrix for matrix in acting if matrix.shape == acting[0].shape]
        if restriction and self.truncated == (-1,):
            self._set(truncated=restriction.top)
        if restriction and self.truncated is None:
            is_ladder = restriction.longest_ladder >= FEWEST_LEVELS
            is_cut = is_ladder and any(map(restriction.is_raised_by, acting))
            self._set(truncated=MappingProxyType({_RECOGNISED: restriction.top if is_cut else ()}))
        if self.truncated is None:
            oscillators = oscillators_in(acting)
            self._set(_oscillators=oscillators, _top_levels=levels_at_cut_of_motion(oscillators, acting))
        else:
            levels = self.truncated if isinstance(self.truncated, tuple) else self.truncated[_RECOGNISED]
            if levels == (-1,) and len(self.dims) <= 1:
                # The top of the whole space would be only a corner of that of an oscillator from np.kron.
                factors = [mode for mode in oscillators_in(acting) if mode.size < acting[0].shape[0]]
                levels += levels_at_cut_of_motion(factors, acting)
            self._set(_oscillators=(), _top_levels=levels)

    def _note_superoperator(self, error: InputError, may_be_hermitian: bool = False) -> None:
        """Only where something is wrong already, since a sound term can look like one by chance."""
        if any(is_superoperator(matrix, may_be_hermitian) for _, matrix in found_in(self.hamiltonian, Matrix)):
            error.args = (f"{error}. The hamiltonian looks like {SUPEROPERATOR}",)

    @property
    def _channel_labels(self) -> list[str]:
        return [channel.name or f"channel {index}" for index, channel in enumerate(self.channels)]

    def _name_channel(self, error: InputError | SimulationError) -> None:
        """Adds the name of the channel at fault to the message. The core knows channels by their indices alone."""
        if error._channel is not None and (name := self.channels[error._channel].name):
            error.args = (f"{error} (channels[{error._channel}] is {name!r})",)

    def _bound(self, description: T) -> T:
        inputs = [*self.names, *self.expectations, *self.estimates, "t"]
        return bound(description, tuple(self.params), inputs)  # type: ignore[no-any-return]

    def _tables_with_those_of(self, description: Value) -> Mapping[str, Table]:
        """A table that a Python function calls is stored as if it had been declared."""
        called = {name: table for _, item in found_in(description, Traced) for name, table in item.tables.items()}
        return MappingProxyType({**self.functions, **called})

    def _declare(self) -> Scope:
        declared = [
            *self.names,
            *(as_name(name, "params") for name in self.params),
            *(as_name(name, "functions") for name in self.functions),
            *(as_name(name, "expectations") for name in self.expectations),
            *(as_name(name, "estimates") for name in self.estimates),
        ]
        if twice := [name for name, count in Counter(declared).items() if count > 1]:
            raise InputError(
                f"the name {twice[0]!r} is declared twice among pairs, variables, params, functions, expectations "
                "and estimates"
            )
        values = {name: _core.Expr.variable(index) for index, name in enumerate(self.names)}
        values |= {name: _core.Expr(value) for name, value in self.params.items()}
        values |= {name: _core.Expr.parameter(index) for index, name in enumerate(self._open)}
        tables = {name: table._of for name, table in self.functions.items()}
        return Scope({**values, "t": _core.Expr.time()}, tables, {name: index for index, name in enumerate(self.names)})

    def _compile(self) -> None:
        try:
            self._set(_compiled=self._build())
        except InputError as error:
            self._note_superoperator(error)
            self._name_channel(error)
            raise

    def _build(self) -> _core.Model:
        builder = _core.ModelBuilder()
        for q, p in self.pairs:
            builder.pair(q, p)
        for name in self.variables:
            builder.variable(name)
        if self.dim is not None:
            builder.dim(self.dim)
        builder.parameters([self.params[name].real for name in self._open])
        builder.dims(self.dims)
        builder.truncated(self._top_levels)
        expected = {
            name: mean_of(compile_operator(operator, self._scope, f"{label}[{name!r}]"))
            for label, mean_of in (("estimates", builder.estimate), ("expectations", builder.expectation))
            for name, operator in getattr(self, label).items()
        }
        if expected:
            self._set(_scope=self._scope._replace(values={**self._scope.values, **expected}))
        builder.classical_hamiltonian(
            compile_expression(self.classical_hamiltonian, self._scope, "classical_hamiltonian")
        )
        builder.drift(compile_components(self.drift, self._scope, "drift"))
        builder.hamiltonian(compile_operator(self.hamiltonian, self._scope, "hamiltonian"))
        for index, channel in enumerate(self.channels):
            try:
                channel._add_to(builder, self._scope, f"channels[{index}]")
            except InputError as error:
                error._channel = index
                raise
        return builder.build()

    def _plan(
        self,
        initial: State,
        times: ArrayLike,
        method: Method,
        request: _core.Request,
        schedule: _core.StepSchedule | None,
    ) -> _core.Simulation:
        classical = as_instance(initial, State, "initial")._distributions(self._places)
        if isinstance(state := initial.quantum, Matrix) and 1 < state.shape[0] ** 2 == self.dim:
            error = InputError(
                f"the initial state has dimension {state.shape[0]}, but the model's dimension is {self.dim}"
            )
            self._note_superoperator(error, may_be_hermitian=True)
            raise error
        if isinstance(state, Matrix) and state.shape[0] == self.dim and self._oscillators:
            check_state_fits(self._oscillators, state)
        return _core.Simulation(
            self._compiled,
            initial._quantum_in(self._scope),
            classical,
            times,
            request,
            method._compile(self.names),
            schedule,
            check_deadline,
        )
