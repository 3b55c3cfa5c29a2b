"""Finer and wider grids, until two of them agree."""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _core
from .._errors import MemoryLimitError
from .._run.progress import Progress
from .answer import Answer, Values
from .attempt import OffLattice, Solver
from .cells import CellErrors, cell_errors
from .errors import ROUNDING, ErrorEstimator, peak
from .functions import pieces_along, reads, summing
from .gradient import Gradient, wanted_change
from .layout import CORE, RATIO, around, check_count
from .limits import TimeLimitError, Unstable, budget, no_steady_state, out_of_reach
from .survey import Survey

#: The finest level of refinement, by the number of continuous variables.
_LAST_LEVEL = (5, 8, 6)
#: The most changes of the ranges before the first grid counts.
_MOST_ADJUSTMENTS = 20
#: A steady state that has grown with its grid so many times in a row, each time threefold, is taken to be none.
_MOST_RUNAWAYS = 4
#: The share of rtol that each end of the grid may take.
_SHARE_OF_AN_END = 0.03
#: Each grid is at least so much longer than the last, so that their difference shows what the ends do.
_WIDENING = 1.1
#: Once rtol is reached, so many nominal seconds may go into finer grids on which the marginals do not ring.
_FOR_MARGINALS = 1.5


class Refined(NamedTuple):
    answer: Answer
    errors: Values
    cell_errors: CellErrors
    rtol: float
    complaints: list[str]


