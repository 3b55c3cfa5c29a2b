"""Solves a problem on one grid."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse, special

from .. import _core
from .._checks import Reals
from .._errors import InputError
from .._model.problem import Problem
from .answer import Answer, Values
from .axis import REACH, Cells
from .conserved import eliminated
from .equation import Equation, Power
from .evolve import Timeline, evolve, stepper_for, timeline_of
from .functions import finite, with_column
from .generator import Generator, reached_elements, require_room
from .grid import Escape, Grid
from .kick import Kick
from .layout import CORE_CELLS, RATIO, Layout, check_count
from .limits import CALL, ENTRY, budget, no_steady_state, out_of_reach, require_memory, unresolved
from .liouville import Liouville
from .oscillation import lasting_frequency
from .pilot import Pilot, pilot_over
from .readout import Cloud, Readout
from .rest import Rest, check_comes_to_rest, resting_point
from .start import Start, distributions_of, single_values, start_of, starting_at, values_of
from .steady import ORDERS, Limit, Steady
from .transfer import Flags, Mover
from .truncation import check_truncation

#: Points in the rule for a draw on the first grid, by the number of continuous variables.
_DRAWS = (96, 32, 8)
#: Beyond so many points, a rule grows more slowly than the grid. It never stops growing, or its error would not show.
_MANY_DRAWS = 256
#: A run is long if it lasts so many times the inverse of its fastest rate.
_LONG = 1000
#: The ends of the grid are watched at least so many times in a run.
_WATCHES = 16
#: One sample of the rounding can be small by chance, so its effect is taken so many times.
_ROUNDING_MARGIN = 5


class OffLattice(Exception):
    """Weight fell between the points of the variable with this index."""


class PathMatters(Exception):
    """The limit of the quantum state depends on the way by which z has come to rest."""


class Solver:
    """What all the grids of one problem share. A solver for a nearby model takes the pilot of its `leader`.

    In a steady state, a motion without noise is replaced by the point at which it ends, unless `rest` gives another.
    """

    def __init__(self, problem: Problem, leader: "Solver | None" = None, rest: Rest | None = None) -> None:
        self._leader, self._initial = leader, problem.initial
        self.complaints: list[str] = []
        #: The last steady state, whose factors may serve for those of the neighbours.
        self._last: Steady | None = None
        model, times, self.problem = problem.model, problem.times, problem
        if not model._compiled.is_linear:
            raise out_of_reach(
                "the model is not linear in ρ, because an estimate or an expectation value acts on the motion"
            )
        space = Liouville(model.dim)
        self.readout = Readout(problem, space)
        gridded = [index for index in range(len(model.names)) if index not in self.readout.counters]
        single = {index: value for index, value in single_values(model, problem.initial).items() if index in gridded}
        replaced = eliminated(model, single, [model._places[name] for name in self.readout.binned])
        equation = Equation(model, space, replaced)
        moving = [index for index in gridded if index not in replaced]
        if rest is None:
            rest = resting_point(equation, problem.initial, moving) if times is None else Rest({})
        self._rest = rest
        if rest.values:
            problem = self.problem = problem.replace(initial=starting_at(model, problem.initial, rest.values))
            equation = Equation(model, space, {index: _core.Expr(value) for index, value in rest.values.items()})
        self.equation = equation
        flowing = [index for index in gridded if index in equation.noisy | equation.drifting]
        check_count(problem, flowing)
        for trigger in equation.triggers:
            if min(trigger.when.reads) < 0:
                raise out_of_reach(f"{trigger.label} reads both t and z")
        if times is None and equation.depends_on_time:
            raise no_steady_state("it depends on t")
        began, duration = (0.0, math.inf) if times is None else (times[0], float(times[-1] - times[0]))
        start = start_of(model, problem.initial, space, began, {}, 5)
        #: The quantum state at the start, with z traced out.
        self.mixed_start = sparse.csr_array(np.bincount(start.sources, start.weights)[None] @ start.states)
        self._check_size(flowing)
        self.pilot: Pilot = leader.pilot if leader else pilot_over(equation, problem.initial, began, duration, gridded)
        if times is None and not leader:
            check_comes_to_rest(equation, problem.initial, self.pilot, gridded)
        self.duration = self.pilot.duration if times is None else duration
        #: Whether there is time to cross a barrier that the grid has to resolve.
        self.is_long = not equation.depends_on_time and self.duration * self.pilot.rate > _LONG
        self._powers = self.readout.prepare(equation, self.pilot.mean[0])
        self.layout = Layout(problem, equation, self.readout, self.pilot)
        self._probes = self.layout.probes(3)
        if times is None:
            self._powers += [(index,) * order for index in self.readout.counters for order in range(1, ORDERS + 1)]
        self._centre = self.pilot.mean[0] * np.isin(np.arange(equation.variables), self.readout.counters)
        #: The scale on which each counter is followed.
        self.units = self.pilot.spread.max(axis=0) + 1e-3 * np.ptp(self.pilot.mean, axis=0)
        #: What is known of the wells of a steady state. `Steady` explains both.
        self.is_flow, self.has_barrier = not equation.is_random and len(flowing) > 1, False

    def beside(self, parameter: str, value: float) -> "Solver":
        """A solver for another value of a parameter, with the ranges and the cells that this solver has at present."""
        model = self.problem.model.with_params(**{parameter: value})
        # On a line of fixed points, the parameter changes the way from the true start.
        problem = self.problem.replace(model=model, initial=self._initial)
        other = Solver(problem, self, None if self._rest.values else self._rest)
        other.has_barrier = self.has_barrier
        other.layout.follow(self.layout)
        return other

    def _check_size(self, flowing: list[int]) -> None:
        """Refuses before any work if a lower bound on the second grid, which is always needed, does not fit."""
        equation, count = self.equation, len(flowing)
        given = [self.problem.grid.get(self.problem.model.names[index]) for index in flowing]
        own = [len(x) if isinstance(x, np.ndarray) else x or 1.5 * CORE_CELLS[count] * RATIO[count] for x in given]
        kept, entries = reached_elements(equation, self.mixed_start.indices), 0.0
        for term in equation.terms:
            moved = term.movement.moved if isinstance(term.movement, Kick) else dict(term.movement)
            # At each point a drift goes only one of its two ways.
            share = 0.5 if isinstance(moved, dict) and {"up", "down"} & {*moved.values()} else 1
            entries += share * term.action[:, kept].nnz * (2 * REACH) ** len({*moved} & {*flowing})
        points = math.prod(own)
        require_room(points * entries, f"the generator for {len(kept):,} elements of ρ at {points:,.0f} or more points")

    def mover(self, level: int) -> Mover:
        count = len(self.layout.continuous)
        draws = _DRAWS[count] * RATIO[count] ** level
        draws = min(draws, _MANY_DRAWS * (draws / _MANY_DRAWS) ** 0.6)
        return Mover(self.equation, draws, self.layout.time, self.layout.probes(1)[0])

    def attempt(self, level: int, checking: bool, rtol: float, show: Callable[[float], None]) -> Answer:
        problem, layout, equation = self.problem, self.layout, self.equation
        axes, level = layout.axes(level, checking), level + checking
        grid = Grid(axes, equation.variables, equation.can_stop, self._powers, leaks=problem.times is not None)
        cuts = {index: axis.breakpoints() for index, axis in axes.items()}
        for name, edges in (entry for item in problem.densities.values() for entry in item._edges().items()):
            cuts[problem.model._places[name]] = np.union1d(cuts[problem.model._places[name]], edges)
        start = start_of(problem.model, problem.initial, equation.space, layout.time, cuts, 32 + 16 * level)
        generator = Generator(equation, grid, self.mover(level), start, self._centre, layout.time)

        def solved(generator: Generator, times: Reals | None) -> Answer:
            if times is None:
                return self._steady(generator, level, rtol)
            # The integration tightens with the grids, so that their difference shows its error too.
            return self._evolved(generator, times, max(1e-3 * rtol / 3**level, 1e-13), level % 2 == 1, show)

        answer = solved(generator, problem.times)
        if level == 0 and problem.model._compiled.top_levels and not self._leader:
            self.complaints = check_truncation(generator, answer, solved)
        answer.magnitudes, answer.initial = self.readout.magnitudes(answer.cloud), self._values_at(start)
        if self._rest.neighbour:
            other = Solver(problem, self, Rest(self._rest.neighbour)).attempt(level, False, rtol, show)
            for (kind, name), value in answer.values.items():
                answer.rounding[kind, name] += (change := abs(value - other.values[kind, name]))
                if kind == "mean":
                    # Its spread, a hundredth of its distance from this, is then its change over the whole path.
                    answer.initial[kind, name] = value + 100 * change / self._rest.distance
        if problem.times is not None:
            # The start itself is known without a grid, however sharp it is.
            for key, value in answer.initial.items():
                answer.values[key][0] = value[0]
            given = distributions_of(problem.model, problem.initial)
            answer.is_start_exact = all(values_of(given[index]) is not None for index in grid.axes)
        return answer

    def _values_at(self, start: Start) -> Values:
        entries = start.states[start.sources].tocoo()
        weights: dict[Power, Reals] = {(): (entries.data * start.weights[entries.row])[None]}
        cloud = Cloud(start.points, entries.row, entries.col, weights, np.array([self.layout.time]))
        return self.readout.moments(cloud) | self.readout.densities(cloud, None)

    def _steady(self, generator: Generator, level: int, rtol: float) -> Answer:
        grid, names, counters = generator.grid, self.problem.model.names, self.readout.counters
        self._last, near = None, self._leader._last if self._leader else None
        steady = Steady(generator, counters, 1e-3 * rtol, self.is_flow, self.has_barrier, near)
        self._last = steady if self.problem.gradient else None
        if level == 0 and self._rest.values and not self._forgets_its_start(generator, rtol):
            raise PathMatters
        frequency = lasting_frequency(generator, steady) if level == 0 else None
        # The search for frequencies cannot see damping that is of second order in a weak coupling.
        if frequency and not self._forgets_its_start(generator, rtol):
            raise no_steady_state(f"an undamped part of ρ oscillates for ever at the frequency {frequency:.3g}")

        def read(limit: Limit) -> tuple[Cloud, Values]:
            cloud = Cloud(grid.points, generator.node, generator.element, {(): limit.state[None]}, np.zeros(1))
            cumulants = {("cumulants", names[index]): rates[None] for index, rates in limit.cumulants.items()}
            return cloud, self.readout.moments(cloud) | self.readout.densities(cloud, grid) | cumulants

        (cloud, values), perturbed, state = read(steady.limit), read(steady.perturbed)[1], steady.limit.state
        answer = Answer(grid, cloud, generator.trace, values)
        answer.slack = steady.unsettled + _ROUNDING_MARGIN * steady.rounding
        if level == 0 and self.problem.model._compiled.top_levels:
            answer.relaxation = steady.relaxation()
        answer.rounding = {key: _ROUNDING_MARGIN * abs(value - perturbed[key]) for key, value in values.items()}
        for index in counters:
            terms = [generator.by_power.get((index,) * order) for order in range(1, ORDERS + 1)]
            sums = [0 if term is None else abs(generator.trace @ term) @ abs(state) for term in terms]
            answer.activities[names[index]] = np.array(sums) * special.factorial(np.arange(1, ORDERS + 1))
        answer.reached_ends = generator.open_ends(generator.trace)
        self._watch(answer, generator, 0, state)
        if level and self.equation.is_random:
            self._check_at_rest(generator, answer, steady.is_recurrent)
        if self.is_flow:
            self._check_has_arrived(generator, state)
        answer.recurring_ends = generator.open_ends(1.0 * steady.is_recurrent)
        return answer

    def _forgets_its_start(self, generator: Generator, rtol: float) -> bool:
        """Whether all quantum states have one steady state. A Lindblad equation then has no undamped mode either."""
        space = self.equation.space
        # Every element of this state is filled. Whether it is positive does not matter.
        full = sparse.csr_array(np.where(space.is_population, 1.0, 0.1)[None] / space.dim)
        try:
            whole = generator.varied(generator.origin._replace(sources=0 * generator.origin.sources, states=full))
            return Steady(whole, (), 1e-3 * rtol, self.is_flow, self.has_barrier, None).is_unique
        except InputError:
            return False

    def _check_at_rest(self, generator: Generator, answer: Answer, is_recurrent: Flags) -> None:
        """The jumps may die out, and leave a motion that keeps its phase, which the grid spreads over its orbit."""
        equation, weights = self.equation, answer.cloud.moments[()][0] * generator.trace
        points = answer.grid.points[generator.node]
        weights = weights * np.isin(generator.node, answer.grid.live)
        for index in equation.deterministic(generator.active_kicks(is_recurrent)) & answer.grid.axes.keys():
            name, axis = self.problem.model.names[index], answer.grid.axes[index]
            squares = equation.velocity(0, points)[:, index] ** 2
            cell = np.interp(answer.values["mean", name][0].real, axis.nodes, np.diff(axis.edges))
            if weights @ squares > abs(weights) @ squares / 2 and answer.values["var", name][0] > (3 * cell) ** 2:
                raise no_steady_state(f"{name!r} keeps moving, and in the end nothing random acts on it")

    def _check_has_arrived(self, generator: Generator, state: Reals) -> None:
        """`Steady` does not wait for the slow modes of a flow, so a slow drift would pass for none."""
        grid, weights = generator.grid, state * generator.trace
        # The mean velocity of a steady state is zero, unless the end of an axis holds some weight against its drift.
        is_held = ~np.isin(generator.node, grid.live)
        for index in self.layout.continuous:
            cells, live = grid.index_along(index)[generator.node], grid.axes[index].live
            is_held |= (cells < live.start + REACH) | (cells >= live.stop - REACH)
        for index in self.layout.continuous:
            speeds = finite(self.equation.velocity(0, grid.points)[generator.node, index])
            if abs(weights @ speeds) > 2 * abs(weights * speeds) @ is_held + 1e-6 * abs(speeds).max():
                raise unresolved(f"{self.problem.model.names[index]!r} is too slow to come to rest on a grid")

    @cached_property
    def _timeline(self) -> Timeline:
        assert self.problem.times is not None
        return timeline_of(self.equation, self.problem.times[0], self.problem.times[-1], self._probes)

    def _evolved(
        self, generator: Generator, times: Reals, tolerance: float, is_perturbed: bool, show: Callable[[float], None]
    ) -> Answer:
        grid, powers, what = generator.grid, self._powers, f"the solution at {len(times)} times"
        # The last grid's weights, their errors and some copies are in memory beside these.
        require_memory(8.0 * len(times) * (1.5 * len(powers) + 3) * generator.size, what)
        budget().spend(len(times) * (CALL / 2 + 50 * ENTRY * generator.size), what)
        parts = np.ceil(_WATCHES * np.diff(times) / self.duration - 1e-9).astype(int) * bool(grid.axes)
        between = [np.linspace(times[k], times[k + 1], parts[k] + 1)[1:-1] for k in np.flatnonzero(parts > 1)]
        stops = np.unique(np.concatenate([times, *between]))
        states = np.empty((len(powers), len(times), generator.size))
        states[:, 0] = generator.start
        moments = dict(zip(powers, states, strict=True))
        cloud = Cloud(grid.points + self._centre, generator.node, generator.element, moments, times)
        answer = Answer(grid, cloud, generator.trace, first_cells=generator.start_in_cells())
        self._watch(answer, generator, times[0], generator.start[0])
        units = np.array([math.prod(self.units[index] or 1 for index in power) for power in powers], dtype=float)
        stepper, watched = stepper_for(generator, self._timeline, stops, tolerance, units, is_perturbed), times[0]
        course = evolve(stepper, self._timeline, stops, lambda t: show((t - times[0]) / self.duration))
        for time, place, state in zip(stops[1:], np.searchsorted(times, stops[1:]), course, strict=True):
            # An output time overwrites what the times before it have left in its place.
            states[:, place] = state.reshape(len(powers), -1)
            if time - watched > self.duration / (2 * _WATCHES) or time == times[-1]:
                self._watch(answer, generator, np.nextafter(watched := time, -np.inf), state[: generator.size])
        answer.slack = stepper.error + float(abs(states[0] @ generator.trace - 1).max())
        answer.is_bounded = stepper.is_bounded
        answer.values = self.readout.moments(cloud) | self.readout.densities(cloud, grid)
        return answer

    def _visits(self, grid: Grid, index: int, side: int, time: float) -> float:
        """How many times more weight would pass an end over the run than lies at it, as it does over a barrier."""
        if self.problem.times is None:
            return 1
        edges = grid.axes[index].edges[::side]
        drift, diffusion = self.equation.motion(index, time, with_column(self._probes, index, edges[-1]))
        speed = finite(abs(drift) + 2 * diffusion / abs(edges[-1] - edges[0])).mean()
        # The weight at an end already counts about a hundredfold, for its distance and as a margin.
        return float(max(1, speed * self.duration / abs(edges[-1] - edges[-3]) / 100))

    def _is_flat(self, marginal: Reals) -> bool:
        """Whether a marginal fails to fall towards its upper end. Its weight may then belong far out, as in a burst."""
        count = max(len(marginal) // 10, 2)
        outer, inner = marginal[-count:].sum(), marginal[-2 * count : -count].sum()
        # Below these weights, a flat tail may be the error of the solving.
        return bool(outer > max(inner / 2, 1e-20 if self.problem.times is None else 1e-13))

    def _watch(self, answer: Answer, generator: Generator, time: float, weights: Reals) -> None:
        """Notes in the answer how much weight is at the ends of the grid, or where the model is not defined."""
        grid, found = generator.grid, defaultdict(float, generator.escapes(time, weights, self.duration))
        at_nodes = np.bincount(generator.node, weights * generator.trace, grid.size).astype(float)
        for key, weight in generator.misplaced.items():
            found[key] += weight
        visits: dict[Escape, float] = {}
        for index, axis in grid.axes.items():
            marginal = abs(np.bincount(grid.index_along(index), at_nodes, len(axis.nodes))).astype(float)
            for side, last in ((-1, 0), (1, len(axis.nodes) - 1)) if self.readout.expressions else ():
                is_open = axis.ends[side > 0].kind == "open" if isinstance(axis, Cells) else found[index, side]
                outermost = (grid.index_along(index) == place for place in (last, last - side))
                if is_open and self.readout.lives_in_tail(time, answer.cloud.points, abs(at_nodes), *outermost):
                    answer.tail = f"{self.problem.model.names[index]} = {axis.nodes[last]:.3g}"
            if isinstance(axis, Cells):
                for side, end in zip((-1, 1), axis.ends, strict=True):
                    if end.kind == "open":
                        found[index, side] += marginal[::side][-2:].sum()
                        visits[index, side] = self._visits(grid, index, side, time)
            elif found[index, 0] > 1e-14:
                raise OffLattice(index)
            else:
                for side in (-1, 1):
                    # In a steady state, weight that was held back at an end may have stopped moving there.
                    found[index, side] += marginal[::side][-1] * ((index, side) in answer.reached_ends)
                    if found[index, side] and self._is_flat(marginal[::side]):
                        answer.flat_ends.add((index, side))
        is_faulty = self.readout.is_undefined(time, answer.cloud.points)
        is_faulty[grid.live] |= self.equation.is_faulty(time, grid.points[grid.live])
        if (stranded := abs(at_nodes) * is_faulty).sum() > max(found[-1, 0], answer.escapes[-1, 0]):
            point, model = grid.points[stranded.argmax()], self.problem.model
            where = "".join(f", {model.names[index]} = {point[index]:g}" for index in grid.axes)
            cause = model._compiled.fault_at(time, point) or "an observable is not finite"
            answer.fault = f"{cause} at t = {time:g}{where}"
        found[-1, 0] += stranded.sum()
        for key, weight in found.items():
            answer.escapes[key] = max(answer.escapes[key], weight * visits.get(key, 1))
            answer.outermost = max(answer.outermost, weight)
