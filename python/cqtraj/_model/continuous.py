"""The channels that act continuously."""

from collections.abc import Sequence
from typing import Any

from .. import _core
from .._checks import as_mapping, as_sequence, as_text, choice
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
from .expression import Expression, ExpressionLike, as_expression, compile_expression
from .operator import Operator, OperatorLike, as_operator, compile_operator
from .parser import Scope


class Monitor(Channel):
    """A weak measurement of c, whose record y drives z: dz = G dy, with dy = √η ⟨c + c†⟩ dt + dW (Itô).

    It adds cρc† − ½{c†c, ρ} − ∂_i[G_i √η (cρ + ρc†)] + ½ ∂_i∂_j[G_i G_j ρ] to ∂ρ/∂t.

    Args:
        operator: c, of shape (d, d). Its coefficients may be expressions in z, t and the parameters.
        gain: G, as `{variable: expression}`, in z, t and the parameters.
        efficiency: η, from 0 to 1. It may be an expression in the parameters, but not in z or t.
        feedback: A Hermitian operator F. The record then adds F dy/dt to H, just after the measurement.
            The coefficients of F may be expressions in z, t and the parameters.
        name: A label for this channel in error messages.

    Example:
        >>> model = cq.Model(variables=["y"], channels=[cq.Monitor(0.5 * cq.ops.sigma_z, gain={"y": 1})])
        >>> result = cq.simulate(model, cq.State([1, 0], {"y": 0}), [0, 2], ntraj=1e5, seed=1)
        >>> print(f"{result.mean['y'][-1]:.1f}")
        2.0
    """

    operator: Operator
    gain: Components
    efficiency: Expression
    feedback: Operator

    def __init__(
        self,
        operator: OperatorLike,
        gain: ComponentsLike = None,
        efficiency: ExpressionLike = 1,
        *,
        feedback: OperatorLike = None,
        name: str | None = None,
    ) -> None:
        self._set(
            operator=as_operator(operator, "operator"),
            gain=as_mapping(gain, "gain", as_expression),
            efficiency=as_expression(efficiency, "efficiency"),
            feedback=as_operator(() if feedback is None else feedback, "feedback"),
        )
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.monitor(
            compile_operator(self.operator, scope, f"{label}.operator"),
            compile_components(self.gain, names, scope, f"{label}.gain"),
            compile_expression(self.efficiency, scope, f"{label}.efficiency"),
            compile_operator(self.feedback, scope, f"{label}.feedback"),
        )


class Heterodyne(Channel):
    """Heterodyne detection of c, with two records: dI = √(2η) Re⟨c⟩ dt + dW₁ and dQ = √(2η) Im⟨c⟩ dt + dW₂ (Itô).

    It equals two `Monitor` channels, of c/√2 and of −ic/√2, which together add cρc† − ½{c†c, ρ} to ∂ρ/∂t.

    Args:
        operator: c, of shape (d, d). Its coefficients may be expressions in z, t and the parameters.
        gain_i: `{variable: expression}`, in z, t and the parameters. Each variable moves by its gain times dI.
        gain_q: The same as `gain_i`, for dQ.
        efficiency: η, from 0 to 1. It may be an expression in the parameters, but not in z or t.
        name: A label for this channel in error messages.

    Example:
        >>> detector = cq.Heterodyne(cq.ops.destroy(12), gain_i={"I": 1}, gain_q={"Q": 1})
        >>> cavity = cq.Model(variables=["I", "Q"], channels=[detector])
        >>> start = cq.State(cq.ops.coherent(12, 1j), {"I": 0, "Q": 0})
        >>> result = cq.simulate(cavity, start, [0, 2], ntraj=2e4, seed=1)
        >>> print(f"{result.mean['Q'][-1]:.1f}")  # 2√2 (1 − exp(−t/2))
        1.8
    """

    operator: Operator
    gain_i: Components
    gain_q: Components
    efficiency: Expression

    def __init__(
        self,
        operator: OperatorLike,
        gain_i: ComponentsLike = None,
        gain_q: ComponentsLike = None,
        efficiency: ExpressionLike = 1,
        *,
        name: str | None = None,
    ) -> None:
        self._set(
            operator=as_operator(operator, "operator"),
            gain_i=as_mapping(gain_i, "gain_i", as_expression),
            gain_q=as_mapping(gain_q, "gain_q", as_expression),
            efficiency=as_expression(efficiency, "efficiency"),
        )
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.heterodyne(
            compile_operator(self.operator, scope, f"{label}.operator"),
            compile_components(self.gain_i, names, scope, f"{label}.gain_i"),
            compile_components(self.gain_q, names, scope, f"{label}.gain_q"),
            compile_expression(self.efficiency, scope, f"{label}.efficiency"),
        )


class Noise(Channel):
    """Classical noise: dz = G dW (Itô), which adds ½ ∂_i∂_j[G_i G_j ρ] to ∂ρ/∂t.

    Args:
        gain: G, as `{variable: expression}`, in z, t and the parameters. These variables share one Wiener process.
        name: A label for this channel in error messages.

    Example:
        >>> walk = cq.Model(variables=["x"], channels=[cq.Noise({"x": 0.5})])
        >>> result = cq.simulate(walk, cq.State([1], {"x": 0}), [0, 4], ntraj=1e5, seed=1)
        >>> print(f"{result.var['x'][-1]:.1f}")
        1.0
    """

    gain: Components

    def __init__(self, gain: ComponentsLike, *, name: str | None = None) -> None:
        self._set(gain=as_mapping(gain, "gain", as_expression))
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        Monitor(0, self.gain)._add_to(builder, names, scope, label)


