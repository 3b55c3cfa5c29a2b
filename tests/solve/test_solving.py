"""The master equation on a grid, over time, against closed forms and other deterministic solutions."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import cqtraj as cq
from exact_models import CASES, EXACT
from support import LOWER, P0, P1, QP, SX, SZ, annihilation, assert_covered, lindblad_means, move, point

TIMES = np.linspace(0, 2, 11)
WALK = cq.Noise({"x": 1})


def along_x(*channels, drift=0, counters=(), **parts):
    return cq.Model(variables=["x", *counters], drift={"x": drift}, channels=channels, **parts)


@pytest.mark.parametrize("name", ["stern_gerlach", "spin_flip", "stochastic_drift", "recoil", "monitored"])
def test_the_stored_moments_of_q_and_p(name):
    model, ket, classical, end = CASES[name]
    exact = EXACT[name]
    observables = {"qq": "q**2", "pp": "p**2", "qp": "q*p", "u0": P0, "q_u0": [("q", P0)]}
    times = np.linspace(0, end, len(exact["q"]))
    solution = cq.solve(model, cq.State(ket, classical), times, observables=observables)
    for key, mean in solution.mean.items():
        # The stored numbers have nine digits.
        spread = np.sqrt(solution.var[key].max())
        assert_covered(mean, solution.error[key] + 1e-7 * spread, exact[key], 2e-3 * spread)


def test_a_momentum_that_counts_quanta_leaves_few_unknowns():
    start = cq.State(np.eye(64)[2], {"q": 0, "p": 0})
    solution = cq.solve(cq.models.oscillator(dim=64), start, [0, 0.1], observables={"n": np.diag(np.arange(64.0))})
    assert_covered(solution.mean["n"], solution.error["n"], [2, 3], 1e-3)
    assert solution._arrays["sums/cell"].values.size <= 64


def test_a_lindblad_equation():
    a, times = annihilation(12), np.linspace(0, 3, 7)
    hamiltonian, observables = 0.3 * a.T @ a.T @ a @ a + a + a.T, {"n": a.T @ a, "nn": a.T @ a @ a.T @ a}
    model = cq.Model(hamiltonian=hamiltonian, channels=[cq.Jump(a)])
    solution = cq.solve(model, cq.State(np.eye(12)[0]), times, observables=observables)
    exact = lindblad_means(hamiltonian, [a], np.eye(12)[0], times, observables)
    assert_covered(solution.mean["n"], solution.error["n"], exact["n"], 1e-6)
    assert_covered(solution.var["n"], solution.var_error["n"], exact["nn"] - exact["n"] ** 2, 1e-5)
    np.testing.assert_allclose(np.einsum("tij,ji->t", solution.rho, a.T @ a), exact["n"], atol=1e-6)


def first_passage(v=0.7, sigma=0.8):
    t, model = TIMES[1:], along_x(cq.Noise({"x": sigma}), cq.Trigger("x >= 1", stop=True), drift=v)
    ahead, behind = (special.ndtr((side * v * t - 1) / sigma / np.sqrt(t)) for side in (1, -1))
    return model, [0, *(ahead + np.exp(2 * v / sigma**2) * behind)]


@pytest.mark.parametrize("rtol", [None, 1e-5])
def test_a_first_passage(rtol):
    model, exact = first_passage()
    solution = cq.solve(model, point(x=0), TIMES, observables={"P": "x >= 1"}, rtol=rtol)
    bound = (rtol or 1e-4) * exact[-1]
    assert_covered(solution.mean["P"], solution.error["P"], exact, bound)
    np.testing.assert_allclose(solution.marginal["x"][:, solution.points["x"] > 1].sum(axis=1), exact, atol=bound)


def test_a_passage_too_rare_to_sample():
    solution = cq.solve(along_x(WALK, cq.Trigger("x >= 5", stop=True)), point(x=0), [0, 1], observables={"P": "x >= 5"})
    assert_covered(solution.mean["P"], solution.error["P"], [0, 2 * special.ndtr(-5)], 1e-7)


def test_a_clock_gives_the_mean_time_to_leave_an_interval():
    channels = [WALK, cq.Trigger("abs(x) >= 1", stop=True)]
    model = cq.Model(variables=["x", "clock"], drift={"x": 0.5, "clock": 1}, channels=channels)
    solution = cq.solve(model, point(x=0, clock=0), [0, 1e4])
    assert_covered(solution.mean["clock"], solution.error["clock"], [0, 2 * math.tanh(0.5)], 1e-4)
    assert list(solution.grid) == ["x"]


def test_jumps_overshoot_a_level_that_stops():
    """An exponential jump has no memory, so the levels passed are Poisson's, and so is the overshoot exponential."""
    model = along_x(cq.Jump(1, 2, {"x": "0.5*e"}, draws={"e": "exponential"}), cq.Trigger("x > 1", stop=True))
    solution = cq.solve(model, point(x=0), TIMES, observables={"P": "x > 1", "beyond": "max(x - 1, 0)"})
    exact = sum(stats.poisson.pmf(k, 2) * stats.poisson.sf(k, 2 * TIMES) for k in range(50))
    assert_covered(solution.mean["P"], solution.error["P"], exact, 1e-4)
    assert_covered(solution.mean["beyond"], solution.error["beyond"], exact / 2, 1e-4)


