"""Every shortcut against the general path, on random models. Both use the same random numbers,
so single trajectories have to agree, and not only their averages."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cqtraj as cq
from support import (
    LOWER,
    ORIGIN,
    P0,
    P1,
    QP,
    RAISE,
    SX,
    SZ,
    TRAP,
    annihilation,
    assert_means,
    kicked_qubit,
    lindblad_means,
)

FREE_FLIGHT = ["0", "p**2/2", "p**2/3 + 0.7*q"]
generators = st.integers(0, 2**32).map(np.random.default_rng)
dimensions = st.sampled_from([2, 3, 5, 14, 20])


def random_matrix(rng, *shape, real=False):
    return (rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))) / np.sqrt(shape[0])


def random_hermitian(rng, dim):
    matrix = random_matrix(rng, dim, dim, real=rng.random() < 0.3) * (rng.random((dim, dim)) < rng.choice([0.3, 1]))
    matrix[0, -1] += 0.5
    return matrix + matrix.conj().T


def random_level_map(rng, dim):
    """One entry in a column, and some columns empty, which makes dark levels."""
    return np.eye(dim)[rng.permutation(dim)] * random_matrix(rng, 1, dim) * (rng.random(dim) < 0.8)


def random_kick(rng):
    return [
        {"shift": {"p": rng.normal()}},
        {"shift": {"q": "0.1*p", "p": "0.3*x"}, "draws": {"x": "normal"}},
        {"flow": {"p": "-0.5 - (1 + q**2)*p"}, "duration": 0.3},
        {"flow": {"q": "p", "p": "0.2 - 2*q"}, "duration": 0.4},
        {"flow": {"q": "p", "p": "0.3"}, "duration": "u", "draws": {"u": "uniform"}},
        {},
    ][rng.integers(6)]


def assert_paths_agree(model, ket, expected, rng, wrap=lambda method: method):
    start = cq.State(ket, {"q": cq.Normal(0.3, 0.3), "p": cq.Uniform(-0.5, 0.5)})
    times = np.linspace(0.2, 2, 19) if rng.random() < 0.5 else np.cumsum(rng.uniform(0.001, 0.3, 10))
    explanation, without = (model.explain(start, times, wrap(cq.Adaptive(1e-11, shortcuts=on))) for on in (True, False))
    assert all(phrase in explanation for phrase in expected), explanation
    assert expected == ["path: general"] or not all(phrase in without for phrase in expected), without
    observables = {"any": [("q", random_matrix(rng, model.dim, model.dim))]} if rng.random() < 0.5 else {}
    observables["level"] = [("q*p", np.diag(rng.normal(size=model.dim)))]
    fast, general = (
        cq.simulate(
            model,
            start,
            times,
            ntraj=12,
            keep=12,
            observables=observables,
            method=wrap(cq.Adaptive(1e-11, shortcuts=shortcuts)),
            seed=1,
        )
        for shortcuts in (True, False)
    )
    for one, other in zip(fast.trajectories, general.trajectories, strict=True):
        assert [event.channel for event in one.events] == [event.channel for event in other.events]
        np.testing.assert_allclose(
            [event.time for event in one.events], [event.time for event in other.events], atol=1e-6
        )
        np.testing.assert_allclose(list(one.z.values()), list(other.z.values()), atol=1e-6)
        np.testing.assert_allclose(abs(np.sum(one.psi.conj() * other.psi, axis=1)), 1, atol=1e-9)
    for name in fast.mean:
        np.testing.assert_allclose(
            [fast.mean[name], fast.var[name]], [general.mean[name], general.var[name]], atol=1e-5
        )


@pytest.mark.engine
@given(
    generators,
    dimensions,
    st.sampled_from([*FREE_FLIGHT, TRAP]),
    st.sampled_from(["1.5", "1 + cos(p)", "1 + sin(q + t)"]),
    st.booleans(),
)
def test_diagonal_models(rng, dim, energy, rate, few):
    channels = [
        cq.Jump([("exp(1j*q)" if rng.random() < 0.3 else 1, random_level_map(rng, dim))], rate, **random_kick(rng))
        for _ in range(3)
    ]
    diagonals = [(coefficient, np.diag(rng.normal(size=dim))) for coefficient in ("q", "t*p", 1)]
    model = cq.Model(pairs=QP, classical_hamiltonian=energy, hamiltonian=diagonals, channels=channels)
    occupied = rng.integers(1, dim // 2 + 1) if few else dim
    ket = random_matrix(rng, dim) * (rng.permutation(dim) < occupied)
    assert_paths_agree(
        model, ket, ["path: diagonal", f"only the {occupied} occupied" if few else f"all {dim} levels"], rng
    )


@given(generators, dimensions, st.sampled_from(FREE_FLIGHT))
def test_levels_that_decay_alike_in_free_flight(rng, dim, energy):
    channels = [cq.Jump(np.outer(np.eye(dim)[rng.integers(dim)], row), 2, **random_kick(rng)) for row in np.eye(dim)]
    model = cq.Model(
        pairs=QP, classical_hamiltonian=energy, hamiltonian=[("q", np.diag(rng.normal(size=dim)))], channels=channels
    )
    assert_paths_agree(model, random_matrix(rng, dim), ["path: diagonal", "flow: closed form"], rng)


@given(generators, dimensions, st.sampled_from([*FREE_FLIGHT[:2], TRAP]))
def test_constant_models(rng, dim, energy):
    channels = [cq.Jump(random_matrix(rng, dim, dim, real=real), 0.8, **random_kick(rng)) for real in (True, False)]
    # p holds still between jumps in free flight, so H_eff may depend on it.
    hamiltonian = [
        (coefficient, random_hermitian(rng, dim)) for coefficient in ([1] if energy == TRAP else [1, "sin(p)"])
    ]
    model = cq.Model(pairs=QP, classical_hamiltonian=energy, hamiltonian=hamiltonian, channels=channels)
    state = random_matrix(rng, dim, 2)
    path = "series" if energy != TRAP else "general" if dim < 16 else "spectral"
    assert_paths_agree(model, state @ state.conj().T, [f"path: {path}"], rng)


@given(generators, dimensions, st.sampled_from([*FREE_FLIGHT, TRAP]), st.sampled_from([1, 2]))
@settings(max_examples=30)
def test_constant_models_with_many_periods(rng, dim, energy, blocks):
    one, swap = np.eye(blocks), np.eye(blocks)[::-1]
    jumps = [np.kron(random_matrix(rng, dim, dim, real=real), part) for real, part in ((True, one), (False, swap))]
    hamiltonian = 60 * np.kron(random_hermitian(rng, dim), one)
    # Few jumps, since each multiplies an error in the time of the last by up to the number of periods between them.
    channels = [cq.Jump(jump, 0.3, **random_kick(rng)) for jump in jumps]
    model = cq.Model(pairs=QP, classical_hamiltonian=energy, hamiltonian=hamiltonian, channels=channels)
    ket = np.kron(random_matrix(rng, dim), one[0])
    assert_paths_agree(model, ket, ["path: spectral", f"in {blocks} block"], rng)


@given(generators, st.sampled_from(["constant", "varying", "decay", "turned"]), st.sampled_from([13, 20]))
@settings(max_examples=12)
def test_a_fast_part_is_taken_exactly(rng, fast, dim):
    a, levels = annihilation(dim), np.arange(dim)
    stiff = np.diag(levels * (levels - 1.0) * (levels - 2)) * 400 / dim**2
    turn = np.linalg.qr(random_matrix(rng, dim, dim))[0] if fast == "turned" else np.eye(dim)
    terms = [
        (f"{rng.normal()}*q + cos(3*t)", a + a.T),
        ("1 + 0.01*sin(p)" if fast == "varying" else 1, stiff * (fast != "decay")),
    ]
    jumps = [0.6 * a, *[np.sqrt(stiff)] * (fast == "decay")]
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian=TRAP,
        hamiltonian=[(coefficient, turn @ matrix @ turn.conj().T) for coefficient, matrix in terms],
        channels=[cq.Jump(turn @ jump @ turn.conj().T, **random_kick(rng)) for jump in jumps],
    )
    picture = "the constant Hamiltonian" if fast == "turned" else "the diagonal"
    assert_paths_agree(model, turn[:, :2] @ random_matrix(rng, 2), [f"interaction picture of {picture}"], rng)


@pytest.mark.parametrize("dim", [2, 12, 40])
def test_a_model_far_from_normal_falls_back_and_stays_exact(dim):
    # A chain that hops one way only is a single Jordan block, whatever the fast qubit beside it does.
    hop, one = np.eye(dim, k=1), np.eye(dim)
    decay = np.linalg.cholesky(2.2 * one + 1j * (hop - hop.T)).conj().T
    hamiltonian = np.kron((hop + hop.T) / 2, np.eye(2)) + np.kron(one, 300 * SX)
    model = cq.Model(pairs=QP, hamiltonian=hamiltonian, channels=[cq.Jump(np.kron(decay, np.eye(2)), shift={"p": 1})])
    rng = np.random.default_rng(dim)
    assert_paths_agree(model, random_matrix(rng, 2 * dim), ["path: series", "magnify rounding"], rng)


@given(generators, st.floats(0.5, 8), st.sampled_from(["defective", "dark", "nearly dark"]))
def test_defective_and_dark_models(rng, rate, kind):
    if kind == "defective":
        hamiltonian, operator, ket = rate / 4 * SX, LOWER, random_matrix(rng, 2)
        assert np.linalg.cond(np.linalg.eig(hamiltonian - 0.5j * rate * P1)[1]) > 1e6
    else:
        hamiltonian, operator = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]]), np.outer([1, 0, 0], [0, 0, 1])
        ket = [1, -1, 0 if kind == "dark" else 0.3]
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian="p**2/2",
        hamiltonian=hamiltonian,
        channels=[cq.Jump(operator, rate, **random_kick(rng))],
    )
    assert_paths_agree(model, ket, ["path: series" if kind == "defective" else "path: s"], rng)


@pytest.mark.parametrize("seed", range(4))
def test_stiff_models(seed):
    rng = np.random.default_rng(seed)
    hamiltonian = random_hermitian(rng, 3) + np.diag([0, 0, 30 * seed])
    channels = [
        cq.Jump(np.outer([1, 0, 0], [0, 0, 1]), 8000, {"p": 1}),
        cq.Jump(random_matrix(rng, 3, 3), 1, {"p": -0.2}),
    ]
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2", hamiltonian=hamiltonian, channels=channels)
    assert_paths_agree(model, random_matrix(rng, 3), ["path: spectral"], rng)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, ["path: diagonal", "closed form", "only the 2 occupied", "faster path: nothing"]),
        ({"drift": {"p": "-0.1*p"}}, ["path: diagonal", "flow: Taylor steps", "flow is not a polynomial"]),
        ({"drift": {"p": "where(q > 0.4, -1, 0)"}}, ["path: diagonal", "flow: Runge-Kutta"]),
        ({"hamiltonian": [("abs(q - 0.4)", np.diag(range(6)))]}, ["path: diagonal", "not polynomials in time"]),
        (
            {"extra": cq.Jump(np.outer([1, 1, 0, 0, 0, 0], np.eye(6)[2]))},
            ["path: diagonal", "all 6 levels", "channels[2] has more than one"],
        ),
        (
            {"extra": cq.Jump(1, flow={"q": "p", "p": "-sin(q)"}, duration=1)},
            ["path: diagonal", "kick of channels[2] has no closed form"],
        ),
        (
            {"hamiltonian": 1e-3 * (annihilation(6) + annihilation(6).T)},
            ["path: series", "Hamiltonian is not diagonal"],
        ),
        (
            {"hamiltonian": [("sin(t)", annihilation(6) + annihilation(6).T)]},
            ["path: general", "changes between jumps, through hamiltonian 'sin(t)'"],
        ),
    ],
)
def test_one_term_too_many_gives_the_next_best_path(change, expected):
    channels = [cq.Jump(annihilation(6), 0.5, {"p": -0.2}), cq.Jump(annihilation(6).T, 0.4, {"p": 0.2})]
    parts = {name: value for name, value in change.items() if name != "extra"}
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian="p**2/2",
        channels=[*channels, change["extra"]] if "extra" in change else channels,
        truncated=False,
        **parts,
    )
    assert_paths_agree(model, [0, 0, 1, 0, 1j, 0], expected, np.random.default_rng(1))


def test_explain_needs_no_arguments():
    assert "path: general" in kicked_qubit().explain()
    assert "path: euler" in kicked_qubit().explain(method=cq.Euler(0.1))
    assert "path: splitting" in cq.models.continuous_stern_gerlach().explain()


@pytest.mark.engine
@pytest.mark.parametrize("kick", [1.0, 1e9], ids=["polynomials suffice", "polynomials would cancel"])
def test_moments_from_polynomials_equal_those_from_samples(kick):
    channels = [cq.Jump(RAISE, 200, {"p": kick}), cq.Jump(P1, 200, {"p": "0.1*x"}, draws={"x": "normal"})]
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + q", channels=channels)
    result = cq.simulate(
        model, cq.State([1, 0], ORIGIN), np.linspace(3, 4, 30), ntraj=500, keep=500, observables={"qp": "q*p*t"}, seed=1
    )
    assert "moments: from polynomials" in result._job.simulation.explain()
    q, p = (np.array([item.z[name] for item in result.trajectories]) for name in "qp")
    for name, values in {"q": q, "p": p, "qp": q * p * result.times}.items():
        np.testing.assert_allclose(result.mean[name], values.mean(axis=0), rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(result.var[name], values.var(axis=0, ddof=1), rtol=1e-11 * kick**0.6)


@given(generators, st.sampled_from([2, 3, 8]), st.sampled_from(FREE_FLIGHT), st.booleans())
def test_the_series_between_monitors(rng, dim, energy, jumps):
    channels = [cq.Monitor(0.5 * random_matrix(rng, dim, dim), {"p": 0.3}, 0.8)] + [
        cq.Jump(random_matrix(rng, dim, dim), **random_kick(rng))
    ] * jumps
    model = cq.Model(pairs=QP, classical_hamiltonian=energy, hamiltonian=random_hermitian(rng, dim), channels=channels)
    expected = ["path: series"]
    assert_paths_agree(
        model, random_matrix(rng, dim), expected, rng, lambda between: cq.Splitting(0.025, between=between)
    )


@given(generators, dimensions)
def test_a_hazard_that_does_not_depend_on_the_ket(rng, dim):
    channels = [cq.Jump(np.eye(dim)[rng.permutation(dim)], rate, **random_kick(rng)) for rate in (0.7, "1 + sin(q)")]
    model = cq.Model(
        pairs=QP, classical_hamiltonian=TRAP, hamiltonian=[("q", random_hermitian(rng, dim))], channels=channels
    )
    assert_paths_agree(model, random_matrix(rng, dim), ["path: general", "rate does not depend on the ket"], rng)


def test_the_exact_monitor_step_agrees_with_the_general_one():
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian=TRAP,
        hamiltonian=SX,
        channels=[cq.Monitor([("0.8 + 0.2*q", SZ), (0.5j, P0)], {"p": "1 + q/4"}, 0.7)],
    )
    assert "monitors: exact steps" in model.explain()
    observables = {"c": RAISE, "pz": [("p", SZ)], "pp": "p**2", "pc": [("p", RAISE)]}
    exact, general = (
        cq.simulate(
            model,
            cq.State([1, 0], ORIGIN),
            [0, 1, 2],
            ntraj=40_000,
            observables=observables,
            seed=seed,
            method=cq.Splitting(0.025, between=cq.Adaptive(shortcuts=bool(seed))),
        )
        for seed in (1, 0)
    )
    exact.stderr.update({name: np.hypot(error, general.stderr[name]) for name, error in exact.stderr.items()})
    assert_means(exact, general.mean)


@pytest.mark.parametrize("end", [3, 3000])
def test_stored_propagators_serve_a_stiff_model_that_is_defective(end):
    hamiltonian = np.kron(SX / 4, np.eye(2)) + np.kron(np.eye(2), 1e4 * SX)
    model = cq.Model(hamiltonian=hamiltonian, channels=[cq.Jump(np.kron(LOWER, np.eye(2)))])
    times, observables = np.linspace(0, end, 4), {"e": np.kron(P1, np.eye(2)), "z": np.kron(np.eye(2), SZ)}
    assert "stored propagators" in model.explain(times=times)
    result = cq.simulate(model, cq.State([1, 0, 0, 0]), times, ntraj=300, observables=observables, seed=1)
    exact = lindblad_means(SX / 4, [LOWER], [1, 0], times, {"e": P1})
    assert_means(result, exact | {"z": np.cos(2e4 * times)})


@pytest.mark.engine
def test_densities_and_conditionals_from_polynomials_equal_those_from_samples():
    model, start, times = cq.models.stern_gerlach(), cq.State([1, 1], ORIGIN), np.linspace(0, 0.1, 43)
    edges = {"q": np.linspace(-0.004, 0.005, 12), "p": np.arange(-8.5, 9) / 100}
    options = {"densities": {"d": cq.Density(P0, edges)}, "conditionals": {"c": cq.Conditional("q*p", level=1)}}
    result = cq.simulate(model, start, times, ntraj=500, keep=500, seed=1, **options)
    assert "densities and conditionals: 2 from polynomials" in result._job.simulation.explain()
    q, p = (np.array([item.z[name] for item in result.trajectories]).T for name in "qp")
    weights = abs(np.array([item.psi for item in result.trajectories]).T) ** 2
    for k in range(len(times)):
        exact = np.histogram2d(q[k], p[k], list(edges.values()), weights=weights[0, k])[0] / 500
        np.testing.assert_allclose(result.density["d"][k], exact, atol=1e-14)
    exact = np.average(q * p, axis=1, weights=weights[1])
    np.testing.assert_allclose(result.conditional["c"].mean, exact, rtol=1e-11, atol=1e-18)


@pytest.mark.parametrize("end", [4, 400])
def test_a_model_that_is_not_stiff_takes_plain_steps(end):
    assert "interaction picture" not in kicked_qubit().explain(cq.State([1, 0], {"q": 0.5, "p": 0}), [0, end])


@pytest.mark.parametrize("operator", [SX, (SX + SZ) / np.sqrt(2)])
def test_phases_are_left_out_only_where_no_jump_reads_them(operator):
    """Populations alone are asked for. A Hadamard jump turns the phase into them."""
    model = cq.Model(hamiltonian=2 * SZ, channels=[cq.Jump(operator)])
    times = np.linspace(0, 1, 9)
    result = cq.simulate(model, cq.State([1, 1]), times, ntraj=4000, observables={"up": P0}, seed=1)
    assert "path: diagonal" in model.explain()
    assert_means(result, lindblad_means(2 * SZ, [operator], np.ones(2) / np.sqrt(2), times, {"up": P0}))
