"""The discrete distributions that a variable can start with."""

import pickle

import numpy as np
import pytest

import cqtraj as cq
from support import assert_within_errors, point, python

MODEL = cq.Model(variables=["x", "y", "z"])
START = point(x=cq.Choice([1, 5, 2], [1, 0, 3]), y=cq.Choice([0, 1]), z=cq.Samples([0, 1]))


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_choice_has_its_weights_and_is_independent_of_the_others(sampling, tmp_path):
    result = cq.simulate(MODEL, START, [0], ntraj=40_000, paths=["x", "y", "z"], sampling=sampling, seed=1)
    rows, counts = np.unique(np.hstack(list(result.paths.values())), axis=0, return_counts=True)
    assert len(rows) == 8
    expected = 40_000 * np.where(rows[:, 0] == 1, 1 / 16, 3 / 16)
    assert_within_errors(counts, np.sqrt(expected) if sampling == "random" else 2, expected)
    result.save(tmp_path / "run.h5")
    assert cq.load(tmp_path / "run.h5").initial == START


def test_the_master_equation_starts_from_a_choice():
    model = cq.Model(variables=["x", "y"], channels=[cq.Jump(1, "x*y", {"y": -1})])
    solution = cq.solve(model, point(x=cq.Choice([1, 2], [1, 3]), y=cq.Choice([0, 1])), [0, 1])
    assert solution.mean["y"][-1] == pytest.approx((np.exp(-1) + 3 * np.exp(-2)) / 8, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "at least one value"),
        (([1, 2], [1]), "2 values, but 1 weights"),
        (([1, 2], [2, -1]), "not negative"),
        (([1, 2], [0, 0]), "at least one must be positive"),
        (([1, 2], [1, np.nan]), "finite"),
        (([1, np.inf],), "not finite"),
    ],
)
def test_a_bad_choice_is_refused(arguments, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Choice(*arguments)


def test_equal_samples_share_one_array_that_the_caller_cannot_change():
    values = np.arange(5.0)
    samples = cq.Samples(values)
    values[0] = 9
    assert samples.values[0] == 0
    assert not samples.values.flags.writeable
    assert np.shares_memory(pickle.loads(pickle.dumps(samples)).values, samples.values)


def test_results_do_not_hold_copies_of_large_samples():
    ran = python("""
        import resource, sys, numpy as np, cqtraj as cq
        model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1})])
        start, results = cq.State([1], {"x": cq.Samples(np.linspace(0, 1, 10**6))}), []
        def peak(runs):
            results.extend(cq.simulate(model, start, [0, 1], ntraj=100, seed=1) for _ in range(runs))
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        before = peak(1)
        print((peak(20) - before) / 8e6)
    """)
    assert float(ran.stdout) < 2, ran.stderr
