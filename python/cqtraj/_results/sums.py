"""What some trajectories add up to, in a form that merges exactly."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Complexes, Reals
from .._model.job import Job
from .trajectory import Trajectory


@dataclass(frozen=True)
class Sums:
    count: int = 0
    #: [time, real or imaginary part, (centre, mean less the centre, sum of squared deviations)]
    moments: dict[str, Reals] = field(default_factory=dict)
    #: [time, (centre, 3 sums of w d^k, 5 sums of w² d^k)], for weights w and distances d from the centre
    conditionals: dict[str, Reals] = field(default_factory=dict)
    #: Means over the trajectories: [time, bin and then outside, parts and then the squared modulus]
    histograms: dict[str, Reals] = field(default_factory=dict)
    rho: Complexes | None = None
    truncation: float = 0.0
    kept: tuple[Trajectory, ...] = ()

    def __add__(self, other: Sums) -> Sums:
        if not (self.count and other.count):
            return self if self.count else other
        share = other.count / (self.count + other.count)

        def average(mine: Any, theirs: Any) -> Any:
            return mine + share * (theirs - mine)

        return Sums(
            self.count + other.count,
            {
                name: _core.merge_moments(self.count, mine, other.count, other.moments[name]).reshape(mine.shape)
                for name, mine in self.moments.items()
            },
            {
                name: _core.merge_conditionals(mine, other.conditionals[name]).reshape(mine.shape)
                for name, mine in self.conditionals.items()
            },
            {name: average(mine, other.histograms[name]) for name, mine in self.histograms.items()},
            None if self.rho is None else average(self.rho, other.rho),
            average(self.truncation, other.truncation),
            self.kept + other.kept,
        )


def make_trajectory(
    job: Job, seed: int, index: int, z: Reals, psi: Complexes, events: tuple[NDArray[Any], ...]
) -> Trajectory:
    """From arrays of any shape; `events` holds their times, channels, and z before and after."""
    names, length = job.model.names, len(job.times)
    times, channels, before, after = events
    shape = (len(times), len(names))
    columns = dict(zip(names, z.reshape(length, len(names)).T.copy(), strict=True))
    return Trajectory(
        seed,
        index,
        job.times,
        columns,
        psi.reshape(length, -1),
        times,
        channels,
        before.reshape(shape),
        after.reshape(shape),
    )


def read_sums(job: Job, seed: int, result: _core.Result, blank: bool = False) -> Sums:
    """`blank` reads a result without trajectories as arrays of zeros, for their sizes."""
    count, length, parts = result.ntraj or int(blank), len(job.times), job.simulation.parts
    if not count:
        return Sums()
    columns = result.moments.reshape(length, sum(parts.values()), 3)
    conditionals = result.conditionals.reshape(length, len(job.conditionals), 9)
    bins = {name: int(np.prod([len(edges) - 1 for edges in job.edges(name).values()])) for name in job.densities}
    return Sums(
        count,
        {
            name: columns[:, end - size : end].copy()
            for (name, size), end in zip(parts.items(), np.cumsum(list(parts.values())), strict=True)
        },
        {name: conditionals[:, index].copy() for index, name in enumerate(job.conditionals)},
        {
            name: result.histogram(index).reshape(length, bins[name] + 1, -1) / count
            for index, name in enumerate(job.densities)
        },
        result.rho.reshape(length, job.model.dim, job.model.dim) / count if job.store_rho else None,
        result.top_population / count,
        tuple(
            make_trajectory(
                job,
                seed,
                kept.index,
                kept.z,
                kept.psi,
                (kept.event_times, kept.event_channels, kept.before, kept.after),
            )
            for kept in result.trajectories
        ),
    )