class Diffusion(Channel):
    """Continuous measurement and noise, given by the decoherence D0, the back-reaction D1 and the diffusion D2.

    It adds D0[a][b] (L_a ρ L_b† − ½{L_b† L_a, ρ}) − ∂_i (D1[i][a] L_a ρ + h.c.) + ∂_i∂_j (D2[i][j] ρ) to ∂ρ/∂t.
    Coefficients that violate the decoherence-diffusion trade-off 2 D2 ⪰ D1 D0⁻¹ D1† are refused.
    A single expression is a 1 × 1 matrix.

    Args:
        operators: The n operators L_a. Their coefficients may be expressions in z, t and the parameters.
        variables: The names of the m variables z_i.
        D0: An n × n matrix of expressions in z, t and the parameters.
        D1: An m × n matrix of expressions in z, t and the parameters.
        D2: An m × m matrix of expressions in z, t and the parameters.
        name: A label for this channel in error messages.

    Example:
        >>> channel = cq.Diffusion([cq.ops.sigma_z], ["p"], D0=1, D1=0.5, D2=0.5)
        >>> model = cq.Model(variables=["p"], channels=[channel])
        >>> result = cq.simulate(model, cq.State([1, 0], {"p": 0}), [0, 1], ntraj=1e5, seed=1)
        >>> print(f"{result.mean['p'][-1]:.1f} {result.var['p'][-1]:.1f}")  # 2 D1 t and 2 D2 t
        1.0 1.0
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
            operators=as_operators(operators),
            variables=tuple(as_text(item, "variables") for item in as_sequence(variables, "variables")),
            D0=as_coefficients(D0, "D0"),
            D1=as_coefficients(D1, "D1"),
            D2=as_coefficients(D2, "D2"),
        )
        if len(set(self.variables)) < len(self.variables):
            raise InputError("variables has a name twice")
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.diffusion(
            compile_operators(self.operators, scope, label),
            [names[choice(name, names, f"{label}.variables", "variable")] for name in self.variables],
            *(compile_coefficients(getattr(self, key), scope, f"{label}.{key}") for key in ("D0", "D1", "D2")),
        )


class BackReaction(Channel):
    """Adds h(z) to H, with its force on z, and the noise and collapse that must come with that force.

    The force is F = ∂h/∂p on a position, and −∂h/∂q on a momentum. Each variable gets a `Monitor` of F/(2σ√η) with the
    gain σ, so that dz = ⟨F⟩ dt + σ dW.

    A force that is a sum over two systems is measured jointly, which can entangle them. For the same force without
    entanglement, give each system a `BackReaction` of its own.

    Args:
        h: A Hermitian operator, of shape (d, d). Its coefficients may be expressions in z, t and the parameters.
        noise: `{variable: σ}`, where σ is an expression in z, t and the parameters. Every variable that feels a
            force needs a nonzero σ.
        efficiency: η, above 0 and at most 1. It may be an expression in the parameters, but not in z or t.
            At η = 1, the decoherence is the least that this noise allows.
        name: A label for this channel in error messages.

    Example:
        >>> model = cq.Model(pairs=[("q", "p")], channels=[cq.BackReaction([("q", cq.ops.sigma_z)], noise={"p": 0.1})])
        >>> result = cq.simulate(model, cq.State([1, 1], {"q": 0, "p": 0}), [0, 1], ntraj=1e4, seed=1)
        >>> print(f"{result.var['p'][-1]:.1f}")  # half go each way
        1.0
    """

    h: Operator
    noise: Components
    efficiency: Expression

    def __init__(
        self, h: OperatorLike, noise: ComponentsLike = None, efficiency: ExpressionLike = 1, *, name: str | None = None
    ) -> None:
        self._set(
            h=as_operator(h, "h"),
            noise=as_mapping(noise, "noise", as_expression),
            efficiency=as_expression(efficiency, "efficiency"),
        )
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.back_reaction(
            compile_operator(self.h, scope, f"{label}.h"),
            compile_components(self.noise, names, scope, f"{label}.noise"),
            compile_expression(self.efficiency, scope, f"{label}.efficiency"),
        )


class MeanField(Channel):
    """Adds h(z) to H, and the expectation of its force to the drift: dz = ⟨F⟩ dt, with no noise and no collapse.

    This is the semiclassical theory. It is not linear in ρ, so its answer depends on how a mixed state is decomposed
    into kets. The mean force of light also lacks the shot noise of absorption, so laser cooling comes out too cold.

    Args:
        h: A Hermitian operator, of shape (d, d). Its coefficients may be expressions in z, t and the parameters.
        name: A label for this channel in error messages.

    Example:
        >>> model = cq.Model(pairs=[("q", "p")], channels=[cq.MeanField([("q", cq.ops.sigma_z)])])
        >>> path = cq.trajectory(model, cq.State([2, 1], {"q": 0, "p": 0}), [0, 1], seed=1)
        >>> print(f"{path.z['p'][-1]:.4f}")
        -0.6000
    """

    h: Operator

    def __init__(self, h: OperatorLike, *, name: str | None = None) -> None:
        self._set(h=as_operator(h, "h"))
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.mean_field(compile_operator(self.h, scope, f"{label}.h"))
