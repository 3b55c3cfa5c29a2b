"""Derivatives of means by parameters, against closed forms and the master equation."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import cqtraj as cq
from cqtraj._cli.main import main
from cqtraj.ops import projector, sigma_minus, sigma_x, sigma_y, sigma_z
from support import assert_within_errors

TIMES = np.linspace(0, 2, 5)
UP, EXCITED = cq.State([1, 0]), {"e": projector(2, 0)}
ATOM = cq.Model(
    params={"rabi": 2, "gamma": 1}, hamiltonian=[("rabi/2", sigma_x)], channels=[cq.Jump(sigma_minus, "gamma")]
)


def run(model, start, gradient, times=TIMES, ntraj=20_000, **options):
    return cq.simulate(model, start, times, ntraj=ntraj, gradient=gradient, **{"seed": 1} | options)


def assert_derivative(result, parameter, name, exact, scheme, floor=1e-5):
    assert_within_errors(result.gradient[parameter][name], result.gradient_stderr[parameter][name], exact, name, floor)
    line = next(line for line in result.explain().splitlines() if line.startswith(f"gradient by {parameter}:"))
    assert scheme in line


def bloch_derivatives(rabi, gamma, times):
    """Of the atom's excited population, by the Fréchet derivative of the Bloch equations for (1, y, z)."""
    by = {
        "rabi": np.array([[0, 0, 0], [0, 0, -1], [0, 1, 0]]),
        "gamma": np.array([[0, 0, 0], [0, -0.5, 0], [-1, 0, -1]]),
    }
    generator = rabi * by["rabi"] + gamma * by["gamma"]
    return {
        name: np.array([(linalg.expm_frechet(t * generator, t * change)[1] @ [1, 0, 1])[2] / 2 for t in times])
        for name, change in by.items()
    }


@pytest.mark.engine
@pytest.mark.parametrize(
    ("rabi", "end", "options"),
    [(2, 2, {}), (2, 2, {"sampling": "sobol"}), (0.5, 60, {}), (2, 2, {"method": cq.Adaptive(shortcuts=False)})],
    ids=["plain", "sobol", "an exceptional point", "the general path"],
)
def test_a_driven_atom(rabi, end, options):
    times = np.linspace(0, end, 5)
    result = run(ATOM.with_params(rabi=rabi), UP, ["gamma", "rabi"], times, observables=EXCITED, **options)
    for name, exact in bloch_derivatives(rabi, 1, times).items():
        assert_derivative(result, name, "e", exact, "tangents")
    if end == 2:
        assert result.gradient_stderr["gamma"]["e"][-1] * np.sqrt(result.ntraj) < 0.25


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    ("channel", "value", "scheme"),
    [
        (cq.Jump(sigma_minus, "g"), 0.7, "tangents"),
        (cq.Jump([("sqrt(g)", sigma_minus)]), 0.7, "tangents"),
        (cq.Jump(sigma_minus, "g"), 0, "forward"),
        (cq.Jump(sigma_minus, "g"), 1e-6, "forward"),
        (cq.Jump([("sqrt(g)", sigma_minus)]), 0, "forward"),
        (cq.Jump([("sqrt(g)", sigma_minus)]), 1e-6, "forward"),
    ],
    ids=["rate", "root", "rate of zero", "tiny rate", "root of zero", "tiny root"],
)
def test_a_decay_whose_paths_have_no_slope(channel, value, scheme, unit):
    model = cq.Model(params={"g": value / unit}, channels=[channel])
    result = run(model, UP, ["g"], TIMES * unit, ntraj=100_000, observables=EXCITED)
    assert_derivative(result, "g", "e", -TIMES * unit * np.exp(-value * TIMES), scheme)
    assert result.gradient_stderr["g"]["e"][-1] < 0.1 * unit


def test_a_coupling_whose_time_is_both_a_rate_and_a_duration():
    start, times = cq.State([1, 0], {"q": 0, "p": 0}), TIMES / 10
    result = run(
        cq.models.stern_gerlach(tau=0.05), start, ["B", "m", "tau"], times, 100_000, observables={"pp": "p**2"}
    )
    # <p> = -Bt, <q> = -Bt²/2m and <p²> = B²(t² + τt).
    exact = {("B", "p"): -times, ("m", "q"): times**2 / 2, ("tau", "q"): 0 * times, ("tau", "pp"): times}
    for (parameter, name), values in exact.items():
        assert_derivative(result, parameter, name, values, "tangents")


