"""Where a jump takes z."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from .. import _core
from .._checks import Reals
from .._model.channels import LAWS
from .._model.counters import kick_expressions
from .functions import Field, pieces_along
from .limits import CALL, ENTRY, budget
from .quadrature import SINGULAR, rule, support


class Kick:
    """The shift of one jump, as a function of t, z and the jump's random draws."""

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
        self._variables = variables
        self._flow = None if jump.duration(variables) is None else _core.ShiftFunction(jump, variables)
        self._whole_point = Field([_core.Expr.variable(index) for index in range(variables)], variables, replaced)

    def steps(self, time: float, typical: Reals) -> list[list[float]]:
        """For each draw, the values at which the landing point jumps, or has a kink."""
        point = np.array([*typical, *[0.618] * len(self.laws)])
        laws = enumerate(self.laws, self._variables)
        # A logarithm has no value at the very end of a uniform draw, and that is no step.
        ranges = [(index, *(np.array(support(law)) + np.array([1e-15, -1e-15]))) for index, law in laws]
        return [pieces_along(self._with_slopes, time, point, *stretch).steps for stretch in ranges]

    def rules(self, time: float, typical: Reals, steps: list[list[float]]) -> list[str]:
        """The law by which each draw is summed. A uniform draw counts as SINGULAR if that converges faster."""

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
        after = points.copy()
        if self._flow is None:
            after[:, self.moved] += self.field(time, np.hstack([points, draws]))
            return after
        # The core follows a flow from one point for many draws at once, and equal points come in runs.
        firsts = np.flatnonzero(np.diff(points, axis=0, prepend=np.nan).any(axis=1))
        whole = self._whole_point(time, points)
        for first, stop in pairwise([*firsts, len(points)]):
            budget().spend(CALL * (1 + (stop - first) / 16), "following the jumps")
            after[first:stop] += self._flow(time, whole[first], draws[first:stop])
        return after
