"""Models that are awkward for lanes that take their steps together, each with a scalar loop that is written for it.

    python bench/awkward.py [WORKLOAD ...]

It first measures the loop's bias, against cqtraj with a tight tolerance. It then gives the loop the step at which that
bias is 10⁻³ of the spread, as cqtraj's is, and times both.
"""

# ruff: noqa: NPY002  Numba compiles these calls to a generator of its own.
import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import cqtraj as cq
import timing
from loops import OUTPUTS, add, compiled, precessed
from workloads import SIGMA_X, SIGMA_Z, Workload, until

FLUCTUATORS = 40
WITHOUT_NOISE = ("telegraph", "molasses")


class Awkward(NamedTuple):
    workload: Workload
    loop: Callable[[int, int, float], np.ndarray]
    #: Between two outputs: so few that the loop's bias is plain to see. Its order is that of the loop's scheme.
    coarse_steps: int
    order: float


@compiled
def believed_loop(ntraj: int, steps: int, dt: float) -> np.ndarray:
    """The log odds of an undriven qubit are its record, so only the true level has to be drawn."""
    sums, gain = np.zeros((2, 1, OUTPUTS)), 4 * 0.5 * math.sqrt(0.5)
    edge = 2 * math.atanh(0.9) / gain
    for _ in range(ntraj):
        y, drift, has_stopped = 0.0, math.copysign(math.sqrt(0.5), np.random.random() - 0.5), False
        for output in range(OUTPUTS):
            for _ in range(0 if has_stopped else steps):
                after = y + drift * dt + math.sqrt(dt) * np.random.standard_normal()
                product = (edge - abs(y)) * (edge - abs(after))
                y = after
                if product < 8 * dt and np.random.random() < math.exp(-2 * product / dt):
                    y, has_stopped = edge, True
                    break
            add(sums, output, (math.tanh(gain * y / 2) ** 2,))
    return sums


def believed() -> Awkward:
    """An inefficient readout stops once the observer is 95% sure."""
    channels = [cq.Monitor(0.5 * SIGMA_Z, {"y": 1}, efficiency=0.5), cq.Trigger("abs(z) >= 0.9", stop=True)]
    model = cq.Model(variables=["y"], estimates={"z": SIGMA_Z}, channels=channels)
    return Awkward(until(5, model, cq.State([1, 1], {"y": 0}), certainty="z**2"), believed_loop, 1, 2)


@compiled
def repulsion(x: np.ndarray, out: np.ndarray) -> None:
    a, b, c = 1 / (x[0] - x[1]), 1 / (x[0] - x[2]), 1 / (x[1] - x[2])
    out[0], out[1], out[2] = a + b - x[0], c - a - x[1], -b - c - x[2]


@compiled
def eigenvalues_loop(ntraj: int, steps: int, dt: float) -> np.ndarray:
    """Heun's steps, which shrink as two eigenvalues come close."""
    sums, first, second, trial = np.zeros((2, 1, OUTPUTS)), np.zeros(3), np.zeros(3), np.zeros(3)
    for _ in range(ntraj):
        x = np.array([-1.0, 0.0, 1.0])
        for output in range(OUTPUTS):
            left = steps * dt
            while left > 1e-12:
                h = min(left, dt * min(1.0, 4 * min(abs(x[1] - x[0]), abs(x[2] - x[1])) ** 2))
                repulsion(x, first)
                for i in range(3):
                    trial[i] = x[i] + h * first[i] + math.sqrt(0.5 * h) * np.random.standard_normal()
                repulsion(trial, second)
                for i in range(3):
                    x[i] = trial[i] + 0.5 * h * (second[i] - first[i])
                left -= h
            add(sums, output, (x[2] - x[0],))
    return sums


def eigenvalues() -> Awkward:
    """Dyson's Brownian motion."""
    drift = {x: f"-{x} + " + " + ".join(f"1/({x} - {y})" for y in "abc" if y != x) for x in "abc"}
    model = cq.Model(variables=list("abc"), drift=drift, channels=[cq.Noise({x: 0.5**0.5}) for x in "abc"])
    return Awkward(until(2, model, cq.State([1], {"a": -1, "b": 0, "c": 1}), width="c - a"), eigenvalues_loop, 1, 2)


@compiled
def bond_loop(ntraj: int, steps: int, dt: float) -> np.ndarray:
    sums, decay = np.zeros((2, 1, OUTPUTS)), math.exp(-0.5 * dt)
    kick = 0.4 * math.sqrt(1 - decay**2)
    for _ in range(ntraj):
        q, p = 1.2, 0.0
        force = 24 * (2 * q**-13 - q**-7)
        for output in range(OUTPUTS):
            for _ in range(steps):
                p += 0.5 * dt * force
                q += 0.5 * dt * p
                p = decay * p + kick * np.random.standard_normal()
                q += 0.5 * dt * p
                inverse = 1 / q
                sixth = inverse**6
                force = 24 * inverse * sixth * (2 * sixth - 1)
                p += 0.5 * dt * force
            add(sums, output, (p * p,))
    return sums


