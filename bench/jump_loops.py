"""A good scalar loop for each small model with jumps. Each samples the times of its jumps exactly.

Each takes the number of trajectories. It returns the sums of its observables and of their squares, as
[power, observable, output], without the start.
"""

# ruff: noqa: NPY002  Numba compiles these calls to a generator of its own.
import math
from collections.abc import Callable

import numpy as np

from loops import add, compiled


def stern_gerlach(observed: Callable[[float, float, float], tuple[float, ...]]) -> Callable[[int], np.ndarray]:
    """`observed` takes q, p and the population of the first level."""
    count = len(observed(0.0, 0.0, 0.0))

    @compiled
    def loop(ntraj: int) -> np.ndarray:
        sums, tau = np.zeros((2, count, 100)), 0.01
        for _ in range(ntraj):
            q, p, first, last, coming = 0.0, 0.0, 0.5, 0.0, tau * np.random.standard_exponential()
            for output in range(100):
                time = (output + 1) * 1e-3
                while coming < time:
                    q, last = q + p * (coming - last), coming
                    if first == 0.5:
                        first = 1.0 if np.random.random() < first else 0.0
                    p += tau * (1 - 2 * first)
                    coming += tau * np.random.standard_exponential()
                add(sums, output, observed(q + p * (time - last), p, first))
        return sums

    return loop


@compiled
def point_and_population(q: float, p: float, first: float) -> tuple[float, ...]:
    return q, p, first


@compiled
def product_and_spin(q: float, p: float, first: float) -> tuple[float, ...]:
    return q * p, 2 * first - 1


@compiled
def oscillator(ntraj: int) -> np.ndarray:
    """The ket keeps to two levels, n and n + 4. `odds` is the population of the upper over that of the lower."""
    sums, tau = np.zeros((2, 3, 50)), 0.1
    for _ in range(ntraj):
        q, p, n, odds, now, output = 0.0, 0.0, 12, 1.0, 0.0, 0
        while output < 50:
            # The wait is a mixture of two exponentials.
            level = n + 4 if np.random.random() * (1 + odds) < odds else n
            wait = tau * np.random.exponential(1.0) / (2 * level + 1)
            while output < 50 and 0.01 * (output + 1) <= now + wait:
                since = 0.01 * (output + 1) - now
                later = odds * math.exp(-8 * since / tau)
                add(sums, output, (q + p * since, p, n + 4 * later / (1 + later)))
                output += 1
            q, now, odds = q + p * wait, now + wait, odds * math.exp(-8 * wait / tau)
            falls = np.random.random() * (2 * level + 1) < level
            step, passed = (-1, n) if falls else (1, n + 1)
            if passed == 0:
                n, odds = 3, 0.0
            else:
                n, odds = n + step, odds * (passed + 4) / passed
            p += step * tau
    return sums


Point = tuple[complex, complex, float, float]


@compiled
def weight(amplitude: complex) -> float:
    return amplitude.real**2 + amplitude.imag**2


@compiled
def moved(y: Point, rate: Point, h: float) -> Point:
    return y[0] + h * rate[0], y[1] + h * rate[1], y[2] + h * rate[2], y[3] + h * rate[3]


def between_jumps(
    start: Callable[[], Point],
    step: Callable[[Point, float], Point],
    total_rate: Callable[[Point], float],
    jump: Callable[[Point], Point],
    observed: Callable[[Point, float], tuple[float, ...]],
    shape: tuple[int, int, float],
) -> Callable[[int], np.ndarray]:
    """For a qubit and a particle, as (two amplitudes, q, p). A jump comes when the squared norm falls to a threshold.

    `shape` has the outputs, the steps between two of them, and the length of a step.
    """
    (outputs, steps, length), count = shape, len(observed(start(), 1.0))

    @compiled
    def loop(ntraj: int) -> np.ndarray:
        sums = np.zeros((2, count, outputs))
        for _ in range(ntraj):
            y, square, threshold = start(), 1.0, np.random.random()
            for output in range(outputs):
                for _ in range(steps):
                    left = length
                    while True:
                        trial = step(y, left)
                        lower = weight(trial[0]) + weight(trial[1])
                        if lower > threshold:
                            y, square = trial, lower
                            break
                        # A secant for the time, and then one step of Newton's method.
                        h = left * (square - threshold) / (square - lower)
                        trial = step(y, h)
                        excess = weight(trial[0]) + weight(trial[1]) - threshold
                        h = min(max(h + excess / (total_rate(trial) + 1e-9), 0.0), left)
                        y, left, square, threshold = jump(step(y, h)), left - h, 1.0, np.random.random()
                add(sums, output, observed(y, weight(y[0]) / square))
        return sums

    return loop


def sisyphus() -> Callable[[int], np.ndarray]:
    @compiled
    def rates(y: Point, drive: float) -> Point:
        return (-0.5 - 1j) * y[0] - 1j * drive * y[1], -1j * drive * y[0], y[3], 0.0

    @compiled
    def step(y: Point, h: float) -> Point:
        """The flight is free, so the two middle stages share their cosine."""
        middle = 1.5 * math.cos(y[2] + h / 2 * y[3])
        first = rates(y, 1.5 * math.cos(y[2]))
        second = rates(moved(y, first, h / 2), middle)
        third = rates(moved(y, second, h / 2), middle)
        fourth = rates(moved(y, third, h), 1.5 * math.cos(y[2] + h * y[3]))
        return moved(y, moved(moved(first, fourth, 1.0), moved(second, third, 1.0), 2.0), h / 6)

    @compiled
    def emit(y: Point) -> Point:
        return 0j, 1 + 0j, y[2], y[3] + 0.2 * (np.random.random() - 0.5 + math.sin(2 * y[2]))

    return between_jumps(
        compiled(lambda: (0j, 1 + 0j, 0.0, 0.5)),
        step,
        compiled(lambda y: weight(y[0])),
        emit,
        compiled(lambda y, first: (y[3] ** 2, 2 * first - 1)),
        (20, 16, 0.125),
    )


def anharmonic() -> Callable[[int], np.ndarray]:
    @compiled
    def rates(y: Point) -> Point:
        low, high, q, p = y
        pump = 1 + math.cos(q) / 2
        return complex(-pump / 2, -q) * low - 0.75j * high, complex(-0.2, q) * high - 0.75j * low, p, -q - q**3 / 5

    @compiled
    def step(y: Point, h: float) -> Point:
        first = rates(y)
        second = rates(moved(y, first, h / 2))
        third = rates(moved(y, second, h / 2))
        fourth = rates(moved(y, third, h))
        return moved(y, moved(moved(first, fourth, 1.0), moved(second, third, 1.0), 2.0), h / 6)

    @compiled
    def total_rate(y: Point) -> float:
        return (1 + math.cos(y[2]) / 2) * weight(y[0]) + 0.4 * weight(y[1])

    @compiled
    def jump(y: Point) -> Point:
        if np.random.random() * total_rate(y) < 0.4 * weight(y[1]):
            return 1 + 0j, 0j, y[2], y[3] + 0.3
        return 0j, 1 + 0j, y[2], y[3] - 0.3

    start = compiled(lambda: (1 + 0j, 0j, np.random.standard_normal() / 2, np.random.standard_normal() / 2))
    return between_jumps(start, step, total_rate, jump, compiled(lambda y, first: (y[2], y[3], first)), (40, 1, 0.1))
