"""The channels that act continuously."""

from collections.abc import Sequence
from typing import Any

from .. import _core
from .._checks import as_mapping, as_sequence, as_text, choice
from .._errors import InputError
from .channels import (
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
    """A weak measurement of c, whose record drives z: dz = G dy, with dy = √η ⟨c + c†⟩ dt + dW (Itô).

    It adds cρc† − ½{c†c, ρ} − ∂_i[G_i √η (cρ + ρc†)] + ½ ∂_i∂_j[G_i G_j ρ] to the master equation.
    With a Hermitian `feedback` F, the record also adds F dy/dt to the Hamiltonian, just after the measurement.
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
    """Adds h(z) to the Hamiltonian, with its force on z and the noise and collapse that must come with that.

    The force on a variable is F = ∂h/∂p for a position, and −∂h/∂q for a momentum. Each gets a monitor of F / (2σ√η)
    with the gain σ, so that dz = ⟨F⟩ dt + σ dW. η = 1 has the least decoherence that this noise allows.

    Parameters
    ----------
    h : a Hermitian operator.
    noise : `{variable: σ}`. Every variable that feels a force needs some.
    efficiency : η.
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
    """Adds h(z) to the Hamiltonian, and the expectation of its force to the drift, with no noise and no collapse.

    This is the semiclassical theory. It is not linear in ρ, so its answer depends on how a mixed state is split into kets.
    """

    h: Operator

    def __init__(self, h: OperatorLike, *, name: str | None = None) -> None:
        self._set(h=as_operator(h, "h"))
        self._set_name(name)

    def _add_to(self, builder: _core.ModelBuilder, names: Places, scope: Scope, label: str) -> None:
        builder.mean_field(compile_operator(self.h, scope, f"{label}.h"))
