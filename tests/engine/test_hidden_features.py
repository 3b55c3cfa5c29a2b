"""Narrow features, hidden at random places and in random algebraic forms, against quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special

import cqtraj as cq
from support import LOWER, P1, QP, SX, SZ, assert_means

generators = st.integers(0, 2**32).map(np.random.default_rng)
GRID = np.linspace(-40, 40, 1601)
TABLES = {
    "bump": cq.Table(GRID, np.exp(-(GRID**2)), outside="zero"),
    "box": cq.Table([-1, 1], [1, 1], outside="zero"),
}


def gaussian(u):
    return np.exp(-u * u)


def box(u):
    return 1.0 * (abs(u) < 1)


#: Each is a formula in u = (x - a)/w, or in x, a and w themselves, and the same as a function of u.
FORMS = [
    ("exp(-U**2)", gaussian),
    ("exp(-(X*X - 2*a*X + a*a)/w**2)", gaussian),
    ("exp(-X**2/w**2 + 2*a*X/w**2 - a**2/w**2)", gaussian),
    ("1e20*exp(-20*log(10) - U*U)", gaussian),
    ("2**(-U**2/log(2))", gaussian),
    ("1/exp(min(U**2, 600))", gaussian),
    ("bump(U)", gaussian),
    ("1/(1 + U**2)**4", lambda u: (1 + u * u) ** -4),
    ("w**2/(X*X - 2*a*X + a*a + w*w)", lambda u: 1 / (1 + u * u)),
    ("(1 + U**2)**-2.3", lambda u: (1 + u * u) ** -2.3),
    ("1 - tanh(U)**2", lambda u: 1 - np.tanh(u) ** 2),
    ("1/cosh(U)", lambda u: 1 / np.cosh(np.minimum(abs(u), 600))),
    ("(tanh(U + 1) - tanh(U - 1))/2", lambda u: (np.tanh(u + 1) - np.tanh(u - 1)) / 2),
    ("(atan(U + 1) - atan(U - 1))/pi", lambda u: (np.arctan(u + 1) - np.arctan(u - 1)) / np.pi),
    ("max(0, 1 - U*U)", lambda u: np.maximum(0, 1 - u * u)),
    ("sqrt(max(0, 1 - U*U))", lambda u: np.sqrt(np.maximum(0, 1 - u * u))),
    ("exp(-abs(U))", lambda u: np.exp(-abs(u))),
    ("a - w < X < a + w", box),
    ("X*X - 2*a*X + a*a < w*w", box),
    ("(sign(U + 1) - sign(U - 1))/2", box),
    ("where(abs(U) > 1, 0, 1)", box),
    ("box(U)", box),
    ("cos(atan(U))**16", lambda u: (1 + u * u) ** -8),
]
forms = st.sampled_from(FORMS)


def written(form, x):
    return "(" + form[0].replace("U", "((X - a)/w)").replace("X", x) + ")"


def random_path(rng):
    """The classical part of a model in which q follows a curve, the curve, and the end of the run."""
    v, k, end = rng.uniform(0.5, 2), rng.uniform(0.3, 1), rng.uniform(3, 12)
    energy, drift, curve = [
        ("p**2/2", {}, lambda t: v * t),
        (f"p**2/2 + {k}*q", {}, lambda t: v * t - k * t * t / 2),
        (f"(p**2 + {k * k}*q**2)/2", {}, lambda t: v / k * np.sin(k * t)),
        ("p**2/2", {"p": f"-{k / 4}*p"}, lambda t: 4 * v / k * -np.expm1(-k * t / 4)),
    ][rng.integers(4)]
    return {"pairs": QP, "classical_hamiltonian": energy, "drift": drift}, {"q": 0, "p": v}, curve, end


def dose(shape, curve, end, a, w):
    """The integral of shape((curve - a)/w), cut wherever the curve passes a whole number of widths or turns."""
    grid = np.linspace(0, end, 20_001)
    values = curve(grid)
    cuts = {0, end, *grid[1:-1][np.diff(np.sign(np.diff(values))) != 0]}
    for level in a + w * np.r_[0, 2.0 ** np.arange(14), -(2.0 ** np.arange(14))]:
        for i in np.flatnonzero(np.diff(values > level)):
            cuts.add(optimize.brentq(lambda t, level=level: curve(t) - level, grid[i], grid[i + 1], xtol=1e-14))
    parts = zip(sorted(cuts), sorted(cuts)[1:], strict=False)
    return sum(integrate.quad(lambda t: shape((curve(t) - a) / w), *part, epsabs=1e-9 * w)[0] for part in parts)


def hide(rng, form, narrowest):
    """A feature on a random path, where it passes or just where it turns, and scaled so that its integral is 1."""
    parts, start, curve, end = random_path(rng)
    w = 10 ** rng.uniform(np.log10(narrowest), -1.3)
    in_time = rng.random() < 0.25
    if in_time:
        curve = np.positive
    passed = curve(np.linspace(0, end, 1001))
    a = passed.max() - 0.5 * w if rng.random() < 0.3 else passed[rng.integers(50, 950)]
    params = {"a": a, "w": w, "height": 1 / dose(form[1], curve, end, a, w)}
    return (
        parts | {"params": params, "functions": TABLES},
        start,
        end,
        "height*" + written(form, "t" if in_time else "q"),
    )


@settings(max_examples=250)
@given(generators, forms, st.sampled_from(["drift", "phase", "rotation", "rate"]))
def test_a_hidden_feature_acts_in_full(rng, form, role):
    parts, start, end, feature = hide(rng, form, 3e-4)
    if role == "drift":
        parts["drift"] = parts["drift"] | {"y": f"0.01 + {feature}"}
        model = cq.Model(variables=["y"], **parts)
        found = cq.trajectory(model, cq.State([1], start | {"y": 0}), [0, end], seed=1).z["y"][1] - 0.01 * end
    elif role == "rate":
        # In a trajectory without a jump, the upper amplitude has fallen by the root of the chance of that.
        model = cq.Model(channels=[cq.Jump(LOWER, f"abs({feature})")], **parts)
        kept = cq.simulate(
            model, cq.State([1, 1], start), [0, end], ntraj=16, keep=16, seed=1, check=False
        ).trajectories
        psi = next(item.psi[1] for item in kept if not item.events)
        found = -2 * np.log(abs(psi[1] / psi[0]))
    else:
        model = cq.Model(hamiltonian=[(feature, P1 if role == "phase" else SX)], **parts)
        psi = cq.trajectory(model, cq.State([1, 1] if role == "phase" else [1, 0], start), [0, end], seed=1).psi[1]
        found = np.angle(psi[0] / psi[1]) if role == "phase" else np.arcsin(abs(psi[1]))
    # A turning point that is off by the tolerance changes the time spent within a width of it.
    assert found == pytest.approx(1, abs=2e-5 + 2e-6 / parts["params"]["w"])


@settings(max_examples=25)
@given(generators, forms, st.sampled_from(["monitor", "gain"]), st.booleans())
def test_a_hidden_monitor_or_gain_acts_in_full(rng, form, role, has_fixed_step):
    parts, start, end, feature = hide(rng, form, 2e-3)
    options = {"ntraj": 2000, "seed": 1, "check": False, "method": cq.Splitting(0.5) if has_fixed_step else None}
    slack = 0.02 if has_fixed_step else 0
    if role == "monitor":
        model = cq.Model(channels=[cq.Monitor([(f"sqrt(abs({feature})/4)", SZ)])], **parts)
        result = cq.simulate(model, cq.State([1, 1], start), [0, end], observables={"x": SX}, **options)
        assert_means(result, {"x": [1, np.exp(-0.5)]}, floor=2e-6 + slack)
    else:
        model = cq.Model(variables=["y"], channels=[cq.Noise({"y": f"sqrt(abs({feature}))"})], **parts)
        result = cq.simulate(model, cq.State([1], start | {"y": 0}), [0, end], observables={"yy": "y*y"}, **options)
        assert_means(result, {"yy": [0, 1]}, floor=slack)


@settings(max_examples=6)
@given(generators, forms)
def test_a_diffusing_particle_meets_a_hidden_feature(rng, form):
    a, w, v = rng.uniform(-0.5, 0.8), 10 ** rng.uniform(-2.3, -1.3), rng.uniform(-1, 1)
    model = cq.Model(
        variables=["x", "y"],
        params={"a": a, "w": w},
        drift={"x": v, "y": written(form, "x")},
        channels=[cq.Noise({"x": 1})],
        functions=TABLES,
    )

    def time_spent_at(x):
        """The integral over time of the density of a Brownian motion with drift."""
        ahead, behind = (np.exp(v * x + s * v * abs(x)) * special.erfc((abs(x) + s * v) / 2**0.5) for s in (1, -1))
        return (behind - ahead) / (2 * v)

    cuts = sorted({0, *(a + w * np.array([-30, -4, -1, 0, 1, 4, 30]))})
    exact = integrate.quad(lambda x: form[1]((x - a) / w) * time_spent_at(x), -6, 6, points=cuts, limit=200)[0]
    result = cq.simulate(model, cq.State([1], {"x": 0, "y": 0}), [0, 1], ntraj=500, seed=1, check=False)
    assert_means(result, {"y": [0, exact]})


@pytest.mark.parametrize("end", [25, 90, 3000])
@pytest.mark.parametrize("rate", ["3*exp(-((q - 18.1)/0.2)**2)", "3*(q > 17.9)"])
def test_a_visit_at_the_top_of_a_throw(rate, end):
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + q", channels=[cq.Jump(LOWER, rate)])
    exact = 6 * 0.2**0.5 if ">" in rate else 3 * dose(gaussian, lambda t: 6 * t - t * t / 2, 12, 18.1, 0.2)
    result = cq.simulate(model, cq.State([0, 1], {"q": 0, "p": 6}), [0, end], ntraj=8000, observables={"e": P1}, seed=1)
    assert_means(result, {"e": [1, np.exp(-exact)]})


@pytest.mark.parametrize("power", ["cos(t)**64", "(cos(t)**50)**50", "abs(cos(t))**2500.5"])
def test_every_tooth_of_a_high_power_counts(power):
    exponent = {"cos(t)**64": 64, "(cos(t)**50)**50": 2500}.get(power, 2500.5)
    model = cq.Model(variables=["y"], drift={"y": f"1 + {power}"})
    y = cq.trajectory(model, cq.State([1], {"y": 0}), np.pi * np.array([0.5, 20.5]), seed=1).z["y"][1]
    assert y - 20 * np.pi == pytest.approx(20 * special.beta(0.5, (exponent + 1) / 2), rel=1e-4)


def test_a_slight_bump_in_a_long_table():
    t = np.linspace(0, 100, 10_001)
    table = cq.Table(t, np.sin(t / 7) + 0.01 * gaussian((t - 61.3) / 0.05))
    model = cq.Model(hamiltonian=[("f(t)", P1)], functions={"f": table})
    psi = cq.trajectory(model, cq.State([1, 1]), [0, 100], seed=1).psi[1]
    exact = 7 * (1 - np.cos(100 / 7)) + 0.01 * 0.05 * np.pi**0.5
    assert psi[0] / psi[1] == pytest.approx(np.exp(1j * exact), abs=1e-5)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("1/sqrt(t)", 2),
        ("t**-0.9/10", 1),
        ("-log(t)", 1),
        ("1/sqrt(1 - t)", 2),
        ("1/sqrt(abs(t - 0.36))", 2.8),
        ("1/sqrt(x)", 2),
    ],
)
def test_a_pole_with_a_finite_integral(rate, integral):
    model = cq.Model(variables=["x"], drift={"x": 1}, hamiltonian=[(rate, P1)])
    psi = cq.trajectory(model, cq.State([1, 1], {"x": 0}), [0, 1], seed=1).psi[1]
    assert psi[0] / psi[1] == pytest.approx(np.exp(1j * integral), abs=2e-5)
    decaying = cq.Model(variables=["x"], drift={"x": 1}, channels=[cq.Jump(LOWER, rate)])
    result = cq.simulate(decaying, cq.State([0, 1], {"x": 0}), [0, 1], ntraj=2000, observables={"e": P1}, seed=1)
    assert_means(result, {"e": [1, np.exp(-integral)]})


@pytest.mark.parametrize("rate", ["1/t", "1/(1 - t)", "1/abs(t - 0.36)", "t**-1.5"])
def test_a_pole_without_one_is_an_error(rate):
    for model in (
        cq.Model(variables=["y"], drift={"y": rate}, dim=2),
        cq.Model(variables=["y"], hamiltonian=[(rate, P1)]),
    ):
        with pytest.raises(cq.SimulationError):
            cq.trajectory(model, cq.State([1, 1], {"y": 0}), [0, 1], seed=1)


@pytest.mark.parametrize("as_terms", [False, True])
def test_many_constant_pieces_become_one_lookup(as_terms):
    rng = np.random.default_rng(1)
    edges, heights = np.sort(rng.uniform(0, 3, 201)), rng.normal(size=(200, 2))
    windows = [f"({edges[i]} <= t < {edges[i + 1]})" for i in range(200)]
    if as_terms:
        terms = [(window, x * SX + z * SZ) for window, (x, z) in zip(windows, heights, strict=True)]
    else:
        sums = (" + ".join(f"{h}*{window}" for h, window in zip(row, windows, strict=True)) for row in heights.T)
        terms = list(zip(sums, (SX, SZ), strict=True))
    model, exact = cq.Model(hamiltonian=terms), np.array([1, 0j])
    assert "time: 2 functions with many constant pieces are looked up" in model.explain(times=[0, 3])
    for (x, z), length in zip(heights, np.diff(edges), strict=True):
        angle = np.hypot(x, z) * length
        exact = np.cos(angle) * exact - 1j * length * np.sinc(angle / np.pi) * (x * SX + z * SZ) @ exact
    psi = cq.trajectory(model, cq.State([1, 0]), [0, 3], seed=1).psi[1]
    np.testing.assert_allclose(np.outer(psi, psi.conj()), np.outer(exact, exact.conj()), atol=1e-6)