class Refinement:
    """Finds the ranges on a coarse grid, and then refines that grid until the errors are small or the time is up."""

    def __init__(self, solver: Solver, progress: bool | None) -> None:
        self._solver, self._layout, self._problem = solver, solver.layout, solver.problem
        self._progress, self._grids, self._survey = progress, 0, Survey(solver)
        self._accuracy = ErrorEstimator(solver)
        #: The level of the first grid that counts.
        self._base = 0
        self._gradient: Gradient | None = None

    def run(self) -> Refined:
        while True:
            try:
                return self._refined()
            except OffLattice as found:
                extent = self._layout.extents[found.args[0]]
                extent.values = extent.spacing = None
                check_count(self._problem, self._layout.continuous)

    def _refined(self) -> Refined:
        self._gradient = None
        layout, answer = self._layout, self._first()
        self._check_poles(answer)
        if self._problem.gradient:
            self._gradient = Gradient(self._solver, self._accuracy.rtol)
            answer = self._attempt(0)
        history, others, limit = [answer.values], [], "on the finest grid that is tried"
        errors, ratio = self._accuracy.errors(history, answer), RATIO[len(layout.continuous)]
        is_free = not layout.given or any(index not in layout.given for index in layout.extents)
        is_purely_quantum = not self._problem.model.names and not reads(self._solver.readout.expressions)
        if is_purely_quantum and self._problem.times is not None and not self._gradient:
            # Only the steps in time have an error, and their own bound on it may already be small enough.
            bounded = {key: errors[key] + bound for key, bound in self._solver.readout.bounds(answer.slack).items()}
            if answer.is_bounded and self._accuracy.worst(bounded, answer)[0] <= self._accuracy.rtol:
                errors, is_free = bounded, False
        if self._problem.times is None and not layout.extents:
            # Only rounding has an error, which is measured, and the sums over any draws.
            is_free = bool(self._gradient) or any(kick.laws for kick in self._solver.equation.all_kicks)
        spare = math.inf
        while is_free and self._base + len(history) <= _LAST_LEVEL[len(layout.continuous)]:
            self._adjust(answer, _WIDENING)
            began, before = budget().spent, answer
            try:
                # Only the second grid is indispensable, and a grid that was given has a check still to come.
                with budget().at_most(min(spare, math.inf if len(history) < 2 else self._share())):
                    answer = self._attempt(len(history))
            except (MemoryLimitError, TimeLimitError) as error:
                if len(history) < 2:
                    raise
                is_memory = isinstance(error, MemoryLimitError)
                limit = "the memory limit (set by CQTRAJ_MEMORY_LIMIT_GIB)" if is_memory else "the timeout"
                limit = f"because a finer grid would pass {limit}"
                break
            # Ripples shrink with the cells, and true weight does not.
            lost = answer.escapes[-1, 0]
            if lost > _SHARE_OF_AN_END * self._accuracy.rtol and 0.7 < before.escapes[-1, 0] / lost < 1.4:
                raise out_of_reach(f"weight gets to where the grid cannot follow it: {answer.fault}")
            if (
                not layout.continuous
                and len(history) > 1
                and answer.slack > max(self._accuracy.rtol, 0.7 * before.slack)
            ):
                answer, limit = before, "because of rounding"
                break
            if len(history) > 2 and answer.slack > max(self._accuracy.rtol, 2 * before.slack):
                answer, limit = before, "because rounding grows on finer grids, as the model settles so slowly"
                break
            history.append(answer.values)
            errors, others = self._accuracy.errors(history, answer), [(before, 2.5 / (ratio - 1))]
            # Two coarse grids can agree by chance, but hardly so well. Over a barrier they can even agree exactly.
            is_steep = any(extent.cell < math.inf for extent in layout.extents.values())
            wanted = 1 if len(history) > 2 or not layout.continuous else -1 if is_steep else 0.25
            # The steps shrink with the cells, so the work grows by up to the square of the size.
            cost = budget().spent - began
            following = cost * (len(answer.cloud.node) / len(before.cloud.node)) ** 1.5
            if self._accuracy.worst(errors, answer)[0] <= self._accuracy.rtol * wanted:
                spare = min(spare - cost, _FOR_MARGINALS)
                if not self._has_ripples(answer) or following > spare:
                    break
            elif following > self._share():
                limit = "because a finer grid would pass the timeout"
                break
            else:
                spare = math.inf
        if layout.given:
            for index, extent in layout.extents.items():
                for side in (-1, 1) * (index in layout.given):
                    extent.widen(side, 1.3)
            finer, limit = self._attempt(len(history) - 1, checking=True), "on the grid that was given"
            errors = self._accuracy.with_check(errors, answer, finer)
            others.append((finer, 2.5))
        complaints = [*self._solver.complaints, *self._accuracy.complaints(answer, errors, limit)]
        slack = answer.slack + sum(answer.escapes.values()) + ROUNDING
        return Refined(answer, errors, cell_errors(answer, others, slack), self._accuracy.rtol, complaints)

    def _check_poles(self, answer: Answer) -> None:
        """Refuses an observable with a pole. No point of a grid lies on the pole, so each grid would give some mean."""
        equation, layout = self._solver.equation, self._layout
        field = equation.field([_core.apply("abs", [factor]) for factor in self._solver.readout.expressions])
        for index in equation.noisy & field.reads & answer.grid.axes.keys():
            edges = answer.grid.axes[index].edges
            poles = pieces_along(field, layout.time, layout.probes(1)[0], index, edges[0], edges[-1]).poles
            for pole in poles:
                # The cells shrink towards a pole, so its weight is taken over a part of the core.
                is_near = abs(answer.cloud.points[answer.cloud.node, index] - pole) < layout.extents[index].width / 20
                if (answer.in_cells @ (answer.trace * is_near)).max() > _SHARE_OF_AN_END * self._accuracy.rtol:
                    name = self._problem.model.names[index]
                    raise out_of_reach(f"an observable has no mean, because it has a pole at {name} = {pole:.3g}")

    def _share(self) -> float:
        """The nominal seconds that one further grid may take."""
        return (budget().timeout - budget().spent) / (8 if self._layout.given else 1)

    def _has_ripples(self, answer: Answer) -> bool:
        """Whether a marginal that noise makes smooth has negative weights, which finer cells would remove."""
        for index in self._solver.equation.noisy & answer.grid.axes.keys():
            cells, count = answer.grid.index_along(index)[answer.cloud.node], len(answer.grid.axes[index].nodes)
            marginal = answer.in_cells @ summing(cells, count, answer.trace)
            if np.minimum(marginal, 0).sum(axis=1).min() < -self._accuracy.rtol:
                return True
        return False

    def _attempt(self, level: int, checking: bool = False) -> Answer:
        self._grids += 1
        progress = Progress(self._progress, 100, unit=f"% of grid {self._grids}")
        # A difference between neighbouring models magnifies the errors of the steps in time.
        rtol = self._accuracy.rtol * (10 * wanted_change(self._accuracy.rtol) if self._gradient else 1)

        def attempt(solver: Solver) -> Answer:
            return solver.attempt(self._base + level, checking, rtol, lambda share: progress.show(int(100 * share)))

        try:
            # The first grid has to leave time for the second.
            with budget().at_most(budget().left / 2.5 if self._layout.extents and not level + checking else math.inf):
                answer = attempt(self._solver)
                if self._gradient:
                    shrinking = RATIO[len(self._layout.continuous)] ** ((level + checking) / 2)
                    self._gradient.add_to(answer, attempt, partial(self._accuracy.scale, answer), shrinking)
            progress.show(100)
        finally:
            progress.close()
        # Ripples put some weight anywhere, but not this much.
        if sum(weight for (_, side), weight in answer.escapes.items() if not side) > 0.02:
            raise out_of_reach(f"weight gets to where the grid cannot follow it: {answer.fault}")
        return answer

    def _first(self) -> Answer:
        """The answer on the coarsest grid, once that grid has the right ranges."""
        answer = self._stable()
        if self._problem.times is not None:
            answer = self._ranged(answer)
            return self._ranged(self._stable()) if self._survey.extend(answer) else answer
        # What one variable does far out depends on how far the others can go.
        for count in range(4 if len(self._layout.extents) > 1 else 1):
            surveyed = answer
            if self._survey.extend(answer):
                answer = self._stable()
            elif count:
                break
            if len(self._layout.extents) == 1:
                self._survey.check(answer)
            if (answer := self._ranged(answer)) is surveyed:
                break
        self._survey.check(answer)
        return answer

    def _ranged(self, answer: Answer) -> Answer:
        layout, names, runaways = self._layout, self._problem.model.names, 0
        for _ in range(_MOST_ADJUSTMENTS):
            before, extents = answer, copy.deepcopy(layout.extents)
            if not self._adjust(before, 1, 3 if runaways else 1.5):
                break
            try:
                answer = self._attempt(0)
                is_worse = answer.outermost > 1.2 * max(1e-3, before.outermost)
            except Unstable:
                is_worse = True
            # A steady state that is lost among ripples says nothing about the range.
            if self._problem.times is None and (answer is before or answer.slack > max(0.1, before.slack)):
                layout.extents = extents
                return before
            # More room never brings more weight to the ends. That was ripples, which need finer cells.
            if is_worse and self._problem.times is not None and self._base < _LAST_LEVEL[len(layout.continuous)] // 2:
                layout.extents, self._base = extents, self._base + 1
                answer = self._stable()
                continue
            growing = [i for i in self._layout.extents if self._reach(answer, i) > 1.2 * self._reach(before, i)]
            runaways = runaways + 1 if growing else 0
            # Where the drift points inwards far out, the growth will end, as it does for a rare and large burst.
            free = [index for index in growing if not self._survey.is_confined(index)]
            if self._problem.times is None and growing and runaways >= _MOST_RUNAWAYS * (1 if free else 3):
                index = [*free, *growing][0]
                low, high = answer.grid.axes[index].edges[[0, -1]]
                raise no_steady_state(
                    f"{names[index]!r} spreads over every grid, the last from {low:.3g} to {high:.3g}, "
                    "or has tails too heavy for a variance"
                )
            # What widening does not lessen is ripples, which finer cells will.
            now, then = (max(self._accuracy.at_ends(item).values(), default=0) for item in (answer, before))
            is_same = all(extents[i].width == extent.width for i, extent in layout.extents.items())
            is_slight = max(answer.escapes.values(), default=0) < 1e-3 and not answer.flat_ends
            if is_same and is_slight and not growing and now > then / 2:
                break
        return answer

    def _stable(self) -> Answer:
        """The answer on the coarsest grid on which the differences are stable."""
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
        distance = peak(answer.values["mean", name] - self._solver.pilot.mean[0, index])
        return distance + math.sqrt(peak(answer.values["var", name]))

    def _adjust(self, answer: Answer, least: float, usual: float = 1.5) -> bool:
        """Widens the ranges, and moves the cores to where the weight is. Returns whether that was needed."""
        at_ends, was_needed = self._accuracy.at_ends(answer), False
        for index, extent in self._layout.extents.items():
            if isinstance(self._layout.given.get(index), np.ndarray) or (least > 1 and index in self._layout.given):
                continue
            name = self._problem.model.names[index]
            core = around(answer.values["mean", name].real, np.sqrt(abs(answer.values["var", name])), CORE)
            # The core shrinks by steps, since a grid that is far too coarse shows no true spread.
            width = max(np.ptp(core), extent.width / 8, 1e-4 * extent.first_width)
            can_rest = self._problem.times is None and index not in self._solver.equation.noisy
            if can_rest and np.ptp(core) < extent.width / 100:
                # What has come to rest at a point gains nothing from finer cells around it.
                width = max(width, extent.first_width / 2)
            core = extent.covering(core.mean() + width * np.array([-0.5, 0.5]))
            has_moved = np.ptp([*core, *extent.core]) > 1.5 * extent.width or np.ptp(core) < extent.width / 4
            if least == 1 and extent.values is None and has_moved:
                extent.recentre(core)
                was_needed = True
            for side in (-1, 1):
                is_flat = (index, side) in answer.flat_ends
                is_short = is_flat or at_ends.get((index, side), 0) > _SHARE_OF_AN_END * self._accuracy.rtol
                is_far_too_short = is_flat or answer.escapes[index, side] > 0.01
                extent.widen(side, 3 if is_far_too_short else usual if is_short else least)
                was_needed |= is_short
        return was_needed
