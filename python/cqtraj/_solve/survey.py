"""Fits the grid of a steady state to all of the model's wells, and refuses a variable that spreads without bound."""

import copy

import numpy as np

from .._checks import Reals
from .answer import Answer
from .attempt import Solver
from .axis import FITTED_FOLDS, Lattice
from .fixed_points import fixed_points
from .functions import with_column
from .generator import Generator
from .grid import Escape, Grid
from .layout import Extent
from .limits import Unstable, no_steady_state, unresolved
from .pilot import LATE
from .start import Start
from .transfer import Flags
from .wells import Profile, distances, profile_of

#: The unknowns of one survey, and the fewest and most values at which the variable is held.
_UNKNOWNS, _FEWEST_PLACES, _MOST_PLACES = 20_000, 24, 1200
#: Heights of a barrier, in e-folds: one that any grid copes with, and one that is beyond double precision.
_LOW, _HIGH = 3, 20
#: Beyond so many cells between the wells, exponential fitting is used if it can be.
_MANY_CELLS = 1000
#: Over a finite time, a barrier of more e-folds than this only has to stay closed.
_NEVER = 60


class Survey:
    """Widens and refines a solver's layout from the profiles of `wells.py`."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._layout, self._equation = solver, solver.layout, solver.equation
        self._names = solver.problem.model.names
        #: For each end: whether weight spreads beyond it without bound, and whether it may never return.
        self._tails: dict[Escape, tuple[bool, bool]] = {}

    def is_confined(self, index: int) -> bool:
        """Whether the variable is known to be driven back from far out."""
        known = [self._tails[index, side] for side in (-1, 1) if (index, side) in self._tails]
        return bool(known) and not any(spreads for spreads, _ in known)

    def check(self, answer: Answer) -> None:
        """Refuses an escape to infinity. However high its barrier, it takes all weight that nothing else absorbs."""
        for (index, side), (spreads, is_lost) in self._tails.items():
            is_reached, is_recurring = ((index, side) in ends for ends in (answer.reached_ends, answer.recurring_ends))
            if (spreads and is_recurring) or (is_lost and is_reached):
                path = self._solver.pilot.mean[:, index]
                is_slowing = np.ptp(path[LATE:]) < 0.1 * np.ptp(path)
                if is_slowing and index in self._equation.deterministic(self._equation.kicks):
                    # The grid carries weight past a point at which the drift vanishes without changing its sign.
                    raise unresolved(f"{self._names[index]!r} slows down, but has no stable point to end at")
                towards = "+∞" if side > 0 else "-∞"
                raise no_steady_state(f"{self._names[index]!r} spreads without bound towards {towards}, if only slowly")

    def extend(self, answer: Answer) -> bool:
        """Looks along each variable, with the others on the answer's grid. Returns whether the layout has changed.

        Over a finite time, the range follows from the weight that gets to its ends, and only the cells are fitted.
        """
        extents, is_steady = self._layout.extents, self._solver.problem.times is None
        if self._solver.is_flow or not (is_steady or self._solver.is_long):
            return False
        before = copy.deepcopy(extents)
        if is_steady and len({index for index, _ in answer.reached_ends}) > 1:
            self._include_fixed_points(answer)
        for index, extent in extents.items():
            sides = [side for side in (-1, 1) if (index, side) in answer.reached_ends]
            if extent.values is None or sides:
                self._extend(answer, index, extent, sides)
        return any(extent.differs_from(before[index]) for index, extent in extents.items())

    def _include_fixed_points(self, answer: Answer) -> None:
        """Holding one variable cannot show a well in which the others lie beyond their present ranges."""
        equation, extents, cloud = self._equation, self._layout.extents, answer.cloud
        rho = np.bincount(cloud.element, cloud.moments[()][0], equation.model.dim**2).astype(float)
        middle = (cloud.moments[()][0] * answer.trace) @ cloud.points[cloud.node]
        free = {i: x for i, x in extents.items() if x.values is None or x.values.size > 1 or x.spacing}
        widths = {index: max(extent.width, extent.spacing or 0) for index, extent in free.items()}
        for point in fixed_points(equation, self._solver.mover(0), rho, middle, widths):
            beyond = {(i, 1 if point[i] > x.range[1] else -1) for i, x in free.items() if not x.holds(point[i])}
            if beyond <= answer.reached_ends:
                for index, _ in beyond:
                    extents[index].include(point[index] + 0.1 * (point[index] - middle[index]))

    def _extend(self, answer: Answer, index: int, extent: Extent, sides: list[int]) -> None:
        middle, others = float(extent.core.mean()), self._others(answer)
        places, limits = self._places(answer, index, extent, sides, others)
        # A variable without noise need not settle while this one is held, as a position does not at a fixed momentum.
        is_trusted = not {*self._layout.continuous} - self._equation.noisy - {index}
        try:
            profile, is_steady = self._profile(answer, index, places, others), self._solver.problem.times is None
        except Unstable:
            if is_trusted:
                raise
            return
        if is_steady and self._layout.continuous == [index] and index not in self._equation.noisy:
            extent.is_divided = not profile.can_move.all()
        for side in sides:
            part = profile.outwards(side, middle)
            rising = part.places[(part.drift[1] > 0) | (part.has_noise_well() & (index in self._equation.noisy))]
            if side in limits:
                limit, stops = limits[side]
                ends = self._layout.ends(index, np.sort([middle, limit])) if extent.values is None else ()
                absorbs = any(end.kind == "absorbing" for end in ends)
                if absorbs or (stops and part.can_move[1].all()) or (part.drift[1, -1:] > 0).any():
                    extent.include(limit)
            elif is_trusted and is_steady and part.underflows():
                raise no_steady_state(f"{self._names[index]!r} drifts away without bound, if ever more slowly")
            elif is_trusted:
                self._tails[index, side] = part.tail()
            if side not in limits and rising.size and rising[-1] > part.places[-1] / 1e3:
                # There is no last well. Whether weight can get to the first rise decides about all that lies beyond.
                extent.include(middle + side * rising[0])
                profile = profile.take(side * (profile.places - middle) < rising[0])
            elif rising.size:
                beyond = part.places[min(np.searchsorted(part.places, rising[-1], "right"), len(part.places) - 1)]
                extent.include(middle + 1.1 * side * beyond)
            # A point of a lattice from which nothing returns is a well too, as extinction is.
            if extent.spacing and not part.can_move[0].all():
                extent.include(middle + side * part.places[part.can_move[0].argmin()])
        wells = profile.between_wells((False, False))
        self._solver.has_barrier |= len(wells.places) > 1 and wells.height() > _HIGH
        if extent.values is None:
            self._resolve(index, extent, profile, wells)

    def _resolve(self, index: int, extent: Extent, profile: Profile, wells: Profile) -> None:
        """The weights of two wells are right only if the cells follow the density over the barrier between them."""
        layout, name = self._layout, self._names[index]
        low, high = (end.kind in ("exit", "wrap", "absorbing") for end in layout.ends(index, extent.range))
        stretch = profile.between_wells((low, high))
        if len(stretch.places) < 2 or not (stretch.drift[0] < 0).any() or not (stretch.drift[1] > 0).any():
            return
        # With one well and one exit, only the size of a tiny current depends on the barrier.
        is_needed = len(wells.places) > 1 or (low and high)
        span, height, steepness = stretch.places[[0, -1]], stretch.height(), stretch.steepness()
        if height < _LOW or (extent.is_divided and not wells.can_move.all(axis=1).any()):
            extent.hold(span if is_needed else None, np.inf)
            return
        cell = float(max(1 / steepness.max(), np.ptp(span) / (4 * steepness @ np.gradient(stretch.places))))
        if self._solver.problem.times is not None:
            extent.hold(span, cell * max(1, height / _NEVER))
            return
        if len(layout.continuous) > 1 and height > _HIGH:
            if is_needed:
                raise unresolved(
                    f"the wells of {name!r} lie behind a barrier of about {height:.3g} e-folds, which a grid of two "
                    "continuous variables cannot resolve"
                )
            return
        is_costly = np.ptp(span) > _MANY_CELLS * cell or index in layout.given
        if is_costly and len(layout.continuous) == 1 and self._equation.is_scalar(index):
            curvature = np.nan_to_num(abs(np.diff(stretch.drift[1] / stretch.diffusion) / np.diff(stretch.places)))
            extent.is_fitted, extent.well_width = True, curvature.max() ** -0.5
            # A current depends on the tops of the barriers too.
            finest = min(FITTED_FOLDS / steepness.max(), extent.well_width) if low or high else np.ptp(span) / 24
            cell = max(cell, finest)
        if is_needed or np.ptp(span) < _MANY_CELLS * cell:
            extent.hold(span, cell)

    def _others(self, answer: Answer) -> Reals:
        """Some of the points that weight can reach, with the outermost ones."""
        points = answer.live_points if len(answer.live_points) else self._layout.probes(1)
        some = np.random.default_rng(0).integers(len(points), size=8)
        return np.asarray(points[np.unique([*some, *points.argmin(axis=0), *points.argmax(axis=0)])])

    def _ended(self, index: int, places: Reals, others: Reals) -> tuple[Flags, Flags]:
        """Whether the model ends at each place, by a trigger or by not being defined, and whether it stops there."""
        points = with_column(others, index, places)
        ends, stops = self._layout.is_outside(index, points), np.zeros(len(points), dtype=bool)
        for trigger in self._equation.triggers:
            holds = trigger.when(0, points)[:, 0] > 0
            ends, stops = ends | holds, stops | (holds & trigger.stop)
        shape = (len(places), len(others))
        return np.asarray(ends.reshape(shape).all(axis=1)), np.asarray(stops.reshape(shape).any(axis=1))

    def _places(
        self, answer: Answer, index: int, extent: Extent, sides: list[int], others: Reals
    ) -> tuple[Reals, dict[int, tuple[float, bool]]]:
        """Where to hold the variable. Also, by side, a place just past the model's end, and whether it stops there."""
        own = np.union1d(others[0, index], answer.live_points[:, index])
        count = int(np.clip(_UNKNOWNS * len(own) / len(answer.cloud.node), _FEWEST_PLACES, _MOST_PLACES))
        middle, limits = extent.core.mean(), {}
        found = [own[:: 1 + len(own) // count]]
        if extent.values is None:
            # The middles of wide cells alone would lie too far apart.
            axis = answer.grid.axes[index]
            found.append(np.linspace(axis.edges[axis.live.start], axis.edges[axis.live.stop], count // 4 + 2)[1:-1])
        for side in sides:
            far = middle + side * max(extent.width, extent.spacing or 0) * distances(count)
            # Rates often vanish at zero.
            far = np.unique(extent.snapped(np.append(far, [0] if extent.spacing else [])))[::side]
            far = far[side * (far - middle) > 0]
            if (is_end := self._ended(index, far, others)[0]).any():
                first = int(is_end.argmax())
                good, bad = far[first - 1] if first else own[abs(own - middle).argmin()], far[first]
                for _ in range(50):
                    halfway = extent.snapped(np.array([(good + bad) / 2]))
                    good, bad = (good, halfway[0]) if self._ended(index, halfway, others)[0][0] else (halfway[0], bad)
                stops = self._ended(index, np.array([bad]), others)[1][0]
                limits[side], far = (bad + 1e-3 * (bad - middle), bool(stops)), np.append(far[:first], good)
            found.append(far)
        places = np.unique(np.concatenate(found))
        return places[np.append(True, np.diff(places) > 1e-9 * (extent.spacing or extent.width))], limits

    def _profile(self, answer: Answer, index: int, places: Reals, others: Reals) -> Profile:
        equation, axes = self._equation, {**answer.grid.axes, index: Lattice(places)}
        others = others[np.unique(np.delete(others, index, axis=1), axis=0, return_index=True)[1]]
        points = with_column(others, index, places)
        start = Start(points, np.ones(len(points)), np.zeros(len(points), dtype=int), self._solver.mixed_start)
        grid = Grid.holding(index, axes, equation.variables, equation.can_stop)
        return profile_of(Generator(equation, grid, self._solver.mover(0), start, 0 * points[0], 0), index)
