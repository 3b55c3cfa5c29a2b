"""The entropy and the purity of a hybrid state, corrected for the few trajectories in each bin."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._checks import Complexes, Reals, as_instance, choice
from .._errors import AccuracyWarning, InputError
from .._results.outputs.hybrid_state import HybridStateOutput, unpacked
from .._results.result import Result

#: The share of the weight, and the correction in nats, beyond which an estimate is not to be trusted.
_MOST_UNKNOWN = 0.02
#: Leaving out a share p of the weight changes an entropy by about −p ln p, which is 0.02 nats at this share.
_MOST_OUTSIDE_FOR_ENTROPY = 0.0035


def _state(result: Result, name: str) -> HybridStateOutput:
    states = as_instance(result, Result, "result")._each(HybridStateOutput, lambda output: output)
    if name not in states and name in result.density:
        raise InputError(f"{name!r} is a Density, but this needs densities={{{name!r}: HybridState(bins)}}")
    return states[choice(name, states, "name", "HybridState")]


def _counts(state: HybridStateOutput, matrices: Complexes) -> Reals:
    """Each trajectory adds a matrix of trace 1."""
    return np.asarray(np.rint(state.count * np.trace(matrices, axis1=-2, axis2=-1).real))


def _warn_where(state: HybridStateOutput, what: str, amounts: Reals, words: str, limit: float = _MOST_UNKNOWN) -> None:
    if amounts.max() > limit:
        where = f"the {what} of {state.name!r} is not reliable at t = {state.job.times[amounts.argmax()]:g}"
        warnings.warn(f"{where}: {words.format(amounts.max())}", AccuracyWarning, stacklevel=4)


def _check_coverage(state: HybridStateOutput, what: str, counts: Reals, most_outside: float) -> NDArray[np.bool_]:
    """Warns of the weight that the bins miss, and returns the times at which they hold enough for an estimate."""
    # By Good and Turing, the share of trajectories that are alone in a bin is also the weight of the empty bins.
    lone = (counts[:, :-1] == 1).sum(axis=1) / state.count
    _warn_where(
        state, what, lone, "{:.0%} of the trajectories are alone in their bins; use more of them, or wider bins"
    )
    outside = counts[:, -1] / state.count
    is_covered = outside <= _MOST_UNKNOWN
    missing = f", and the {what} is NaN wherever that share exceeds {_MOST_UNKNOWN * 100:g}%" * (not is_covered.all())
    words = "{:.1%} of the trajectories are outside the bins" + missing + "; widen their range"
    _warn_where(state, what, outside, words, most_outside)
    return is_covered


def _von_neumann(matrices: Complexes) -> Reals:
    values = np.linalg.eigvalsh(matrices).clip(0)
    return np.asarray(special.entr(values / np.maximum(values.sum(axis=-1, keepdims=True), 1e-300)).sum(axis=-1))


def entropy(result: Result, name: str) -> Reals:
    """−∫ Tr ρ ln ρ dz of a HybridState over time, in nats (arXiv:2504.10587).

    ρ is taken as uniform within each bin. The result is the differential entropy of the binned variables, plus the mean
    von Neumann entropy of the quantum state in a bin. Few trajectories in a bin bias both terms. The first term gets
    Grassberger's correction, and the second is extrapolated from the even and the odd trajectories. There is an
    AccuracyWarning if the bins hold too few trajectories for that, or if enough lie outside the bins to change the
    entropy by 0.02. At a time when over 2% lie outside, the entropy is unknown, and is NaN.

    Example:
        >>> start, state = cq.State([1], {"x": cq.Uniform(0, 2)}), cq.HybridState({"x": np.linspace(0, 2, 9)})
        >>> result = cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=1e4, densities={"ρ": state}, seed=1)
        >>> cq.entropy(result, "ρ").round(2)  # ln 2
        array([0.69])
    """
    state = _state(result, name)
    sizes = np.prod(np.meshgrid(*map(np.diff, state.edges.values()), indexing="ij"), axis=0).ravel()
    if not np.isfinite(sizes).all():
        raise InputError(f"the hybrid state {name!r} has a bin of infinite width, whose entropy is infinite")
    every = _counts(state, state.matrices)
    is_covered = _check_coverage(state, "entropy", every, _MOST_OUTSIDE_FOR_ENTROPY)
    counts = np.maximum(every[:, :-1], 1)
    logarithms = special.digamma(counts) + (-1) ** counts / 2 * (
        special.digamma((counts + 1) / 2) - special.digamma(counts / 2)
    )
    plain, halves = _von_neumann(state.matrices[:, :-1]), unpacked(state.sums[:, :-1, :2])
    # The bias of n trajectories goes as 1/n, so the halves together fall short by twice what the whole does.
    correction = plain - (_counts(state, halves) * _von_neumann(halves)).sum(axis=-1) / counts
    weights = every[:, :-1] / np.maximum(every[:, :-1].sum(axis=1, keepdims=True), 1)
    few = (
        "its bins hold too few trajectories for so mixed a state, and the correction is uncertain by {:.2g}; "
        "use more, or wider bins"
    )
    _warn_where(state, "entropy", (weights * correction).sum(axis=1) / 3, few)
    inside = np.log(np.maximum(every[:, :-1].sum(axis=1, keepdims=True), 1))
    total = (weights * (np.log(sizes) + inside - logarithms + plain + correction)).sum(axis=1)
    return np.where(is_covered, total, np.nan)


def purity(result: Result, name: str) -> Reals:
    """∫ Tr ρ² / Tr ρ dz of a HybridState over time. It is 1 if all trajectories in a bin have the same ψ.

    It is the mean of |⟨ψ|ψ′⟩|² over different trajectories in one bin, which has no bias. A bin with only one
    trajectory gives no estimate, and there is an AccuracyWarning if there are many such bins. At a time when over 2% of
    the trajectories lie outside the bins, the purity is NaN, also with a warning.

    Example:
        >>> start, state = cq.State(np.eye(2), {"x": 0}), cq.HybridState({"x": [-1, 1]})
        >>> model = cq.Model(variables=["x"], dim=2)
        >>> result = cq.simulate(model, start, [0], ntraj=1e4, densities={"ρ": state}, seed=1)
        >>> cq.purity(result, "ρ").round(2)
        array([0.5])
    """
    state = _state(result, name)
    every = _counts(state, state.matrices)
    is_covered = _check_coverage(state, "purity", every, _MOST_UNKNOWN)
    counts = np.where(every[:, :-1] > 1, every[:, :-1], 0)
    overlaps = (abs(state.count * state.matrices[:, :-1]) ** 2).sum(axis=(-1, -2)) - counts
    with np.errstate(invalid="ignore"):
        total = np.where(counts > 0, overlaps / (counts - 1), 0).sum(axis=1) / counts.sum(axis=1)
    return np.where(is_covered, total, np.nan)
