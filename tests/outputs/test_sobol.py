"""Randomised quasi-Monte Carlo."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cqtraj as cq
from support import (
    CLOUD,
    LOWER,
    ORIGIN,
    P1,
    QP,
    SX,
    SZ,
    assert_means,
    assert_same_result,
    assert_same_trajectory,
    assert_within_errors,
    full_request,
    kicked_qubit,
    lindblad_means,
)


def run(model, start, times, ntraj, **options):
    return cq.simulate(model, start, times, ntraj=ntraj, **{"seed": 1, "sampling": "sobol"} | options)


@pytest.mark.engine
def test_every_coordinate_of_a_scramble_is_stratified():
    names = [f"x{i}" for i in range(60)]
    start = cq.State([1], dict.fromkeys(names, cq.Uniform(0, 1)))
    kept = run(cq.Model(variables=names), start, [0], 32 * 64, keep=32 * 64).trajectories
    points = np.array([[item.z[name][0] for name in names] for item in kept[5::32]])
    assert (np.sort((64 * points).astype(int), axis=0) == np.arange(64)[:, None]).all()
    assert (np.histogram2d(*points[:, :2].T, bins=8, range=[(0, 1)] * 2)[0] == 1).all()


@pytest.mark.parametrize("bit", [16, 24, 31, 32])
def test_the_far_points_of_a_long_run_are_new_and_stratified(bit):
    def points(first):
        start = cq.State([1], dict.fromkeys("xy", cq.Uniform(0, 1)))
        kept = run(cq.Model(variables=["x", "y"]), start, [0], 32 * 64, keep=32 * 64, first=32 * first).trajectories
        return np.array([[item.z[name][0] for name in "xy"] for item in kept[5::32]])

    far = points(2**bit)
    assert (np.histogram2d(*far.T, bins=8, range=[(0, 1)] * 2)[0] == 1).all()
    assert abs(far - points(0)).max(axis=1).min() > 1e-3


def decaying():
    model = cq.Model(
        pairs=QP, classical_hamiltonian="p**2/2", channels=[cq.Jump(LOWER, 1, {"p": "u"}, draws={"u": "normal"})]
    )
    return (
        model,
        cq.State(np.diag([0.25, 0.75]), {"q": cq.Samples([0, 1, 5]), "p": cq.Normal(1, 2)}),
        "p**2",
        5 + 0.75 * (1 - np.exp(-1)),
    )


def diffusing():
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2", channels=[cq.Noise({"p": 1})])
    return model, cq.State([1], ORIGIN), "p**2 + q", 1


def monitored():
    model = cq.Model(hamiltonian=SX, channels=[cq.Monitor(0.5 * SZ), cq.Monitor(0.3 * SX)])
    return model, cq.State([1, 0]), P1, lindblad_means(SX, [0.5 * SZ, 0.3 * SX], [1, 0], [0, 1], {"e": P1})["e"][1]


@pytest.mark.parametrize("case", [decaying, diffusing, monitored])
def test_errors_are_smaller_and_still_hold(case):
    model, start, observable, exact = case()
    sobol, random = (
        run(model, start, [0, 1], 8192, observables={"x": observable}, sampling=how) for how in ("sobol", "random")
    )
    assert_within_errors(sobol.mean["x"][1], sobol.stderr["x"][1], exact, floor=2e-4)
    assert sobol.stderr["x"][1] < random.stderr["x"][1] / 3
    assert sobol.var["x"][1] == pytest.approx(random.var["x"][1], rel=0.15)


def test_kicks_and_a_fixed_step():
    times = np.linspace(0, 0.1, 3)
    result = run(cq.models.stern_gerlach(), cq.State([1, 0], ORIGIN), times, 2**20)
    assert_means(result, {"p": -times, "q": -(times**2) / 2})
    assert result.stderr["p"][2] < np.sqrt(result.var["p"][2] / result.ntraj) / 4
    model, start, observable, exact = monitored()
    result = run(model, start, [0, 1], 8192, observables={"x": observable}, method=cq.Splitting(0.02))
    assert_means(result, {"x": [0, exact]}, floor=2e-4)


def test_error_bars_cover_as_often_as_they_claim():
    model, start, times = cq.models.stern_gerlach(), cq.State([1, 0], ORIGIN), [0, 0.1]
    options = {"conditionals": {"p": cq.Conditional("p", on=1)}, "densities": {"d": cq.Density(1, {"p": [-0.095, 1]})}}
    misses = []
    for seed in range(400):
        result = run(model, start, times, 1000, seed=seed, threads=1, check=False, **options)
        variance = result.conditional["p"]
        misses.append(
            [
                (result.mean["p"][1] + 0.1) / result.stderr["p"][1],
                (variance.var[1] - 1e-3) / variance.var_stderr[1],
                (result.density["d"][1, 0] - 0.4579297) / result.density_stderr["d"][1, 0],
            ]
        )
    # Student's law for 31 degrees of freedom.
    for width, share in ((1, 0.675), (2.04, 0.95)):
        assert_within_errors((abs(np.array(misses)) < width).mean(axis=0), np.sqrt(share * (1 - share) / 400), share)


@pytest.mark.engine
@pytest.mark.parametrize("ntraj", [1, 2, 31, 33, 1500])
def test_any_count_merges_resumes_and_replays(ntraj, tmp_path):
    arguments, options = (kicked_qubit(), cq.State([1, 1], CLOUD), [0, 1, 2]), full_request()
    whole = run(*arguments, ntraj + 70, keep=min(ntraj, 40), threads=1, **options)
    first = run(*arguments, ntraj, keep=min(ntraj, 40), checkpoint=tmp_path / "run.h5", **options)
    assert np.isfinite(first.stderr["q"]).all() == (ntraj > 1)
    assert_same_result(cq.load(tmp_path / "run.h5"), first)
    assert_same_result(cq.merge([first, run(*arguments, 70, first=ntraj, **options)]), whole, 1e-9)
    assert_same_result(
        run(*arguments, ntraj + 70, keep=min(ntraj, 40), checkpoint=tmp_path / "run.h5", **options), whole, 1e-9
    )
    last = whole.trajectories[-1]
    assert_same_trajectory(cq.trajectory(*arguments, seed=1, index=last.index, sampling=whole.sampling), last)


def test_threads_executors_and_targets():
    arguments = cq.models.spin_flip(), cq.State([1, 0], ORIGIN), [0, 0.1]
    one = run(*arguments, 40_000, threads=1)
    assert_same_result(run(*arguments, 40_000, threads=3), one)
    with ThreadPoolExecutor(2) as pool:
        assert_same_result(run(*arguments, 40_000, executor=pool), one, 1e-9)
    counts = [run(*arguments, 10**7, target_stderr={"q": 5e-7}, sampling=how).ntraj for how in ("sobol", "random")]
    assert counts[0] < counts[1] / 2
    with pytest.raises(cq.InputError, match="differ in sampling"):
        cq.merge([one, run(*arguments, 10, seed=2, sampling="random")])
    with pytest.raises(cq.InputError, match="did you mean 'sobol'"):
        run(*arguments, 10, sampling="Sobol")


@pytest.mark.parametrize("ntraj", [256, 1000, 2048])
def test_scrambles_that_count_the_same_still_have_an_error_bar(ntraj):
    model, times = cq.Model(channels=[cq.Jump(LOWER)]), np.linspace(0, 3, 101)
    results = [run(model, cq.State([0, 1]), times, ntraj, observables={"e": P1}, seed=seed) for seed in range(30)]
    misses, errors = np.array([(r.mean["e"] - np.exp(-times), r.stderr["e"]) for r in results]).swapaxes(0, 1)[..., 1:]
    assert errors.min() > 0
    assert np.mean(abs(misses) < 2 * errors) > 0.93
