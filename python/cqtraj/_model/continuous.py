"""The channels that act continuously."""

from .. import _core
from .channel_base import Channel, Coefficients, Components, as_coefficients, as_components, as_operators, as_variables
from .expression import Expression, as_expression
from .operator import Operator, as_operator, as_operator_or_zero
from .parser import Scope
from .value import Argument, argument, declarative


@declarative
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

    operator: Argument[Operator] = argument(as_operator)
    gain: Argument[Components] = argument(as_components, default=None)
    efficiency: Argument[Expression] = argument(as_expression, default=1)
    feedback: Argument[Operator] = argument(as_operator_or_zero, default=None, kw_only=True)
    _builder_method = "monitor"


@declarative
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

    operator: Argument[Operator] = argument(as_operator)
    gain_i: Argument[Components] = argument(as_components, default=None)
    gain_q: Argument[Components] = argument(as_components, default=None)
    efficiency: Argument[Expression] = argument(as_expression, default=1)
    _builder_method = "heterodyne"


@declarative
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

    gain: Argument[Components] = argument(as_components)

    def _add_to(self, builder: _core.ModelBuilder, scope: Scope, label: str) -> None:
        Monitor(0, self.gain)._add_to(builder, scope, label)


@declarative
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

    operators: Argument[tuple[Operator, ...]] = argument(as_operators)
    variables: Argument[tuple[str, ...]] = argument(as_variables)
    D0: Argument[Coefficients] = argument(as_coefficients)
    D1: Argument[Coefficients] = argument(as_coefficients)
    D2: Argument[Coefficients] = argument(as_coefficients)
    _builder_method = "diffusion"


@declarative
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

    h: Argument[Operator] = argument(as_operator)
    noise: Argument[Components] = argument(as_components, default=None)
    efficiency: Argument[Expression] = argument(as_expression, default=1)
    _builder_method = "back_reaction"


@declarative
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

    h: Argument[Operator] = argument(as_operator)
    _builder_method = "mean_field"
