"""Grids of parameters and starting values, against single runs and closed forms."""

import numpy as np
import pytest

import cqtraj as cq
from cqtraj import _core
from support import CLOUD, LOWER, ORIGIN, P1, QP, SX, SZ, annihilation, assert_within_errors, kicked_qubit

TIMES = np.linspace(0, 1, 9)
MANY = np.linspace(0.5, 2, 18)
GRID = {"g": [1.5, 0, 0.5, 1, 2, 0.7], "rate": [2, 1, 3]}


@pytest.fixture
def compiled(monkeypatch):
    """The simulations that have been compiled."""
    made, make = [], _core.Simulation
    monkeypatch.setattr(_core, "Simulation", lambda *arguments: made.append(make(*arguments)) or made[-1])
    return made


def atom(**changes):
    parts = {
        "hamiltonian": [("g*cos(q)", SX), SZ],
        "channels": [cq.Jump(LOWER, "rate", {"p": "g*u"}, draws={"u": "normal"})],
    }
    return cq.Model(pairs=QP, params={"g": 1, "rate": 1}, classical_hamiltonian="p**2/2", **parts | changes)


def assert_is_the_single_run(data, at, model, start, tolerance, **options):
    single = cq.simulate(model, start, TIMES, **options).to_xarray()
    point = data.sel(at)
    assert set(point.data_vars) == {*single.data_vars, "ntraj"}
    for name, array in single.variables.items():
        assert point[name].dims == array.dims
        np.testing.assert_allclose(point[name], array, rtol=tolerance, atol=tolerance, err_msg=name)


def test_a_few_points_are_single_runs():
    model, start = cq.models.stern_gerlach(), cq.State([1, 0], ORIGIN)
    options = {"ntraj": 200, "seed": 3, "densities": {"d": cq.Density(1, {"p": [-9, -1, 1]})}}
    data = cq.sweep(model, start, TIMES, {"B": [3, 1, 2], "tau": np.array([0.01, 0.02])}, **options)
    assert data["mean_p"].dims == ("B", "tau", "time")
    assert data["B"].values.tolist() == [3, 1, 2]
    assert (data["ntraj"] == 200).all()
    assert_is_the_single_run(data, {"B": 3, "tau": 0.02}, model.with_params(B=3, tau=0.02), start, 0, **options)


@pytest.mark.engine
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_many_points_compile_once_and_report_every_output(compiled, sampling):
    start = cq.State(["1", "g*q"], CLOUD)
    options = {
        "observables": {"energy": [("g*q", SZ)], "lower": LOWER},
        "densities": {"d": cq.Density(1, {"p": [-1, 0, 1]})},
        "conditionals": {"c": cq.Conditional("rate*q", on=P1)},
        "correlations": {"two": cq.Correlation("q", "p")},
        "store_rho": True,
        "sampling": sampling,
        "ntraj": 100,
        "first": 7,
        "seed": 3,
    }
    data = cq.sweep(atom(), start, TIMES, GRID, **options)
    assert len(compiled) == 6  # the corners, the middle, and the one that runs
    for at in ({"g": 0.5, "rate": 3}, {"g": 0, "rate": 1}):
        assert_is_the_single_run(data, at, atom().with_params(**at), start, 1e-5, **options)
    assert data.identical(cq.sweep(atom(), start, TIMES, GRID, threads=1, **options))


def test_a_variable_stands_for_its_start(compiled):
    model = cq.Model(variables=["x", "v"], params={"k": 1}, drift={"x": "v", "v": "-k**2*x"})
    data = cq.sweep(model, cq.State([1], {"x": cq.Normal(5, 1), "v": 0}), TIMES, {"x": MANY, "k": [1, 3]}, ntraj=2)
    np.testing.assert_allclose(data["mean_x"], data["x"] * np.cos(data["k"] * data["time"]), atol=1e-6)
    assert len(compiled) == 6
    few = cq.sweep(model, cq.State([1], {"x": 0}), TIMES, {"v": [1, 2]}, ntraj=2)
    np.testing.assert_allclose(few["mean_x"], few["v"] * np.sin(few["time"]), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (cq.Model(params={"g": 1}, hamiltonian=[("1e5*g", SX), SZ], channels=[cq.Jump(LOWER)]), MANY),
        (cq.Model(params={"g": 1}, hamiltonian=SX, channels=[cq.Jump([("g", LOWER), SZ])]), np.exp(1j * MANY)),
        (cq.Model(params={"g": 1}, channels=[cq.CorrelatedJumps([LOWER, SX], [["g", 0.5], [0.5, 1]])]), MANY),
    ],
    ids=["a shortcut needs the number", "complex values", "another unravelling"],
)
def test_each_point_is_compiled_where_it_has_to_be(compiled, model, values):
    options = {"ntraj": 50, "seed": 1, "observables": {"z": SZ}}
    data = cq.sweep(model, cq.State([0, 1]), TIMES, {"g": values}, **options)
    assert len(compiled) > len(values)
    assert_is_the_single_run(data, {"g": values[4]}, model.with_params(g=values[4]), cq.State([0, 1]), 1e-9, **options)


