"""The built-in models against the closed forms, at parameters that are not all 1."""

import numpy as np
import pytest
from scipy import stats

import cqtraj as cq
from exact import phase_space_solver
from support import ORIGIN, P0, P1, RAISE, annihilation, assert_means, assert_within_errors

FIELD = {"B": 1.3, "m": 0.7, "tau": 0.2}
TIMES = np.linspace(0, 0.9, 10)


def assert_conditional(moments, mean, var):
    assert_within_errors(moments.mean, moments.stderr, mean)
    assert_within_errors(moments.var, moments.var_stderr, var)


def assert_histogram(result, name, exact):
    """With a floor of a few counts, since a bin that nothing reached has no error bar."""
    assert_within_errors(result.density[name], result.density_stderr[name] + 1 / result.ntraj, exact)


@pytest.mark.parametrize("tau0", [0, 0.15])
def test_stern_gerlach_in_each_level(tau0):
    model, omega = cq.models.stern_gerlach(**FIELD, omega=(0.8, -1.7), tau0=tau0), (0.8, -1.7)
    conditionals = {f"{name}{level}": cq.Conditional(name, level=level) for name in "qp" for level in (0, 1)}
    result = cq.simulate(
        model,
        cq.State([1, 2], ORIGIN),
        TIMES,
        ntraj=300_000,
        observables=model.observables,
        conditionals=conditionals,
        seed=1,
    )
    exact = [cq.analytic.stern_gerlach(TIMES, **FIELD, omega=value, tau0=tau0) for value in omega]
    for level, weight in enumerate((0.2, 0.8)):
        for name in "qp":
            assert_conditional(result.conditional[f"{name}{level}"], exact[level][name], exact[level][f"var_{name}"])
        assert_within_errors(result.conditional[f"q{level}"].weight, result.stderr["u0"], weight)
    assert_means(
        result, {name: 0.2 * exact[0][name] + 0.8 * exact[1][name] for name in ("q", "p", "H_C", "H_I", "energy")}
    )


def test_stern_gerlach_with_friction_reaches_its_temperature():
    model = cq.models.stern_gerlach(**FIELD, omega=(0.8, -1), friction=2.1)
    result = cq.simulate(
        model, cq.State([1, 0], ORIGIN), [0, 4], ntraj=100_000, conditionals={"p": cq.Conditional("p", level=0)}, seed=1
    )
    rates = cq.analytic.stern_gerlach_rates(**FIELD, omega=0.8, friction=2.1)
    assert rates == pytest.approx({"decoherence": 5, "diffusion": 1.04**2 * 0.1, "beta": 2 * 2.1 / (1.04**2 * 0.2)})
    assert_conditional(result.conditional["p"], [0, -1.04 * 0.7 / 2.1], [0, 0.7 / rates["beta"]])


def test_stern_gerlach_momenta_have_poisson_weights():
    model, start = cq.models.stern_gerlach(**FIELD, omega=(0.8, -1)), cq.State([1, 0], ORIGIN)
    momenta, weights = cq.analytic.stern_gerlach_momentum(0.9, B=1.3, omega=0.8, tau=0.2)
    np.testing.assert_allclose([momenta[:9], weights[:9]], [-0.208 * np.arange(9), stats.poisson.pmf(range(9), 4.5)])
    result = cq.simulate(
        model,
        start,
        [0, 0.9],
        ntraj=200_000,
        densities={"u0": cq.Density(P0, {"p": (momenta[:10] + 0.104)[::-1]})},
        seed=1,
    )
    assert_histogram(result, "u0", [np.eye(9)[8], weights[8::-1]])
    assert_within_errors(result.outside["u0"], np.sqrt(0.04 / 200_000), [0, weights[9:].sum()])


