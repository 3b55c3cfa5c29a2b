"""Expressions as functions of many points, and the places where they change abruptly."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Reals
from .limits import CALL, budget, out_of_reach

#: What `inputs_read` calls t.
TIME = -1
#: A variation below this share of an expression's size needs no samples of its own. That is along t, and along any
#: other variable, where the refinement of the cells finds the rest.
_SLIGHT = (1e-10, 1e-5)
#: Along t, and along any other variable, where each needs a cell.
_MOST_PIECES = (1_000_000, 5000)


def product(*factors: _core.Expr | complex) -> _core.Expr:
    expressions = (factor if isinstance(factor, _core.Expr) else _core.Expr(factor) for factor in factors)
    return reduce(lambda left, right: _core.apply("*", [left, right]), expressions)


def reads(expressions: Sequence[_core.Expr]) -> set[int]:
    return set(_core.inputs_read(expressions, False))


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


def _step_between(value: Callable[[float], Reals], low: float, high: float) -> float:
    """The first number whose value is nearer to that at `high`."""
    below, above = value(low), value(high)
    return bisected(lambda x: abs(value(x) - above).max() < abs(value(x) - below).max(), low, high)[1]


def _march(
    is_resolved: Callable[[float, float], bool], low: float, high: float, most: int
) -> tuple[list[float], list[Reals]]:
    """The ends of the longest resolved pieces, and the tiny intervals that no piece can cross."""
    cuts, gaps, length = [low], [], high - low
    while (start := cuts[-1]) < high:
        budget().spend(3 * CALL, "looking for steps and pulses in the model's functions")
        if len(cuts) > most:
            raise out_of_reach(f"an expression changes more than {most:,} times between {low:g} and {high:g}")
        tiny = max(1e-20 * (high - low), 1e-13 * abs(start))
        while start + length < high and is_resolved(start, min(start + 2 * length, high)):
            length *= 2
        while length > tiny and not is_resolved(start, min(start + length, high)):
            length /= 2
        good, bad = min(start + length * (length > tiny), high), min(start + 2 * max(length, tiny), high)
        while good < bad and not is_resolved(good, bad):
            if bad - good <= max(tiny, 1e-13 * abs(good)):
                gaps.append(np.array([good, bad]))
                break
            middle = good + (bad - good) / 2
            good, bad = (middle, bad) if is_resolved(good, middle) else (good, middle)
        cuts.append(bad)
        length = max(length, tiny)
    return cuts, gaps


def pieces_along(field: Field, time: float, point: Reals, variable: int, low: float, high: float) -> Pieces:
    """On the line through a point on which one variable, or TIME, goes from low to high.

    Interval bounds find a pulse or a step however narrow it is, where samples would pass over it.
    """
    if variable not in field.reads or not low < high:
        return Pieces(np.array([low, high]), [], [], [])

    def at(x: float) -> Reals:
        place = np.array([time, *point])
        place[variable + 1] = x
        return place

    def value(x: float) -> Reals:
        return np.nan_to_num(field.function(at(x)[0], at(x)[1:]), posinf=0, neginf=0)

    def is_resolved(start: float, end: float) -> bool:
        return not (field.function.unresolved(at(start), at(end)) > slight).any()

    def slight_among(places: Sequence[float]) -> Reals:
        return np.asarray(_SLIGHT[variable != TIME] * np.max([abs(value(x)) for x in places], axis=0))

    slight = slight_among(list(np.linspace(low, high, 38)))
    cuts, gaps = _march(is_resolved, low, high, _MOST_PIECES[variable != TIME])
    # If the samples have missed all of an expression, a second pass knows its size from the first.
    if len(cuts) >= 20 and ((larger := slight_among(cuts[:: 1 + len(cuts) // 100])) > 10 * slight).any():
        slight = np.maximum(slight, larger)
        cuts, gaps = _march(is_resolved, low, high, _MOST_PIECES[variable != TIME])
    steps, spikes = [], []
    for good, bad in gaps:
        left, right = max(low, 2 * good - bad), min(high, 2 * bad - good)
        below, above = value(left), value(right)
        if (abs(above - below) > np.maximum(slight, 1e-9 * abs(above))).any():
            steps.append(_step_between(value, left, right))
            cuts[cuts.index(bad)] = steps[-1]
        elif (abs(value(spike := 0.0 if left <= 0 <= right else float(f"{good:.11g}")) - below) > slight).any():
            spikes.append(spike)
    near = 1e-9 * (high - low)
    inner = [bad for _, bad in gaps if low + 1e3 * near < bad < high - 1e3 * near]
    poles = [x for x in inner if (abs(value(x + near)) > 900 * abs(value(x + 1e3 * near))).any()]
    return Pieces(np.unique([*cuts, high]), sorted(set(steps)), spikes, poles)