@pytest.mark.parametrize(("rates", "is_shared"), [(np.linspace(1, 1.5, 18), True), (np.geomspace(0.3, 30, 18), False)])
def test_points_under_noise_share_like_steps(rates, is_shared):
    model = cq.Model(
        variables=["x"],
        params={"k": 1},
        drift={"x": "k"},
        hamiltonian=[("k", SX)],
        channels=[cq.Monitor([("sqrt(k)", SZ)])],
    )
    data = cq.sweep(model, cq.State([1, 0], {"x": 0}), TIMES, {"k": rates}, ntraj=2000, seed=1, observables={"z": SZ})
    assert ("method" in data.attrs) == is_shared
    angle = data["k"] * data["time"]
    exact = np.exp(-angle) * (np.cos(np.sqrt(3) * angle) + np.sin(np.sqrt(3) * angle) / np.sqrt(3))
    assert_within_errors(data["mean_z"].values, data["stderr_z"].values, exact.values)


def test_a_warning_names_its_point():
    model = cq.Model(variables=["x"], params={"k": 1}, drift={"x": "where(k == 7, -x, 0)"})
    with pytest.warns(cq.AccuracyWarning, match="at k = 7: the mean of x") as caught:
        cq.sweep(model, cq.State([1], {"x": 1}), TIMES, {"k": range(20)}, ntraj=50, method=cq.Euler(0.1), check=True)
    assert len(caught) == 1
    ladder = cq.Model(params={"g": 1}, channels=[cq.Jump(annihilation(4).T, "g")], truncated=True)
    with pytest.warns(cq.TruncationWarning, match="at g = 2 "):
        cq.sweep(ladder, cq.State([1, 0, 0, 0]), TIMES, {"g": MANY}, ntraj=2000, seed=1)


def test_a_bad_point_fails_as_a_single_run_does():
    start = cq.State([0, 1], ORIGIN)
    with pytest.raises(cq.InputError, match="rate 'rate' is negative"):
        cq.sweep(atom(), start, TIMES, {"rate": MANY - 0.6}, ntraj=10)
    with pytest.raises(cq.InputError, match=r"'1/\(g - 5\)' is not finite"):
        cq.sweep(atom(drift={"p": "1/(g - 5)"}), start, TIMES, {"g": range(20)}, ntraj=10)
    with pytest.raises(cq.SimulationError, match=f"g = {MANY[np.pi / 2 < MANY][0]:g}.*blows up") as failure:
        cq.sweep(atom(drift={"q": "g*(1 + q**2)"}, channels=[]), start, TIMES, {"g": MANY}, ntraj=10)
    finished = failure.value.result["mean_q"].isel(time=-1).dropna("g")
    np.testing.assert_allclose(finished, np.tan(finished["g"]), rtol=1e-5)
    assert len(finished) == (np.pi / 2 > MANY).sum()


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"G": [1]}, {}, "did you mean 'g'"),
        ({"g": []}, {}, "one or more values"),
        ({"q": [1j]}, {}, "must be real"),
        ({"g": [1]}, {"keep": 1}, "keep"),
        ({"g": [1]}, {"densities": {"d": cq.Density(1, {"q": 5})}}, "explicit edges"),
    ],
)
def test_a_bad_sweep(params, options, message):
    with pytest.raises(cq.InputError, match=message):
        cq.sweep(kicked_qubit(), cq.State([1, 0], CLOUD), [0, 1], params, ntraj=1, **options)


def monitored(**changes):
    parts = {"hamiltonian": [("g", SX)], "channels": [cq.Monitor([("sqrt(k)", SZ)], gain={"x": "g"})]}
    return cq.Model(variables=["x"], params={"g": 1, "k": 1}, **parts | changes)


@pytest.mark.engine
@pytest.mark.parametrize(
    ("model", "plans"),
    [
        (monitored(), 4),
        (monitored(drift={"x": "-g*x"}), 4 + 18),
        (monitored(hamiltonian=[("where(t < g/2, 1, 0)", SX)]), 3 + 18),
    ],
    ids=["any value", "an exact damping needs the number", "so does the time of a switch"],
)
def test_points_under_noise_share_one_plan(compiled, model, plans):
    start = cq.State([1, 0], {"x": 0})
    options = {"ntraj": 50, "seed": 1, "observables": {"z": SZ}, "method": cq.Splitting(0.01)}
    data = cq.sweep(model, start, TIMES, {"g": MANY, "k": [0.7]}, **options)
    assert len(compiled) == plans
    assert_is_the_single_run(
        data, {"g": MANY[4], "k": 0.7}, model.with_params(g=MANY[4], k=0.7), start, 1e-9, **options
    )


