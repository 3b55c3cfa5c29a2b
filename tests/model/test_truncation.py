"""Truncated oscillators are recognised and watched by default, and nothing else is."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
from scipy import linalg

import cqtraj as cq
from support import SX, annihilation, assert_means

ops = cq.ops
A, ONE, SIGMA = annihilation(8), np.eye(8), annihilation(2)
X = A + A.T


def kron(*factors):
    return np.asarray(ops.tensor(*factors))


def hermitian(matrix):
    return matrix + matrix.conj().T


def levels(condition, *dims):
    return np.flatnonzero(condition(*np.indices(dims))).tolist()


def watched(**parts):
    return cq.Model(**parts)._compiled.top_levels


@pytest.mark.parametrize(
    ("hamiltonian", "expected"),
    [
        (ops.momentum(6), [5]),
        (qutip.position(50) + qutip.num(50) ** 2, [49]),
        (np.round(X, 3), [7]),
        (1e-25 * X.astype(np.float32).astype(float), [7]),
        (hermitian(A @ A), [6, 7]),
        (np.linalg.matrix_power(np.asarray(ops.position(40)), 4), [36, 37, 38, 39]),
        (kron(np.eye(3), X, np.eye(2)) + kron(np.eye(24), SX), levels(lambda _, n, q: n == 7, 3, 8, 2)),
        (hermitian(kron(A.T, SIGMA)) + kron(ONE, SX), levels(lambda n, q: (n == 7) & (q == 1), 8, 2)),
        (hermitian(kron(SIGMA, A.T)), levels(lambda q, n: (n == 7) & (q == 1), 2, 8)),
        (kron(ops.spin_x(3), X), levels(lambda _, n: n == 7, 7, 8)),
        (kron(np.diag(range(3)), X), levels(lambda m, n: (m > 0) & (n == 7), 3, 8)),
        (hermitian(kron(A, A.T)), levels(lambda m, n: (np.maximum(m, n) == 7) & (m * n > 0), 8, 8)),
        (kron(np.eye(9), X, np.eye(7)), levels(lambda i, n, j: n == 7, 9, 8, 7)),
        (hermitian(kron(A, A)), levels(lambda m, n: np.maximum(m, n) == 7, 8, 8)),
        (hermitian(kron(SIGMA, linalg.expm(0.02j * X))), levels(lambda _, n: n == 7, 2, 8)),
        (linalg.cosm(0.1 * hermitian(annihilation(12))), [10, 11]),
    ],
    ids=[
        *("ops", "Qobj", "typed", "single precision", "squeezing", "quartic", "kron", "Jaynes-Cummings", "qubit first"),
        *("Dicke", "optomechanics", "beam splitter", "spectator", "two-mode squeezing", "recoil", "fluxonium"),
    ],
)
def test_the_cut_of_an_oscillator_is_found(hamiltonian, expected):
    assert watched(hamiltonian=hamiltonian) == expected
    assert watched(hamiltonian=hamiltonian, truncated=False) == []


@pytest.mark.parametrize(
    "channel",
    [
        cq.Jump([("sin(q)", A.T)]),
        cq.Monitor(X),
        cq.Monitor(A, feedback=X),
        cq.MeanField([("q", X)]),
        cq.BackReaction([("q", X)], {"p": 1}),
        cq.CorrelatedJumps([A, A.T], np.eye(2)),
        cq.Trigger("t > 1", cq.Jump(linalg.expm(0.02j * X))),
    ],
)
def test_every_channel_that_raises_is_watched(channel):
    assert watched(pairs=[("q", "p")], channels=[channel]) == [7]


def hopping(strengths):
    return hermitian(np.diag(strengths, 1))


def chain(sites):
    rng = np.random.default_rng(sites)
    pairs = [(i, j) for i in range(sites) for j in range(i)]
    flips = [ops.on_site(SX, site, sites) for site in range(sites)]
    return sum(flips[i] @ flips[j] / (i - j) ** 0.5 for i, j in pairs) + sum(rng.normal() * flip for flip in flips)


NO_OSCILLATORS = {
    **{f"spin {j}": ops.spin_x(j) + ops.spin_y(j) ** 2 + ops.spin_x(j) ** 4 for j in (2.5, 3, 7.5, 40, 2999.5)},
    "rotation of a spin": hermitian(linalg.expm(0.05j * np.asarray(ops.spin_x(127.5)))),
    "spins": kron(ops.spin_x(2.5), ops.spin_x(3.5)) + kron(ops.spin_z(2.5), ops.spin_y(3.5)),
    "qudit": hermitian(np.roll(np.eye(7), 1, 0) + linalg.dft(7)),
    "transmons": kron(hermitian(annihilation(5)), hermitian(annihilation(4))),
    "lattice": kron(hopping(np.ones(9)), np.eye(6)) + kron(np.eye(10), hopping([1, 2, 1, 2, 1])),
    "graded lattice": hopping(1 + np.arange(11)),
    "state transfer": hopping(np.sqrt(np.arange(1, 12) * np.arange(11, 0, -1))),
    "chain": chain(9),
    "random": hermitian(np.random.default_rng(1).normal(size=(120, 120))),
}


@pytest.mark.parametrize("name", NO_OSCILLATORS)
def test_a_finite_system_is_not_watched(name):
    assert watched(hamiltonian=NO_OSCILLATORS[name]) == []


def test_a_random_hamiltonian_is_no_operator_of_the_oscillator_that_it_fills():
    entries = np.random.default_rng(1).normal(size=(24, 24))
    model = cq.Model(hamiltonian=entries + entries.T, channels=[cq.Jump(0.1 * annihilation(24))])
    result = cq.simulate(model, cq.State(np.eye(24)[0]), [0, 5], ntraj=20, store_rho=True, seed=1)
    assert result.rho[1, -1, -1].real > 0.01


def test_a_large_displacement_is_watched():
    def displaced(size):
        channels = [cq.Trigger("t >= 0.5", cq.Jump(qutip.displace(size, 3))), cq.Jump(annihilation(size), 1e-9)]
        start, observables = cq.State(np.eye(size)[0]), {"n": qutip.num(size)}
        return cq.simulate(cq.Model(channels=channels), start, [0, 1], ntraj=8, observables=observables, seed=1)

    assert displaced(30).mean["n"][-1] == pytest.approx(9, abs=1e-5)
    with pytest.raises(cq.SimulationError, match="top levels of a truncated oscillator"):
        displaced(10)


def test_an_observable_shows_that_a_state_does_not_fit():
    model, start = cq.Model(hamiltonian=qutip.num(10) ** 2), cq.State(qutip.coherent(10, 3))
    with pytest.raises(cq.InputError, match="does not fit its truncated oscillator"):
        cq.simulate(model, start, [0, 1], ntraj=1, observables={"a": qutip.destroy(10)})


def test_a_dicke_ladder_is_not_watched():
    assert watched(hamiltonian=ops.spin_x(10), channels=[cq.Jump(ops.spin_minus(10)), cq.Jump(ops.spin_plus(10))]) == []


def driven(size, **options):
    a = ops.destroy(size)
    return cq.Model(hamiltonian=1.5 * (a + a.dag()), channels=[cq.Jump(a)], **options), cq.State(ops.basis(size, 0))


@pytest.mark.parametrize(
    "options",
    [{}, {"method": cq.Euler(0.002)}, {"executor": ThreadPoolExecutor(1)}],
    ids=["default", "euler", "executor"],
)
def test_an_overflow_stops_the_run_early(options):
    with pytest.raises(cq.SimulationError, match=r"more than 8 levels.*truncated=False") as stop:
        cq.simulate(*driven(8), [0, 6], ntraj=1e12, seed=1, threads=1, timeout=60, **options)
    assert 0 < stop.value.result.ntraj < 1e6


def test_the_enlarged_space_gives_the_coherent_state():
    result = cq.simulate(*driven(32), [0, 6], ntraj=64, seed=1, observables={"n": ops.number(32)})
    assert result.mean["n"][-1] == pytest.approx(9 * (1 - np.exp(-3)) ** 2, rel=1e-5)


@pytest.mark.parametrize("channel", [cq.Jump(A), cq.Monitor(A)], ids=["jumps", "homodyne"])
def test_an_overflow_between_the_output_times_is_seen(channel):
    model = cq.Model(hamiltonian=[("3*(5 < t < 6)", X)], channels=[channel])
    with pytest.raises(cq.SimulationError, match="top levels"):
        cq.simulate(model, cq.State(ONE[0]), [0, 30], ntraj=2000, seed=1)


@pytest.mark.filterwarnings("ignore::cqtraj.TruncationWarning")
def test_rare_visits_in_a_long_thermal_run_are_no_overflow():
    a, wanted = ops.destroy(14), {"n": ops.number(14)}
    model = cq.Model(channels=[cq.Jump(a, 2), cq.Jump(a.dag(), 1)])
    result = cq.simulate(model, cq.State(ops.thermal(14, 1)), [0, 200], ntraj=4000, seed=1, observables=wanted)
    assert result.truncation > 0.1
    assert_means(result, {"n": np.ones(2)})


def test_the_top_level_may_be_full_where_nothing_raises_it():
    wanted, times = {"n": kron(A.T @ A, ONE)}, np.linspace(0, 2, 5)
    model = cq.Model(hamiltonian=hermitian(kron(A, A.T)), channels=[cq.Jump(kron(A, ONE)), cq.Jump(kron(ONE, A))])
    result = cq.simulate(model, cq.State(kron(ONE[7], ONE[0])), times, ntraj=2000, seed=1, observables=wanted)
    assert_means(result, {"n": 7 * np.cos(times) ** 2 * np.exp(-times)})
    assert result.truncation < 1e-12


@pytest.mark.parametrize(
    "state",
    [qutip.coherent(8, 2.5), qutip.thermal_dm(8, 3), qutip.squeeze(8, 1) * qutip.basis(8, 0)],
    ids=["coherent", "thermal", "squeezed"],
)
def test_a_state_that_was_cut_off_is_refused(state):
    start, exchange = cq.State(state & (qutip.basis(2, 0) if state.isket else qutip.fock_dm(2, 0))), kron(A.T, SIGMA)
    with pytest.raises(cq.InputError, match=r"does not fit.*more than 8 levels"):
        cq.simulate(cq.Model(hamiltonian=hermitian(exchange)), start, [0, 1], ntraj=1)
    assert cq.simulate(cq.Model(hamiltonian=hermitian(exchange), truncated=False), start, [0, 1], ntraj=1).ntraj == 1


@pytest.mark.parametrize(("build", "value", "mean"), [(ops.coherent, 2.5j, 6.25), (ops.thermal, 3, 3)])
def test_a_coherent_or_thermal_state_names_the_size_that_it_needs(build, value, mean):
    with pytest.raises(cq.InputError, match="does not fit 12 levels") as refusal:
        build(12, value)
    size = int(str(refusal.value).split()[-1])
    result = cq.simulate(cq.Model(dim=size), cq.State(build(size, value)), [0], ntraj=1)
    state = np.asarray(result.initial.quantum)
    weights = abs(state[:, 0]) ** 2 if state.shape[1] == 1 else np.diag(state).real
    assert weights @ np.arange(size) == pytest.approx(mean, rel=1e-4)


def test_restricted_excitations_are_watched_if_they_can_rise():
    a, b = qutip.enr_destroy([6, 6], 5)
    exchange, start = a.dag() * b + b.dag() * a, cq.State(qutip.enr_fock([6, 6], 5, [0, 0]))
    assert watched(hamiltonian=exchange, channels=[cq.Jump(a)]) == []
    model = pickle.loads(pickle.dumps(cq.Model(hamiltonian=exchange + 3 * (a + a.dag()))))
    with pytest.raises(cq.SimulationError, match="top levels"):
        cq.simulate(model, start, [0, 2], ntraj=1000)


def test_a_run_that_was_not_watched_is_stored_and_extended_as_it_was(tmp_path):
    path, options = tmp_path / "run.h5", {"times": [0, 1], "seed": 1}
    cq.simulate(*driven(16, truncated=False), ntraj=50, checkpoint=path, **options)
    assert cq.load(path).model._compiled.top_levels == []
    longer = cq.simulate(*driven(16), ntraj=100, checkpoint=shutil.copy(path, tmp_path / "copy.h5"), **options)
    assert longer.ranges == ((1, 0, 100),)
    assert 0 < longer.truncation == cq.load(tmp_path / "copy.h5").truncation


def test_asking_to_watch_finds_an_oscillator_whose_dims_are_not_given():
    assert watched(hamiltonian=kron(X, np.eye(2)), truncated=True) == [14, 15]


def test_the_exact_oscillator_refuses_to_outgrow_its_default_space():
    assert cq.analytic.oscillator_diagonal(1, 0, 0) @ np.arange(256) == pytest.approx(10)
    with pytest.raises(cq.InputError, match="give a larger dim"):
        cq.analytic.oscillator_momentum([1, 10], 0, 0)
