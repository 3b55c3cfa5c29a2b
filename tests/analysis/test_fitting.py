"""Many records at once, and score, fit and fisher_information."""

import numpy as np
import pytest
from scipy import stats

import cqtraj as cq
from support import LOWER, SX, SZ, assert_within_errors

TRUE = {"rabi": 5.0, "rate": 1.2, "eta": 0.5}
QUBIT = cq.Model(
    variables=["y"],
    params=TRUE,
    hamiltonian=[("rabi/2", SX)],
    channels=[cq.Monitor([("sqrt(rate/2)", SZ)], {"y": 1}, "eta")],
)
UP, TIMES = cq.State([1, 0], {"y": 0}), np.linspace(0, 2, 81)
CLOCK = cq.Model(variables=["n"], params={"rate": 1.0}, channels=[cq.Jump(1, "rate", {"n": 1})])
EMPTY = cq.State([1], {"n": 0})


def measured(model, count, seed=1, times=TIMES):
    return cq.Record(times, cq.simulate(model, UP, times, ntraj=count, paths=["y"], seed=seed).paths)


def clicks(count, duration=10):
    return cq.Record([0, duration], {}, [(t, {"n": 1}) for t in np.linspace(0.1, duration - 0.1, count)])


@pytest.mark.parametrize(
    ("parts", "times"),
    [
        ({}, TIMES),
        ({}, TIMES**2),
        ({"hamiltonian": [("3*cos(2*t)", SX)]}, TIMES),
        ({"drift": {"y": "-2*y + 1"}}, TIMES),
        ({"drift": {"y": "-sin(y)"}}, TIMES),
    ],
    ids=["steady", "uneven", "driven", "damped", "nonlinear"],
)
def test_many_records_give_what_each_gives_alone(parts, times):
    model = cq.Model(variables=["y"], **{"hamiltonian": SX, **parts}, channels=[cq.Monitor(0.7 * SZ, {"y": 1}, 0.6)])
    y = measured(model, 37, times=times).z["y"].copy()
    # A sample that is too far out for a table.
    y[5, 40:] += 1.5
    records, singles = cq.Record(times, {"y": y}), [cq.Record(times, {"y": row}) for row in y]
    alone = [cq.log_likelihood(model, UP, record) for record in singles]
    # Where a single record has no tables, its gaps have errors of 1e-5, which the far sample then magnifies.
    allowed = 1e-10 if times is TIMES and not parts else 1e-3
    for given, threads in ((records, 1), (records, 3), (singles, 2)):
        np.testing.assert_allclose(
            cq.log_likelihood(model, UP, given, threads=threads),
            alone,
            atol=allowed,
            rtol=0,
        )
    states = cq.reconstruct(model, UP, records)
    assert states.shape == (37, 81, 2, 2)
    assert isinstance(alone[0], float)
    for k in (0, 5, 36):
        np.testing.assert_allclose(states[k], cq.reconstruct(model, UP, singles[k]), atol=allowed)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_many_records_of_two_signals_and_a_position(levels):
    """Together they take tables in lanes. With times that differ slightly, each takes the law of every single gap."""
    ladder = np.eye(levels, k=1)
    model = cq.Model(
        variables=["x", "y", "q"],
        drift={"x": "-x - q", "q": "x"},
        hamiltonian=ladder + ladder.T,
        channels=[cq.Monitor(0.5 * ladder, {"x": 1}), cq.Monitor(np.diag(0.3 * np.arange(levels)), {"y": 1}, 0.5)],
    )
    start, times = cq.State(np.ones(levels), {"x": 0, "y": 0, "q": 1}), np.linspace(0, 3, 301)
    paths = cq.simulate(model, start, times, ntraj=35, paths=["x", "y", "q"], seed=1).paths
    together, jitter = cq.log_likelihood(model, start, cq.Record(times, paths), threads=1), 1e-9 * times**2
    for k in (0, 13, 34):
        alone = cq.Record(times + jitter, {name: values[k] for name, values in paths.items()})
        assert together[k] == pytest.approx(cq.log_likelihood(model, start, alone), abs=1e-3)


def test_each_record_may_have_its_own_state_and_times():
    atom = cq.Model(variables=["n"], channels=[cq.Jump(LOWER, 2, {"n": 1})])
    states = [cq.State(ket, {"n": 0}) for ket in ([0, 1], [1, 1], [1, 0], np.eye(2))]
    records = [cq.Record(np.linspace(0, 1, 2 + k), {}, [(0.5, {"n": 1})]) for k in range(4)]
    np.testing.assert_allclose(np.exp(cq.log_likelihood(atom, states, records)), np.array([2, 1, 0, 1]) / np.e)
    with pytest.raises(cq.InputError, match="3 states, but there are 4 records"):
        cq.log_likelihood(atom, states[:3], records)
    with pytest.raises(cq.InputError, match="same number of times"):
        cq.reconstruct(atom, states, records)


