"""Models that are empty, dark, or have rates and offsets of very different sizes."""

import numpy as np
import pytest

import cqtraj as cq
from support import ADAPTIVE, LOWER, METHODS, P0, P1, RAISE, SX, SZ, assert_means


@METHODS
@pytest.mark.parametrize(
    "channels",
    [[], [cq.Jump(0 * SX, 3)], [cq.Jump(LOWER, 0)], [cq.Jump(0)], [cq.CorrelatedJumps([SX, SZ], np.zeros((2, 2)))]],
)
def test_channels_that_never_fire(method, channels):
    times = np.linspace(0, 2, 5)
    result = cq.simulate(
        cq.Model(hamiltonian=SX, channels=channels),
        cq.State([1, 0]),
        times,
        ntraj=40,
        keep=40,
        observables={"u1": P1},
        method=method,
    )
    np.testing.assert_allclose(result.mean["u1"], np.sin(times) ** 2, atol=2e-6)
    assert not result.var["u1"].any()
    assert not any(item.events for item in result.trajectories)


@METHODS
def test_dimension_one(method):
    model = cq.Model(variables=["n"], hamiltonian="n", channels=[cq.Jump([[2]], 0.5, {"n": 1})])
    result = cq.simulate(model, cq.State([3j], {"n": 0}), [0, 1], ntraj=10_000, store_rho=True, method=method, seed=1)
    assert_means(result, {"n": [0, 2]})
    np.testing.assert_allclose(result.rho, 1)


def test_a_model_with_nothing_in_it():
    result = cq.simulate(cq.Model(), cq.State([1]), [0, 1], ntraj=5, keep=1)
    assert (result.ntraj, result.mean, result.trajectories[0].psi.tolist()) == (5, {}, [[1], [1]])


@METHODS
def test_one_trajectory_at_one_time(method):
    result = cq.simulate(
        cq.models.spin_flip(), cq.State([3, 4], {"q": 2, "p": 1}), [5.0], ntraj=1, observables={"u0": P0}, method=method
    )
    assert {name: mean.tolist() for name, mean in result.mean.items()} == {
        "q": [2],
        "p": [1],
        "u0": [pytest.approx(0.36)],
    }
    assert (result.var["q"][0], result.stderr["q"][0]) == (0, np.inf)


@ADAPTIVE
def test_a_dark_state_stays_dark(method):
    hamiltonian, decay = 3 * np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]]), np.outer([1, 0, 0], [0, 0, 1])
    model = cq.Model(variables=["n"], hamiltonian=hamiltonian, channels=[cq.Jump(decay, 5, {"n": 1})])
    dark = cq.simulate(model, cq.State([1, -1, 0], {"n": 0}), [0, 1000], ntraj=200, method=method, seed=1)
    assert dark.mean["n"][1] == 0
    # From level 0, each round ends in the dark state or in a jump, with equal chances.
    pumped = cq.simulate(
        model,
        cq.State([1, 0, 0], {"n": 0}),
        [0, 60],
        ntraj=4000,
        observables={"c": np.outer([0, 1, 0], [1, 0, 0])},
        method=method,
        seed=1,
    )
    assert_means(pumped, {"n": [0, 1], "c": [0, -0.5]})


def test_rates_a_million_apart_in_a_cascade():
    channels = [cq.Jump(np.outer([0, 1, 0], [0, 0, 1]), 1e6), cq.Jump(np.outer([1, 0, 0], [0, 1, 0]), 1)]
    times = np.array([0, 1e-6, 3e-6, 0.5, 2])
    result = cq.simulate(
        cq.Model(channels=channels),
        cq.State([0, 1, 1]),
        times,
        ntraj=50_000,
        observables={"u1": np.diag([0, 1, 0]), "u2": np.diag([0, 0, 1])},
        seed=1,
    )
    assert_means(
        result,
        {
            "u2": np.exp(-1e6 * times) / 2,
            "u1": np.exp(-times) / 2 + (np.exp(-times) - np.exp(-1e6 * times)) / 2 / (1 - 1e-6),
        },
    )


def test_rates_a_million_apart_under_a_drive():
    # The fast level is hardly occupied, and scatters at the rate 4 * 500**2 / 1e6.
    model = cq.Model(
        variables=["n", "m"], hamiltonian=500 * SX, channels=[cq.Jump(LOWER, 1e6, {"n": 1}), cq.Jump(P0, 1, {"m": 1})]
    )
    assert_means(
        cq.simulate(model, cq.State([1, 0], {"n": 0, "m": 0}), [0, 1, 3], ntraj=30_000, seed=1),
        {"n": [0, 1, 3], "m": [0, 1, 3]},
    )


@pytest.mark.parametrize("method", [cq.Adaptive(), cq.Adaptive(1e-3, shortcuts=False)], ids=repr)
def test_the_errors_of_many_steps_do_not_count_as_jumps(method):
    model = cq.Model(variables=["n"], hamiltonian=100 * SX, channels=[cq.Jump(SZ, 0.02, {"n": 1})])
    assert_means(
        cq.simulate(model, cq.State([1, 0], {"n": 0}), [0, 2], ntraj=10_000, method=method, seed=1), {"n": [0, 0.04]}
    )


@METHODS
def test_the_variance_when_the_mean_is_1e8_times_the_spread(method):
    def run(offset):
        model = cq.Model(variables=["x"], channels=[cq.Jump(1, 2, {"x": 0.5})])
        return cq.simulate(
            model, cq.State([1], {"x": cq.Normal(offset, 1)}), np.linspace(0, 1, 9), ntraj=20_000, method=method, seed=1
        )

    far, near = run(1e8), run(0)
    np.testing.assert_allclose(far.var["x"], near.var["x"], rtol=1e-8)
    np.testing.assert_allclose(far.mean["x"] - 1e8, near.mean["x"], atol=1e-7)
    assert near.var["x"][-1] == pytest.approx(1.5, rel=0.05)


def test_a_run_that_starts_late():
    model = cq.Model(hamiltonian=[("cos(t - 1e6)", SX)], channels=[cq.Jump(RAISE, 0)])
    assert abs(cq.trajectory(model, cq.State([1, 0]), [1e6, 1e6 + 2], seed=1).psi[1, 1]) == pytest.approx(
        np.sin(np.sin(2)), abs=1e-6
    )


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(("potential", "rest"), [("(q**2 - 1)**2/4", 1), ("cos(q)", np.pi), ("(q - 1e3)**2/2", 1e3)])
def test_a_motion_that_comes_to_rest_away_from_the_origin_does_not_chase_its_rounding(potential, rest, shortcuts):
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian=f"p**2/2 + {potential}", drift={"p": "-0.05*p"})
    method = cq.Adaptive(max_steps=1e5, shortcuts=shortcuts)
    path = cq.trajectory(model, cq.State([1], {"q": rest + 0.3, "p": 0}), [0, 5000], method=method, seed=1)
    assert abs(path.z["q"][-1] / rest - 1) < 1e-6
    assert abs(path.z["p"][-1]) < 1e-6


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("push", [0, 1e-125, 1e-15, 1e-12])
def test_a_motion_that_starts_within_rounding_of_a_fixed_point_stays_there(push, shortcuts):
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2 + cos(q)", drift={"p": "-2*p"})
    method = cq.Adaptive(max_steps=1e4, shortcuts=shortcuts)
    path = cq.trajectory(model, cq.State([1], {"q": np.pi, "p": push}), [0, 100], method=method, seed=1)
    assert (path.z["q"][-1], path.z["p"][-1]) == pytest.approx((np.pi, 0), rel=0, abs=1e-13)
