"""Where a jump takes z."""

from collections.abc import Mapping

import numpy as np

from .. import _core
from .._checks import Reals
from .._model.channels import LAWS
from .._model.counters import kick_expressions
from .functions import Field, pieces_along
from .limits import CALL, ENTRY, budget
from .quadrature import SINGULAR, rule, support

#: Of the Runge–Kutta rule along a flow. A point that needs more is one where the flow blows up.
_MOST_STEPS = 2048


class Kick:
    def __init__(self, jump: _core.JumpChannel, variables: int, replaced: Mapping[int, _core.Expr]) -> None:
        self.laws = [LAWS[law] for law in jump.draws]
        self.moved = list(jump.change(variables))
        expressions, count = kick_expressions(jump, variables), variables + len(self.laws)
        self.field = Field(expressions, count, replaced)
        slopes = [expression.derivative(draw) for expression in expressions for draw in range(variables, count)]
        self._with_slopes = Field([*expressions, *slopes], count, replaced)
        stepped = set(_core.inputs_read(expressions, True))
        #: Whether the landing point may jump at a value of a draw that depends on z or t.
        self.has_moving_step = len(stepped) > 1 and max(stepped) >= variables
        self._variables, self._is_flow = variables, jump.duration(variables) is not None

    def steps(self, time: float, typical: Reals) -> list[list[float]]:
        """For each draw, the values at which the landing point jumps, or has a kink."""
        point = np.array([*typical, *[0.618] * len(self.laws)])
        laws = enumerate(self.laws, self._variables)
        # A logarithm has no value at the very end of a uniform draw, and that is no step.
        ranges = [(index, *(np.array(support(law)) + np.array([1e-15, -1e-15]))) for index, law in laws]
        return [pieces_along(self._with_slopes, time, point, *stretch).steps for stretch in ranges]

    def rules(self, time: float, typical: Reals, steps: list[list[float]]) -> list[str]:
        """The law by which each draw is summed. For a uniform one, that is the way that converges faster."""

        def mean_square(place: int, law: str, size: int) -> Reals:
            values, shares = rule(law, size, steps[place])
            draws = np.where(np.arange(len(self.laws)) == place, values[:, None], 0.618)
            return np.asarray(shares @ (self(time, np.tile(typical, (len(values), 1)), draws) - typical) ** 2)

        def change(place: int, law: str) -> float:
            return float(np.nan_to_num(abs(mean_square(place, law, 64) / mean_square(place, law, 128) - 1)).max())

        return [
            SINGULAR if law == "uniform" and change(place, law) > max(change(place, SINGULAR), 1e-9) else law
            for place, law in enumerate(self.laws)
        ]

    def __call__(self, time: float, points: Reals, draws: Reals) -> Reals:
        """The point after the jump, for each row of points and draws. It is NaN where there is none."""
        budget().spend(CALL + 30 * ENTRY * len(points), "following the jumps")
        start = np.hstack([points, draws])
        values = self.field(time, start)
        if not self._is_flow:
            start[:, self.moved] += values
            return start[:, : self._variables]
        end, unsettled, steps = self._follow(time, start, values[:, -1:], 1), np.arange(len(start)), 2
        while unsettled.size and steps <= _MOST_STEPS:
            finer = self._follow(time, start[unsettled], values[unsettled, -1:], steps)
            allowed = 1e-8 * abs(finer - start[unsettled]) + 1e-10 * abs(finer)
            is_settled = (abs(finer - end[unsettled]) <= allowed).all(axis=1)
            end[unsettled] = finer
            unsettled, steps = unsettled[~is_settled], 2 * steps
        end[unsettled] = np.nan
        return end[:, : self._variables]

    def _follow(self, time: float, start: Reals, duration: Reals, steps: int) -> Reals:
        """SciPy's solvers would take all the points as one system, which fails if any of them does."""

        def slope(at: Reals) -> Reals:
            change = np.zeros_like(at)
            change[:, self.moved] = self.field(time, at)[:, :-1] * duration / steps
            return change

        point = start
        for _ in range(steps):
            budget().spend(3 * CALL + 100 * ENTRY * len(point), "following the jumps")
            first = slope(point)
            second = slope(point + first / 2)
            third = slope(point + second / 2)
            point = point + (first + 2 * second + 2 * third + slope(point + third)) / 6
        return point