@pytest.mark.parametrize("wall", [cq.Trigger("x < 0", move(x="-2*x")), cq.Trigger("x <= 0", move(x="-x"))])
def test_a_mirror_and_a_clamp_reflect(wall):
    """From the wall, x has the law of the highest point of the free motion."""
    exact = integrate.quad(lambda x: special.ndtr(-x - 1) + math.exp(-2 * x) * special.ndtr(1 - x), 0, 20)[0]
    solution = cq.solve(along_x(WALK, wall, drift=-1), point(x=0), [0, 1])
    assert_covered(solution.mean["x"], solution.error["x"], [0, exact], 1e-4)


def test_a_spread_frequency_dephases_a_qubit():
    times, start = np.linspace(0, 8, 21), cq.State([1, 1], {"x": cq.Normal(1, 0.7)})
    solution = cq.solve(along_x(hamiltonian=[("x/2", SZ)]), start, times, observables={"c": LOWER.T})
    assert_covered(solution.mean["c"], solution.error["c"], np.exp(-1j * times - 0.245 * times**2) / 2, 1e-4)
    assert solution.mean["x"].dtype == float


def test_a_ket_that_depends_on_joint_samples():
    start = cq.State(["cos(x)", "sin(x)"], {"x": cq.Samples([0.3, 1.1, 1.1]), "n": cq.Samples([1, 4, 7])})
    solution = cq.solve(
        along_x(cq.Jump(LOWER), counters=["n"], drift="-x"), start, [0, 1], observables={"n1": [("n", P1)]}
    )
    exact = np.mean(np.sin([0.3, 1.1, 1.1]) ** 2 * [1, 4, 7]) * np.exp([0, -1])
    assert_covered(solution.mean["n1"], solution.error["n1"], exact, 1e-3)


def test_a_flow_that_stretches_a_sharp_start():
    times = np.linspace(0, 6, 7)
    solution = cq.solve(along_x(drift="x*(1 - x)"), point(x=0.1), times)
    assert_covered(solution.mean["x"], solution.error["x"], 1 / (1 + 9 * np.exp(-times)), 1e-4)


def test_noise_that_grows_with_x():
    solution = cq.solve(
        along_x(cq.Noise({"x": "0.3*x"}), drift="0.1*x"), point(x=1), TIMES, observables={"l": "log(x)"}
    )
    assert_covered(solution.var["x"], solution.var_error["x"], np.exp(0.2 * TIMES) * np.expm1(0.09 * TIMES), 1e-4)
    assert_covered(solution.mean["l"], solution.error["l"], 0.055 * TIMES, 1e-4)


@pytest.mark.parametrize("pulse", ["1000*exp(-1e6*(t - 7.3)**2)", "1000*sqrt(pi)*(7.3 < t < 7.301)"])
def test_a_short_pulse_between_two_times(pulse):
    solution = cq.solve(cq.Model(hamiltonian=[(pulse, SX)]), cq.State([1, 0]), [0, 10], observables={"z": SZ})
    assert_covered(solution.mean["z"], solution.error["z"], [1, math.cos(2 * math.sqrt(math.pi))], 1e-6)


def test_a_measurement_at_an_output_time():
    measure = cq.Trigger("t >= 1", [cq.Jump(P0), cq.Jump(P1, shift={"m": 1})])
    model = cq.Model(variables=["m"], hamiltonian=[("cos(3*t)", SX)], channels=[measure])
    solution = cq.solve(model, cq.State([1, 0], {"m": 0}), TIMES)
    assert_covered(solution.mean["m"], solution.error["m"], (TIMES > 1) * math.sin(math.sin(3) / 3) ** 2, 1e-6)


