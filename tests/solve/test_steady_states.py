"""Steady states and counting statistics, against closed forms and QuTiP."""

import math

import numpy as np
import pytest
import sympy
from scipy import integrate, special, stats

import cqtraj as cq
from support import LOWER, QP, RAISE, SX, SY, SZ, TRAP, annihilation, assert_covered, move, point

CHI = sympy.Symbol("chi")


def derivatives(eigenvalue):
    return [float(eigenvalue.diff(CHI, order).subs(CHI, 0)) for order in (1, 2, 3, 4)]


def assert_cumulants(steady, name, exact, rtol=1e-6):
    assert_covered(steady.cumulants[name], steady.cumulants_error[name], exact, math.inf)
    np.testing.assert_allclose(steady.cumulants[name], exact, rtol=rtol, atol=rtol * abs(exact[1]))


@pytest.mark.parametrize(("gamma", "strength", "rabi"), [(1, 1, 1), (3, 0.4, 2)])
def test_the_variance_of_a_filtered_record(gamma, strength, rabi):
    monitor = cq.Monitor(strength**0.5 * SZ, {"D": gamma / (2 * strength**0.5)})
    model = cq.Model(variables=["D"], drift={"D": f"-{gamma}*D"}, hamiltonian=rabi / 2 * SX, channels=[monitor])
    steady = cq.steady_state(model, cq.State([1, 0], {"D": 0}))
    exact = gamma / (8 * strength) + gamma * (gamma + 2 * strength) / (gamma**2 + 2 * strength * gamma + rabi**2)
    assert_covered(steady.var["D"], steady.var_error["D"], exact, 3e-4 * exact)
    assert steady.times is None
    np.testing.assert_allclose(steady.rho, np.eye(2) / 2, atol=1e-8)
    assert steady.state.shape == (len(steady.points["D"]), 2, 2)


@pytest.mark.parametrize(
    "potential", ["x**4/4", "abs(x - 0.3)", "x**2/2 + 3*exp(-(x - 0.37)**2/0.01)", "14*(x**2 - 1)**2 + 0.3*x"]
)
def test_boltzmann_weights(potential):
    """The last has a deeper well, which no trajectory from the start would reach."""
    model = cq.Model(variables=["x"], drift={"x": f"-diff({potential}, x)"}, channels=[cq.Noise({"x": 2**0.5})])
    steady, x = cq.steady_state(model, point(x=1)), np.linspace(-40, 40, 800_001)
    weights = special.softmax(-sympy.lambdify("x", potential)(x))
    assert_covered(steady.mean["x"], steady.error["x"] + 1e-8, weights @ x, 2e-4)
    assert_covered(steady.var["x"], steady.var_error["x"] + 1e-8, weights @ x**2 - (weights @ x) ** 2, 5e-4)


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1e-6), (1e7, 1e3)])
def test_units_do_not_matter(length, time):
    drift, noise = f"-(x/{length} - 5)**3*{length / time}", cq.Noise({"x": length * (2 / time) ** 0.5})
    steady = cq.steady_state(cq.Model(variables=["x"], drift={"x": drift}, channels=[noise]), point(x=4 * length))
    exact = 2 * special.gamma(0.75) / special.gamma(0.25) * length**2
    assert_covered(steady.var["x"], steady.var_error["x"], exact, 2e-4 * exact)


def test_the_barometric_density():
    channels, edges = [cq.Noise({"x": 1}), cq.Trigger("x < 0", move(x="-2*x"))], np.linspace(0, 3, 13)
    model = cq.Model(variables=["x"], drift={"x": -1}, channels=channels)
    steady = cq.steady_state(model, point(x=0), densities={"P": cq.Density(1, {"x": edges})})
    assert_covered(steady.density["P"], steady.density_error["P"], -np.diff(np.exp(-2 * edges)), 1e-4)


def test_a_ball_that_bounces_in_a_heat_bath():
    channels = [cq.Noise({"p": 2**0.5}), cq.Trigger("q < 0", move(p="-2*p"))]
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + q", drift={"p": "-p"}, channels=channels)
    steady = cq.steady_state(model, point(q=1, p=0))
    assert_covered(steady.mean["q"], steady.error["q"], 1, 1e-3)
    assert_covered(steady.var["p"], steady.var_error["p"], 1, 2e-3)


