"""Infers the time τ between spin flips from one record of the momentum, by maximum likelihood.

The flips come at the rate 1/τ, so N of them in a time T give τ = T/N, with the error τ/√N.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import cqtraj as cq

TRUE_TAU, KICK, DURATION = 0.02, 0.05, 2
start = cq.State([1, 0], {"q": 0, "p": 0})


def model_for(tau: float) -> cq.Model:
    # The record shows the size of a kick, Bτ, exactly. So only the rate is left to fit.
    return cq.models.spin_flip(B=KICK / tau, tau=tau)


measured = cq.trajectory(model_for(TRUE_TAU), start, [0, DURATION], seed=1)


def log_likelihood(tau: float) -> float:
    return cq.log_likelihood(model_for(tau), start, measured.record)


fit = optimize.minimize_scalar(lambda tau: -log_likelihood(tau), bounds=(0.005, 0.1), options={"xatol": 1e-6})
step = fit.x / 50
curvature = (log_likelihood(fit.x + step) + 2 * fit.fun + log_likelihood(fit.x - step)) / step**2
error = 1 / np.sqrt(-curvature)
print(f"τ = {fit.x:.4f} ± {error:.4f}; the true value is {TRUE_TAU}")

flips, taus, dense = len(measured.events), np.linspace(0.014, 0.03, 9), np.linspace(0.014, 0.03)
with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.6, 2.8))
    cq.plot.trajectory(measured, "p", ax=left).set(xlim=(0, 0.5), ylim=(-0.06, 0.02), title="the start of the record")
    right.plot(taus, [log_likelihood(tau) for tau in taus], "o", label="cq.log_likelihood")
    right.plot(dense, -flips * np.log(dense) - DURATION / dense, "k:", label="exact")
    right.axvspan(fit.x - error, fit.x + error, color="0.9", label="fit")
    right.axvline(TRUE_TAU, color=cq.plot.COLORS[1], label="true τ")
    right.set(xlabel="τ", ylabel="log-likelihood")
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig("infer_tau.png", dpi=110)

if not np.allclose([fit.x, error], [DURATION / flips, DURATION / flips**1.5], rtol=0.002):
    sys.exit("The fit does not agree with the count of the flips.")
if abs(fit.x - TRUE_TAU) > 5 * error:
    sys.exit("The fit does not agree with the true τ.")
