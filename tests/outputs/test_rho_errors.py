"""The standard error of each element of ρ."""

import numpy as np
import pytest

import cqtraj as cq
from support import CLOUD, TESTS, annihilation, full_request, kicked_qubit

TIMES = np.linspace(0, 2, 5)
A = annihilation(20)
CASES = {
    "qubit": (kicked_qubit(), cq.State([1, 1j], CLOUD)),
    "dense": (cq.Model(hamiltonian=0.4 * (A + A.T), channels=[cq.Jump(A)]), cq.State(np.eye(20)[3])),
    "few levels": (cq.Model(hamiltonian=A.T @ A, channels=[cq.Jump(A)]), cq.State(np.eye(20)[3] + np.eye(20)[5])),
}


@pytest.mark.engine
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_spread_between_the_kets(case, tmp_path):
    halves = [
        cq.simulate(*CASES[case], TIMES, ntraj=100, first=first, keep=100, store_rho=True, seed=1) for first in (0, 100)
    ]
    cq.merge(halves).save(tmp_path / "run.h5")
    result = cq.load(tmp_path / "run.h5")
    psi = np.array([kept.psi for kept in result.trajectories])
    spread = (psi[..., None] * psi[..., None, :].conj()).std(axis=0, ddof=1)
    np.testing.assert_allclose(result.rho_stderr, spread / np.sqrt(200), atol=1e-8)
    np.testing.assert_array_equal(result.to_xarray()["rhoerr"], result.rho_stderr)


def test_under_sobol_sampling_it_is_that_of_an_observable():
    options = {"ntraj": 4096, "store_rho": True, "observables": {"c": [[0, 0], [1, 0]]}, "sampling": "sobol", "seed": 1}
    result = cq.simulate(*CASES["qubit"], TIMES, **options)
    np.testing.assert_allclose(result.rho_stderr[:, 0, 1], result.stderr["c"], atol=1e-8)


def test_a_run_from_before_format_4_has_an_upper_bound_also_when_it_is_merged(tmp_path):
    old = cq.load(TESTS / "data" / "format-1.h5")
    options = {"method": old.method, "seed": 1, "keep": 2, **full_request()}
    fresh = cq.simulate(old.model, old.initial, old.times, ntraj=300, **options)
    cq.merge([old, fresh]).save(tmp_path / "both.h5")
    both = cq.load(tmp_path / "both.h5")
    spreads = [(run.rho_stderr * np.sqrt(run.ntraj))[-1] for run in (fresh, both, old)]
    assert (np.diff(spreads, axis=0) > 0).all()
    # No element of a qubit's state has a mean square above 1/2.
    assert (spreads[-1] ** 2 <= 0.5).all()
    assert [np.isnan(kept.observables["u0"]).all() for kept in both.trajectories] == [
        kept.seed != 1 for kept in both.trajectories
    ]


def test_a_sobol_run_without_rho_in_its_scrambles_merges_with_one_that_has_it(tmp_path):
    """Those from before format 4 lack it."""
    options = {"store_rho": True, "sampling": "sobol", "seed": 1}
    old, new = (
        cq.simulate(*CASES["qubit"], TIMES, ntraj=ntraj, first=first, **options) for first, ntraj in ((0, 9), (9, 500))
    )
    for scramble in old._sums.scrambles:
        scramble.arrays.pop(("rho", ""), None)
    cq.merge([old, new]).save(tmp_path / "both.h5")
    random = cq.simulate(*CASES["qubit"], TIMES, ntraj=509, store_rho=True, seed=1)
    np.testing.assert_allclose(cq.load(tmp_path / "both.h5").rho_stderr[1:], random.rho_stderr[1:], rtol=0.2)
