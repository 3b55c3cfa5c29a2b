"""Derivatives by parameters, as differences between neighbouring models on corresponding grids.

The neighbours have the same ranges and numbers of cells, so the error of the grid is smooth in the parameter, and does
not spoil the difference. Their walls, steps, lattices and gates are their own, so a parameter may move any of those.
The step shrinks from each grid to the next, and the comparison of the grids therefore measures its error too.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._checks import Reals
from .._errors import InputError, MemoryLimitError, SimulationError
from .answer import Answer, Values
from .attempt import Solver
from .errors import ROUNDING
from .limits import TimeLimitError, budget

#: The weight of the model at each multiple of the step. The one-sided rules serve at a bound, such as a rate of zero.
_RULES = ({-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
#: In the search for a step: the most that one trial changes it by, and the most trials. They span all common units.
_FACTOR, _TRIALS = 1e3, 7

#: Solves a model on the present grid.
Attempt = Callable[[Solver], Answer]
#: What rtol is relative to, for a kind of value and a name.
Scale = Callable[[str, str], Reals | float]


class _Difference(NamedTuple):
    step: float
    rule: dict[int, float]
    found: Answer  #: its values, rounding and escapes are those of the derivative
    change: float  #: the most that the step changes any value, over its scale


def wanted_change(rtol: float) -> float:
    """The change of the values in one step, over their scales. The error of the difference is about its square."""
    return 0.1 * math.sqrt(rtol)


def _differentiated(values: Values) -> Values:
    """The means, and the currents of the counters."""
    means = {key: value for key, value in values.items() if key[0] == "mean"}
    return means | {key: value[:, 0] for key, value in values.items() if key[0] == "cumulants"}


class Gradient:
    def __init__(self, solver: Solver, rtol: float) -> None:
        self._solver, self._wanted = solver, wanted_change(rtol)
        self._first: dict[str, _Difference] = {}

    def add_to(self, answer: Answer, attempt: Attempt, scale: Scale, shrinking: float) -> None:
        """The first call chooses the steps. Later ones divide them by `shrinking`."""
        for parameter in self._solver.problem.gradient:
            if first := self._first.get(parameter):
                own = self._difference(answer, attempt, scale, parameter, first.step / shrinking, first.rule)
            else:
                own = first = self._first[parameter] = self._search(answer, attempt, scale, parameter)
            # Over this range of the parameter, the values would change by their whole scale.
            reach = first.step / self._wanted
            for (kind, name), value in own.found.values.items():
                key = "gradient", f"{parameter}.{name}"
                answer.values[key], answer.rounding[key] = value, own.found.rounding[kind, name]
                answer.gradient_scales[key[1]] = max(abs(value).max(), np.ravel(scale(kind, name))[0] / reach)
            for end, weight in own.found.escapes.items():
                answer.escapes[end] = max(answer.escapes[end], abs(weight) * reach)

    def _difference(
        self, answer: Answer, attempt: Attempt, scale: Scale, parameter: str, step: float, rule: dict[int, float]
    ) -> _Difference:
        centre, change = self._solver.problem.model.params[parameter].real, 0.0
        found, own = Answer(answer.grid, answer.cloud, answer.trace), _differentiated(answer.values)
        # The step that the sum really has, after rounding.
        step = (centre + step) - centre
        for multiple, weight in rule.items():
            other = attempt(self._solver.beside(parameter, centre + multiple * step)) if multiple else answer
            if other.escapes[-1, 0] > 2 * answer.escapes[-1, 0] + self._wanted**2:
                raise InputError(other.fault)
            rounding = _differentiated(other.rounding)
            change = max(change, abs(other.values["rho", ""] - answer.values["rho", ""]).max())
            for key, value in _differentiated(other.values).items():
                size = np.ravel(scale(*key))[0]
                noise = other.slack * size + ROUNDING * abs(value) + rounding.get(key, 0)
                found.values[key] = found.values.get(key, 0) + weight / step * (value - own[key])
                found.rounding[key] = found.rounding.get(key, 0) + abs(weight) / step * noise
                change = max(change, abs(value - own[key]).max() / (size or math.inf))
            for end, escaped in other.escapes.items():
                found.escapes[end] += weight / step * escaped
        return _Difference(step, rule, found, change)

    def _search(self, answer: Answer, attempt: Attempt, scale: Scale, parameter: str) -> _Difference:
        """A parameter's value does not tell its scale: a detuning may be zero, and a frequency may act for long."""
        centre = self._solver.problem.model.params[parameter].real
        cause = "a mean jumps as the parameter passes that value"

        def tried(step: float) -> _Difference | None:
            nonlocal cause
            for rule in _RULES:
                try:
                    return self._difference(answer, attempt, scale, parameter, step, rule)
                except (TimeLimitError, MemoryLimitError):
                    raise
                except (InputError, SimulationError) as error:
                    cause = f"beside that value, {error}"
            return None

        step, began = self._wanted * (abs(centre) or 1), budget().spent
        for trial in range(_TRIALS + 1):
            if trial == _TRIALS or step < 1e-13 * abs(centre):
                raise InputError(f"there is no gradient at {parameter} = {centre:g}: {cause}")
            if (best := tried(step)) and best.change < 3 * self._wanted:
                break
            step *= max(self._wanted / best.change if best else 0, 1 / _FACTOR)
        assert best is not None
        # A step that changes too little is lost in rounding. A longer one counts only if it gives the same slopes,
        # and it is given up if it makes the model much costlier, as a far larger rate may.
        with suppress(TimeLimitError, MemoryLimitError), budget().at_most(2 * _TRIALS * (budget().spent - began)):
            for _ in range(0 if trial else _TRIALS):
                if best.change > self._wanted / 100:
                    break
                # At an extremum, the change grows as the square of the step.
                longer = tried(best.step * min(math.sqrt(self._wanted / (best.change or 1e-300)), _FACTOR))
                if not longer or longer.change > 3 * self._wanted or not self._agree(best.found, longer.found):
                    break
                best = longer
        return best

    def _agree(self, short: Answer, long: Answer) -> bool:
        return all(
            (abs(value - long.values[key]) <= short.rounding[key] + self._wanted**2 * abs(value).max()).all()
            for key, value in short.values.items()
        )
