"""Designs a pulse with ten parameters that flips a qubit whose detuning is unknown, and which decays meanwhile.

The detuning is a classical variable with a random start. One run gives the mean population and its derivatives by all
ten amplitudes. With a fixed seed, the optimiser sees the same sample of detunings and jumps in every run.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import cqtraj as cq
from cqtraj.ops import projector, sigma_minus, sigma_x, sigma_y, sigma_z

HARMONICS, PRICE_OF_POWER, LARGEST = range(1, 6), 1e-4, 15
NAMES = [f"{axis}{n}" for axis in "xy" for n in HARMONICS]
drive = {axis: " + ".join(f"{axis}{n}*sin({n}*pi*t)" for n in HARMONICS) for axis in "xy"}
model = cq.Model(
    variables=["detuning"],
    params=dict.fromkeys(NAMES, 0),
    hamiltonian=[(f"({drive['x']})/2", sigma_x), (f"({drive['y']})/2", sigma_y), ("detuning/2", sigma_z)],
    channels=[cq.Jump(sigma_minus, rate=0.05)],
)
ground, excited = [0, 1], {"excited": projector(2, 0)}
start = cq.State(ground, {"detuning": cq.Uniform(-4, 4)})


def with_pulse(amplitudes: np.ndarray) -> cq.Model:
    return model.with_params(**dict(zip(NAMES, amplitudes, strict=True)))


def loss(amplitudes: np.ndarray) -> tuple[float, np.ndarray]:
    """The chance that the flip fails, plus a price for the power, and the gradient of that."""
    result = cq.simulate(with_pulse(amplitudes), start, [0, 1], ntraj=1000, observables=excited, gradient=NAMES, seed=1)
    slopes = np.array([result.gradient[name]["excited"][-1] for name in NAMES])
    power = PRICE_OF_POWER * amplitudes @ amplitudes
    return 1 - result.mean["excited"][-1] + power, 2 * PRICE_OF_POWER * amplitudes - slopes


# A π pulse. The optimiser starts a little beside it, since by symmetry the gradient along y vanishes there.
plain = np.pi**2 / 2 * np.eye(10)[0]
options = {"maxiter": 15}
best = optimize.minimize(loss, plain + 0.5, jac=True, bounds=[(-LARGEST, LARGEST)] * 10, options=options)

# The master equation judges both pulses, with no sampling.
detunings, times, curves = np.linspace(-4, 4, 21), np.linspace(0, 1, 201), {}
for label, amplitudes in {"π pulse": plain, "designed": best.x}.items():
    starts = (cq.State(ground, {"detuning": value}) for value in detunings)
    solved = (cq.solve(with_pulse(amplitudes), one, [0, 1], observables=excited) for one in starts)
    curves[label] = 1 - np.array([one.mean["excited"][-1] for one in solved])
    print(f"{label}: the flip fails with the probability {curves[label].mean():.3f}")
print(f"after {best.nfev} runs")

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.6, 2.8))
    waves = np.sin(np.pi * np.outer(HARMONICS, times))
    left.plot(times, plain[:5] @ waves, "k:", label="π pulse")
    left.plot(times, best.x[:5] @ waves, label="along $x$")
    left.plot(times, best.x[5:] @ waves, label="along $y$")
    left.set(xlabel="time $t$", ylabel="Rabi frequency")
    right.plot(detunings, curves["π pulse"], "k:", label="π pulse")
    right.plot(detunings, curves["designed"], label="designed")
    right.set(xlabel="detuning", ylabel="chance of failure", ylim=(0, None))
    left.legend()
    right.legend()
    figure.savefig("pulse_design.png", dpi=110)

if curves["designed"].mean() > curves["π pulse"].mean() / 4:
    sys.exit("The designed pulse is not much better than a π pulse.")
