"""Python functions as expressions."""

import math
import pickle

import numpy as np
import pytest
import qutip
from scipy import special

import cqtraj as cq
from support import SX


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
    "drive",
    [
        lambda t: np.cos(2 * t),
        lambda t, w: np.cos(w * t),
        lambda t, args: np.cos(args["w"] * t),
        lambda t, args=None: np.cos(args["w"] * t),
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


def test_it_is_called_once_and_stored_as_text(tmp_path):
    calls = []

    def rate(q, gamma):
        calls.append(q)
        return gamma * np.cos(q) ** 2

    model = cq.Model(variables=["q"], params={"gamma": 1}, channels=[cq.Jump(SX, rate)]).with_params(gamma=2)
    cq.simulate(model, cq.State([1, 0], {"q": 0}), [0, 1], ntraj=10).save(tmp_path / "a.h5")
    assert len(calls) == 1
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
        (lambda x: x * SX, "makes a matrix"),
        (lambda x: None, "must be a number"),
        (lambda y: y, "unknown name 'y'"),
        (lambda x, k=3: k * x, "its own default for 'k'"),
        (np.cos, "does not name its arguments"),
    ],
)
def test_what_cannot_be_traced_shows_its_cure(function, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Model(variables=["x"], params={"k": 1}, drift={"x": function})
