"""Exact results for the models in `cqtraj.models`, from arXiv:2011.06009 with its misprints corrected.

The keywords have the names and the defaults of the models' keywords, and are plain numbers, not expressions. Where
`omega` is a single number, it is the frequency of one level. Every run starts at q = p = 0, at the time t = 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, stats

from ._checks import Reals, as_count, as_positive, as_real
from ._errors import InputError

__all__ = [
    "Lattice",
    "coupled_force",
    "coupled_occupation",
    "coupled_temperature",
    "euler_stern_gerlach",
    "oscillator_diagonal",
    "oscillator_momentum",
    "oscillator_occupation",
    "oscillator_toeplitz",
    "spin_flip",
    "spin_flip_lattice",
    "stern_gerlach",
    "stern_gerlach_coherence",
    "stern_gerlach_lattice",
    "stern_gerlach_momentum",
    "stern_gerlach_rates",
    "stochastic_flow",
]

#: The Poisson sums leave out less than this probability.
_TAIL = 1e-13
#: As in `models.oscillator`.
_LEVELS = 256
#: The tail that is cut off is up to a hundred levels wide. With this population in the top level, it holds about 10⁻⁴.
_MOST_AT_TOP = 1e-6


class Lattice(NamedTuple):
    """A discrete distribution in phase space: `weight[i, j]` is the probability of `(q[i], p[j])`.

    Example:
        >>> lattice = cq.analytic.stern_gerlach_lattice(0.02, tau0=0.01)
        >>> lattice.weight.shape == (len(lattice.q), len(lattice.p))
        True
    """

    q: Reals
    p: Reals
    weight: Reals


def _times(t: ArrayLike) -> Reals:
    times = np.asarray(t, dtype=float)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("t must be finite and not negative")
    return times


def _poisson(t: float, tau: float) -> Reals:
    """The probabilities of 0, 1, 2, ... jumps."""
    mean = float(_times(t)) / as_positive(tau, "tau")
    return np.asarray(stats.poisson.pmf(np.arange(stats.poisson.isf(_TAIL, mean) + 2 if mean else 1), mean))


def stern_gerlach(
    t: ArrayLike, *, B: float = 1, omega: float = 1, m: float = 1, tau: float = 0.01, tau0: float = 0
) -> dict[str, Reals]:
    """The moments of `models.stern_gerlach`, for a spin that starts in the level of frequency `omega`.

    The keys are q, p, var_q, var_p, H_C, H_I and energy, and each value has the shape of t. For example, ⟨p⟩ = −Ft and
    Var p = F²τt, with the force F = Bω.

    Example:
        >>> cq.analytic.stern_gerlach([1, 2])["var_p"]
        array([0.01, 0.02])
    """
    t, force = _times(t), B * omega
    moments = {
        "q": -force * t**2 / (2 * m),
        "p": -force * t,
        "var_q": (force * t / m) ** 2 * ((tau + tau0) * t + 1.5 * tau * tau0) / 3,
        "var_p": force**2 * tau * t,
    }
    energies = {"H_C": (moments["var_p"] + moments["p"] ** 2) / (2 * m), "H_I": force * moments["q"]}
    return moments | energies | {"energy": force**2 * tau * t / (2 * m)}


def stern_gerlach_rates(
    *, B: float = 1, omega: float = 1, m: float = 1, tau: float = 0.01, friction: float = 0
) -> dict[str, float]:
    """Three constants of `models.stern_gerlach`, in the level of frequency `omega` and with the force F = Bω.

    "decoherence" is the rate 1/τ, and "diffusion" is the coefficient F²τ/2 of ∂²ρ/∂p². "beta" is the inverse
    temperature m/Var p = 2 friction/(F²τ) of the stationary state.

    Example:
        >>> cq.analytic.stern_gerlach_rates(friction=1)
        {'decoherence': 100.0, 'diffusion': 0.005, 'beta': 200.0}
    """
    diffusion = (B * omega) ** 2 * tau / 2
    return {"decoherence": 1 / tau, "diffusion": diffusion, "beta": friction / diffusion if diffusion else math.inf}


def stern_gerlach_momentum(t: float, *, B: float = 1, omega: float = 1, tau: float = 0.01) -> tuple[Reals, Reals]:
    """The momenta after 0, 1, 2, ... jumps in one level of `models.stern_gerlach`, and their probabilities.

    After n jumps p = −Bωτn, and n has a Poisson distribution of mean t/τ. t is a single time.

    Example:
        >>> p, weights = cq.analytic.stern_gerlach_momentum(0.05)
        >>> print(f"{weights @ p:.4f}")
        -0.0500
    """
    weights = _poisson(t, tau)
    return -B * omega * tau * np.arange(len(weights), dtype=float), weights


def stern_gerlach_coherence(
    q: ArrayLike,
    p: ArrayLike,
    t: ArrayLike,
    initial: Callable[[Reals, Reals], ArrayLike],
    *,
    B: float = 1,
    omega: Sequence[float] = (1, -1),
    m: float = 1,
    tau: float = 0.01,
) -> NDArray[np.complex128]:
    """The coherence ⟨0|ρ(q, p, t)|1⟩ of `stern_gerlach` and `spin_flip`, given its value `initial(q, p)` at t = 0.

    It is initial(q − pt/m, p) exp(−iB(ω₀ − ω₁)(q − pt/2m)t − t/τ). q, p and t may be arrays that broadcast together.

    Example:
        >>> print(f"{abs(cq.analytic.stern_gerlach_coherence(0, 0, 0.01, lambda q, p: 1)):.4f}")
        0.3679
    """
    q, p, t = np.asarray(q, dtype=float), np.asarray(p, dtype=float), _times(t)
    phase = B * (omega[0] - omega[1]) * (q - p * t / (2 * m)) * t
    return np.asarray(np.asarray(initial(q - p * t / m, p)) * np.exp(-1j * phase - t / tau))


def euler_stern_gerlach(
    steps: ArrayLike, dt: float, *, B: float = 1, omega: float = 1, m: float = 1, tau: float = 0.01
) -> dict[str, Reals]:
    """The moments q, p and var_p that `Euler(dt)` gives after some `steps`, in one level of `stern_gerlach`.

    They include the error of the time step. For example, Var p = (Bω)²τt (1 − dt/τ).

    Example:
        >>> cq.analytic.euler_stern_gerlach([200], dt=0.005)["var_p"]  # half of the true value
        array([0.005])
    """
    count, force, chance = _times(steps), B * omega, dt / tau
    return {
        "q": -(1 - chance) * force * dt**2 * count * (count - 1) / (2 * m),
        "p": -force * count * dt,
        "var_p": force**2 * tau * count * dt * (1 - chance),
    }


def stochastic_flow(t: float, tau0: float) -> tuple[Reals, Reals]:
    """The times and the weights that describe a classical flow which comes in jumps, a mean time τ₀ apart.

    After n jumps, z is where the smooth flow would be at the time nτ₀. So the state at the time t is a mixture of the
    smooth flow's states at these times, with Poisson weights.

    Example:
        >>> times, weights = cq.analytic.stochastic_flow(1, tau0=0.1)
        >>> print(f"{weights @ times:.4f}")
        1.0000
    """
    weights = _poisson(t, tau0)
    return tau0 * np.arange(len(weights), dtype=float), weights


def _poisson_sum(t: float, tau: float, tau0: float, speed_after: Callable[[NDArray[Any]], NDArray[Any]]) -> Reals:
    """The probabilities of [lattice site, number of kicks], summed over every order of drifts and kicks."""
    kicks, drifts = len(_poisson(t, tau)), len(_poisson(t, as_positive(tau0, "tau0")))
    speeds, kick_share = speed_after(np.arange(kicks)), tau0 / (tau + tau0)
    shape, jumps = (int(speeds.max()) * drifts + 1, kicks), _poisson(t, tau * kick_share)
    if math.prod(shape) * len(jumps) > 2e9:
        raise InputError(
            f"the lattice has {math.prod(shape)} points and takes {len(jumps)} jumps, which is too large to sum"
        )
    after, total = np.zeros(shape), np.zeros(shape)
    after[0, 0] = 1
    for chance in jumps:
        total += chance * after
        before, after = after, np.zeros(shape)
        after[:, 1:] = kick_share * before[:, :-1]
        for count, speed in enumerate(speeds):
            after[speed:, count] += (1 - kick_share) * before[: shape[0] - speed, count]
    return total


def stern_gerlach_lattice(
    t: float, *, tau0: float, B: float = 1, omega: float = 1, m: float = 1, tau: float = 0.01
) -> Lattice:
    """The phase-space distribution of `models.stern_gerlach` at one time t, in one level and for τ₀ above 0.

    Example:
        >>> lattice = cq.analytic.stern_gerlach_lattice(0.02, tau0=0.01)
        >>> print(f"{lattice.weight.sum(axis=0) @ lattice.p:.4f}")
        -0.0200
    """
    weight, kick = _poisson_sum(t, tau, tau0, lambda kicks: kicks), -B * omega * tau
    return Lattice(
        kick * tau0 / m * np.arange(weight.shape[0], dtype=float),
        kick * np.arange(weight.shape[1], dtype=float),
        weight,
    )


def spin_flip_lattice(
    t: float, *, tau0: float, B: float = 1, omega: float = 1, m: float = 1, tau: float = 0.01
) -> Lattice:
    """The phase-space distribution of `models.spin_flip` at one time t, for τ₀ above 0 and the frequencies (ω, −ω).

    The spin starts in level 0. The level then fixes the momentum, so `weight[:, i]` is the distribution of level i.

    Example:
        >>> cq.analytic.spin_flip_lattice(0.1, tau0=0.01).weight.sum(axis=0).round(4)
        array([0.5, 0.5])
    """
    by_kicks, kick = _poisson_sum(t, tau, tau0, lambda kicks: kicks % 2), -B * omega * tau
    weight = np.column_stack([by_kicks[:, 0::2].sum(axis=1), by_kicks[:, 1::2].sum(axis=1)])
    return Lattice(kick * tau0 / m * np.arange(len(weight), dtype=float), np.array([0, kick]), weight)


def spin_flip(t: ArrayLike, *, B: float = 1, omega: float = 1, m: float = 1, tau: float = 0.01) -> dict[str, Reals]:
    """The moments of `models.spin_flip`, for a spin that starts in level 0 and for the frequencies (ω, −ω).

    The keys are the populations u0 and u1, and q, p, var_q, var_p, H_C, H_I and energy. The keys q0, q1, var_q0 and
    var_q1 have the mean and the variance of q conditioned on each level, which are 0 at t = 0.

    For example, u1 = (1 − exp(−2t/τ))/2 and ⟨p⟩ = −Bωτ u1. Each value has the shape of t.

    Example:
        >>> cq.analytic.spin_flip([0, 1])["u1"]
        array([0. , 0.5])
    """
    t, force = _times(t), B * omega
    speed, x = force * tau / m, t / tau
    e, u1 = np.exp(-2 * x), -np.expm1(-2 * x) / 2
    # Given n flips, the share of the time spent in level 1 has a beta distribution. These are its sums over n.
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = [np.where(x > 1e-4, (1 - np.tanh(x) / x) / 2, x**2 / 6), np.full_like(x, 0.5)]
        squares = [
            np.where(x > 1e-4, (1 - np.tanh(x) / x) / 4, x**2 / 12),
            np.where(x > 1e-3, (1 + (1 / np.tanh(x) - 1 / x) / x) / 4, 1 / 3),
        ]
    moments = {
        "u0": 1 - u1,
        "u1": u1,
        "q": -speed / 2 * (t - tau * u1),
        "p": -force * tau * u1,
        "var_q": speed**2 * tau / 4 * (t - tau * u1 * (3 - e) / 2),
        "var_p": (force * tau) ** 2 * u1 * (1 - u1),
        "H_C": (force * tau) ** 2 * u1 / (2 * m),
        "energy": (force * tau) ** 2 / (2 * m) * (1 - e * (1 + x)),
    }
    for level in (0, 1):
        moments[f"q{level}"] = -speed * t * shares[level]
        moments[f"var_q{level}"] = (speed * t) ** 2 * (squares[level] - shares[level] ** 2)
    return moments | {"H_I": moments["energy"] - moments["H_C"]}


def oscillator_occupation(t: ArrayLike, n: float, *, tau: float = 0.1, up: float = 1, down: float = 1) -> Reals:
    """⟨n⟩ of `models.oscillator`, which starts at n and obeys d⟨n⟩/dt = [up (⟨n⟩ + 1) − down ⟨n⟩]/τ.

    Example:
        >>> cq.analytic.oscillator_occupation([0, 1], n=5)
        array([ 5., 15.])
    """
    x, growth = _times(t) / tau, up - down
    return np.asarray(n + (up + growth * n) * (np.expm1(growth * x) / growth if growth else x))


def oscillator_diagonal(
    t: ArrayLike,
    n1: int,
    n2: int,
    *,
    dim: int | None = None,
    tau: float = 0.1,
    up: float = 1,
    down: float = 1,
    phase: float = 0,
) -> NDArray[Any]:
    """The density matrix u of `models.oscillator` that evolves from |n1⟩⟨n2|, with q and p traced out.

    Only one diagonal of u is nonzero. The result has the shape [*t, dim], and its entry n is u[n, n + n2 − n1], or 0 if
    that lies outside the matrix. With `phase` = Bτx, the result is the Fourier transform in p, ∫ e^{ipx} u dp.

    The result is exact for a space of `dim` levels. The default is the model's 256 levels, and then a time at which the
    oscillator has outgrown them raises `InputError`.

    Example:
        >>> cq.analytic.oscillator_diagonal(0.1, 0, 0, dim=64)[:3]
        array([0.5  , 0.25 , 0.125])
    """
    if dim is None:
        dim, higher = _LEVELS, max(n1, n2)
        at_top = oscillator_diagonal(t, higher, higher, dim=dim, tau=tau, up=up, down=down)[..., -1].max(initial=0)
        if at_top > _MOST_AT_TOP:
            raise InputError(f"the top of {dim} levels holds {at_top:.2g} of the population; give a larger dim")
    offset = as_count(n2, "n2", 0, dim - 1) - as_count(n1, "n1", 0, dim - 1)
    rows = np.arange(max(0, -offset), dim - max(0, offset))
    columns = rows + offset
    # In the truncated space, aa† is zero at the top level.
    loss = down * (rows + columns) + up * ((rows + 1) % dim + (columns + 1) % dim)
    links = np.sqrt(rows[1:] * columns[1:])
    system = (np.diag(-loss / 2) + np.diag(up * links, -1) + np.diag(down * links, 1)) / as_positive(tau, "tau")
    times = _times(t)
    out = np.zeros((times.size, dim))
    out[:, rows] = [linalg.expm(system * time)[:, n1 - rows[0]] for time in times.flat]
    # Each raising carries e^{i phase}, and each lowering takes one away.
    return (out * np.exp(1j * phase * (np.arange(dim) - n1)) if phase else out).reshape(*times.shape, dim)


def oscillator_momentum(
    t: ArrayLike,
    n1: int,
    n2: int,
    *,
    dim: int | None = None,
    B: float = 1,
    tau: float = 0.1,
    up: float = 1,
    down: float = 1,
) -> tuple[Reals, Reals]:
    """The momentum of each entry of `oscillator_diagonal`, and those entries.

    Every jump changes n and p together, so entry n lies entirely at p = Bτ(n − n1).

    Example:
        >>> p, weights = cq.analytic.oscillator_momentum(0.1, 0, 0, dim=64)
        >>> print(f"{weights @ p:.4f}")
        0.1000
    """
    elements = oscillator_diagonal(t, n1, n2, dim=dim, tau=tau, up=up, down=down)
    return B * tau * (np.arange(elements.shape[-1], dtype=float) - n1), elements


def oscillator_toeplitz(t: ArrayLike, n1: int, n2: int, *, k: int = 0, N: int = 10, tau: float = 0.1) -> Reals:
    """The paper's approximation to the element u[n1 + k, n2 + k] of `oscillator_diagonal`, for large n1 and n2.

    It takes the rates to be constant across the N levels around the start, which makes the generator a Toeplitz matrix.

    Example:
        >>> print(f"{cq.analytic.oscillator_toeplitz(0.025, 15, 30, tau=0.25):.4f}")
        0.1550
    """
    if as_count(N, "N", 2) % 2 or not -N // 2 < k <= N // 2:
        raise InputError(f"N must be even, and k above -N/2 and at most N/2, but N is {N} and k is {k}")
    angles = np.pi * np.arange(1, N + 1) / (N + 1)
    rates = (2 * np.sqrt(n1 * n2) * np.cos(angles) - n1 - n2) / tau
    overlaps = 2 / (N + 1) * np.sin(angles * (N // 2)) * np.sin(angles * (N // 2 + k))
    return np.asarray(np.exp(np.multiply.outer(_times(t), rates)) @ overlaps)


def coupled_occupation(t: ArrayLike, n: float, *, tau: float = 0.2, up: float = 0.5, down: float = 1) -> Reals:
    """⟨n⟩ of `models.coupled_oscillators` from the start n, for κ = 1 and constant rates. It tends to up/(down − up).

    Example:
        >>> cq.analytic.coupled_occupation([0, 100], n=5)
        array([5., 1.])
    """
    return oscillator_occupation(t, n, tau=tau, up=up, down=down)


def coupled_force(n: ArrayLike, *, omega: float = 1, slope: float = 0.6) -> Reals:
    """The mean force −ωB′(n + ½) on the classical oscillator of `models.coupled_oscillators`, at the occupation n.

    It holds for κ = 1 and no friction. `slope` is B′ = dB/dq.

    Example:
        >>> cq.analytic.coupled_force([0, 1])
        array([-0.3, -0.9])
    """
    return np.asarray(-omega * slope * (np.asarray(n, dtype=float) + 0.5))


def coupled_temperature(
    n: float,
    *,
    omega: float = 1,
    slope: float = 0.6,
    tau: float = 0.2,
    up: float = 0.5,
    down: float = 1,
    friction: float = 0,
    hybrid_friction: float = 0,
) -> float:
    """An estimate of the temperature ω_c Var p of the classical oscillator in `models.coupled_oscillators`.

    It is the ratio of diffusion to friction at a fixed occupation n, to first order in τ. Fluctuations of n also heat
    the oscillator, so the true temperature can be several times higher.

    Example:
        >>> print(f"{cq.analytic.coupled_temperature(1, friction=0.5):.3f}")
        0.090
    """
    diffusion = tau * (omega * slope / 2) ** 2 * ((as_real(n, "n") + 1) / up + n / down) / 2
    damping = friction + hybrid_friction * (up * (n + 1) + down * n)
    return diffusion / damping if damping else math.inf
