"""Runs ranges of trajectories on the ranks of an MPI communicator, in rounds of a few seconds.

Rank 0 holds the total and decides; the others only run what they are told to.
"""

import itertools
import math
import time
from collections import Counter
from collections.abc import Callable
from operator import add
from typing import Any, TypeVar

from .._checks import shown
from .._errors import InputError
from .._model.job import Job
from .local import available_cpus, default_threads
from .share import Share, run_share
from .signals import Signals
from .tracker import Tracker

T = TypeVar("T")


def as_communicator(value: Any) -> Any:
    if not all(hasattr(value, name) for name in ("allgather", "bcast", "reduce", "Get_rank")):
        raise InputError(f"comm must be an mpi4py communicator, but is {shown(value)}")
    return value


def on_every_rank(comm: Any, action: Callable[[], T]) -> T:
    """If the action fails on any rank, all raise that error, and none is left waiting."""
    try:
        value = action()
    except Exception as error:
        comm.allgather(error)
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return value


def threads_for_rank(comm: Any) -> int:
    """This rank's fair share of the CPUs that it may use, among the ranks on its machine."""
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    mine = available_cpus()
    users = Counter(cpu for cpus in machine.allgather(mine) for cpu in cpus)
    machine.Free()
    return default_threads(max(1, int(sum(1 / users[cpu] for cpu in mine) + 1e-9)))


def _take_part(comm: Any, order: tuple[Any, ...], job: Job, threads: int, signals: Signals) -> Share | None:
    seed, bounds, timeout = order
    start, stop = bounds[comm.Get_rank()], bounds[comm.Get_rank() + 1]
    total: Share | None = comm.reduce(run_share(job, seed, start, stop - start, threads, signals, timeout), op=add)
    return total


def follow(comm: Any, job: Job, threads: int, signals: Signals) -> None:
    """What the ranks other than 0 do, until it dismisses them."""
    while (order := comm.bcast(None)) is not None:
        _take_part(comm, order, job, threads, signals)


class Leader:
    """Each rank's part of a round is in proportion to its speed so far."""

    def __init__(self, comm: Any, threads: int) -> None:
        self._comm, self._threads = comm, threads
        self._speeds = [0.0] * comm.Get_size()
        self._sizes = [32] * comm.Get_size()
        self._began = time.monotonic()

    def __call__(self, tracker: Tracker, count: int) -> None:
        end = tracker.next_index + count
        while tracker.next_index < end and not tracker.should_stop():
            total = min(sum(self._sizes), end - tracker.next_index)
            bounds = [
                tracker.next_index + total * size // sum(self._sizes)
                for size in itertools.accumulate(self._sizes, initial=0)
            ]
            left, began = tracker.seconds_left(), time.monotonic()
            order = self._comm.bcast((tracker.seed, bounds, max(left, 0) + 0.5 if math.isfinite(left) else None))
            share = _take_part(self._comm, order, tracker.job, self._threads, tracker.signals)
            assert share is not None
            overhead = time.monotonic() - began - max(share.seconds)
            share.deliver(tracker)
            self._resize(
                [stop - start for start, stop in itertools.pairwise(bounds)],
                share.seconds,
                overhead,
                tracker.seconds_left(),
            )

    def dismiss(self) -> None:
        self._comm.bcast(None)

    def _resize(self, counts: list[int], seconds: tuple[float, ...], overhead: float, left: float) -> None:
        # A stop loses the round under way, so rounds are as short as their overhead allows.
        length = min(max(1.0, min((time.monotonic() - self._began) / 20, 10), 30 * overhead), max(left, 0.01))
        for rank, (count, took) in enumerate(zip(counts, seconds, strict=True)):
            trust = min(0.5, took) if self._speeds[rank] * took > count / 2 else 1
            self._speeds[rank] += trust * (count / max(took, 1e-6) - self._speeds[rank])
        growth = 32 * sum(self._sizes) / max(sum(self._speeds), 1e-9)
        self._sizes = [max(8, int(speed * min(length, growth))) for speed in self._speeds]