@pytest.mark.engine
@pytest.mark.parametrize("efficiency", [0.5, 1])
def test_a_monitor_by_its_strength_gain_and_efficiency(efficiency):
    monitor = cq.Monitor([("sqrt(k)", sigma_z)], {"y": "gain"}, efficiency="eta")
    model = cq.Model(variables=["y"], params={"k": 0.25, "gain": 3, "eta": efficiency}, channels=[monitor])
    result = run(model, cq.State([2, 1], {"y": 0}), ["k", "gain", "eta"], observables={"x": sigma_x})
    # <y> = 2 gain √(ηk) <σz> t with <σz> = 0.6, and <σx> = 0.8 exp(-2kt).
    mean = 1.8 * efficiency**0.5 * TIMES
    assert_derivative(result, "k", "y", 2 * mean, "tangents")
    assert_derivative(result, "k", "x", -1.6 * TIMES * np.exp(-TIMES / 2), "tangents")
    assert_derivative(result, "gain", "y", mean / 3, "tangents")
    assert_derivative(result, "eta", "y", mean / 2 / efficiency, "backward" if efficiency == 1 else "central")


def test_first_passage_by_the_threshold_and_the_drift():
    channels = [cq.Noise({"x": 1}), cq.Trigger("x >= level", cq.Jump(1, shift={"done": 1}), stop=True)]
    model = cq.Model(variables=["x", "done"], params={"level": 1, "v": 0.5}, drift={"x": "v"}, channels=channels)
    result = run(model, cq.State([1], {"x": 0, "done": 0}), ["level", "v"], ntraj=50_000)

    def done(level=1, v=0.5, t=TIMES[1:]):
        arrived, mirrored = stats.norm.cdf((v * t - level) / t**0.5), stats.norm.cdf(-(v * t + level) / t**0.5)
        return np.append(0, arrived + np.exp(2 * v * level) * mirrored)

    assert_derivative(result, "level", "done", (done(level=1.0001) - done(level=0.9999)) / 2e-4, "central")
    assert_derivative(result, "v", "done", (done(v=0.5001) - done(v=0.4999)) / 2e-4, "central")


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1, 1e3), (1, 1e9)])
def test_a_step_in_an_observable_in_any_units(unit, offset):
    model, start = cq.Model(variables=["x"], params={"c": offset}), cq.State([1], {"x": cq.Normal(offset, unit)})
    observables = {"above": "x > c", "window": f"abs(x - c - {unit}) < {unit}"}
    result = run(model, start, ["c"], [0], 100_000, observables=observables)
    assert_derivative(result, "c", "above", -stats.norm.pdf(0) / unit, "central")
    assert_derivative(result, "c", "window", (stats.norm.pdf(2) - stats.norm.pdf(0)) / unit, "central")
    assert result.gradient_stderr["c"]["above"] < 0.02 / unit


@pytest.mark.parametrize("gate", [0.93, 1], ids=["between outputs", "at an output"])
def test_the_time_of_a_gate(gate):
    flip = cq.Trigger("t >= T", cq.Jump(sigma_x))
    model = cq.Model(params={"T": gate}, channels=[cq.Jump(sigma_minus, 0.5), flip])
    result = run(model, UP, ["T"], ntraj=200_000, observables=EXCITED)
    assert_derivative(result, "T", "e", np.where(gate < TIMES, 0.5 * np.exp((gate - TIMES) / 2), 0), "differences")
    assert result.gradient_stderr["T"]["e"][-1] < 0.03


