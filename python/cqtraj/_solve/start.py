"""The initial state as a weighted sum over points."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Reals, choice
from .._errors import InputError
from .._model.model import Model
from .._model.state import Choice, Distribution, Normal, Samples, State, Uniform
from .functions import Field, reads
from .limits import require_memory
from .liouville import BYTES_PER_ENTRY, Liouville, Sparse
from .quadrature import joint, rule
from .transfer import Indices


class Start(NamedTuple):
    points: Reals
    weights: Reals
    sources: Indices  #: the row of `states` for each point
    states: Sparse  #: [row, element]


def distributions_of(model: Model, initial: State) -> list[float | Distribution]:
    given = {choice(name, model.names, "initial", "variable"): value for name, value in initial.classical.items()}
    return [given[name] for name in model.names]


def starting_at(model: Model, initial: State, values: Mapping[int, float]) -> State:
    """The initial state with other values for some variables, by index."""
    given = enumerate(distributions_of(model, initial))
    return initial._replace(classical={model.names[index]: values.get(index, item) for index, item in given})


def single_values(model: Model, initial: State) -> dict[int, float]:
    """The variables that start at one value, by index."""
    starts = enumerate(map(values_of, distributions_of(model, initial)))
    return {index: float(values[0]) for index, values in starts if values is not None and np.ptp(values) == 0}


def values_of(distribution: float | Distribution) -> Reals | None:
    """The values that a distribution can take, or None if it has a density."""
    if isinstance(distribution, Normal):
        return None if distribution.std else np.array([distribution.mean])
    if isinstance(distribution, Uniform):
        return None if distribution.high > distribution.low else np.array([distribution.low])
    if isinstance(distribution, Choice):
        return np.asarray(distribution.values[distribution.weights > 0])
    return distribution.values if isinstance(distribution, Samples) else np.array([distribution])


def amplitudes_of(model: Model, initial: State) -> list[_core.Expr]:
    """The real and imaginary parts of a ket that depends on z."""
    amplitudes = [] if initial._compiled else initial._amplitudes(model._scope)
    return [_core.apply(part, [amplitude]) for amplitude in amplitudes for part in ("real", "imag")]


def _classical(
    given: Sequence[float | Distribution], sizes: Sequence[int], cuts: Mapping[int, Reals]
) -> tuple[Reals, Reals]:
    order = [index for index, distribution in enumerate(given) if isinstance(distribution, Samples)]
    rules = []
    if order:
        rows, counts = np.unique(np.array([values_of(given[index]) for index in order]).T, axis=0, return_counts=True)
        rules.append((rows, counts / counts.sum()))
    for index, distribution in enumerate(given):
        if isinstance(distribution, Samples):
            continue
        order.append(index)
        if (values := values_of(distribution)) is not None:
            weights = distribution.weights[distribution.weights > 0] if isinstance(distribution, Choice) else np.ones(1)
            rules.append((values, weights / weights.sum()))
            continue
        if isinstance(distribution, Normal):
            law, origin, unit = "normal", distribution.mean, distribution.std
        else:
            assert isinstance(distribution, Uniform)
            law, origin, unit = "uniform", distribution.low, distribution.high - distribution.low
        points, weights = rule(law, sizes[index], (cuts.get(index, np.empty(0)) - origin) / unit)
        rules.append((origin + unit * points, weights))
    require_memory(16.0 * len(given) * math.prod(len(weights) for _, weights in rules), "the initial distribution")
    points, weights = joint(rules)
    return points[:, np.argsort(order).astype(int)], weights


def start_of(
    model: Model, initial: State, space: Liouville, time: float, cuts: Mapping[int, Reals], size: int
) -> Start:
    """`cuts` has the places on each axis where a function on the grid is not smooth. `size` counts a rule's points."""
    amplitudes, dim = amplitudes_of(model, initial), model.dim
    # Five points give every moment of a counter that is ever needed.
    sizes = [size if index in {*cuts, *reads(amplitudes)} else 5 for index in range(len(model.names))]
    points, weights = _classical(distributions_of(model, initial), sizes, cuts)
    if amplitudes:
        require_memory(BYTES_PER_ENTRY * float(len(points)) * dim**2, "the initial state")
        kets = Field(amplitudes, len(model.names))(time, points).copy().view(complex)
        kets /= np.linalg.norm(kets, axis=1, keepdims=True)
        if not np.isfinite(kets).all():
            raise InputError("the initial ket is zero or not finite for some of the starting values of z")
        sources, entries = np.arange(len(points)), (kets[:, :, None] * kets[:, None, :].conj()).reshape(-1, dim**2)
    else:
        quantum, rho = initial._quantum_in(model._scope), sparse.csr_array((dim, dim), dtype=complex)
        for index, ket in enumerate(quantum.kets):
            levels, values = zip(*ket, strict=True)
            column = sparse.csr_array((values, (levels, [0] * len(ket))), (dim, 1))
            rho += quantum.weight(index) * (column @ column.conj().T)
        sources, entries = np.zeros(len(points), dtype=int), rho.reshape((1, dim**2))
    return Start(points, weights, sources, space.real(sparse.csr_array(entries) @ space.pack))