def test_a_shift_that_depends_on_time():
    times = np.array([0, 0.3])
    solution = cq.solve(along_x(cq.Jump(1, 2, {"x": "cos(t)"}), drift="-x"), point(x=0), times, rtol=0.01)
    assert_covered(solution.mean["x"], solution.error["x"], np.cos(times) + np.sin(times) - np.exp(-times), 1e-3)


def test_the_state_its_marginals_and_densities():
    """A measurement of σz sorts the levels into two Gaussians."""
    model, edges = along_x(cq.Monitor(0.5 * SZ, {"x": 1})), np.linspace(-3, 4, 8)
    densities = {"up": cq.Density(P0, {"x": edges}), "ρ": cq.HybridState({"x": edges}), "P": cq.Density(1, {"x": 10})}
    solution = cq.solve(model, cq.State([2, 1], {"x": 0}), [0, 1], densities=densities)
    up, down = (share * np.diff(special.ndtr(edges - mean)) for share, mean in ((0.8, 1), (0.2, -1)))
    assert_covered(solution.density["up"][1], solution.density_error["up"][1], up, 1e-4)
    assert solution.outside["up"][1] == pytest.approx(0.8 - up.sum(), abs=1e-4)
    np.testing.assert_allclose(solution.density["up"][0], 0.8 * (edges[:-1] == 0), atol=1e-12)
    coherence = 0.4 * math.exp(-0.5) * np.diff(special.ndtr(edges))
    np.testing.assert_allclose(solution.density["ρ"][1], np.transpose([[up, coherence], [coherence, down]]), atol=1e-4)
    in_cells = 0.2 * np.diff(special.ndtr(solution.grid["x"] + 1))
    assert_covered(solution.state[1, :, 1, 1], solution.state_error[1, :, 1, 1], in_cells, 1e-3)
    np.testing.assert_allclose(solution.state.sum(axis=1), solution.rho, atol=1e-12)
    np.testing.assert_allclose(np.trace(solution.state, axis1=2, axis2=3), solution.marginal["x"], atol=1e-12)
    np.testing.assert_array_equal(
        solution.edges["P"]["x"], cq.fit_bins(model, solution.initial, [0, 1], {"x": 10})["x"]
    )


def test_a_counter_gets_a_lattice_if_its_distribution_is_wanted():
    model = cq.Model(variables=["n"], channels=[cq.Jump(1, 3, {"n": 0.5})])
    solution = cq.solve(model, point(n=0), [0, 2], observables={"even": "cos(2*pi*n)"})
    np.testing.assert_allclose(solution.marginal["n"][1], stats.poisson.pmf(2 * solution.points["n"], 6), atol=1e-8)
    assert_covered(solution.mean["even"], solution.error["even"], [1, math.exp(-12)], 1e-6)


def test_a_shift_that_leaves_the_lattice_only_far_away():
    model = cq.Model(variables=["x"], channels=[cq.Jump(1, 30, {"x": "where(x < 19.5, 1, 0.7071)"})])
    solution, jumps = cq.solve(model, point(x=0), [0, 1], rtol=0.01), np.arange(200)
    exact = stats.poisson.pmf(jumps, 30) @ np.where(jumps < 20, jumps, 20 + 0.7071 * (jumps - 20))
    assert_covered(solution.mean["x"], solution.error["x"], [0, exact], 0.3)


def test_a_draw_whose_threshold_depends_on_z():
    drawn = cq.Jump(1, 1, {"x": "where(u < 1/(2 + x**2), 1, -1)"}, draws={"u": "uniform"})
    apart = [cq.Jump(1, "1/(2 + x**2)", {"x": 1}), cq.Jump(1, "1 - 1/(2 + x**2)", {"x": -1})]
    one, other = (cq.solve(along_x(*channels), point(x=0), TIMES) for channels in ([drawn], apart))
    assert_covered(one.mean["x"], one.error["x"] + other.error["x"], other.mean["x"], 1e-6)


def test_a_coarse_grid_is_kept_and_warns_with_its_error():
    (model, exact), edges = first_passage(), np.linspace(-5, 1, 31)
    with pytest.warns(cq.AccuracyWarning, match="not reached on the grid that was given.*more cells"):
        solution = cq.solve(model, point(x=0), TIMES, {"x": edges}, {"P": "x >= 1"})
    np.testing.assert_allclose(solution.grid["x"][:31], edges, atol=1e-12)
    assert_covered(solution.mean["P"], solution.error["P"], exact, 0.02)
    assert "WARNING" in repr(solution)


def test_a_number_of_cells():
    solution = cq.solve(along_x(WALK, drift="-x"), point(x=1), TIMES, grid={"x": 60})
    assert solution.marginal["x"].shape == (11, 60)
    assert_covered(solution.mean["x"], solution.error["x"], np.exp(-TIMES), 1e-4)


