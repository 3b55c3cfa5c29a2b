"""Without a method, a run shortens its steps until every output is right. With one, it obeys and warns."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, special, stats

import cqtraj as cq
from cqtraj._cli.main import main
from cqtraj._run import simulate as simulate_module
from support import (
    LOWER,
    QP,
    RAISE,
    SX,
    SZ,
    TRAP,
    assert_same_result,
    assert_same_trajectory,
    assert_within_errors,
    point,
)

TIMES = np.linspace(0, 6, 4)
HEATED = cq.Model(pairs=QP, classical_hamiltonian=TRAP, channels=[cq.Noise({"p": 0.2})]), point(q=0, p=1), TIMES
#: The error bars of these points are far below the bias of the default tolerance.
SHARP = {"ntraj": 2**16, "sampling": "sobol", "seed": 3}


@pytest.fixture(scope="module")
def refined():
    return cq.simulate(*HEATED, **SHARP, keep=2, threads=1)


def test_sobol_points_get_the_steps_that_their_error_bars_need(refined):
    assert refined.method.halvings > 0
    assert_within_errors(refined.mean["q"], refined.stderr["q"], np.sin(TIMES), floor=1e-5)
    assert (refined.stderr["q"] <= 1e-3 * np.sqrt(refined.var["q"])).all()


def test_a_run_that_needs_no_refinement_begins_as_a_smaller_one():
    small, large = (cq.simulate(*HEATED, ntraj=ntraj, seed=3, keep=2) for ntraj in (2, 20_000))
    assert large.method.halvings == 0
    assert_same_trajectory(small.trajectories[1], large.trajectories[1])


def test_the_method_replays_the_run_and_its_trajectories(refined):
    assert_same_result(cq.simulate(*HEATED, **SHARP, keep=2, method=refined.method), refined)
    replayed = cq.trajectory(*HEATED, seed=3, index=1, sampling="sobol", method=refined.method)
    assert_same_trajectory(replayed, refined.trajectories[1])


def test_threads_an_executor_and_a_restart_refine_alike(refined, tmp_path):
    assert_same_result(cq.simulate(*HEATED, **SHARP, keep=2, threads=3), refined)
    with ThreadPoolExecutor(2) as pool:
        assert_same_result(cq.simulate(*HEATED, **SHARP, keep=2, executor=pool), refined, 1e-9)
    options = SHARP | {"keep": 2, "checkpoint": tmp_path / "run.h5"}
    cq.simulate(*HEATED, **options | {"ntraj": 1000, "method": refined.method})
    assert_same_result(cq.simulate(*HEATED, **options), refined, 1e-9)


RUN_FILE = """
ntraj = 65536
sampling = "sobol"
seed = 3
times = [0, 2, 4, 6]
[model]
pairs = [["q", "p"]]
classical_hamiltonian = "(q**2 + p**2)/2"
channels = [{ kind = "noise", gain = { p = 0.2 } }]
[initial]
quantum = [1]
classical = { q = 0, p = 1 }
"""


def run_shard(index):
    Path("run.toml").write_text(RUN_FILE)
    assert main(["run", "run.toml", "-o", f"{index}.h5", "--shard", f"{index}/4"]) == 0
    return cq.load(f"{index}.h5")


def test_shards_refine_for_the_whole_run(refined, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    merged = cq.merge(map(run_shard, range(4)))
    assert merged.method == refined.method
    np.testing.assert_allclose(merged.mean["q"], refined.mean["q"], atol=1e-12)


def miss_the_fault_in_the_pilot(monkeypatch):
    monkeypatch.setattr(simulate_module, "with_enough_steps", lambda job, *_: (job, True))


def test_a_run_whose_own_check_finds_the_fault_starts_again(monkeypatch):
    miss_the_fault_in_the_pilot(monkeypatch)
    result = cq.simulate(*HEATED, **SHARP)
    assert (result.method.halvings > 0, result.ntraj) == (True, SHARP["ntraj"])
    assert_within_errors(result.mean["q"], result.stderr["q"], np.sin(TIMES), floor=1e-5)


def test_a_merged_result_says_which_shard_took_other_steps(refined):
    options = SHARP | {"ntraj": 2**15, "check": False}
    parts = [
        cq.simulate(*HEATED, **options, first=first, method=refined.method._replace(halvings=halvings))
        for first, halvings in [(0, 2), (2**15, 3)]
    ]
    assert "trajectories 32,768 to 65,535 ran with" in repr(cq.merge(parts))


def test_a_given_method_is_obeyed():
    with pytest.warns(cq.AccuracyWarning, match=r"has a bias of.*halvings=\d\), or leave the method to the run"):
        result = cq.simulate(*HEATED, **SHARP, method=cq.Splitting(rtol=1e-3))
    assert result.method.halvings == 0


def test_stored_trajectories_stay_when_the_new_ones_need_shorter_steps(tmp_path):
    options = {"sampling": "sobol", "seed": 3, "keep": 1, "checkpoint": tmp_path / "run.h5"}
    first = cq.simulate(*HEATED, ntraj=64, **options)
    longer = cq.simulate(*HEATED, ntraj=2**16, **options)
    assert (first.method.halvings, longer.method.halvings > 0, longer.ranges) == (0, True, ((3, 0, 2**16),))
    assert_same_trajectory(longer.trajectories[0], first.trajectories[0])
    assert "trajectories 0 to 63 ran with" in repr(cq.load(options["checkpoint"]))


def test_a_checkpoint_does_not_exchange_a_given_method(tmp_path):
    options = {"seed": 1, "checkpoint": tmp_path / "run.h5"}
    cq.simulate(*HEATED, ntraj=10, method=cq.Splitting(rtol=0.01), **options)
    with pytest.raises(cq.InputError, match=r"method\.rtol"):
        cq.simulate(*HEATED, ntraj=20, method=cq.Splitting(rtol=1e-3), **options)


def test_merge_warns_of_a_bias_that_only_the_pooled_error_bar_shows():
    method = cq.Splitting(rtol=0.01)
    parts = [cq.simulate(*HEATED, ntraj=2000, seed=seed, method=method) for seed in range(40)]
    with pytest.warns(cq.AccuracyWarning, match="has a bias of"):
        cq.merge(parts)


def test_each_point_of_a_sweep_refines_for_itself():
    model = HEATED[0]._replace(params={"k": 1}, classical_hamiltonian="(k*q**2 + p**2)/2")
    springs = np.r_[np.zeros(17), 1.0] + np.arange(18) * 1e-9
    data = cq.sweep(model, *HEATED[1:], {"k": springs}, **SHARP | {"ntraj": 2**15})
    exact = TIMES * np.sinc(np.sqrt(springs)[:, None] * TIMES / np.pi)
    assert_within_errors(data["mean_q"].values, data["stderr_q"].values, exact, floor=2e-6)
    assert "halvings" in data["method"].values[-1]


def test_the_correlation_of_a_coherence_that_the_state_does_not_have():
    """The qubit rests in one level, so only the doubled ket feels its noisy frequency. Kubo gave the decay."""
    rate, spread, times = 60, 7, np.linspace(0, 3, 7)
    noise = cq.Noise({"w": spread * np.sqrt(2 * rate)})
    model = cq.Model(variables=["w"], drift={"w": f"-{rate}*w"}, hamiltonian=[("w/2", SZ)], channels=[noise])
    start, wanted = cq.State([1, 0], {"w": cq.Normal(0, spread)}), {"g": cq.Correlation(LOWER, RAISE)}
    result = cq.simulate(model, start, times, ntraj=8000, correlations=wanted, seed=1)
    exact = np.exp(-((spread / rate) ** 2) * (rate * times + np.expm1(-rate * times)))
    assert_within_errors(result.correlation["g"], result.correlation_stderr["g"], exact)


def test_the_correlation_of_a_state_whose_moments_stand_still():
    channels, times = [cq.Noise({"p": 0.2})], np.linspace(0, 60, 7)
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + 2*q**2", drift={"p": "-0.02*p"}, channels=channels)
    start = point(q=cq.Normal(0, 0.5), p=cq.Normal(0, 1))
    result = cq.simulate(model, start, times, ntraj=50_000, correlations={"c": cq.Correlation("p", "p")}, seed=1)
    exact = [linalg.expm(t * np.array([[0, 1], [-4, -0.02]]))[1, 1] for t in times]
    assert_within_errors(result.correlation["c"], result.correlation_stderr["c"], exact)


def test_the_core_of_a_density_whose_spread_comes_from_its_tails():
    """This Pearson diffusion settles to Student's law, with 7/5 degrees of freedom."""
    model = cq.Model(variables=["x"], drift={"x": "-x/5"}, channels=[cq.Noise({"x": "sqrt(1 + x**2)"})])
    edges, options = np.array([-0.7, 0, 2]), {"ntraj": 30_000, "seed": 1}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a few trajectories dominate the mean of x")
        result = cq.simulate(model, point(x=0), [0, 15, 30], densities={"P": cq.Density(1, {"x": edges})}, **options)
    exact = np.diff(stats.t.cdf(edges * 1.4**0.5, 1.4))
    assert_within_errors(result.density["P"][-1], result.density_stderr["P"][-1], exact)


