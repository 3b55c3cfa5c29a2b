"""Carries out a checked call of `simulate`: resumes, runs until done or stopped, saves, and reports."""

import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._defaults.doubts import doubts_about
from .._defaults.refinement import fault_to_mend, refined, refuse_moving_spectra
from .._defaults.target import meets
from .._errors import AccuracyWarning, InputError, Interrupted, SimulationError
from .._model.deadline import pilots_limited_to
from .._model.encoding import describe_differences, differences
from .._model.job import Job
from .._results.accuracy import Finding, Verdict
from .._results.atomic import as_path
from .._results.outputs.truncation import held_at_top, judge_truncation, watched_in
from .._results.ranges import as_seed
from .._results.result import Result
from . import mpi
from .checkpoint import Checkpoint
from .local import run_here
from .progress import Progress
from .signals import Signals
from .threads import threads_alone
from .tracker import Tracker

#: Adds so many more trajectories to a tracker, unless it is stopped.
Runner = Callable[[Tracker, int], None]


@dataclass(frozen=True)
class Order:
    job: Job
    ntraj: int
    seed: int | None
    first: int
    target_stderr: Mapping[str, float]
    timeout: float | None
    threads: int | None
    progress: bool | None
    checkpoint: Checkpoint | None
    executor: Any
    began: float  #: the time of the call, from which the timeout counts
    whole_ntraj: int  #: of the run that this is a shard of
    may_refine: bool
    point: str = ""  #: the values of a sweep's parameters, for messages
    mends: Finding | None = None  #: the fault for which the run has started again

    @property
    def seconds_left(self) -> float:
        return max(0, (self.timeout or math.inf) - (time.monotonic() - self.began))


@dataclass(frozen=True)
class _Outcome:
    result: Result | None
    error: BaseException | None
    signal: int | None
    #: Whether the run ended by itself, and none of its trajectories had been stored before the call.
    can_start_again: bool = False


def open_checkpoint(path: object, comm: Any, overwrite: bool = False) -> Checkpoint | None:
    """It has been looked at, but not yet claimed."""
    checkpoint = mpi.on_every_rank(
        comm, lambda: None if path is None else Checkpoint(as_path(path, "checkpoint"), overwrite)
    )
    if checkpoint:
        checkpoint.look(comm)
    return checkpoint


def _milestones(order: Order) -> Iterator[int]:
    """The counts at which the target is tested. They are fixed, so every way of running stops at the same one."""
    count = 1000
    while order.target_stderr and count < order.ntraj:
        yield count
        count = math.ceil(count * 1.2)
    yield order.ntraj


def _open(order: Order, signals: Signals) -> Tracker:
    stored = order.checkpoint.resume(order.job, order.seed, order.first, order.ntraj) if order.checkpoint else None
    tracker = Tracker(
        order.job,
        as_seed(stored.seed if stored else order.seed),
        order.first,
        signals,
        stored._sums if stored else None,
    )
    if order.timeout is not None:
        tracker.set_timeout(order.seconds_left)
    if order.checkpoint and tracker.sums.count < order.ntraj:
        order.checkpoint.check_room(order.job, order.ntraj)
    tracker.checkpoint = order.checkpoint
    tracker.progress = Progress(order.progress, order.ntraj, tracker.sums.count)
    return tracker


def _advance(order: Order, tracker: Tracker, runner: Runner) -> None:
    for milestone in _milestones(order):
        if milestone > tracker.sums.count and not tracker.should_stop():
            runner(tracker, milestone - tracker.sums.count)
        if milestone > tracker.sums.count:
            return
        if order.target_stderr and milestone == tracker.sums.count and meets(tracker.result(), order.target_stderr):
            return


def _lead(order: Order, runner: Runner, signals: Signals) -> _Outcome:
    tracker: Tracker | None = None
    try:
        tracker = _open(order, signals)
        is_fresh = not tracker.sums.count
        try:
            _advance(order, tracker, runner)
        finally:
            tracker.progress.close()
            if order.checkpoint:
                order.checkpoint.write(tracker.result())
    except KeyboardInterrupt:
        return _Outcome(tracker.result() if tracker else None, None, signals.received or signal.SIGINT)
    except Exception as error:
        return _Outcome(tracker.result() if tracker else None, error, signals.received)
    finally:
        if order.checkpoint:
            order.checkpoint.close()
    return _Outcome(tracker.result(), None, signals.received, is_fresh and not tracker.should_stop())


