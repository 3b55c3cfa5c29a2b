"""Finds where a steady state can have weight, far beyond what trajectories reach in any feasible time.

One variable is held at each of many values, while ρ and the other variables settle. The mean drift and the diffusion
that it would have there show its wells, whether a force, the jumps or the quantum state make them.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, ndimage

from .._checks import Reals
from .factor import Factors, Precise, PreciseFactors, plan_for
from .functions import finite
from .generator import Generator
from .steady import closed_classes
from .transfer import Flags

#: A drift below this share of the terms that it is the sum of is rounding.
_ROUNDING = 1e-9
#: The precise factors are used if they take no more than so many nominal seconds.
_PRECISE_SECONDS = 0.2


def distances(count: int) -> Reals:
    """About `count` distances, in units of the width that the pilot saw. They lie closest where wells are likeliest."""
    return np.union1d(np.geomspace(0.05, 1e3, 3 * count // 4), np.geomspace(1e3, 1e12, max(count // 4, 8)))


class Profile(NamedTuple):
    """How a variable would move from each of some places. `drift` and `can_move` are [down or up, place]."""

    places: Reals
    #: The lowest and the highest drift among the steady states of the rest. A conservation law gives several.
    drift: Reals
    diffusion: Reals
    can_move: Flags

    def take(self, rows: Flags) -> "Profile":
        return Profile(self.places[rows], self.drift[:, rows], self.diffusion[rows], self.can_move[:, rows])

    def outwards(self, side: int, middle: float) -> "Profile":
        """The part on one side, -1 or 1, with distances for places, and with the outward direction last."""
        part, order = self.take(side * (self.places - middle) > 0), slice(None, None, side)
        places, drift = side * (part.places[order] - middle), side * part.drift[order, order]
        return Profile(places, drift, part.diffusion[order], part.can_move[order, order])

    def tail(self) -> tuple[bool, bool]:
        """For the result of `outwards`: whether weight spreads without end, and whether it may even never return."""
        far = self.take(self.places > self.places[-1] / 1e3)
        if not self.can_move[1].all() or len(far.places) < 2:
            return False, False
        # The density is exp(∫ drift/diffusion) / diffusion. These are the powers of the distance that it goes with.
        pull = np.nan_to_num(far.drift[1] * far.places / far.diffusion, posinf=1e100, neginf=-1e100)
        widening = np.nan_to_num(np.diff(np.log(far.diffusion[[0, -1]])) / np.diff(np.log(far.places[[0, -1]])))
        return bool(pull.max() - max(widening[0], 0) > -1), bool(pull.min() > 1)

    def underflows(self) -> bool:
        """For the result of `outwards`: whether an outward drift such as exp(−x) ends only because it underflows."""
        moving = self.drift[0, : self.can_move[1].argmin()]
        return bool(moving.size and moving.min() > 0 and moving[-1] < 1e-100 * moving.max())

    def has_noise_well(self) -> Flags:
        """For the result of `outwards`: where the noise fades so much that weight gathers against an inward drift."""
        pull = finite(self.drift[1] / self.diffusion)
        levels = integrate.cumulative_trapezoid(pull, self.places, initial=0) if len(pull) else pull
        levels = levels - np.log(self.diffusion)
        # It takes a clear rise, to a density that is not negligible.
        return np.asarray(np.isfinite(levels) & (levels > np.fmin.accumulate(levels) + 3) & (levels > levels[:1] - 40))

    def between_wells(self, exits: tuple[bool, bool]) -> "Profile":
        """The stretch from the first well to the last, which is empty for one well. An exit counts as a well."""
        is_between = np.zeros(len(self.places), dtype=bool)
        for drift in self.drift:
            has_fallen = np.logical_or.accumulate(drift < 0) | exits[0]
            is_between |= has_fallen & (np.logical_or.accumulate(drift[::-1] > 0)[::-1] | exits[1])
        # With a place to either side, so that the wells themselves lie within it.
        return self.take(ndimage.binary_dilation(is_between))

    def steepness(self) -> Reals:
        """The change of the density's logarithm per unit length, where the variable can move both ways."""
        slopes = abs(self.drift).max(axis=0) / self.diffusion
        return np.where(self.can_move.all(axis=0) & np.isfinite(slopes), slopes, 0)

    def height(self) -> float:
        """The most that the logarithm of the density falls on the way from one well to another."""
        levels = np.cumsum(np.sign(self.drift) * self.steepness() * np.gradient(self.places), axis=1)
        return float(max((np.maximum.accumulate(way, axis=1) - way).max() for way in (levels, levels[:, ::-1])))


def profile_of(generator: Generator, index: int) -> Profile:
    """The profile of a variable, from a generator on `Grid.holding`, which counts how the variable would move."""
    grid, matrix, trace = generator.grid, generator.by_power[()], generator.trace
    places, place = grid.axes[index].nodes, grid.index_along(index)[generator.node]
    first, second = (generator.by_power.get(power, 0 * matrix) for power in grid.powers[1:])
    fastest = np.zeros(len(places))
    np.maximum.at(fastest, place, abs(matrix).sum(axis=0))
    leaks = 1e-12 * np.where(fastest > 0, fastest, 1)[place]
    factors, state = Factors(matrix, leaks, plan := plan_for(matrix)), generator.start[0]
    for _ in range(3):
        state = leaks * factors.solve(state)
    if matrix.nnz and plan.precise_seconds < _PRECISE_SECONDS:
        precise = PreciseFactors(Precise(generator, plan, False), None)
        state = state if precise.is_singular else precise.solve(generator.start[0])

    classes = closed_classes(matrix, trace)
    # A coherence that only drives the variable goes with a class at its own place.
    some = np.full(len(places), -1)
    np.maximum.at(some, place, classes)
    classes = np.where((classes < 0) & (trace == 0), some[place], classes) + 1
    state = state * (classes > 0)

    def mean(values: Reals) -> Reals:
        """Over the class of each unknown."""
        return np.asarray(np.nan_to_num(np.bincount(classes, values) / np.bincount(classes, trace * state))[classes])

    speeds = trace @ first
    drift, own = mean(speeds * state), mean((trace @ second) * state)
    # Far out, the rounding of a huge drift would pass for a fluctuation of the speed.
    fluctuation = first @ state - drift * state
    response = factors.solve(fluctuation * (abs(fluctuation) > _ROUNDING * (abs(first) @ abs(state))))
    response -= state * mean(trace * response)
    # Without noise of its own, the variable diffuses because its speed fluctuates, by the formula of Green and Kubo.
    diffusion = own if index in generator.equation.noisy else own + abs(mean(speeds * response))
    drift *= abs(drift) > _ROUNDING * mean((trace @ abs(first)) * abs(state))

    is_used = (classes > 0) & (trace > 0) & ~generator.equation.is_faulty(0, grid.points)[generator.node]
    found = np.full((5, len(places)), -np.inf)
    jumps = trace @ second > 0
    for row, values in zip(found, (-drift, drift, diffusion, jumps | (speeds < 0), jumps | (speeds > 0)), strict=True):
        np.maximum.at(row, place[is_used], values[is_used])
    found = np.nan_to_num(found, neginf=0)
    return Profile(places, found[:2] * [[-1], [1]], found[2], found[3:] > 0)