@pytest.mark.parametrize(
    ("velocity", "exact"),
    [
        ("sin(k*t)/k", lambda k, t: t**2 / 2 * np.sinc(k * t / 2 / np.pi) ** 2),
        ("1/k*sin(k*t)", lambda k, t: t**2 / 2 * np.sinc(k * t / 2 / np.pi) ** 2),
        ("(cos(k*t) - cos(t))/(1 - k**2)", lambda k, t: (t * np.sinc(k * t / np.pi) - np.sin(t)) / (1 - k**2)),
    ],
    ids=["a quotient", "a reciprocal", "a resonance"],
)
@pytest.mark.parametrize("values", [[0, 1], np.arange(-8, 30) / 8], ids=["few", "many"])
def test_a_removable_singularity_takes_its_limit(velocity, exact, values):
    model = cq.Model(variables=["x"], params={"k": 2}, drift={"x": velocity})
    data = cq.sweep(model, cq.State([1], {"x": 0}), TIMES, {"k": values}, ntraj=2, seed=1)
    np.testing.assert_allclose(data["mean_x"], exact(np.c_[values] + 1e-8, TIMES), atol=1e-6)


@pytest.mark.parametrize("velocity", ["abs(k*t)/k", "k*t/c", "sin(k*t)/k**2"])
def test_a_singularity_without_a_limit_is_refused(velocity):
    with pytest.raises(cq.InputError, match="is not finite"):
        cq.Model(variables=["x"], params={"k": 0, "c": 0}, drift={"x": velocity})


def test_points_that_had_a_timeout_do_not_stand_in_for_whole_ones(tmp_path):
    call = atom(), cq.State([1, 0], ORIGIN), TIMES, {"g": [1, 2]}
    first = cq.sweep(*call, ntraj=10, timeout=60, checkpoint=tmp_path / "sweep.h5")
    assert cq.sweep(*call, ntraj=10, timeout=60, checkpoint=tmp_path / "sweep.h5").identical(first)
    with pytest.raises(cq.InputError, match=r"different sweep.*timeout"):
        cq.sweep(*call, ntraj=10, checkpoint=tmp_path / "sweep.h5")


@pytest.mark.parametrize("count", [3, 18], ids=["single runs", "together"])
def test_a_resumed_sweep_repeats_the_warnings_of_its_stored_points(tmp_path, count):
    model = cq.Model(
        variables=["x"],
        params={"k": 1},
        drift={"x": "where(k == 2, -x, 0)"},
        hamiltonian=[("0.3 + k/100", annihilation(4) + annihilation(4).T)],
        truncated=True,
    )
    options = {"ntraj": 50, "seed": 1, "method": cq.Euler(0.1), "check": True, "checkpoint": tmp_path / "sweep.h5"}
    issued = []
    for _ in range(2):
        with pytest.warns((cq.AccuracyWarning, cq.TruncationWarning)) as caught:
            cq.sweep(model, cq.State([1, 0, 0, 0], {"x": 1}), TIMES, {"k": range(count)}, **options)
        issued.append([(one.category, str(one.message), one.filename) for one in caught])
    assert issued[0] == issued[1]
    (_, truncation, filename), (_, bias, _) = issued[1]
    assert f"at k = {count - 1} " in truncation
    assert bias.startswith("at k = 2: the mean of x")
    assert filename == __file__


def test_the_points_before_a_failure_keep_their_warnings():
    model = cq.Model(variables=["x"], params={"k": 1}, drift={"x": "-x*sqrt(k - t)"})
    with pytest.warns(cq.AccuracyWarning, match="at k = 2"), pytest.raises(cq.SimulationError, match=r"at k = 0\.5"):
        cq.sweep(model, cq.State([1], {"x": 1}), TIMES, {"k": [2, 0.5]}, ntraj=5, method=cq.Euler(0.1), check=True)


def test_points_that_share_a_plan_are_examined_for_metastable_wells():
    model = cq.Model(variables=["x"], params={"s": 1}, drift={"x": "x - x**3"}, channels=[cq.Noise({"x": "s"})])
    start, times = cq.State([1], {"x": 1}), np.linspace(0, 30, 7)
    with pytest.warns(cq.AccuracyWarning, match="do not mix") as caught:
        cq.sweep(model, start, times, {"s": np.linspace(0.1, 0.14, 18)}, ntraj=200, stationary=10, seed=1)
    assert str(caught[0].message).startswith("at s = 0.1:")
