"""Each row of docs/qutip.md, run in both packages."""

import numpy as np
import pytest
import qutip

import cqtraj as cq
from support import assert_within_errors

SX, SZ, DOWN = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
UP, TIMES, QUIET = qutip.basis(2, 0), np.linspace(0, 2, 5), {"progress_bar": False}


def ours(model, state=UP, **options):
    start = cq.State(state, dict.fromkeys(model.names, 0))
    return cq.simulate(model, start, TIMES, **{"ntraj": 20_000, "observables": {"z": SZ}, "seed": 1, **options})


def test_mcsolve_and_what_it_reports():
    options = QUIET | {"keep_runs_results": True, "store_states": True}
    theirs = qutip.mcsolve(SX, UP, TIMES, [DOWN], e_ops=[SZ], ntraj=400, seeds=1, options=options)
    result = ours(cq.Model(hamiltonian=SX, channels=[cq.Jump(DOWN)]), store_rho=True, keep=400)
    error = np.sqrt(result.var["z"] / 400)
    assert_within_errors(theirs.average_expect[0], error, result.mean["z"])
    assert_within_errors(theirs.std_expect[0], error, np.sqrt(result.var["z"]))
    assert_within_errors(theirs.average_states[-1].full(), 0.5 / np.sqrt(400), result.rho[-1])
    counts = np.array([[len(times) for times in theirs.col_times], [len(t.events) for t in result.trajectories]])
    assert_within_errors(counts[0].mean(), np.sqrt(counts.var(axis=1).sum() / 400), counts[1].mean())
    assert {*np.concatenate(theirs.col_which)} == {event.channel for t in result.trajectories for event in t.events}


@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_spread_of_smesolve_is_ours_only_for_pure_states(is_mixed):
    state, c = qutip.qeye(2) / 2 if is_mixed else UP, 0.2 * SZ
    options = QUIET | {"dt": 0.02, "store_measurement": "start"}
    theirs = qutip.smesolve(SX / 4, state, TIMES, sc_ops=[c], e_ops=[SZ], ntraj=300, seeds=1, options=options)
    model = cq.Model(variables=["y"], hamiltonian=SX / 4, channels=[cq.Monitor(c, {"y": 1})])
    result = ours(model, state)
    spread = theirs.std_expect[0][-1]
    assert_within_errors(theirs.expect[0], np.sqrt(result.var["z"] / 300), result.mean["z"])
    if not is_mixed:
        assert_within_errors(spread, spread / np.sqrt(300), np.sqrt(result.var["z"][-1]))
        return
    assert np.sqrt(result.var["z"][-1]) > 1.4 * spread
    start = cq.State(state, {"y": 0})
    kept = cq.simulate(model, start, np.linspace(0, 2, 101), ntraj=300, keep=300, seed=1).trajectories
    filtered = [np.trace(cq.reconstruct(model, start, item.record)[-1] @ SZ.full()).real for item in kept]
    assert_within_errors(np.std(filtered), spread / np.sqrt(300), spread)


def test_ssesolve_and_its_record():
    options = QUIET | {"dt": 0.02, "store_measurement": "middle", "keep_runs_results": True}
    theirs = qutip.ssesolve(0 * SX, UP, TIMES, [0.6 * SZ], ntraj=300, seeds=1, options=options)
    records = np.array(theirs.measurement)[:, 0] @ np.diff(TIMES)
    result = ours(cq.Model(variables=["y"], channels=[cq.Monitor(0.6 * SZ, {"y": 1})]))
    assert_within_errors(records.mean(), np.sqrt(result.var["y"][-1] / 300), result.mean["y"][-1])


SAMPLED = np.linspace(0, 2, 9)


@pytest.mark.parametrize(
    ("coefficient", "written"),
    [
        ("cos(w*t)", "cos(w*t)"),
        ("1.0 if t > 1 else 0.0", "where(t > 1, 1, 0)"),
        (lambda t, w: np.cos(w * t), lambda t, w: np.cos(w * t)),
        (np.sin(SAMPLED), "f(t)"),
    ],
    ids=["string", "string with a branch", "function", "array"],
)
@pytest.mark.filterwarnings("ignore:.*cython")
def test_coefficients(coefficient, written):
    evolving = qutip.QobjEvo([SZ, [SX, coefficient]], args={"w": 3}, tlist=SAMPLED)
    exact = qutip.sesolve(evolving, UP, TIMES, e_ops=[SZ], options={"atol": 1e-11, "rtol": 1e-10}).expect[0]
    model = cq.Model(
        hamiltonian=[SZ, [SX, written]], params={"w": 1}, functions={"f": cq.Table(SAMPLED, np.sin(SAMPLED))}
    )
    np.testing.assert_allclose(ours(model.with_params(w=3), ntraj=1).mean["z"], exact, atol=1e-5)


def test_a_string_of_python_code_is_refused():
    with pytest.raises(cq.InputError, match="where"):
        cq.Model(hamiltonian=[[SX, "1.0 if t > 1 else 0.0"]])


def test_stopping_and_adding_runs():
    model = cq.Model(hamiltonian=SX, channels=[cq.Jump(DOWN)])
    theirs = qutip.mcsolve(SX, UP, TIMES, [DOWN], e_ops=[SZ], ntraj=10**4, target_tol=0.05, seeds=1, options=QUIET)
    assert 0.04 < max(theirs.std_expect[0]) / np.sqrt(theirs.num_trajectories) <= 0.05
    assert 0.008 < ours(model, target_stderr={"z": 0.01}).stderr["z"].max() <= 0.01
    more = qutip.mcsolve(SX, UP, TIMES, [DOWN], e_ops=[SZ], ntraj=10, seeds=2, options=QUIET)
    assert (theirs + more).num_trajectories == theirs.num_trajectories + 10
    assert cq.merge([ours(model, ntraj=20), ours(model, ntraj=10, seed=2)]).ntraj == 30


def test_a_short_pulse_needs_max_step_only_in_qutip():
    def pulse(t):
        return np.pi / 2 * np.exp(-(((t - 1.3) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))

    missed, found = (
        qutip.sesolve([[SX, pulse]], UP, TIMES, e_ops=[SZ], options={"max_step": step, "nsteps": 10**6}).expect[0][-1]
        for step in (0, 5e-4)
    )
    result = ours(cq.Model(hamiltonian=[[SX, pulse]]), ntraj=1)
    assert [missed, found, result.mean["z"][-1]] == pytest.approx([1, -1, -1], abs=1e-4)
