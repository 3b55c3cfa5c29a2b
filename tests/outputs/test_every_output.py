"""Every kind of output at once: it agrees with the grid solver, and does not depend on how a model is told."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, linalg

import cqtraj as cq
from support import LOWER, P1, RAISE, SHORT_WINDOW, SX, SY, SZ, assert_within_errors

FREQUENCIES, EDGES = np.array([-2, 0, 1.5]), np.array([-1.5, 0, 0.5, 1.5])
KET = np.array([0.6, 0.8])
pytestmark = SHORT_WINDOW


def experiment(
    seed=0, basis=None, length=1.0, offset=0.0, time=1.0, origin=0.0, outputs=4, parts=1, has_bystander=False
):
    """A pulsed qubit pushes x, which tunes it. The seed picks the strengths, and the rest is only the telling."""
    push, tuning, decay, centre = np.random.default_rng(seed).uniform([0.3, 0.3, 0.8, 0.5], [0.8, 1.5, 2, 2.5]).round(2)
    basis = np.eye(2) if basis is None else basis
    sx, sy, sz, lower, excited = (basis @ matrix @ basis.conj().T for matrix in (SX, SY, SZ, LOWER, P1))
    x, t = f"((q - {offset})/{length})", f"((t - {origin})/{time})"
    monitor = cq.Monitor(0.5 * sz / (time * parts) ** 0.5, {"q": length * push / (time * parts) ** 0.5})
    model = cq.Model(
        variables=["q", *["b"] * has_bystander],
        drift={"q": f"-{length}*({x} + {x}**3/4)/{time}"},
        hamiltonian=[(f"(1 + 6*exp(-(({t} - {centre})/0.1)**2))/{time}", sx), (f"{tuning}*sin({x})/{time}", sz)],
        channels=[*[monitor, cq.Jump(lower, decay / time / parts)] * parts, *[cq.Noise({"b": 30})] * has_bystander],
    )
    start = cq.State(basis @ KET, {"q": cq.Normal(offset, 0.3 * length)} | dict.fromkeys(model.names[1:], 0))
    wanted = {
        "observables": {"y": sy, "x": x},
        "densities": {"P": cq.Density(sz, {"q": offset + length * EDGES})},
        "conditionals": {"x": cq.Conditional(x, on=excited)},
        "correlations": {"g": cq.Correlation(lower.conj().T, lower), "c": cq.Correlation(x, x)},
        "spectra": {"S": cq.Spectrum(lower, FREQUENCIES / time, at=origin), "X": cq.Spectrum(x, [1 / time], at=origin)},
        "store_rho": True,
    }
    return model, start, origin + time * np.linspace(0, 3, outputs), wanted


@cache
def answers(seed=0, **telling):
    """Each with its standard error, in the units and the basis of the plain telling."""
    basis = linalg.expm(1j * telling.pop("turn", 0) * (SY + 0.4 * SX))
    model, start, times, wanted = experiment(seed, basis, **telling)
    ntraj, time = 10_000, telling.get("time", 1)
    run = cq.simulate(model, start, times, ntraj=ntraj, seed=len(telling), **wanted)
    return run, {
        "mean": (run.mean["y"][-1], run.stderr["y"][-1]),
        "density": (run.density["P"][-1], run.density_stderr["P"][-1]),
        "conditional": (run.conditional["x"].mean[-1], run.conditional["x"].stderr[-1]),
        "rho": (basis.conj().T @ run.rho[-1] @ basis, 0.5 / ntraj**0.5),
        **{name: (run.correlation[name][-1], run.correlation_stderr[name][-1]) for name in "gc"},
        **{
            output.name: (output.value / time, output.sampling_stderr / time)
            for output in run._outputs
            if output.kind.endswith("spectrum")
        },
    }


@pytest.mark.parametrize(
    "telling",
    [
        {"turn": 0.7},
        {"length": 2e-9},
        {"offset": 3e5},
        {"time": 4e6},
        {"origin": 1e4},
        {"outputs": 2},
        {"outputs": 31},
        {"parts": 2},
        {"has_bystander": True},
    ],
    ids=str,
)
def test_no_output_depends_on_the_telling(telling):
    (plain_run, plain), (run, other) = answers(), answers(**telling)
    for name, (value, error) in plain.items():
        assert_within_errors(other[name][0], np.hypot(error, other[name][1]), value, name)
    assert run.method.halvings == plain_run.method.halvings


@pytest.mark.parametrize("seed", range(3))
def test_every_output_agrees_with_the_grid_solver(seed):
    model, start, _, wanted = experiment(seed)
    times, found = np.linspace(0, 3, 121), answers(seed)[1]
    observables = {"y": SY, "excited": P1, "x excited": [("q", P1)], "raise": RAISE}
    solved = cq.solve(model, start, times, observables=observables, densities=wanted["densities"], rtol=3e-3)
    # The regression theorem, with bρ as a sum of four pure states.
    correlation = 0
    for phase in 1j ** np.arange(4):
        ket = LOWER @ KET + phase * KET
        part = cq.solve(model, cq.State(ket, start.classical), times, observables={"raise": RAISE}, rtol=3e-3)
        correlation = correlation + phase * np.vdot(ket, ket) * part.mean["raise"] / 4
    connected = correlation - solved.mean["raise"] * (KET @ LOWER @ KET)
    exact = {
        "mean": solved.mean["y"][-1],
        "density": solved.density["P"][-1],
        "conditional": solved.mean["x excited"][-1] / solved.mean["excited"][-1],
        "rho": solved.rho[-1],
        "g": correlation[-1],
        "S": 2 * integrate.simpson(connected * np.exp(-1j * FREQUENCIES[:, None] * times), x=times).real,
    }
    for name, value in exact.items():
        assert_within_errors(*found[name], value, name, floor=3e-3)


@pytest.mark.parametrize("channel", [cq.Noise({"q": 0.6}), cq.Jump(1, 3, {"q": "0.3*u"}, draws={"u": "normal"})])
def test_stationary_averages_agree_with_the_steady_state(channel):
    model = cq.Model(
        variables=["q", "n"],
        drift={"q": "-q - q**3/4"},
        hamiltonian=[SX, ("sin(q)", SZ)],
        channels=[channel, cq.Jump(LOWER, 1.5, {"q": 0.4, "n": 1})],
    )
    start, wanted = (
        cq.State(KET, {"q": 0, "n": 0}),
        {"observables": {"y": SY}, "densities": {"P": cq.Density(SZ, {"q": EDGES})}},
    )
    exact = cq.steady_state(model, start, rtol=3e-3, **wanted)
    found = cq.simulate(
        model, start, [0, 10, 20, 30], ntraj=3000, stationary=10, store_rho=True, seed=1, **wanted
    ).stationary
    assert_within_errors(found.mean["y"], found.stderr["y"] + exact.error["y"] / 5, exact.mean["y"])
    assert_within_errors(found.var["q"], found.var_stderr["q"] + exact.var_error["q"] / 5, exact.var["q"])
    assert_within_errors(
        found.density["P"], found.density_stderr["P"] + exact.density_error["P"] / 5, exact.density["P"]
    )
    assert_within_errors(
        found.cumulants["n"][:2], found.cumulants_stderr["n"][:2], exact.cumulants["n"][:2], floor=3e-3
    )
    assert np.trace(SY @ found.rho) == pytest.approx(found.mean["y"])
