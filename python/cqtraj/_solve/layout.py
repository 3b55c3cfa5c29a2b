"""Chooses each variable's kind of axis, its range and its spacing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from .. import _core
from .._checks import Reals
from .._defaults.bins import _lattice_spacing
from .._errors import InputError
from .._model.problem import FEWEST_CELLS, Problem
from .axis import REACH, Axis, Cells, End, Lattice
from .equation import Equation
from .functions import TIME, pieces_along, with_column
from .limits import CALL, budget, out_of_reach, require_memory, unresolved
from .pilot import Pilot
from .quadrature import QUANTILES
from .readout import Readout
from .start import amplitudes_of, distributions_of, values_of
from .transfer import Flags, Mover
from .walls import Line

#: In standard deviations to either side of the mean: the core, whose cells are even, and the first range.
CORE, _RANGE = 2.5, 7.5
#: Cells across the core of the first grid, and the factor from each grid to the next, by the number of such axes.
CORE_CELLS, RATIO = (0, 24, 16), (2.0, 2.0, 1.5)
#: On the first grid, a cell is so much larger than its neighbour at most. The differences are stable well beyond that.
_GROWTH = 0.2
#: A variable with more values than these is cheaper to take as continuous. A steady state can afford more.
_MOST_VALUES, _MOST_LATTICE_POINTS = 300, (20_000, 200_000)


@dataclass
class Extent:
    """What is known so far of where one variable goes."""

    core: Reals
    range: Reals
    values: Reals | None = None  #: of a lattice: all its points, or one of them if there is a `spacing`
    spacing: float | None = None
    wells: Reals | None = None  #: the stretch between the outermost wells of a steady state, which the core has to hold
    cell: float = math.inf  #: the longest cell that resolves the barriers there
    is_fitted: bool = False  #: whether the fluxes are exponentially fitted, as Scharfetter and Gummel's are
    well_width: float = math.inf  #: the width of the narrowest well, on a fitted axis
    is_divided: bool = False  #: whether there are places that the variable cannot pass in some direction

    def __post_init__(self) -> None:
        self.first_width = self.width

    @property
    def width(self) -> float:
        return float(self.core[1] - self.core[0])

    def snapped(self, places: Reals) -> Reals:
        """The places, moved to the nearest points of the lattice if there is one."""
        if self.values is None or self.spacing is None:
            return places
        nodes = self.values[0] + self.spacing * np.round((places - self.values[0]) / self.spacing)
        return np.where(abs(nodes) < 1e-9 * self.spacing, 0, nodes)

    def differs_from(self, other: "Extent") -> bool:
        """Whether the difference is large enough to solve again."""
        is_finer = self.cell < other.cell / 2 or self.is_divided != other.is_divided
        return is_finer or bool((self.range != other.range).any())

    def holds(self, place: float) -> bool:
        return bool(self.range[0] <= place <= self.range[1])

    def include(self, place: float) -> None:
        # A well on a lattice is about as wide as Poisson's law.
        room = 7 * (abs(place - self.core.mean()) * (self.spacing or 0)) ** 0.5
        if not self.holds(place):
            self.range = np.array([min(self.range[0], place - room), max(self.range[1], place + room)])

    def hold(self, wells: Reals | None, cell: float) -> None:
        self.wells, self.cell = wells, cell
        self.recentre(self.core)

    def covering(self, core: Reals) -> Reals:
        return core if self.wells is None else np.array([min(core[0], self.wells[0]), max(core[1], self.wells[1])])

    def recentre(self, core: Reals) -> None:
        self.core = self.covering(core)
        for place in self.core:
            self.include(place)

    def widen(self, side: int, factor: float) -> None:
        """Moves the lower end of the range outwards if `side` is -1, and the upper end if it is 1."""
        end, middle = (side + 1) // 2, self.core.mean()
        self.range[end] = middle + factor * (self.range[end] - middle) + side * (self.spacing or 0)


def around(mean: Reals, spread: Reals, deviations: float) -> Reals:
    return np.array([np.min(mean - deviations * spread), np.max(mean + deviations * spread)])


def _graded(low: float, high: float, size: Callable[[float], float]) -> tuple[Reals, Reals]:
    """Some places from low to high, and how many cells of the local `size` lie below each."""
    places = [low]
    while places[-1] < high:
        places.append(places[-1] + size(places[-1] + size(places[-1]) / 8) / 4)
        budget().spend(CALL, "an axis that resolves the model's functions")
        require_memory(1e3 * len(places), "an axis that resolves the model's functions")
    return np.array(places), np.arange(len(places)) / 4


class Layout:
    """The extents of all the variables that need a grid, and the axes that follow from those."""

    def __init__(self, problem: Problem, equation: Equation, readout: Readout, pilot: Pilot) -> None:
        self._problem, self._equation, self._readout, self._pilot = problem, equation, readout, pilot
        self.time = 0.0 if problem.times is None else float(problem.times[0])
        self._starts = [values_of(item) for item in distributions_of(problem.model, problem.initial)]
        self.given = {problem.model._places[name]: cells for name, cells in problem.grid.items()}
        dependent = [index for index, value in equation.replaced.items() if value.constant is None]
        gridded = [index for index in range(equation.variables) if index not in (*readout.counters, *dependent)]
        self.extents = {index: self._first_extent(index) for index in gridded}
        self._functions = equation.functions([*readout.expressions, *amplitudes_of(problem.model, problem.initial)])
        self._find_lattices()
        self._bounds = {index: self._impassable(index) for index in self.extents}
        check_count(problem, self.continuous)

    @property
    def continuous(self) -> list[int]:
        return [index for index, extent in self.extents.items() if extent.values is None]

    def follow(self, leader: "Layout") -> None:
        """Takes the ranges and the cells of a neighbouring model. The points of a lattice stay its own."""
        if self.extents.keys() != leader.extents.keys() or not {*self.continuous} <= {*leader.continuous}:
            raise InputError(
                "other variables need a grid, or a lattice turns continuous. Use simulate, or a nearby value that is "
                "not special"
            )
        for index, extent in leader.extents.items():
            own = extent if extent.values is None else self.extents[index]
            self.extents[index] = replace(extent, values=own.values, spacing=own.spacing)

    def probes(self, count: int) -> Reals:
        """Points across the cores, with no special values. The first is near the middle."""
        shares = np.random.default_rng(0).random((count, self._equation.variables))
        shares[0] = 0.4 + 0.2 * shares[0]
        points = np.tile(self._pilot.mean[0], (count, 1))
        for index, extent in self.extents.items():
            points[:, index] = extent.core[0] + extent.width * shares[:, index]
            if extent.values is not None:
                nodes = self._lattice(extent, extent.range)
                points[:, index] = nodes[abs(nodes - points[:, [index]]).argmin(axis=1)]
        return points

    def axes(self, level: int, checking: bool) -> dict[int, Axis]:
        """The axes at a level of refinement. One that the user gave changes only for `checking`, to a finer one."""
        found: dict[int, Axis] = {}
        for index, extent in self.extents.items():
            given, limits = self.given.get(index), extent.range
            if isinstance(given, np.ndarray):
                limits = given[[0, -1]] + checking * 0.3 * np.ptp(given) * np.array([-1, 1])
                if checking and extent.spacing and self._problem.times is None:
                    # Another well may lie far beyond.
                    limits = np.array([min(limits[0], extent.range[0]), max(limits[1], extent.range[1])])
            if extent.values is not None:
                found[index] = Lattice(self._lattice(extent, limits))
            else:
                count = len(self.continuous)
                refinement = RATIO[count] ** level if given is None else (4 / count) ** checking
                found[index] = self._cells(index, limits, refinement)
        return found

    def _first_extent(self, index: int) -> Extent:
        mean, spread = self._pilot.mean[:, index], self._pilot.spread[:, index]
        core, whole = around(mean, spread, CORE), around(mean, spread, _RANGE)
        if np.ptp(core) <= 1e-9 * abs(core).max():
            core = core + 0.05 * (abs(core).max() or 1) * np.array([-1, 1])
        whole = np.array([min(whole[0], core[0] - np.ptp(core) / 2), max(whole[1], core[1] + np.ptp(core) / 2)])
        if (start := self._starts[index]) is not None:
            whole = np.array([min(whole[0], start.min()), max(whole[1], start.max())])
        late = around(mean[-10:], spread[-10:], CORE)
        return Extent(late if self._problem.times is None and np.ptp(late) > 0.01 * np.ptp(core) else core, whole)

    def _find_lattices(self) -> None:
        """Follows a few jumps from the start. Every grid then checks that no weight falls between the points."""
        equation, random = self._equation, np.random.default_rng(0)
        flowing = equation.noisy | equation.drifting
        known = {i: np.unique(v) for i in self.extents if i not in flowing and (v := self._starts[i]) is not None}
        points, counts = self.probes(256), {}
        for _ in range(8 * bool(known)):
            counts = {index: len(values) for index, values in known.items()}
            for index, values in known.items():
                points[:, index] = random.choice(values, len(points))
            for kick in equation.all_kicks:
                draws = [QUANTILES[law](random.random(len(points))) for law in kick.laws]
                time = self.time + self._pilot.duration * random.random()
                after = kick(time, points, np.reshape(draws, (-1, len(points))).T)
                for index in (known.keys() & kick.moved) - equation.replaced.keys():
                    values = np.union1d(known[index], after[np.isfinite(after[:, index]), index])
                    known[index] = values[np.append(True, np.diff(values) > 1e-9 * self.extents[index].width)]
        most = _MOST_LATTICE_POINTS[self._problem.times is None]
        for index, values in known.items():
            extent = self.extents[index]
            if len(values) == counts[index] <= _MOST_VALUES:
                extent.values = values
            elif (spacing := _lattice_spacing(values)) and np.ptp(extent.range) < most * spacing:
                extent.spacing = float(np.ptp(values)) / round(np.ptp(values) / spacing)
                extent.spacing = spacing if abs(spacing / extent.spacing - 1) < 1e-13 else extent.spacing
                extent.values = np.asarray(self._starts[index])[:1]
                extent.range += 3 * extent.spacing * np.array([-1, 1])

    @staticmethod
    def _lattice(extent: Extent, limits: Reals) -> Reals:
        assert extent.values is not None
        if extent.spacing is None:
            return extent.values
        first, last = (limits - extent.values[0]) / extent.spacing
        require_memory(1e3 * (last - first), f"a lattice of {last - first:.3g} points")
        steps = np.arange(math.ceil(first), max(math.floor(last), math.ceil(first)) + 1)
        return extent.snapped(extent.values[0] + extent.spacing * steps)

    def ends(self, index: int, limits: Reals) -> tuple[End, End]:
        probes = self.probes(32)
        line, is_given = Line(self._equation, index, self.time, probes), isinstance(self.given.get(index), np.ndarray)
        # A wall that is seldom reached is what a rare event is about, and in the end all weight gets there.
        margin = np.ptp(limits) * (1e-9 if is_given else 1 if self._problem.times is not None else 100)
        walls = line.walls(limits[0] - margin, limits[1] + margin, self._pilot.mean[0, index])
        bounds = [wall.place if wall else limit for wall, limit in zip(walls, limits, strict=True)]
        inside = float(np.clip(np.median(self._pilot.mean[:, index]), min(bounds), max(bounds)))

        def end_towards(limit: float) -> End:
            found = line.end_of_model(partial(self.is_outside, index), inside, limit) or End("open", limit)
            if found.kind == "open" and line.repels(found.place, inside):
                return End("mirror", found.place)
            # An observable that is not defined beyond some place ends the grid only if no weight crosses there.
            closer = line.end_of_model(partial(self._readout.is_undefined, self.time), inside, found.place)
            found = closer if closer and closer.kind == "natural" else found
            if self._problem.times is not None or found.kind != "natural" or not line.absorbs(found.place, inside):
                return found
            # What is absorbed is kept as if it had stopped, so nothing else may go on changing.
            if self._equation.variables > 1 or self._problem.model.dim > 1 or self._equation.kicks:
                raise unresolved(
                    f"{self._problem.model.names[index]!r} is absorbed at {found.place:.3g} while more goes on"
                )
            return End("absorbing", found.place)

        def first_end(wall: End | None, limit: float) -> End:
            if wall and wall.kind == "exit":
                # The model may end before the weight gets to the wall.
                closer = end_towards(wall.place - 1e-9 * (wall.place - inside))
                return closer if closer.kind in ("natural", "absorbing") else wall
            return wall or end_towards(limit)

        low, high = map(first_end, walls, limits)
        return low, high

    def _impassable(self, index: int) -> tuple[float, float]:
        """The nearest places to either side of the start that a diffusion cannot pass.

        Those are the poles of its drift. For a steady state they include the dead ends, since in the end the ripples
        of the grid would carry all the weight across those.
        """
        equation, start, inside = self._equation, self._starts[index], float(self._pilot.mean[0, index])
        if index not in equation.noisy:
            return -math.inf, math.inf
        line = Line(equation, index, self.time, self.probes(32))
        reach = 2 * abs(inside) + 10 * self.extents[index].width
        places = line.poles(inside - reach, inside + reach)
        is_kicked = any(index in kick.moved for kick in equation.all_kicks)
        if self._problem.times is None and not is_kicked and start is not None:
            dead_ends = line.dead_ends(inside - reach, inside + reach, inside)
            places += [place for place in dead_ends if not start.min() <= place <= start.max()]
        low, high = (max((side * x for x in places if side * x < side * inside), default=-math.inf) for side in (1, -1))
        return low, -high

    def is_outside(self, index: int, points: Reals) -> Flags:
        """Whether the model is not defined at each point, or this variable cannot get there."""
        low, high = self._bounds[index]
        return self._equation.is_faulty(self.time, points) | (points[:, index] < low) | (points[:, index] > high)

    def _cells(self, index: int, limits: Reals, refinement: float) -> Cells:
        equation, extent, given, probes = self._equation, self.extents[index], self.given.get(index), self.probes(32)
        ends, name = self.ends(index, limits), self._problem.model.names[index]
        low, high = ends[0].place, ends[1].place
        if not low < high:
            raise InputError(f"grid[{name!r}] lies wholly outside the values that {name!r} can take")
        core = np.clip(extent.core, low, high)
        core = core if np.ptp(core) > 0.01 * min(extent.width, high - low) else np.array([low, high])
        usual = min(float(np.ptp(core)) / CORE_CELLS[len(self.continuous)], extent.cell)
        budget().expect(20 * CALL * refinement * np.ptp(core) / usual, f"resolving the barriers of {name!r}")
        steps, places, lengths = self._features(index, ends, probes)
        lengths = np.maximum(lengths, 1e-5 * usual)
        divides = self._turns(index, low, high, probes, ">") if extent.is_divided else []
        steps = sorted({*steps, *divides})
        for well in self._turns(index, low, high, probes, "<") if extent.is_fitted else ():
            places = np.append(places, well + extent.well_width * np.arange(-3, 4))
            lengths = np.append(lengths, np.full(7, extent.well_width / 2))
        exits = [end.place for end in ends if end.kind == "exit" and self._problem.times is None]
        is_alone = not equation.field([equation.velocities[index]]).reads & {*self.continuous} - {index}
        # Without noise, weight stays short of an exit at a stable point. No stencil may reach across that gap.
        can_rest = exits and is_alone and index not in equation.noisy
        for sink in self._turns(index, low, high, probes, "<") if can_rest else ():
            places = np.append(places, exits)
            lengths = np.append(lengths, abs(np.subtract(exits, sink)) / (4 * REACH))

        def size(x: float) -> float:
            stretch = 1 + _GROWTH * max(core[0] - x, x - core[1], 0) / usual
            return float(np.min(lengths * stretch**0.5 + _GROWTH * abs(places - x), initial=usual * stretch))

        # What has stopped lies on a wall, or beyond it.
        stops = [equation.can_stop and end.kind == "exit" for end in ends]
        first = min(limits[0], low - size(low)) if stops[0] else low
        last = max(limits[1], high + size(high)) if stops[1] else high
        if isinstance(given, np.ndarray):
            ahead = _graded(0, max(last - given[-1], 0), lambda x: given[-1] - given[-2] + _GROWTH * x)
            behind = _graded(0, max(given[0] - first, 0), lambda x: given[1] - given[0] + _GROWTH * x)
            xs = np.concatenate([given[0] - behind[0][:0:-1], given, given[-1] + ahead[0][1:]])
            counts = np.concatenate([-behind[1][:0:-1], np.arange(len(given)), len(given) - 1 + ahead[1][1:]])
        else:
            xs, counts = _graded(first, last, size)
            counts *= 1 if given is None else given / np.interp(last, xs, counts)
        breaks = np.unique([first, low, *steps, high, last])
        marks = np.interp(breaks, xs, counts)
        is_whole = (breaks[:-1] == low) & (breaks[1:] == high)
        fewest = np.where(is_whole | (given is None), FEWEST_CELLS, 2)
        cells = np.ceil(refinement * np.maximum(fewest, np.diff(marks).round()))
        # The spacing has to change smoothly, also at a step: the weights would ring at a jump in it.
        numbers = np.append(0, cells.cumsum()).astype(int)
        each = np.arange(numbers[-1] + 1)
        is_given = isinstance(given, np.ndarray)
        spread = np.interp(each, numbers, marks) if is_given else PchipInterpolator(numbers, marks)(each)
        edges = PchipInterpolator(counts, xs)(spread)
        edges[numbers] = breaks
        if given is not None and extent.wells is not None and self._problem.times is None:
            self._check_given(name, edges, extent.wells, min(extent.cell, extent.well_width))
        has_atom = [stops[side] or ends[side].kind == "absorbing" for side in (0, 1)]
        edges = np.sort([*edges, *np.array([low, high])[has_atom]])
        return Cells(edges, ends, steps, index in equation.noisy, extent.is_fitted, divides)

    def _turns(self, index: int, low: float, high: float, probes: Reals, sign: str) -> list[float]:
        """The places at which the drift turns positive, for ">", or negative, at some values of the lattices."""
        rises = self._equation.field([_core.apply(sign, [self._equation.velocities[index], _core.Expr(0)])])
        found = []
        for point in np.unique(with_column(probes, index, 0), axis=0):
            steps = np.array(pieces_along(rises, self.time, point, index, low, high).steps)
            found += list(steps[rises(self.time, with_column(point[None], index, steps))[:, 0] > 0])
        return sorted({step for step in found if low < step < high})

    @staticmethod
    def _check_given(name: str, edges: Reals, wells: Reals, cell: float) -> None:
        """Refuses given edges that miss a well or a barrier. A finer grid could give all weight to the same well."""
        margin, is_between = 0.05 * np.ptp(wells), (edges[1:] > wells[0]) & (edges[:-1] < wells[1])
        if edges[0] > wells[0] + margin or edges[-1] < wells[1] - margin or np.diff(edges)[is_between].max() > 4 * cell:
            needs = f"cover the wells from {wells[0]:.3g} to {wells[1]:.3g}"
            needs += f" with cells below {4 * cell:.2g}" if cell < math.inf else ""
            raise unresolved(f"grid[{name!r}] does not {needs}, as the solver's own grid would")

    def _features(self, index: int, ends: tuple[End, End], probes: Reals) -> tuple[list[float], Reals, Reals]:
        """The steps of the model's functions, and some places with the longest cell that resolves what is there."""
        equation, low, high = self._equation, ends[0].place, ends[1].place
        times = self.time + self._pilot.duration * np.array([0.382, 0.854, 0.146]) * (TIME in self._functions.reads)
        points = equation.with_draws(probes[:3])
        lines = list(zip(times, points, strict=True))[: 1 if self._functions.reads <= {index} else 3]
        found = [pieces_along(self._functions, time, point, index, low, high) for time, point in lines]
        if index not in equation.noisy and any(pieces.spikes for pieces in found):
            name = self._problem.model.names[index]
            raise out_of_reach(
                f"an expression tests whether {name!r} equals a number, but {name!r} keeps to no lattice"
            )
        # A step that moves with t or with another variable cannot be laid on an edge.
        tiny, steps = 1e-9 * self.extents[index].width, [low]
        for step in sorted(step for pieces in found for step in pieces.steps):
            if sum(step in pieces.steps for pieces in found) > len(found) / 2 and steps[-1] + tiny < step < high - tiny:
                steps.append(step)
        places, lengths = [], []
        # One short piece alone is what happened to be left before a step or an end.
        for cuts in (pieces.cuts for pieces in found):
            places += list(cuts[1:-1])
            lengths += list(np.maximum(np.diff(cuts)[1:], np.diff(cuts)[:-1]))
        places += [*steps, *steps[1:], high]
        lengths += 2 * list(np.diff([*steps, high]) / FEWEST_CELLS)
        # A jump that is shorter than half a cell would never get from the last point to a wall.
        mover = Mover(equation, 8, self.time, probes[0])
        for wall in (end.place for end in ends if end.kind not in ("open", "natural")):
            at_wall = with_column(probes, index, wall)
            drift, diffusion = equation.motion(index, self.time, at_wall)
            # Drift and noise make a layer of this thickness at a wall.
            if (layer := diffusion.sum() / abs(drift).sum()) > 0:
                places.append(wall)
                lengths.append(max(layer / 2, 1e-3 * self.extents[index].width))
            for kick in (kick for kick in equation.kicks if index in kick.moved):
                moved = mover.kicked(mover.at_rest(np.arange(len(probes)), at_wall), kick, self.time)
                if (shift := np.nansum(moved.weights * abs(moved.points[:, index] - wall)) / len(probes)) > tiny:
                    places.append(wall)
                    lengths.append(shift / 2)
        return steps[1:], np.array(places), np.array(lengths)


def check_count(problem: Problem, continuous: list[int]) -> None:
    if len(continuous) > 2:
        names = [problem.model.names[index] for index in continuous]
        listed = ", ".join(names if len(names) < 9 else [*names[:6], "..."])
        raise out_of_reach(f"there are too many continuous variables: {len(names)} ({listed}), where the limit is 2")
