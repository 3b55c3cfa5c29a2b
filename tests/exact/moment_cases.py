"""The models whose moments close. Each takes the number of parts into which its exponentials are cut."""

import numpy as np

from .moment_solver import CONSTANT, Jumps, P, Q, along, push, solve, velocity
from .observables import named_means
from .operators import LOWER, ONE, P0, P1, RAISE, SX, SZ, annihilation, projector

ORIGIN = (0, 0)
FREE, TRAP = velocity(q=P), velocity(q=P, p=-Q)
LEVEL_0 = ["u0", "q_u0", "p_u0"]


def coupling(operator, flow, tau):
    """Its term h L†L in H is diagonal in every model here, and so does not reach the populations."""
    return Jumps([operator], 1 / tau, along(flow, tau))


def field_couplings(operators, force, tau):
    """h is force × q for the first operator, and the opposite for the second."""
    flows = [velocity(p=-force * CONSTANT), velocity(p=force * CONSTANT)]
    return [coupling(operator, flow, tau) for operator, flow in zip(operators, flows, strict=True)]


def qubit_in_field(operators, ket, names, parts):
    channels = field_couplings(operators, force=1, tau=0.01)
    mean = solve(projector(ket), ORIGIN, FREE, channels, np.linspace(0, 0.1, 6), parts)
    return named_means(mean, 2, names) | {"energy": mean("pp", ONE) / 2 + mean("q", SZ)}


def stern_gerlach(parts):
    return qubit_in_field([P0, P1], [1, 1], LEVEL_0, parts)


def spin_flip(parts):
    return qubit_in_field([RAISE, LOWER], [1, 0], ["u0", "q_u0"], parts)


def stochastic_drift(parts):
    mass = 0.7
    channels = [*field_couplings([P0, P1], force=1.3, tau=0.2), coupling(ONE, FREE / mass, tau=0.15)]
    mean = solve(projector([1, 0]), ORIGIN, velocity(), channels, np.linspace(0, 0.9, 4), parts)
    return named_means(mean, 2, LEVEL_0)


def curved_kicks(parts):
    squeeze = velocity(q=0.4 * Q, p=-CONSTANT - 0.4 * P)  # Hamilton's equations for q (1 + 0.4 p)
    channels = [coupling(RAISE, TRAP, tau=0.5), coupling(LOWER, squeeze, tau=0.8)]
    mean = solve(projector([1, 2]), (1, -0.5), FREE, channels, np.linspace(0, 3, 4), parts)
    return named_means(mean, 2, LEVEL_0)


def oscillator(parts):
    dim, tau = 256, 0.1
    a, levels = annihilation(dim), np.eye(dim)
    channels = [Jumps([a], 1 / tau, push(-tau)), Jumps([a.T], 1 / tau, push(tau))]
    mean = solve(projector(levels[12] + levels[16]), ORIGIN, FREE, channels, np.linspace(0, 0.5, 6), parts)
    return named_means(mean, dim, ["n", "nn"])


def hybrid_friction(parts):
    """With κ = 1 the Hamiltonian is diagonal."""
    dim, tau, field_slope = 48, 0.2, 0.6
    a = annihilation(dim)
    channels = [
        Jumps([operator], h / tau, along(velocity(p=-field_slope / (2 * h) * CONSTANT - 0.3 * P), tau))
        for operator, h in [(a.T, 0.5), (a, 1)]
    ]
    damped_trap = TRAP + velocity(p=-0.1 * P)
    mean = solve(projector(np.eye(dim)[4]), (1, 0), damped_trap, channels, np.linspace(0, 6, 4), parts)
    return named_means(mean, dim, ["n", "p_n"])


def correlated(parts):
    channel = Jumps([RAISE, SZ], np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 0.5]]), push(0.25))
    mean = solve(projector([1, 1j]), ORIGIN, TRAP, [channel], np.linspace(0, 3, 4), parts, hamiltonian=0.6 * SX)
    return named_means(mean, 2, [*LEVEL_0, "c", "q_sy"])
