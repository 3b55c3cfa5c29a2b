"""Operators, small models and comparisons that many tests share."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import cqtraj as cq

TESTS = Path(__file__).parent
ONE, P0, P1 = np.eye(2), np.diag([1.0, 0]), np.diag([0, 1.0])
RAISE = np.array([[0, 0], [1.0, 0]])
LOWER = RAISE.T
SX, SY, SZ = RAISE + LOWER, 1j * (RAISE - LOWER), P0 - P1
QP = [("q", "p")]
ORIGIN = {"q": 0, "p": 0}
CLOUD = {"q": cq.Normal(0, 0.5), "p": cq.Normal(0, 0.5)}
TRAP = "(q**2 + p**2)/2"
TWO_TIMES = ("correlation", "correlation_stderr", "spectrum", "spectrum_stderr")
SHORT_WINDOW = pytest.mark.filterwarnings("ignore:the run is too short for the spectrum")
METHODS = pytest.mark.parametrize(
    "method", [cq.Adaptive(), cq.Adaptive(shortcuts=False), cq.Euler(0.001), cq.Splitting(0.1)], ids=repr
)
ADAPTIVE = pytest.mark.parametrize(
    "method", [cq.Adaptive(), cq.Adaptive(shortcuts=False)], ids=["shortcuts", "general"]
)


def point(**values):
    """The start of a model without matrices."""
    return cq.State([1], values)


def move(**shift):
    return cq.Jump(1, shift=shift)


def annihilation(dim):
    return np.diag(np.sqrt(np.arange(1.0, dim)), 1)


def lindblad_means(hamiltonian, operators, state, times, observables):
    """At evenly spaced times, from a ket."""
    one = np.eye(len(state))
    effective = hamiltonian - 0.5j * sum(c.conj().T @ c for c in operators)
    master = -1j * (np.kron(effective, one) - np.kron(one, effective.conj())) + sum(
        np.kron(c, c.conj()) for c in operators
    )
    states = [np.outer(state, np.conj(state)).ravel() / np.vdot(state, state)]
    step = linalg.expm(master * (times[1] - times[0]))
    for _ in times[1:]:
        states.append(step @ states[-1])
    return {name: (np.array(states) @ operator.T.ravel()).real for name, operator in observables.items()}


def kicked_qubit(**changes):
    """No shortcut applies to it, and its jumps can be told apart."""
    parts = {
        "pairs": QP,
        "params": {"g": 0.8},
        "classical_hamiltonian": TRAP,
        "hamiltonian": [("g*q", SZ), (0.6, SX)],
        "channels": [cq.Jump(RAISE, "0.7 + 0.3*sin(q)", {"p": 0.4}), cq.Jump(LOWER, 1.1, {"p": -0.25})],
    }
    return cq.Model(**parts | changes)


def model_with_everything():
    """The model of the first stored file. It uses every part of a description."""
    return cq.Model(
        pairs=QP,
        variables=["ν"],
        params={"lambda": 0.5, "Ω": 0.3 + 0.1j},
        classical_hamiltonian="p**2/2 + V(q)",
        drift={"p": "-0.1*p"},
        hamiltonian=[("Ω", RAISE), ("conj(Ω)", LOWER), ("q", SZ)],
        channels=[
            cq.Jump(LOWER, "lambda", {"p": "u", "ν": 1}, draws={"u": "normal"}, name="emit"),
            cq.Jump(1, 0.5, flow={"p": "-p"}, duration=0.1),
            cq.Coupling(P0, "q", 0.7),
            cq.CorrelatedJumps([RAISE, SZ], [[1, 0.2j], [-0.2j, 0.5]], {"q": 0.1}),
            cq.Monitor(0.3 * SX, {"p": 0.2}, 0.5),
            cq.Noise({"q": 0.1}),
            cq.Diffusion([SZ], ["p"], 0.2, 0.1, 0.3),
        ],
        functions={"V": cq.Table([-9, 0, 9], [9, 0, 9], outside="hold")},
        observables={"spin": SZ},
    )


def full_request():
    """Keywords that ask for one of everything."""
    return {
        "observables": {"u0": P0, "c": RAISE},
        "densities": {
            "u1": cq.Density(P1, {"q": np.linspace(-1, 1, 5), "p": [-1, 0, 2]}),
            "c": cq.Density(RAISE, {"p": [-1, 0, 1]}),
        },
        "conditionals": {"q1": cq.Conditional("q", level=1)},
        "store_rho": True,
    }


def assert_within_errors(found, stderr, exact, label="", floor=2e-6):
    """Five standard errors, and a floor for the times at which all trajectories agree."""
    found, stderr, exact = np.broadcast_arrays(found, stderr, exact)
    assert np.isfinite(stderr).all()
    allowed = 5 * stderr + floor * abs(exact).max() + 1e-300
    assert (abs(found - exact) <= allowed).all(), f"{label}: {found} is not {exact} ± {stderr}"


def assert_covered(found, error, exact, bound):
    """A solution's error covers the true one, and is itself within the bound."""
    assert np.all(abs(found - np.asarray(exact)) <= error), f"{found} is not {exact} ± {error}"
    assert np.max(error) <= bound


def assert_means(result, exact, floor=2e-6):
    assert exact
    for name, values in exact.items():
        assert_within_errors(result.mean[name], result.stderr[name], values, name, floor)


def statistics_of(result):
    found = {"rho": result.rho} if result.rho is not None else {}
    found |= {} if result.events is None else {f"event {name}": values for name, values in vars(result.events).items()}
    for kind in ("mean", "var", "stderr", "density", "density_stderr", "outside", "paths", *TWO_TIMES):
        found |= {f"{kind} {name}": values for name, values in getattr(result, kind).items()}
    return found | {
        f"{field} {name}": values
        for name, item in result.conditional.items()
        for field, values in item._asdict().items()
    }


def assert_same_trajectory(one, other):
    assert (one.seed, one.index, one.events, list(one.z)) == (other.seed, other.index, other.events, list(other.z))
    np.testing.assert_array_equal(one.psi, other.psi)
    np.testing.assert_array_equal(list(one.z.values()), list(other.z.values()))


def assert_same_result(one, other, tolerance=0.0):
    """Statistics agree to `tolerance` of their scale, and kept trajectories bit for bit."""
    assert (one.ntraj, one.ranges, one.method) == (other.ntraj, other.ranges, other.method)
    theirs = statistics_of(other)
    assert statistics_of(one).keys() == theirs.keys()
    for name, values in statistics_of(one).items():
        scale = np.max(abs(values), where=np.isfinite(values), initial=0)
        np.testing.assert_allclose(values, theirs[name], rtol=0, atol=tolerance * scale, err_msg=name)
    for pair in zip(one.trajectories, other.trajectories, strict=True):
        assert_same_trajectory(*pair)


def fidelity(kets, states):
    return np.einsum("ti,tij,tj->t", kets.conj(), states, kets).real


def python(code, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)
