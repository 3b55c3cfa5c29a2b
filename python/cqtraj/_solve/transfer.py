"""Weight on its way from some sources to some points, and what the triggers do to it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .equation import Equation, Trigger
from .kick import Kick
from .limits import require_memory
from .liouville import Sparse
from .quadrature import joint, on_panels, panels, rule

Indices: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]

#: One jump may cross a box between two mirrors so many times.
_MOST_FIRINGS = 100


@dataclass(frozen=True)
class Transfer:
    """Weights that have moved from `sources` to `points`. A counter's column of `points` holds what it has gained."""

    sources: Indices
    points: Reals
    weights: Reals
    armed: Flags  #: [entry, trigger]: whether its condition was false at the point before
    action: Sparse  #: on ρ
    stopped: bool = False

    def take(self, rows: Any) -> Transfer:
        arrays = {name: getattr(self, name)[rows] for name in ("sources", "points", "weights", "armed")}
        return replace(self, **arrays)


class Mover:
    """Applies jumps and triggers. `draws` counts the points of a draw's rule, and the weight visits `typical`."""

    def __init__(self, equation: Equation, draws: float, time: float, typical: Reals) -> None:
        self._equation = equation
        self._rules, self._panels = {}, {}
        watched = {index for trigger in equation.triggers for index in trigger.when.reads}
        for kick in equation.all_kicks:
            # With several draws each gets fewer points, but more than on the grid before.
            size, steps = math.ceil(draws ** (2 / (1 + len(kick.laws)))) + 1, kick.steps(time, typical)
            laws = kick.rules(time, typical, steps)
            rules = [rule(law, size, cuts) for law, cuts in zip(laws, steps, strict=True)]
            require_memory(16.0 * len(rules) * math.prod(len(shares) for _, shares in rules), "summing over the draws")
            self._rules[kick] = joint(rules)
            if len(kick.laws) == 1 and (kick.has_moving_step or watched.intersection(kick.moved)):
                self._panels[kick] = laws[0], panels(laws[0], size, steps[0])

    def conditions(self, points: Reals) -> Flags:
        values = [trigger.when(0, points)[:, 0] > 0 for trigger in self._equation.triggers]
        return np.array(values, dtype=bool).reshape(len(values), len(points)).T

    def at_rest(self, sources: Indices, points: Reals) -> Transfer:
        return Transfer(sources, points, np.ones(len(points)), ~self.conditions(points), self._equation.space.identity)

    def kicked(self, transfer: Transfer, kick: Kick, time: float) -> Transfer:
        (draws, shares), count = self._rules[kick], len(transfer.sources)
        require_memory(64.0 * count * len(shares) * (2 + self._equation.variables), "summing over the draws")
        if kick in self._panels:
            rows, draws, shares = self._cut_at_steps(transfer.points, kick, time)
        else:
            rows, places = np.divmod(np.arange(count * len(shares)), len(shares))
            draws, shares = draws[places], shares[places]
        each = transfer.take(rows)
        return replace(each, points=kick(time, each.points, draws), weights=each.weights * shares)

    def _cut_at_steps(self, points: Reals, kick: Kick, time: float) -> tuple[Indices, Reals, Reals]:
        """A rule for each point, with a cut where the draw just sets off a trigger, or makes the landing point jump."""

        def outcome(rows: Indices, draws: Reals) -> Reals:
            after = kick(time, points[rows], draws[:, None])
            # A trigger outweighs any distance.
            return np.hstack([1e100 * self.conditions(after), after * kick.has_moving_step])

        law, edges = self._panels[kick]
        rows = np.repeat(np.arange(len(points)), len(edges) - 1)
        starts, ends = np.tile(edges[:-1], len(points)), np.tile(edges[1:], len(points))
        below, above = outcome(rows, starts), outcome(rows, ends)
        split = np.flatnonzero((below != above).any(axis=1))
        low, high, below, above = starts[split], ends[split], below[split], above[split]
        for _ in range(30):
            found = outcome(rows[split], middle := (low + high) / 2)
            is_below = abs(found - below).max(axis=1) < abs(found - above).max(axis=1)
            low[is_below], below[is_below] = middle[is_below], found[is_below]
            high[~is_below], above[~is_below] = middle[~is_below], found[~is_below]
        rows, starts, ends = np.append(rows, rows[split]), np.append(starts, high), np.append(ends, ends[split])
        ends[split] = high
        draws, shares = on_panels(law, starts, ends)
        shares /= np.bincount(rows, shares.sum(axis=1))[rows, None]
        return np.repeat(rows, draws.shape[1]), draws.reshape(-1, 1), shares.ravel()

    def fired(self, transfer: Transfer, trigger: Trigger, time: float) -> Iterator[Transfer]:
        for weight, kick, action in trigger.outcomes:
            weights, stopped = transfer.weights * weight(time, transfer.points)[:, 0], transfer.stopped or trigger.stop
            chosen = replace(transfer, weights=weights, action=action @ transfer.action, stopped=stopped)
            yield self.kicked(chosen.take(weights != 0), kick, time)

    def landed(self, transfer: Transfer, time: float, firings: int = 0) -> Iterator[Transfer]:
        """The transfer after every trigger whose condition has turned true. Endless firing leads to the point NaN."""
        holds = self.conditions(transfer.points)
        due = holds & transfer.armed
        if transfer.stopped or not due.any():
            yield transfer
            return
        if firings == _MOST_FIRINGS:
            yield replace(transfer, points=np.where(due.any(axis=1, keepdims=True), np.nan, transfer.points))
            return
        transfer = replace(transfer, armed=~holds)
        yield transfer.take(~due.any(axis=1))
        for together in np.unique(due[due.any(axis=1)], axis=0):
            parts = [transfer.take((due == together).all(axis=1))]
            for index in np.flatnonzero(together):
                parts = [new for part in parts for new in self.fired(part, self._equation.triggers[index], time)]
            for part in parts:
                yield from self.landed(part, time, firings + 1)