@pytest.mark.parametrize(
    ("parts", "law"),
    [
        ({"drift": {"x": "1 - x"}, "channels": [cq.Noise({"x": "sqrt(x)"})]}, stats.gamma(2, scale=0.5)),
        (
            {"drift": {"x": "-x"}, "channels": [cq.Jump(1, 2.5, {"x": "e"}, draws={"e": "exponential"})]},
            stats.gamma(2.5),
        ),
        ({"drift": {"x": "-2*x"}, "channels": [cq.Noise({"x": "sqrt(1 + x**2)"})]}, stats.t(5, scale=5**-0.5)),
        ({"channels": [cq.Noise({"x": 2**0.5}), cq.Jump(1, 1, {"x": "-x"})]}, stats.laplace()),
        ({"channels": [cq.Jump(1, 3, {"x": 1}), cq.Jump(1, "x", {"x": -1})]}, stats.poisson(3)),
    ],
    ids=["a root", "shot noise", "heavy tails", "resetting", "births and deaths"],
)
def test_stationary_laws(parts, law):
    steady = cq.steady_state(cq.Model(variables=["x"], **parts), point(x=1), observables={"tail": "x > 1.5"})
    assert_covered(steady.var["x"], steady.var_error["x"], law.var(), 2e-4 * law.var())
    assert_covered(steady.mean["tail"], steady.error["tail"], law.sf(1.5), 1e-4)


def test_a_lattice_beside_a_continuous_variable():
    model = cq.Model(variables=["x", "s"], drift={"x": "s - x"}, channels=[cq.Jump(1, 0.7, {"s": "-2*s"})])
    steady = cq.steady_state(model, point(x=0, s=1), observables={"c": "cos(3*x)"})
    assert_covered(steady.mean["c"], steady.error["c"], special.hyp0f1(1.2, -9 / 4), 1e-4)
    assert steady.points["s"].tolist() == [-1, 1]


def test_the_start_picks_among_several_steady_states():
    model = cq.Model(variables=["x", "y"], drift={"x": "-x"}, channels=[cq.Monitor(SZ, {"x": 1, "y": 1})])
    steady = cq.steady_state(model, cq.State([2, 1], {"x": 0, "y": 0}), observables={"z": SZ})
    assert_covered(steady.mean["z"], steady.error["z"], 0.6, 1e-6)
    # The two levels have different currents, so the variance of the record grows as t².
    np.testing.assert_allclose(steady.cumulants["y"], [1.2, np.inf, np.nan, np.nan])
    assert "y" not in steady.mean


def test_a_motion_without_noise_comes_to_rest_in_its_own_well():
    steady = cq.steady_state(cq.Model(variables=["x"], drift={"x": "x - x**3"}), point(x=0.3))
    assert_covered(steady.mean["x"], steady.error["x"], 1, 1e-4)


def test_the_gamblers_ruin():
    ends = [cq.Trigger("n >= 5", stop=True), cq.Trigger("n <= 0", stop=True)]
    model = cq.Model(variables=["n"], channels=[cq.Jump(1, 1, {"n": 1}), cq.Jump(1, 2, {"n": -1}), *ends])
    np.testing.assert_allclose(
        cq.steady_state(model, point(n=3)).marginal["n"], np.array([24, 0, 0, 0, 0, 7]) / 31, atol=1e-8
    )


def test_the_cumulants_of_a_dot():
    model = cq.Model(variables=["n"], channels=[cq.Jump(RAISE, 0.5), cq.Jump(LOWER, 0.1, {"n": 1})])
    steady = cq.steady_state(model, cq.State([1, 0], {"n": 0}))
    assert_cumulants(steady, "n", derivatives(sympy.sqrt(0.16 + 0.2 * sympy.exp(CHI)) / 2))
    assert steady.grid == {}


def test_the_cumulants_of_drift_noise_and_random_jumps():
    channels = [cq.Noise({"n": 0.5}), cq.Jump(1, 2, {"n": "0.3*e"}, draws={"e": "exponential"})]
    steady = cq.steady_state(cq.Model(variables=["n"], drift={"n": -1}, channels=channels), point(n=0))
    assert_cumulants(steady, "n", derivatives(-CHI + CHI**2 / 8 + 2 / (1 - 0.3 * CHI)))


def test_the_cumulants_of_a_neuron():
    """Its intervals are inverse Gaussian, and the count is then that of a drifting Brownian motion."""
    channels = [cq.Noise({"v": 0.5}), cq.Trigger("v > 1", move(v="-v", n=1))]
    steady = cq.steady_state(cq.Model(variables=["v", "n"], drift={"v": 1}, channels=channels), point(v=0, n=0))
    assert_cumulants(steady, "n", [1, 0.25, 0, 0], 1e-4)


