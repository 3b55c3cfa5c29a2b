"""Dispersive readout of a qubit: heterodyne records, integrated to two clouds in the I/Q plane.

The qubit shifts a driven cavity by ±χ. The cavity's field is then coherent, with dα/dt = −(κ/2 ± iχ) α − iε, and each
record has the mean √(2ηκ) ∫ α dt and the variance t. That gives the centres of the clouds, and how often they overlap.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import cqtraj as cq

KAPPA, CHI, DRIVE, EFFICIENCY, LEVELS, SHOTS = 1.0, 0.5, 0.8, 0.6, 12, 4000
a = cq.ops.tensor(cq.ops.identity(2), cq.ops.destroy(LEVELS))
z = cq.ops.tensor(cq.ops.sigma_z, cq.ops.identity(LEVELS))
model = cq.Model(
    variables=["I", "Q"],
    hamiltonian=CHI * z @ a.dag() @ a + DRIVE * (a + a.dag()),
    channels=[cq.Heterodyne(np.sqrt(KAPPA) * a, gain_i={"I": 1}, gain_q={"Q": 1}, efficiency=EFFICIENCY)],
)
# Half of the shots start in each state of the qubit, and the path of σz says which.
start = cq.State(cq.ops.tensor(np.eye(2) / 2, cq.ops.projector(LEVELS, 0)), {"I": 0, "Q": 0})
times = np.linspace(0, 10, 21)
result = cq.simulate(model, start, times, ntraj=SHOTS, observables={"z": z}, paths=["I", "Q", "z"], seed=1)
records, qubit = result.paths["I"] + 1j * result.paths["Q"], result.paths["z"][:, 0].round()


def exact_centre(sign: int, t: np.ndarray) -> np.ndarray:
    rate = KAPPA / 2 + 1j * sign * CHI
    return np.sqrt(2 * EFFICIENCY * KAPPA) * (-1j * DRIVE / rate) * (t - (1 - np.exp(-rate * t)) / rate)


# The clouds lie on either side of I = 0, which is therefore the best threshold.
wrong = (np.sign(records.real[:, 1:]) != -qubit[:, None]).mean(axis=0)
exact_wrong = norm.cdf(-abs(exact_centre(1, times[1:]).real) / np.sqrt(times[1:]))
wrong_stderr = np.sqrt(exact_wrong * (1 - exact_wrong) / SHOTS)

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.1))
    for sign, label in ((1, r"$|0\rangle$"), (-1, r"$|1\rangle$")):
        cloud, centre = records[qubit == sign, -1], exact_centre(sign, times)
        left.plot(cloud.real, cloud.imag, ".", markersize=2, alpha=0.4, label=label)
        left.plot(centre.real, centre.imag, "k--", linewidth=1, label="exact centre" if sign < 0 else None)
        if abs(cloud.mean() - centre[-1]) > 5 * np.sqrt(times[-1] / len(cloud)):
            sys.exit("A cloud is not where the cavity's field puts it.")
    left.set(xlabel="$I$", ylabel="$Q$", aspect="equal", ylim=(-22, 10), title=f"after $t$ = {times[-1]:g}/κ")
    left.legend(loc="upper center", ncols=3, markerscale=4, columnspacing=1)
    right.errorbar(times[1:], wrong, 2 * wrong_stderr, fmt="o", markersize=3, label="simulation")
    right.plot(times[1:], exact_wrong, "k--", linewidth=1, label="exact")
    right.set(xlabel="time of integration (1/κ)", ylabel="share of wrong assignments", yscale="log")
    right.legend()
    figure.savefig("dispersive_readout.png", dpi=110)

if (abs(wrong - exact_wrong) > 5 * wrong_stderr).any():
    sys.exit("The share of wrong assignments does not agree with the overlap of the clouds.")
