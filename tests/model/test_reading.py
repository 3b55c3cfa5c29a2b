"""Models that are easy to misread, or to refuse for no good reason."""

import numpy as np
import pytest
import qutip
import sympy
from scipy import integrate, interpolate, sparse, special

import cqtraj as cq
from support import LOWER, P1, QP, RAISE, SX, SZ, annihilation, assert_means, assert_same_result


def end_of(model, start, ket=(1,), end=1, **options):
    return {
        name: values[-1]
        for name, values in cq.trajectory(model, cq.State(ket, start), [0, end], seed=1, **options).z.items()
    }


def value(expression, at=0.0, **parts):
    model = cq.Model(variables=["x"], **parts)
    return cq.simulate(model, cq.State([1], {"x": at}), [0], ntraj=1, observables={"f": expression}).mean["f"][0]


@pytest.mark.parametrize(
    "wall",
    [
        "where(abs(q) > 5, 100, 0)",
        "(q*q > 4e9)",
        "sign(abs(q - 7) - 0.01)",
        "floor(q/3)",
        "f(q - 2)",
        "9*((q - 3)**2 + (p - 1)**2 < 1e-4)",
    ],
)
def test_no_step_in_an_energy_is_passed_in_silence(wall):
    functions = {"f": cq.Table([0, 1], [2, 2], outside="zero")}
    with pytest.raises((cq.InputError, cq.SimulationError), match="has a step"):
        end_of(
            cq.Model(pairs=QP, classical_hamiltonian=f"p**2/2 + {wall}", functions=functions), {"q": 0, "p": 1}, end=8
        )


@pytest.mark.parametrize(
    "wall",
    ["where(q > 1, (q - 1)**2/2, 0)", "(q > 1)*(q*q/2 - q) + (q*q*q <= 1)*-0.5", "(t > 0.5) + max(q - 1, 0)**2/2"],
)
def test_an_energy_in_pieces_that_meet_runs(wall):
    found = end_of(cq.Model(pairs=QP, classical_hamiltonian=f"p**2/2 + {wall}"), {"q": 0, "p": 1}, end=2 + np.pi)
    assert found == pytest.approx({"q": 0, "p": -1}, abs=1e-5)


def test_what_is_left_out_beside_a_large_entry_is_refused_once_it_matters():
    lossy = cq.Model(hamiltonian=np.diag([0, 1e12 - 0.5j]))
    negative = cq.Model(channels=[cq.CorrelatedJumps([0 * SX, SZ], np.diag([1e15, -1]))])
    for model, words in ((lossy, "not Hermitian, of size 0.5"), (negative, "negative eigenvalue")):
        with pytest.raises(cq.InputError, match=words):
            cq.simulate(model, cq.State([0, 1]), [0, 1], ntraj=2)
        cq.simulate(model, cq.State([0, 1]), [0, 1e-9], ntraj=2)


def test_an_imaginary_part_that_no_probe_meets_ends_the_run():
    model = cq.Model(variables=["x"], drift={"x": "1 + 1j*(exp(-x*x)*1e-30 + exp(-(x - 47)**2))"})
    with pytest.raises(cq.SimulationError, match="has an imaginary part here"):
        end_of(model, {"x": 0}, end=60)


@pytest.mark.parametrize("wrap", [np.asarray, qutip.Qobj, sparse.csr_array])
def test_single_precision_is_allowed_for(wrap):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6, 2)) @ [1, 1j])[0].astype(np.complex64)

    def turned(matrix):
        return turn @ matrix.astype(np.complex64) @ turn.conj().T

    energy, a = turned(np.diag(np.arange(6))), annihilation(6)
    drive = [("1e-9*exp(1j*t)", wrap(turned(a))), ("1e-9*exp(-1j*t)", wrap(turned(a.T)))]
    rates = turned(np.diag([1, 0, 0, 0, 0, 0]))
    model = cq.Model(hamiltonian=[wrap(energy), *drive], channels=[cq.CorrelatedJumps([1] * 6, rates)])
    result = cq.simulate(
        model,
        cq.State(wrap(turned(np.diag([0, 0, 1, 0, 0, 0])))),
        [0, 1],
        ntraj=8,
        observables={"H": wrap(energy)},
        seed=1,
    )
    assert result.mean["H"] == pytest.approx([2, 2], abs=1e-5)
    assert not np.iscomplexobj(result.mean["H"])
    with pytest.raises(cq.InputError, match="not Hermitian"):
        cq.Model(hamiltonian=wrap(energy + turned(1e-3 * a)))


