"""The models of arXiv:2011.06009, each an ordinary `Model`.

Each has a classical position q and momentum p, and the terms of its energy in `model.observables`: H_C is the classical
energy, H_I that of the interaction, and "energy" the total.

The keywords are plain numbers, except where a docstring allows expressions. Each number but `dim` becomes a parameter
in `model.params`, so `with_params`, `sweep`, `fit` and `gradient=` can vary it.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from . import _core
from ._checks import as_count, as_mapping, as_number, as_positive, as_real, as_sequence
from ._errors import InputError
from ._model.channel_base import Channel
from ._model.channels import Coupling, Jump
from ._model.continuous import Monitor
from ._model.expression import ExpressionLike, as_expression
from ._model.matrix import Matrix, band_matrix
from ._model.model import Model
from ._model.oscillators import FEWEST_LEVELS
from ._model.tracing import bound

__all__ = ["continuous_stern_gerlach", "coupled_oscillators", "oscillator", "spin_flip", "stern_gerlach"]

_Truncated: TypeAlias = bool | list[int] | None

_PAIRS = [("q", "p")]
_KINETIC = "p**2/(2*m)"
_LEVEL_0, _LEVEL_1 = np.diag([1, 0]), np.diag([0, 1])
_RAISE = np.array([[0, 0], [1, 0]])


def _qubit_in_field(B: float, omega: Sequence[float], m: float, tau: float, friction: float) -> dict[str, Any]:
    """The arguments of `Model` that the qubit models share."""
    if len(as_sequence(omega, "omega")) != 2:
        raise InputError(f"omega must be two frequencies, one for each level, but is {omega!r}")
    interaction = [("B*omega0*q", _LEVEL_0), ("B*omega1*q", _LEVEL_1)]
    return {
        "pairs": _PAIRS,
        "params": {
            "B": B,
            "omega0": omega[0],
            "omega1": omega[1],
            "m": as_positive(m, "m"),
            "tau": as_positive(tau, "tau"),
            "friction": friction,
        },
        "drift": {"p": "-friction*p/m"},
        "observables": {
            "u0": _LEVEL_0,
            "u1": _LEVEL_1,
            "H_C": _KINETIC,
            "H_I": interaction,
            "energy": [(_KINETIC, None), *interaction],
        },
    }


def _jumping_qubit(operators: Sequence[Any], shared: dict[str, Any], tau0: float) -> Model:
    channels: list[Channel] = [
        Coupling(operator, h=f"B*omega{level}*q", tau="tau") for level, operator in enumerate(operators)
    ]
    if as_real(tau0, "tau0") == 0:
        return Model(**shared, classical_hamiltonian=_KINETIC, channels=channels)
    shared["params"]["tau0"] = as_positive(tau0, "tau0")
    return Model(**shared, channels=[*channels, Coupling(1, h=_KINETIC, tau="tau0")])


def stern_gerlach(
    *,
    B: float = 1,
    omega: Sequence[float] = (1, -1),
    m: float = 1,
    tau: float = 0.01,
    tau0: float = 0,
    friction: float = 0,
) -> Model:
    """A free particle whose spin is measured at the rate 1/τ. The outcome i shifts p by −B ω_i τ.

    The model has H_C = p²/2m, and for each level a `Coupling` with L = |i⟩⟨i| and h = B ω_i q. Its observables are
    the populations u0 and u1, and H_C, H_I and energy.

    Args:
        B: The gradient of the field.
        omega: The frequencies (ω₀, ω₁) of the two levels. They become the parameters omega0 and omega1.
        m: The mass.
        tau: τ, the mean time between two measurements of the spin.
        tau0: If above 0, the free motion also comes in jumps, a mean time τ₀ apart. Only then is it a parameter.
        friction: Adds −friction p/m to dp/dt.

    Example:
        >>> model, start = cq.models.stern_gerlach(B=2), cq.State([1, 0], {"q": 0, "p": 0})
        >>> result = cq.simulate(model, start, [0, 1], ntraj=1e4, seed=1)
        >>> print(f"{result.mean['p'][-1]:.1f}")
        -2.0
    """
    return _jumping_qubit([_LEVEL_0, _LEVEL_1], _qubit_in_field(B, omega, m, tau, friction), tau0)


def spin_flip(
    *,
    B: float = 1,
    omega: Sequence[float] = (1, -1),
    m: float = 1,
    tau: float = 0.01,
    tau0: float = 0,
    friction: float = 0,
) -> Model:
    """A free particle whose spin flips at the rate 1/τ. Leaving level i shifts p by −B ω_i τ.

    The keywords and the observables are those of `stern_gerlach`.

    Example:
        >>> path = cq.trajectory(cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0}), [0, 1], seed=1)
        >>> [event.after["p"] for event in path.events[:3]]
        [-0.01, 0.0, -0.01]
    """
    return _jumping_qubit([_RAISE, _RAISE.T], _qubit_in_field(B, omega, m, tau, friction), tau0)


def continuous_stern_gerlach(
    *,
    B: float = 1,
    omega: Sequence[float] = (1, -1),
    m: float = 1,
    tau: float = 0.01,
    friction: float = 0,
    efficiency: float = 1,
) -> Model:
    """`stern_gerlach` with diffusion in place of jumps: the record of a weak measurement of the spin drives p.

    The mean force on level i is −B ω_i, and coherence decays at the rate 1/τ, as in the jump model.
    Var p grows at the rate (B (ω₀ − ω₁))² τ / (8 η), for the detection `efficiency` η. At η = 1, that is the least
    diffusion which the decoherence-diffusion trade-off allows. The other keywords are those of `stern_gerlach`.

    Example:
        >>> cq.models.continuous_stern_gerlach(efficiency=0.5).channels[0].efficiency
        'efficiency'
    """
    shared = _qubit_in_field(B, omega, m, tau, friction)
    shared["params"]["efficiency"] = as_positive(efficiency, "efficiency")
    shared["drift"]["p"] += " - B*(omega0 + omega1)/2"
    spin = Monitor(
        [("1/sqrt(2*tau)", _LEVEL_0 - _LEVEL_1)], {"p": "-B*(omega0 - omega1)*sqrt(tau/(8*efficiency))"}, "efficiency"
    )
    return Model(**shared, classical_hamiltonian=_KINETIC, hamiltonian=shared["observables"]["H_I"], channels=[spin])


def _ladder(dim: int) -> tuple[Matrix, Matrix, Matrix]:
    """a, a† and a†a."""
    levels = np.arange(as_count(dim, "dim", 2, _core.MAX_DIMENSION))
    return band_matrix(np.sqrt(levels[1:]), 1), band_matrix(np.sqrt(levels[1:]), -1), band_matrix(levels, 0)


def _watched(truncated: _Truncated, dim: int, top: _Truncated) -> _Truncated:
    """An oscillator that is too short to be recognised still warns of population at its top."""
    return top if truncated is None and dim < FEWEST_LEVELS else truncated


def oscillator(
    *,
    dim: int = 256,
    B: float = 1,
    m: float = 1,
    tau: float = 0.1,
    up: float = 1,
    down: float = 1,
    truncated: _Truncated = None,
) -> Model:
    """A free particle of mass m that carries a quantum oscillator of `dim` levels.

    The jump a† has the rate up/τ and shifts p by +Bτ. The jump a has the rate down/τ and shifts p by −Bτ. There is no
    quantum Hamiltonian. The observables are n = a†a, H_C, H_I = Bq (down a†a − up aa†), and energy.
    `truncated` is as for `Model`.

    Example:
        >>> model, start = cq.models.oscillator(dim=64), cq.State(cq.ops.basis(64, 0), {"q": 0, "p": 0})
        >>> result = cq.simulate(model, start, [0, 0.1], ntraj=1e5, observables=model.observables, seed=1)
        >>> result.mean["n"].round(1)
        array([0., 1.])
    """
    lower, higher, number = _ladder(dim)
    interaction = [("B*q*(down - up)", number), ("-B*q*up", None)]
    return Model(
        pairs=_PAIRS,
        params={"B": B, "m": as_positive(m, "m"), "tau": as_positive(tau, "tau"), "up": up, "down": down},
        classical_hamiltonian=_KINETIC,
        channels=[
            Jump(lower, "down/tau", {"p": "-B*tau"}, name="down"),
            Jump(higher, "up/tau", {"p": "B*tau"}, name="up"),
        ],
        truncated=_watched(truncated, dim, True),
        observables={"n": number, "H_C": _KINETIC, "H_I": interaction, "energy": [(_KINETIC, None), *interaction]},
    )


def coupled_oscillators(
    *,
    dim: int = 48,
    omega_c: float = 1,
    omega_q: float = 1,
    omega: float = 1,
    kappa: float = 1,
    tau: float = 0.2,
    B: ExpressionLike = "0.6*q",
    up: ExpressionLike = 0.5,
    down: ExpressionLike = 1,
    friction: ExpressionLike = 0,
    hybrid_friction: ExpressionLike = 0,
    params: dict[str, float] | None = None,
    truncated: _Truncated = None,
) -> Model:
    """A classical oscillator coupled to a quantum one, which the paper proposes in its Discussion.

    The Hamiltonians are H_C = ω_c (p² + q²)/2 and H = ω_q a†a + (ω/2) B(q) (Q² + κP²), where Q and P are the
    quadratures of the quantum oscillator, which has `dim` levels. The jumps a† and a have the rate h/τ, with h = `up`
    and h = `down`. A jump moves p along dp/ds = −(ω B′/(2h) + hybrid_friction ∂H_C/∂p) for a time τ, where B′ = dB/dq.
    Between jumps, the classical friction adds −friction ∂H_C/∂p to dp/dt.

    `B`, `up`, `down`, `friction` and `hybrid_friction` may be expressions in q and the parameters. `params` declares
    any further parameters that they use. The observables are n = a†a, H_C, H_Q = ω_q a†a, H_I and energy.
    `truncated` is as for `Model`.

    Example:
        >>> model = cq.models.coupled_oscillators(dim=20, B="G*sin(q)", params={"G": 0.4})
        >>> model.dim, model.params["G"]
        (20, 0.4)
    """
    values = {"omega_c": omega_c, "omega_q": omega_q, "omega": omega, "kappa": kappa, "tau": as_positive(tau, "tau")}
    given = {"B": B, "up": up, "down": down, "friction": friction, "hybrid_friction": hybrid_friction}
    further = as_mapping(params, "params", as_number)
    if taken := sorted((values.keys() | given.keys()) & further.keys()):
        raise InputError(f"params has {taken[0]!r}, which is a keyword of this model; give it as that keyword")
    # A number becomes a parameter, so that with_params can change it.
    formulas = {name: as_expression(value, name) for name, value in given.items()}
    values |= {name: as_number(value, name) for name, value in formulas.items() if not isinstance(value, str)}  # type: ignore[misc]
    formulas = bound(formulas, (*values, *further), ("q", "p", "t"))
    text = {name: f"({value})" if isinstance(value, str) else name for name, value in formulas.items()}
    lower, higher, number = _ladder(dim)
    squeeze = np.sqrt(np.arange(1, dim - 1) * np.arange(2, dim))
    coupling = f"omega*{text['B']}/4"
    interaction = [(f"{coupling}*(1 + kappa)", band_matrix(2 * np.arange(dim) + 1, 0))]
    interaction += [(f"{coupling}*(1 - kappa)", band_matrix(squeeze, offset)) for offset in (2, -2)]
    classical, quantum = "omega_c*(p**2 + q**2)/2", [("omega_q", number)]

    def channel(operator: Matrix, name: str) -> Jump:
        force = f"where({text[name]} == 0, 0, omega*diff({text['B']}, q)/(2*{text[name]}))"
        flow = {"p": f"-({force} + {text['hybrid_friction']}*omega_c*p)"}
        return Jump(operator, f"{text[name]}/tau", flow=flow, duration="tau", name=name)

    return Model(
        pairs=_PAIRS,
        params={**values, **further},
        classical_hamiltonian=classical,
        drift={"p": f"-{text['friction']}*omega_c*p"},
        hamiltonian=quantum + interaction,
        channels=[channel(higher, "up"), channel(lower, "down")],
        # Squeezing moves in steps of two, and may skip the last level.
        truncated=_watched(truncated, dim, [-2, -1]),
        observables={
            "n": number,
            "H_C": classical,
            "H_Q": quantum,
            "H_I": interaction,
            "energy": [(classical, None), *quantum, *interaction],
        },
    )