def bond() -> Awkward:
    """A Lennard-Jones bond at a temperature."""
    energy, noise = "p**2/2 + 4*(q**-12 - q**-6)", cq.Noise({"p": 0.4})
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian=energy, drift={"p": "-p/2"}, channels=[noise])
    return Awkward(until(5, model, cq.State([1], {"q": 1.2, "p": 0}), heat="p**2"), bond_loop, 8, 2)


@compiled
def obstacle_loop(ntraj: int, steps: int, dt: float) -> np.ndarray:
    sums, root = np.zeros((2, 1, OUTPUTS)), math.sqrt(dt)
    for _ in range(ntraj):
        x, y = 1.5, 0.0
        for output in range(OUTPUTS):
            for _ in range(steps):
                x, y = x + root * np.random.standard_normal(), y + root * np.random.standard_normal()
                if x * x + y * y < 1:
                    scale = 2 / math.sqrt(x * x + y * y) - 1
                    x, y = scale * x, scale * y
            add(sums, output, (x,))
    return sums


def obstacle() -> Awkward:
    """Diffusion around a disc."""
    shift = {name: f"2*{name}*(1/sqrt(x**2 + y**2) - 1)" for name in "xy"}
    channels = [cq.Noise({"x": 1}), cq.Noise({"y": 1}), cq.Trigger("x**2 + y**2 < 1", cq.Jump(1, shift=shift))]
    model = cq.Model(variables=["x", "y"], channels=channels)
    return Awkward(until(2, model, cq.State([1], {"x": 1.5, "y": 0}), place="x"), obstacle_loop, 1, 1)


@compiled
def telegraph_loop(ntraj: int, _steps: int, dt: float) -> np.ndarray:
    """From flip to flip, exactly."""
    sums = np.zeros((2, 1, OUTPUTS))
    for _ in range(ntraj):
        signs, field, spin = np.ones(FLUCTUATORS), 0.05 * FLUCTUATORS, (0.0, 0.0, 1.0)
        now, coming = 0.0, np.random.exponential(2 / FLUCTUATORS)
        for output in range(OUTPUTS):
            end = (output + 1) * dt
            while coming < end:
                spin, now, k = precessed(spin, 1.0, field, coming - now), coming, int(FLUCTUATORS * np.random.random())
                signs[k] = -signs[k]
                field += 0.1 * signs[k]
                coming += np.random.exponential(2 / FLUCTUATORS)
            spin, now = precessed(spin, 1.0, field, end - now), end
            add(sums, output, (spin[2],))
    return sums


def telegraph() -> Awkward:
    """Forty fluctuators detune a driven qubit."""
    names = [f"s{k}" for k in range(FLUCTUATORS)]
    hamiltonian = [SIGMA_X, (f"0.05*({' + '.join(names)})", SIGMA_Z)]
    flips = [cq.Jump(1, 0.5, {name: f"-2*{name}"}) for name in names]
    model = cq.Model(variables=names, hamiltonian=hamiltonian, channels=flips)
    return Awkward(
        until(5, model, cq.State([1, 0], dict.fromkeys(names, 1)), spin=SIGMA_Z), telegraph_loop, 1, math.inf
    )


