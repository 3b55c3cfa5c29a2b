"""Under noise, a pulse acts whenever it comes and however short it is."""

import numpy as np
import pytest
from scipy import integrate

import cqtraj as cq
from support import SX, SZ, assert_within_errors

SHAPES = {
    "gaussian": ("exp(-u**2)/sqrt(pi)", lambda u: np.exp(-u * u) / np.sqrt(np.pi)),
    "secant": ("1/cosh(u)/pi", lambda u: 1 / np.cosh(u) / np.pi),
}


def pulse(shape, centre, width):
    """It turns a qubit by π."""
    return SHAPES[shape][0].replace("u", f"((t - {centre})/{width})") + f"*pi/2/{width}"


def after_dephased_pulse(shape, width, rate):
    """⟨σz⟩ from the Bloch equations, in the pulse's own time."""

    def slopes(u, bloch):
        turn = np.pi * SHAPES[shape][1](u)
        return [-turn * bloch[1] - rate * width * bloch[0], turn * bloch[0]]

    return integrate.solve_ivp(slopes, (-20, 20), [0, 1], rtol=1e-9, atol=1e-11, max_step=0.5).y[1, -1]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("width", [1e-4, 0.003, 0.02, 0.1])
@pytest.mark.parametrize("centre", [2.1, 2.5, 4.37, 7.9])
def test_a_pulse_turns_a_dephasing_qubit(centre, width, shape):
    model = cq.Model(hamiltonian=[(pulse(shape, centre, width), SX)], channels=[cq.Monitor(0.2 * SZ)])
    result = cq.simulate(model, cq.State([1, 0]), [0, 10], ntraj=500, observables={"z": SZ}, seed=1)
    exact = after_dephased_pulse(shape, width, 2 * 0.2**2)
    assert_within_errors(result.mean["z"][1], result.stderr["z"][1], exact, floor=2e-5)


@pytest.mark.parametrize("width", [1e-4, 0.01, 0.07, 0.1, 0.25])
@pytest.mark.parametrize("centre", [2.63, 3.75, 6.02])
def test_a_pulse_turns_a_qubit_beside_a_noise_that_does_not_touch_it(centre, width):
    hamiltonian = [(pulse("gaussian", centre, width), SX)]
    model = cq.Model(variables=["x"], hamiltonian=hamiltonian, channels=[cq.Noise({"x": 1})])
    result = cq.simulate(model, cq.State([1, 0], {"x": 0}), [0, 10], ntraj=40, observables={"z": SZ}, seed=1)
    assert result.mean["z"][1] == pytest.approx(-1, abs=2e-5)
