"""Runs many points of a sweep in one call of the core, and reads their statistics as one array."""

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._defaults.doubts import doubts_about
from .._defaults.refinement import fault_to_mend, moving_spectra
from .._model.deadline import stop_and_wait
from .._model.job import Job, memory_limit
from .._results.accuracy import Verdict
from .._results.outputs import OWNERS
from .._results.outputs.check import FailuresOutput
from .._results.outputs.truncation import overflows, watched_in
from .._results.ranges import key_of
from .._results.result import Result
from .._results.sums import Sums, blank_sums, read_sums, variables_of
from .._run.order import Order, caveats_of
from .._run.threads import threads_alone
from .grid import Grid
from .jobs import Task
from .table import Part, side_by_side

#: So many points are read at a time: enough to share NumPy's overhead, and few enough to stay in cache.
_READ_AT_ONCE = 50


def _stacked(sums: Sequence[Sums]) -> Sums:
    """The points' sums along a new first axis, for the kinds of output that allow one."""
    arrays = {key: np.stack([one.arrays[key] for one in sums]) for key in sums[0].arrays if OWNERS[key[0]].takes_points}
    return Sums(sums[0].count, arrays, (), tuple(map(_stacked, zip(*(one.scrambles for one in sums), strict=True))))


def _needs_its_own_run(result: Result) -> bool:
    """Whether a point has a fault that a `simulate` call would mend by shorter steps, or else report."""
    fault = fault_to_mend(result._job, result._verdict, is_pilot=True, has_own_steps=False)
    return bool(fault or moving_spectra(result))


def _read(grid: Grid, tasks: Sequence[Task], sums: Sequence[Sums]) -> Part | None:
    """The statistics of those points that need no run of their own."""
    job, stacked = tasks[0].job, _stacked(sums)
    outputs, others, kept, caveats = stacked.outputs(job), [], [], []
    suspects = np.broadcast_to(Verdict(job, stacked, outputs).largest_bound() > 1, len(tasks))
    for failures in (output for output in outputs if isinstance(output, FailuresOutput)):
        suspects = suspects | (failures.sums[..., 0] > 0)
    for place, (task, one, is_suspect) in enumerate(zip(tasks, sums, suspects, strict=True)):
        result = Result(task.job, one, ())
        own = [] if one.arrays.keys() == stacked.arrays.keys() else [o for o in result._outputs if not o.takes_points]
        # A point that has overflowed must not be stored as finished. Its own run raises the error.
        watched = watched_in(one.arrays)
        has_overflowed = any(overflows(task.job.model, at_top) for at_top in watched.values())
        if has_overflowed or task.job._undersampling > 1 or ((is_suspect or own) and _needs_its_own_run(result)):
            continue
        complaints = result._complaints if is_suspect or own else []
        # Heavy tails and slow mixing take a pilot run to find, so only the corners and the middle are examined.
        if task.own_job and not complaints:
            complaints = doubts_about(Result(task.own_job, one, ()))
        kept.append(place)
        others.append(variables_of(task.job, own) | one.records.variables())
        # Most points have nothing to report, and naming each of them would slow a sweep of cheap points.
        if complaints or watched or task.job.simulation.warnings:
            caveats += caveats_of(result, complaints, grid.describe(task.point))
    if not kept:
        return None
    variables = {
        name: array if name == "time" else array._replace(values=array.values[kept])
        for name, array in variables_of(job, outputs).items()
    }
    points = [tasks[place].point for place in kept]
    return Part(points, stacked.count, variables | side_by_side(others), repr(job.method), caveats)


def _layout(pair: tuple[Task, Sums]) -> Any:
    return pair[0].job.method, [(key, array.shape) for key, array in pair[1].arrays.items()]


def _most_at_once(job: Job, ntraj: int) -> tuple[int, int]:
    """How many points, and how many separately compiled jobs, fit into a sixteenth of the memory limit."""
    blank = blank_sums(job)
    size = sum(array.nbytes for one in (blank, *blank.scrambles) for array in one.arrays.values())
    size += int(ntraj * job.simulation.path_bytes)
    # A compiled job may hold tens of dense matrices.
    plan = 1000 * (job.model.dim**2 + 100 * len(job.model.names) + len(job.times))
    return max(1, int(memory_limit() / 16 / (size + 1000))), max(1, int(memory_limit() / 16 / plan))


def _finished(run: _core.Run, ntraj: int) -> Iterator[range]:
    """Yields the indices of the points as they finish, at least every half second, and once more after Ctrl-C."""
    given, due = 0, time.monotonic() + 0.5
    try:
        while not run.wait(0.05):
            if (done := run.done() // ntraj) >= given + _READ_AT_ONCE or time.monotonic() > due:
                yield range(given, done)
                given, due = done, time.monotonic() + 0.5
    except KeyboardInterrupt:
        run.stop()
        yield range(given, run.done() // ntraj)
        raise
    yield range(given, run.done() // ntraj)


def run_together(grid: Grid, tasks: Iterator[Task], order: Order, seed: int) -> Iterator[Part]:
    """Leaves out each point that needs a run of its own, and ends before a point at which a trajectory fails."""
    most_points, most_jobs = _most_at_once(order.job, order.ntraj)
    for first in tasks:
        chunk = [first, *itertools.islice(tasks, min(most_points, most_points if first.is_shared else most_jobs) - 1)]
        points = [_core.Point(task.job.simulation, task.starts, task.values) for task in chunk]
        run = _core.Run(points, key_of(seed), order.first, order.ntraj, threads_alone(order.threads))
        try:
            for places in _finished(run, order.ntraj):
                pairs = ((chunk[k], read_sums(chunk[k].job, seed, run.snapshot(k))) for k in places)
                for _, group in itertools.groupby(pairs, _layout):
                    while alike := list(itertools.islice(group, _READ_AT_ONCE)):
                        if part := _read(grid, [task for task, _ in alike], [sums for _, sums in alike]):
                            yield part
        finally:
            stop_and_wait(run)
        if run.done() < len(chunk) * order.ntraj:
            return
