"""Finds the variables that need no grid, because they stay at rest or follow from a conserved total."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .. import _core
from .._checks import Reals
from .._model.model import Model
from .functions import Field, product, reads

#: The number of random points at which an identity is tested.
_POINTS = 24


def _movements(model: Model) -> list[list[_core.Expr]]:
    """Each way in which z can move, as a vector: the drift, the gain of each monitor, and each jump."""
    core, count = model._compiled, len(model.names)
    changes = [jump.change(count) for jump in (*core.jumps, *(j for trigger in core.triggers for j in trigger.jumps))]
    return [
        core.velocity,
        *(monitor.gain(count) for monitor in core.monitors),
        *([change.get(index, _core.Expr(0)) for index in range(count)] for change in changes),
    ]


def _sampled(model: Model, replaced: Mapping[int, _core.Expr]) -> Reals:
    """The movements at random points, as [sample, variable].

    Each function in them counts as an independent number. What remains is rational, and so vanishes at random points
    only if it does everywhere: no narrow pulse can hide between them.
    """
    entries = _core.substituted([entry for movement in _movements(model) for entry in movement], replaced)
    entries, count = _core.as_rational(entries, 1 + max([len(model.names), *reads(entries)]))
    random = np.random.default_rng(0)
    # Sizes vary widely, so that every term is the largest at some point, whatever the units.
    points = 10 ** (random.uniform(-1, 1, (_POINTS, count)) * np.linspace(1, 20, _POINTS)[:, None])
    return Field(entries, count)(0, points).reshape(-1, len(model.names))


def _at_rest(model: Model, starts: Mapping[int, float]) -> dict[int, _core.Expr]:
    """The largest set of variables of which none moves while all have their starting values."""
    resting = {index: _core.Expr(value) for index, value in starts.items()}
    while resting:
        is_moved = np.count_nonzero(_sampled(model, resting), axis=0) > 0
        if not is_moved[list(resting)].any():
            break
        resting = {index: value for index, value in resting.items() if not is_moved[index]}
    return resting


def _affine(terms: Sequence[tuple[int, float]], offset: float, is_on_lattice: bool) -> _core.Expr:
    total = _core.Expr(offset)
    for index, factor in terms:
        total = _core.apply("+", [total, product(factor, _core.Expr.variable(index))])
    if not is_on_lattice or all(float(number).is_integer() for number in (offset, *dict(terms).values())):
        return total
    # An amount that is used up has to be exactly zero, or the rate that it sets would turn negative.
    return product(total, _core.apply(">", [_core.apply("abs", [total]), _core.Expr(1e-11 * abs(offset))]))


def eliminated(model: Model, starts: Mapping[int, float], needed: Collection[int]) -> dict[int, _core.Expr]:
    """Each variable that needs no grid, as a constant or as a function of the others.

    `starts` has the variables that start at one value. Those that are `needed` never become functions.
    """
    found = _at_rest(model, starts)
    if len(starts) - len(found) < 2:
        return found
    core, samples = model._compiled, _sampled(model, found)
    flows = np.count_nonzero(samples.reshape(_POINTS, -1, len(model.names))[:, : 1 + len(core.monitors)], (0, 1)) > 0
    watched = reads([trigger.when for trigger in core.triggers])
    # The earlier variables stay: a wall has to lie at a level of one variable, and a lattice is cheaper than cells.
    order = sorted(starts.keys() - found.keys(), key=lambda i: (i not in needed, i not in watched, flows[i], i))
    samples = samples[np.isfinite(samples).all(axis=1) & samples[:, order].any(axis=1)]
    samples /= abs(samples[:, order]).max(axis=1, keepdims=True)
    kept: list[int] = []
    for index in order:
        units = abs(samples[:, kept]).max(axis=0, initial=1e-300)
        factors = np.linalg.lstsq(samples[:, kept] / units, samples[:, index], rcond=None)[0]
        factors = np.where(abs(factors) > 1e-10 * abs(samples[:, index]).max(initial=0), factors / units, 0)
        # Stoichiometric numbers come out exact once the rounding of the fit is removed.
        factors = np.array([short if abs((short := float(f"{x:.9g}")) - x) < 1e-13 * abs(x) else x for x in factors])
        is_met = abs(samples[:, kept] @ factors - samples[:, index]) <= 1e-13 * (abs(samples[:, kept]) @ abs(factors))
        if index in needed or not factors.any() or not is_met.all():
            kept.append(index)
            continue
        terms = [(other, float(factor)) for other, factor in zip(kept, factors, strict=True) if factor]
        offset = starts[index] - sum(factor * starts[other] for other, factor in terms)
        found[index] = _affine(terms, offset, not flows[index])
    return found
