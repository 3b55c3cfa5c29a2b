"""Python functions as expressions."""

import functools
import math
import pickle

import numpy as np
import pytest
import qutip
import sympy
from scipy import special

import cqtraj as cq
from support import SX, SZ

TONES = np.array([1.0, 2.5, 4.0])
RAMP = cq.Table([-9, 0, 2, 9], [1, 0, 4, 2j], kind="linear")


def observed(function, x):
    start = cq.State([1], {"x": x})
    return cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=1, observables={"f": function}).mean["f"][0]


def area(function, times=(0, 2), **parts):
    model = cq.Model(variables=["x"], drift={"x": function}, **parts)
    return cq.trajectory(model, cq.State([1], {"x": 0}), times, seed=1).z["x"][-1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, k: k * np.cos(x) ** 2 - x / (2 - x) / 3,
        lambda x: -(x**2) + (-x) ** 2 - (1 - x) - -x + 2**-x + (-2) * x + (x**2) ** 3,
        lambda x, t: np.where((x > 0) & ~(t > 1) | (x == 7), np.exp(1j * x), 2 - 3j) * (1 + 2j),
        lambda x: (x > 0.1) * 1.0 * ((x < 5) < 2) + abs(x) % 0.21 + x // 0.11,
        lambda x: np.polyval([1, -2, 3], x) + np.sum(np.sin(np.arange(4) * x)),
        lambda x: np.clip(x, 0.4, 1) + np.maximum(x, 0) + np.heaviside(x, 0) + np.sinc(x) + np.arctan2(x, -1),
        lambda x: special.erf(x) + special.expit(x) + np.log2(x) + np.float64(2) * np.sqrt(x),
        lambda x: np.exp(1j * x).real + np.angle(x + 1j) + np.conj(1j * x) + np.select([x < 0, x < 1], [5, x]),
        lambda x, scale=2.5: scale * x,
        lambda: 4,
    ],
)
def test_a_function_gives_what_it_does_on_numbers(function):
    given = {
        name: value
        for name, value in {"x": np.float64(0.3), "k": 1.5, "t": np.float64(0)}.items()
        if name in function.__code__.co_varnames
    }
    model = cq.Model(variables=["x"], params={"k": 1.5})
    result = cq.simulate(model, cq.State([1], {"x": 0.3}), [0], ntraj=1, observables={"f": function})
    assert result.mean["f"][0] == pytest.approx(function(**given), rel=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(1j * TONES * x).imag.sum() + np.real((1 + 2j) * np.exp(1j * x * TONES)) @ TONES,
        lambda x: np.mean(np.angle(TONES + 1j * x)) + np.imag(np.conj(np.outer(TONES, 1j * x + TONES)))[1:].real.sum(),
        lambda x: np.where(x > TONES, special.erf(x - TONES), np.maximum(-x, TONES)).sum(),
        lambda x: np.sqrt(x + 0j) + np.log(0j + x).imag + (x + 0j) ** 1.5 + np.log10(complex(2) * x + 0j),
        lambda x: np.emath.sqrt(x) + np.emath.log(x) + np.emath.power(x, 1 / 3) + np.emath.sqrt(x + TONES).sum(),
        lambda x: np.clip(x, 0, None) + 2 * np.clip(x, None, 1) + 3 * np.clip(x, a_min=-1, a_max=np.inf),
        lambda x: (-1) ** np.floor(x) + (-2.0) ** (x // 2 + (x > 0)),
        lambda x: 1e30 * special.expit(x - 70) + 1e200 * special.expit(x - 460),
        lambda x: RAMP(x) * RAMP(x / TONES).imag.sum() + RAMP(1),
        lambda x: (x > 0) + (x > 1) + x % 0.1,
    ],
)
@pytest.mark.parametrize("x", [-2.75, 2.75])
def test_ordinary_numpy_means_what_it_does_on_numbers(function, x):
    assert observed(function, x) == pytest.approx(function(x), rel=1e-12)


@pytest.mark.parametrize(
    ("function", "x", "value"),
    [
        (lambda x: (1 - np.cos(x)) / x**2, 1e-9, 0.5),
        (lambda x: (np.exp(x) - 1) / x, 1e-15, 1),
        (lambda x: np.where(~(x > 1), 2, np.sqrt(x)), -1, 2),
        (lambda x: x % 2e-16, 5e-16, 1e-16),
        (lambda x: np.arctan2(-x * x, -1) ** 2, 0, np.pi**2),
        (lambda x: np.float32(0.5) * x, 0.1, 0.05),
    ],
)
def test_rounding_is_no_difference(function, x, value):
    assert observed(function, x) == pytest.approx(value, rel=1e-12, abs=0)


