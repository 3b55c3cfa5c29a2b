"""The error of an answer, from its differences to those on other grids, and what to say if that is too large."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._checks import Reals
from .._errors import InputError
from .answer import Answer, Values
from .attempt import Solver
from .grid import Escape
from .layout import CORE, RATIO
from .limits import unresolved

#: The default rtol, by the number of continuous variables.
_RTOL = (1e-6, 1e-4, 1e-3)
#: A few roundings, over the sum of the moduli of the terms.
ROUNDING = 1e-14


def peak(values: NDArray[Any]) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def _difference(left: NDArray[Any], right: NDArray[Any]) -> Reals:
    return np.asarray(np.nan_to_num(abs(left - right), posinf=0))


def _envelope(difference: Reals) -> Reals:
    """The largest among neighbouring times, since a difference that changes its sign is small there by chance."""
    return np.asarray(np.maximum(ndimage.maximum_filter1d(difference, 3, axis=0), 0.1 * difference.max(axis=0)))


class ErrorEstimator:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._layout, self._problem = solver, solver.layout, solver.problem

    @property
    def rtol(self) -> float:
        return self._problem.rtol or _RTOL[len(self._layout.continuous)]

    def at_ends(self, answer: Answer) -> dict[Escape, float]:
        """The weight at each end, times the square of its distance in standard deviations."""
        found = {}
        for (index, side), weight in answer.escapes.items():
            found[index, side] = weight
            if side:
                name, end = self._problem.model.names[index], answer.grid.axes[index].edges[-(side > 0)]
                extent, scale = self._layout.extents[index], self._spread(answer, name)
                # Ripples among cells say nothing about a spread that is far below their width.
                scale = max(scale, extent.width / (2 * CORE)) if extent.values is None or not scale else scale
                found[index, side] *= max(1, (abs(end - answer.values["mean", name].real).min() / scale) ** 2)
        return found

    def _spread(self, answer: Answer, name: str) -> float:
        """The standard deviation, or the change of the mean if that is larger, as it is for a motion without noise."""
        mean, start = answer.values["mean", name], answer.initial["mean", name]
        change = peak(mean - start) * (0.01 if self._problem.times is None else 1)
        # The square root of the rounding of the variance is the least spread that can be told from none.
        least = ROUNDING**0.5 * answer.magnitudes[name]
        return max(math.sqrt(peak(answer.values["var", name])), change, 1e-3 * peak(mean), least)

    def scale(self, answer: Answer, kind: str, name: str) -> Reals | float:
        """What rtol is relative to."""
        if kind == "gradient":
            return answer.gradient_scales[name]
        if kind == "cumulants":
            unit, values = self._solver.units[self._problem.model._places[name]], answer.values[kind, name]
            sampled, sizes = unit ** np.arange(1, 5) / self._solver.duration, abs(np.nan_to_num(values, posinf=0))
            # The third cumulant often vanishes by symmetry.
            sizes[0, 2] = max(sizes[0, 2], sizes[0, 1] ** 0.5 * sizes[0, 3] ** 0.5)
            return np.asarray(np.maximum(sizes, np.maximum(sampled, answer.activities[name])))
        if kind in ("mean", "var"):
            spread = self._spread(answer, name)
            if self._problem.times is None and (index := self._problem.model._places.get(name)) is not None:
                # A motion that comes to rest has no spread.
                spread = max(spread, 0.01 * float(np.ptp(self._solver.pilot.mean[:, index])))
            return spread if kind == "mean" else 2 * spread**2
        if kind == "rho":
            return 0.5
        return math.sqrt(max(peak(answer.values["density", name]), peak(answer.values["outside", name])))

    def errors(self, history: Sequence[Values], answer: Answer) -> Values:
        """The error of each value. The last change bounds all later ones, if they shrink as cells do."""
        ratio, errors = RATIO[len(self._layout.continuous)], {}
        slack = answer.slack + sum(self.at_ends(answer).values())
        for key, value in answer.values.items():
            changes = [_difference(a[key], b[key]) for a, b in zip(history[-3:], history[-3:][1:], strict=False)]
            change, factor = changes[-1] if changes else np.zeros(value.shape), 1.25 / (ratio - 1)
            # The cumulants have different units, so each is a quantity of its own.
            largest = abs if key[0] == "cumulants" else peak
            if len(changes) < 2:
                # Two grids do not show how quickly the changes shrink.
                factor *= 2
            else:
                shrinking = np.minimum(np.nan_to_num(np.divide(largest(change), largest(changes[0]))), 0.85)
                factor = np.maximum(factor, 1.5 * shrinking / (1 - shrinking))
                # A change that is smaller than the order of the rule allows is luck.
                is_fitted = any(extent.is_fitted for extent in self._layout.extents.values())
                order = 2 if is_fitted or key[0] == "gradient" else 6
                change = np.maximum(change, changes[0] / ratio**order / factor * bool(self._layout.continuous))
            # The errors of a gradient's step and of the cells shrink at different rates, and may cancel in the change.
            change = change * (2 if key[0] == "gradient" else 1)
            if key[0] in ("density", "outside"):
                change = np.maximum(change, 0.1 * change.max(axis=tuple(range(1, change.ndim)), keepdims=True))
            size = answer.magnitudes[key[1]] ** (1 + (key[0] == "var")) if key[0] in ("mean", "var") else 0
            rounding = ROUNDING * np.nan_to_num(largest(value) + size, posinf=0)
            # An observable that vanishes all over the grid, such as x > 9, may not vanish beyond its ends.
            rounding += sum(answer.escapes.values()) if key[0] == "mean" and not size else 0
            rounding += np.nan_to_num(answer.rounding.get(key, 0), posinf=0)
            errors[key] = factor * _envelope(change) + slack * self.scale(answer, *key) + rounding
        return errors

    def with_check(self, errors: Values, answer: Answer, finer: Answer) -> Values:
        """The errors on a grid that the user gave. Cells of half the size remove at least half of the error."""
        changes = {key: _difference(answer.values[key], finer.values[key]) for key in errors}
        return {key: error + 2.5 * _envelope(changes[key]) for key, error in errors.items()}

    def worst(self, errors: Values, answer: Answer) -> tuple[float, str]:
        """The largest error over its scale, and what has it. The variance of an observable need not converge."""
        words = {"mean": "the mean of {}", "var": "the variance of {}", "rho": "ρ", "cumulants": "the cumulants of {}"}
        words["gradient"] = "the gradient {}"
        return max(
            (peak(error / self.scale(answer, kind, name)), words.get(kind, "the density {}").format(name))
            for (kind, name), error in errors.items()
            if kind != "var" or name in self._problem.model._places
        )

    def complaints(self, answer: Answer, errors: Values, limit: str) -> list[str]:
        """The warnings that the errors call for. Raises InputError if an error exceeds its spread."""
        if answer.tail:
            raise InputError(
                f"an observable grows so quickly that much of its mean lies beyond the grid's end at {answer.tail}, "
                "where there is next to no weight; ask for its logarithm, or for a density"
            )
        found = self._drop_unknown_cumulants(answer, errors)
        worst, what = self.worst(errors, answer)
        if worst <= self.rtol:
            return found
        at_ends = self.at_ends(answer)
        advice = (
            "a density with sharp edges converges slowly, and " * bool(self._layout.continuous)
            + "simulate may do better"
        )
        if max(at_ends.values(), default=0) > min(worst / 10, self.rtol):
            index, side = max(at_ends, key=at_ends.__getitem__)
            share = f"{min(answer.escapes[index, side], 1):.1g} of the weight"
            advice = f"{share} got to where the grid cannot follow it: {answer.fault}"
            if side:
                place = f"{self._problem.model.names[index]} = {answer.grid.axes[index].edges[-(side > 0)]:.4g}"
                advice = f"{share} reached the end of the grid at {place}, so give a wider grid, or use simulate"
        elif self._layout.given:
            advice = "give more cells, or leave the grid to the solver"
        elif answer.slack > worst / 10:
            advice = "that is the rounding of the fastest rates, over the time that the slowest take"
        # Without noise, a grid that has not converged may have carried the weight into another well.
        if worst > 1 or (self._solver.is_flow and self._problem.times is None):
            cause = f"the error in {what} is {worst:.2g} times its spread {limit}; {advice}"
            raise unresolved(cause) if self._problem.times is None else InputError(f"there is no result: {cause}")
        words = f"rtol = {self.rtol:g} was not reached {limit}: the error in {what} is {worst:.1e} of its spread"
        return [*found, f"{words}; {advice}"]

    def _drop_unknown_cumulants(self, answer: Answer, errors: Values) -> list[str]:
        """A higher cumulant can be lost to a slow mode while the state and the current are well known."""
        found = []
        for (kind, name), error in errors.items():
            if kind == "cumulants" and (is_lost := (error > self.scale(answer, kind, name))[0, 1:]).any():
                first = 1 + int(is_lost.argmax())
                answer.values[kind, name][0, first:] = error[0, first:] = np.nan
                found.append(f"the cumulants of {name} from order {first + 1} on are NaN: their errors exceed them")
        return found
