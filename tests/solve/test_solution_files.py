"""Solutions in files, in pictures, and on the command line."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray

import cqtraj as cq
from cqtraj._cli.main import main
from support import LOWER, RAISE, SX, TESTS

MODEL = cq.Model(
    variables=["x", "n"],
    drift={"x": "-x"},
    hamiltonian=SX,
    channels=[cq.Noise({"x": 1}), cq.Jump(LOWER, 1, {"x": 1, "n": 1})],
)
START, TIMES = cq.State([1, 0], {"x": 0, "n": 0}), np.linspace(0, 16, 9)
WANTED = {"observables": {"a/b": RAISE}, "densities": {"P": cq.Density(1, {"x": np.linspace(-2, 3, 11)})}}
RUN_FILE = """
ntraj = 2000
seed = 1
stationary = 8
rtol = 1e-3
times = { start = 0, stop = 16, count = 9 }
grid = { x = 60 }
densities.P = { operator = 1, bins = { x = [-9, 0, 9] } }
initial = { quantum = [1], classical = { x = 0, n = 0 } }

[model]
variables = ["x", "n"]
params = { rate = 2 }
drift = { x = "-x" }
channels = [{ kind = "noise", gain = { x = 1 } }, { kind = "jump", operator = 1, rate = "rate", shift = { n = 1 } }]
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def found():
    return {
        "solved": cq.solve(MODEL, START, TIMES, rtol=1e-3, **WANTED),
        "steady": cq.steady_state(MODEL, START, **WANTED),
        "sampled": cq.simulate(MODEL, START, TIMES, ntraj=500, stationary=10, seed=1, **WANTED),
    }


@pytest.mark.parametrize("kind", ["solved", "steady"])
def test_a_solution_is_stored_whole(found, kind):
    solution = found[kind]
    solution.save("out.h5")
    for other in (cq.load("out.h5"), pickle.loads(pickle.dumps(solution))):
        assert (other.model, other.initial, repr(other)) == (MODEL, START, repr(solution))
        for name in (
            "mean",
            "var",
            "error",
            "density",
            "outside",
            "cumulants",
            "marginal",
            "marginal_error",
            "state_error",
            "grid",
            "rho",
            "state",
            "times",
        ):
            np.testing.assert_equal(getattr(other, name), getattr(solution, name))
    with xarray.open_dataset("out.h5") as data:
        np.testing.assert_array_equal(data["marginal_x"], solution.to_xarray()["marginal_x"])
        np.testing.assert_array_equal(data["point_x"], solution.points["x"])


@pytest.mark.parametrize("kind", ["solved", "steady"])
def test_solutions_of_format_version_3_open(found, kind):
    path = TESTS / "data" / f"format-3-{kind}.h5"
    stored, fresh = cq.load(path), found[kind]
    assert (stored.model, stored.initial, stored.cumulants.keys()) == (MODEL, START, fresh.cumulants.keys())
    with xarray.open_dataset(path) as data:
        np.testing.assert_array_equal(stored.mean["x"], data["mean_x"])
        np.testing.assert_allclose(np.einsum("...ii", stored.state).real, data["marginal_x"], atol=1e-12)
    assert np.isnan(stored.marginal_error["x"]).all()
    assert np.isnan(stored.state_error).all()
    assert np.all(abs(stored.mean["x"] - fresh.mean["x"]) <= stored.error["x"] + fresh.error["x"])


def test_a_solution_is_no_checkpoint(found):
    found["steady"].save("out.h5")
    with pytest.raises(cq.InputError, match="holds a solution"):
        cq.simulate(MODEL, START, TIMES, ntraj=10, checkpoint="out.h5")
    assert isinstance(cq.load("out.h5"), cq.Solution)


def test_pictures_lay_the_two_answers_over_each_other(found):
    solved, steady, sampled = found.values()
    (ax,) = solved.plot("n", sampled=sampled)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], [solved.mean["n"], sampled.mean["n"]])
    density, counter = steady.plot(["P", "n"], sampled=sampled)
    np.testing.assert_allclose(density.patches[0].get_data().values, 2 * steady.density["P"])
    np.testing.assert_allclose(density.lines[0].get_ydata().astype(float), 2 * sampled.stationary.density["P"])
    np.testing.assert_array_equal([bar.get_height() for bar in counter.patches], steady.cumulants["n"])
    np.testing.assert_array_equal(counter.lines[0].get_ydata(), sampled.stationary.cumulants["n"])
    curve = cq.plot.density(steady, "x").lines[0]
    assert np.sum(np.diff(curve.get_xdata()) * curve.get_ydata()[1:]) == pytest.approx(1, abs=0.01)
    assert cq.plot.density(sampled.stationary, "P").get_title() == "stationary"
    np.testing.assert_array_equal(cq.plot.moments(solved, "x").lines[0].get_ydata(), solved.mean["x"])
    with pytest.raises(cq.InputError, match="steady state has no times"):
        cq.plot.moments(steady)


def exported(*arguments):
    assert main(["export", *arguments, "-o", "table.csv"]) == 0
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    return {key: [float(row[key]) for row in rows] for key in rows[0]}


def test_one_run_file_serves_all_three_commands(capsys):
    Path("run.toml").write_text(RUN_FILE)
    for command in ("run", "solve", "steady-state"):
        assert main([command, "run.toml", "-o", f"{command}.h5", "--set", "rate=3"]) == 0
        assert main(["info", f"{command}.h5"]) == 0
        assert main(["plot", f"{command}.h5", "-o", "out.png", *["--sampled", "run.h5"] * (command != "run")]) == 0
    assert "cumulants of n grow at 3 ±" in capsys.readouterr().out
    assert exported("solve.h5")["mean_n"] == pytest.approx(3 * TIMES)
    assert exported("steady-state.h5")["cumulants_n.4"] == pytest.approx([3])
    assert exported("steady-state.h5", "--density", "P")["weight"] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert len(exported("solve.h5", "--density", "x")["weight"]) == 9 * 60
    assert exported("run.h5", "--stationary")["stat_var_x"] == [cq.load("run.h5").stationary.var["x"]]
    assert exported("run.h5", "--stationary", "--density", "P")["from_x"] == [-9, 0]


def test_solving_overwrites_only_the_same_problem(capsys):
    Path("run.toml").write_text(RUN_FILE.replace("times =", "# times ="))
    command = ["steady-state", "run.toml", "-o", "out.h5"]
    assert main(command) == main([*command, "--rtol", "1e-4"]) == 0
    assert cq.load("out.h5").rtol == 1e-4
    for refused, words in (
        ([*command, "--set", "rate=1"], "use --force"),
        (["solve", *command[1:]], "'times' is missing"),
        (["merge", "out.h5", "out.h5", "-o", "both.h5"], "holds a solution"),
    ):
        assert main(refused) == 1
        assert words in capsys.readouterr().err
    assert main([*command, "--set", "rate=1", "--force"]) == 0
    assert cq.load("out.h5").cumulants["n"] == pytest.approx([1] * 4)