@pytest.mark.parametrize("name", ["stern_gerlach", "spin_flip"])
def test_the_coherence_in_phase_space(name):
    model, times = getattr(cq.models, name)(**FIELD, omega=(2.8, -1.7)), np.array([0, 0.3])
    edges = {"q": np.linspace(-1.5, 2, 8), "p": np.linspace(-2, 3, 6)}
    start = cq.State([1, 1j], {"q": cq.Normal(0.2, 0.6), "p": cq.Normal(0.5, 1)})
    result = cq.simulate(model, start, times, ntraj=500_000, densities={"c": cq.Density(RAISE, edges)}, seed=1)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    q, p = ((values[:-1, None] + np.diff(values)[:, None] * (nodes + 1) / 2) for values in edges.values())
    exact = cq.analytic.stern_gerlach_coherence(
        q[:, :, None, None],
        p,
        times.reshape(2, 1, 1, 1, 1),
        lambda q, p: -0.5j * stats.norm.pdf(q, 0.2, 0.6) * stats.norm.pdf(p, 0.5, 1),
        **FIELD,
        omega=(2.8, -1.7),
    )
    assert_histogram(result, "c", np.einsum("tqapb,a,b->tqp", exact, weights / 4, weights / 2))


@pytest.mark.parametrize("name", ["stern_gerlach", "spin_flip"])
def test_the_poisson_sums_of_the_appendix(name):
    lattice = getattr(cq.analytic, f"{name}_lattice")(0.6, **FIELD, omega=-0.8, tau0=0.15)
    assert lattice.weight.sum() == pytest.approx(1, abs=1e-11)
    q, p = lattice.q[:25], lattice.p[:8]
    edges = {
        key: np.append(values, 2 * values[-1] - values[-2]) - values[1] / 2 for key, values in {"q": q, "p": p}.items()
    }
    model = getattr(cq.models, name)(**FIELD, omega=(-0.8, 0.8), tau0=0.15)
    result = cq.simulate(
        model, cq.State([1, 0], ORIGIN), [0, 0.6], ntraj=300_000, densities={"all": cq.Density(1, edges)}, seed=1
    )
    assert_histogram(result, "all", [np.outer(q == 0, p == 0), lattice.weight[:25, :8]])


def test_the_lattice_has_the_corrected_variance():
    lattice = cq.analytic.stern_gerlach_lattice(0.6, **FIELD, omega=0.8, tau0=0.15)
    marginal, exact = lattice.weight.sum(axis=1), cq.analytic.stern_gerlach(0.6, **FIELD, omega=0.8, tau0=0.15)
    assert (marginal @ lattice.q, marginal @ (lattice.q - exact["q"]) ** 2) == pytest.approx(
        (exact["q"], exact["var_q"]), rel=1e-8
    )
    assert exact["var_q"] == pytest.approx((1.04 * 0.6 / 0.7) ** 2 * (0.35 * 0.6 + 1.5 * 0.2 * 0.15) / 3)


def test_finite_tau0_mixes_the_smooth_flow():
    model = cq.Model(pairs=[("q", "p")], channels=[cq.Coupling(1, "0.7*(q**2 + p**2)/2", 0.3)])
    durations, weights = cq.analytic.stochastic_flow(2, 0.3)
    assert_means(
        cq.simulate(model, cq.State([1], {"q": 1, "p": 0}), [0, 2], ntraj=100_000, seed=1),
        {"q": [1, weights @ np.cos(0.7 * durations)]},
    )


def test_spin_flip():
    model = cq.models.spin_flip(**FIELD, omega=(0.8, -0.8))
    conditionals = {
        "q0": cq.Conditional("q", level=0),
        "q1": cq.Conditional("q", on=P1),
        "q": cq.Conditional("q", on=1),
        "p": cq.Conditional("p", on=1),
    }
    result = cq.simulate(
        model,
        cq.State([1, 0], ORIGIN),
        TIMES,
        ntraj=400_000,
        observables=model.observables,
        conditionals=conditionals,
        seed=1,
    )
    exact = cq.analytic.spin_flip(TIMES, **FIELD, omega=0.8)
    assert_means(result, {name: exact[name] for name in result.mean})
    for name, moments in result.conditional.items():
        assert_conditional(type(moments)(*np.array(moments)[:, 1:]), exact[name][1:], exact[f"var_{name}"][1:])
    assert result.conditional["q1"].weight[0] == 0
    assert np.isnan(result.conditional["q1"].mean[0])


