"""Sums that stand for averages over a random number."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._checks import Reals

#: Up to so many points, one Gauss rule beats several short ones.
_LONGEST_GAUSS = 24
_POINTS_PER_PANEL = 4
#: A uniform number, read by a function that is singular at 0 or 1, as -log(u) is. It is summed as the cumulative
#: distribution of a normal number, which crowds the points towards both ends.
SINGULAR = "singular uniform"


#: Of each law of a draw: the value below which a given share of the draws lies.
QUANTILES: dict[str, Callable[[Reals], Reals]] = {
    "uniform": lambda share: share,
    "normal": special.ndtri,
    "exponential": lambda share: -np.log1p(-share),
}


def density(law: str, x: Reals) -> Reals:
    """The probability density, within the law's support."""
    return np.exp({"uniform": 0 * x, "normal": -(x**2 + math.log(2 * math.pi)) / 2, "exponential": -x}[law])


def support(law: str, size: int = 1) -> tuple[float, float]:
    """The range of a draw, less tails of under 10⁻¹⁶. It grows with a rule's size, so that two rules show the tails."""
    folds = 36 + 2 * math.log2(size)
    return {"normal": (-((2 * folds) ** 0.5), (2 * folds) ** 0.5), "exponential": (0.0, folds)}.get(law, (0.0, 1.0))


def panels(law: str, size: int, cuts: ArrayLike = ()) -> Reals:
    """The edges of a composite rule. Its panels are equally likely under a wider law, so the tails get their share."""
    low, high = support(law, size)
    even = np.linspace(0, 1, max(size, _LONGEST_GAUSS) // _POINTS_PER_PANEL + 1)
    if law == SINGULAR:
        even = np.minimum(special.ndtr(panels("normal", size)), 1 - 2.0**-52)
    if law == "normal":
        even = 4 * special.ndtri(special.ndtr(low / 4) + even * special.erf(high / 4 / 2**0.5))
    if law == "exponential":
        even = -10 * np.log1p(even * np.expm1(-high / 10))
    return np.unique(np.clip(np.append(even, cuts), even[0], even[-1]))


def on_panels(law: str, starts: Reals, ends: Reals) -> tuple[Reals, Reals]:
    """Points and weights that are not normalised, as [panel, point]."""
    if law == SINGULAR:
        points, weights = on_panels("normal", special.ndtri(starts), special.ndtri(ends))
        return special.ndtr(points), weights
    offsets, shares = special.roots_sh_legendre(_POINTS_PER_PANEL)
    points = starts[:, None] + np.outer(ends - starts, offsets)
    return points, np.outer(ends - starts, shares) * density(law, points)


def gauss_rule(law: str, size: int) -> tuple[Reals, Reals]:
    """Points and weights."""
    roots = {"uniform": special.roots_sh_legendre, "exponential": special.roots_laguerre}
    points, weights = roots.get(law, special.roots_hermitenorm)(size)
    return np.minimum(special.ndtr(points), 1 - 2.0**-52) if law == SINGULAR else points, weights / weights.sum()


def rule(law: str, size: int, cuts: ArrayLike = ()) -> tuple[Reals, Reals]:
    """Points and weights: about `size`, and more if there are `cuts`, at which the function need not be smooth."""
    if size <= _LONGEST_GAUSS and not np.size(cuts):
        return gauss_rule(law, size)
    edges = panels(law, size, cuts)
    points, weights = on_panels(law, edges[:-1], edges[1:])
    return points.ravel(), weights.ravel() / weights.sum()


def joint(rules: Sequence[tuple[Reals, Reals]]) -> tuple[Reals, Reals]:
    """The product rule for independent numbers, as [point, number]. A rule may itself have several columns."""
    points, weights = np.empty((1, 0)), np.ones(1)
    for values, shares in rules:
        columns = values.reshape(len(shares), -1)
        points = np.hstack([np.repeat(points, len(shares), axis=0), np.tile(columns, (len(weights), 1))])
        weights = np.outer(weights, shares).ravel()
    return points, weights
