"""Runs a range of trajectories on this process's threads: a whole run, or one worker's share of it."""

from __future__ import annotations

import time
from dataclasses import dataclass

from .. import _core
from .._errors import SimulationError
from .._model.deadline import stop_and_wait
from .._results.ranges import key_of
from .._results.sums import Sums, read_sums
from .tracker import Tracker

#: So many trajectories fill the widest batch of a thread. A smaller share would take no less time.
LEAST_PER_THREAD = 32


@dataclass(frozen=True)
class Share:
    """The sums of a range that was asked for, or of its beginning if something stopped it."""

    wanted: int
    sums: Sums
    seconds: tuple[float, ...]  #: the time that each worker took
    error: Exception | None = None
    signal: int | None = None

    def __add__(self, following: Share) -> Share:
        """Joins the range that comes next. Nothing after a gap is counted."""
        return Share(
            self.wanted + following.wanted,
            self.sums + following.sums if self.sums.count == self.wanted else self.sums,
            self.seconds + following.seconds,
            self.error or following.error,
            self.signal or following.signal,
        )

    def deliver(self, tracker: Tracker) -> None:
        tracker.add(self.sums)
        tracker.signals.received = tracker.signals.received or self.signal
        if self.error:
            raise self.error


def run_here(tracker: Tracker, count: int, threads: int) -> None:
    """Adds the next `count` trajectories to the tracker, or as many as come before a stop or a failure."""
    run = _core.Run(tracker.job.simulation, key_of(tracker.seed), tracker.next_index, count, threads)

    def read() -> Sums:
        return read_sums(tracker.job, tracker.seed, run.snapshot())

    try:
        while not run.wait(0.02):
            tracker.report(run.done(), read)
            if tracker.should_stop():
                break
    finally:
        stop_and_wait(run)
        tracker.sums += read()
    tracker.report()
    try:
        run.rethrow()
    except SimulationError as error:
        tracker.job.model._name_channel(error)
        raise


def run_share(tracker: Tracker, count: int, threads: int) -> Share:
    """`tracker` is a new one, which says where the range starts and what may stop it."""
    began, failure = time.monotonic(), None
    try:
        run_here(tracker, count, threads)
    except Exception as error:
        failure = error
    return Share(count, tracker.sums, (time.monotonic() - began,), failure, tracker.signals.received)
