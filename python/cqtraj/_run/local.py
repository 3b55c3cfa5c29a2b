"""Runs a range of trajectories on this process's threads."""

from .. import _core
from .._errors import SimulationError
from .._results.ranges import key_of
from .._results.sums import Sums, read_sums
from .tracker import Tracker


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
        run.stop()
        while not run.wait(1):
            pass
        tracker.sums += read()
    tracker.report()
    try:
        run.rethrow()
    except SimulationError as error:
        tracker.job.model._name_channel(error)
        raise
