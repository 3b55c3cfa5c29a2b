"""What some trajectories add up to, in a form that merges exactly."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Complexes, Reals
from .._model.job import Job
from .by_name import ByName
from .labelled import Labelled
from .outputs import KINDS, RULES
from .outputs.output import Output
from .ranges import Origin
from .records import Records
from .trajectory import Trajectory


@dataclass(frozen=True)
class Sums:
    count: int = 0
    #: By the kind and the name of each output.
    arrays: dict[tuple[str, str], Reals] = field(default_factory=dict)
    kept: tuple[Trajectory, ...] = ()
    #: Under Sobol sampling, each scramble's own sums, for the arrays that error bars are computed from.
    scrambles: tuple[Sums, ...] = ()
    origins: tuple[Origin, ...] = ()
    records: Records = field(default_factory=Records)

    def __add__(self, other: Sums) -> Sums:
        if not (self.count and other.count):
            return self if self.count else other
        arrays = {}
        for key, known in (self.arrays | other.arrays).items():
            mine, theirs = (side.arrays[key] if key in side.arrays else np.zeros_like(known) for side in (self, other))
            arrays[key] = _core.merge(RULES[key[0]], mine, self.count, theirs, other.count)
        return Sums(
            self.count + other.count,
            arrays,
            self.kept + other.kept,
            _added_scrambles(self.scrambles, other.scrambles),
            self.origins + other.origins,
            self.records + other.records,
        )

    def outputs(self, job: Job) -> list[Output]:
        """The output for each array. There are none without trajectories."""
        return [
            kind(job, name, self.arrays[key, name], self.count, self._by_scramble(key, name), self.arrays)
            for key, kind in KINDS.items()
            for name in kind.names(job)
            if (key, name) in self.arrays
        ]

    def _by_scramble(self, kind: str, name: str) -> list[tuple[Reals, int]]:
        return [(part.arrays[kind, name], part.count) for part in self.scrambles if (kind, name) in part.arrays]


def _added_scrambles(mine: tuple[Sums, ...], theirs: tuple[Sums, ...]) -> tuple[Sums, ...]:
    """Adds scramble by scramble, and keeps only the arrays that all have. A run from before format 4 lacks ρ."""
    filled = [part.arrays for part in (*mine, *theirs) if part.count]
    return tuple(
        replace(part, arrays={key: sums for key, sums in part.arrays.items() if all(key in one for one in filled)})
        for part in map(add, mine, theirs)
    )


def variables_of(job: Job, outputs: list[Output]) -> dict[str, Labelled]:
    """The times, and the statistics of every output."""
    found = {
        name: array for output in outputs for name, array in (output.variables() | output.bias_variables()).items()
    }
    return {"time": Labelled(("time",), job.times)} | found


def make_trajectory(
    job: Job,
    seed: int,
    index: int,
    z: Reals,
    psi: Complexes,
    observables: dict[str, NDArray[Any]],
    events: tuple[NDArray[Any], ...],
) -> Trajectory:
    """From arrays of any shape; `events` holds their times, channels, and z before and after."""
    names, length = job.model.names, len(job.times)
    times, channels, before, after = events
    before, after = (points.reshape(len(times), len(names)) for points in (before, after))
    columns, kets = dict(zip(names, z.reshape(length, len(names)).T.copy(), strict=True)), psi.reshape(length, -1)
    return Trajectory(seed, index, job.times, columns, kets, ByName(observables), times, channels, before, after, job)


def blank_sums(job: Job) -> Sums:
    """Arrays of zeros, for their sizes."""
    return read_sums(job, 0, _core.Run(job.simulation, 0, 0, 0, 1).snapshot(), blank=True)


def read_sums(job: Job, seed: int, result: _core.Result, blank: bool = False) -> Sums:
    """`blank` reads a result without trajectories as arrays of zeros, for their sizes."""
    count = result.ntraj or int(blank)
    if not count:
        return Sums()
    scrambles = tuple(read_sums(job, seed, part, blank) for part in result.scrambles)
    arrays = {
        (kind, name): KINDS[kind].from_core(sums) if kind in KINDS else sums for kind, name, sums in result.arrays()
    }

    def read_trajectory(kept: _core.Trajectory) -> Trajectory:
        columns = zip(job.observables, kept.observables.reshape(len(job.times), len(job.observables)).T, strict=True)
        # An observable is real where its mean is.
        observables = {
            name: (one if arrays["moments", name].shape[1] == 2 else one.real).copy() for name, one in columns
        }
        events = kept.event_times, kept.event_channels, kept.before, kept.after
        return make_trajectory(job, seed, kept.index, kept.z, kept.psi, observables, events)

    kept = tuple(map(read_trajectory, result.trajectories))
    return Sums(count, arrays, kept, scrambles, records=Records.from_core(seed, result))
