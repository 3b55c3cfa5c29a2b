"""Expressions as functions of many points, and the places where they change abruptly."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _core
from .._checks import Reals
from .limits import CALL, budget, out_of_reach

#: What `inputs_read` calls t.
TIME = -1
#: A variation below this share of an expression's size needs no samples of its own: along t, and along a variable,
#: where the refinement of the cells finds the rest.
_NEGLIGIBLE_SHARE = (1e-10, 1e-5)
#: The most smooth pieces along t, and along a variable, where each piece needs a cell.
_MOST_PIECES = (1_000_000, 5000)


def product(*factors: _core.Expr | complex) -> _core.Expr:
    expressions = (factor if isinstance(factor, _core.Expr) else _core.Expr(factor) for factor in factors)
    return reduce(lambda left, right: _core.apply("*", [left, right]), expressions)


def reads(expressions: Sequence[_core.Expr]) -> set[int]:
    return set(_core.inputs_read(expressions, False))


def with_column(points: Reals, index: int, values: ArrayLike) -> Reals:
    """The points once for each of the values, which the variable with this index takes."""
    copies = np.tile(points, (np.size(values), 1))
    copies[:, index] = np.repeat(values, len(points))
    return copies


def finite(values: Reals) -> Reals:
    """With zero in place of NaN and of the infinities."""
    return np.where(np.isfinite(values), values, 0)


def summing(places: Any, count: int, weights: Any = 1.0) -> Any:
    """The sparse matrix M for which `values @ M` adds up the weighted values at each of `count` places."""
    return sparse.csr_array((weights * np.ones(len(places)), (np.arange(len(places)), places)), (len(places), count))


class Field:
    """The real parts of some expressions, as [point, expression]. Some variables may be `replaced` in them."""

    def __init__(
        self, expressions: Sequence[_core.Expr], variables: int, replaced: Mapping[int, _core.Expr] | None = None
    ) -> None:
        expressions = _core.substituted(expressions, replaced) if replaced else expressions
        self.function = _core.Function(expressions, variables)
        self.reads = reads(expressions)

    def __call__(self, time: float, points: Reals) -> Reals:
        if self.reads <= {TIME} and len(points) > 1:
            values = self.function(time, points[0])
            return np.broadcast_to(values, (len(points), len(values)))
        return self.function.along(np.full(len(points), time), points)


class Pieces(NamedTuple):
    cuts: Reals  #: a few samples between two of these show all that the expressions do there
    steps: list[float]  #: those cuts at which a value jumps, each as the first number on its upper side
    spikes: list[float]  #: where a value differs at one point alone, as that of x == 1 does
    poles: list[float]  #: where a value grows too quickly to be integrated, as that of 1/x does


def bisected(is_beyond: Callable[[float], bool], inside: float, beyond: float) -> tuple[float, float]:
    """The two neighbouring numbers between which a test turns true."""
    # Halving would take a thousand rounds to reach zero, where many steps are.
    likely = [0.0, -5e-324, 5e-324]
    while likely or inside != inside + (beyond - inside) / 2 != beyond:
        middle = likely.pop() if likely else inside + (beyond - inside) / 2
        if min(inside, beyond) < middle < max(inside, beyond):
            inside, beyond = (inside, middle) if is_beyond(middle) else (middle, beyond)
    return inside, beyond


def pieces_along(field: Field, time: float, point: Reals, variable: int, low: float, high: float) -> Pieces:
    """The smooth pieces of the line through a point on which one variable, or TIME, goes from low to high.

    The core's interval bounds find a pulse or a step however narrow it is, where samples would pass over it.
    """
    if variable not in field.reads or not low < high:
        return Pieces(np.array([low, high]), [], [], [])
    origin, most = np.array([[time, *point]]), _MOST_PIECES[variable != TIME]

    def values(xs: ArrayLike) -> Reals:
        inputs = with_column(origin, variable + 1, xs)
        return finite(field.function.along(inputs[:, 0], inputs[:, 1:]))

    # The first samples may miss all of a pulse. A second pass then knows its size from the cuts of the first.
    cuts, tolerance = np.linspace(low, high, 38), 0 * values(low)[0]
    for is_first in (True, False):
        negligible = _NEGLIGIBLE_SHARE[variable != TIME] * abs(values(cuts[:: 1 + len(cuts) // 100])).max(axis=0)
        if is_first or (len(cuts) >= 20 and (negligible > 10 * tolerance).any()):
            tolerance = np.maximum(tolerance, negligible)
            if not (found := field.function.pieces(origin[0], variable + 1, low, high, tolerance, 2 * most)):
                raise out_of_reach(f"an expression changes more than {most:,} times between {low:g} and {high:g}")
            # A cell or a step in time takes enough samples for two pieces.
            cuts, edges = np.setdiff1d(found[0][::2], [end for _, end in found[1]]), found[1]
            budget().spend(CALL * (len(cuts) + 20 * len(edges)), "looking for steps and pulses")
    steps, spikes, poles, others, near = [], [], [], [], 1e-9 * (high - low)
    for start, end in edges:
        margin = max(end - start, 1e-13 * abs(end))
        left, right = max(low, start - margin), min(high, end + margin)
        # A test of equality compares with zero, or with a short decimal.
        spike = 0.0 if left <= 0 <= right else float(f"{start:.11g}")
        below, above, at_spike, close, further = values([left, right, spike, end + near, end + 1e3 * near])
        if (abs(above - below) > np.maximum(tolerance, 1e-9 * abs(above))).any():
            steps.append(bisected(partial(_is_nearer, values, above, below), left, right)[1])
        else:
            others.append(end)
            spikes += [spike] * bool((abs(at_spike - below) > tolerance).any())
        if low + 1e3 * near < end < high - 1e3 * near and (abs(close) > 900 * abs(further)).any():
            poles.append(end)
    return Pieces(np.unique([low, *cuts, *steps, *others, high]), sorted(set(steps)), spikes, poles)


def _is_nearer(values: Callable[[float], Reals], one: Reals, other: Reals, x: float) -> bool:
    return bool(abs((found := values(x)) - one).max() < abs(found - other).max())
