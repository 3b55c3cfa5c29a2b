"""cqtraj solve and cqtraj steady-state."""

import contextlib
import time
import warnings
from argparse import Namespace
from pathlib import Path

from .._errors import InputError
from .._model.problem import Problem
from .._results.atomic import as_path, check_writable
from .._results.file import StoredSolution, read_file
from .run import naming, read_arguments


def _holds_solution_of(problem: Problem, path: Path) -> bool:
    """On whatever grid."""
    with contextlib.suppress(InputError):
        stored, rest = read_file(path), {"grid": None, "rtol": None, "densities": None}
        return (
            isinstance(stored, StoredSolution)
            and stored.problem.replace(**rest) == problem.replace(**rest)
            and stored.problem.densities.keys() <= problem.densities.keys()
        )
    return False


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
    if output.is_file() and output.stat().st_size and not options.force and not _holds_solution_of(problem, output):
        raise InputError(
            f"{output} exists, and is no solution of this problem; use --force to overwrite it, or another -o"
        )
    check_writable(output, 2**16)
    if left_out := [key for key in ("conditionals", "correlations", "spectra") if arguments.get(key)]:
        warnings.warn(f"only cqtraj run gives {' and '.join(left_out)}, so they are left out", stacklevel=1)
    with naming(options.file):
        solution = solve_problem(problem, options.timeout, None)
    solution.save(output)
    print(f"{solution}\nSaved in {options.output}, after {time.monotonic() - began:.2f} s.")
