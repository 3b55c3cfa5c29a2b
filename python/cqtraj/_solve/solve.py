"""The functions that solve the master equation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .. import _core
from .._checks import as_flag, as_positive, choice
from .._defaults.prepare import choose_method, fit_bins
from .._errors import AccuracyWarning, InputError
from .._model.coverage import check_functions, with_functions_bound
from .._model.job import Job
from .._model.methods import Splitting
from .._model.model import Model
from .._model.operator import OperatorLike
from .._model.problem import Problem
from .._model.requests import Density, HybridState
from .._model.state import State
from .._results.outputs.truncation import judge_truncation
from .._results.solution import Solution
from .attempt import PathMatters, Solver
from .limits import within
from .refine import Refinement
from .report import solution_of
from .rest import Rest

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def _checked(problem: Problem) -> tuple[Problem, set[tuple[str, str]]]:
    """The problem after the checks of `simulate`, and the names of those means and densities that are real."""
    model, times = problem.model, [0.0, 1.0] if problem.times is None else problem.times
    named = {
        name: item._with_bins(
            {choice(key, model.names, f"densities[{name!r}].bins", "variable"): bins for key, bins in item.bins.items()}
        )
        for name, item in problem.densities.items()
    }
    stand_ins = {
        name: item._with_bins({key: (0, 1) if isinstance(bins, int) else bins for key, bins in item.bins.items()})
        for name, item in named.items()
    }
    # A fixed step spares the pilot run.
    method = Splitting(float(times[-1] - times[0]) or 1.0) if model._compiled.monitors else None
    job = Job(model, problem.initial, times, choose_method(model, times, method), problem.observables, stand_ins)
    job = with_functions_bound(job)
    parts = {(kind, name): sums.shape for kind, name, sums in _core.Run(job.simulation, 0, 0, 0, 1).snapshot().arrays()}
    real = {("mean", name) for (kind, name), shape in parts.items() if kind == "moments" and shape[1] == 1}
    real |= {("density", name) for (kind, name), shape in parts.items() if kind == "density" and shape[2] == 2}
    check_functions(job)
    return problem.replace(densities=named), real


def _solved(problem: Problem, real: set[tuple[str, str]], progress: bool | None, rest: Rest | None = None) -> Solution:
    solver, densities = Solver(problem, rest=rest), dict(problem.densities)
    for name, item in densities.items():
        if counts := {key: bins for key, bins in item.bins.items() if isinstance(bins, int)}:
            times = np.linspace(0, solver.duration, 33) if problem.times is None else problem.times
            densities[name] = item._with_bins({**item.bins, **fit_bins(problem.model, problem.initial, times, counts)})
    solver.problem = solver.readout.problem = solver.problem.replace(densities=densities)
    try:
        refined = Refinement(solver, progress).run()
    except PathMatters:
        return _solved(problem, real, progress, Rest({}))
    return solution_of(problem.replace(densities=densities), solver.equation, refined, real)


def solve_problem(problem: Problem, timeout: object, progress: object) -> Solution:
    seconds, shown = as_positive(timeout, "timeout"), None if progress is None else as_flag(progress, "progress")
    problem, real = _checked(problem)
    solution = within(seconds, partial(_solved, problem, real, shown))
    judge_truncation(problem.model, np.array([solution.truncation]), "solution", stacklevel=3)
    for words in solution._complaints:
        warnings.warn(words, AccuracyWarning, stacklevel=3)
    return solution


def solve(
    model: Model,
    initial: State,
    times: ArrayLike,
    grid: Mapping[str, ArrayLike | int] | None = None,
    observables: Mapping[str, OperatorLike] | None = None,
    *,
    densities: Mapping[str, Density | HybridState] | None = None,
    gradient: Sequence[str] = (),
    rtol: float | None = None,
    timeout: float = 60,
    progress: bool | None = None,
) -> Solution:
    """Solves the model's master equation for ρ(z, t) on a grid, with no sampling.

    The model has to be linear in ρ. It may have up to two continuous variables, as well as counters and variables
    that take only discrete values (a lattice).

    Args:
        model: A `Model`.
        initial: The `State` at `times[0]`.
        times: The output times, in increasing order. They are the first axis of the solution's arrays.
        grid: `{variable: edges}`, or a number of cells in place of the edges. Other variables get a grid that is
            refined until `rtol` is reached.
        observables: `{name: operator}`, whose moments are reported along with those of every classical variable.
        densities: `{name: Density or HybridState}`.
        gradient: Names of the model's parameters. `solution.gradient[parameter][name]` is then the derivative of
            `solution.mean[name]`, or of the current of a counter in a steady state.
        rtol: The target error, relative to each quantity's spread: its largest standard deviation over time, or the
            change of its mean if that is larger. The default is 10⁻⁶, 10⁻⁴ or 10⁻³ for 0, 1 or 2 continuous variables.
        timeout: A time budget in seconds. The grid is refined only as far as the budget allows, and a problem is
            refused if the budget does not cover two grids. The cost is estimated by counting work, so the answer does
            not depend on the machine. A call that overruns by two seconds of real time ends with an error.
        progress: Show a progress bar. By default it is shown in a terminal or a notebook.

    Raises:
        InputError: For invalid arguments, a model that the solver cannot handle, or a quantity whose error would
            exceed its spread. The message names the cause.

    Example:
        >>> walker = cq.Model(variables=["x"], channels=[cq.Noise({"x": 1}), cq.Trigger("x >= 1", stop=True)])
        >>> passed = cq.solve(walker, cq.State([1], {"x": 0}), [0, 1], observables={"P": "x >= 1"})
        >>> passed.mean["P"].round(4)  # erfc(1/√2)
        array([0.    , 0.3173])
    """
    if times is None:
        raise InputError("times is None; for t → ∞, use steady_state")
    return solve_problem(
        Problem(model, initial, times, grid, observables, densities, rtol, gradient), timeout, progress
    )


def steady_state(
    model: Model,
    initial: State,
    grid: Mapping[str, ArrayLike | int] | None = None,
    observables: Mapping[str, OperatorLike] | None = None,
    *,
    densities: Mapping[str, Density | HybridState] | None = None,
    gradient: Sequence[str] = (),
    rtol: float | None = None,
    timeout: float = 60,
    progress: bool | None = None,
) -> Solution:
    """The limit of ρ(z, t) for t → ∞, with the rates at which the cumulants of the counters grow.

    The arguments are those of `solve`, and the solution's arrays have no time axis. Where there are several steady
    states, the result is the one that `initial` leads to. To find a metastable state, use `solve`.

    Raises:
        InputError: For invalid arguments, or a model that the solver cannot handle or that has no steady state.

    Example:
        >>> fill, empty = cq.Jump([[0, 0], [1, 0]], 0.5), cq.Jump([[0, 1], [0, 0]], 0.1, {"n": 1})
        >>> dot = cq.steady_state(cq.Model(variables=["n"], channels=[fill, empty]), cq.State([1, 0], {"n": 0}))
        >>> dot.cumulants["n"][:2].round(5)  # 1/12 and 13/216
        array([0.08333, 0.06019])
    """
    return solve_problem(Problem(model, initial, None, grid, observables, densities, rtol, gradient), timeout, progress)
