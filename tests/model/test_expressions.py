"""The text of expressions: what it means, what is refused, and that nothing in it runs."""

import cmath
import math
import re

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import cqtraj as cq


def value(expression, x=0.7, **params):
    """Through the whole engine, at t = 0.25."""
    model = cq.Model(variables=["x"], params=params)
    return cq.simulate(model, cq.State([1], {"x": x}), [0.25], ntraj=1, observables={"f": expression}).mean["f"][0]


@pytest.mark.engine
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8 - 1", 5.5),
        ("2*x^2 + 1", 1.98),
        ("-x**2", -0.49),
        ("2^3^2", 512),
        ("2**-x**2", 2**-0.49),
        ("8/4/2*x", 0.7),
        (" 1_000 *\n\t.5e-3 + 2. − 1E0 ", 1.5),
        ("pi*t", math.pi / 4),
        ("(x*70)/49 == 1", 1),
        ("0 < x <= 0.7", 1),
        ("(x >= 1) + 2*(x != 1) + 4*(x > 0) + 8*(x < 0)", 6),
        ("where(x > 1, sqrt(-x), 3)", 3),
        ("min(x, 2, -1) + max(x, t)", -0.3),
        ("(-x)**3 + x**-1.5 + x**t", -0.343 + 0.7**-1.5 + 0.7**0.25),
        ("np.cos(x) + math.pi + numpy.arctan(x)", math.cos(0.7) + math.pi + math.atan(0.7)),
        ("sqrt(-4)*x", 1.4j),
        ("(x + 1j)**2/(1 - 2j*x)", (0.7 + 1j) ** 2 / (1 - 1.4j)),
        ("(1j - x)**0.3 + 2**(1j*x)", (1j - 0.7) ** 0.3 + 2**0.7j),
        ("abs(x + 1j) + conj(1j*x) + real(2 + 1j) + imag(3j)", abs(0.7 + 1j) - 0.7j + 5),
        ("diff(x**3*sin(x), x)", 1.47 * math.sin(0.7) + 0.343 * math.cos(0.7)),
    ],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.engine
@pytest.mark.parametrize("name", ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"])
@pytest.mark.parametrize("x", [-1.3, -0.2, 0.4, 2.9])
def test_functions_of_complex_arguments(name, x):
    for imaginary in (0.6, -0.6):
        assert value(f"{name}(x + {imaginary}j)", x) == pytest.approx(
            getattr(cmath, name)(complex(x, imaginary)), rel=1e-13
        )


@pytest.mark.parametrize("name", ["gamma", "E", "I", "N", "lambda", "ω", "ω₀", "pi", "e", "None", "sin", "_", "γ̃"])
def test_a_declared_name_means_what_was_declared(name):
    assert value(f"2*{name} + sin(0)", **{name: 1.25}) == 2.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [("sqrt(x + 0j)", 2j), ("imag(log(x + 1j*0))", math.pi), ("(x*(1 + 0j))**1.5", -8j), ("sqrt(x*x + 0j)", 4)],
)
def test_a_root_of_a_complex_number_on_the_real_line_is_complex(text, expected):
    assert value(text, -4) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "x", "area"),
    [("(-1)**floor(t)", 0, 0.5), ("(-2)**(1 + ceil(t))", 0, 4), ("(-1)**x", 3, -2.5), ("sqrt(x + 0j)", 4, 5)],
)
def test_what_is_real_along_the_run_may_be_a_velocity_or_an_energy(text, x, area):
    model = cq.Model(variables=["x", "y"], drift={"y": text}, hamiltonian=[(text, np.diag([0, -1]))])
    path = cq.trajectory(model, cq.State([1, 1], {"x": x, "y": 0}), [0, 2.5], seed=1)
    assert path.z["y"][1] == pytest.approx(area, rel=1e-5)
    assert path.psi[1, 1] / path.psi[1, 0] == pytest.approx(cmath.exp(1j * area), rel=1e-4)