@pytest.mark.parametrize(
    ("z", "events", "message"),
    [
        ({"y": np.zeros((3, 2))}, [], r"last axis; its shape is \(3, 2\)"),
        ({"y": np.zeros((2, 3)), "x": np.zeros((4, 3))}, [], "same number of records"),
        ({"y": np.zeros((2, 3))}, [(0.5, {"y": 1})], "list of Records"),
    ],
)
def test_arrays_of_records_are_checked(z, events, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Record([0, 1, 2], z, events)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_score_and_the_fit_of_a_damped_variable_in_any_unit(unit):
    """Its samples are an autoregression, whose likeliest parameters are those of least squares."""
    x = [0.0]
    for kick in np.random.default_rng(1).normal(0, 0.4, 500):
        x.append(0.8 * x[-1] + 0.1 + kick)
    params = {"rate": 1 / unit, "force": 0, "noise": 1 / unit**0.5}
    model = cq.Model(variables=["x"], params=params, drift={"x": "force - rate*x"}, channels=[cq.Noise({"x": "noise"})])
    arguments = model, cq.State([1], {}), cq.Record(0.3 * unit * np.arange(501), {"x": x})
    before, after = np.array(x[:-1]), np.array(x[1:])
    misses, variance = after - np.exp(-0.3) * before, -np.expm1(-0.6) / 2
    scores = cq.score(*arguments, ["force", "noise"])
    assert scores["force"] == pytest.approx(misses.sum() * -np.expm1(-0.3) * unit / variance, rel=1e-4)
    assert scores["noise"] == pytest.approx((misses**2 / variance - 1).sum() * unit**0.5, rel=1e-4)
    line, found = stats.linregress(before, after), cq.fit(*arguments, list(params))
    assert found.params["rate"] == pytest.approx(-np.log(line.slope) / (0.3 * unit), rel=1e-4)
    assert found.stderr["rate"] == pytest.approx(line.stderr / line.slope / (0.3 * unit), rel=0.01)
    assert found.log_likelihood == pytest.approx(cq.log_likelihood(found.model, *arguments[1:]))


@pytest.mark.parametrize("guess", [1e-3, 1, 500])
def test_the_fit_of_a_rate(guess):
    found = cq.fit(CLOCK.with_params(rate=guess), EMPTY, clicks(25), ["rate"])
    assert (found.params["rate"], found.stderr["rate"]) == pytest.approx((2.5, 0.5), rel=2e-3)
    assert repr(found).splitlines()[-1].split() == ["rate", "2.5", "0.5"]


def test_the_errors_of_a_fit_cover_the_true_values():
    y, guess = measured(QUBIT, 40 * 200).z["y"], QUBIT.with_params(rabi=4.5, rate=1, eta=0.6)
    fits = [cq.fit(guess, UP, cq.Record(TIMES, {"y": part}), list(TRUE)) for part in np.split(y, 40)]
    misses = np.array([[found.params[name] - TRUE[name] for name in TRUE] for found in fits])
    whitened = np.array(
        [np.linalg.solve(np.linalg.cholesky(f.covariance), m) for f, m in zip(fits, misses, strict=True)]
    )
    assert_within_errors(whitened.mean(axis=0), 40**-0.5, 0)
    assert_within_errors(np.mean(whitened**2), (2 / 120) ** 0.5, 1)


def test_a_fit_with_both_clicks_and_noise():
    channels = [cq.Monitor([("c", SZ)], {"y": 1}), cq.Jump(LOWER, "rate", {"n": 1})]
    true = {"rabi": 3, "c": 0.5, "rate": 1.5}
    model = cq.Model(variables=["y", "n"], params=true, hamiltonian=[("rabi/2", SX)], channels=channels)
    start = cq.State([1, 0], {"y": 0, "n": 0})
    records = [path.record for path in cq.simulate(model, start, TIMES, ntraj=200, keep=200, seed=1).trajectories]
    found = cq.fit(model.with_params(rabi=2, c=0.8, rate=1), start, records, list(true))
    for name, value in true.items():
        assert_within_errors(found.params[name], found.stderr[name], value)
        assert found.stderr[name] < 0.15 * value


def test_a_fit_stays_where_the_model_is_valid():
    """The records have a stronger signal than any efficiency allows at this rate."""
    records = measured(QUBIT.with_params(eta=1, rate=1.5), 400)
    found = cq.fit(QUBIT.with_params(rate=0.7), UP, records, ["rabi", "eta"])
    assert found.params["eta"] == pytest.approx(1, abs=1e-3)
    assert found.at_bound == ("eta",)
    assert "at its bound" in repr(found)


def test_a_fit_keeps_to_its_bounds():
    found = cq.fit(CLOCK, EMPTY, clicks(25), {"rate": (0.5, 2)})
    assert found.params["rate"] == pytest.approx(2, abs=1e-3)
    assert found.at_bound == ("rate",)
    assert cq.fit(CLOCK, EMPTY, clicks(0), ["rate"]).params["rate"] < 1e-3


@pytest.mark.parametrize("count", [1, 100])
def test_parameters_that_cannot_be_identified_are_named(count):
    channels = [cq.Jump(1, "a*b", {"n": 1}), cq.Jump(1, "c", {"n": -1})]
    model = cq.Model(variables=["n"], params={"a": 1, "b": 2, "c": 1, "idle": 3}, channels=channels)
    runs = cq.simulate(model, EMPTY, [0, 200 / count], ntraj=count, keep=count, seed=1).trajectories
    records = [path.record for path in runs]
    with pytest.warns(cq.AccuracyWarning, match="cannot tell a and b apart"):
        found = cq.fit(model, EMPTY, records, ["a", "b", "c"])
    assert found.stderr["a"] == np.inf
    assert found.stderr["c"] == pytest.approx((found.params["c"] / 200) ** 0.5, rel=0.02)
    with pytest.warns(cq.AccuracyWarning, match="do not determine idle"):
        assert cq.fit(model, EMPTY, records, ["c", "idle"]).unidentified == ("idle",)


def test_a_start_at_a_saddle_is_left():
    """The likelihood is even in a detuning, so its slope vanishes at 0."""
    parts = {"variables": ["y"], "channels": QUBIT.channels, "hamiltonian": [("rabi/2", SX), ("detuning/2", SZ)]}
    model = cq.Model(params={**TRUE, "detuning": 3}, **parts)
    found = cq.fit(model.with_params(detuning=0), UP, measured(model, 500), ["detuning"])
    assert_within_errors(abs(found.params["detuning"]), found.stderr["detuning"], 3)


def test_a_likelihood_without_a_maximum_is_reported():
    still = cq.Model(variables=["x"], params={"k": 0}, channels=[cq.Noise({"x": "exp(-k)"})])
    with pytest.warns(cq.AccuracyWarning) as caught:
        assert not cq.fit(still, cq.State([1], {}), cq.Record([0, 1, 2], {"x": [0, 0, 0]}), ["k"]).converged
    assert any("has not converged" in str(item.message) for item in caught)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (["rat"], "unknown parameter 'rat'"),
        ([], "at least one"),
        ({"rate": (2, 3)}, "around the model's value 1"),
        (["size"], "no derivative by 'size'"),
    ],
)
def test_what_cannot_be_fitted(params, message):
    model = cq.Model(variables=["n"], params={"rate": 1, "size": 1}, channels=[cq.Jump(1, "rate", {"n": "size"})])
    with pytest.raises(cq.InputError, match=message):
        cq.fit(model, EMPTY, clicks(5), params)