def test_a_density_matrix_is_judged_against_its_trace():
    cq.State(np.array([[1 + 4e-7, 1e-7j], [0, -4e-7]]))
    with pytest.raises(cq.InputError, match="not positive"):
        cq.State(np.diag([1] + [-5e-8] * 2000))


@pytest.mark.parametrize("size", [1e-24, 1e-150])
@pytest.mark.parametrize("form", ["dense", "csr", "dia", "sympy"])
def test_no_entry_is_too_small(size, form):
    with qutip.CoreOptions(auto_tidyup=False):
        matrix = sympy.Matrix(size * SX) if form == "sympy" else qutip.Qobj(size * SX).to(form)
    kept = cq.trajectory(cq.Model(hamiltonian=[(1 / size, matrix)]), cq.State([1, 0]), [0, 1], seed=1)
    assert abs(kept.psi[1, 1]) == pytest.approx(np.sin(1))


def test_a_superscript_is_no_part_of_another_name():
    with pytest.raises(cq.InputError, match=r"write a power as k\*\*2"):
        value("k²", params={"k": 3, "k2": 5})
    with pytest.raises(cq.InputError, match="unknown name 'k2'"):
        value("k2", params={"k²": 5})
    assert value("k² + ω₀", params={"k²": 5, "ω0": 1}) == 6


def test_a_sympy_expression_of_matrices():
    product = sympy.KroneckerProduct(sympy.Matrix(SX), sympy.Identity(2))
    model = cq.Model(params={"g": 2}, hamiltonian=sympy.Symbol("g") * product)
    assert abs(cq.trajectory(model, cq.State([1, 0, 0, 0]), [0, 1], seed=1).psi[1, 2]) == pytest.approx(np.sin(2))


A = annihilation(8)


@pytest.mark.parametrize(
    "parts",
    [
        {"hamiltonian": A @ A + A.T @ A.T},
        {"hamiltonian": A @ A + A.T @ A.T, "channels": [cq.Jump(A, 1e-12)]},
        {"hamiltonian": np.kron(2 * (A + A.T), np.eye(2)), "dims": (8, 2)},
        {"hamiltonian": qutip.qeye(3) & qutip.position(8) * 3 & qutip.qeye(2)},
        {"hamiltonian": cq.ops.on_site(3 * cq.ops.position(8), 0, [8, 5])},
        {"hamiltonian": 300 * (A + A.T)},
    ],
    ids=["parity", "nearly parity", "dims", "Qobj", "ops", "many periods"],
)
def test_the_top_of_each_subsystem_is_watched(parts):
    model = cq.Model(truncated=True, **parts)
    with pytest.warns(cq.TruncationWarning):
        cq.simulate(model, cq.State(np.eye(model.dim)[0]), [0, 2], ntraj=2, seed=1)


def test_a_qubit_or_a_conserved_number_raises_no_alarm():
    a, lower = cq.ops.destroy(5) & cq.ops.identity(2), cq.ops.identity(5) & cq.ops.destroy(2)
    model = cq.Model(hamiltonian=a.dag() @ lower + lower.dag() @ a, truncated=True)
    assert model.dims == (5, 2)
    assert cq.simulate(model, cq.State(np.eye(10)[3]), [0, 9], ntraj=2).truncation < 1e-20


def test_dims_are_checked_and_stored(tmp_path):
    assert cq.Model(dims=(3, 2)).dim == 6
    for parts in ({"dim": 5}, {"hamiltonian": SX}, {"hamiltonian": qutip.qeye([2, 3])}):
        with pytest.raises(cq.InputError, match="dim"):
            cq.Model(dims=(3, 2), **parts)
    cq.simulate(cq.Model(hamiltonian=qutip.qeye([2, 3])), cq.State(np.eye(6)[0]), [0], ntraj=1).save(tmp_path / "a.h5")
    assert cq.load(tmp_path / "a.h5").model.dims == (2, 3)


@pytest.mark.parametrize(
    ("expression", "limit"),
    [
        ("sin(3*x)/x", 3),
        ("x/(exp(2*x) - 1)", 0.5),
        ("(1 - cos(x))/x**2", 0.5),
        ("(sin(x) - x*cos(x))/x**3", 1 / 3),
        ("diff(diff(sin(x)/x, x), x)", -1 / 3),
        ("1/x - 1/tan(x)", 0),
        ("1/sin(x)**2 - 1/x**2", 1 / 3),
        ("x*log(x)", 0),
        ("x/tanh(x/4)", 4),
        ("sqrt(x)/sin(sqrt(x))", 1),
        ("exp(-1/x**2)/x**3", 0),
        ("sin(x + t)/(x + t)", 1),
        ("abs(x)**2.5/x**2", 0),
        ("(exp(1j*x) - 1)/x", 1j),
        ("w/(exp(w/4) - 1)", 4),
        ("where(x > -1, 2, log(w))", 2),
    ],
)
def test_an_isolated_zero_over_zero_takes_its_limit(expression, limit):
    assert value(expression, params={"w": 0}) == pytest.approx(limit, abs=1e-12)


