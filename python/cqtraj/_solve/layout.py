"""Chooses each variable's kind of axis, its range and its spacing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._checks import Reals
from .._defaults.bins import _lattice_spacing
from .._errors import InputError
from .._model.problem import FEWEST_CELLS, Problem
from .axis import Axis, Cells, End, Lattice
from .equation import Equation
from .functions import TIME, pieces_along
from .limits import out_of_reach, require_memory
from .pilot import Pilot
from .readout import Readout
from .start import amplitudes_of, distributions_of, values_of
from .transfer import Flags, Mover
from .walls import Line

#: In standard deviations to either side of the mean: the core, whose cells are even, and the first range.
CORE, _RANGE = 2.5, 7.5
#: Cells across the core of the first grid, and the factor from each grid to the next, by the number of such axes.
_CORE_CELLS, RATIO = (0, 24, 16), (2.0, 2.0, 1.5)
#: On the first grid, a cell is so much larger than its neighbour at most. The differences are stable well beyond that.
_GROWTH = 0.2
#: A variable with more values than these is cheaper to take as continuous.
_MOST_VALUES, _MOST_LATTICE_POINTS = 300, 20_000


@dataclass
class Extent:
    """What is known so far of where one variable goes."""

    core: Reals
    range: Reals
    values: Reals | None = None  #: all that it can take, or else one of them if there is a `spacing`
    spacing: float | None = None

    def __post_init__(self) -> None:
        self.first_width = self.width

    @property
    def width(self) -> float:
        return float(self.core[1] - self.core[0])

    def widen(self, side: int, factor: float) -> None:
        """`side` is -1 or 1."""
        end, middle = (side + 1) // 2, self.core.mean()
        self.range[end] = middle + factor * (self.range[end] - middle) + side * (self.spacing or 0)


def around(mean: Reals, spread: Reals, deviations: float) -> Reals:
    return np.array([np.min(mean - deviations * spread), np.max(mean + deviations * spread)])


def _graded(low: float, high: float, size: Callable[[float], float]) -> tuple[Reals, Reals]:
    """Some places, and the number of cells up to each."""
    places = [low]
    while places[-1] < high:
        places.append(places[-1] + size(places[-1] + size(places[-1]) / 8) / 4)
        require_memory(1e4 * len(places), "an axis that resolves the model's functions")
    return np.array(places), np.arange(len(places)) / 4


class Layout:
    def __init__(self, problem: Problem, equation: Equation, readout: Readout, pilot: Pilot) -> None:
        self._problem, self._equation, self._readout, self._pilot = problem, equation, readout, pilot
        self.time = 0.0 if problem.times is None else float(problem.times[0])
        self._starts = [values_of(item) for item in distributions_of(problem.model, problem.initial)]
        self.given = {problem.model._places[name]: cells for name, cells in problem.grid.items()}
        self.extents = {i: self._first_extent(i) for i in range(equation.variables) if i not in readout.counters}
        self._functions = equation.functions([*readout.expressions, *amplitudes_of(problem.model, problem.initial)])
        self._find_lattices()
        self.check_count()
        for index in self.continuous if problem.times is None and equation.is_random else ():
            self._cover_other_wells(index)

    @property
    def continuous(self) -> list[int]:
        return [index for index, extent in self.extents.items() if extent.values is None]

    def check_count(self) -> None:
        check_count(self._problem, self.continuous)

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
        """An axis that the user gave is the same at each level. For `checking` it is finer and longer."""
        found: dict[int, Axis] = {}
        for index, extent in self.extents.items():
            given, limits = self.given.get(index), extent.range
            if isinstance(given, np.ndarray):
                limits = given[[0, -1]] + checking * 0.3 * np.ptp(given) * np.array([-1, 1])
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

    def _cover_other_wells(self, index: int) -> None:
        """A steady state fills wells that no pilot has had the time to reach. A drift changes its sign in each."""
        extent, distances = self.extents[index], np.geomspace(0.5, 200, 600)
        for side in (-1, 1):
            points = np.tile(self.probes(1), (len(distances), 1))
            points[:, index] = extent.core.mean() + side * extent.width * distances
            signs = np.sign(self._equation.velocity(self.time, points)[:, list(self.extents)])
            turns = np.flatnonzero((signs[1:] * signs[:-1] < 0).any(axis=1))
            # Turns that go on for ever are those of a periodic force.
            if turns.size and distances[turns[-1]] < 50:
                end, room = (side + 1) // 2, abs(extent.range - extent.core).max()
                extent.core[end] = points[turns[-1], index] + side * extent.width / 2
                extent.range[end] = side * max(side * extent.range[end], side * extent.core[end] + room)

    def _find_lattices(self) -> None:
        """Follows a few jumps from the start. Every grid then checks that no weight falls between the points."""
        equation, random = self._equation, np.random.default_rng(0)
        flowing = equation.noisy | equation.drifting
        known = {i: np.unique(v) for i in self.extents if i not in flowing and (v := self._starts[i]) is not None}
        points, counts = self.probes(256), {}
        laws: dict[str, Callable[[int], Reals]] = {
            "uniform": random.random,
            "normal": random.standard_normal,
            "exponential": random.standard_exponential,
        }
        for _ in range(8 * bool(known)):
            counts = {index: len(values) for index, values in known.items()}
            for index, values in known.items():
                points[:, index] = random.choice(values, len(points))
            for kick in equation.all_kicks:
                draws = np.array([laws[law](len(points)) for law in kick.laws]).reshape(-1, len(points)).T
                after = kick(self.time + self._pilot.duration * random.random(), points, draws)
                for index in known.keys() & kick.moved:
                    values = np.union1d(known[index], after[np.isfinite(after[:, index]), index])
                    known[index] = values[np.append(True, np.diff(values) > 1e-9 * self.extents[index].width)]
        for index, values in known.items():
            extent = self.extents[index]
            if len(values) == counts[index] <= _MOST_VALUES:
                extent.values = values
            elif (spacing := _lattice_spacing(values)) and np.ptp(extent.range) < _MOST_LATTICE_POINTS * spacing:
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
        nodes = extent.values[0] + extent.spacing * np.arange(
            math.ceil(first), max(math.floor(last), math.ceil(first)) + 1
        )
        return np.where(abs(nodes) < 1e-9 * extent.spacing, 0, nodes)

    def _ends(self, index: int, limits: Reals, probes: Reals) -> tuple[End, End]:
        line, is_given = Line(self._equation, index, self.time, probes), isinstance(self.given.get(index), np.ndarray)
        # A wall that is seldom reached is what a rare event is about, and in the end all weight gets there.
        margin = np.ptp(limits) * (1e-9 if is_given else 1 if self._problem.times is not None else 100)
        walls = line.walls(limits[0] - margin, limits[1] + margin, self._pilot.mean[0, index])
        bounds = [wall.place if wall else limit for wall, limit in zip(walls, limits, strict=True)]
        inside = float(np.clip(np.median(self._pilot.mean[:, index]), min(bounds), max(bounds)))

        def is_undefined(points: Reals) -> Flags:
            return self._equation.is_faulty(self.time, points) | self._readout.is_undefined(self.time, points)

        low, high = (
            wall or line.end_of_model(is_undefined, inside, limit) or End("open", limit)
            for wall, limit in zip(walls, limits, strict=True)
        )
        return low, high

    def _cells(self, index: int, limits: Reals, refinement: float) -> Cells:
        equation, extent, given, probes = self._equation, self.extents[index], self.given.get(index), self.probes(32)
        ends, name = self._ends(index, limits, probes), self._problem.model.names[index]
        low, high = ends[0].place, ends[1].place
        if not low < high:
            raise InputError(f"grid[{name!r}] lies wholly outside the values that {name!r} can take")
        core = np.clip(extent.core, low, high)
        core = core if np.ptp(core) > 0.01 * min(extent.width, high - low) else np.array([low, high])
        usual = float(np.ptp(core)) / _CORE_CELLS[len(self.continuous)]
        steps, places, lengths = self._features(index, ends, probes)
        lengths = np.maximum(lengths, 1e-5 * usual)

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
        cells = np.ceil(
            refinement * np.maximum(np.where(is_whole | (given is None), FEWEST_CELLS, 2), np.diff(marks).round())
        )
        # The spacing has to change smoothly, also at a step: the weights would ring at a jump in it.
        numbers = np.append(0, cells.cumsum()).astype(int)
        each = np.arange(numbers[-1] + 1)
        spread = (
            np.interp(each, numbers, marks)
            if isinstance(given, np.ndarray)
            else PchipInterpolator(numbers, marks)(each)
        )
        edges = PchipInterpolator(counts, xs)(spread)
        edges[numbers] = breaks
        return Cells(np.sort([*edges, *np.array([low, high])[stops]]), ends, steps, index in equation.noisy)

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
            at_wall = np.where(np.arange(equation.variables) == index, wall, probes)
            diffusion = (equation.gains[index](self.time, at_wall) ** 2).sum() / 2
            # Drift and noise make a layer of this thickness at a wall.
            if (layer := diffusion / abs(equation.velocity(self.time, at_wall)[:, index]).sum()) > 0:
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