@pytest.mark.parametrize("text", ["(-1)**x", "sqrt(x + 0j)"])
def test_a_run_fails_where_it_stops_being_real(text):
    start = cq.State([1, 1], {"x": -0.5})
    for part in ({"drift": {"x": text}, "dim": 2}, {"hamiltonian": [(text, np.diag([0, 1]))]}):
        with pytest.raises(cq.SimulationError, match=r"imaginary part|not Hermitian"):
            cq.trajectory(cq.Model(variables=["x"], **part), start, [0, 1], seed=1)


def test_a_librarys_constants_are_not_the_declared_ones():
    assert value("np.pi + math.e + pi + e", pi=1, e=2) == pytest.approx(math.pi + math.e + 3)


def test_names_that_python_would_fold_together_stay_apart():
    assert value("ϕ - φ", **{"ϕ": 3, "φ": 1}) == 2
    assert cq.Model(params={"µ": 1}).with_params(**{"μ": 2}).params == {"µ": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x**2/2m", r"unexpected 'm' at character 7; a product needs '\*'.* p\*\*2/\(2\*m\)"),
        ("2 x", "a product needs"),
        ("x(1 + x)", r"a product needs '\*', as in x\*\(...\)"),
        ("cso(x)", "unknown function 'cso'; did you mean 'cos'"),
        ("cos", "needs an argument"),
        ("where(x, 1)", r"where\(\) takes 3 arguments, but has 2"),
        ("exp(i*x)", "the imaginary unit is 1j"),
        ("x > 0 and x < 1", "multiply comparisons"),
        ("1 if x > 0 else 0", r"write where\(condition, a, b\)"),
        ("(x + 1", r"it ends where '\)' should come"),
        ("", "it ends where"),
        ("1j*x > 0", "at '>', it needs real arguments"),
        ("1,5", "unexpected ','"),
        ("x/0", "is not finite"),
        ("9**9**9**9", r"'9\*\*9\*\*9' is not finite: the largest number is 1.8e308"),
        ("1e999*x", "is not finite"),
        ("x" + "+x" * 50_000, "has 100001 characters; the limit is 100000"),
        ("(" * 101 + "x" + ")" * 101, "nests more than 100 levels"),
        ("-" * 5000 + "x", "nests more than 100 levels"),
        ("*".join(["(x+t)"] * 3000), "nests more than 2000 operations"),
        (np.cos, "Python function cos"),
        (sympy.gamma(sympy.Symbol("x")), "SymPy's gamma is not supported"),
        (sympy.Piecewise((1, sympy.Symbol("x") > 0)), "needs a last piece"),
        (sympy.oo * sympy.Symbol("x"), "is not finite"),
        (None, "must be a number, a string, a function or a SymPy expression"),
    ],
    ids=lambda item: str(item)[:25] if isinstance(item, str) else type(item).__name__,
)
def test_refused(text, message):
    with pytest.raises(cq.InputError, match=r"observables\['f'\].*" + message):
        value(text)


def test_text_is_never_run(tmp_path):
    marker = tmp_path / "ran"
    for text in (f"open({str(marker)!r}, 'w')", f"__import__('pathlib').Path({str(marker)!r}).touch()", "x.__class__"):
        with pytest.raises(cq.InputError):
            value(text)
    assert not marker.exists()


def test_the_longest_and_deepest_expressions_work():
    assert value("+".join(f"{k}*sin({k}*x)" for k in range(5000))) == pytest.approx(
        sum(k * math.sin(0.7 * k) for k in range(5000))
    )
    assert value("abs(" * 100 + "x" + ")" * 100) == 0.7


X, T = sympy.symbols("x t", real=True)


def test_sympy_keeps_its_constants_apart_from_declared_names():
    declared = sympy.Symbol("E") + sympy.Symbol("I") + sympy.Symbol("lambda") + sympy.Symbol("pi")
    assert value(
        declared + sympy.E * X + sympy.I * sympy.pi, **{"E": 1, "I": 2, "lambda": 3, "pi": 4}
    ) == pytest.approx(10 + 0.7 * math.e + 1j * math.pi)