def test_a_stationary_average_is_held_to_its_own_small_error_bar():
    """The spread of x + y sets the steps, and that of x − y is ten times smaller."""
    drift = {"x": "-3*(x - y) - x/16", "y": "3*(x - y) - y/16"}
    model = cq.Model(variables=["x", "y"], drift=drift, channels=[cq.Noise({"x": 1}), cq.Noise({"y": 1})])
    options = {"ntraj": 300, "observables": {"bond": "(x - y)**2"}, "stationary": 100, "seed": 1}
    found = cq.simulate(model, point(x=0, y=0), np.linspace(0, 600, 7), **options).stationary
    assert_within_errors(found.mean["bond"], found.stderr["bond"], 1 / (6 + 1 / 16))


def test_every_output_reports_the_bias_that_it_has():
    """Against the same outputs with steps that are 8 times shorter, on the same Brownian paths."""
    model = cq.Model(
        pairs=[("x", "p")],
        classical_hamiltonian="(p**2 + x**2)/2",
        hamiltonian=[SX, ("x/2", SZ)],
        channels=[cq.Monitor(0.2 * SZ, {"p": 0.3})],
    )
    start = cq.State([1, 0], {"x": 2, "p": 0})
    wanted = {
        "densities": {"P": cq.Density(1, {"x": [-9, 0.5, 9]})},
        "conditionals": {"x": cq.Conditional("x", level=0)},
        "correlations": {"c": cq.Correlation("x", "x", at=1), "g": cq.Correlation(RAISE, LOWER, at=1)},
        "store_rho": True,
        "ntraj": 50_000,
        "seed": 1,
    }
    with warnings.catch_warnings(action="ignore", category=cq.AccuracyWarning):
        coarse, fine = (
            cq.simulate(model, start, [0, 1, 5], method=cq.Splitting(0.25, halvings=n), **wanted) for n in (0, 3)
        )
    for name in ("density_P", "cond_mean_x", "corr_c", "corr_g", "rho"):
        true = (coarse.to_xarray()[name] - fine.to_xarray()[name]).values[-1]
        value, error, _ = (part[-1] for part in coarse.biases[name])
        # The next order in the step is about a quarter of the bias.
        assert (abs(value - true) < 5 * error + 0.25 * abs(true).max()).all(), name
        assert (abs(true) > 3 * error).any(), name