def test_counting_every_photon_gives_information_at_the_rate_4_over_gamma():
    model = cq.Model(
        variables=["n"], params={"rabi": 0.7}, hamiltonian=[("rabi/2", SX)], channels=[cq.Jump(LOWER, 1.6, {"n": 1})]
    )
    found = cq.fisher_information(model, cq.State([1, 0], {"n": 0}), [0, 10, 60], ["rabi"], ntraj=3000, seed=1)
    assert found.matrix.shape == (3, 1, 1)
    assert found.matrix[0] == 0
    assert_within_errors(found.matrix[2] - found.matrix[1], found.stderr[2] + found.stderr[1], 50 * 4 / 1.6)
    assert found.stderr[2] < 0.05 * found.matrix[2]


def test_the_information_about_a_drift_and_a_noise():
    model = cq.Model(variables=["y"], params={"v": 1, "s": 0.5}, drift={"y": "v"}, channels=[cq.Noise({"y": "s"})])
    found = cq.fisher_information(model, cq.State([1], {"y": 0}), np.linspace(0, 2, 11), ["v", "s"], ntraj=4000, seed=1)
    assert_within_errors(found.matrix[1:], found.stderr[1:], np.arange(1, 11)[:, None, None] * np.diag([0.8, 8]))


def test_the_plot_of_a_fit_has_its_points_in_its_band():
    ax = cq.plot.fit(cq.fit(QUBIT, UP, measured(QUBIT, 1000), ["rabi"]))
    predicted, seen = (line.get_ydata() for line in ax.lines)
    assert len(seen) == 40
    assert np.ptp(predicted) > 1
    assert_within_errors(seen, (1 / 0.05 / 1000) ** 0.5 * 1.1, predicted)