def test_the_current_around_a_ring():
    wraps = [cq.Trigger("x >= 2*pi", move(x="-2*pi", turns=1)), cq.Trigger("x < 0", move(x="2*pi", turns=-1))]
    model = cq.Model(variables=["x", "turns"], drift={"x": "1.2 - sin(x)"}, channels=[cq.Noise({"x": 1}), *wraps])
    steady = cq.steady_state(model, point(x=1, turns=0))
    integral = integrate.quad(lambda y: np.exp(-2.4 * y) * special.i0(4 * np.sin(y / 2)), 0, 2 * np.pi)[0]
    exact = -np.expm1(-4.8 * np.pi) / (4 * np.pi * integral)
    assert_covered(steady.cumulants["turns"][0], steady.cumulants_error["turns"][0], exact, 1e-5)


def test_currents_and_noise_against_qutip():
    qutip = pytest.importorskip("qutip")
    a, lower = np.kron(annihilation(5), np.eye(2)), np.kron(np.eye(5), LOWER)
    half = a.T @ lower + 0.4j * a
    hamiltonian, jumps = 0.3 * a.T @ a + half + half.conj().T, {"photons": 0.8 * a, "atom": 0.5 * lower}
    channels = [cq.Jump(operator, shift={name: 1}) for name, operator in jumps.items()]
    model = cq.Model(variables=list(jumps), hamiltonian=hamiltonian, channels=channels)
    steady = cq.steady_state(model, cq.State(np.eye(10)[0], dict.fromkeys(jumps, 0)))
    operators = [qutip.Qobj(operator) for operator in jumps.values()]
    generator = qutip.liouvillian(qutip.Qobj(hamiltonian), operators)
    current, noise = qutip.countstat_current_noise(generator, operators, rhoss=qutip.steadystate(generator))[:2]
    for index, name in enumerate(jumps):
        np.testing.assert_allclose(steady.cumulants[name][:2], [current[index], noise[index, index, 0]], rtol=1e-6)


def test_a_record_with_feedback_against_its_tilted_generator():
    """The leading eigenvalue is differentiated along a circle of complex counting fields."""
    c, feedback, efficiency, one = 0.9 * LOWER, 0.3 * SY, 0.6, np.eye(2)
    read = efficiency**0.5 * c - 1j * feedback
    hamiltonian = 0.5 * SX + efficiency**0.5 * (c.conj().T @ feedback + feedback @ c) / 2
    generator = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))
    for jump in (read, (1 - efficiency) ** 0.5 * c):
        square = jump.conj().T @ jump
        generator += np.kron(jump, jump.conj()) - (np.kron(square, one) + np.kron(one, square.T)) / 2
    fields = 0.05 * np.exp(2j * np.pi * np.arange(32) / 32)
    tilted = (generator + field * (np.kron(read, one) + np.kron(one, read.conj())) for field in fields)
    leading = [min(np.linalg.eigvals(matrix), key=abs) for matrix in tilted] + fields**2 / 2
    exact = [math.factorial(order) * np.mean(leading / fields**order).real for order in (1, 2, 3, 4)]
    model = cq.Model(
        variables=["y"], hamiltonian=0.5 * SX, channels=[cq.Monitor(c, {"y": 1}, efficiency, feedback=feedback)]
    )
    np.testing.assert_allclose(cq.steady_state(model, cq.State([1, 0], {"y": 0})).cumulants["y"], exact, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (cq.Model(hamiltonian=SX), "oscillates for ever"),
        (cq.Model(hamiltonian=cq.ops.position(40)), "oscillates for ever"),
        (cq.Model(hamiltonian=[("cos(t)", SX)], channels=[cq.Jump(LOWER)]), "depends on t"),
        (cq.Model(pairs=QP, classical_hamiltonian=TRAP), "keeps moving"),
        (cq.Model(variables=["x"], hamiltonian=[("x", SZ)], channels=[cq.Noise({"x": 1})]), "'x' spreads"),
    ],
)
def test_a_model_without_a_steady_state_is_refused(model, words):
    start = cq.State(np.arange(model.dim) == 0, dict.fromkeys(model.names, 1))
    with pytest.raises(cq.InputError, match=f"no steady state.*{words}.*simulate"):
        cq.steady_state(model, start)
