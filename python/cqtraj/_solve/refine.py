"""Finer and wider grids, until two of them agree."""

import copy
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .._errors import MemoryLimitError
from .._run.progress import Progress
from .attempt import Answer, OffLattice, Solver, Values
from .evolve import Unstable
from .grid import Escape
from .layout import CORE, RATIO, around
from .limits import no_steady_state, out_of_reach

#: By the number of continuous variables: the default rtol, and the last level.
_RTOL, _LAST_LEVEL = (1e-6, 1e-4, 1e-3), (5, 8, 6)
#: Of the range, before the first grid counts.
_MOST_ADJUSTMENTS = 12
#: A steady state that has grown with its grid so many times in a row, each time threefold, is taken to be none.
_MOST_RUNAWAYS = 4
#: The share of rtol that each end of the grid may take.
_SHARE_OF_AN_END = 0.03
#: Each grid is at least so much longer than the last, so that their difference shows what the ends do.
_WIDENING = 1.1


class Refined(NamedTuple):
    answer: Answer
    errors: Values
    rtol: float
    complaints: list[str]


def _peak(values: NDArray[Any]) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def _difference(left: NDArray[Any], right: NDArray[Any]) -> Reals:
    return np.asarray(np.nan_to_num(abs(left - right)))


class Ladder:
    def __init__(self, solver: Solver, progress: bool | None, timeout: float) -> None:
        self._solver, self._layout, self._problem = solver, solver.layout, solver.problem
        self._progress, self._deadline, self._grids = progress, time.monotonic() + timeout, 0
        #: The level of the first grid that counts.
        self._base = 0

    @property
    def _rtol(self) -> float:
        return self._problem.rtol or _RTOL[len(self._layout.continuous)]

    def climb(self) -> Refined:
        while True:
            try:
                return self._climb()
            except OffLattice as found:
                extent = self._layout.extents[found.args[0]]
                extent.values = extent.spacing = None
                self._layout.check_count()

    def _climb(self) -> Refined:
        layout, answer = self._layout, self._first()
        history, errors, limit = (
            [answer.values],
            self._errors([answer.values], answer),
            "on the finest grid that is tried",
        )
        is_free = not layout.given or any(index not in layout.given for index in layout.extents)
        while is_free and self._base + len(history) <= _LAST_LEVEL[len(layout.continuous)]:
            self._adjust(answer, _WIDENING)
            began, size, before = time.monotonic(), len(answer.cloud.node), (answer, errors)
            try:
                answer = self._attempt(len(history))
            except MemoryLimitError:
                if len(history) < 2:
                    raise
                limit = "because a finer grid would pass the memory limit (set by CQTRAJ_MEMORY_LIMIT_GIB)"
                break
            history.append(answer.values)
            errors = self._errors(history, answer)
            if len(history) > 2 and answer.slack > max(self._rtol, 2 * before[0].slack):
                (answer, errors), limit = (
                    before,
                    "because rounding grows on finer grids, as the model settles so slowly",
                )
                break
            # Two coarse grids can agree by chance, but hardly so well.
            if self._worst(errors, answer)[0] <= self._rtol * (
                1 if len(history) > 2 or not layout.continuous else 0.25
            ):
                break
            # The steps shrink with the cells, so the time grows about as the square of the size.
            if (now := time.monotonic()) + (now - began) * (len(answer.cloud.node) / size) ** 2 > self._deadline:
                limit = "because a finer grid would pass the timeout"
                break
        if layout.given:
            for index, extent in layout.extents.items():
                for side in (-1, 1) * (index in layout.given):
                    extent.widen(side, 1.3)
            finer, limit = self._attempt(len(history) - 1, checking=True).values, "on the grid that was given"
            # Cells of at most half the size remove at least half of the error.
            errors = {
                key: error + 2.5 * self._envelope(_difference(answer.values[key], finer[key]))
                for key, error in errors.items()
            }
        return Refined(answer, errors, self._rtol, self._complaints(answer, errors, limit))

    def _attempt(self, level: int, checking: bool = False) -> Answer:
        self._grids += 1
        progress = Progress(self._progress, 100, unit=f"% of grid {self._grids}")
        try:
            answer = self._solver.attempt(
                self._base + level, checking, self._rtol, lambda share: progress.show(int(100 * share))
            )
            progress.show(100)
        finally:
            progress.close()
        # Ripples put some weight anywhere, but not this much.
        if sum(weight for (_, side), weight in answer.escapes.items() if not side) > 0.02:
            raise out_of_reach(f"weight gets to where the grid cannot follow it: {answer.fault}")
        return answer

    def _first(self) -> Answer:
        """On the coarsest grid, once that has the right range."""
        layout, names, answer, runaways = self._layout, self._problem.model.names, self._stable(), 0
        for _ in range(_MOST_ADJUSTMENTS):
            before, extents = answer, copy.deepcopy(layout.extents)
            if not self._adjust(before, 1, 3 if runaways else 1.5):
                break
            try:
                answer = self._attempt(0)
                is_worse = max(answer.escapes.values(), default=0) > 1.2 * max([1e-3, *before.escapes.values()])
            except Unstable:
                is_worse = True
            # More room never brings more weight to the ends. That was ripples, which need finer cells.
            if is_worse and self._problem.times is not None and self._base < _LAST_LEVEL[len(layout.continuous)] // 2:
                layout.extents, self._base = extents, self._base + 1
                answer = self._stable()
                continue
            growing = [i for i in self._layout.extents if self._reach(answer, i) > 1.2 * self._reach(before, i)]
            runaways = runaways + 1 if growing else 0
            if self._problem.times is None and runaways == _MOST_RUNAWAYS:
                low, high = answer.grid.axes[growing[0]].edges[[0, -1]]
                raise no_steady_state(
                    f"{names[growing[0]]!r} spreads over every grid, the last from {low:.3g} to {high:.3g}"
                )
            # What widening does not lessen is ripples, which finer cells will.
            now, then = (max(self._at_ends(item).values(), default=0) for item in (answer, before))
            if (
                not growing
                and all(extents[i].width == extent.width for i, extent in layout.extents.items())
                and now > then / 2
                and max(answer.escapes.values(), default=0) < 1e-3
            ):
                break
        return answer

    def _stable(self) -> Answer:
        """On the coarsest grid on which the differences are stable."""
        while True:
            try:
                return self._attempt(0)
            except Unstable:
                if self._base >= _LAST_LEVEL[len(self._layout.continuous)] // 2:
                    raise
                self._base += 1

    def _reach(self, answer: Answer, index: int) -> float:
        """How far a variable gets from its start."""
        name = self._problem.model.names[index]
        return _peak(answer.values["mean", name] - self._solver.pilot.mean[0, index]) + math.sqrt(
            _peak(answer.values["var", name])
        )

    def _is_fixed(self, index: int) -> bool:
        return isinstance(self._layout.given.get(index), np.ndarray)

    def _at_ends(self, answer: Answer) -> dict[Escape, float]:
        """The weight at each end, times the square of its distance in standard deviations."""
        found = {}
        for (index, side), weight in answer.escapes.items():
            found[index, side] = weight
            if side:
                name, end = self._problem.model.names[index], answer.grid.axes[index].edges[-(side > 0)]
                scale = max(self._spread(answer.values, name), self._layout.extents[index].width / (2 * CORE))
                found[index, side] *= max(1, (abs(end - answer.values["mean", name].real).min() / scale) ** 2)
        return found

    def _adjust(self, answer: Answer, least: float, usual: float = 1.5) -> bool:
        """Widens the ranges, and moves the cores to where the weight is. Returns whether that was needed."""
        at_ends, was_needed = self._at_ends(answer), False
        for index, extent in self._layout.extents.items():
            if self._is_fixed(index) or (least > 1 and index in self._layout.given):
                continue
            name = self._problem.model.names[index]
            core = around(answer.values["mean", name].real, np.sqrt(abs(answer.values["var", name])), CORE)
            # It shrinks by steps, since a grid that is far too coarse shows no true spread.
            width = max(np.ptp(core), extent.width / 8, 1e-4 * extent.first_width)
            core = core.mean() + width * np.array([-0.5, 0.5])
            if (
                least == 1
                and extent.values is None
                and (np.ptp([*core, *extent.core]) > 1.5 * extent.width or width < extent.width / 4)
            ):
                extent.core, was_needed = core, True
                extent.range = np.array([min(extent.range[0], core[0]), max(extent.range[1], core[1])])
            for side in (-1, 1):
                is_short = at_ends.get((index, side), 0) > _SHARE_OF_AN_END * self._rtol
                extent.widen(side, (3 if answer.escapes[index, side] > 0.01 else usual) if is_short else least)
                was_needed |= is_short
        return was_needed

    @staticmethod
    def _spread(values: Values, name: str) -> float:
        """Or the change of the mean over time, if that is larger, as it is for a deterministic motion."""
        mean = values["mean", name]
        return max(math.sqrt(_peak(values["var", name])), _peak(mean - mean[0]), 1e-3 * _peak(mean))

    def _scale(self, answer: Answer, kind: str, name: str) -> Reals | float:
        """What rtol is relative to."""
        if kind == "cumulants":
            unit, values = self._solver.units[self._problem.model._places[name]], answer.values[kind, name]
            return np.asarray(np.fmax(abs(np.nan_to_num(values)), unit ** np.arange(1, 5) / self._solver.duration))
        if kind in ("mean", "var"):
            spread = self._spread(answer.values, name)
            if self._problem.times is None and (index := self._problem.model._places.get(name)) is not None:
                # A motion that comes to rest has no spread.
                spread = max(spread, 0.01 * float(np.ptp(self._solver.pilot.mean[:, index])))
            return spread if kind == "mean" else 2 * spread**2
        return (
            0.5
            if kind == "rho"
            else math.sqrt(max(_peak(answer.values["density", name]), _peak(answer.values["outside", name])))
        )

    def _envelope(self, difference: Reals) -> Reals:
        """A difference that changes its sign between two times is small there by chance."""
        padded = np.concatenate([difference[:1], difference, difference[-1:]])
        return np.asarray(
            np.maximum.reduce([padded[:-2], difference, padded[2:], 0 * difference + 0.1 * difference.max(axis=0)])
        )

    def _errors(self, history: Sequence[Values], answer: Answer) -> Values:
        """The last change bounds all later ones together, if they shrink at least as the cells do."""
        ratio, slack, errors = (
            RATIO[len(self._layout.continuous)],
            answer.slack + sum(self._at_ends(answer).values()),
            {},
        )
        for key, value in answer.values.items():
            changes = [_difference(a[key], b[key]) for a, b in zip(history[-3:], history[-3:][1:], strict=False)]
            change, factor = changes[-1] if changes else np.zeros(value.shape), 1.25 / (ratio - 1)
            if len(changes) < 2:
                # Two grids do not show how quickly the changes shrink.
                factor *= 2
            else:
                shrinking = min(_peak(change) / (_peak(changes[0]) or 1), 0.85)
                factor = max(factor, 1.5 * shrinking / (1 - shrinking))
                # No rule here is better than sixth order, so a change that is smaller still is luck.
                change = np.maximum(change, changes[0] / ratio**6 / factor * bool(self._layout.continuous))
            if key[0] in ("density", "outside"):
                change = np.maximum(change, 0.1 * change.max(axis=tuple(range(1, change.ndim)), keepdims=True))
            errors[key] = factor * self._envelope(change) + slack * self._scale(answer, *key) + 1e-14 * _peak(value)
        return errors

    def _worst(self, errors: Values, answer: Answer) -> tuple[float, str]:
        """The largest error over its scale, and what has it. The variance of an observable need not converge."""
        words = {"mean": "the mean of {}", "var": "the variance of {}", "rho": "ρ", "cumulants": "the cumulants of {}"}
        return max(
            (_peak(error / self._scale(answer, kind, name)), words.get(kind, "the density {}").format(name))
            for (kind, name), error in errors.items()
            if kind != "var" or name in self._problem.model._places
        )

    def _complaints(self, answer: Answer, errors: Values, limit: str) -> list[str]:
        worst, what = self._worst(errors, answer)
        if worst <= self._rtol:
            return []
        at_ends, advice = (
            self._at_ends(answer),
            "a density with sharp edges converges slowly, and simulate may do better",
        )
        if max(at_ends.values(), default=0) > min(worst / 10, self._rtol):
            index, side = max(at_ends, key=at_ends.__getitem__)
            share = f"{min(answer.escapes[index, side], 1):.1g} of the weight"
            advice = f"{share} got to where the grid cannot follow it: {answer.fault}"
            if side:
                place = f"{self._problem.model.names[index]} = {answer.grid.axes[index].edges[-(side > 0)]:.4g}"
                advice = f"{share} reached the end of the grid at {place}, so give a wider grid, or use simulate"
        elif self._layout.given:
            advice = "give more cells, or leave the grid to the solver"
        return [
            f"rtol = {self._rtol:g} was not reached {limit}: the error in {what} is {worst:.1e} of its spread; {advice}"
        ]
