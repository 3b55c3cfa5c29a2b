"""The answer on one grid."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .._model.problem import Problem
from .axis import Cells
from .equation import Equation
from .evolve import evolve, timeline_of
from .generator import Generator
from .grid import Escape, Grid
from .layout import RATIO, Layout, check_count
from .limits import no_steady_state, out_of_reach, require_memory
from .pilot import pilot_over, pilot_until_settled
from .readout import Cloud, Readout
from .start import Start, start_of
from .steady import ORDERS, Steady
from .transfer import Mover

#: By kind and name. Each has time as its first axis, of length 1 for a steady state.
Values: TypeAlias = dict[tuple[str, str], NDArray[Any]]

#: Points in the rule for a draw on the first grid, by the number of continuous variables, and on any grid.
_DRAWS, _MOST_DRAWS = (96, 32, 8), 400
#: The ends of the grid are watched at least so many times in a run.
_WATCHES = 16


class OffLattice(Exception):
    """Weight fell between the points of the variable with this index."""


@dataclass
class Answer:
    grid: Grid
    cloud: Cloud
    values: Values
    slack: float  #: the share of each spread that the integration may have added to the error
    #: The most weight that was at each end of the grid or passed it, or where the model is not defined.
    escapes: dict[Escape, float] = field(default_factory=lambda: defaultdict(float))
    fault: str = "a jump has no end, or lands where a trigger's condition holds"


class Solver:
    """What all the grids of one problem share."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equation = problem, Equation(problem.model)
        equation, times = self.equation, problem.times
        self.readout = Readout(problem, equation.space)
        gridded = [index for index in range(equation.variables) if index not in self.readout.counters]
        check_count(problem, [index for index in gridded if index in equation.noisy | equation.drifting])
        for trigger in equation.triggers:
            if min(trigger.when.reads) < 0:
                raise out_of_reach(f"{trigger.label} reads both t and z")
        if times is None:
            if equation.depends_on_time:
                raise no_steady_state("it depends on t")
            self.pilot = pilot_until_settled(equation, problem.initial, gridded)
        else:
            self.pilot = pilot_over(problem.model, problem.initial, times[0], times[-1] - times[0])
        self.duration = self.pilot.duration if times is None else float(times[-1] - times[0])
        self.layout = Layout(problem, equation, self.readout, self.pilot)
        self._powers = self.readout.prepare(self.pilot.mean[0])
        if times is None:
            self._powers += [(index,) * order for index in self.readout.counters for order in range(1, ORDERS + 1)]
        self._centre = self.pilot.mean[0] * np.isin(np.arange(equation.variables), self.readout.counters)
        #: The scale on which each counter is followed.
        self.units = self.pilot.spread.max(axis=0) + 1e-3 * np.ptp(self.pilot.mean, axis=0)

    def attempt(self, level: int, checking: bool, rtol: float, show: Callable[[float], None]) -> Answer:
        problem, layout, equation = self.problem, self.layout, self.equation
        grid = Grid(
            layout.axes(level, checking), equation.variables, equation.can_stop, self._powers, problem.times is not None
        )
        level, count, probes = level + checking, len(layout.continuous), layout.probes(3)
        draws = min(_DRAWS[count] * RATIO[count] ** level, _MOST_DRAWS + 8 * level)
        cuts = {
            index: np.union1d(axis.nodes, axis.edges[[axis.live.start, axis.live.stop]])
            for index, axis in grid.axes.items()
        }
        for item in problem.densities.values():
            for name, edges in item._edges().items():
                cuts[problem.model._places[name]] = np.union1d(cuts[problem.model._places[name]], edges)
        for index, axis in grid.axes.items():
            cuts[index] = np.union1d(cuts[index], axis.steps if isinstance(axis, Cells) else [])
        start = start_of(problem.model, problem.initial, equation.space, layout.time, cuts, 32 + 16 * level)
        generator = Generator(
            equation, grid, Mover(equation, draws, layout.time, probes[0]), start, self._centre, layout.time
        )
        if problem.times is None:
            return self._steady(generator, level)
        # The integration tightens with the grids, so that their difference shows its error too.
        return self._evolved(generator, start, problem.times, max(1e-3 * rtol / 3**level, 1e-13), probes, show)

    def _steady(self, generator: Generator, level: int) -> Answer:
        steady, model = Steady(generator, level), self.problem.model
        flows = generator.grid.axes.keys() & (self.equation.noisy | self.equation.drifting)
        if level == 0 and not flows and steady.oscillates():
            raise no_steady_state("a part of ρ is not damped, and oscillates for ever")
        cloud = Cloud(generator.grid.points, generator.node, generator.element, {(): steady.state[None]}, np.zeros(1))
        values = self.readout.moments(cloud) | self.readout.densities(cloud, generator.grid)
        values |= {("cumulants", model.names[index]): steady.cumulants(index)[None] for index in self.readout.counters}
        answer = Answer(generator.grid, cloud, values, steady.unsettled)
        self._watch(answer, generator, 0, steady.state)
        return answer

    def _evolved(
        self,
        generator: Generator,
        start: Start,
        times: Reals,
        tolerance: float,
        probes: Reals,
        show: Callable[[float], None],
    ) -> Answer:
        grid, powers = generator.grid, self._powers
        require_memory(16.0 * len(times) * len(powers) * generator.size, f"the solution at {len(times)} times")
        parts = np.ceil(_WATCHES * np.diff(times) / self.duration - 1e-9).astype(int)
        between = [
            np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(times[:-1], times[1:], parts, strict=True) if n > 1
        ]
        stops = np.unique(np.concatenate([times, *between]))
        states = np.empty((len(powers), len(times), generator.size))
        states[:, 0] = generator.start
        cloud = Cloud(
            grid.points + self._centre, generator.node, generator.element, dict(zip(powers, states, strict=True)), times
        )
        answer = Answer(grid, cloud, {}, 10 * tolerance)
        self._watch(answer, generator, times[0], generator.start[0])
        units = np.array([math.prod(self.units[index] or 1 for index in power) for power in powers])
        timeline, watched = timeline_of(self.equation, times[0], times[-1], probes), times[0]
        course = evolve(generator, timeline, stops, tolerance, units, lambda t: show((t - times[0]) / self.duration))
        for time, state in zip(stops[1:], course, strict=True):
            # An output time overwrites what the times before it have left in its place.
            states[:, np.searchsorted(times, time)] = state.reshape(len(powers), -1)
            if time - watched > self.duration / (2 * _WATCHES) or time == times[-1]:
                self._watch(answer, generator, np.nextafter(watched := time, -np.inf), state[: generator.size])
        answer.slack += float(abs(states[0] @ generator.trace - 1).max())
        answer.values = self.readout.moments(cloud) | self.readout.densities(cloud, grid)
        # The start itself is known without a grid, however sharp it is.
        entries = start.states[start.sources].tocoo()
        exact = Cloud(
            start.points, entries.row, entries.col, {(): (entries.data * start.weights[entries.row])[None]}, times[:1]
        )
        for key, value in (self.readout.moments(exact) | self.readout.densities(exact, None)).items():
            answer.values[key][0] = value[0]
        return answer

    def _watch(self, answer: Answer, generator: Generator, time: float, weights: Reals) -> None:
        grid, found = generator.grid, defaultdict(float, generator.escapes(time, weights, self.duration))
        at_nodes = np.bincount(generator.node, weights * generator.trace, grid.size)
        for key, weight in generator.misplaced.items():
            found[key] += weight
        for index, axis in grid.axes.items():
            marginal = abs(np.bincount(grid.index_along(index), at_nodes))
            if isinstance(axis, Cells):
                found[index, -1] += marginal[:2].sum() * (axis.ends[0].kind == "open")
                found[index, 1] += marginal[-2:].sum() * (axis.ends[1].kind == "open")
            elif found[index, 0] > 1e-14:
                raise OffLattice(index)
        is_faulty = self.readout.is_undefined(time, answer.cloud.points)
        is_faulty[grid.live] |= self.equation.is_faulty(time, grid.points[grid.live])
        if (stranded := abs(at_nodes) * is_faulty).sum() > max(found[-1, 0], answer.escapes[-1, 0]):
            point, model = grid.points[stranded.argmax()], self.problem.model
            where = "".join(f", {model.names[index]} = {point[index]:g}" for index in grid.axes)
            answer.fault = (
                f"{model._compiled.fault_at(time, point) or 'an observable is not finite'} at t = {time:g}{where}"
            )
        found[-1, 0] += stranded.sum()
        for key, weight in found.items():
            answer.escapes[key] = max(answer.escapes[key], weight)
