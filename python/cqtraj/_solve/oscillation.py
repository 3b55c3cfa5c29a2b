"""Finds a part of ρ that is not damped, and so oscillates for ever.

Such a part is a coherence between two subspaces that no jump leaves, and on which the model's operators are the same,
but for a shift ω of the energy. Any combination of those operators then has two
eigenvalues that differ by exactly iω. A random combination has such a pair for no other reason. The test does not
depend on the sizes of the rates, so it tells a very narrow line from one that is not damped at all.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .._checks import Reals
from .axis import Cells
from .factor import Factors
from .functions import finite
from .generator import Generator
from .limits import CALL, OPERATION, budget
from .liouville import Parts, adjoint_times
from .steady import Steady
from .transfer import Flags, Indices

#: The error in the eigenvalues of the random combination, over its norm.
_ROUNDING = 1e-13
#: A frequency below this share of the fastest rate is lost to rounding beside it.
_SLOW = 1e-12
#: Up to so many unknowns, all the eigenvalues take under a second.
_LARGEST_DENSE = 600
_WHAT = "looking for undamped oscillations"
#: The operators are taken at so many of the points that the weight visits.
_POINTS = 12


def _regions(generator: Generator, is_recurrent: Flags) -> Iterator[Indices]:
    """The populations of each set of nodes that weight moves among. One that has stopped does not oscillate."""
    grid, links = generator.grid, sparse.coo_array(generator.by_power[()] != 0)
    sites = grid.sites()[generator.node]
    is_used = is_recurrent & np.isin(generator.node, grid.live)
    is_kept = np.isin(sites, sites[is_used])
    is_link = is_kept[links.row] & is_kept[links.col]
    ends = (sites[links.row[is_link]], sites[links.col[is_link]])
    graph = sparse.coo_array((np.ones(is_link.sum()), ends), (sites.max() + 1,) * 2)
    used = np.flatnonzero(is_used)
    labels = csgraph.connected_components(graph, directed=False)[1][sites[used]]
    order = np.argsort(labels, kind="stable")
    yield from np.split(used[order], np.flatnonzero(np.diff(labels[order])) + 1) if used.size else ()


def _visited(generator: Generator, state: Reals, region: Indices, random: np.random.Generator) -> Reals:
    weights, points = abs(state[region]) / abs(state[region]).sum(), generator.grid.points[generator.node[region]]
    chosen = np.vstack([random.choice(points, _POINTS, p=weights), random.choice(points, _POINTS)])
    for index, axis in generator.grid.axes.items():
        if isinstance(axis, Cells):
            mean = np.clip(state[region] @ points[:, index] / state[region].sum(), *axis.nodes[[0, -1]])
            width = np.interp(mean, axis.nodes, np.diff(axis.edges))
            # A variable that has come to rest is spread over some points only by the interpolation.
            if abs(state[region] @ (points[:, index] - mean) ** 2) < 1e-3 * width**2 * state[region].sum():
                chosen[:, index] = mean
    return chosen


def _combinations(generator: Generator, points: Reals, random: np.random.Generator) -> Iterator[NDArray[Any]]:
    """−iH − ½ Σ L†L, plus random multiples of each L and of their products, all mixed over the points.

    If H has entries that this would lose to rounding, a second one has those alone, with all else among the multiples.
    """
    equation, dim = generator.equation, generator.equation.model.dim

    def gaussians() -> Any:
        return random.standard_normal((len(points), 2)) @ [1, 1j]

    def mixed(parts: Parts, weights: Any) -> Any:
        values = weights @ finite(equation.field([factor for factor, _ in parts])(0, points))
        total = sum((x * m for x, (_, m) in zip(values, parts, strict=True)), sparse.csr_array((dim, dim))).toarray()
        return total - np.eye(dim) * total[0, 0]

    def scaled(matrix: Any) -> Any:
        return matrix * np.exp(2j * np.pi * random.random()) / (np.linalg.norm(matrix, 1) or 1)

    shares = gaussians() + 1
    hamiltonian = mixed(equation.hamiltonian, shares / shares.sum())
    total, first, second = -1j * hamiltonian, np.zeros((dim, dim)), np.zeros((dim, dim))
    for parts in equation.collapses:
        total -= mixed(adjoint_times(parts), shares / shares.sum()) / 2
    for parts in (*equation.collapses, *equation.gates):
        first, second = (x + scaled(mixed(parts, gaussians())) for x in (first, second))
    jumps, norm = (first + first @ second / 4) / 4, np.linalg.norm(total, 1)
    yield total + norm * jumps
    if (slow := hamiltonian * (abs(hamiltonian) < _SLOW * norm)).any():
        yield -1j * slow + np.linalg.norm(slow, 1) * (jumps + scaled(total + 1j * slow))


def _frequencies(generator: Generator, matrix: NDArray[Any], state: Reals) -> list[float]:
    """The frequencies at which something could oscillate about a state, with the likeliest first."""
    space = generator.equation.space
    budget().spend(20 * CALL + 400 * OPERATION * space.dim**3, _WHAT)
    values, vectors = linalg.eig(matrix, left=True, right=False)

    def between(weights: Reals) -> Any:
        rho = space.unpack @ np.bincount(generator.element, weights, space.dim**2)
        return abs(vectors.conj().T @ rho.reshape(space.dim, space.dim) @ vectors)

    # The left eigenvectors of a subspace that ends up empty have no overlap with the steady state.
    is_filled, norm, gaps = between(state).diagonal() > 1e-14, np.linalg.norm(matrix, 1), values[:, None] - values
    is_pair = (abs(gaps.real) < np.minimum(_ROUNDING * norm, gaps.imag / 30)) & (gaps.imag > _SLOW * norm / 10)
    is_pair &= is_filled & is_filled[:, None]
    return list(gaps.imag[is_pair][np.argsort(-between(generator.start[0])[is_pair])])


def _frequencies_of_lattice(generator: Generator, steady: Steady) -> list[float]:
    """The two subspaces may differ from point to point, as when a variable records the flips of a spin.

    The generator's own eigenvalues show that, if it is small, and has no rate that their rounding could hide.
    """
    axes = generator.grid.axes.values()
    is_lattice = any(len(axis.nodes) > 1 for axis in axes) and not any(isinstance(axis, Cells) for axis in axes)
    if not is_lattice or generator.size > _LARGEST_DENSE or generator.weakest_rate() < 1e-9 * steady.fastest:
        return []
    budget().spend(100 * OPERATION * generator.size**3, _WHAT)
    values = np.linalg.eigvals(generator.by_power[()].toarray())
    return list(values.imag[(values.real > -_ROUNDING * steady.fastest) & (values.imag > 1e-9 * steady.fastest)])


def _is_excited(generator: Generator, steady: Steady, frequency: float) -> bool:
    if frequency < 100 * _SLOW * steady.fastest:
        return steady.has_slow_tail
    # Each solve keeps what lies within the width of the frequency, and damps all else.
    width, part = 1e-4 * frequency, (generator.start[0] - steady.limit.state).astype(complex)
    factors = Factors(generator.by_power[()], width + 1j * frequency, steady.plan)
    for _ in range(10):
        part = width * factors.solve(part)
    return bool(abs(part).sum() > 1e-9)


def lasting_frequency(generator: Generator, steady: Steady) -> float | None:
    """A frequency at which the start keeps oscillating about the steady state, which is then only a time average."""
    state, random, tried = steady.limit.state, np.random.default_rng(0), list[float]()
    if generator.trace.all() or abs(generator.start[0] - state).sum() < 1e-12:
        return None
    for frequency in _frequencies_of_lattice(generator, steady):
        if _is_excited(generator, steady, frequency):
            return frequency
    for region in _regions(generator, steady.is_recurrent):
        if abs(state[region]).sum() < 1e-14:
            continue
        budget().spend(100 * CALL, _WHAT)
        here = state * np.isin(generator.node, generator.node[region])
        for matrix in _combinations(generator, _visited(generator, state, region, random), random):
            for frequency in _frequencies(generator, matrix, here):
                if not np.isclose(frequency, tried, 1e-5, 0).any() and _is_excited(generator, steady, frequency):
                    return frequency
                tried.append(frequency)
    return None