@pytest.mark.parametrize("expression", ["x/abs(x)", "x/x**2", "t/x", "x*t/(x*x + t*t)", "cos(w*x)/w"])
def test_one_without_a_limit_is_an_error(expression):
    with pytest.raises((cq.InputError, cq.SimulationError), match="not finite"):
        value(expression, params={"w": 0})


@pytest.mark.parametrize("method", [None, cq.Euler(1e-3)])
@pytest.mark.parametrize(
    "rate", ["where(t == 0, 1, sin(t)/t)**2", "(sin(t)/t)**2", "t/(exp(t) - 1)", "n/(exp(n) - 1)/3"]
)
def test_rates_with_such_points(rate, method):
    curves = {"t/": lambda t: t / np.expm1(t), "n/": lambda t: 1 / 3}
    dose = integrate.quad(curves.get(rate[:2], lambda t: np.sinc(t / np.pi) ** 2), 0, 2)[0]
    model = cq.Model(variables=["n"], channels=[cq.Jump(LOWER, rate)])
    result = cq.simulate(
        model, cq.State([0, 1], {"n": 0}), [0, 2], ntraj=3000, observables={"e": P1}, method=method, seed=1
    )
    assert_means(result, {"e": [1, np.exp(-dose)]})


@pytest.mark.parametrize("speed", [0, 1])
def test_a_start_on_the_axis_of_a_beam(speed):
    energy = "(u**2 + v**2)/2 + sqrt(x**2 + y**2)**2/2"
    model = cq.Model(pairs=[("x", "u"), ("y", "v")], classical_hamiltonian=energy)
    assert end_of(model, {"x": 0, "y": 0, "u": speed, "v": 0})["x"] == pytest.approx(speed * np.sin(1), abs=1e-6)


def test_a_rate_that_only_rounds_below_zero_is_zero():
    model = cq.Model(variables=["x"], channels=[cq.Jump(1, "10*x", {"x": -0.1}), cq.Jump(1, 0.3 - 0.1 * 3)])
    assert_means(cq.simulate(model, cq.State([1], {"x": 0.3}), [0, 1], ntraj=20_000, seed=1), {"x": [0.3, 0.3 / np.e]})
    with pytest.raises(cq.InputError, match="is negative"):
        cq.simulate(cq.Model(channels=[cq.Jump(1, -1e-15)]), cq.State([1]), [0, 1e15], ntraj=1)


def test_the_kinds_of_table():
    x, y, at = np.array([0, 1, 1.5, 4, 5]), np.array([0, 0, 1, 1.2, -3]), np.linspace(0, 5, 101)
    exact = {
        "cubic": interpolate.CubicSpline(x, y)(at),
        "monotone": interpolate.PchipInterpolator(x, y)(at),
        "linear": np.interp(at, x, y),
        "step": y[np.searchsorted(x, at, side="right") - 1],
    }
    for kind, values in exact.items():
        np.testing.assert_allclose(cq.Table(x, y, kind=kind)(at), values, atol=1e-13, err_msg=kind)


def test_a_spline_that_rings_below_zero_names_its_cure():
    t = np.linspace(0, 5, 51)

    def run(kind):
        model = cq.Model(
            functions={"f": cq.Table(t, abs(t - 2.05) < 0.5, kind=kind)}, channels=[cq.Jump(LOWER, "f(t)")]
        )
        return cq.simulate(model, cq.State([0, 1]), [0, 5], ntraj=3000, observables={"e": P1}, seed=1)

    with pytest.raises(cq.SimulationError, match="kind='monotone'"):
        run("cubic")
    assert_means(run("monotone"), {"e": [1, np.exp(-1)]})


def test_a_complex_table_drives_as_its_formula_does(tmp_path):
    t = np.linspace(0, 2, 401)
    model = cq.Model(
        functions={"f": cq.Table(t, np.exp(1j * t))}, hamiltonian=[(0.5, SZ), ("f(t)", RAISE), ("conj(f(t))", LOWER)]
    )
    result = cq.simulate(model, cq.State([1, 0]), [0, 2], ntraj=1, observables={"e": P1})
    assert result.mean["e"][1] == pytest.approx(np.sin(2) ** 2, abs=1e-6)
    result.save(tmp_path / "a.h5")
    assert cq.load(tmp_path / "a.h5").model == model
    assert_same_result(cq.load(tmp_path / "a.h5"), result)


