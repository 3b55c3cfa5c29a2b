"""Drifts that switch, and motions that slide along the switch."""

import numpy as np
import pytest
from scipy import integrate

import cqtraj as cq
from support import P1, QP, SX, SY, assert_means

pytestmark = pytest.mark.engine


def path(model, start, times, ket=(1,)):
    return cq.trajectory(model, cq.State(ket, start), times, seed=1, method=cq.Adaptive(max_steps=5000))


@pytest.mark.parametrize(
    "friction",
    [
        "sign(p)",
        "where(p > 0, 1, -1)",
        "(0 < p) - (p < 0)",
        "2*(p >= 0) - 1",
        "p/abs(p)",
        "(1 + t)*p/abs(p)/(1 + t)",
        "p/sqrt(p**2)",
        "-sign(-3*p)",
    ],
)
def test_a_block_on_a_spring_comes_to_rest(friction):
    model = cq.Model(pairs=QP, classical_hamiltonian="(q**2 + p**2)/2", drift={"p": f"-0.3*({friction})"})
    assert "may slide along 1" in model.explain()
    # Each half period takes twice the friction off the amplitude, until the spring is weaker than the friction.
    kept = path(model, {"q": 2, "p": 0}, np.pi * np.array([0, 1, 2, 3, 4, 100]))
    assert kept.z["q"] == pytest.approx([2, -1.4, 0.8, -0.2, -0.2, -0.2], abs=2e-6)


def test_a_growing_force_breaks_the_block_loose():
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2", drift={"p": "t - 2*sign(p)"})
    kept = path(model, {"q": 0, "p": 0}, [0, 1.9, 5])
    assert (kept.z["q"], kept.z["p"]) == (pytest.approx([0, 0, 4.5], abs=1e-6), pytest.approx([0, 0, 4.5], abs=1e-6))


def test_bang_bang_control_slides_along_its_line():
    # While it slides, the switch takes the mean value that keeps it there, in the Hamiltonian too.
    model = cq.Model(
        pairs=QP, classical_hamiltonian="p**2/2", drift={"p": "-sign(q + p)"}, hamiltonian=[("sign(q + p)", P1)]
    )
    kept, arrival = path(model, {"q": 1, "p": 0}, [0, 2, 6], (1, 1)), 3**0.5 - 1
    later = arrival * np.exp(arrival - kept.times[1:])
    assert (kept.z["q"][1:], kept.z["p"][1:]) == (pytest.approx(later, abs=1e-6), pytest.approx(-later, abs=1e-6))
    assert kept.psi[1:, 1] / kept.psi[1:, 0] == pytest.approx(np.exp(-1j * later), abs=1e-6)


def test_sliding_along_a_circle():
    pull = "sign(1 - x**2 - y**2)"
    model = cq.Model(variables=["x", "y"], drift={"x": f"x*{pull} - y", "y": f"y*{pull} + x"})
    kept = path(model, {"x": 0.5, "y": 0}, [0, 30])
    assert kept.z["x"][1] + 1j * kept.z["y"][1] == pytest.approx(np.exp(30j), abs=2e-5)


def test_two_blocks_that_rub_on_each_other_and_on_the_floor():
    model = cq.Model(variables=["u", "v"], drift={"u": "-sign(u - v)", "v": "sign(u - v) - 0.4*sign(v)"})
    # They have one speed from t = 1 on, and the floor then slows both.
    kept = path(model, {"u": 1.6, "v": 0}, [0, 0.5, 2, 9])
    assert list(kept.z.values()) == [pytest.approx(x, abs=1e-6) for x in ([1.6, 1.1, 0.4, 0], [0, 0.3, 0.4, 0])]


def test_a_relay_that_holds_an_expectation():
    # The Bloch vector turns about y at the rate 0.3 - sign(x), until x is zero.
    model = cq.Model(hamiltonian=[("(0.3 - sign(x))/2", SY)], expectations={"x": SX})
    times = np.linspace(0, 4, 5)
    kets = path(model, {}, times, ket=[np.cos(0.5), np.sin(0.5)]).psi
    found = np.einsum("ti,ij,tj->t", kets.conj(), SX, kets).real
    np.testing.assert_allclose(found, np.sin(np.maximum(1 - 0.7 * times, 0)), atol=1e-6)


def test_kicks_against_dry_friction():
    # A kick from rest moves the block by 1/2. One that comes while it still moves adds the speed that it then has.
    model = cq.Model(
        pairs=QP, classical_hamiltonian="p**2/2", drift={"p": "-sign(p)"}, channels=[cq.Jump(1, 0.5, {"p": 1})]
    )
    for kept in cq.simulate(model, cq.State([1], {"q": 0, "p": 0}), [0, 20], ntraj=20, keep=20, seed=1).trajectories:
        q = p = 0
        for length in np.diff([*(event.time for event in kept.events), 20]):
            moving = min(length, p + 1)
            q, p = q + (p + 1) * moving - moving**2 / 2, p + 1 - moving
        assert (kept.z["q"][1], kept.z["p"][1]) == pytest.approx((q, p), abs=1e-6)


@pytest.mark.parametrize(("friction", "noise"), [(1, 1), (40, 3)])
def test_dry_friction_with_noise_has_a_laplace_distribution(friction, noise):
    scale = noise**2 / (2 * friction)
    model = cq.Model(variables=["v"], drift={"v": f"-{friction}*sign(v)"}, channels=[cq.Noise({"v": noise})])
    start = cq.State([1], {"v": cq.Samples(scale * np.random.default_rng(1).laplace(size=10**6))})
    result = cq.simulate(model, start, [0, 6 * scale / friction], ntraj=6000, observables={"size": "abs(v)"}, seed=1)
    assert_means(result, {"size": scale, "v": 0})


def test_a_relay_with_noise_and_a_spring():
    model = cq.Model(variables=["x"], drift={"x": "where(x > 0.3, -2, 1) - x"}, channels=[cq.Noise({"x": 1})])

    def density(x):
        return np.exp(2 * (x - 0.3) * (-2 if x > 0.3 else 1) - x * x)

    moments = [integrate.quad(lambda x, k=k: x**k * density(x), -8, 8, points=[0.3])[0] for k in (0, 1)]
    result = cq.simulate(model, cq.State([1], {"x": 0}), [0, 4], ntraj=2000, seed=1)
    assert_means(result, {"x": [0, moments[1] / moments[0]]})
