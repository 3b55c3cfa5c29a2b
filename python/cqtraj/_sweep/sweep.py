"""The function that runs a grid of points."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Generator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_count, as_flag, as_mapping, as_positive, choice
from .._defaults.prepare import bare_job
from .._defaults.room import require_room_for_records
from .._errors import InputError, Interrupted, SimulationError
from .._model.coverage import with_functions_bound
from .._model.job import Job
from .._model.model import Model
from .._model.state import State
from .._results.atomic import as_path
from .._results.caveats import Caveat, warn_of
from .._results.labelled import import_xarray
from .._results.ranges import as_seed
from .._results.sums import blank_sums, variables_of
from .._run.mpi import as_communicator, on_every_rank
from .._run.order import Order, carry_out
from .._run.progress import Progress
from .._run.simulate import make_order, simulate
from .checkpoint import SweepCheckpoint
from .grid import Grid, Point
from .jobs import tasks_of
from .table import Part, SweepTable, refuse_taken_names, side_by_side
from .together import run_together

if TYPE_CHECKING:
    import xarray

#: Up to so many points, the pilots that find what they could share would cost more than they save.
_FEW = 16
#: With any of these, each point is a run of its own.
_OF_ONE_RUN = ("executor", "timeout", "target_stderr")


def _checked_job(grid: Grid, times: ArrayLike, options: Mapping[str, Any]) -> Job:
    """Checks the keywords, and returns the job that the points have in common."""
    known = list(inspect.signature(simulate).parameters)[3:]
    for name in options:
        choice(name, known, "sweep", "argument")
    if "ntraj" not in options:
        raise InputError("sweep needs ntraj, the number of trajectories at each point")
    if as_count(options.get("keep", 0), "keep"):
        raise InputError("keep: a sweep holds no trajectories; to get one, call trajectory() with the sweep's seed")
    requests = {name: value for name, value in options.items() if name not in (*Order._arguments, "method")}
    job = bare_job(grid.model, grid.initial, times, options.get("method"), **requests)
    for name, density in job.densities.items():
        if any(isinstance(edges, int) for edges in density.bins.values()):
            raise InputError(
                f"densities[{name!r}] needs explicit edges, which all points of a sweep share; see cq.fit_bins"
            )
    return job


@contextlib.contextmanager
def _naming(grid: Grid, point: Point) -> Iterator[None]:
    try:
        yield
    except (InputError, SimulationError) as error:
        if grid.describe(point) not in str(error):
            error.args = (f"at {grid.describe(point)}: {error}",)
        raise


def _run_points(
    table: SweepTable, times: ArrayLike, options: Mapping[str, Any], comm: Any
) -> Generator[Part, None, None]:
    """Runs the points that the table lacks, and yields them as they finish."""
    grid = table.grid

    def order_at(point: Point, refines: bool) -> Order:
        with _naming(grid, point):
            model, initial = grid.with_params_at(point, grid.model), grid.with_starts_at(point, grid.initial)
            call = {
                **options,
                "model": model,
                "initial": initial,
                "times": times,
                "seed": table.seed,
                "progress": False,
            }
            return make_order(**call, has_ranks=comm is not None, may_refine=refines, point=grid.describe(point))

    # The points that run together rely on their own checks to find which of them need shorter steps.
    unrefined_order = functools.lru_cache(maxsize=256)(functools.partial(order_at, refines=False))
    if table.finished == len(grid.points):
        return
    first = on_every_rank(comm, lambda: unrefined_order(tuple(axis[0] for axis in grid.box)))
    with np.errstate(all="ignore"):
        blank = blank_sums(first.job)
        table.check_fits(variables_of(first.job, blank.outputs(first.job)) | blank.records.variables())
    require_room_for_records(first.job, first.ntraj * len(grid.points))
    if (
        len(grid.points) > _FEW
        and comm is None
        and not first.job.gradient
        and all(options.get(name) is None for name in _OF_ONE_RUN)
    ):
        tasks = (
            task
            for task in tasks_of(grid, options.get("method"), lambda point: unrefined_order(point).job)
            if not table.has(task.point)
        )
        # A point that cannot be compiled, like one that fails, is left to a run of its own, which names it.
        with contextlib.suppress(InputError):
            yield from run_together(grid, tasks, first, table.seed)
    for point in grid.points:
        if not table.has(point):
            order = on_every_rank(comm, functools.partial(order_at, point, refines=True))
            caveats: list[Caveat] = []
            with _naming(grid, point):
                result = carry_out(order, comm, caveats)
            yield Part([point], result.ntraj, side_by_side([result._variables()]), repr(result.method), caveats)


def sweep(
    model: Model, initial: State, times: ArrayLike, params: Mapping[str, ArrayLike], **options: Any
) -> xarray.Dataset:
    """Simulates every combination of the values in `params`. Other keywords are as for `simulate`, except `keep`.

    Each key of `params` names a parameter of the model, or a classical variable whose starting value is to vary.

    It returns a dataset like that of `Result.to_xarray`, with a dimension for each key. All points use the same
    seed, so curves are smooth, and the errors of neighbouring points are correlated. Where the points differ in
    their number of events or of paths, the shorter arrays are padded with NaN. `timeout` and `target_stderr` apply to
    each point separately.

    `checkpoint` is a file that stores the finished points; repeat the call to resume. After Ctrl-C or a failure, the
    exception has the dataset so far as its `result`, with NaN and `ntraj` = 0 at the points that did not finish.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> cq.sweep(model, start, [0, 0.1], {"tau": [0.01, 0.02], "p": [0, 1, 2]}, ntraj=100, seed=1)["mean_q"].dims
        ('tau', 'p', 'time')
    """
    import_xarray()
    grid = Grid(model, initial, params)
    refuse_taken_names(grid, ("time", "row", "column", "rho", "ntraj"))
    path, seed, comm, shows = (options.pop(name, None) for name in ("checkpoint", "seed", "comm", "progress"))
    comm = as_communicator(comm)
    job, checkpoint = _checked_job(grid, times, options), None
    with contextlib.ExitStack() as stack:

        def open_table() -> SweepTable:
            nonlocal checkpoint
            if path is None or (comm is not None and comm.Get_rank() > 0):
                return SweepTable(grid, as_seed(seed))
            settings: dict[str, Any] = {name: as_count(options.get(name, 0), name) for name in ("ntraj", "first")}
            settings["target_stderr"] = dict(as_mapping(options.get("target_stderr"), "target_stderr", as_positive))
            if options.get("timeout") is not None:
                # A point that ran out of time is stored as finished, so it must not stand in for a longer run.
                settings["timeout"] = as_positive(options["timeout"], "timeout")
            checkpoint = SweepCheckpoint(as_path(path, "checkpoint"), with_functions_bound(job), grid, settings)
            stack.callback(checkpoint.close)
            return checkpoint.resume(None if seed is None else as_seed(seed)) or SweepTable(grid, as_seed(seed))

        table = on_every_rank(comm, open_table)
        table = table if comm is None else comm.bcast(table)
        progress = Progress(
            None if shows is None else as_flag(shows, "progress"), len(grid.points), table.finished, unit=" runs"
        )
        stack.callback(progress.close)
        try:
            parts = _run_points(table, times, options, comm)
            for part in stack.enter_context(contextlib.closing(parts)):
                table.add(part)
                progress.show(table.finished)
                if checkpoint:
                    checkpoint.write(table, if_due=True)
            warn_of(table.caveats, stacklevel=2)
        except (KeyboardInterrupt, Exception) as error:
            stopped = Interrupted(f"stopped after {table.finished:,} of the {len(grid.points):,} points of the sweep")
            reported = stopped if isinstance(error, KeyboardInterrupt) else error
            reported.result = table.to_xarray()  # type: ignore[union-attr]
            if not isinstance(error, Warning):
                # The finished points keep their warnings, but one that is set to raise must not hide this error.
                with contextlib.suppress(Warning):
                    warn_of(table.caveats, stacklevel=2)
            raise reported from None if reported is stopped else error.__cause__
        finally:
            if checkpoint:
                checkpoint.write(table)
    return table.to_xarray()
