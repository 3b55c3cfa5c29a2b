"""Runs many points of a sweep in one call of the core, and reads their statistics as one array."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import Interrupted, SimulationError
from .._model.job import Job, memory_limit
from .._results.accuracy import complaints, may_be_biased
from .._results.labelled import Labelled
from .._results.outputs import KINDS
from .._results.ranges import key_of
from .._results.sums import Sums, read_sums, variables_of
from .._run.order import Order
from .._run.threads import threads_alone
from .grid import Point
from .jobs import Task


class Part(NamedTuple):
    """Consecutive points. Each array but a coordinate has a first axis for them, which is not among its `axes`."""

    ntraj: list[int]
    variables: dict[str, Labelled]
    method: str


class Remark(NamedTuple):
    point: Point
    warnings: Sequence[str]
    complaints: list[str]
    truncation: Reals


def is_coordinate(name: str, array: Labelled) -> bool:
    return array.axes == (name,)


def side_by_side(points: Sequence[dict[str, Labelled]]) -> dict[str, Labelled]:
    return {
        name: array
        if is_coordinate(name, array)
        else Labelled(array.axes, np.stack([one[name].values for one in points]))
        for name, array in points[0].items()
    }


def _stacked(sums: Sequence[Sums]) -> Sums:
    """Of the kinds that can have a first axis for the points."""
    arrays = {key: np.stack([one.arrays[key] for one in sums]) for key in sums[0].arrays if KINDS[key[0]].takes_points}
    return Sums(sums[0].count, arrays, (), tuple(map(_stacked, zip(*(one.scrambles for one in sums), strict=True))))


def _read(tasks: Sequence[Task], sums: Sequence[Sums], remark: Callable[[Remark], None]) -> Part:
    job, stacked = tasks[0].job, _stacked(sums)
    outputs, others = stacked.outputs(job), []
    suspects = np.broadcast_to(may_be_biased(outputs), len(tasks))
    for task, one, is_suspect in zip(tasks, sums, suspects, strict=True):
        arrays = {key: array for key, array in one.arrays.items() if key not in stacked.arrays}
        own = replace(one, arrays=arrays).outputs(task.job) if arrays else []
        others.append(variables_of(task.job, own))
        said = complaints(task.job, one.outputs(task.job)) if is_suspect or any(o.complaint() for o in own) else []
        remark(Remark(task.point, task.job.simulation.warnings, said, arrays.get(("truncation", ""), np.zeros(1))))
    return Part([stacked.count] * len(tasks), variables_of(job, outputs) | side_by_side(others), repr(job.method))


def _layout(pair: tuple[Task, Sums]) -> Any:
    return pair[0].job.method, [(key, array.shape) for key, array in pair[1].arrays.items()]


def _most_at_once(job: Job) -> tuple[int, int]:
    """Points, and compiled jobs among them, that leave most of the memory free."""
    run = _core.Run(job.simulation, 0, 0, 0, 1)
    blank = read_sums(job, 0, run.snapshot(), blank=True)
    size = sum(array.nbytes for one in (blank, *blank.scrambles) for array in one.arrays.values())
    # A compiled job may hold tens of dense matrices.
    plan = 1000 * (job.model.dim**2 + 100 * len(job.model.names) + len(job.times))
    return max(1, int(memory_limit() / 16 / (size + 1000))), max(1, int(memory_limit() / 16 / plan))


def run_together(
    tasks: Iterator[Task], order: Order, seed: int, show: Callable[[int], None], remark: Callable[[Remark], None]
) -> Iterator[Part]:
    """It ends before a point at which a trajectory fails."""
    most_points, most_jobs = _most_at_once(order.job)
    threads, finished = threads_alone(order.threads), 0
    for first in tasks:
        chunk = [first, *itertools.islice(tasks, min(most_points, most_points if first.starts else most_jobs) - 1)]
        points = [(task.job.simulation, task.starts) for task in chunk]
        run = _core.Run(points, key_of(seed), order.first, order.ntraj, threads)
        try:
            while not run.wait(0.05):
                show(finished + run.done() // order.ntraj)
        except KeyboardInterrupt:
            raise Interrupted(f"stopped after {finished + run.done() // order.ntraj:,} points of the sweep") from None
        finally:
            run.stop()
            while not run.wait(1):
                pass
        whole = chunk[: run.done() // order.ntraj]
        pairs = ((task, read_sums(task.job, seed, run.snapshot(k))) for k, task in enumerate(whole))
        for _, group in itertools.groupby(pairs, _layout):
            # A few at a time stay in cache.
            while alike := list(itertools.islice(group, 50)):
                yield _read([task for task, _ in alike], [sums for _, sums in alike], remark)
        finished += len(whole)
        show(finished)
        try:
            run.rethrow()
        except SimulationError:
            return
