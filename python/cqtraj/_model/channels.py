"""The ways in which the quantum system and the classical variables act on each other."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from .. import _core
from .._checks import as_mapping, as_sequence, as_text, choice
from .._errors import InputError
from .expression import Expression, ExpressionLike, as_expression, as_name, compile_expression, is_sympy
from .matrix import written_out
from .operator import Operator, OperatorLike, as_operator, compile_operator, rank
from .parser import Scope
from .value import Value

LAWS = ("uniform", "normal", "exponential")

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


def _as_coefficients(value: Any, label: str) -> Coefficients:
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


def _compile_coefficients(matrix: Coefficients, scope: Scope, label: str) -> list[list[_core.Expr]]:
    return [
        [compile_expression(entry, scope, f"{label}[{a}][{b}]") for b, entry in enumerate(row)]
        for a, row in enumerate(matrix)
    ]


def _as_operators(value: object) -> tuple[Operator, ...]:
    return tuple(as_operator(item, f"operators[{index}]") for index, item in enumerate(as_sequence(value, "operators")))


def _compile_operators(operators: Sequence[Operator], scope: Scope, label: str) -> list[list[_core.Term]]:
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


class _Kicking(Channel):
    shift: Components
    flow: Components
    duration: Expression | None
    draws: Mapping[str, str]

    def _set_kick(self, shift: ComponentsLike, flow: ComponentsLike, duration: ExpressionLike, draws: object) -> None:
        self._set(
            shift=as_mapping(shift, "shift", as_expression),
            flow=as_mapping(flow, "flow", as_expression),
            duration=None if duration is None else as_expression(duration, "duration"),
            draws=as_mapping(draws, "draws", lambda law, label: choice(law, LAWS, label, "distribution")),
        )

    def _compile_kick(self, names: Places, scope: Scope, label: str) -> _core.Kick:
        # Sorted, so that the order in which the draws were written does not change a trajectory.
        draws = sorted(as_name(name, f"{label}.draws") for name in self.draws)
        if taken := [name for name in draws if name in scope.values or name in scope.tables]:
            raise InputError(f"{label}.draws: the name {taken[0]!r} is declared twice")
        own = {name: _core.Expr.draw(i) for i, name in enumerate(draws)}
        scope = replace(scope, values=ChainMap(own, scope.values))  # type: ignore[arg-type]
        return _core.Kick(
            compile_components(self.shift, names, scope, f"{label}.shift"),
            compile_components(self.flow, names, scope, f"{label}.flow"),
            None if self.duration is None else compile_expression(self.duration, scope, f"{label}.duration"),
            [LAWS.index(self.draws[name]) for name in draws],
        )


class Jump(_Kicking):
    """Fires at the rate W ⟨L†L⟩. Then ψ → Lψ, normalised, and z moves.

    z moves by `shift`, or along dz/ds = `flow` for a time `duration`. These may use the random numbers that
    `draws` names, fresh at every jump: "uniform" on (0, 1), standard "normal", or "exponential" of mean 1.
    Everything is evaluated at the point before the jump.
    """

    operator: Operator
    rate: Expression

    def __init__(
        self,
        operator: OperatorLike,
        rate: ExpressionLike = 1,
        shift: ComponentsLike = None,
        *,
        flow: ComponentsLike = None,
        duration: ExpressionLike = None,
        draws: Mapping[Any, str] | None = None,
        name: str | None = None,
    ) -> None:
        self._set(operator=as_operator(operator, "operator"), rate=as_expression(rate, "rate"))
        self._set_kick(shift, flow, duration, draws)
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.jump(
            compile_operator(self.operator, scope, f"{label}.operator"),
            compile_expression(self.rate, scope, f"{label}.rate"),
            self._compile_kick(names, scope, label),
        )


class Coupling(Channel):
    """Adds h L†L to the Hamiltonian, fires at the rate ⟨L†L⟩/τ, and moves z along the flow of h for a time τ."""

    operator: Operator
    h: Expression
    tau: Expression

    def __init__(
        self, operator: OperatorLike, h: ExpressionLike, tau: ExpressionLike, *, name: str | None = None
    ) -> None:
        self._set(operator=as_operator(operator, "operator"), h=as_expression(h, "h"), tau=as_expression(tau, "tau"))
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.coupling(
            compile_operator(self.operator, scope, f"{label}.operator"),
            compile_expression(self.h, scope, f"{label}.h"),
            compile_expression(self.tau, scope, f"{label}.tau"),
        )


class CorrelatedJumps(_Kicking):
    """Σ W[a][b] L_a ρ L_b†, with W = `rates` Hermitian and positive semidefinite. z moves as in `Jump`."""

    operators: tuple[Operator, ...]
    rates: Coefficients

    def __init__(
        self,
        operators: Sequence[OperatorLike],
        rates: Any,
        shift: ComponentsLike = None,
        *,
        flow: ComponentsLike = None,
        duration: ExpressionLike = None,
        draws: Mapping[Any, str] | None = None,
        name: str | None = None,
    ) -> None:
        self._set(operators=_as_operators(operators), rates=_as_coefficients(rates, "rates"))
        self._set_kick(shift, flow, duration, draws)
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.correlated_jumps(
            _compile_operators(self.operators, scope, label),
            _compile_coefficients(self.rates, scope, f"{label}.rates"),
            self._compile_kick(names, scope, label),
        )


class Monitor(Channel):
    """A weak measurement of c, whose record drives z: dz = G dy, with dy = √η ⟨c + c†⟩ dt + dW (Itô).

    It adds cρc† − ½{c†c, ρ} − ∂_i[G_i √η (cρ + ρc†)] + ½ ∂_i∂_j[G_i G_j ρ] to the master equation.
    """

    operator: Operator
    gain: Components
    efficiency: Expression

    def __init__(
        self,
        operator: OperatorLike,
        gain: ComponentsLike = None,
        efficiency: ExpressionLike = 1,
        *,
        name: str | None = None,
    ) -> None:
        self._set(
            operator=as_operator(operator, "operator"),
            gain=as_mapping(gain, "gain", as_expression),
            efficiency=as_expression(efficiency, "efficiency"),
        )
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.monitor(
            compile_operator(self.operator, scope, f"{label}.operator"),
            compile_components(self.gain, names, scope, f"{label}.gain"),
            compile_expression(self.efficiency, scope, f"{label}.efficiency"),
        )


class Noise(Channel):
    """Plain classical noise: dz = G dW (Itô), with one Wiener process for all the variables in `gain`."""

    gain: Components

    def __init__(self, gain: ComponentsLike, *, name: str | None = None) -> None:
        self._set(gain=as_mapping(gain, "gain", as_expression))
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        Monitor(0, self.gain)._add_to(builder, names, scope, label)


class Diffusion(Channel):
    """Monitors and noise from the decoherence D0, back-reaction D1 and diffusion D2. The convention is

        ∂ρ/∂t ∋ D0[a][b] (L_a ρ L_b† − ½{L_b† L_a, ρ}) − ∂_i (D1[i][a] L_a ρ + h.c.) + ∂_i∂_j (D2[i][j] ρ),

    where a and b run over `operators`, and i and j over `variables`. Entries are expressions, and a single one
    stands for a 1 × 1 matrix. Coefficients that break the trade-off 2 D2 ⪰ D1 D0⁻¹ D1† are refused.
    """

    operators: tuple[Operator, ...]
    variables: tuple[str, ...]
    D0: Coefficients
    D1: Coefficients
    D2: Coefficients

    def __init__(
        self,
        operators: Sequence[OperatorLike],
        variables: Sequence[str],
        D0: Any,
        D1: Any,
        D2: Any,
        *,
        name: str | None = None,
    ) -> None:
        self._set(
            operators=_as_operators(operators),
            variables=tuple(as_text(item, "variables") for item in as_sequence(variables, "variables")),
            D0=_as_coefficients(D0, "D0"),
            D1=_as_coefficients(D1, "D1"),
            D2=_as_coefficients(D2, "D2"),
        )
        if len(set(self.variables)) < len(self.variables):
            raise InputError("variables has a name twice")
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.diffusion(
            _compile_operators(self.operators, scope, label),
            [names[choice(name, names, f"{label}.variables", "variable")] for name in self.variables],
            *(_compile_coefficients(getattr(self, key), scope, f"{label}.{key}") for key in ("D0", "D1", "D2")),
        )
