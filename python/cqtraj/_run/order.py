"""Carries out a checked call of `simulate`: resumes, runs until done or stopped, saves, and reports."""

import math
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from .. import _core
from .._checks import as_count, as_flag, as_positive
from .._defaults.doubts import doubts_about
from .._defaults.refinement import fault_to_mend, refined, refuse_moving_spectra
from .._defaults.target import meets
from .._errors import InputError, Interrupted, SimulationError
from .._model.deadline import pilots_limited_to
from .._model.encoding import describe_differences, differences
from .._model.job import Job
from .._model.value import Argument, Value, argument, declarative, mapping_of, optional
from .._results.accuracy import Finding, Verdict
from .._results.atomic import as_path
from .._results.caveats import Caveat, warn_of
from .._results.outputs.truncation import held_at_top, refuse_overflow, truncation_caveats, watched_in
from .._results.ranges import as_seed
from .._results.result import Result
from . import mpi
from .checkpoint import Checkpoint
from .executor import ExecutorRunner, as_executor
from .progress import Progress
from .share import run_here
from .signals import Signals
from .threads import threads_alone
from .tracker import Tracker

#: Runs so many more trajectories and adds them to a tracker, unless the run is stopped.
Runner = Callable[[Tracker, int], None]


@declarative
class Order(Value):
    """A job, and the arguments of `simulate` that say which of its trajectories to run, and where."""

    ntraj: Argument[int] = argument(partial(as_count, least=1))
    seed: Argument[int | None] = argument(optional(lambda seed, _: as_seed(seed)), default=None)
    first: Argument[int] = argument(as_count, default=0)
    target_stderr: Argument[Mapping[str, float]] = argument(mapping_of(as_positive), default=None)
    timeout: Argument[float | None] = argument(optional(as_positive), default=None)
    threads: Argument[int | None] = argument(optional(partial(as_count, least=1, most=_core.MAX_THREADS)), default=None)
    progress: Argument[bool | None] = argument(optional(as_flag), default=None)
    checkpoint: Argument[Checkpoint | None] = argument(default=None)
    executor: Argument[Any] = argument(optional(as_executor), default=None)
    #: The size of the run that this one is a shard of, if it is one.
    whole_ntraj: Argument[int | None] = argument(default=None)
    may_refine: Argument[bool] = argument(default=True)
    #: The time of the call, from which the timeout counts.
    began: Argument[float] = argument(default=0)
    #: None only while the pilot runs prepare the job.
    job: Argument[Job] = argument(default=None)
    #: The values of a sweep's parameters, for messages.
    point: Argument[str] = argument(default="")
    #: The bias for which the run has started again with shorter steps.
    mends: Argument[Finding | None] = argument(default=None)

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
    """The checkpoint at the path, or None without one. The file has been read, but not yet claimed."""
    checkpoint = mpi.on_every_rank(
        comm, lambda: None if path is None else Checkpoint(as_path(path, "checkpoint"), overwrite)
    )
    if checkpoint:
        checkpoint.look(comm)
    return checkpoint


def _milestones(order: Order) -> Iterator[int]:
    """The counts at which the target is tested. They are fixed, so every way of running stops at the same one."""
    # Fewer trajectories give an unreliable error bar. Growing by a fifth overshoots the target by at most that much.
    count = 1000
    while order.target_stderr and count < order.ntraj:
        yield count
        count = math.ceil(count * 1.2)
    yield order.ntraj


def _open(order: Order, signals: Signals) -> Tracker:
    stored = order.checkpoint.resume(order.job, order.seed, order.first, order.ntraj) if order.checkpoint else None
    seed, sums = (stored.seed, stored._sums) if stored else (order.seed, None)
    tracker = Tracker(order.job, as_seed(seed), order.first, signals, sums)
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
    if any(getattr(first, name) != getattr(order.job, name) for name in ("method", "schedule", "tick_halvings")):
        # The pilot of another kind of processor has rounded differently.
        order = order._replace(job=first)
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
    return ExecutorRunner(order.executor, order.job, order.threads or 1)


def caveats_of(result: Result, complaints: Iterable[str], point: str) -> list[Caveat]:
    """The warnings of a finished run: of its truncation, its plan and the complaints. `point` is that of a sweep."""
    at = point and f"at {point}"
    found = []
    if watched := watched_in(result._sums.arrays):
        what = max(watched, key=lambda name: held_at_top(watched[name]))
        found += truncation_caveats(result.model, watched[what], f"{what} {at}".strip())
    # The plan's warnings are about the model, and a sweep issues each of them once for all its points.
    found += map(Caveat, result._job.simulation.warnings)
    return found + [Caveat(f"{at}: {words}" if at else words) for words in complaints]


def _finer_order(order: Order, outcome: _Outcome) -> Order | None:
    """The order to start again with, if the run's own check has found a bias that shorter steps would mend."""
    if not (order.may_refine and outcome.can_start_again and (result := outcome.result)):
        return None
    is_shard = (order.whole_ntraj or 0) > order.ntraj
    verdict = Verdict(result._job, result._sums, result._outputs, order.whole_ntraj) if is_shard else result._verdict
    fault = fault_to_mend(result._job, verdict)
    if fault is None or (job := refined(result._job, fault, order.mends)) is None:
        return None
    checkpoint = order.checkpoint and Checkpoint(order.checkpoint.path, overwrite=True)
    return order._replace(job=job, seed=result.seed, checkpoint=checkpoint, mends=fault)


def _run(order: Order, comm: Any, signals: Signals) -> _Outcome:
    if comm is None:
        return _lead(order, _runner(order), signals)
    with mpi.own_channel(comm) as channel:
        return _run_on_ranks(order, channel, signals)


def carry_out(order: Order, comm: Any, caveats: list[Caveat] | None = None) -> Result:
    """Runs the order. Warnings about accuracy are appended to `caveats` if that is given, and are issued otherwise."""
    with Signals(catch_termination=order.checkpoint is not None) as signals:
        outcome = _run(order, comm, signals)
        while finer := _finer_order(order, outcome):
            # The paths of the first attempt may fill most of the memory.
            del outcome
            order, outcome = finer, _run(finer, comm, signals)
    if outcome.signal == signal.SIGTERM and not isinstance(outcome.error, OSError):
        # All is saved, so let the signal do what it would have done.
        signal.raise_signal(signal.SIGTERM)
    try:
        if outcome.signal and not isinstance(outcome.error, SimulationError | OSError):
            done = outcome.result.ntraj if outcome.result else 0
            raise Interrupted(f"stopped after {done:,} of {order.ntraj:,} trajectories")
        if outcome.error is not None:
            raise outcome.error
        result = outcome.result
        assert result is not None
        refuse_moving_spectra(result)
        refuse_overflow(result.model, result._sums.arrays)
        with pilots_limited_to(max(1, order.seconds_left)):
            found = caveats_of(result, result._complaints or doubts_about(result), order.point)
        if caveats is None:
            warn_of(found, stacklevel=3)
        else:
            caveats += found
        if not result.ntraj:
            warnings.warn("no trajectory finished before the timeout, so the result is empty", RuntimeWarning, 3)
    except BaseException as error:
        # Whatever went wrong, such as a full disk or a broken pool, the finished trajectories are not lost.
        error.result = outcome.result  # type: ignore[attr-defined]
        raise
    return result
