"""A scalar Strang splitting for each everyday model, with the qubit as its Bloch vector.

Each takes the trajectories, the steps between two outputs and the step. It returns the sums of two observables and
of their squares, as [power, observable, output].
"""

# ruff: noqa: NPY002  Numba compiles these calls to a generator of its own.
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

OUTPUTS, SITES = 20, 64
Spin = tuple[float, float, float]
compiled = njit(fastmath=True)


@compiled
def precessed(spin: Spin, along_x: float, along_z: float, time: float) -> Spin:
    """Under the Hamiltonian with these coefficients of σx and σz, by Rodrigues' formula."""
    x, y, z = spin
    field = math.sqrt(along_x**2 + along_z**2)
    u, w = along_x / field, along_z / field
    cosine, sine = math.cos(2 * field * time), math.sin(2 * field * time)
    kept = (u * x + w * z) * (1 - cosine)
    return (
        x * cosine - w * y * sine + u * kept,
        y * cosine + (w * x - u * z) * sine,
        z * cosine + u * y * sine + w * kept,
    )


@compiled
def measured(spin: Spin, strength: float, time: float) -> tuple[Spin, float]:
    """By Bayes' rule for a monitor of σz, with the increment of its record."""
    x, y, z = spin
    record = math.copysign(2 * time, 1 + z - 2 * np.random.random()) * strength
    record += math.sqrt(time) * np.random.standard_normal()
    odds = math.exp(2 * strength * record)
    up, down = (1 + z) * odds * odds, 1 - z
    scale = 1 / (up + down)
    return (2 * odds * scale * x, 2 * odds * scale * y, (up - down) * scale), record


@compiled
def add(sums: np.ndarray, output: int, values: tuple[float, ...]) -> None:
    for k in range(len(values)):
        sums[0, k, output] += values[k]
        sums[1, k, output] += values[k] ** 2


class Pushed(NamedTuple):
    tunnelling: float
    noise: float
    friction: float
    start: float


# Each gives the classical force, the coefficient of σz, and the force of the upper level.
@compiled
def harmonic(q: float) -> tuple[float, float, float]:
    return -q, q / 2, -0.5


@compiled
def bistable(q: float) -> tuple[float, float, float]:
    return q * (1 - q * q), 0.3 * q, -0.3


@compiled
def attracted(q: float) -> tuple[float, float, float]:
    nearness = 1 / math.sqrt(1 + q * q)
    return -q / 4, -nearness, -q * nearness**3


def pushed(forces: Callable[[float], tuple[float, float, float]], numbers: Pushed) -> Callable[..., np.ndarray]:
    tunnelling, noise, friction, start = map(float, numbers)

    @compiled
    def loop(ntraj: int, steps: int, h: float) -> np.ndarray:
        sums, damped = np.zeros((2, 2, OUTPUTS)), math.exp(-friction * h / 2)
        for _ in range(ntraj):
            spin, q, p = (0.96, 0.0, 0.28), start, 0.0
            for output in range(OUTPUTS):
                for _ in range(steps):
                    middle = q + h / 2 * p
                    force, bias, push = forces(middle)
                    spin, record = measured(precessed(spin, tunnelling, bias, h / 2), push / (2 * noise), h)
                    spin = precessed(spin, tunnelling, bias, h / 2)
                    p = damped**2 * p + damped * (h * force + noise * record)
                    q = middle + h / 2 * p
                add(sums, output, (q, spin[2]))
        return sums

    return loop


@compiled
def bang_bang(ntraj: int, steps: int, h: float) -> np.ndarray:
    sums, damped = np.zeros((2, 2, OUTPUTS)), math.exp(-h)
    for _ in range(ntraj):
        spin, signal = (0.0, 0.0, -1.0), -1.0
        for output in range(OUTPUTS):
            for _ in range(steps):
                spin, record = measured(precessed(spin, 0.2 if signal > 0 else 1.5, 0.0, h / 2), 0.7, h)
                signal = damped**2 * signal + damped * record / 0.7
                spin = precessed(spin, 0.2 if signal > 0 else 1.5, 0.0, h / 2)
            add(sums, output, (signal, spin[2]))
    return sums


@compiled
def readout(ntraj: int, steps: int, h: float) -> np.ndarray:
    sums = np.zeros((2, 2, OUTPUTS))
    for _ in range(ntraj):
        spin, total, verdict = (0.96, 0.0, 0.28), 0.0, 0.0
        for output in range(OUTPUTS):
            for _ in range(steps):
                if verdict:
                    break
                spin, record = measured(precessed(spin, 0.2, 0.0, h / 2), 0.5, h)
                spin, side = precessed(spin, 0.2, 0.0, h / 2), math.copysign(1, total)
                # The bridge touches the nearer threshold with the chance exp(-exponent).
                exponent = 2 * (2 - side * total) * (2 - side * (total + record)) / h
                total += record
                if exponent < 16 and np.random.random() < math.exp(-exponent):
                    verdict = side
            add(sums, output, (max(verdict, 0.0), max(-verdict, 0.0)))
    return sums


@compiled
def box(ntraj: int, steps: int, h: float) -> np.ndarray:
    sums, spread = np.zeros((2, 2, OUTPUTS)), 0.7 * math.sqrt(h)
    for _ in range(ntraj):
        x, angle = 0.2, 0.0
        for output in range(OUTPUTS):
            for _ in range(steps):
                angle += 3 * h * x
                x = abs(x + spread * np.random.standard_normal())
                x = min(x, 2 - x)
                angle += 3 * h * x
            add(sums, output, (x, math.cos(angle)))
    return sums


@compiled
def coloured_noise(ntraj: int, steps: int, h: float) -> np.ndarray:
    sums, damped, spread = np.zeros((2, 2, OUTPUTS)), math.exp(-h), math.sqrt(-math.expm1(-2 * h) / 2)
    for _ in range(ntraj):
        spin, field = (0.0, 0.0, 1.0), 0.0
        for output in range(OUTPUTS):
            for _ in range(steps):
                before, field = field, damped * field + spread * np.random.standard_normal()
                spin = precessed(spin, 2.0, (before + field) / 2, h)
            add(sums, output, (field**2, spin[2]))
    return sums


@compiled
def lattice(ntraj: int, steps: int, h: float) -> np.ndarray:
    sums, damped, root = np.zeros((2, 2, OUTPUTS)), math.exp(-0.1 * h), math.sqrt(h)
    for _ in range(ntraj):
        spin, q, p = (0.0, 0.0, 1.0), np.zeros(SITES), np.zeros(SITES)
        for output in range(OUTPUTS):
            for _ in range(steps):
                for site in range(SITES):
                    q[site] += h / 2 * p[site]
                spin, record = measured(precessed(spin, 0.5, q[0] / 2, h / 2), -0.625, h)
                spin = precessed(spin, 0.5, q[0] / 2, h / 2)
                for site in range(SITES):
                    force = q[site - 1] + q[(site + 1) % SITES] - q[site] * (2 + q[site] ** 2)
                    kick = root * np.random.standard_normal() if site else record
                    p[site] = damped**2 * p[site] + damped * (h * force + 0.4 * kick)
                for site in range(SITES):
                    q[site] += h / 2 * p[site]
            add(sums, output, (q[1] ** 2, spin[2]))
    return sums