@pytest.mark.parametrize(("up", "down"), [(1, 1), (0.6, 1.4)])
def test_the_oscillator_resolved_in_momentum(up, down):
    rates, times, basis = {"tau": 0.4, "up": up, "down": down}, np.array([0, 0.03, 0.15]), np.eye(60)
    model = cq.models.oscillator(dim=60, B=1.3, m=0.7, **rates)
    edges = {"p": 1.3 * 0.4 * np.arange(-3.5, 4)}
    densities = {f"{k}": cq.Density(np.outer(basis[8 + k], basis[5 + k]), edges) for k in (-2, 0, 1)}
    observables = {"n": model.observables["n"], "n less kicks": [(1, model.observables["n"]), ("-p/B/tau", np.eye(60))]}
    result = cq.simulate(
        model,
        cq.State(basis[5] + basis[8], ORIGIN),
        times,
        ntraj=100_000,
        observables=observables,
        densities=densities,
        seed=1,
    )
    assert_means(result, {"n": cq.analytic.oscillator_occupation(times, 6.5, **rates), "n less kicks": 6.5})
    momenta, elements = cq.analytic.oscillator_momentum(times, 5, 8, dim=60, B=1.3, **rates)
    for k in (-2, 0, 1):
        assert_histogram(result, f"{k}", np.outer(elements[:, 5 + k] / 2, np.histogram(momenta[5 + k], edges["p"])[0]))


@pytest.mark.parametrize(
    ("n1", "n2", "exact", "toeplitz"),
    [(15, 30, 0.0769198, 0.0774887), (22, 23, 0.0958846, 0.0969959), (30, 15, 0.0769198, 0.0774887)],
)
def test_the_oscillators_coherence_exactly_and_by_toeplitz(n1, n2, exact, toeplitz):
    assert cq.analytic.oscillator_diagonal(0.025, n1, n2, tau=0.25)[n1] / 2 == pytest.approx(exact, abs=1e-7)
    assert cq.analytic.oscillator_toeplitz(0.025, n1, n2, N=10, tau=0.25) / 2 == pytest.approx(toeplitz, abs=1e-7)


def test_the_oscillators_fourier_transform():
    model, basis = cq.models.oscillator(dim=40, B=1.3, tau=0.4), np.eye(40)
    result = cq.simulate(
        model,
        cq.State(basis[2] + basis[3], ORIGIN),
        [0, 0.1],
        ntraj=50_000,
        observables={"u": [("exp(2j*p)", np.outer(basis[4], basis[3]))]},
        seed=1,
    )
    assert_means(
        result, {"u": cq.analytic.oscillator_diagonal([0, 0.1], 2, 3, dim=40, tau=0.4, phase=2 * 1.3 * 0.4)[:, 3] / 2}
    )


def test_coupled_oscillators_occupation_and_force():
    rates = {"tau": 0.3, "up": 0.4, "down": 1.1}
    model = cq.models.coupled_oscillators(omega_c=0, omega=1.7, B="G*q", params={"G": 0.5}, **rates)
    times = np.linspace(0, 4, 401)
    result = cq.simulate(
        model, cq.State(np.eye(48)[3], ORIGIN), times, ntraj=30_000, observables=model.observables, seed=1
    )
    occupation = cq.analytic.coupled_occupation(times, 3, **rates)
    force = cq.analytic.coupled_force(occupation, omega=1.7, slope=0.5)
    assert occupation[-1] == pytest.approx(0.4 / 0.7, rel=1e-3)
    assert_means(
        result,
        {"n": occupation, "H_Q": occupation, "p": np.r_[0, np.cumsum(force[1:] + force[:-1]) * 0.005]},
        floor=1e-4,
    )


def test_the_temperature_estimate_holds_where_n_cannot_fluctuate():
    # A classical particle with the jump rates of a frozen n = 2.
    rates = {"tau": 0.01, "up": 0.5, "down": 0.8}
    channels = [
        cq.Jump(1, weight * h / 0.01, flow={"p": f"-0.6/(2*{h}) - 0.3*p"}, duration=0.01)
        for weight, h in [(3, 0.5), (2, 0.8)]
    ]
    model = cq.Model(
        pairs=[("q", "p")], classical_hamiltonian="1.5*(q**2 + p**2)/2", drift={"p": "-0.2*p"}, channels=channels
    )
    result = cq.simulate(
        model, cq.State([1], ORIGIN), [0, 8], ntraj=4000, conditionals={"p": cq.Conditional("p", on=1)}, seed=1
    )
    estimate = cq.analytic.coupled_temperature(2, slope=0.6, friction=0.2 / 1.5, hybrid_friction=0.3 / 1.5, **rates)
    assert_within_errors(1.5 * result.var["p"][1], 1.5 * result.conditional["p"].var_stderr[1], estimate)


