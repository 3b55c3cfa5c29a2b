"""The derivatives that solve and steady_state give, against those of closed forms."""

import h5py
import numpy as np
import pytest
import sympy
from scipy.sparse import linalg

import cqtraj as cq
from support import LOWER, RAISE, SX, SZ, assert_covered, point

TIMES = np.linspace(0, 2, 5)


def assert_slopes(solution, name, formula, rtol):
    """`formula` is the exact mean or current, in t and the parameters."""
    params = solution.model.params
    symbols = {key: sympy.Symbol(key, real=True) for key in (*params, "t")}
    for parameter, found in solution.gradient.items():
        slope = sympy.sympify(formula, symbols).diff(symbols[parameter])
        slope = slope.subs({symbols[key]: sympy.Float(value, 30) for key, value in params.items()})
        times = [0] if solution.times is None else solution.times[1:]
        exact = np.array([complex(slope.subs(symbols["t"], time)) for time in times])
        value, error = (np.ravel(x[name])[-len(exact) :] for x in (found, solution.gradient_error[parameter]))
        assert_covered(value, error + 1e-14 * abs(exact), exact, rtol * (abs(exact).max() or 1))


@pytest.mark.parametrize("rate", [0.7, 0, 1e-13])
def test_a_rate_even_at_zero(rate):
    model = cq.Model(variables=["n"], params={"g": rate}, channels=[cq.Jump(LOWER, "g", {"n": 1})])
    solution = cq.solve(model, cq.State([0, 1], {"n": 0}), TIMES, gradient=["g"])
    assert_slopes(solution, "n", "1 - exp(-g*t)", 1e-5)


@pytest.mark.parametrize(("unit", "detuning"), [(1, 0.3), (1e9, 0), (1e-9, 0), (1, 3000)])
def test_the_step_does_not_depend_on_units_or_on_the_value(unit, detuning):
    model = cq.Model(params={"w": detuning}, hamiltonian=[("w/2", SZ)], channels=[cq.Jump(SZ, unit / 2)])
    solution = cq.solve(model, cq.State([1, 1]), TIMES / unit, observables={"c": [[0, 0], [2, 0]]}, gradient=["w"])
    assert_slopes(solution, "c", f"exp(-I*w*t - {unit}*t)", 1e-4)


def test_a_slow_rate_at_zero_and_a_parameter_without_effect():
    channels = [cq.Jump(LOWER, "g", {"n": 1})]
    model = cq.Model(variables=["n"], params={"g": 0, "w": 1e-9}, hamiltonian=[("w", SZ)], channels=channels)
    solution = cq.solve(model, cq.State([0, 1], {"n": 0}), 1e9 * TIMES, gradient=["g", "w"])
    assert_slopes(solution, "n", "1 - exp(-g*t)", 1e-5)


def test_a_pulse_a_gate_the_start_and_the_observable():
    model = cq.Model(
        params={"a": 0.8, "end": 0.3, "gate": 0.4, "angle": 0.2, "c": 2},
        hamiltonian=[("a*(t < end)", SX), ("t > end", SX / 2)],
        channels=[cq.Trigger("t >= gate", cq.Jump(SZ))],
    )
    start = cq.State(["cos(angle)", "-1j*sin(angle)"])
    solution = cq.solve(model, start, TIMES, observables={"z": [("c", SZ)]}, gradient=list(model.params))
    assert_slopes(solution, "z", "c*cos(2*angle + 2*a*end + (gate - end) - (t - gate))", 1e-5)
    assert solution.gradient["a"]["z"].dtype == float


def test_a_threshold_a_drift_and_a_gain():
    channels = [cq.Noise({"x": "s"}), cq.Trigger("x >= b", stop=True)]
    model = cq.Model(variables=["x"], params={"v": 0.5, "s": 0.8, "b": 1}, drift={"x": "v"}, channels=channels)
    solution = cq.solve(model, point(x=0), TIMES, observables={"P": "x >= b"}, gradient=["v", "s", "b"])
    ahead, behind = (f"erfc((b {sign} v*t)/s/sqrt(2*t))/2" for sign in "-+")
    assert_slopes(solution, "P", f"{ahead} + exp(2*v*b/s**2)*{behind}", 1e-3)


def test_a_step_in_an_observable_and_the_shift_of_a_random_jump():
    channels = [cq.Jump(1, 2, {"x": "m*e"}, draws={"e": "exponential"})]
    model = cq.Model(variables=["x"], params={"m": 0.7, "b": 1.5}, drift={"x": "-x"}, channels=channels)
    steady = cq.steady_state(model, point(x=1), observables={"tail": "x > b"}, gradient=["m", "b"])
    assert_slopes(steady, "tail", "(1 + b/m)*exp(-b/m)", 1e-3)