FUNCTIONS = {
    **{name: getattr(np, name) for name in ("floor", "ceil", "expm1", "log1p", "sinc")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "sinh", "tanh")},
    "erf": special.erf,
    "erfc": special.erfc,
    "heaviside": lambda x: np.heaviside(x, 0.5),
}
FORMULAS = {f"{name}(x)": function for name, function in FUNCTIONS.items()} | {
    "acosh(1 + 9*x*x + 1e-3)": lambda x: np.arccosh(1 + 9 * x * x + 1e-3),
    "log10(2 + x)": lambda x: np.log10(2 + x),
    "asinh(1e100*x)": lambda x: np.arcsinh(1e100 * x),
    "floor(7*x) + ceil(1e17*x)/1e17": lambda x: np.floor(7 * x) + np.ceil(1e17 * x) / 1e17,
    "5*x % 0.71 + mod(x, -0.37)": lambda x: 5 * x % 0.71 + x % -0.37,
    "atan2(x, -0.3) + atan2(0.2, x)": lambda x: np.arctan2(x, -0.3) + np.arctan2(0.2, x),
    "hypot(x, 0.4) + arg(x + 0.5j)": lambda x: np.hypot(x, 0.4) + np.angle(x + 0.5j),
}


@pytest.mark.engine
@pytest.mark.parametrize("formula", FORMULAS)
# At t = 0, rounding decides on which side of a step x lies, and the check says so.
@pytest.mark.filterwarnings("ignore:the mean of f at t = 0 has a bias")
def test_a_function_has_its_value_its_slope_and_its_integral(formula):
    exact, times = FORMULAS[formula], np.arange(-15, 16) / 16
    model = cq.Model(variables=["x", "y"], drift={"x": 1, "y": formula})
    result = cq.simulate(
        model,
        cq.State([1], {"x": times[0], "y": 0}),
        times,
        ntraj=1,
        observables={"f": formula.replace("x)", "t)") if formula[:-3] in FUNCTIONS else formula},
    )
    away = times != 0 if formula[:-3] not in FUNCTIONS else slice(None)
    np.testing.assert_allclose(result.mean["f"][away], exact(times)[away], rtol=1e-11, atol=1e-13)
    fine = np.linspace(times[0], times[-1], 2_000_001)
    assert result.mean["y"][-1] == pytest.approx(
        integrate.trapezoid(exact(fine), fine), abs=2e-5 * max(1, abs(exact(fine)).max())
    )
    if "1e17" not in formula:
        assert value(f"diff({formula}, x)", 0.3) == pytest.approx(
            (exact(0.3 + 1e-6) - exact(0.3 - 1e-6)) / 2e-6, abs=1e-6
        )


def test_a_declared_name_wins_and_no_other_function_is_suggested():
    assert value("erf + mod*floor(2.5)", params={"erf": 1, "mod": 3}) == 7
    assert value("sinc(x)", functions={"sinc": cq.Table([-1, 1], [4, 4])}) == 4
    assert value(sympy.sinc(sympy.Symbol("x")), 1) == pytest.approx(np.sin(1))
    for name in ("sech", "erfi", "cosc", "log2", "acot"):
        with pytest.raises(cq.InputError, match="unknown function") as caught:
            value(f"{name}(x)")
        assert "did you mean" not in str(caught.value)


def test_checks_that_cancel_down_to_rounding_do_not_shorten_the_steps():
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian="p**2/2 + where(q > 1, (q - 1)**2/2, 0)",
        hamiltonian=[("sin(2*q)", RAISE), ("2*sin(q)*cos(q)", LOWER)],
        channels=[cq.Jump(SZ, "exp(1j*q)**2*exp(-2j*q)")],
    )
    found = end_of(model, {"q": 0, "p": 1}, (1, 0), end=2 + np.pi, method=cq.Adaptive(max_steps=2000))
    assert found == pytest.approx({"q": 0, "p": -1}, abs=1e-5)


def test_an_observable_meets_a_sum_of_jumps_exactly():
    channels = [cq.Jump(1, 3, {"x": 0.1, "n": 1})]
    observables = {
        "tenths": "x >= 3*0.1",
        "more": "x > 0.3",
        "all": "x == 0.7",
        "3": "n >= 3",
        "4": "n > 3",
        "7": "n == 7",
    }
    model, start = cq.Model(variables=["x", "n"], channels=channels), cq.State([1], {"x": 0, "n": 0})
    mean = cq.simulate(model, start, [0, 1], ntraj=2000, observables=observables, seed=1).mean
    assert [mean[name][-1] for name in ("tenths", "more", "all")] == pytest.approx([mean[name][-1] for name in "347"])
    assert mean["7"][-1] > 0
