"""The channels that jump."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .. import _core
from .._checks import as_flag, as_instance, as_mapping, as_sequence, choice
from .._errors import InputError
from .channel_base import (
    Channel,
    Coefficients,
    Components,
    ComponentsLike,
    Places,
    as_coefficients,
    as_operators,
    compile_coefficients,
    compile_components,
    compile_operators,
)
from .expression import Expression, ExpressionLike, as_expression, as_name, compile_expression
from .operator import Operator, OperatorLike, as_operator, compile_operator
from .parser import Scope

LAWS = ("uniform", "normal", "exponential")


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
    """A jump: it fires at the rate W ⟨L†L⟩, and then ψ → Lψ/‖Lψ‖ and z → z + Δ.

    It adds W(z − Δ) L ρ(z − Δ) L† − ½ W(z) {L†L, ρ(z)} to ∂ρ/∂t. W, L and Δ are evaluated just before the jump.

    Args:
        operator: L, of shape (d, d). Its coefficients may be expressions in z, t and the parameters.
            The number 1 gives a classical jump.
        rate: W, an expression in z, t and the parameters. It must never be negative.
        shift: Δ, as `{variable: expression}`, in z, t, the parameters and the `draws`.
        flow: An alternative to `shift`, in the same form. At the jump, z follows dz/ds = `flow` in an auxiliary
            time s, while t stands still.
        duration: The range of s, an expression in z, t, the parameters and the `draws`. Required with `flow`.
        draws: `{name: distribution}`, random numbers that are drawn anew at every jump, for the shift or the flow to
            use. Choose from "uniform" on (0, 1), standard "normal", and "exponential" of mean 1.
        name: A label for this channel in error messages.

    Example:
        >>> counter = cq.Model(variables=["n"], channels=[cq.Jump(1, rate=3, shift={"n": 1})])
        >>> result = cq.simulate(counter, cq.State([1], {"n": 0}), [0, 1], ntraj=1e5, seed=1)
        >>> print(f"{result.mean['n'][-1]:.1f}")
        3.0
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
        builder.jump(self._compile(names, scope, label))

    def _compile(self, names: Places, scope: Scope, label: str) -> _core.Jump:
        return _core.Jump(
            compile_operator(self.operator, scope, f"{label}.operator"),
            compile_expression(self.rate, scope, f"{label}.rate"),
            self._compile_kick(names, scope, label),
        )


class Coupling(Channel):
    """The interaction of arXiv:2011.06009, in which the force on z comes in jumps.

    It adds h L†L to H, fires at the rate ⟨L†L⟩/τ, and then moves z along the Hamiltonian flow of h for a time τ.

    Args:
        operator: L, of shape (d, d). Its coefficients may be expressions in z, t and the parameters.
        h: A real expression in the canonical pairs. It may also use t and the parameters.
        tau: τ, an expression in z, t and the parameters. A small τ gives fast decoherence and little diffusion.
        name: A label for this channel in error messages.

    Example:
        >>> model = cq.Model(pairs=[("q", "p")], channels=[cq.Coupling(1, h="2*q", tau=0.1)])
        >>> result = cq.simulate(model, cq.State([1], {"q": 0, "p": 0}), [0, 1], ntraj=1e5, seed=1)
        >>> print(f"{result.mean['p'][-1]:.1f}")  # the mean force is -dh/dq
        -2.0
    """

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
    """Jumps with a matrix of rates: Σ W[a][b] L_a ρ L_b†, and the anticommutator term that conserves the trace.

    Args:
        operators: The n operators L_a. Their coefficients may be expressions in z, t and the parameters.
        rates: W, an n × n matrix of expressions in z, t and the parameters. It must be Hermitian and positive
            semidefinite.

    The other arguments are those of `Jump`. The same shift or flow applies to all the operators.

    Example:
        >>> atoms = [cq.ops.on_site(cq.ops.sigma_minus, site, 2) for site in (0, 1)]
        >>> model = cq.Model(channels=[cq.CorrelatedJumps(atoms, [[1, 1], [1, 1]])])
        >>> cq.trajectory(model, cq.State([0, 1, -1, 0]), [0, 100], seed=1).events  # the singlet is dark
        []
    """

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
        self._set(operators=as_operators(operators), rates=as_coefficients(rates, "rates"))
        self._set_kick(shift, flow, duration, draws)
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.correlated_jumps(
            compile_operators(self.operators, scope, label),
            compile_coefficients(self.rates, scope, f"{label}.rates"),
            self._compile_kick(names, scope, label),
        )


class Trigger(Channel):
    """Acts whenever a condition changes from false to true, and at the start if the condition already holds.

    Args:
        when: The condition, such as `"t >= 1"` or `"q < 0"`. It may use z, t and the parameters.
        jumps: One of these jumps fires at once, with the probability W ⟨L†L⟩, so Σ W L†L must be 1. A single `Jump`
            needs no list.
        stop: If True, the trajectory stops there: z and ψ keep their values at all later times.
        name: A label for this channel in error messages.

    Example:
        >>> floor = cq.Trigger("q < 0", cq.Jump(1, shift={"p": "-2*p"}))
        >>> ball = cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2 + q", channels=[floor])
        >>> path = cq.trajectory(ball, cq.State([1], {"q": 0.5, "p": 0}), [0, 4], seed=1)
        >>> [round(event.time, 6) for event in path.events]
        [1.0, 3.0]
    """

    when: Expression
    jumps: tuple[Jump, ...]
    stop: bool

    def __init__(
        self, when: ExpressionLike, jumps: Jump | Sequence[Jump] = (), *, stop: bool = False, name: str | None = None
    ) -> None:
        given = (jumps,) if isinstance(jumps, Channel) or hasattr(jumps, "shape") else as_sequence(jumps, "jumps")
        self._set(
            when=as_expression(when, "when"),
            jumps=tuple(as_instance(jump, Jump, f"jumps[{index}]") for index, jump in enumerate(given)),
            stop=as_flag(stop, "stop"),
        )
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        jumps = [jump._compile(names, scope, f"{label}.jumps[{index}]") for index, jump in enumerate(self.jumps)]
        builder.trigger(compile_expression(self.when, scope, f"{label}.when"), jumps, self.stop)