def test_the_spacing_of_a_lattice():
    channels = [cq.Jump(1, "r", {"x": "d"}), cq.Jump(1, "x/d", {"x": "-d"})]
    model = cq.Model(variables=["x"], params={"r": 3, "d": 0.5}, channels=channels)
    steady = cq.steady_state(model, point(x=0), observables={"square": "x**2"}, gradient=["r", "d"])
    assert_slopes(steady, "square", "d**2*r*(1 + r)", 1e-5)


def test_an_efficiency_at_its_bound():
    model = cq.Model(variables=["y"], params={"eta": 1}, channels=[cq.Monitor(SZ, {"y": 1}, "eta")])
    assert_slopes(cq.solve(model, cq.State([1, 0], {"y": 0}), TIMES, gradient=["eta"]), "y", "2*sqrt(eta)*t", 1e-5)


def test_a_current_from_one_factorisation_for_each_grid(monkeypatch):
    channels = [cq.Jump(RAISE, "fill"), cq.Jump(LOWER, "empty", {"n": "e"})]
    model = cq.Model(variables=["n"], params={"fill": 0.5, "empty": 0.1, "e": 1.6e-19}, channels=channels)
    factorise, calls = linalg.splu, []
    monkeypatch.setattr(linalg, "splu", lambda *given, **named: calls.append(1) or factorise(*given, **named))
    steady = cq.steady_state(model, cq.State([1, 0], {"n": 0}), gradient=list(model.params))
    assert_slopes(steady, "n", "e*fill*empty/(fill + empty)", 1e-5)
    assert len(calls) <= 3
    assert "∂(current of n)/∂fill" in repr(steady)


def test_the_end_of_a_path_on_a_line_of_fixed_points():
    model = cq.Model(variables=["q", "p"], params={"g": 1}, drift={"q": "p", "p": "-p - g*p**3"})
    steady = cq.steady_state(model, point(q=0, p=1), observables={"end": "q"}, gradient=["g"], rtol=1e-4)
    assert_slopes(steady, "end", "atan(sqrt(g))/sqrt(g)", 1e-3)


def test_the_choice_among_several_steady_states():
    ends = [cq.Trigger("n >= top", stop=True), cq.Trigger("n <= 0", stop=True)]
    channels = [cq.Jump(1, 1, {"n": 1}), cq.Jump(1, "q", {"n": -1}), *ends]
    model = cq.Model(variables=["n"], params={"q": 2, "top": 4.5}, channels=channels)
    assert_slopes(cq.steady_state(model, point(n=3), gradient=["q", "top"]), "n", "5*(q**3 - 1)/(q**5 - 1)", 1e-4)
    with pytest.raises(cq.InputError, match="no gradient at top = 5: a mean jumps"):
        cq.steady_state(model.with_params(top=5), point(n=3), gradient=["top"])


def test_the_weights_of_two_wells_behind_a_high_barrier():
    model = cq.Model(variables=["x"], params={"f": 0}, drift={"x": "x - x**3 + f"}, channels=[cq.Noise({"x": 0.1})])
    steady = cq.steady_state(model, point(x=1), gradient=["f"])
    x = np.linspace(-2, 2, 40_001)
    exact = np.average(x**2, weights=np.exp(-50 * (x**2 - 1) ** 2)) / 0.005
    assert_covered(steady.gradient["f"]["x"], steady.gradient_error["f"]["x"], exact, 1e-3 * exact)


def test_the_point_at_which_a_flow_rests():
    parts = {"classical_hamiltonian": "p**2/2 + q**4/4 - f*q", "drift": {"p": "-g*p"}, "params": {"f": 2, "g": 0.1}}
    steady = cq.steady_state(cq.Model(pairs=[("q", "p")], **parts), point(q=3, p=0), gradient=["f"])
    assert_slopes(steady, "q", "f**(1/3)", 1e-5)


def test_a_gradient_is_saved_beside_what_the_user_added(tmp_path):
    model = cq.Model(variables=["x"], params={"k": 2}, drift={"x": "1 - k*x"}, channels=[cq.Noise({"x": 1})])
    cq.solve(model, point(x=0), TIMES).save(tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5", "a") as file:
        file.create_group("notes")
    (solution := cq.solve(model, point(x=0), TIMES, gradient="k")).save(tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert "notes" in file
    assert_slopes(loaded := cq.load(tmp_path / "out.h5"), "x", "(1 - exp(-k*t))/k", 1e-3)
    np.testing.assert_array_equal(loaded.gradient_error["k"]["x"], solution.gradient_error["k"]["x"])


@pytest.mark.parametrize(
    ("name", "words"),
    [("kk", "unknown parameter 'kk'"), ("c", "is complex"), ("k", "no gradient at k = 0.*other variables need a grid")],
)
def test_what_has_no_gradient_is_refused(name, words):
    model = cq.Model(variables=["x"], params={"k": 0, "c": 1j}, drift={"x": "-k*x"}, channels=[cq.Noise({"x": 1})])
    with pytest.raises(cq.InputError, match=words):
        cq.solve(model, point(x=1), TIMES, gradient=[name])