@pytest.mark.parametrize("x", [-1, 0, 0.1, 0.7])
def test_sympy_conditions(x):
    pieces = sympy.Piecewise(
        (X**2, (X > 0) & (X < T)), (-1 / sympy.sqrt(2 - X), (X < 0) | (X > 3)), (sympy.Rational(-1, 3) ** 3, True)
    )
    expression = pieces + sympy.Heaviside(X) + sympy.Max(X, T, 0.5) + (-2) ** sympy.Integer(2) * sympy.Abs(X)
    assert value(expression, x) == pytest.approx(float(expression.subs({X: x, T: 0.25})))


def extend(inner):
    functions = [
        sympy.sin,
        sympy.cos,
        sympy.tanh,
        sympy.atan,
        lambda a: sympy.exp(-(a**2)),
        lambda a: sympy.log(2 + a**2),
        lambda a: (1 + a**2) ** -1.5,
    ]
    functions += [
        lambda a: sympy.sinh(sympy.sin(a)),
        lambda a: sympy.cosh(sympy.sin(a)),
        lambda a: sympy.tan(sympy.sin(a)),
        lambda a: (1 + a**2) ** sympy.sin(X),
    ]
    operations = [lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / (1 + b**2)]
    return st.builds(lambda f, a: f(a), st.sampled_from(functions), inner) | st.builds(
        lambda f, a, b: f(a, b), st.sampled_from(operations), inner, inner
    )


@pytest.mark.engine
@given(
    st.recursive(st.sampled_from([X, X, T, sympy.Float(-1.7), sympy.Rational(2, 3)]), extend, max_leaves=6),
    st.floats(-3, 3),
)
def test_values_and_derivatives_agree_with_sympy(expression, x):
    point = {X: x, T: 0.25}
    assert value(expression, x) == pytest.approx(float(expression.subs(point)), rel=1e-10, abs=1e-10)
    assert value(f"diff({expression}, x)", x) == pytest.approx(
        float(expression.diff(X).subs(point)), rel=1e-9, abs=1e-9
    )


PIECES = [
    *[
        "x",
        "t",
        "pi",
        "0",
        "1",
        "2.5",
        "1e308",
        "1e-320",
        "1j",
        "9",
        "+",
        "-",
        "*",
        "/",
        "**",
        "^",
        "(",
        ")",
        "(",
        ")",
        ",",
        "<",
        "==",
        "sqrt(",
        "log(",
        "exp(",
        "tan(",
        "where(",
        "min(",
        "abs(",
        "sign(",
        "diff(",
        "f(",
        ".",
        "e",
        "_",
        "ω",
    ],
    " ",
    "\n",
]
FORMULAS = st.recursive(
    st.sampled_from(PIECES[:10]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "<"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["sqrt", "log", "exp", "tan", "abs", "sign", "cosh", "f"]), inner)
        | st.builds("where({},{},{})".format, inner, inner, inner)
    ),
    max_leaves=6,
)


#: These have a value everywhere, so they must never be refused. Each is also Python, with the same meaning.
SMOOTH_FORMULAS = st.recursive(
    st.sampled_from(["x", "t", "2", "0.5"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", "*-"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh", "abs"]), inner)
        | st.builds("({})/(1 + ({})**2)".format, inner, inner)
    ),
    max_leaves=6,
)


def fuzzed(drift, observable):
    model = cq.Model(variables=["x"], drift={"x": drift}, functions={"f": cq.Table([0, 1, 2], [1, 0, 3])})
    options = {"ntraj": 2, "observables": {"f": observable}, "method": cq.Adaptive(max_steps=1e4), "seed": 1}
    return cq.simulate(model, cq.State([1], {"x": 0.3}), np.linspace(0, 1, 9), **options)


@given(SMOOTH_FORMULAS, st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | FORMULAS)
def test_any_text_gives_finite_numbers_or_a_clear_error(smooth, text):
    times = np.linspace(0, 1, 9)
    expected = eval(smooth, {"x": 0.3 + times, "t": times, "sin": np.sin, "tanh": np.tanh})
    np.testing.assert_allclose(fuzzed(1, smooth).mean["f"], expected, atol=1e-9)
    try:
        result = fuzzed(text, text)
    except (cq.InputError, cq.SimulationError) as error:
        message = str(error)
    else:
        assert np.isfinite([*result.mean.values(), *result.stderr.values()]).all()
        return
    assert re.search(r"drift|observables|failed at", message)