def test_rho_is_checked_without_any_observable():
    model = cq.Model(hamiltonian=1.5 * SX, channels=[cq.Monitor(0.5 * SZ)])
    with pytest.warns(cq.AccuracyWarning, match="the state rho at t = .* has a bias"):
        cq.simulate(model, cq.State([1, 0]), [0, 2, 4], ntraj=50_000, store_rho=True, method=cq.Splitting(0.5), seed=1)


def test_a_long_swing_of_a_pendulum_is_right_to_five_digits():
    model, end = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 - cos(q)"), 20_000.0
    exact = 2 * np.arcsin(0.99 * special.ellipj(end, 0.99**2)[0])
    arguments = model, point(q=0, p=1.98), [0, end]
    result = cq.simulate(*arguments, ntraj=1)
    assert result.method.rtol < cq.Adaptive().rtol
    assert result.mean["q"][1] == pytest.approx(exact, abs=3e-5)
    assert cq.trajectory(*arguments, seed=1).z["q"][1] == result.mean["q"][1]


def test_chaos_is_named_where_no_tolerance_is_enough():
    lorenz = cq.Model(variables=list("xyz"), drift={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8*z/3"})
    cq.trajectory(lorenz, point(x=1, y=1, z=1), [0, 15], seed=1)
    with pytest.warns(cq.AccuracyWarning, match="chaotic.*spread of starting points"):
        cq.trajectory(lorenz, point(x=1, y=1, z=1), [0, 100], seed=1)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_a_phase_has_the_same_error_however_far_it_has_turned(offset):
    """Adler's equation has a closed form. A given method shows the tolerance alone, without any refinement."""
    model, times = (
        cq.Model(variables=["a"], drift={"a": f"{offset} + 1.25 - sin(a - {offset}*t)"}),
        np.linspace(0, 3, 4),
    )
    found = cq.trajectory(model, point(a=0), times, seed=1, method=cq.Adaptive()).z["a"] - offset * times
    exact = 2 * np.arctan(0.8 + 0.6 * np.tan(0.375 * times - np.arctan(4 / 3)))
    np.testing.assert_allclose(found, exact, atol=1e-5)
