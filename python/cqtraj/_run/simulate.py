"""The functions that run trajectories."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from .._checks import as_count, choice
from .._defaults.prepare import bare_job, complete
from .._defaults.refinement import needs_pilot, with_enough_steps
from .._defaults.resume import as_continuation
from .._defaults.room import require_room_for_paths, require_room_for_records
from .._errors import InputError, Interrupted
from .._model.deadline import TimedOut, pilots_limited_to
from .._model.methods import Method
from .._model.model import Model
from .._model.operator import OperatorLike
from .._model.requests import Conditional, Correlation, Density, HybridState, Spectrum
from .._model.state import State
from .._results.result import Result
from .._results.sums import Sums
from .._results.trajectory import Trajectory
from .mpi import as_communicator, on_every_rank
from .order import Order, carry_out, open_checkpoint
from .threads import threads_alone

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from numpy.random import SeedSequence
    from numpy.typing import ArrayLike


def make_order(keep: object = 0, keep_from: int | None = None, has_ranks: bool = False, **arguments: Any) -> Order:
    """Checks the arguments of `simulate`, and runs the pilots.

    A shard of a larger run gives that run's `whole_ntraj`, and its first index as `keep_from`.
    """
    order = Order(
        **{name: arguments.pop(name) for name in Order._arguments if name in arguments}, began=time.monotonic()
    )
    if has_ranks and order.executor is not None:
        raise InputError("give comm or executor, not both")
    count, start, may_refine = order.ntraj, order.first, order.may_refine
    kept = max(0, min((start if keep_from is None else keep_from) + as_count(keep, "keep") - start, count))
    job = bare_job(method=arguments.pop("method", None), **arguments, keep=kept, keep_from=start)
    require_room_for_paths(job, count)
    if order.checkpoint and order.checkpoint.stored:
        stored, done = order.checkpoint.stored
        job, may_refine = as_continuation(job, stored), may_refine and done < count
    targets = {
        choice(name, job._reported, "target_stderr", "observable"): value for name, value in order.target_stderr.items()
    }
    total, seconds = order.whole_ntraj or count, order.timeout or math.inf
    try:
        # As for a run, the first trajectories get a little longer than the timeout.
        with pilots_limited_to(seconds + max(1, seconds)):
            job = complete(job)
            require_room_for_records(job, count)
            if may_refine and needs_pilot(job, total, is_whole_run=start == 0 and total == count):
                # Ranks have yet to share out the CPUs.
                pilot_threads = 1 if has_ranks else threads_alone(order.threads)
                job, may_refine = with_enough_steps(job, total, targets, pilot_threads)
    except (KeyboardInterrupt, TimedOut) as error:
        stop = error if isinstance(error, TimedOut) else Interrupted("stopped during the pilot runs")
        stop.result = Result(job, Sums(), ())
        raise stop from None
    return order._replace(job=job, target_stderr=targets, may_refine=may_refine)


def simulate(
    model: Model,
    initial: State,
    times: ArrayLike,
    *,
    ntraj: float,
    observables: Mapping[str, OperatorLike] | None = None,
    densities: Mapping[str, Density | HybridState] | None = None,
    conditionals: Mapping[str, Conditional] | None = None,
    correlations: Mapping[str, Correlation] | None = None,
    spectra: Mapping[str, Spectrum] | None = None,
    stationary: float | None = None,
    gradient: Sequence[str] | None = None,
    store_rho: bool = False,
    paths: Sequence[str] | None = None,
    events: bool = False,
    keep: int = 0,
    method: Method | None = None,
    check: bool | None = None,
    sampling: Literal["random", "sobol"] = "random",
    seed: int | SeedSequence | None = None,
    first: int = 0,
    target_stderr: Mapping[str, float] | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    comm: Any = None,
    executor: Executor | None = None,
) -> Result:
    """Solves the model's master equation, as the mean of δ(z − z(t)) |ψ(t)⟩⟨ψ(t)| over `ntraj` trajectories.

    Trajectory i depends only on the model, the initial state, the times, `result.method`, the sampling, the seed and i.

    Args:
        model: A `Model`.
        initial: The `State` at `times[0]`.
        times: The output times, in increasing order. They are the first axis of the result's arrays.
        ntraj: The number of trajectories, such as 1e6.
        observables: `{name: operator}`, whose statistics are reported along with those of every classical variable.
            An expression may stand in for an operator. Either may depend on z, t and the parameters.
        densities: `{name: Density or HybridState}`.
        conditionals: `{name: Conditional}`.
        correlations: `{name: Correlation}`.
        spectra: `{name: Spectrum}`.
        stationary: A time t₀. Also average over time from t₀ on, for `result.stationary`.
        gradient: Names of real parameters. `result.gradient[parameter][name]` is the derivative of `result.mean[name]`.
        store_rho: Also report the density matrix with z traced out, as [time, d, d].
        paths: Names of variables and observables. `result.paths[name]` has each as an array of [trajectory, time].
        events: Also record the time and the channel of every jump, for `result.events`.
        keep: How many of the first trajectories to keep in full, with their kets, in `result.trajectories`.
        method: By default the run starts from `Adaptive()`, or from `Splitting()` for a model with monitors or noise,
            and takes shorter steps until no output has a significant bias above its standard error. If you give
            a method, it is used unchanged, and such a bias gives an `AccuracyWarning`.
        check: Run a few of the trajectories again with other step sizes, to measure `result.biases`.
            It is on by default, except for `Euler`.
        sampling: "sobol" spreads the trajectories more evenly than "random" does, by randomised quasi-Monte Carlo.
            Its error bars come from 32 independent scrambles.
        seed: An integer or a SeedSequence. Without one, a seed is drawn, and recorded in the result.
        first: The index of the first trajectory.
        target_stderr: `{name: value}`. Stop once each standard error is below its value at all times.
        timeout: Stop after about this many seconds.
        threads: The number of threads in each process. The default follows OMP_NUM_THREADS, or else the CPUs that the
            process may use. With an executor the default is 1.
        progress: Show a progress bar. By default it is shown in a terminal or a notebook.
        checkpoint: A file to which the run saves its progress. Repeating the call resumes from that file, and a
            larger `ntraj` extends the run.
        comm: An mpi4py communicator. Every rank makes the same call, and gets the result.
        executor: A `concurrent.futures.Executor`, or a Dask client.

    Raises:
        InputError: If an argument is invalid. It is raised before any trajectory runs.
        SimulationError: If a trajectory fails. The exception's `result` holds the statistics so far.
        Interrupted: After Ctrl-C. This exception also has the `result` so far.

    Example:
        >>> atom, excited = cq.Model(channels=[cq.Jump(cq.ops.sigma_minus, rate=1.2)]), cq.ops.projector(2, 0)
        >>> result = cq.simulate(atom, cq.State([1, 0]), [0, 1], ntraj=1e6, observables={"e": excited}, seed=1)
        >>> result.mean["e"].round(2), result.stderr["e"].round(4)
        (array([1. , 0.3]), array([0.    , 0.0005]))
    """
    arguments = {name: value for name, value in locals().items() if name != "comm"}
    comm = as_communicator(comm)
    arguments.update(checkpoint=open_checkpoint(checkpoint, comm), has_ranks=comm is not None)
    try:
        order = on_every_rank(comm, lambda: make_order(**arguments))
    except TimedOut as error:
        warnings.warn(f"{error}, so the result is empty", RuntimeWarning, stacklevel=2)
        return error.result  # type: ignore[no-any-return]
    return carry_out(order, comm)


def trajectory(
    model: Model,
    initial: State,
    times: ArrayLike,
    *,
    seed: int | SeedSequence,
    index: int = 0,
    observables: Mapping[str, OperatorLike] | None = None,
    method: Method | None = None,
    sampling: Literal["random", "sobol"] = "random",
) -> Trajectory:
    """Replays one trajectory of any run, given the run's `result.method` and `result.sampling`.

    `observables` is as for `simulate`, and gives the trajectory's own `observables`.

    Without a method, a deterministic trajectory gets tighter tolerances until it is right to 10⁻⁵ of its size.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> kept = cq.simulate(model, start, [0, 0.1], ntraj=100, keep=10, seed=1).trajectories[7]
        >>> cq.trajectory(model, start, [0, 0.1], seed=1, index=7).events == kept.events
        True
    """
    if seed is None:
        raise InputError("seed is None; a replay needs the seed of the run, which result.seed records")
    start, is_certain = as_count(index, "index"), not bare_job(model, initial, times, method)._is_random
    order = make_order(
        model=model,
        initial=initial,
        times=times,
        ntraj=1,
        observables=observables,
        keep=1,
        first=0 if is_certain else start,
        seed=seed,
        method=method,
        sampling=sampling,
        check=is_certain and method is None,
        progress=False,
    )
    # Without chance, all trajectories are the same as the first, which is the one that a run checks.
    return replace(carry_out(order, None).trajectories[0], index=start)