@pytest.mark.parametrize(
    ("parts", "ket", "scheme"),
    [
        ({"hamiltonian": [("a*sin(pi*t/2)", sigma_x), sigma_z + sigma_y]}, [1, 0], "tangents"),
        ({"hamiltonian": [("a*cos(1e3*t)", sigma_x), 500 * sigma_z]}, [1, 0], "tangents"),
        ({"hamiltonian": [("x", sigma_x)], "drift": {"x": "(exp((a - 0.7)*t) - 1)/(a - 0.7)"}}, [1, 0], "tangents"),
        ({"hamiltonian": sigma_x}, ["a", "exp(1j*a)"], "tangents"),
        ({"hamiltonian": [("where(t < a, 1, 0)", sigma_x)]}, [1, 0], "central"),
        (
            {"hamiltonian": [sigma_x, ("x", sigma_z)], "drift": {"x": "a*z"}, "expectations": {"z": sigma_z}},
            [1, 0],
            "central",
        ),
    ],
    ids=["a pulse", "a fast drive", "a limit", "the start", "a switch", "a mean field"],
)
def test_a_motion_without_chance_against_differences_of_exact_runs(parts, ket, scheme):
    model, start = cq.Model(variables=["x"], params={"a": 0.7}, **parts), cq.State(ket, {"x": 0})
    observables = {"lower": [("a**2", sigma_minus)], "z": sigma_z} if "expectations" not in parts else EXCITED
    result = run(model, start, ["a"], ntraj=2, observables=observables)
    low, high = (
        run(model.with_params(a=a), start, None, ntraj=2, observables=observables, method=cq.Adaptive(1e-13))
        for a in (0.6999, 0.7001)
    )
    for name in result.mean:
        assert_derivative(result, "a", name, (high.mean[name] - low.mean[name]) / 2e-4, scheme, floor=3e-5)


@pytest.mark.parametrize(
    ("hamiltonian", "frequency"),
    [
        ([("w/2", np.diag([1, -1, 0]))], 1e7),
        ([("w/2", np.diag([1, -1, 0])), 1e8 * np.eye(3)], 1),
        ([("w/2", np.diag([1, -1, 1e8]))], 1),
    ],
    ids=["a large phase", "a large offset", "a far level that is empty"],
)
def test_tangents_that_rounding_would_spoil_are_not_taken(hamiltonian, frequency):
    model, coherence = cq.Model(params={"w": frequency}, hamiltonian=hamiltonian), np.pad(sigma_x, (0, 1))
    result = run(model, cq.State([1, 1, 0]), ["w"], ntraj=2, observables={"x": coherence})
    assert_derivative(result, "w", "x", -TIMES * np.sin(frequency * TIMES), "rounding", floor=1e-4)


def test_jumps_that_are_rare_only_at_first_leave_the_tangents():
    result = run(ATOM, cq.State([0, 1]), ["rabi", "gamma"], np.linspace(0, 2, 201), ntraj=100, observables=EXCITED)
    assert result.explain().count(": tangents.") == 2


def test_the_check_shortens_a_difference_that_is_too_long():
    # A step of 5% of the parameter moves the third jump across the threshold, which a small change does not.
    model = cq.Model(variables=["n"], params={"d": 0.1}, channels=[cq.Jump(1, 0.2, {"n": "d"})])
    result = run(model, cq.State([1], {"n": 0}), ["d"], ntraj=1e6, observables={"third": "n > 0.295"})
    assert not result.gradient["d"]["third"].any()
    assert_derivative(result, "d", "n", 0.2 * TIMES, "central")


def test_an_infinite_derivative_is_reported():
    monitor = cq.Monitor(sigma_z, {"y": 1}, efficiency="eta")
    model = cq.Model(variables=["y"], params={"eta": 0}, hamiltonian=sigma_x, channels=[monitor])
    with pytest.warns(cq.AccuracyWarning, match="derivative of y by eta .* not smooth in eta"):
        run(model, cq.State([1, 0], {"y": 0}), ["eta"])


def test_a_step_that_the_caller_chose_is_checked_for_the_gradient():
    # The means are exact at any step, and the tangents are not.
    model = cq.Model(variables=["x"], params={"k": 2}, drift={"x": "-k*x"}, channels=[cq.Noise({"x": 0.01})])
    start, exact = cq.State([1], {"x": 1}), -TIMES * np.exp(-2 * TIMES)
    with pytest.warns(cq.AccuracyWarning, match="derivative of x by k"):
        coarse = run(model, start, ["k"], method=cq.Splitting(0.25))
    np.testing.assert_allclose(
        coarse.biases["gradient_k.x"].value, coarse.gradient["k"]["x"] - exact, rtol=0.3, atol=1e-3
    )
    assert_derivative(run(model, start, ["k"]), "k", "x", exact, "tangents")