def _run_on_ranks(order: Order, comm: Any, signals: Signals) -> _Outcome:
    def check_agreement(job: Job) -> None:
        if found := list(differences(job, order.job.like(job))):
            raise InputError(f"ranks 0 and {comm.Get_rank()} were given different runs: {describe_differences(found)}")

    first = comm.bcast(order.job)
    mpi.on_every_rank(comm, partial(check_agreement, first))
    if (first.method, first.schedule, first.tick_halvings) != (
        order.job.method,
        order.job.schedule,
        order.job.tick_halvings,
    ):
        # The pilot of another kind of processor has rounded differently.
        order = replace(order, job=first)
    outcome = None
    with mpi.Rank(comm, order.job, mpi.threads_for_rank(comm, order.threads), signals) as rank:
        if comm.Get_rank() == 0:
            outcome = _lead(order, rank.lead, signals)
            rank.dismiss()
        else:
            rank.follow()
    shared: _Outcome = comm.bcast(outcome)
    return shared


def _runner(order: Order) -> Runner:
    if order.executor is None:
        return partial(run_here, threads=threads_alone(order.threads))
    from .executor import ExecutorRunner

    return ExecutorRunner(order.executor, order.job, order.threads or 1)


def _warn(order: Order, result: Result) -> None:
    at = order.point and f"at {order.point}"
    if watched := watched_in(result._sums.arrays):
        what = max(watched, key=lambda name: held_at_top(watched[name]))
        judge_truncation(result.model, watched[what], f"{what} {at}".strip(), stacklevel=4)
    with pilots_limited_to(max(1, order.seconds_left)):
        doubts = [] if result._complaints else doubts_about(result)
    for words in (*order.job.simulation.warnings, *result._complaints, *doubts):
        warnings.warn(f"{at}: {words}" if at else words, AccuracyWarning, stacklevel=4)
    if not result.ntraj:
        warnings.warn("no trajectory finished before the timeout, so the result is empty", RuntimeWarning, stacklevel=4)


def _finer_order(order: Order, outcome: _Outcome) -> Order | None:
    """The order to start again with, if the run's own check has found a bias that shorter steps would mend."""
    if not (order.may_refine and outcome.can_start_again and (result := outcome.result)):
        return None
    is_shard = order.whole_ntraj > order.ntraj
    verdict = Verdict(result._job, result._sums, result._outputs, order.whole_ntraj) if is_shard else result._verdict
    fault = fault_to_mend(result._job, verdict)
    if fault is None or (job := refined(result._job, fault, order.mends)) is None:
        return None
    checkpoint = order.checkpoint and Checkpoint(order.checkpoint.path, overwrite=True)
    return replace(order, job=job, seed=result.seed, checkpoint=checkpoint, mends=fault)


def _run(order: Order, comm: Any, signals: Signals) -> _Outcome:
    if comm is None:
        return _lead(order, _runner(order), signals)
    with mpi.own_channel(comm) as channel:
        return _run_on_ranks(order, channel, signals)


def carry_out(order: Order, comm: Any) -> Result:
    with Signals(catch_termination=order.checkpoint is not None) as signals:
        outcome = _run(order, comm, signals)
        while finer := _finer_order(order, outcome):
            # The paths of the first attempt may fill most of the memory.
            del outcome
            order, outcome = finer, _run(finer, comm, signals)
    if outcome.signal == signal.SIGTERM and not isinstance(outcome.error, OSError):
        # All is saved, so let the signal do what it would have done.
        signal.raise_signal(signal.SIGTERM)
    error = outcome.error
    if error is None and outcome.result is not None and not outcome.signal:
        try:
            refuse_moving_spectra(outcome.result)
        except InputError as refusal:
            error = refusal
    if outcome.signal and not isinstance(error, SimulationError | OSError):
        error = Interrupted(
            f"stopped after {outcome.result.ntraj if outcome.result else 0:,} of {order.ntraj:,} trajectories"
        )
    if error is not None:
        # Whatever went wrong, such as a full disk or a broken pool, the finished trajectories are not lost.
        error.result = outcome.result  # type: ignore[attr-defined]
        raise error
    assert outcome.result is not None
    try:
        _warn(order, outcome.result)
    except SimulationError as overflow:
        overflow.result = outcome.result
        raise
    return outcome.result
