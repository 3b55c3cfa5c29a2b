"""The channels that jump."""

from collections import ChainMap
from collections.abc import Mapping

from .. import _core
from .._checks import as_flag, choice
from .._errors import InputError
from .channel_base import Channel, Coefficients, Components, as_coefficients, as_components, as_operators
from .expression import Expression, as_expression, as_name, compile_expression
from .operator import Operator, as_operator
from .parser import Scope
from .value import Argument, argument, declarative, instance_of, list_of, mapping_of, optional

#: The distributions of a kick's draws, in the order of the core's enum.
LAWS = ("uniform", "normal", "exponential")


@declarative
class _Kicking(Channel):
    """A channel whose jumps move z. Each subclass also declares a `shift`, among its positional arguments."""

    flow: Argument[Components] = argument(as_components, default=None, kw_only=True)
    duration: Argument[Expression | None] = argument(optional(as_expression), default=None, kw_only=True)
    draws: Argument[Mapping[str, str]] = argument(
        mapping_of(lambda law, label: choice(law, LAWS, label, "distribution")), default=None, kw_only=True
    )

    def _compile_kick(self, scope: Scope, label: str) -> _core.Kick:
        # Sorted, so that the order in which the draws were written does not change a trajectory.
        draws = sorted(as_name(name, f"{label}.draws") for name in self.draws)
        if taken := [name for name in draws if name in scope.values or name in scope.tables]:
            raise InputError(f"{label}.draws: the name {taken[0]!r} is declared twice")
        own = {name: _core.Expr.draw(i) for i, name in enumerate(draws)}
        scope = scope._replace(values=ChainMap(own, scope.values))  # type: ignore[arg-type]
        return _core.Kick(
            self._compile_argument("shift", scope, label),
            self._compile_argument("flow", scope, label),
            None if self.duration is None else compile_expression(self.duration, scope, f"{label}.duration"),
            [LAWS.index(self.draws[name]) for name in draws],
        )


@declarative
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

    operator: Argument[Operator] = argument(as_operator)
    rate: Argument[Expression] = argument(as_expression, default=1)
    shift: Argument[Components] = argument(as_components, default=None)

    def _add_to(self, builder: _core.ModelBuilder, scope: Scope, label: str) -> None:
        builder.jump(self._compile(scope, label))

    def _compile(self, scope: Scope, label: str) -> _core.Jump:
        operator, rate = (self._compile_argument(name, scope, label) for name in ("operator", "rate"))
        return _core.Jump(operator, rate, self._compile_kick(scope, label))


@declarative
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

    operator: Argument[Operator] = argument(as_operator)
    h: Argument[Expression] = argument(as_expression)
    tau: Argument[Expression] = argument(as_expression)
    _builder_method = "coupling"


@declarative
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

    operators: Argument[tuple[Operator, ...]] = argument(as_operators)
    rates: Argument[Coefficients] = argument(as_coefficients)
    shift: Argument[Components] = argument(as_components, default=None)

    def _add_to(self, builder: _core.ModelBuilder, scope: Scope, label: str) -> None:
        operators, rates = (self._compile_argument(name, scope, label) for name in ("operators", "rates"))
        builder.correlated_jumps(operators, rates, self._compile_kick(scope, label))


def _as_jumps(value: object, label: str) -> tuple[Jump, ...]:
    is_single = isinstance(value, Channel) or hasattr(value, "shape")
    return list_of(instance_of(Jump))([value] if is_single else value, label)


@declarative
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

    when: Argument[Expression] = argument(as_expression)
    jumps: Argument[tuple[Jump, ...]] = argument(_as_jumps, default=())
    stop: Argument[bool] = argument(as_flag, default=False, kw_only=True)

    def _add_to(self, builder: _core.ModelBuilder, scope: Scope, label: str) -> None:
        jumps = [jump._compile(scope, f"{label}.jumps[{index}]") for index, jump in enumerate(self.jumps)]
        builder.trigger(self._compile_argument("when", scope, label), jumps, self.stop)