def random_matrix(seed):
    matrix = np.random.default_rng(seed).normal(size=(2, 2, 2)) @ [1, 1j]
    return matrix / np.linalg.norm(matrix, 2)


MATRICES = st.integers(0, 99).map(random_matrix)
HERMITIAN = MATRICES.map(lambda matrix: matrix + matrix.conj().T)
#: Each is between 0 and 1.
FORMULAS = st.sampled_from(["a", "b", "a*b", "cos(b*x)**2", "exp(-a*x**2)", "sin(a*t)**2"])
FORCES = FORMULAS | st.just("a*(x > b)")
OPERATORS = st.builds(lambda one, other, f: [(0.6, one), (f"0.5*{f}", other)], MATRICES, MATRICES, FORMULAS)
CHANNELS = st.one_of(
    st.builds(lambda op, f, g: cq.Jump(op, f"0.5 + {f}", {"x": f"0.4*{g}"}), OPERATORS, FORMULAS, FORMULAS),
    st.builds(lambda op, f: cq.Jump(op, flow={"x": "a - x"}, duration=f"0.2 + {f}"), OPERATORS, st.sampled_from("ab")),
    st.builds(
        lambda op, f: cq.Jump(op, shift={"x": f"0.3*{f}*u"}, draws={"u": "normal"}), OPERATORS, st.sampled_from("ab")
    ),
    st.builds(
        lambda op, eta, f: cq.Monitor(op, {"x": "a"}, eta, feedback=[("b/4", f)]),
        OPERATORS,
        st.sampled_from([1, 0.5, "b"]),
        HERMITIAN,
    ),
    st.builds(lambda one, other: cq.CorrelatedJumps([one, other], [[1, "a"], ["a", "1 + b"]]), MATRICES, MATRICES),
    st.just(cq.Trigger("t >= 0.55", [cq.Jump(sigma_z, "a", {"x": "b/2"}), cq.Jump(1, "1 - a")])),
)


@settings(max_examples=6)
@given(st.lists(CHANNELS, min_size=1, max_size=2), FORCES, FORCES, HERMITIAN, MATRICES)
def test_random_models_agree_with_the_grid(channels, force, coupling, hermitian, observable):
    model = cq.Model(
        variables=["x"],
        params={"a": 0.6, "b": 0.4},
        drift={"x": f"{force} - x"},
        hamiltonian=[sigma_x, (coupling, hermitian)],
        channels=[*channels, cq.Noise({"x": 0.6})],
    )
    problem = (model, cq.State([1, 0.5j], {"x": cq.Normal(0, 0.4)}), [0, 0.5, 1])
    wanted = {"observables": {"o": [("1 + a*x", observable)], "xx": "x**2"}, "gradient": ["a", "b"]}
    solved, sampled = cq.solve(*problem, rtol=0.01, **wanted), cq.simulate(*problem, ntraj=10_000, seed=1, **wanted)
    for parameter, derivatives in solved.gradient.items():
        for name, exact in derivatives.items():
            allowed = 5 * sampled.gradient_stderr[parameter][name] + solved.gradient_error[parameter][name] + 1e-5
            assert (abs(sampled.gradient[parameter][name] - exact) <= allowed).all(), (parameter, name)


LOOP = cq.Model(
    variables=["y"],
    params={"rabi": 2, "eta": 0.5},
    hamiltonian=[("rabi/2", sigma_x), ("y", sigma_y)],
    channels=[cq.Monitor(sigma_z / 2, {"y": 1}, "eta"), cq.Jump(sigma_minus, 0.3)],
)


def loop(gradient=("rabi", "eta"), **options):
    settings = {"ntraj": 500, "observables": {"lower": sigma_minus}, "method": cq.Splitting(0.05)} | options
    return run(LOOP, cq.State([1, 0], {"y": 0}), gradient, **settings)


def assert_same_gradient(found, expected, rtol=1e-9):
    ours, theirs = found.to_xarray(), expected.to_xarray()
    assert (
        set(ours.variables) == set(theirs.variables) > {"gradient_rabi.lower", "graderr_eta.y", "bias_gradient_eta.y"}
    )
    for name in (name for name in ours.variables if "grad" in name):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=rtol, atol=rtol, err_msg=name)


