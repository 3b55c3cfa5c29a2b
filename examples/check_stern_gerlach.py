"""Prints a run of `cqtraj example stern-gerlach` beside the exact moments, and draws both.

python check_stern_gerlach.py OUT.h5 PICTURE
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

result = cq.load(sys.argv[1])
params, q = result.model.params, result.conditional["q0"]
exact = cq.analytic.stern_gerlach(result.times, B=params["B"], omega=params["omega0"], m=params["m"], tau=params["tau"])
rows = {
    "mean of q in level 0": (q.mean, q.stderr, exact["q"]),
    "variance of q in level 0": (q.var, q.var_stderr, exact["var_q"]),
    "mean of p": (result.mean["p"], result.stderr["p"], 0 * result.times),
    "energy": (result.mean["energy"], result.stderr["energy"], exact["energy"]),
}

print(f"\n{f'At t = {result.times[-1]:g}':26}{'simulated':>13}{'error':>10}{'exact':>13}")
with cq.plot.style():
    figure, axes = plt.subplots(2, 2, figsize=(7, 5))
    for ax, (label, (found, error, expected)) in zip(axes.flat, rows.items(), strict=True):
        print(f"{label:26}{found[-1]:13.5e}{error[-1]:10.1e}{expected[-1]:13.5e}")
        cq.plot.band(result.times, found, error, ax=ax, label="simulated, ± 2 errors", linewidth=2.5)
        ax.plot(result.times, expected, "k--", linewidth=1, label="exact")
        ax.set(xlabel="time $t$", ylabel=label)
    axes[0, 0].legend()
    figure.savefig(sys.argv[2])
print(f"Wrote {sys.argv[2]}.")

if any(np.any(abs(found - expected) > 5 * error + 1e-15) for found, error, expected in rows.values()):
    sys.exit("The run does not agree with the exact moments.")