def test_the_slope_of_expit_is_finite_far_out():
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian=lambda q: 1e20 * special.expit(q))
    for q, force in [(-50, -1e20 * math.exp(-50)), (0, -2.5e19), (-1000, 0), (1000, 0)]:
        path = cq.trajectory(model, cq.State([1], {"q": q, "p": 0}), [0, 1], seed=1)
        assert path.z["p"][1] == pytest.approx(force, rel=1e-9)


def guarded(formula):
    def pulse(t):
        try:
            return formula(t)
        except Exception:
            return 0

    return pulse


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (guarded(math.cos), r"gives 0\.99\d+ at t = 0\.0\d+, but its formula '0' gives 0\."),
        (guarded(lambda t: 1 if 1.5 < t < 1.50001 else 0), "branches on.*catches that error"),
        (lambda t: t + guarded(lambda t: math.exp(-1e9 * (t - 1.5) ** 2))(t), "plain number.*catches that error"),
        (lambda t, rng=np.random.default_rng(1): t * rng.normal(), "must not draw random numbers"),  # noqa: B008
        (lambda rng=np.random.default_rng(1): rng.integers(2), "must not draw random numbers"),  # noqa: B008
        (lambda t, rng=np.random.default_rng(1), **_: rng.normal(), "must not draw random numbers"),  # noqa: B008
        (lambda t: 2 * t if np.isscalar(t) else t, "but its formula 't' gives"),
        pytest.param(
            lambda t: np.array([np.exp(1j * t), 1]).imag.sum(),
            "but its formula '0' gives",
            marks=pytest.mark.skipif(
                np.array([1j], dtype=object).imag[0] == 1, reason="this NumPy asks objects for their imaginary parts"
            ),
        ),
        (lambda t: ((t - 1) ** 0.5).imag, "but its formula"),
        (lambda t, **given: given.get("x", 0), "a name that is no parameter"),
        (lambda t, **given: given["w"], r"KeyError\('w'\)"),
        (RAMP, "does not name its arguments"),
    ],
)
def test_a_function_that_differs_from_its_formula_is_refused(function, message):
    with pytest.raises(cq.InputError, match=message):
        area(function)


def only_at(key, value, otherwise, argument):
    """Tells a symbol from a number without a trace."""
    return value if isinstance(argument, float) and argument == key else otherwise


def test_the_comparison_covers_the_times_the_parameters_the_start_and_the_path():
    with pytest.raises(cq.InputError, match="gives 5 at t = 1017,"):
        area(lambda t: only_at(1017, 5, 0, t), (1000, 1017))
    with pytest.raises(cq.InputError, match=r"gives 5 at w = 0\.37,"):
        area(lambda w: only_at(0.37, 5, 0, w), params={"w": 0.37})
    with pytest.raises(cq.InputError, match="gives 5 at x = 77,"):
        observed(lambda x: only_at(77, 5, 0, x), 77)
    counter = cq.Model(variables=["n"], channels=[cq.Jump(1, lambda n: only_at(70, 0, 1, n), {"n": 10})])
    with pytest.raises(cq.InputError, match="gives 0 at n = 70, but its formula '1' gives 1"):
        cq.simulate(counter, cq.State([1], {"n": 0}), [0, 10], ntraj=1, seed=1)
    with pytest.raises(cq.InputError, match="gives 0 at n = 70, but"):
        cq.log_likelihood(counter, cq.State([1], {"n": 70}), cq.Record([0, 1], {"n": 70}))
    plain = cq.Model(variables=["n"], channels=[cq.Jump(1, 1, {"n": 10})])
    with pytest.raises(cq.InputError, match="gives 5 at n = 70, but"):
        cq.solve(plain, cq.State([1], {"n": 0}), [0, 10], observables={"o": lambda n: only_at(70, 5, 0, n)})


def test_a_function_keeps_the_meaning_that_it_had_when_it_was_given():
    channels = []
    for k in (1, 2):
        channels.append(cq.Jump(1, lambda t: k * t, {"n": 1}))  # noqa: B023
    model = cq.Model(variables=["n"], channels=channels)
    result = cq.simulate(model, cq.State([1], {"n": 0}), [0, 1], ntraj=1, seed=1)
    assert [channel.rate for channel in result.model.channels] == ["1*t", "2*t"]


def test_keywords_and_tables_are_stored_with_the_run(tmp_path):
    def entry(name):
        return lambda t, **given: given.get(name, 0) * RAMP(t).real

    hamiltonian = [(lambda t, args: args.get("a", 0), [[entry("a"), 0], [0, entry("b")]])]
    model = cq.Model(params={"a": 2, "b": 3}, hamiltonian=hamiltonian, channels=[cq.Jump(SZ, entry("c"))])
    seen = {"f": lambda t, **given: given["b"] * cq.Table([0, 1], [0, 7])(t), "x": SX}
    for ntraj in (1, 2):
        options = {"ntraj": ntraj, "seed": 1, "observables": seen, "checkpoint": tmp_path / "a.h5"}
        cq.simulate(model.with_params(b=4), cq.State([1, 1]), [0, 1], **options)
    stored = cq.load(tmp_path / "a.h5")
    assert (stored.mean["f"][1], stored.mean["x"][1]) == pytest.approx((28, math.cos(2 * (4 - 2))), rel=1e-5)
    assert pickle.loads(pickle.dumps(model)) == model
    assert cq.models.coupled_oscillators(
        B=lambda q, **given: given.get("kappa", 7) * q
    ) == cq.models.coupled_oscillators(B="kappa*q")