@pytest.mark.parametrize("method", [None, cq.Splitting(0.05)], ids=["measured", "fixed"])
def test_a_gradient_changes_no_other_output(method):
    options = {"method": method, "store_rho": True, "events": True}
    plain, differentiated = loop(None, **options).to_xarray(), loop(**options).to_xarray()
    assert plain.identical(differentiated[list(plain.data_vars)])


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_parts_of_a_run_add_up_to_the_whole(sampling, tmp_path):
    whole, path = loop(sampling=sampling, threads=1), tmp_path / "run.h5"
    assert_same_gradient(loop(sampling=sampling, threads=2), whole, 0)
    assert_same_gradient(pickle.loads(pickle.dumps(whole)), whole, 0)
    loop(sampling=sampling, ntraj=300, checkpoint=path)
    assert_same_gradient(cq.merge([cq.load(path), loop(sampling=sampling, ntraj=200, first=300)]), whole)
    assert_same_gradient(loop(("eta", "rabi"), sampling=sampling, checkpoint=path), whole)
    assert_same_gradient(cq.load(path), whole)
    assert cq.load(path).explain() == whole.explain()
    with ThreadPoolExecutor(2) as pool:
        assert_same_gradient(loop(sampling=sampling, executor=pool), whole)
    with pytest.raises(cq.InputError, match="differ in gradient"):
        cq.merge([whole, loop(["eta"], sampling=sampling, first=1000)])


def test_a_sweep_has_the_gradient_at_each_point():
    values = np.linspace(0, 3, 18)
    data = cq.sweep(ATOM, UP, TIMES, {"rabi": values}, ntraj=2000, seed=1, observables=EXCITED, gradient=["gamma"])
    exact = [bloch_derivatives(rabi, 1, TIMES)["gamma"] for rabi in values]
    assert_within_errors(data["gradient_gamma.e"].values, data["graderr_gamma.e"].values, exact)


def test_a_run_file_asks_for_a_gradient(tmp_path, capsys):
    lines = ['gradient = ["v"]', "ntraj = 10", "times = [0, 2]", "[model]", 'variables = ["x"]', "params = {v = 3}"]
    lines += ['drift = {x = "v**2"}', "[initial]", "quantum = [1]", "classical = {x = 0}"]
    (tmp_path / "run.toml").write_text("\n".join(lines))
    assert main(["run", str(tmp_path / "run.toml"), "-o", str(tmp_path / "out.h5")]) == 0
    assert "∂x/∂v = 12 ± 0" in capsys.readouterr().out
    np.testing.assert_allclose(cq.load(tmp_path / "out.h5").gradient["v"]["x"], [0, 12])


def test_the_plot_has_a_panel_for_each_derivative():
    result = run(ATOM, UP, ["gamma"], ntraj=100, observables=EXCITED)
    _, panel = result.plot()
    assert panel.get_ylabel() == "∂⟨e⟩/∂gamma"
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), result.gradient["gamma"]["e"])


def test_explain_says_beforehand_how_a_derivative_is_taken():
    lines = LOOP.explain(gradient=["rabi", "eta"]).splitlines()
    assert lines[-2] == "gradient by rabi: tangents."
    assert lines[-1].startswith("gradient by eta: paired differences, because the model needs its value")
    assert "a threshold" in LOOP.explain(gradient=["rabi"], observables={"beyond": "y > rabi"})


@pytest.mark.parametrize(
    ("model", "gradient", "message"),
    [
        (ATOM, ["gama"], "did you mean 'gamma'"),
        (ATOM, "gamma", "must be a list"),
        (cq.Model(params={"c": 1j}, channels=[cq.Jump([("c", sigma_minus)])]), ["c"], "'c' is complex"),
        (
            cq.Model(params={"g": 0}, channels=[cq.Jump(sigma_minus, "where(g == 0, 1, -1)")]),
            ["g"],
            "not valid at any other value",
        ),
    ],
    ids=["unknown", "no list", "complex", "isolated"],
)
def test_a_bad_gradient(model, gradient, message):
    with pytest.raises(cq.InputError, match=message):
        run(model, UP, gradient, observables=EXCITED)
    with pytest.raises(cq.InputError, match="no mean to differentiate"):
        run(ATOM, UP, ["gamma"])