@pytest.mark.filterwarnings("ignore::cqtraj.TruncationWarning")
def test_coupled_oscillators_with_squeezing_and_varying_rates():
    dim, kappa, tau, omega, omega_c, times = 5, 0.3, 0.4, 1.2, 0.9, [0, 0.6, 1.2]
    model = cq.models.coupled_oscillators(
        dim=dim,
        kappa=kappa,
        tau=tau,
        omega=omega,
        omega_c=omega_c,
        omega_q=0.7,
        B="0.8*sin(q)",
        up="0.3 + 0.1*cos(q)",
        down="1 + 0.4*tanh(q)",
        friction="0.1 + 0.05*sin(q)",
        hybrid_friction="0.1/(1 + q**2)",
    )
    grid, a = np.linspace(-6, 6, 55), annihilation(dim)
    q, p = np.meshgrid(grid, grid, indexing="ij")
    quadratures = ((1 - kappa) * (a @ a + a.T @ a.T) + (1 + kappa) * (2 * a.T @ a + np.eye(dim))) / 2
    damping, channels = 0.1 / (1 + grid**2) * omega_c, []
    for operator, h in [(a.T, 0.3 + 0.1 * np.cos(grid)), (a, 1 + 0.4 * np.tanh(grid))]:
        scale = np.exp(-damping * tau)
        channels.append((operator, h / tau, scale, (scale - 1) * omega * 0.8 * np.cos(grid) / (2 * h) / damping))
    cloud, ket = np.exp(-((q - 0.5) ** 2 + p**2) / (2 * 0.6**2)), np.array([1, 1, 0, 0, 0]) / np.sqrt(2)
    states = phase_space_solver.solve(
        grid,
        np.multiply.outer(cloud / cloud.sum(), np.outer(ket, ket) + 0j),
        (omega_c * p, -omega_c * (q + (0.1 + 0.05 * np.sin(q)) * p)),
        0.7 * a.T @ a + np.multiply.outer(omega / 2 * 0.8 * np.sin(grid), quadratures),
        channels,
        times,
        0.015,
    )
    probes = {
        "q": (q, np.eye(dim)),
        "p": (p, np.eye(dim)),
        "p*p": (p * p, np.eye(dim)),
        "1": (q**0, a.T @ a),
        "q*q": (q * q, a),
        "p*q": (p * q, a @ a),
    }
    observables = {name: [(name, matrix)] for name, (_, matrix) in probes.items() if name not in "qp"}
    result = cq.simulate(
        model,
        cq.State(ket, {"q": cq.Normal(0.5, 0.6), "p": cq.Normal(0, 0.6)}),
        times,
        ntraj=100_000,
        observables=observables,
        seed=1,
    )
    assert_means(
        result, {name: np.einsum("qp,ij,tqpji->t", weight, matrix, states) for name, (weight, matrix) in probes.items()}
    )


@pytest.mark.parametrize("method", [cq.Adaptive(), cq.Adaptive(shortcuts=False), cq.Euler(1e-3)], ids=repr)
def test_a_truncated_space_warns_even_between_output_times(method):
    pump = cq.Jump(annihilation(4).T, "20*(t < 1)")
    model = cq.Model(channels=[pump, cq.Jump(annihilation(4), "20*(t > 1)")], truncated=True)
    with pytest.warns(cq.TruncationWarning, match="use more than 4 levels") as caught:
        result = cq.simulate(
            model,
            cq.State([1, 0, 0, 0]),
            [0, 3],
            ntraj=100,
            observables={"n": np.diag(range(4))},
            method=method,
            seed=1,
        )
    assert (result.truncation, result.mean["n"][1], caught[0].filename) == (pytest.approx(1), 0, __file__)


@pytest.mark.parametrize("build", [cq.models.oscillator, cq.models.coupled_oscillators])
def test_the_built_in_oscillators_stop_only_when_too_small(build):
    assert cq.simulate(build(), cq.State(np.eye(build().dim)[2], ORIGIN), [0, 0.5], ntraj=1000, seed=1).truncation == 0
    with pytest.raises(cq.SimulationError, match="more than 6 levels"):
        cq.simulate(build(dim=6), cq.State(np.eye(6)[4], ORIGIN), [0, 0.5], ntraj=1000, seed=1)
