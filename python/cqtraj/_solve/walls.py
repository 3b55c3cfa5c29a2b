"""Where a continuous variable ends: at a trigger's level, or where the model is no longer defined."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._checks import Reals
from .axis import End, EndKind
from .equation import Equation
from .functions import bisected, pieces_along
from .limits import out_of_reach
from .transfer import Flags, Mover, Transfer


class Line:
    """Looks along one variable. `probes` are some points that the weight comes by, of which the first is typical."""

    def __init__(self, equation: Equation, variable: int, time: float, probes: Reals) -> None:
        self._equation, self._variable, self._time, self._probes = equation, variable, time, probes
        self._mover, self._name = Mover(equation, 4, time, probes[0]), equation.model.names[variable]
        self._triggers = [trigger for trigger in equation.triggers if variable in trigger.when.reads]
        for trigger in self._triggers:
            if trigger.when.reads != {variable}:
                raise out_of_reach(f"{trigger.label} does not fire at a fixed level of {self._name!r} alone")

    def walls(self, low: float, high: float, start: float) -> list[End | None]:
        """Those on either side of the stretch without triggers that is nearest to the start."""
        found = [pieces_along(t.when, self._time, self._probes[0], self._variable, low, high) for t in self._triggers]
        if any(pieces.spikes for pieces in found):
            raise out_of_reach(f"a trigger tests whether {self._name!r} equals a number; write it with < or >")
        breaks = np.unique([low, *(step for pieces in found for step in pieces.steps), high])
        middles = self.at((breaks[1:] + breaks[:-1]) / 2)
        holds = np.array([trigger.when(self._time, middles)[:, 0] > 0 for trigger in self._triggers])
        if len(breaks) == 2 or holds.any(axis=0).all():
            if len(breaks) > 2:
                raise out_of_reach(f"at every value of {self._name!r} the condition of some trigger holds")
            return [None, None]
        distances = np.maximum(breaks[:-1] - start, start - breaks[1:])
        chosen = int(np.where(holds.any(axis=0), np.inf, distances).argmin())
        places = [np.nextafter(breaks[chosen], -math.inf), breaks[chosen + 1]]
        exists = (chosen > 0, chosen < len(breaks) - 2)
        size = min(high - low, places[1] - places[0], np.ptp(self._probes[:, self._variable]) or math.inf)
        kinds = [self._kind(places, side, size) if exists[side] else None for side in (0, 1)]
        # A wall that leads to the other one makes a ring only if the way back is open too.
        ring = kinds == ["wrap", "wrap"]
        return [
            kind and End("exit" if kind == "wrap" and not ring else kind, place)
            for kind, place in zip(kinds, places, strict=True)
        ]

    def end_of_model(self, is_undefined: Callable[[Reals], Flags], inside: float, outside: float) -> End | None:
        """The last place on the way from `inside` to `outside` at which all is defined, unless that is everywhere."""
        xs = np.linspace(inside, outside, 200)
        if not (faults := is_undefined(self.at(xs))).any() or faults[0]:
            return None
        good = bisected(lambda x: is_undefined(self.at([x]))[0], xs[faults.argmax() - 1], xs[faults.argmax()])[0]
        # At the end, and halfway to it, with the other variables at each of the probes.
        points = np.tile(self._probes, (2, 1))
        points[:, self._variable] = np.repeat([good, (good + inside) / 2], len(self._probes))
        noise = (self._equation.gains[self._variable](self._time, points) ** 2).sum(axis=1).reshape(2, -1)
        speeds = self._equation.velocity(self._time, points)[:, self._variable].reshape(2, -1)
        outward = np.sign(outside - inside) * speeds[0]
        is_closed = not ((noise[0] > 1e-9 * noise[1]) | (outward > 1e-9 * abs(speeds[1]))).any()
        return End("natural" if is_closed else "open", good)

    def absorbs(self, place: float, inside: float) -> bool:
        """Whether noise takes weight to a natural end in a finite time, and no drift takes it away again."""
        points = self.at(place + (inside - place) * np.array([0, 1e-6, 2e-6]))
        noise = (self._equation.gains[self._variable](self._time, points) ** 2).sum(axis=1)
        speeds = abs(self._equation.velocity(self._time, points)[:, self._variable])
        # By Feller's test, the diffusion has to vanish more slowly than the square of the distance.
        return bool(noise[2] < 3.5 * noise[1] and speeds[0] <= 1e-3 * speeds[1])

    def repels(self, place: float, inside: float, poles: tuple[float, float]) -> bool:
        """Whether the place is one of the drift's poles, and so strong that by Feller's test no weight gets there."""
        points = self.at([place + (distance := 1e-6 * (inside - place))])
        diffusion = (self._equation.gains[self._variable](self._time, points) ** 2).sum() / 2
        push = self._equation.velocity(self._time, points)[0, self._variable] * distance
        return bool(abs(np.subtract(poles, place)).min() < abs(distance) and push > 0.999 * diffusion)

    def at(self, xs: Reals | list[float]) -> Reals:
        points = np.tile(self._probes[0], (len(xs), 1))
        points[:, self._variable] = xs
        return points

    def _outcomes(self, x: float) -> tuple[Reals, list[Transfer]]:
        points = self._probes.copy()
        points[:, self._variable] = x
        arriving = self._mover.at_rest(np.arange(len(points)), points)
        own = np.array([trigger in self._triggers for trigger in self._equation.triggers])
        # The other wall may fire in turn on what lands exactly on it, so each is asked alone.
        due = [t for t, holds in zip(self._equation.triggers, own & ~arriving.armed[0], strict=True) if holds]
        parts = [replace(arriving)]
        for trigger in due:
            parts = [new for part in parts for new in self._mover.fired(part, trigger, self._time)]
        return points, [part for part in parts if len(part.sources) and not part.stopped]

    def _kind(self, places: list[float], side: int, size: float) -> EndKind:
        equation, variable, wall, outward = self._equation, self._variable, places[side], 2 * side - 1
        points, parts = self._outcomes(wall)

        def all_land_on(place: float) -> bool:
            return bool(parts) and all(abs(part.points[:, variable] - place).max() < 1e-9 * size for part in parts)

        if all_land_on(places[1 - side]) and variable in equation.noisy:
            return "wrap"
        if not any(abs(part.points[:, variable] - wall).min() < 1e-9 * size for part in parts):
            return "exit"
        beyond, turned = self._outcomes(wall + 1e-4 * outward * size)
        others = np.arange(equation.variables) != variable
        action = sum(part.weights[part.sources == 0].sum() * part.action for part in turned)
        if (
            all_land_on(wall)
            and all((outward * (part.points[:, variable] - wall) < 1e-9 * size).all() for part in turned)
            and all((part.points == beyond[part.sources])[:, others].all() for part in turned)
            and abs(action - equation.space.identity).max() < 1e-9
        ):
            return "mirror"
        # Otherwise the drift has to take it away again, as after the bounce of a ball.
        before = outward * equation.velocity(self._time, points)[:, variable]
        after = [outward * equation.velocity(self._time, p.points)[before[p.sources] > 0, variable] for p in parts]
        if variable in equation.noisy or any((speeds > 0).any() for speeds in after):
            raise out_of_reach(
                f"the trigger at {self._name} = {wall + 0.0:.6g} neither stops, nor only mirrors {self._name!r}, "
                "nor takes it away from that level"
            )
        return "exit"
