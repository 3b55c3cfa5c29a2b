"""Hybrid models written out for two general solvers: Diffrax under noise, and heyoka for a motion without jumps."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np

import loops

# Any ODE solver follows the noise as straight pieces, and so converges to Stratonovich's solution.
warnings.filterwarnings("ignore", "`Tsit5` is not marked as converging")


class Equation(NamedTuple):
    """dy = drift dt + noise ∘ dW, after Stratonovich. A qubit is its Bloch vector, in the first three places."""

    start: list[float]
    drift: Callable[[Any], list[Any]]
    noise: Callable[[Any], list[Any]]
    observed: Callable[[Any], list[Any]]


def _precession(y: Any, along_x: Any, along_z: Any) -> list[Any]:
    return [-2 * along_z * y[1], 2 * (along_z * y[0] - along_x * y[2]), 2 * along_x * y[1]]


def attracted(q: Any) -> tuple[Any, Any, Any]:
    nearness = jax.lax.rsqrt(1 + q * q)
    return -q / 4, -nearness, -q * nearness**3


def pushed(forces: Callable[[Any], tuple[Any, Any, Any]], numbers: loops.Pushed) -> Equation:
    """The record is 2c⟨σz⟩ dt + dW, for the strength c. A Bloch vector of any length keeps the steps stable."""

    def length(y: Any) -> Any:
        return jnp.sqrt(y[0] ** 2 + y[1] ** 2 + y[2] ** 2)

    def spin(y: Any) -> Any:
        return y[2] / length(y)

    def noise(y: Any) -> list[Any]:
        twice = forces(y[3])[2] / numbers.noise
        return [
            -twice * y[0] * spin(y),
            -twice * y[1] * spin(y),
            twice * (length(y) - y[2] * spin(y)),
            0.0,
            numbers.noise,
        ]

    def drift(y: Any) -> list[Any]:
        force, bias, push = forces(y[3])
        free = [*_precession(y, numbers.tunnelling, bias), y[4], force - numbers.friction * y[4]]
        return [own + push / numbers.noise * spin(y) * gain for own, gain in zip(free, noise(y), strict=True)]

    return Equation([0.96, 0, 0.28, numbers.start, 0], drift, noise, lambda y: [y[3], spin(y)])


COLOURED_NOISE = Equation(
    [0, 0, 1, 0],
    lambda y: [*_precession(y, 2, y[3]), -y[3]],
    lambda y: [0.0, 0.0, 0.0, 1.0],
    lambda y: [y[3] ** 2, y[2]],
)


def by_diffrax(equation: Equation, times: np.ndarray, solver: str, steps: int, batch: int = 2048) -> Any:
    """With so many steps between two outputs, in single precision. It gives the means as [observable, output]."""
    count, seeds = steps * (len(times) - 1), itertools.count()

    def rows(values: list[Any]) -> Any:
        return jnp.stack([jnp.broadcast_to(jnp.float32(value), batch) for value in values])

    class Product(diffrax.ControlTerm):
        """All the trajectories are one system, each with its own noise. That is quicker than vmap."""

        def prod(self, vf: Any, control: Any) -> Any:
            return vf * control

    @jax.jit
    def solve(key: Any) -> Any:
        path = diffrax.UnsafeBrownianPath((batch,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: rows(equation.drift(y))),
            Product(lambda t, y, _: rows(equation.noise(y)), path),
        )
        saving = diffrax.SaveAt(ts=times[1:], fn=lambda t, y, _: rows(equation.observed(y)).mean(axis=1))
        options = {"saveat": saving, "adjoint": diffrax.ForwardMode(), "max_steps": count + 2}
        step = (times[-1] - times[0]) / count
        return diffrax.diffeqsolve(
            terms, getattr(diffrax, solver)(), *times[[0, -1]], step, rows(equation.start), **options
        ).ys

    def run(ntraj: int) -> np.ndarray:
        return np.mean([solve(jax.random.key(next(seeds))) for _ in range(ntraj // batch)], axis=0).T

    run.batch = batch
    return run


def by_heyoka(
    name: str, times: np.ndarray, tolerance: float, is_dense: bool, batch: int = 32
) -> Callable[[int], np.ndarray]:
    """A qubit that a particle drives. It gives the means of q, p and the first population, as [observable, output].

    The outputs are interpolated if `is_dense`, and otherwise the steps end at them.
    """
    q, p, *ket = heyoka.make_vars("q", "p", "a", "b", "c", "d")
    zero = heyoka.expression(0.0)
    # The force, and the two diagonal entries and the other entry of the Hamiltonian.
    force, first, second, between = {
        "standing-wave": (zero, 1.0, 0.0, 1.5 * heyoka.cos(q)),
        "quartic-well": (-q - q**3 / 5, q, -q, 0.75),
    }[name]
    a, b, c, d = ket
    turning = [first * b + between * d, -first * a - between * c, second * d + between * b, -second * c - between * a]
    system = [(q, p), (p, force), *zip(ket, turning, strict=True)]
    solver = heyoka.taylor_adaptive_batch(
        system, np.zeros((6, batch)), tol=tolerance, fast_math=True, force_avx512=True
    )
    rng, ends, grid = np.random.default_rng(1), times[1:].tolist(), np.repeat(times[:, None], batch, axis=1)

    def run(ntraj: int) -> np.ndarray:
        starts = np.zeros((ntraj // batch, 6, batch))
        starts[:, :2], starts[:, 2] = rng.normal(0, 0.5, (len(starts), 2, batch)), 1
        total, state = np.zeros((3, len(ends))), solver.state
        # A thousand at a time, so that NumPy's own overhead does not count.
        for group in np.array_split(starts, 1 + ntraj // 1000):
            y = np.empty((len(group), len(ends), 6, batch))
            for start, path in zip(group, y, strict=True):
                state[:] = start
                solver.set_time(0.0)
                if is_dense:
                    path[:] = solver.propagate_grid(grid)[-1][1:]
                    continue
                for k, end in enumerate(ends):
                    solver.propagate_until(end)
                    path[k] = state
            total[:2] += y[:, :, :2].sum(axis=0).sum(axis=-1).T
            total[2] += np.einsum("ntkb,ntkb->t", y[:, :, 2:4], y[:, :, 2:4])
        return total / ntraj

    run.batch = batch
    return run
