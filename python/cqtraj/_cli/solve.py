"""cqtraj solve and cqtraj steady-state."""

import math
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from .._errors import naming, printable
from .._model.problem import Problem
from .._model.requests import Binned
from .._results.atomic import as_path, check_writable
from .._results.file import stored_solution_of
from .._results.solution import Solution
from .overwriting import check_may_replace
from .run import read_arguments

#: An error is itself an estimate, so only one that grows by more than this factor counts as larger.
_CLEARLY_LARGER = 2


def _covers(new: Binned | None, old: Binned) -> bool:
    """Whether a density is the old one, with at least as many bins. A number of bins is yet to be fitted."""
    return (
        new is not None
        and list(new.bins) == list(old.bins)
        and new._with_bins(old.bins) == old
        and all(isinstance(bins, int) or len(bins) >= np.size(old.bins[name]) for name, bins in new.bins.items())
    )


def _is_earlier_solution(problem: Problem, path: Path) -> bool:
    stored = stored_solution_of(problem, path)
    if stored is None or not {*stored.problem.gradient} <= {*problem.gradient}:
        return False
    return all(_covers(problem.densities.get(name), density) for name, density in stored.problem.densities.items())


def _is_no_finer(new: Solution | Problem, path: Path) -> bool:
    """Whether the file's solution is no finer than a new one. Before solving, only their rtol can be compared."""
    problem = new if isinstance(new, Problem) else new._problem
    if (stored := stored_solution_of(problem, path)) is None or (problem.rtol or 0) > (stored.problem.rtol or 1):
        return False
    if isinstance(new, Problem):
        return True
    old = Solution(*stored)
    new_cells, old_cells = (math.prod(map(len, solution.points.values())) for solution in (new, old))
    # A grid that the user chose may also be coarser by covering a wider range.
    has_other_grid = problem != problem.replace(grid=stored.problem.grid)
    return new_cells >= old_cells and not (has_other_grid and _worst_error(new) > _CLEARLY_LARGER * _worst_error(old))


def _worst_error(solution: Solution) -> float:
    """Of a mean or a variance, over the size of that quantity. Below the smallest rtol, it is only rounding."""
    worst = 1e-10
    for name, mean in solution.mean.items():
        if size := np.max(abs(mean) ** 2 + solution.var[name]):
            worst = max(worst, np.max(solution.error[name]) / math.sqrt(size), np.max(solution.var_error[name]) / size)
    return worst


def solve(options: Namespace) -> None:
    from .._solve.solve import solve_problem

    began, arguments = time.monotonic(), read_arguments(options, needs_times=not options.is_steady)
    output = as_path(options.output, "-o")
    if options.rtol is not None:
        arguments["rtol"] = options.rtol
    if options.is_steady:
        arguments["times"] = None
    with naming(options.file):
        problem = Problem(**{key: arguments[key] for key in Problem._arguments if key in arguments})
    may_replace = partial(check_may_replace, output, options.force)
    may_replace(
        partial(_is_earlier_solution, problem), "is no solution of this problem with these densities and gradients"
    )
    may_replace(partial(_is_no_finer, problem), "holds a solution with a smaller rtol")
    check_writable(output, 2**16)
    if left_out := [
        key for key in ("conditionals", "correlations", "spectra", "paths", "events") if arguments.get(key)
    ]:
        warnings.warn(f"only cqtraj run gives {' and '.join(left_out)}, so they are left out", stacklevel=1)
    with naming(options.file):
        solution = solve_problem(problem, options.timeout, None)
    may_replace(partial(_is_no_finer, solution), "holds a finer solution")
    solution.save(output)
    print(f"{solution}\nSaved in {printable(options.output)}, after {time.monotonic() - began:.2f} s.")