# For J = 1 → 2, the squared Clebsch-Gordan coefficients by polarisation and ground level. Ground level g of the first
# three couples to the excited level 3 + g + k under the polarisation k.
COUPLINGS = np.sqrt([[1, 1 / 2, 1 / 6], [1 / 2, 2 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])
DETUNING, RECOIL = 2.0, 0.05


@compiled
def light_field(q: np.ndarray, p: np.ndarray, time: float, out: np.ndarray) -> None:
    for k in range(3):
        out[k] = complex(math.cos(q[k] + p[k] * time), math.sin(q[k - 1] + p[k - 1] * time))


@compiled
def atom_rate(ket: np.ndarray, field: np.ndarray, out: np.ndarray) -> None:
    for level in range(8):
        out[level] = 0 if level < 3 else complex(-0.5, -DETUNING) * ket[level]
    for k in range(3):
        for g in range(3):
            out[3 + g + k] -= 1j * COUPLINGS[k, g] * field[k] * ket[g]
            out[g] -= 1j * COUPLINGS[k, g] * field[k].conjugate() * ket[3 + g + k]


@compiled
def atom_step(ket: np.ndarray, q: np.ndarray, p: np.ndarray, h: float, work: np.ndarray) -> float:
    """A Runge-Kutta step into work[0]. Returns the squared norm there."""
    end, trial, rate, field = work[0], work[1], work[2], work[3]
    end[:], trial[:] = ket, ket
    for stage, (weight, ahead) in enumerate(((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))):
        if stage != 2:
            light_field(q, p, h * min(stage, 2) / 2, field)
        atom_rate(trial, field, rate)
        for level in range(8):
            end[level] += weight * h * rate[level]
            trial[level] = ket[level] + ahead * h * rate[level]
    return population(end, 0)


@compiled
def population(ket: np.ndarray, first: int) -> float:
    total = 0.0
    for level in range(first, 8):
        total += ket[level].real ** 2 + ket[level].imag ** 2
    return total


@compiled
def emit(ket: np.ndarray, p: np.ndarray) -> None:
    left = np.random.random() * population(ket, 3)
    for k in range(3):
        for g in range(3):
            ket[g] = COUPLINGS[k, g] * ket[3 + g + k]
        weight = population(ket, 0) - population(ket, 3)
        left -= weight
        if left < 0:
            break
    for k in range(3):
        ket[k] /= math.sqrt(weight)
        p[k] += RECOIL * np.random.standard_normal()
    ket[3:] = 0


@compiled
def molasses_loop(ntraj: int, steps: int, dt: float) -> np.ndarray:
    """The time of a jump comes from the norms at the two ends of its step."""
    sums, work = np.zeros((2, 1, OUTPUTS)), np.zeros((4, 8), np.complex128)
    for _ in range(ntraj):
        ket, q, p = np.zeros(8, np.complex128), np.zeros(3), np.array([0.3, 0.2, 0.1])
        ket[0], before, threshold = 1, 1.0, np.random.random()
        for output in range(OUTPUTS):
            for _ in range(steps):
                left = dt
                while left > 0:
                    h, after = left, atom_step(ket, q, p, left, work)
                    if after < threshold:
                        h *= (before - threshold) / (before - after)
                        atom_step(ket, q, p, h, work)
                    ket[:], before, left = work[0], after, left - h
                    for k in range(3):
                        q[k] += p[k] * h
                    if after < threshold:
                        emit(ket, p)
                        before, threshold = 1.0, np.random.random()
            add(sums, output, (population(ket, 3) / before,))
    return sums


def molasses() -> Awkward:
    """An atom of eight levels in six standing waves, with the recoil of each photon."""
    excited, channels = np.diag([0.0] * 3 + [1.0] * 5), []
    hamiltonian = [(DETUNING, excited)]
    for k, axis in enumerate("xyz"):
        lower = np.zeros((8, 8))
        lower[range(3), range(3 + k, 6 + k)] = COUPLINGS[k]
        hamiltonian += [(f"cos({axis})", lower + lower.T), (f"sin({'xyz'[k - 1]})", 1j * (lower.T - lower))]
        shift = {f"p{one}": f"{RECOIL}*u{one}" for one in "xyz"}
        channels.append(cq.Jump(lower, shift=shift, draws={f"u{one}": "normal" for one in "xyz"}))
    pairs, energy = [(axis, f"p{axis}") for axis in "xyz"], "(px**2 + py**2 + pz**2)/2"
    model = cq.Model(pairs=pairs, classical_hamiltonian=energy, hamiltonian=hamiltonian, channels=channels)
    start = cq.State(np.eye(8)[0], {"x": 0, "y": 0, "z": 0, "px": 0.3, "py": 0.2, "pz": 0.1})
    return Awkward(until(40, model, start, excited=excited), molasses_loop, 6, 4)


ALL = {make.__name__: make for make in (believed, eigenvalues, bond, obstacle, telegraph, molasses)}


def fair_steps(case: Awkward, seconds: float = 3) -> tuple[int, float, float]:
    """The loop's steps between two outputs, and the bias of its coarse ones with the error of that, in spreads."""
    workload, (name,) = case.workload, case.workload.observables
    ours = workload.run(timing.count_for(workload.run, seconds))

    def coarse(ntraj: int) -> np.ndarray:
        return case.loop(ntraj, case.coarse_steps, workload.times[1] / case.coarse_steps)

    ntraj, spread = timing.count_for(coarse, seconds), np.sqrt(ours.var[name][1:])
    # Against the largest spread, and on average over the times, so that the noise of this measurement favours the loop.
    bias = np.mean(abs(coarse(ntraj)[0, 0] / ntraj - ours.mean[name][1:].real)) / spread.max()
    error = math.sqrt(1 / ntraj + 1 / ours.ntraj)
    return math.ceil(case.coarse_steps * max((bias - error) / 1e-3, 1) ** (1 / case.order)), bias, error


def main(names: list[str]) -> None:
    timing.clock = time.process_time
    for name in names or ALL:
        case = ALL[name]()
        steps, bias, error = fair_steps(case)
        dt = case.workload.times[1] / steps
        ours = case.workload.using(cq.Splitting() if name not in WITHOUT_NOISE else None)
        runs = {"cqtraj": ours.run, "loop": lambda ntraj, c=case, n=steps, h=dt: c.loop(ntraj, n, h)}
        speeds = timing.take_turns(runs, 3)
        ratio = timing.ratio(speeds["cqtraj"], speeds["loop"])
        print(f"{name:12} {ratio} times the loop, which takes {steps * OUTPUTS} steps", end="; ")
        print(f"its coarse ones have the bias {bias:.1e} ± {error:.0e}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
