"""The running total of one call of `simulate`, with its progress bar, its checkpoint and its reasons to stop."""

import math
import threading
import time
from collections.abc import Callable

from .._model.job import Job
from .._results.outputs.truncation import TruncationOutput, stop_if_overflowing
from .._results.ranges import Range
from .._results.result import Result
from .._results.sums import Sums
from .checkpoint import Checkpoint
from .progress import Progress
from .signals import Signals


class Tracker:
    """Holds the sums of the trajectories first, first + 1, ... without a gap."""

    def __init__(self, job: Job, seed: int, first: int, signals: Signals, sums: Sums | None = None) -> None:
        self.job, self.seed, self.first, self.signals = job, seed, first, signals
        self.sums = sums or Sums()
        self.checkpoint: Checkpoint | None = None
        self.progress = Progress(False, 0)
        self.abandoned = threading.Event()
        self._deadline = self._last_chance = math.inf
        self._done = self.sums.count
        self._pending_when_watched = 0

    @property
    def next_index(self) -> int:
        return self.first + self.sums.count

    def set_timeout(self, seconds: float, strict: bool = False) -> None:
        self._deadline = time.monotonic() + seconds
        # A result with nothing in it is of no use, so the first trajectories get a little longer.
        self._last_chance = self._deadline + (0 if strict else max(1, seconds))

    def seconds_left(self, strict: bool = False) -> float:
        return (self._deadline if self._done or strict else self._last_chance) - time.monotonic()

    def should_stop(self) -> bool:
        return self.signals.received is not None or self.abandoned.is_set() or self.seconds_left() <= 0

    def add(self, sums: Sums) -> None:
        self.sums += sums
        self.report()

    def report(self, pending: int = 0, read_pending: Callable[[], Sums] = Sums) -> None:
        """Shows progress, saves if it is time to, and raises SimulationError if a truncated space overflows.

        `pending` more trajectories are finished, but not yet in the sums.
        """
        self._done = self.sums.count + pending
        self.progress.show(self._done)
        if self.checkpoint and self.checkpoint.is_due():
            since = time.monotonic()
            self.checkpoint.write(self.result(read_pending()), since)
        # Reading the pending sums copies every output, so that is done only whenever they have grown fourfold.
        if self.job.model._top_levels and not 0 < pending <= 4 * self._pending_when_watched:
            self._pending_when_watched = pending
            sums = read_pending() if pending else self.sums
            if (at_top := sums.arrays.get((TruncationOutput.kind, ""))) is not None:
                stop_if_overflowing(self.job.model, at_top, sums.count)

    def result(self, pending: Sums | None = None) -> Result:
        sums = self.sums + (pending or Sums())
        return Result(self.job, sums, [Range(self.seed, self.first, self.first + sums.count)])
