"""Steps along Taylor series, against SciPy's solver and closed forms."""

import numpy as np
import pytest
from scipy import integrate, special

import cqtraj as cq
from support import LOWER, P1, QP, SX, SY, SZ, assert_means

pytestmark = pytest.mark.engine
TIMES = np.linspace(0, 6, 7)


def path_of(model, start, times=TIMES, method=None):
    assert "Taylor steps" in model.explain(start, times, method)
    return cq.trajectory(model, start, times, seed=1, method=method)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("q*p*t/5 - q**3", lambda q, p, t: q * p * t / 5 - q**3),
        ("sin(q + t)*cos(p) + tan(sin(q))", lambda q, p, t: np.sin(q + t) * np.cos(p) + np.tan(np.sin(q))),
        ("exp(-q**2) + expm1(sin(p))", lambda q, p, t: np.exp(-q * q) + np.expm1(np.sin(p))),
        ("p/(1 + q**2) + q/3", lambda q, p, t: p / (1 + q * q) + q / 3),
        ("sqrt(1 + q**2) - log(2 + sin(p))", lambda q, p, t: np.hypot(1, q) - np.log(2 + np.sin(p))),
        ("tanh(3*q) - sinh(p/4)*cosh(q/4)", lambda q, p, t: np.tanh(3 * q) - np.sinh(p / 4) * np.cosh(q / 4)),
        (
            "atan(q) + asinh(p) + log1p(sin(q)**2)",
            lambda q, p, t: np.arctan(q) + np.arcsinh(p) + np.log1p(np.sin(q) ** 2),
        ),
        ("erf(q)*erfc(p)", lambda q, p, t: special.erf(q) * special.erfc(p)),
        (
            "(2 + cos(q))**0.3 + (2 + sin(t))**cos(p)",
            lambda q, p, t: (2 + np.cos(q)) ** 0.3 + (2 + np.sin(t)) ** np.cos(p),
        ),
        ("where(n > 0, cos(n*q), t) + floor(n)/9", lambda q, p, t: np.cos(2.5 * q) + 2 / 9),
    ],
)
def test_every_smooth_function(formula, function):
    def rates(t, y):
        value = function(y[0].real, y[1].real, t)
        return [y[1], value - y[0] - 0.3 * y[1], *(-1j * (value * SX + y[0] * SY + 0.4 * SZ) @ y[2:])]

    model = cq.Model(
        variables=["q", "p", "n"],
        drift={"q": "p", "p": f"{formula} - q - 0.3*p"},
        hamiltonian=[(formula, SX), ("q", SY), 0.4 * SZ],
    )
    exact = integrate.solve_ivp(rates, (0, 6), [0.3, 0.5, 0.6, 0.8j], "DOP853", TIMES, rtol=1e-12, atol=1e-13).y
    for rtol in (1e-7, 1e-10):
        path = path_of(model, cq.State([0.6, 0.8j], {"q": 0.3, "p": 0.5, "n": 2.5}), method=cq.Adaptive(rtol))
        np.testing.assert_allclose([path.z["q"], path.z["p"], *path.psi.T], exact, rtol=0, atol=50 * rtol)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        # Its last terms vanish at the start.
        ("cos(1e5*t**2)", np.sqrt(np.pi / 2e5) * special.fresnel(0.05 * np.sqrt(2e5 / np.pi))[1]),
        # All its terms do, in the tail.
        ("1e7*exp(-(1e7*(t - 0.03))**2)", np.sqrt(np.pi)),
        ("1e-9/(1e-18 + (t - 0.03)**2)", np.arctan(3e7) + np.arctan(2e7)),
        # The series goes straight through the kink, and has no reach at the pole.
        ("sqrt((t - 0.03)**2)", (0.03**2 + 0.02**2) / 2),
        ("1/sqrt(t)", 2 * np.sqrt(0.05)),
        ("tanh(1e18*(t - 0.02))", 0.01),
    ],
)
def test_what_a_series_does_not_show(rate, area):
    path = path_of(cq.Model(variables=["x"], drift={"x": rate}), cq.State([1], {"x": 0}), [0, 0.05])
    assert path.z["x"][-1] == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_the_unit_of_time_does_not_matter(unit):
    def ket(unit):
        model = cq.Model(hamiltonian=[(f"cos(t/{unit})/{unit}", SX), SZ / unit], channels=[cq.Jump(LOWER, 0.5 / unit)])
        return path_of(model, cq.State([0, 1]), TIMES * unit).psi

    np.testing.assert_allclose(ket(unit), ket(1), atol=1e-5)


@pytest.mark.parametrize("drive", ["cos(t)", "sqrt(cos(t)**2)"])
def test_jumps_follow_the_master_equation(drive):
    """With the second drive, some lanes take Runge-Kutta steps past a kink while the others go on."""
    size = np.cos if drive == "cos(t)" else lambda t: abs(np.cos(t))

    def rates(t, flat):
        rho, effective = flat.reshape(2, 2), 2 * size(t) * SX + 0.3 * SZ - 0.4j * P1
        return (-1j * (effective @ rho - rho @ effective.conj().T) + 0.8 * LOWER @ rho @ LOWER.T).ravel()

    exact = integrate.solve_ivp(rates, (0, 6), [0j, 0, 0, 1], t_eval=TIMES, rtol=1e-9, atol=1e-10).y[3].real
    model = cq.Model(hamiltonian=[(f"2*{drive}", SX), 0.3 * SZ], channels=[cq.Jump(LOWER, 0.8)])
    result = cq.simulate(model, cq.State([0, 1]), TIMES, ntraj=10_000, observables={"up": P1}, keep=40, seed=1)
    assert_means(result, {"up": exact})
    alone = cq.trajectory(model, cq.State([0, 1]), TIMES, seed=1, index=37)
    np.testing.assert_array_equal(alone.psi, result.trajectories[37].psi)
    assert "Taylor steps" in model.explain()


def test_errors_in_the_norm_are_not_taken_for_rare_jumps():
    """A step loses less of the norm to the decay than rtol alone would let it err."""
    model = cq.Model(hamiltonian=[("20 + cos(t)", SX)], channels=[cq.Jump(LOWER, 1e-3)])
    waits = [
        [path.events[0].time for path in result.trajectories if path.events]
        for method in (cq.Adaptive(1e-4), cq.Adaptive(1e-9))
        for result in [
            cq.simulate(model, cq.State([0, 1]), [0, 300], ntraj=32, keep=32, seed=1, method=method, check=False)
        ]
    ]
    assert len(waits[0]) > 0
    np.testing.assert_allclose(*waits, rtol=2e-3)


@pytest.mark.parametrize(
    "parts",
    [
        {"drift": {"p": "-abs(q)"}},
        {"drift": {"p": "-f(q)"}, "functions": {"f": cq.Table([-9, 0, 1, 9], [0, 1, 0, 2])}},
        {"drift": {"p": "-sin(q)"}, "channels": [cq.Jump(1, "2 + q")]},
    ],
)
def test_edges_and_requirements_keep_runge_kutta_steps(parts):
    assert "Runge-Kutta steps" in cq.Model(pairs=QP, classical_hamiltonian="p**2/2", **parts).explain()


def test_a_quotient_of_positive_parts_needs_no_watching():
    path = path_of(
        cq.Model(variables=["x"], drift={"x": 1}, channels=[cq.Jump(1, "9/(1 + x**2)")]), cq.State([1], {"x": 0})
    )
    assert path.events
