"""Where a continuous variable ends: at a trigger's threshold, or where the model lets no weight pass."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import InputError
from .axis import End, EndKind
from .equation import Equation
from .functions import Pieces, bisected, pieces_along, with_column
from .limits import out_of_reach
from .transfer import Flags, Mover


class Line:
    """Looks along one variable. `probes` are some points that the weight visits, of which the first is typical."""

    def __init__(self, equation: Equation, variable: int, time: float, probes: Reals) -> None:
        self._equation, self._variable, self._time, self._probes = equation, variable, time, probes
        self._name = equation.model.names[variable]
        self._triggers = [trigger for trigger in equation.triggers if variable in trigger.when.reads]

    def walls(self, low: float, high: float, start: float) -> list[End | None]:
        """The thresholds on either side of the stretch without triggers that is nearest to the start."""
        for trigger in self._triggers:
            if trigger.when.reads != {self._variable}:
                raise out_of_reach(f"{trigger.label} does not fire at a fixed level of {self._name!r} alone")
        found = [pieces_along(t.when, self._time, self._probes[0], self._variable, low, high) for t in self._triggers]
        if any(pieces.spikes for pieces in found):
            raise out_of_reach(f"a trigger tests whether {self._name!r} equals a number; write it with < or >")
        breaks = np.unique([low, *(step for pieces in found for step in pieces.steps), high])
        if len(breaks) == 2:
            return [None, None]
        middles = self._along((breaks[1:] + breaks[:-1]) / 2)
        holds = np.any([trigger.when(self._time, middles)[:, 0] > 0 for trigger in self._triggers], axis=0)
        if holds.all():
            raise out_of_reach(f"at every value of {self._name!r} the condition of some trigger holds")
        chosen = int(np.where(holds, np.inf, np.maximum(breaks[:-1] - start, start - breaks[1:])).argmin())
        places = [np.nextafter(breaks[chosen], -math.inf), breaks[chosen + 1]]
        exists = (chosen > 0, chosen < len(breaks) - 2)
        size = min(high - low, places[1] - places[0], np.ptp(self._probes[:, self._variable]) or math.inf)
        kinds = [self._kind(places, side, 1e-9 * size) if exists[side] else None for side in (0, 1)]
        # A wall that leads to the other one makes a ring only if the way back is open too.
        ring = kinds == ["wrap", "wrap"]
        return [
            kind and End("exit" if kind == "wrap" and not ring else kind, place)
            for kind, place in zip(kinds, places, strict=True)
        ]

    def poles(self, low: float, high: float) -> list[float]:
        """The poles of the drift, such as r = 0 for a radius."""
        return self._pieces([self._equation.velocities[self._variable]], low, high).poles

    def dead_ends(self, low: float, high: float, inside: float) -> list[float]:
        """The places where the noise vanishes and no drift leads on, as zero is for a population."""
        places, gains = [0.0], self._equation.gains[self._variable]
        # A gain whose sign is lost in rounding over a whole stretch has no one place at which it vanishes.
        with suppress(InputError):
            pieces = self._pieces([_core.apply(">", [gain, _core.Expr(0)]) for gain in gains], low, high)
            places += [*pieces.steps, *pieces.spikes]
        return [place for place in places if self._is_closed(place, inside)]

    def end_of_model(self, is_undefined: Callable[[Reals], Flags], inside: float, outside: float) -> End | None:
        """The last place on the way from `inside` to `outside` at which all is defined, unless that is everywhere."""
        xs = np.linspace(inside, outside, 200)
        if not (faults := is_undefined(self._along(xs))).any() or faults[0]:
            return None
        good = bisected(lambda x: is_undefined(self._along([x]))[0], xs[faults.argmax() - 1], xs[faults.argmax()])[0]
        return End("natural" if self._is_closed(good, inside) else "open", good)

    def absorbs(self, place: float, inside: float) -> bool:
        """Whether noise takes weight to a natural end in a finite time, and no drift takes it away again."""
        drift, diffusion = self._motion(self._along(place + (inside - place) * np.array([0, 1e-6, 2e-6])))
        # By Feller's test, the diffusion has to vanish more slowly than the square of the distance.
        return bool(diffusion[2] < 3.5 * diffusion[1] and abs(drift[0]) <= 1e-3 * abs(drift[1]))

    def repels(self, place: float, inside: float) -> bool:
        """Whether the drift has a pole at the place, so strong that by Feller's test no weight gets there."""
        distances = (inside - place) * np.array([1e-6, 1e-3])
        drift, diffusion = self._motion(self._along(place + distances))
        return bool(drift[0] * distances[0] > 0.999 * diffusion[0] and abs(drift[0]) > 100 * abs(drift[1]))

    def _along(self, xs: Reals | list[float]) -> Reals:
        return with_column(self._probes[:1], self._variable, xs)

    def _motion(self, points: Reals) -> tuple[Reals, Reals]:
        return self._equation.motion(self._variable, self._time, points)

    def _pieces(self, expressions: list[_core.Expr], low: float, high: float) -> Pieces:
        return pieces_along(self._equation.field(expressions), self._time, self._probes[0], self._variable, low, high)

    def _is_closed(self, place: float, inside: float) -> bool:
        """Whether no noise and no drift lead beyond the place. Their sizes halfway there tell what is rounding."""
        points = with_column(self._probes, self._variable, [place, (place + inside) / 2])
        drift, diffusion = (values.reshape(2, -1) for values in self._motion(points))
        is_outward = np.sign(place - inside) * drift[0] > 1e-9 * abs(drift[1])
        return not (is_outward | (diffusion[0] > 1e-9 * diffusion[1])).any()

    def _is_mirror(self, wall: float, rounding: float) -> bool:
        """Whether the core knows the threshold as a wall that only turns this variable back."""
        equation, beside = self._equation, self._along([wall - rounding, wall + rounding])
        mirrors = equation.model._compiled.mirrors(self._time)
        own = [surface for surface, pushed in mirrors if {*pushed} - equation.replaced.keys() == {self._variable}]
        return bool((np.sign(equation.field(own)(self._time, beside)).prod(axis=0) < 0).any())

    def _kind(self, places: list[float], side: int, rounding: float) -> EndKind:
        """The kind of the wall at `places[side]`, from where the triggers take the weight that arrives there."""
        equation, variable, wall, outward = self._equation, self._variable, places[side], 2 * side - 1
        mover, points = Mover(equation, 4, self._time, self._probes[0]), with_column(self._probes, variable, wall)
        parts = [mover.at_rest(np.arange(len(points)), points)]
        # The other wall may fire in turn on what lands exactly on it, so each is asked alone.
        due = [trigger for trigger in self._triggers if trigger.when(self._time, points)[0, 0] > 0]
        for trigger in due:
            parts = [new for part in parts for new in mover.fired(part, trigger, self._time)]
        parts = [part for part in parts if len(part.sources) and not part.stopped]
        landings = np.concatenate([[], *(part.points[:, variable] for part in parts)])
        if parts and variable in equation.noisy and (abs(landings - places[1 - side]) < rounding).all():
            return "wrap"
        if not (abs(landings - wall) < rounding).any():
            return "exit"
        if len(due) == 1 and self._is_mirror(wall, rounding):
            return "mirror"
        # Otherwise the drift has to take the weight away again, as after the bounce of a ball.
        is_arriving = outward * self._motion(points)[0] > 0
        after = [outward * self._motion(part.points)[0][is_arriving[part.sources]] for part in parts]
        if variable in equation.noisy or any((speeds > 0).any() for speeds in after):
            raise out_of_reach(
                f"the trigger at {self._name} = {wall + 0.0:.6g} neither stops, nor only mirrors {self._name!r}, "
                "nor takes it away from that level"
            )
        return "exit"