@pytest.mark.parametrize(
    "drive",
    [
        lambda t: np.cos(2 * t),
        lambda t, w: np.cos(w * t),
        lambda t, args: np.cos(args["w"] * t),
        lambda t, args=None: np.cos(args["w"] * t),
        lambda t, args: np.cos(args.get("w", 1) * t + args.get("phase", 0)),
        lambda t, args: np.cos(t * (args["w"] if args and "w" in args else 1)),
        lambda t, **kwargs: np.cos(kwargs["w"] * t),
        lambda t, w, **kwargs: np.cos(kwargs.get("phase", 0) + w * t),
        lambda t, **kwargs: (lambda w=1: np.cos(w * t))(**kwargs),
    ],
)
def test_a_hamiltonian_of_qutip_works_as_it_is(drive):
    times, up = np.linspace(0, 3, 7), qutip.basis(2, 0)
    exact = qutip.sesolve(
        [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(2 * t)]], up, times, e_ops=[qutip.sigmaz()]
    )
    model = cq.Model(hamiltonian=[qutip.sigmaz(), [qutip.sigmax(), drive]], params={"w": 2})
    result = cq.simulate(model, cq.State(up), times, ntraj=1, observables={"z": qutip.sigmaz()})
    np.testing.assert_allclose(result.mean["z"], exact.expect[0], atol=1e-4)


def test_it_is_stored_as_text(tmp_path):
    def rate(q, gamma):
        return gamma * np.cos(q) ** 2

    model = cq.Model(variables=["q"], params={"gamma": 1}, channels=[cq.Jump(SX, rate)]).with_params(gamma=2)
    cq.simulate(model, cq.State([1, 0], {"q": 0}), [0, 1], ntraj=10).save(tmp_path / "a.h5")
    assert cq.load(tmp_path / "a.h5").model.channels[0].rate == "gamma*np.cos(q)**2"
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 1 if x > 0 else 2, r"branches on 'x > 0'.*np.where"),
        (lambda x: 0 < x < 1, "for a chain"),
        (lambda x: max(x, 0), "np.maximum"),
        (lambda x: math.cos(x), "write np.cos for math.cos"),
        (lambda x: special.j0(x), "calls j0.*Table"),
        (lambda x: np.interp(x, [0, 1], [0, 1]), "Table"),
        (lambda z: z[0], "give each variable as an argument"),
        (lambda x: x * SX, "returns a matrix"),
        (lambda x: None, "must be a number"),
        (lambda y: y, "unknown name 'y'"),
        (lambda x, k=3: k * x, "its own default for 'k'"),
        (np.cos, "does not name its arguments"),
    ],
)
def test_what_cannot_be_traced_shows_its_cure(function, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Model(variables=["x"], params={"k": 1}, drift={"x": function})


@functools.cache
def cached(n):
    return 2 * n


def forgiving(n):
    try:
        return {777: 0}[n]
    except Exception:
        return n


@pytest.mark.parametrize(
    "function",
    [
        lambda n: {777: 0.0}.get(n, 8.0),
        lambda n: n * (n not in {777, 778}),
        lambda n: {(777, 1): 0}.get((n, 1), n),
        forgiving,
    ],
)
def test_a_function_that_looks_its_argument_up_is_refused(function):
    with pytest.raises(cq.InputError, match="looks 'n' up in a dict"):
        cq.Model(variables=["n"], drift={"n": function})


def test_a_cached_function_is_traced():
    assert cq.Model(variables=["n"], drift={"n": cached}).drift["n"] == "2*n"


@pytest.mark.parametrize(
    "delayed",
    ["-x(t - 0.25)", "k*x(t-k)", "x[t - 1]", lambda x, t: x(t - 1), sympy.Function("x")(sympy.Symbol("t") - 1)],
)
def test_a_delay_is_told_how_to_approximate_it(delayed):
    with pytest.raises(cq.InputError, match=r"delays are not supported.*n\*\(x - y1\)/tau"):
        cq.Model(variables=["x"], params={"k": 1}, drift={"x": delayed})


@pytest.mark.parametrize("product", ["k(t - 1)", "x(1 - x)", "t(t - 1)"])
def test_a_product_is_not_taken_for_a_delay(product):
    with pytest.raises(cq.InputError, match="a product needs"):
        cq.Model(variables=["x"], params={"k": 1}, drift={"x": product})
