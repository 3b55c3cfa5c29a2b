"""Lets the points of a sweep under noise share their steps, so that few of them need a pilot run."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .._model.job import Job
from .._model.schedule import Schedule
from .grid import Box, Point, corners_and_middle

#: Points share their steps only if that at most doubles the number of steps of any of them.
_MOST_WASTE = 2


def _places(schedule: Schedule, ends: Reals) -> NDArray[np.intp]:
    """The index of the schedule's stretch that holds each of the times `ends`. The last stretch goes on for ever."""
    return np.searchsorted(schedule.ends[:-1], ends)


def _finest(schedules: Sequence[Schedule], times: Reals) -> Schedule | None:
    """The schedule with the shortest of the schedules' steps at each time, or None if that is wasteful."""
    ends = np.unique(np.concatenate([times[-1:], *(one.ends[:-1] for one in schedules)]))
    steps = np.array([np.minimum(one.steps[_places(one, ends)], one.dt) for one in schedules])
    widths, shortest = np.diff(ends, prepend=times[0]), steps.min(axis=0)
    if (widths / shortest).sum() > _MOST_WASTE * (widths / steps).sum(axis=1).min():
        return None
    refinements = np.max([one.refinements[_places(one, ends)] for one in schedules], axis=0)
    rates = np.max([one.usual_rates[_places(one, ends)] for one in schedules], axis=0)
    limits = [one.single_limits for one in schedules if one.single_limits is not None]
    single_limits = np.max(limits, axis=0) if len(limits) == len(schedules) else None
    # The schedule declares no region smooth, since a function may be narrow at a point that had no pilot.
    return Schedule(
        shortest.max(),
        min(one.order for one in schedules),
        ends,
        shortest,
        refinements,
        usual_rates=rates,
        single_limits=single_limits,
    )


def shared_schedules(box: Box, measured: Callable[[Point], Job]) -> dict[Point, Schedule]:
    """Halves a box until its corners and middle need similar steps. A point that is left out needs its own pilot."""
    piloted = corners_and_middle(box)
    if math.prod(map(len, box)) <= len(piloted):
        return {}
    jobs = [measured(point) for point in piloted]
    schedules = [job.schedule for job in jobs if job.schedule is not None and job.schedule.measured_until is None]
    if len(schedules) == len(jobs) and (shared := _finest(schedules, jobs[0].times)):
        return dict.fromkeys(itertools.product(*box), shared)
    # The halves overlap in the middle, and so share half of their corners.
    k = max(range(len(box)), key=lambda k: len(box[k]))
    middle = len(box[k]) // 2
    if len(box[k]) < 3:
        return {}
    lower, upper = ((*box[:k], half, *box[k + 1 :]) for half in (box[k][: middle + 1], box[k][middle:]))
    return shared_schedules(lower, measured) | shared_schedules(upper, measured)