def test_weight_at_the_end_of_a_grid_warns():
    with pytest.warns(cq.AccuracyWarning, match="reached the end of the grid at x = 3"):
        solution = cq.solve(along_x(WALK, drift=0.5), point(x=0), [0, 1], {"x": np.linspace(-5, 3, 81)})
    assert_covered(solution.mean["x"], solution.error["x"], [0, 0.5], 0.2)


def test_an_error_beyond_the_spread_is_no_result():
    with pytest.raises(cq.InputError, match=r"times its spread.*reached the end of the grid at x = 0\.5"):
        cq.solve(along_x(WALK, drift=0.5), point(x=0), [0, 1], {"x": np.linspace(-5, 0.5, 61)})


def test_a_sharp_front_warns_once_the_time_is_up():
    start, times = cq.State([1], {"x": cq.Uniform(0, 5)}), np.linspace(0, 3, 21)
    with pytest.warns(cq.AccuracyWarning, match="would pass the timeout"):
        solution = cq.solve(along_x(drift="-x"), start, times, observables={"P": "x > 1"}, timeout=1e-9)
    assert_covered(solution.mean["P"], solution.error["P"], np.clip(1 - np.exp(times) / 5, 0, 1), 0.2)


def test_a_table_of_steps_that_attracts_from_both_sides():
    force = cq.Table([-1, 0], [1, -2], kind="step", outside="hold")
    model = cq.Model(variables=["x"], functions={"f": force}, drift={"x": "f(x)"}, channels=[cq.Noise({"x": 1})])
    steady = cq.steady_state(model, point(x=0), rtol=1e-3)
    # The density is exp(2x) on the left, and exp(-4x) on the right.
    assert_covered(steady.mean["x"], steady.error["x"], -0.25, 1e-3)


def test_a_truncated_space_warns():
    with pytest.warns(cq.TruncationWarning):
        cq.solve(cq.Model(channels=[cq.Jump(annihilation(4).T)], truncated=True), cq.State(np.eye(4)[0]), [0, 1])


def test_progress(capsys):
    cq.solve(along_x(WALK, drift="-x"), point(x=0), [0, 1], progress=True)
    assert "of grid 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (cq.Model(pairs=QP, channels=[cq.MeanField([("q", SZ)])]), "not linear in ρ"),
        (cq.Model(variables=list("xyz"), drift={"x": "1 + y", "y": "z", "z": "x"}), r"too many .*3 \(x, y, z\)"),
        (along_x(WALK, cq.Trigger("x > 1 + t", stop=True)), "reads both t and z"),
        (along_x(WALK, move(n=1), cq.Trigger("x + n > 1", stop=True), counters=["n"]), "fixed level of 'x'"),
        (along_x(cq.Trigger("x > 0.5", move(n=1)), counters=["n"], drift=1), "neither stops"),
        (along_x(cq.Jump(1, "x == 0", {"x": "u"}, draws={"u": "normal"})), "equals a number"),
        (cq.Model(hamiltonian=cq.ops.position(100_000)), "GiB of memory, but the limit is 4 GiB"),
    ],
)
def test_what_is_out_of_reach_is_refused(model, words):
    start = cq.State(np.arange(model.dim) == 0, dict.fromkeys(model.names, 0))
    with pytest.raises(cq.InputError, match=f"{words}.*use simulate"):
        cq.solve(model, start, [0, 1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"grid": {"y": 10}}, "grid: unknown variable 'y'"),
        ({"grid": {"x": 2}}, "at least 4 cells"),
        ({"grid": {"x": [0, 1, 3, 2, 4]}}, "increasing"),
        ({"rtol": 2}, "rtol is 2"),
        ({"timeout": -1}, "timeout must be positive"),
        ({"observables": {"x": "x**2"}}, "has the name of a classical variable"),
        ({"observables": {"s": "spin**2"}}, "expectation value"),
        ({"times": None}, "use steady_state"),
    ],
)
def test_bad_arguments(arguments, words):
    model = along_x(WALK, expectations={"spin": SZ})
    with pytest.raises(cq.InputError, match=words):
        cq.solve(model, cq.State([1, 0], {"x": 0}), **{"times": [0, 1]} | arguments)


def test_a_rate_that_turns_negative_is_named():
    with pytest.raises(cq.SimulationError, match=r"pilot.*is negative"):
        cq.solve(along_x(cq.Jump(1, "x", {"x": 0.1}), drift=-1), point(x=1), [0, 3])
